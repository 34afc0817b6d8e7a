//! Reading a damaged file of records that have checksums.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, path::Path};

use crate::backend::disk::is_bad_sector;

const SECTOR_BYTES: usize = 4096;

/// The search for a flipped bit takes time in the square of the length: some seconds for this much.
const MAX_CORRECTED_BYTES: usize = 128 << 10;

/// A value can look like a run of records, as when a user stores such a file. No value that a user chooses is this long.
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

/// Flips back the one bit that keeps `bytes` from being sound, if there is one. Returns whether they are sound now.
pub fn correct_one_bit(bytes: &mut [u8], is_sound: impl Fn(&[u8]) -> bool) -> bool {
    if is_sound(bytes) {
        return true;
    }
    if bytes.len() > MAX_CORRECTED_BYTES {
        return false;
    }
    for index in 0..bytes.len() {
        for bit in 0..u8::BITS {
            bytes[index] ^= 1 << bit;
            if is_sound(bytes) {
                return true;
            }
            bytes[index] ^= 1 << bit;
        }
    }
    false
}

/// Where records go on after the damage at the start of `range`, or else its end. `record_end` gives the end of the record at an
/// offset, if there is one.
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
