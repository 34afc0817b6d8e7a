//! How saved writes are stored: a row for each file, and one for each block of it that was written to.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use pawl_storage::{
    Error, Result,
    backend::Batch,
    body::{Chunks, Patch},
    codec,
    model::{AppendLog, Attributes, ChunkHash, Content, EntityName, ObjectId, Slot},
    table::{ClientTable, Table, Tables},
};
use serde::{Deserialize, Serialize};

use crate::{appends::Appending, write::MAX_SIZE};

/// Keyed by a random number, since two versions of one file can both have been written to.
const FILES: Table<u64, SavedFile> = Table::of_client(ClientTable::SavedFiles);
/// Keyed by the file's number and the block's offset.
const BLOCKS: Table<(u64, u64), Block> = Table::of_client(ClientTable::SavedBlocks);

const BLOCK_BYTES: u64 = 64 << 10;
/// A patch that is being loaded goes to a scratch file beyond this size.
const MAX_BUFFERED: usize = 256 << 10;

/// The bytes that were written within one block, each run with its offset in the file.
type Block = Vec<(u64, Bytes)>;

/// The hash of each block that is stored of a file, by its offset.
pub type BlockHashes = BTreeMap<u64, ChunkHash>;

/// Everything needed to publish the changes of a file, except the bytes that were written.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedFile {
    pub entity: EntityName,
    pub object: ObjectId,
    /// Whether no replica has heard of the file.
    pub is_new: bool,
    /// The name, content and attributes of the version that was opened.
    pub slot: Option<Slot>,
    pub base: Content,
    pub base_attributes: Attributes,
    pub base_log: AppendLog,
    /// Set if the changes only append.
    pub appending: Option<Appending>,
    /// The attributes that were set.
    pub attributes: Attributes,
    /// Set if the content was changed.
    pub layout: Option<Layout>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Layout {
    size: u64,
    holes: Vec<Range<u64>>,
}

/// A saved file, as it was read back.
pub struct Loaded {
    pub number: u64,
    pub file: SavedFile,
    pub patch: Option<Patch>,
    pub blocks: BlockHashes,
}

/// Writes `file` and `patch` to `tables`, skipping the blocks that are `stored` already. Returns the hashes of all the
/// file's blocks, to pass as `stored` next time.
pub fn put(
    tables: &mut Tables,
    number: u64,
    mut file: SavedFile,
    patch: Option<&Patch>,
    stored: &BlockHashes,
) -> Result<BlockHashes> {
    let mut hashes = BlockHashes::new();
    if let Some(patch) = patch {
        file.layout = Some(Layout { size: patch.size(), holes: patch.holes().collect() });
        for (offset, ranges) in written_by_block(patch) {
            let read = |range: Range<u64>| {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                patch.read(range.start, &mut bytes).map(|_| (range.start, bytes.into()))
            };
            let block = ranges.into_iter().map(read).collect::<Result<Block>>()?;
            let hash = hash_of(&block);
            if stored.get(&offset) != Some(&hash) {
                tables.put(&BLOCKS, &(number, offset), &block);
            }
            hashes.insert(offset, hash);
        }
    }
    for &offset in stored.keys().filter(|offset| !hashes.contains_key(offset)) {
        tables.delete(&BLOCKS, &(number, offset));
    }
    tables.put(&FILES, &number, &file);
    Ok(hashes)
}

/// Returns the batch that deletes a saved file. `tables` must have no writes.
pub fn deletion(mut tables: Tables, number: u64, stored: &BlockHashes) -> Batch {
    tables.delete(&FILES, &number);
    stored.keys().for_each(|&offset| tables.delete(&BLOCKS, &(number, offset)));
    tables.take_writes()
}

/// Reads every saved file. Large patches go to scratch files beside `chunks`.
pub fn load(tables: &Tables, chunks: &Chunks) -> Result<Vec<Loaded>> {
    let malformed = || Error::Inconsistent("a saved write does not fit its file");
    let mut files = BTreeMap::new();
    for row in tables.all(&FILES) {
        let (number, file) = row?;
        let patch = file.layout.as_ref().map(|layout| layout.on(&file.base).ok_or_else(malformed));
        let patch = patch.transpose()?;
        files.insert(number, Loaded { number, file, patch, blocks: BlockHashes::new() });
    }
    for row in tables.all(&BLOCKS) {
        let ((number, offset), block) = row?;
        let Some(Loaded { patch: Some(patch), blocks, .. }) = files.get_mut(&number) else {
            return Err(malformed());
        };
        blocks.insert(offset, hash_of(&block));
        for (start, bytes) in block {
            if start.saturating_add(bytes.len() as u64) > patch.size() {
                return Err(malformed());
            }
            patch.write(start, bytes);
        }
        if patch.buffered() > MAX_BUFFERED {
            // On a full disk it stays in memory.
            patch.spill(chunks).ok();
        }
    }
    Ok(files.into_values().collect())
}

impl Layout {
    /// The patch that gives `base` this size and these holes.
    fn on(&self, base: &Content) -> Option<Patch> {
        if self.size > MAX_SIZE || base.size() > MAX_SIZE {
            return None;
        }
        let mut patch = Patch::new(base.size());
        patch.resize(self.size);
        self.holes.iter().for_each(|hole| patch.zero(hole.clone()));
        Some(patch)
    }
}

fn hash_of(block: &Block) -> ChunkHash {
    ChunkHash::of(&codec::encode(block))
}

/// The ranges that were written, cut at the ends of blocks and joined within each.
fn written_by_block(patch: &Patch) -> BTreeMap<u64, Vec<Range<u64>>> {
    let mut blocks = BTreeMap::<_, Vec<Range<u64>>>::new();
    for Range { mut start, end } in patch.written_ranges() {
        while start < end {
            let offset = start - start % BLOCK_BYTES;
            let piece = start..end.min(offset + BLOCK_BYTES);
            start = piece.end;
            let ranges = blocks.entry(offset).or_default();
            match ranges.last_mut() {
                Some(last) if last.end == piece.start => last.end = piece.end,
                _ => ranges.push(piece),
            }
        }
    }
    blocks
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use pawl_storage::{
        backend::{Durability, MemoryChunks, MemoryMetadata, MetadataBackend},
        model::{Kind, SectionId, VolumeId},
        table::Space,
    };
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    const SPAN: u64 = 5 * BLOCK_BYTES;

    fn file() -> SavedFile {
        SavedFile {
            entity: EntityName::machine(),
            object: ObjectId::fresh(SectionId::ROOT, Kind::File, 1, 0),
            is_new: false,
            slot: None,
            base: Content::Inline(vec![1; 4000].into()),
            base_attributes: Attributes::default(),
            base_log: AppendLog::default(),
            appending: None,
            attributes: Attributes::default(),
            layout: None,
        }
    }

    fn edit(patch: &mut Patch, rng: &mut StdRng) {
        let reach = if rng.random() { 5000 } else { SPAN };
        let (offset, len) = (rng.random_range(0..reach), rng.random_range(0..reach / 4));
        match rng.random_range(0..6) {
            0 => patch.resize(offset),
            1 => patch.zero(offset..offset + len),
            _ => patch.write(offset, vec![rng.random(); len as usize].into()),
        }
    }

    fn bytes_of(patch: &Patch) -> Vec<u8> {
        let mut bytes = vec![0; patch.size() as usize];
        for unchanged in patch.read(0, &mut bytes).unwrap() {
            bytes[unchanged.start as usize..unchanged.end as usize].fill(1);
        }
        bytes
    }

    fn save(patch: &Patch, stored: &mut BlockHashes) -> Batch {
        let mut tables = Tables::empty(VolumeId::SYSTEM, Space::Client);
        *stored = put(&mut tables, 7, file(), Some(patch), stored).unwrap();
        tables.take_writes()
    }

    fn load_after(backend: &MemoryMetadata, batch: Batch) -> Result<Vec<Loaded>> {
        backend.commit(batch, Durability::Buffered).unwrap();
        let tables = Tables::new(VolumeId::SYSTEM, Space::Client, backend.snapshot());
        load(&tables, &Chunks::new(Arc::new(MemoryChunks::default())))
    }

    #[test]
    fn a_patch_that_is_saved_again_and_again_comes_back_whole() {
        for seed in 0..20 {
            let (mut rng, backend) = (StdRng::seed_from_u64(seed), MemoryMetadata::default());
            let (mut patch, mut stored) = (Patch::new(4000), BlockHashes::new());
            for _ in 0..20 {
                edit(&mut patch, &mut rng);
                let loaded = load_after(&backend, save(&patch, &mut stored)).unwrap().remove(0);
                assert!(bytes_of(&loaded.patch.unwrap()) == bytes_of(&patch), "seed {seed}");
                assert_eq!(loaded.blocks, stored);
                assert_eq!(save(&patch, &mut stored).len(), 1, "a block was written again");
            }
            let tables = Tables::empty(VolumeId::SYSTEM, Space::Client);
            assert!(load_after(&backend, deletion(tables, 7, &stored)).unwrap().is_empty());
        }
    }

    #[test]
    fn mangled_rows_are_refused_or_give_a_patch_of_a_possible_size() {
        let (mut rng, mut refused) = (StdRng::seed_from_u64(0), 0);
        for _ in 0..2000 {
            let mut patch = Patch::new(4000);
            patch.write(rng.random_range(0..SPAN), vec![2; 9].into());
            patch.zero(3..rng.random_range(0..SPAN));
            let mut batch = save(&patch, &mut BlockHashes::new());
            for row in batch.values_mut().flatten() {
                let mut bytes = row.to_vec();
                let from_end = rng.random_range(0..bytes.len().min(32));
                let at = if rng.random() { from_end } else { bytes.len() - 1 - from_end };
                let len = rng.random_range(0..10);
                let noise = Vec::from_iter((0..len).map(|_| rng.random_range(0x70..=0xff)));
                bytes.splice(at..at + usize::from(rng.random::<bool>()), noise);
                *row = if rng.random() { bytes.into() } else { row.clone() };
            }
            match load_after(&MemoryMetadata::default(), batch) {
                Ok(loaded) => assert!(loaded[0].patch.iter().all(|it| it.size() <= MAX_SIZE)),
                Err(_) => refused += 1,
            }
        }
        assert!((200..1900).contains(&refused), "{refused}");
    }
}
