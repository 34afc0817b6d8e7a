//! One pack: a file of records, each a chunk behind its hash and length.
//!
//! Records begin at block boundaries, so that one can be removed by making a hole of it. No offset
//! is ever used twice.
//!
//! A pack has no version, and a scan erases what it cannot read. So another layout needs another suffix.

use std::{
    fs::File,
    io,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
};

use bytes::Bytes;
use rustix::{
    fs::{FallocateFlags, SeekFrom, fallocate, seek},
    io::Errno,
};
use serde::{Deserialize, Serialize};

use crate::model::ChunkHash;

const BLOCK: u64 = 4096;
const HEADER: usize = 32 + 4;

/// More than any chunk has.
const MAX_LEN: u32 = 4 << 20;

/// The largest unit in which a file system is taken to allocate: a huge page.
const MAX_UNIT: u64 = 2 << 20;

/// Where a record is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Location {
    pub pack: u64,
    pub offset: u64,
    /// The length of its chunk.
    pub len: u32,
}

impl Location {
    /// Where the next record can begin.
    pub fn end(self) -> u64 {
        (self.offset + HEADER as u64 + u64::from(self.len)).next_multiple_of(BLOCK)
    }
}

pub fn write(file: &File, at: Location, hash: ChunkHash, bytes: &[u8]) -> io::Result<()> {
    let header = [&hash.0[..], &at.len.to_be_bytes()].concat();
    let parts = [&header[..], bytes].map(io::IoSlice::new);
    let written = rustix::io::pwritev(file, &parts, at.offset)?;
    // After a short write, writing the rest again either finishes the record or gets the error.
    let done = written.saturating_sub(HEADER);
    file.write_all_at(&header[written.min(HEADER)..], at.offset + written as u64)?;
    file.write_all_at(&bytes[done..], at.offset + (HEADER + done) as u64)
}

/// The chunk, or as much of it as is there. The caller checks it.
pub fn read(file: &File, at: Location) -> io::Result<Bytes> {
    let (mut bytes, start) = (Vec::with_capacity(at.len as usize), at.offset + HEADER as u64);
    while bytes.len() < at.len as usize {
        let offset = start + bytes.len() as u64;
        if rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), offset)? == 0 {
            break;
        }
    }
    bytes.truncate(at.len as usize);
    Ok(bytes.into())
}

/// Gives back the space of a record. Nothing may be appended meanwhile.
///
/// A file system frees only whole units of its own, and fills the rest of a hole with zeros. So a unit that several records share
/// is freed with the last of them.
pub fn erase(file: &File, at: Location) -> io::Result<()> {
    punch(file, at.offset..at.end())?;
    let unit = file.metadata()?.blksize().clamp(BLOCK, MAX_UNIT);
    for edge in [at.offset, at.end()].into_iter().filter(|edge| edge % unit != 0) {
        let start = edge - edge % unit;
        if has_only_zeros(file, start..start + unit)? {
            punch(file, start..start + unit)?;
        }
    }
    Ok(())
}

fn punch(file: &File, range: Range<u64>) -> io::Result<()> {
    let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(fallocate(file, hole, range.start, range.end - range.start)?)
}

/// Whether the record has been erased.
pub fn is_erased(file: &File, at: Location) -> io::Result<bool> {
    has_only_zeros(file, at.offset..at.offset + HEADER as u64)
}

/// What lies beyond the end of the file counts as zeros.
fn has_only_zeros(file: &File, range: Range<u64>) -> io::Result<bool> {
    let (mut piece, mut offset) = ([0; BLOCK as usize], range.start);
    while offset < range.end {
        let count = file.read_at(&mut piece[..BLOCK.min(range.end - offset) as usize], offset)?;
        if count == 0 || !is_blank(&piece[..count]) {
            return Ok(count == 0);
        }
        offset += count as u64;
    }
    Ok(true)
}

pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// The first offset from `offset` on that is not in a hole.
pub fn next_data(file: &File, offset: u64) -> io::Result<Option<u64>> {
    match seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => Ok(None),
        found => Ok(Some(found?)),
    }
}

/// Returns the intact records from `from` on, and erases the records that a crash has torn.
pub fn scan(file: &File, from: Location) -> io::Result<Vec<(ChunkHash, Location)>> {
    let (mut found, mut next) = (Vec::new(), from.offset);
    while let Some(offset) = next_data(file, next)? {
        let (offset, mut header) = (offset - offset % BLOCK, [0; HEADER]);
        file.read_at(&mut header, offset)?;
        let hash = ChunkHash(std::array::from_fn(|index| header[index]));
        let len = u32::from_be_bytes(std::array::from_fn(|index| header[32 + index]));
        let mut at = Location { offset, len, ..from };
        if len <= MAX_LEN && ChunkHash::of(&read(file, at)?) == hash {
            found.push((hash, at));
        } else {
            at.len = 0;
            erase(file, at)?;
        }
        next = at.end();
    }
    Ok(found)
}
