//! Reading one of fjall's tables although it is damaged.
//!
//! A table begins with its rows, in key order and in blocks that each have a checksum. Its index, filter and description follow,
//! and none of those is needed to read the rows.

use std::{
    io::{Cursor, ErrorKind},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use lsm_tree::{
    Cache, Checksum, CompressionType, InternalValue, SeqNo, Table,
    coding::Decode,
    table::{
        Block, DataBlock,
        block::{BlockType, Header, decoder::ParsedItem},
        filter::standard_bloom,
    },
};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    layout,
    scanning::{correct_one_bit, find_next_record, read_around_bad_sectors},
};
use crate::{Error, Result};

const HEADER_BYTES: usize = Header::serialized_len();
const CACHE_BYTES: u64 = 4 << 20;

/// The highest sequence number in the tables of a store whose layout has been verified.
pub fn newest_flushed(store: &Path) -> Result<u64> {
    let newest = |newest: u64, path: &PathBuf| Ok(newest.max(open(path)?.get_highest_seqno()));
    layout::surviving_tables(store)?.iter().try_fold(0, newest)
}

/// Opens a table with fjall's reader. Its table of contents must be intact.
fn open(path: &Path) -> Result<Table> {
    let (checksum, cache) = (Checksum::from_raw(0), Cache::with_capacity_bytes(CACHE_BYTES));
    let table = Table::recover(path.into(), checksum, 0, 0, Arc::new(cache), None, false, false);
    Ok(table.map_err(fjall::Error::from)?)
}

pub struct DamagedTable {
    bytes: Vec<u8>,
    /// Its blocks of rows. `None` stands for one or more that are lost.
    blocks: Vec<Option<Range<usize>>>,
    /// The table as fjall reads it, unless that is not possible.
    opened: Option<Table>,
}

impl DamagedTable {
    /// Reads the table at `path`. Fails if neither a block nor the range of its keys can be read.
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = match read_around_bad_sectors(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.map_err(Error::io(path))?,
        };
        let sections = layout::sections(Cursor::new(&bytes)).map_err(Error::io(path))?;
        let opened = sections.as_ref().and_then(|_| open(path).ok());
        let rows_end = sections.and_then(|sections| Some(sections.get(&b"data"[..])?.end));
        bytes.truncate(rows_end.unwrap_or(usize::MAX));
        let blocks = find_blocks(&mut bytes);
        if opened.is_none() && blocks.iter().all(Option::is_none) {
            return Err(layout::damaged(path));
        }
        Ok(Self { bytes, blocks, opened })
    }

    /// The rows of each block, or `None` where blocks are lost. Of the rows for one key, the newest comes first.
    pub fn blocks(&self) -> impl Iterator<Item = Option<Vec<InternalValue>>> {
        let compression = self.compression();
        self.blocks.iter().map(move |range| {
            let block = Block::from_reader(&mut &self.bytes[range.clone()?], compression).ok()?;
            let block = DataBlock::new(block);
            Some(block.iter().map(|row| row.materialize(block.as_slice())).collect())
        })
    }

    /// Its first and last keys, if they are known.
    pub fn key_range(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let keys = &self.opened.as_ref()?.metadata.key_range;
        Some((keys.min().to_vec(), keys.max().to_vec()))
    }

    /// Whether a lost block may have had a row for `key`. The Bloom filter gives about 1% false positives.
    pub fn may_have_lost(&self, key: &[u8]) -> bool {
        let hash = standard_bloom::Builder::get_hash(key);
        self.opened.as_ref().is_none_or(|table| table.get(key, SeqNo::MAX, hash).is_err())
    }

    fn compression(&self) -> CompressionType {
        let mut headers =
            self.blocks.iter().flatten().filter_map(|it| header(&self.bytes[it.start..]));
        match &self.opened {
            Some(table) => table.metadata.data_block_compression,
            None if headers.all(|it| it.data_length == it.uncompressed_length) => {
                CompressionType::None
            }
            None => CompressionType::Lz4,
        }
    }
}

/// Finds the blocks of rows at the start of `bytes`, and corrects those that have one flipped bit.
fn find_blocks(bytes: &mut [u8]) -> Vec<Option<Range<usize>>> {
    let (mut blocks, mut offset) = (Vec::new(), 0);
    while offset < bytes.len() {
        if let Some(start) = bytes.get_mut(offset..offset + HEADER_BYTES) {
            correct_one_bit(start, |start| header(start).is_some());
        }
        let block_end = |at: usize| {
            let end = at + HEADER_BYTES + header(&bytes[at..])?.data_length as usize;
            (end <= bytes.len()).then_some(end)
        };
        match header(&bytes[offset..]).zip(block_end(offset)) {
            Some((header, _)) if header.block_type != BlockType::Data => break,
            Some((header, end)) => {
                let is_intact = |body: &[u8]| xxh3_128(body) == header.checksum.into_u128();
                let is_whole = correct_one_bit(&mut bytes[offset + HEADER_BYTES..end], is_intact);
                blocks.push(is_whole.then_some(offset..end));
                offset = end;
            }
            None => {
                blocks.push(None);
                offset = find_next_record(offset..bytes.len(), block_end);
            }
        }
    }
    blocks
}

fn header(mut bytes: &[u8]) -> Option<Header> {
    Header::decode_from(&mut bytes).ok()
}
