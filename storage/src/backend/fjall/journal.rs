//! Reading fjall's journals before it does, and emptying them sooner than it would.
//!
//! fjall takes a record that it cannot decode for the end, and so would drop acknowledged commits without a word. It does not
//! check sequence numbers. And it refuses to open after a wrong checksum, which a power cut can leave in a commit that was never
//! synced. So a *mark* says which commit was last synced: a flaw after that is cut off, and one before it is damage.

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

/// The lengths of what begins and ends a commit, and of what begins an item.
const MARKER_BYTES: usize = 13;
const ITEM_HEADER_BYTES: usize = 21;

/// The mark is never synced. An old one only takes more for a power cut's doing.
pub struct Mark(File);

impl Mark {
    pub fn open(directory: &Path) -> io::Result<Self> {
        File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(directory.join(MARK))
            .map(Self)
    }

    /// Notes that a commit whose sequence number is at least `number` is synced.
    pub fn set(&self, number: u64) {
        self.0.write_all_at([number, !number].map(u64::to_be_bytes).as_flattened(), 0).ok();
    }

    pub fn read(directory: &Path) -> Option<u64> {
        let bytes = fs::read(directory.join(MARK)).ok()?;
        let [number, complement] = bytes.as_chunks().0 else { return None };
        Some(u64::from_be_bytes(*number)).filter(|number| (!number).to_be_bytes() == *complement)
    }
}

/// The journal that fjall writes to.
///
/// fjall begins another only after 64 MB, which a full disk does not have. But it opens a journal that exists already for
/// appending, so that one can be emptied under it. If one huge commit does make it begin another, the new journal is left to
/// fjall until the store is opened again.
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

    /// Every commit must be in a table by now, and none under way.
    pub fn empty(&self) -> Result<()> {
        self.file.set_len(0).and_then(|()| self.file.sync_all()).map_err(Error::io(&self.path))
    }
}

/// Cuts off what a power cut has torn, and fails if commits that were synced cannot be read.
pub fn check(store: &Path) -> Result<()> {
    let journals = layout::journals(store)?;
    for path in &journals {
        let Some((offset, sound)) = File::open(path).and_then(scan).map_err(Error::io(path))?
        else {
            continue;
        };
        let sound = sound.map_or_else(|| table::newest_flushed(store), Ok)?;
        if Mark::read(store).is_some_and(|mark| sound < mark) || Some(path) != journals.last() {
            let problem = format!("commits that were synced cannot be read from {path:?}");
            return Err(Error::Damaged(problem));
        }
        cut(path, offset).map_err(Error::io(path))?;
    }
    Ok(())
}

/// Drops all from `offset` on.
fn cut(path: &Path, offset: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    file.set_len(offset)?;
    file.sync_all()
}

/// A stretch of a damaged journal.
pub struct Stretch {
    pub range: Range<usize>,
    /// Its sequence number, if it is one sound commit.
    pub number: Option<u64>,
}

/// Splits `journal` into commits and what lies between them. A commit with one flipped bit is corrected.
pub fn split(journal: &mut [u8]) -> Vec<Stretch> {
    let end = journal.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let (mut stretches, mut offset) = (Vec::new(), 0);
    while offset < end {
        let next = |at: usize| Some(at + sound_commit(&journal[at..end])?.0);
        let range = offset..next(offset).unwrap_or_else(|| find_next_record(offset..end, next));
        let bytes = &mut journal[range.clone()];
        let number = |bytes: &[u8]| sound_commit(bytes).filter(|(len, _)| *len == bytes.len());
        correct_one_bit(bytes, |bytes| number(bytes).is_some());
        offset = range.end;
        stretches.push(Stretch { range, number: number(bytes).map(|(_, number)| number) });
    }
    stretches
}

/// The length and the sequence number of the commit at the start of `bytes`.
fn sound_commit(mut bytes: &[u8]) -> Option<(usize, u64)> {
    let mut number = None;
    if bytes.first() != Some(&START) {
        return None;
    }
    let len = read_commit(&mut bytes, &mut number).ok()??;
    Some((usize::try_from(len).ok()?, number?))
}

/// The writes of a commit, as far as they can be told apart. Nothing is checked.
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

/// The offset of the first commit that is not sound, and a sequence number that is below that commit's, if any is known.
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
            Ok(len) => len.filter(|_| tag == START),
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

/// Whether the rest is all zeros, as in a journal that fjall has made long beforehand.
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

/// Reads a commit's `number`, and gives its length if the rest is sound.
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
    Ok((end[0] == END && little_endian(&end[1..9]) == sum.digest() && end[9..] == *MAGIC)
        .then_some(len))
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
    fn any_bytes_are_split_into_stretches_that_cover_them(mut bytes in proptest::collection::vec(0..4u8, 0..200)) {
        bytes.push(END);
        let stretches = split(&mut bytes);
        assert_eq!(stretches.iter().map(|it| it.range.len()).sum::<usize>(), bytes.len());
        stretches.into_iter().for_each(|it| drop(writes(&bytes[it.range])));
    }
}
