//! Reading fjall's journals before it does.
//!
//! fjall takes a record that it cannot decode for the end, and so would drop acknowledged commits without a word. It does not
//! check sequence numbers. And it refuses to open after a wrong checksum, which a power cut can leave in a commit that was never
//! synced. So a *mark* says which commit was last synced: a flaw after that is cut off, and one before it is damage.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, ErrorKind, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::Xxh3;

use crate::backend::disk::is_bad_sector;

const MARK: &str = "synced";

/// The tags of version 3 of the format, and the end of each commit.
const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const MAGIC: &[u8] = b"FJL\x03";

/// A journal is made long beforehand. It ends where this many zeros begin.
const BLANK: u64 = 256 << 10;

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

/// Where the journals stop making sense.
pub struct Flaw {
    /// The journal that has it, and those that follow.
    pub journals: Vec<PathBuf>,
    offset: u64,
    /// Whether commits that were synced lie beyond it.
    pub is_damage: bool,
}

impl Flaw {
    /// The first one in `directory`.
    pub fn find(directory: &Path) -> io::Result<Option<Self>> {
        let mut journals = Vec::new();
        for entry in fs::read_dir(directory)? {
            let path = entry?.path();
            let number = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok());
            journals.extend(number.map(|number| (number, path)));
        }
        journals.sort();
        for (index, (_, path)) in journals.iter().enumerate() {
            if let Some((offset, sound)) = scan(File::open(path)?)? {
                let was_synced =
                    sound.zip(Mark::read(directory)).is_some_and(|(sound, mark)| sound < mark);
                let journals =
                    Vec::from_iter(journals[index..].iter().map(|(_, path)| path.clone()));
                return Ok(Some(Self {
                    is_damage: was_synced || journals.len() > 1,
                    journals,
                    offset,
                }));
            }
        }
        Ok(None)
    }

    /// Drops all from there on. What is left is the state after some earlier commit. What may have been synced is first copied, for whoever wants to dig.
    pub fn cut(&self) -> io::Result<()> {
        for (index, path) in self.journals.iter().enumerate().rev() {
            if self.is_damage || self.offset == 0 {
                let mut copy = File::create(path.with_extension("damaged"))?;
                match io::copy(&mut File::open(path)?, &mut copy) {
                    Err(error) if !is_bad_sector(&error) => return Err(error),
                    _ => copy.sync_all()?,
                }
            }
            let file = File::options().write(true).open(path)?;
            file.set_len(if index == 0 { self.offset } else { 0 })?;
            file.sync_all()?;
        }
        Ok(())
    }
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

fn is_blank(input: &mut impl Read) -> io::Result<bool> {
    let mut bytes = Vec::new();
    input.take(BLANK).read_to_end(&mut bytes)?;
    Ok(bytes.iter().all(|&byte| byte == 0))
}

/// Reads a commit's `number`, and gives its length if the rest is sound.
fn read_commit(input: &mut impl BufRead, number: &mut Option<u64>) -> io::Result<Option<u64>> {
    let (start, mut sum) = (read::<13>(input)?, Xxh3::new());
    *number = Some(little_endian(&start[5..]));
    let mut len = 2 * start.len() as u64;
    for _ in 0..little_endian(&start[1..5]) {
        let header = read::<21>(input)?;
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
    let end = read::<13>(input)?;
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
