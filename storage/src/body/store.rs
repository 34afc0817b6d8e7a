use std::{
    collections::{BTreeSet, HashMap, HashSet},
    hash::Hash,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Builder, Traversal};
use crate::{
    Error, Result,
    backend::{ChunkBackend, Remote, Room, Trouble},
    model::{ChunkHash, Content, Extent, Slice},
};

/// The most bodies that are protected for readers in one period.
const MAX_READING: usize = 65_536;
/// The most reads that are under way at a remote backend. Each holds a thread, and may fetch a few mebibytes.
const MAX_REMOTE_READS: usize = 32;

/// Bytes with their hash, which has been checked.
#[derive(Clone, Debug)]
pub struct Chunk {
    hash: ChunkHash,
    bytes: Bytes,
}

impl Chunk {
    /// Hashes `bytes`.
    pub fn new(bytes: Bytes) -> Self {
        Self { hash: ChunkHash::of(&bytes), bytes }
    }

    /// Checks that `bytes` are the chunk `hash`.
    pub fn verify(hash: ChunkHash, bytes: Bytes) -> Result<Self> {
        let chunk = Self::new(bytes);
        if chunk.hash == hash { Ok(chunk) } else { Err(Error::DamagedChunk(hash)) }
    }

    /// Checks that `fetched` are the chunks `hashes`.
    pub fn verify_all(hashes: &[ChunkHash], fetched: Vec<Bytes>) -> Result<Vec<Self>> {
        let mut fetched = fetched.into_iter();
        hashes.iter().map(|&hash| Self::verify(hash, fetched.next().unwrap_or_default())).collect()
    }

    /// The chunk's hash.
    pub fn hash(&self) -> ChunkHash {
        self.hash
    }

    /// The chunk's bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

/// One volume's chunks on one node, and who is using them.
#[derive(Clone)]
pub struct Chunks {
    pub(super) backend: Arc<dyn ChunkBackend>,
    pub(super) users: Arc<Mutex<Users>>,
    remote_reads: Arc<Semaphore>,
}

#[derive(Default)]
pub(super) struct Users {
    /// How many leases hold each chunk.
    pub leased: HashMap<ChunkHash, usize>,
    /// How many leases hold each body.
    pub pinned: HashMap<Extent, usize>,
    /// While a sweep runs: the chunks whose lease has ended since it began.
    pub released: Option<HashSet<ChunkHash>>,
    /// The bodies read in this period, and in the one before.
    pub reading: [BTreeSet<Extent>; 2],
    /// Whether a sweep might find something.
    pub garbage: bool,
    /// No sweep begins while this has a strong reference.
    pub sweep_pause: Weak<()>,
}

impl Chunks {
    /// Keeps chunks in `backend`.
    pub fn new(backend: Arc<dyn ChunkBackend>) -> Self {
        // An earlier process may have died in the middle of a write.
        let users = Users { garbage: true, ..Users::default() };
        let remote_reads = Arc::new(Semaphore::new(MAX_REMOTE_READS));
        Self { backend, users: Arc::new(Mutex::new(users)), remote_reads }
    }

    /// Reads a chunk and checks its hash.
    pub fn get(&self, hash: ChunkHash) -> Result<Chunk> {
        Chunk::verify(hash, self.backend.get(hash)?.ok_or(Error::MissingChunk(hash))?)
    }

    /// Reads a chunk, if it is there and intact.
    pub fn find(&self, hash: ChunkHash) -> Result<Option<Chunk>> {
        match self.get(hash) {
            Err(Error::MissingChunk(_) | Error::DamagedChunk(_)) => Ok(None),
            found => found.map(Some),
        }
    }

    /// The bytes of `content`, which is whole here and fits into memory.
    pub fn read(&self, content: &Content) -> Result<Bytes> {
        let mut bytes = Vec::new();
        for slice in content.slices(0..u64::MAX) {
            match slice {
                Slice::Inline(inline) => bytes.extend_from_slice(&inline),
                Slice::Chunked(root, range) => {
                    let body = self.read_body(root)?;
                    let part = body.get(range.start as usize..range.end as usize);
                    bytes.extend_from_slice(part.ok_or(Error::DamagedChunk(root.hash))?);
                }
            }
        }
        Ok(bytes.into())
    }

    fn read_body(&self, root: Extent) -> Result<Vec<u8>> {
        let (mut bytes, mut traversal) = (Vec::new(), Traversal::new(root));
        while let Some(span) = traversal.pop() {
            let chunk = self.get(span.extent.hash)?;
            if span.extent.height > 0 {
                traversal.descend(span, &chunk)?;
            } else {
                bytes.resize(span.start as usize, 0);
                bytes.extend_from_slice(chunk.bytes());
            }
        }
        bytes.resize(root.len as usize, 0);
        Ok(bytes)
    }

    /// Stores `bytes` as a body, durably.
    pub fn write(&self, bytes: &[u8]) -> Result<(Content, ChunkLease)> {
        let mut builder = Builder::new(self);
        bytes.chunks(1 << 20).try_for_each(|piece| builder.write(piece))?;
        builder.finish()
    }

    /// Makes every chunk that is here durable.
    pub fn sync(&self) -> Result<()> {
        self.backend.sync()
    }

    /// Whether reading or writing a chunk may wait for a network.
    pub fn is_remote(&self) -> bool {
        self.backend.is_remote()
    }

    /// The part of the backend that is reached over a network.
    pub fn remote(&self) -> Option<&dyn Remote> {
        self.backend.remote()
    }

    /// Waits until a remote backend has room for one more read, which lasts until the result is dropped.
    pub async fn remote_read_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.remote_reads.clone().acquire_owned().await.ok()
    }

    /// How much more the backend can take.
    pub fn room(&self) -> Result<Room> {
        self.backend.room()
    }

    /// What is wrong with the backend.
    pub fn trouble(&self) -> Option<Trouble> {
        self.backend.trouble()
    }

    /// Stores `chunk` durably, in place of a copy that is damaged or missing.
    pub fn repair(&self, chunk: &Chunk) -> Result<ChunkLease> {
        let mut lease = self.lease();
        lease.put_back(chunk)?;
        lease.sync().map(|()| lease)
    }

    /// Keeps sweeps from beginning, until the result is dropped.
    pub fn pause_sweeps(&self) -> Arc<()> {
        let users = &mut *self.users.lock();
        let pause = users.sweep_pause.upgrade().unwrap_or_default();
        users.sweep_pause = Arc::downgrade(&pause);
        pause
    }

    /// Copies the chunks whose hash starts with `first_byte` to `target`. Returns the bytes copied, and the damaged chunks.
    pub fn copy_to(
        &self,
        target: &dyn ChunkBackend,
        first_byte: u8,
    ) -> Result<(u64, Vec<ChunkHash>)> {
        let (mut bytes, mut damaged, mut missing) = (0, Vec::new(), Vec::new());
        for hash in self.backend.list(first_byte)? {
            match self.get(hash) {
                Ok(chunk) => {
                    bytes += target.put(hash, &chunk.bytes).map(|()| chunk.bytes.len() as u64)?
                }
                Err(Error::DamagedChunk(_)) => damaged.push(hash),
                Err(Error::MissingChunk(_)) => missing.push(hash),
                Err(error) => return Err(error),
            }
        }
        if !missing.is_empty() {
            // A chunk that a sweep has removed meanwhile is no longer listed, and is no damage.
            let listed = self.backend.list(first_byte)?;
            damaged.extend(listed.into_iter().filter(|hash| missing.contains(hash)));
        }
        Ok((bytes, damaged))
    }

    /// Starts a lease, under which chunks can be stored or reused before anything refers to them.
    pub fn lease(&self) -> ChunkLease {
        ChunkLease {
            chunks: self.clone(),
            held: HashSet::new(),
            pins: Vec::new(),
            added: 0,
            enclosed: None,
            committed: false,
        }
    }

    /// Keeps a body for a reader through the next sweep, even if its file is replaced.
    pub fn protect(&self, root: Extent) {
        let reading = &mut self.users.lock().reading[0];
        if reading.len() < MAX_READING {
            reading.insert(root);
        }
    }

    /// Notes that a reference to a body has gone, so the next sweep has work.
    pub fn note_garbage(&self) {
        self.users.lock().garbage = true;
    }
}

/// Keeps chunks from being swept until whatever refers to them is committed.
pub struct ChunkLease {
    chunks: Chunks,
    held: HashSet<ChunkHash>,
    pins: Vec<Extent>,
    added: u64,
    /// Every chunk that was put, if they are left unsynced.
    pub(super) enclosed: Option<Vec<Bytes>>,
    committed: bool,
}

impl ChunkLease {
    /// Keeps the local chunks of a body. The caller must ensure that no sweep can have removed them already: the body is referred to,
    /// or leased, or was [protected](Chunks::protect) just now.
    pub fn pin(&mut self, root: Extent) {
        *self.chunks.users.lock().pinned.entry(root).or_default() += 1;
        self.pins.push(root);
    }

    /// Leases the chunk `hash`, whether or not it is stored yet. Returns the chunk if it is here and intact.
    pub(super) fn hold(&mut self, hash: ChunkHash) -> Result<Option<Chunk>> {
        if self.held.insert(hash) {
            *self.chunks.users.lock().leased.entry(hash).or_default() += 1;
        }
        self.chunks.find(hash)
    }

    /// Leases and stores `chunk`. A stored copy is verified before it is reused, since the new bytes may be the last good copy.
    pub(super) fn put(&mut self, chunk: &Chunk) -> Result<ChunkHash> {
        if self.hold(chunk.hash)?.is_none() {
            self.add(chunk)?;
        }
        self.added += chunk.bytes.len() as u64;
        self.enclosed.iter_mut().for_each(|enclosed| enclosed.push(chunk.bytes.clone()));
        Ok(chunk.hash)
    }

    /// Stores a chunk that [`hold`](Self::hold) did not find.
    pub(super) fn add(&mut self, chunk: &Chunk) -> Result<()> {
        self.chunks.backend.put(chunk.hash, &chunk.bytes)
    }

    /// The chunks that were left unsynced. The record that refers to them must keep a copy until they are synced.
    pub fn enclosed(&self) -> Vec<Bytes> {
        self.enclosed.clone().unwrap_or_default()
    }

    /// Stores [`enclosed`](Self::enclosed) chunks again, in case a power cut has lost them. Call it before the first sweep.
    pub fn restore(&mut self, enclosed: Vec<Bytes>) -> Result<()> {
        for chunk in enclosed.into_iter().map(Chunk::new) {
            if self.chunks.is_remote() {
                // The volume must open while its bucket is away. So the chunk is not looked for there, and not held
                // for this lease's sync: it stays enclosed, as it was before the start.
                self.add(&chunk)?;
            } else {
                self.put_back(&chunk)?;
            }
        }
        Ok(())
    }

    /// Stores a chunk that has been lost or damaged, even on a disk that is too full for new chunks.
    fn put_back(&mut self, chunk: &Chunk) -> Result<()> {
        match self.hold(chunk.hash)? {
            Some(_) => Ok(()),
            None => self.chunks.backend.put_back(chunk.hash, &chunk.bytes),
        }
    }

    /// Takes over the chunks and pins of `other`.
    pub fn absorb(&mut self, mut other: Self) {
        self.pins.append(&mut other.pins);
        other.held.retain(|&hash| !self.held.insert(hash));
        other.committed = true;
    }

    /// The bytes that were put.
    pub(super) fn added(&self) -> u64 {
        self.added
    }

    pub(super) fn chunks(&self) -> &Chunks {
        &self.chunks
    }

    /// Makes its chunks durable.
    pub fn sync(&self) -> Result<()> {
        if self.held.is_empty() { Ok(()) } else { self.chunks.backend.sync() }
    }

    /// Ends the lease because a committed record now refers to its chunks. A lease that is
    /// dropped instead leaves them to the next sweep.
    pub fn commit(mut self) {
        self.committed = true;
    }
}

impl Drop for ChunkLease {
    fn drop(&mut self) {
        let users = &mut *self.chunks.users.lock();
        users.garbage |= !self.committed && !self.held.is_empty();
        self.held.iter().for_each(|hash| release(&mut users.leased, hash));
        self.pins.iter().for_each(|root| release(&mut users.pinned, root));
        if let Some(released) = &mut users.released {
            released.extend(self.held.drain());
        }
    }
}

fn release<K: Eq + Hash>(counts: &mut HashMap<K, usize>, key: &K) {
    debug_assert!(counts.contains_key(key), "a lease releases only what it holds");
    match counts.get_mut(key) {
        Some(count) if *count > 1 => *count -= 1,
        _ => drop(counts.remove(key)),
    }
}
