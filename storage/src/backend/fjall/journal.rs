//! Checking fjall's journals before fjall opens them, and emptying them sooner than fjall would.
//!
//! fjall treats a record that it cannot decode as the end of the journal, and so would silently drop acknowledged commits. It does
//! not check sequence numbers. It refuses to open after a wrong checksum, which a power cut can leave in an unsynced commit. So a
//! *sync mark* records the last synced commit: a bad record after the mark is cut off, and one before it is damage.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, ErrorKind, Read},
    iter,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use xxhash_rust::xxh3::Xxh3;

use super::{
    layout,
    scanning::{correct_one_bit, find_next_record},
    table,
};
use crate::{
    Error, Result,
    backend::{Batch, disk::is_bad_sector},
};

const MARK: &str = "synced";

/// The tags of version 3 of the format, and the end of each commit.
const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const MAGIC: &[u8] = b"FJL\x03";
/// The kind of item that is not a deletion.
const PUT: u8 = 0;

/// The length of a commit's start and end markers, and of an item's header.
const MARKER_BYTES: usize = 13;
const ITEM_HEADER_BYTES: usize = 21;

/// The number of the last synced commit. The file is never synced: a stale mark only makes more damage pass for a torn write.
pub struct SyncMark(File);

impl SyncMark {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let path = directory.join(MARK);
        File::options().write(true).create(true).truncate(false).open(path).map(Self)
    }

    /// Notes that a commit whose sequence number is at least `number` is synced.
    pub fn set(&self, number: u64) {
        self.0.write_all_at([number, !number].map(u64::to_be_bytes).as_flattened(), 0).ok();
    }

    pub fn read(directory: &Path) -> Option<u64> {
        let bytes = fs::read(directory.join(MARK)).ok()?;
        let [number, complement] = bytes.as_chunks().0 else { return None };
        let number = u64::from_be_bytes(*number);
        (!number == u64::from_be_bytes(*complement)).then_some(number)
    }
}

/// The journal that fjall writes to.
///
/// fjall starts a new journal only after 64 MB, which a full disk does not have. But it opens an existing journal for appending, so
/// Pawl can truncate that file while fjall uses it. If one huge commit does make fjall start a new journal, Pawl leaves the new
/// journal alone until the store is reopened.
pub struct ActiveJournal {
    path: PathBuf,
    file: File,
}

impl ActiveJournal {
    /// `path` must have existed when fjall opened the store.
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::options().write(true).open(path).map_err(Error::io(path))?;
        Ok(Self { path: path.to_owned(), file })
    }

    pub fn bytes(&self) -> Result<u64> {
        Ok(self.file.metadata().map_err(Error::io(&self.path))?.len())
    }

    /// Truncates the journal. Every commit must have been flushed to a table, and none may be under way.
    pub fn empty(&self) -> Result<()> {
        self.file.set_len(0).and_then(|()| self.file.sync_all()).map_err(Error::io(&self.path))
    }
}

/// Cuts off a commit that a power cut has torn. Fails if commits that were synced cannot be read.
pub fn check(store: &Path) -> Result<()> {
    let journals = layout::journals(store)?;
    for path in &journals {
        let Some((offset, last)) = File::open(path).and_then(scan).map_err(Error::io(path))? else {
            continue;
        };
        let last = last.map_or_else(|| table::newest_flushed(store), Ok)?;
        if SyncMark::read(store).is_some_and(|mark| last < mark) || Some(path) != journals.last() {
            let problem = format!("commits that were synced cannot be read from {path:?}");
            return Err(Error::Damaged(problem));
        }
        cut(path, offset).map_err(Error::io(path))?;
    }
    Ok(())
}

/// Truncates the file at `offset`, durably.
fn cut(path: &Path, offset: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    file.set_len(offset)?;
    file.sync_all()
}

/// A byte range of a damaged journal: one commit, or the unreadable bytes between two.
pub struct Segment {
    pub range: Range<usize>,
    /// Its sequence number, if it is one intact commit.
    pub number: Option<u64>,
}

/// Splits `journal` into commits and what lies between them. A commit with one flipped bit is corrected.
pub fn split(journal: &mut [u8]) -> Vec<Segment> {
    let end = journal.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let (mut segments, mut offset) = (Vec::new(), 0);
    while offset < end {
        let next = |at: usize| Some(at + intact_commit(&journal[at..end])?.0);
        let range = offset..next(offset).unwrap_or_else(|| find_next_record(offset..end, next));
        let bytes = &mut journal[range.clone()];
        let number = |bytes: &[u8]| intact_commit(bytes).filter(|(len, _)| *len == bytes.len());
        correct_one_bit(bytes, |bytes| number(bytes).is_some());
        offset = range.end;
        segments.push(Segment { range, number: number(bytes).map(|(_, number)| number) });
    }
    segments
}

/// The length and the sequence number of the commit at the start of `bytes`.
fn intact_commit(mut bytes: &[u8]) -> Option<(usize, u64)> {
    let mut number = None;
    if bytes.first() != Some(&START) {
        return None;
    }
    let len = read_commit(&mut bytes, &mut number).ok()??;
    Some((usize::try_from(len).ok()?, number?))
}

/// Parses as many writes of `commit` as possible, without verifying its checksum.
pub fn writes(commit: &[u8]) -> Batch {
    let mut input = commit.get(MARKER_BYTES..).unwrap_or_default();
    let next = || {
        let header = input.split_off(..ITEM_HEADER_BYTES).filter(|header| header[0] == ITEM)?;
        let key = input.split_off(..little_endian(&header[11..13]) as usize)?;
        let value = input.split_off(..little_endian(&header[17..]) as usize)?;
        Some((key.to_vec(), (header[1] == PUT).then(|| Bytes::copy_from_slice(value))))
    };
    iter::from_fn(next).collect()
}

/// Finds the first damaged commit. Returns its offset and, if known, a sequence number that is lower than its own.
fn scan(file: File) -> io::Result<Option<(u64, Option<u64>)>> {
    let (mut input, mut offset) = (BufReader::with_capacity(256 << 10, file), 0);
    // Where the last commit began, its number, and that of the one before.
    let (mut last_offset, mut last, mut earlier) = (0, None, None);
    loop {
        let tag = match input.fill_buf() {
            Ok([]) => return Ok(None),
            Ok([tag, ..]) => *tag,
            Err(error) if is_bad_sector(&error) => return Ok(Some((offset, last))),
            Err(error) => return Err(error),
        };
        if tag == 0 && is_blank(&mut input)? {
            return Ok(None);
        }
        let mut number = None;
        let len = match read_commit(&mut input, &mut number) {
            Ok(len) if tag == START => len,
            Ok(_) => None,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof || is_bad_sector(&error) => None,
            Err(error) => return Err(error),
        };
        match len {
            None if tag == 0 => return Ok(Some((offset, last))),
            None => {
                return Ok(Some((offset, last.or(number.map(|number| number.saturating_sub(1))))));
            }
            // Either number may be the wrong one.
            Some(_) if number <= last => return Ok(Some((last_offset, earlier.or(Some(0))))),
            Some(len) => {
                (last_offset, earlier, last, offset) = (offset, last, number, offset + len)
            }
        }
    }
}

/// Whether the rest of `input` is all zeros, as in a journal that fjall has preallocated.
fn is_blank(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        let bytes = input.fill_buf()?;
        let len = bytes.len();
        if len == 0 || bytes.iter().any(|&byte| byte != 0) {
            return Ok(len == 0);
        }
        input.consume(len);
    }
}

/// Reads one commit, and stores its sequence number in `number`. Returns its length if it is intact.
fn read_commit(input: &mut impl BufRead, number: &mut Option<u64>) -> io::Result<Option<u64>> {
    let (start, mut sum) = (read::<MARKER_BYTES>(input)?, Xxh3::new());
    *number = Some(little_endian(&start[5..]));
    let mut len = 2 * start.len() as u64;
    for _ in 0..little_endian(&start[1..5]) {
        let header = read::<ITEM_HEADER_BYTES>(input)?;
        let mut rest = little_endian(&header[11..13]) + little_endian(&header[17..]);
        len += header.len() as u64 + rest;
        sum.update(&header);
        while rest > 0 {
            let buffered = input.fill_buf()?;
            let piece = &buffered[..buffered.len().min(rest.try_into().unwrap_or(usize::MAX))];
            if piece.is_empty() || header[0] != ITEM {
                return Ok(None);
            }
            sum.update(piece);
            let count = piece.len();
            input.consume(count);
            rest -= count as u64;
        }
    }
    let end = read::<MARKER_BYTES>(input)?;
    let is_intact =
        end[0] == END && little_endian(&end[1..9]) == sum.digest() && end[9..] == *MAGIC;
    Ok(is_intact.then_some(len))
}

fn read<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn any_bytes_are_split_into_segments_that_cover_them(mut bytes in proptest::collection::vec(0..4u8, 0..200)) {
        bytes.push(END);
        let segments = split(&mut bytes);
        assert_eq!(segments.iter().map(|it| it.range.len()).sum::<usize>(), bytes.len());
        segments.into_iter().for_each(|it| drop(writes(&bytes[it.range])));
    }
}
