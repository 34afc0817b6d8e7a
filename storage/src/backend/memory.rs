//! Backends that keep everything in memory, and so survive nothing.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use rpds::RedBlackTreeMapSync;

use super::{Batch, ChunkBackend, Durability, MetadataBackend, Rows, Snapshot};
use crate::{Result, model::ChunkHash};

/// A persistent tree, so that a snapshot costs one reference count.
type Map = RedBlackTreeMapSync<Vec<u8>, Bytes>;

/// Metadata in memory. A clone is an independent copy.
#[derive(Default)]
pub struct MemoryMetadata(Mutex<Map>);

impl Clone for MemoryMetadata {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }
}

impl MetadataBackend for MemoryMetadata {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(self.0.lock().clone())
    }

    fn commit(&self, batch: Batch, _: Durability) -> Result<()> {
        let mut map = self.0.lock();
        for (key, value) in batch {
            match value {
                Some(value) => map.insert_mut(key, value),
                None => drop(map.remove_mut(&key)),
            }
        }
        Ok(())
    }
}

impl Snapshot for Map {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(Map::get(self, key).cloned())
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        let rows = Map::range(self, start.to_vec()..end.to_vec());
        Box::new(rows.map(|(key, value)| Ok((key.clone(), value.clone()))))
    }
}

/// Chunks in memory. A clone is an independent copy.
#[derive(Default)]
pub struct MemoryChunks(Mutex<BTreeMap<ChunkHash, Bytes>>);

impl Clone for MemoryChunks {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }
}

impl ChunkBackend for MemoryChunks {
    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        self.0.lock().insert(hash, Bytes::copy_from_slice(bytes));
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        Ok(self.0.lock().get(&hash).cloned())
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        self.0.lock().remove(&hash);
        Ok(())
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        let mut start = ChunkHash([0; 32]);
        start.0[0] = first_byte;
        let chunks = self.0.lock();
        let hashes = chunks.range(start..).map(|(&hash, _)| hash);
        Ok(hashes.take_while(|hash| hash.0[0] == first_byte).collect())
    }
}
