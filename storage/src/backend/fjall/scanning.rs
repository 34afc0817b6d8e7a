//! Reading a damaged file of records that have checksums.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, path::Path};

use crate::backend::disk::is_bad_sector;

const SECTOR_BYTES: usize = 4096;

/// The search for a flipped bit is quadratic in the length, and takes some seconds at this size.
const MAX_CORRECTED_BYTES: usize = 128 << 10;

/// A value can look like a run of records, as when a user stores such a file. So a run must be longer than any user's value.
const MIN_RUN_BYTES: usize = 256 << 10;

/// A whole file, with zeros for the sectors that the disk cannot read.
pub fn read_around_bad_sectors(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = vec![0; usize::try_from(file.metadata()?.len()).map_err(io::Error::other)?];
    for (index, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
        match file.read_exact_at(sector, (index * SECTOR_BYTES) as u64) {
            Err(cause) if is_bad_sector(&cause) => sector.fill(0),
            read => read?,
        }
    }
    Ok(bytes)
}

/// Corrects a single flipped bit in `bytes`, by trying each. Returns whether `bytes` are intact now.
pub fn correct_one_bit(bytes: &mut [u8], is_intact: impl Fn(&[u8]) -> bool) -> bool {
    if is_intact(bytes) {
        return true;
    }
    if bytes.len() > MAX_CORRECTED_BYTES {
        return false;
    }
    for index in 0..bytes.len() {
        for bit in 0..u8::BITS {
            bytes[index] ^= 1 << bit;
            if is_intact(bytes) {
                return true;
            }
            bytes[index] ^= 1 << bit;
        }
    }
    false
}

/// The offset at which records resume after the damage at the start of `range`, or else the end of `range`. `record_end` returns the
/// end of the record at an offset, if there is a record.
pub fn find_next_record(range: Range<usize>, record_end: impl Fn(usize) -> Option<usize>) -> usize {
    let begins_a_run = |&start: &usize| {
        let mut offset = start;
        while offset < range.end && offset - start < MIN_RUN_BYTES {
            let Some(end) = record_end(offset) else { return false };
            offset = end;
        }
        offset <= range.end
    };
    (range.start + 1..range.end).find(begins_a_run).unwrap_or(range.end)
}
