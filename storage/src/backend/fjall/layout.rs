//! The files of a store, and the checks that fjall leaves out when it opens them.
//!
//! Each keyspace is a directory. Its file `current` names a *manifest*, which lists its tables. A manifest and a table are both
//! *archives*: named sections, then a table of contents, then a trailer that says where that is.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Cursor, ErrorKind, Read, Seek, SeekFrom},
    ops::Range,
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::xxh3_128;

use super::scanning::correct_one_bit;
use crate::{Error, Result, backend::create_directory};

const VERSION: &str = "version";
const FORMAT: u8 = 3;
const TRAILER_BYTES: usize = 38;
/// No table of contents is longer.
const MAX_CONTENTS_BYTES: u64 = 4096;

/// Where each section of an archive is.
pub type Sections = BTreeMap<Vec<u8>, Range<usize>>;

/// Makes `store` a directory in which fjall can open a store or create one.
pub fn prepare(store: &Path) -> Result<()> {
    create_directory(store)?;
    let version = read_if_present(&store.join(VERSION))?.unwrap_or_default();
    match version[..] {
        // A later format's journals would look damaged, and be cut. A number that is one bit from ours is more likely damage.
        [b'F', b'J', b'L', later, ..] if later > FORMAT && (later ^ FORMAT).count_ones() > 1 => {
            Err(Error::Backend(format!(
                "{store:?} has format {later} and this release reads format {FORMAT}; upgrade Pawl"
            )))
        }
        [_, _, _, _, ..] => Ok(()),
        // fjall creates a journal, then this file, then the first keyspace. If killed midway, it can neither open nor finish the
        // store.
        _ if keyspaces(store)?.is_empty() => {
            let mut leftovers = journals(store)?;
            leftovers.extend(Some(store.join(VERSION)).filter(|path| path.exists()));
            leftovers.iter().try_for_each(|path| fs::remove_file(path).map_err(Error::io(path)))
        }
        _ => Err(damaged(&store.join(VERSION))),
    }
}

/// Checks each manifest, and the contents of each table. fjall deletes the tables that a damaged manifest does not list, and
/// allocates whatever a damaged table of contents asks for.
pub fn verify(store: &Path) -> Result<()> {
    for keyspace in keyspaces(store)? {
        let current = keyspace.join("current");
        let Some(pointer) = read_if_present(&current)? else {
            // A keyspace has no tables until its creation is finished.
            if numbered_entries(&keyspace.join("tables"), "")?.is_empty() {
                continue;
            }
            return Err(damaged(&current));
        };
        let (path, checksum) = parse_pointer(&keyspace, &pointer).ok_or(damaged(&current))?;
        let manifest = read_if_present(&path)?.filter(|bytes| xxh3_128(bytes) == checksum);
        for table in manifest.and_then(|it| parse_manifest(&keyspace, &it)).ok_or(damaged(&path))? {
            match File::open(&table).and_then(sections) {
                Ok(Some(_)) => {}
                Err(cause) if cause.kind() != ErrorKind::NotFound => {
                    return Err(Error::io(table)(cause));
                }
                _ => return Err(damaged(&table)),
            }
        }
    }
    Ok(())
}

/// The tables that hold the rows of a damaged store, the oldest first.
pub fn surviving_tables(store: &Path) -> Result<Vec<PathBuf>> {
    // The first keyspace is fjall's own.
    let keyspace = keyspaces(store)?.into_iter().skip(1).next_back().ok_or(damaged(store))?;
    let current = keyspace.join("current");
    let mut pointer = read_if_present(&current)?.ok_or(damaged(&current))?;
    let read_manifest = |pointer: &[u8]| {
        let (path, checksum) = parse_pointer(&keyspace, pointer)?;
        Some((fs::read(path).ok()?, checksum))
    };
    let is_intact = |(manifest, checksum): &(Vec<u8>, u128)| xxh3_128(manifest) == *checksum;
    correct_one_bit(&mut pointer, |pointer| {
        read_manifest(pointer).is_some_and(|it| is_intact(&it))
    });
    let (mut manifest, checksum) = read_manifest(&pointer).ok_or(damaged(&current))?;
    if !correct_one_bit(&mut manifest, |bytes| xxh3_128(bytes) == checksum) {
        return Err(damaged(&current));
    }
    let mut tables = parse_manifest(&keyspace, &manifest).ok_or(damaged(&current))?;
    tables.reverse();
    Ok(tables)
}

/// The sections of an archive, unless its table of contents is damaged.
pub fn sections(mut archive: impl Read + Seek) -> io::Result<Option<Sections>> {
    let len = archive.seek(SeekFrom::End(0))?;
    let start = archive.seek(SeekFrom::Start(len.saturating_sub(MAX_CONTENTS_BYTES)))?;
    let mut end = Vec::new();
    archive.read_to_end(&mut end)?;
    Ok(parse_contents(&end, start))
}

/// Parses the table of contents. `end` holds the archive's bytes from the offset `start` on.
fn parse_contents(end: &[u8], start: u64) -> Option<Sections> {
    let (before, trailer) = end.split_last_chunk::<TRAILER_BYTES>()?;
    let trailer = &mut trailer.strip_prefix(b"SFA!\x01\x00")?;
    let checksum = u128::from_le_bytes(take(trailer)?);
    let offset = u64::from_le_bytes(take(trailer)?).checked_sub(start)?;
    let contents = before.get(usize::try_from(offset).ok()?..)?;
    if xxh3_128(contents) != checksum {
        return None;
    }
    let input = &mut contents.strip_prefix(b"TOC!")?;
    let mut sections = Sections::new();
    for _ in 0..u32::from_le_bytes(take(input)?) {
        let offset = usize::try_from(u64::from_le_bytes(take(input)?)).ok()?;
        let len = usize::try_from(u64::from_le_bytes(take(input)?)).ok()?;
        let name_len = usize::from(u16::from_le_bytes(take(input)?));
        sections.insert(input.split_off(..name_len)?.to_vec(), offset..offset.checked_add(len)?);
    }
    Some(sections)
}

/// The manifest that the file `current` names, and its checksum.
fn parse_pointer(keyspace: &Path, mut pointer: &[u8]) -> Option<(PathBuf, u128)> {
    let number = u64::from_le_bytes(take(&mut pointer)?);
    Some((keyspace.join(format!("v{number}")), u128::from_le_bytes(take(&mut pointer)?)))
}

/// The tables that `manifest` lists. If two tables have a row for the same key, the newer table comes first.
fn parse_manifest(keyspace: &Path, manifest: &[u8]) -> Option<Vec<PathBuf>> {
    let section = sections(Cursor::new(manifest)).ok()??.remove(&b"tables"[..])?;
    let (input, mut tables) = (&mut manifest.get(section)?, Vec::new());
    let [levels] = take(input)?;
    for _ in 0..levels {
        let [runs] = take(input)?;
        for _ in 0..runs {
            for _ in 0..u32::from_le_bytes(take(input)?) {
                let number = u64::from_le_bytes(take(input)?);
                let _checksum_and_sequence_number: [u8; 25] = take(input)?;
                tables.push(keyspace.join("tables").join(number.to_string()));
            }
        }
    }
    Some(tables)
}

fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

/// The journals, the oldest first. fjall writes to the last.
pub fn journals(store: &Path) -> Result<Vec<PathBuf>> {
    numbered_entries(store, ".jnl")
}

fn keyspaces(store: &Path) -> Result<Vec<PathBuf>> {
    numbered_entries(&store.join("keyspaces"), "")
}

/// The entries of `directory` whose name is a number and then `suffix`, in the order of those numbers.
fn numbered_entries(directory: &Path, suffix: &str) -> Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(directory) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        listed => listed.map_err(Error::io(directory))?,
    };
    let mut paths = BTreeMap::new();
    for entry in entries {
        let entry = entry.map_err(Error::io(directory))?;
        let name = entry.file_name();
        let number = name.to_str().and_then(|it| it.strip_suffix(suffix)?.parse::<u64>().ok());
        paths.extend(number.map(|number| (number, entry.path())));
    }
    Ok(paths.into_values().collect())
}

fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some).map_err(Error::io(path)),
    }
}

pub fn damaged(path: &Path) -> Error {
    Error::Damaged(format!("{path:?} is missing, or not as it was written"))
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn no_archive_with_a_right_checksum_panics_its_decoders(body: Vec<u8>, entries: Vec<u8>, count in 0..4u32) {
        let (offset, len) = (0u64.to_le_bytes(), (body.len() as u64).to_le_bytes());
        let contents = [&b"TOC!"[..], &count.to_le_bytes(), &offset, &len, b"\x06\0tables", &entries].concat();
        let checksum = xxh3_128(&contents).to_le_bytes();
        let archive = [&body, &contents, &b"SFA!\x01\x00"[..], &checksum, &len, &[0; 8]].concat();
        let found = sections(Cursor::new(&archive)).unwrap();
        assert!(count != 1 || found.unwrap()[&b"tables"[..]] == (0..body.len()));
        parse_manifest(Path::new(""), &archive);
    }
}
