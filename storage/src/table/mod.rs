//! Typed tables over a metadata backend.
//!
//! A stored key is the volume's id, a byte for the [`Space`], a byte for the table, and the
//! table's own key. Keys of objects start with their section.

mod key;
mod register;

use std::{
    cmp::Ordering,
    iter,
    marker::PhantomData,
    ops::{Bound, Range},
    sync::Arc,
};

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

pub use self::{
    key::Key,
    register::{ChunkTable, ClientTable, ReplicaTable},
};
use crate::{
    Error, Result,
    backend::{Batch, Durability, MetadataBackend, Rows, Snapshot},
    codec::{Encoded, Format},
    model::{SectionId, VolumeId},
};

/// About how much one commit of a copy takes.
const COPY_BYTES: u64 = 1 << 20;
/// Room for most keys, so that building one takes one allocation.
const USUAL_KEY: usize = 56;

/// Names a table, the type of its keys, and the type and format of its values.
pub struct Table<K, V> {
    tag: u8,
    format: Format<V>,
    key: PhantomData<fn(K)>,
}

impl<K, V> Table<K, V> {
    const fn new(tag: u8) -> Self {
        Self { tag, format: Format::FIRST, key: PhantomData }
    }

    /// A table of [`Space::Replica`] and [`Space::Checkpoint`].
    pub(crate) const fn of_replica(table: ReplicaTable) -> Self {
        Self::new(table as u8)
    }

    /// A table of [`Space::Client`].
    pub const fn of_client(table: ClientTable) -> Self {
        Self::new(table as u8)
    }

    /// A table of [`Space::Chunks`].
    pub(crate) const fn of_chunks(table: ChunkTable) -> Self {
        Self::new(table as u8)
    }

    /// The same table, with values in a later format. A migration must rewrite the rows that are stored.
    #[must_use]
    pub const fn in_format(self, number: u8) -> Self {
        Self { format: Format::new(number), ..self }
    }

    pub(crate) const fn tag(&self) -> u8 {
        self.tag
    }

    pub(crate) const fn format(&self) -> Format<V> {
        self.format
    }

    pub(crate) fn encode(&self, value: &V) -> Encoded<V>
    where
        V: Serialize,
    {
        Encoded::new(self.format.encode(value), self.format)
    }

    /// The stored key, without its volume and space.
    fn relative(&self, key: &impl Key) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(USUAL_KEY);
        bytes.push(self.tag);
        key.write(&mut bytes);
        bytes
    }
}

/// One of a volume's independent sets of tables.
#[derive(Clone, Copy, Debug)]
pub enum Space {
    /// This node's replica.
    Replica = 0,
    /// A peer's replica, while its checkpoint arrives.
    Checkpoint = 1,
    /// This node's views and outbox.
    Client = 2,
    /// Where this node's chunks are.
    Chunks = 3,
}

/// One space of one volume: a snapshot, under writes that are not committed yet.
#[derive(Clone)]
pub struct Tables {
    volume: VolumeId,
    space: Space,
    snapshot: Option<Arc<dyn Snapshot>>,
    writes: Batch,
}

impl Tables {
    /// Reads from `snapshot`.
    pub fn new(volume: VolumeId, space: Space, snapshot: Arc<dyn Snapshot>) -> Self {
        Self { snapshot: Some(snapshot), ..Self::empty(volume, space) }
    }

    /// Tables that only gather writes.
    pub fn empty(volume: VolumeId, space: Space) -> Self {
        Self { volume, space, snapshot: None, writes: Batch::new() }
    }

    /// Another space of the same snapshot, without the writes.
    pub(crate) fn beside(&self, space: Space) -> Self {
        Self { snapshot: self.snapshot.clone(), ..Self::empty(self.volume, space) }
    }

    /// Whether there is anything to commit.
    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// Takes the writes out, to be committed.
    pub fn take_writes(&mut self) -> Batch {
        std::mem::take(&mut self.writes)
    }

    /// The value of `key`.
    pub fn get<K: Key, V: DeserializeOwned>(
        &self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<Option<V>> {
        Ok(self.get_encoded(table, key)?.map(|value| value.decode()).transpose()?)
    }

    /// The value of `key`, still encoded.
    pub(crate) fn get_encoded<K: Key, V>(
        &self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<Option<Encoded<V>>> {
        let key = self.key(table, key);
        let value = match (self.writes.get(&key), &self.snapshot) {
            (Some(written), _) => written.clone(),
            (None, Some(snapshot)) => snapshot.get(&key)?,
            (None, None) => None,
        };
        Ok(value.map(|bytes| Encoded::new(bytes, table.format)))
    }

    /// Sets `key` to `value`.
    pub fn put<K: Key, V: Serialize>(&mut self, table: &Table<K, V>, key: &K, value: &V) {
        self.writes.insert(self.key(table, key), Some(table.format.encode(value)));
    }

    /// Sets `key` to a value that is encoded already.
    pub(crate) fn put_encoded<K: Key, V>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: Encoded<V>,
    ) {
        self.writes.insert(self.key(table, key), Some(value.0));
    }

    /// Deletes `key`.
    pub fn delete<K: Key, V>(&mut self, table: &Table<K, V>, key: &K) {
        self.writes.insert(self.key(table, key), None);
    }

    /// Sets `key` to `value`, or deletes it if there is none.
    pub fn set<K: Key, V: Serialize>(&mut self, table: &Table<K, V>, key: &K, value: Option<&V>) {
        self.writes.insert(self.key(table, key), value.map(|value| table.format.encode(value)));
    }

    /// Every row, in key order.
    pub fn all<'a, K: Key + 'a, V: DeserializeOwned + 'a>(
        &'a self,
        table: &Table<K, V>,
    ) -> impl Iterator<Item = Result<(K, V)>> + use<'a, K, V> {
        self.scan(table, &(), Bound::Unbounded)
    }

    /// The rows whose key starts with `prefix`, from `start` on, in key order.
    pub(crate) fn scan<'a, K: Key + 'a, V: DeserializeOwned + 'a, P: Key>(
        &'a self,
        table: &Table<K, V>,
        prefix: &P,
        start: Bound<&K>,
    ) -> impl Iterator<Item = Result<(K, V)>> + use<'a, K, V, P> {
        self.scan_encoded(table, prefix, start).map(|row| {
            let (key, value) = row?;
            Ok((key, value.decode()?))
        })
    }

    /// Like [`scan`](Self::scan), but leaves the values encoded.
    pub(crate) fn scan_encoded<'a, K: Key + 'a, V: 'a, P: Key>(
        &'a self,
        table: &Table<K, V>,
        prefix: &P,
        start: Bound<&K>,
    ) -> impl Iterator<Item = Result<(K, Encoded<V>)>> + use<'a, K, V, P> {
        let prefix = table.relative(prefix);
        let start = match start {
            Bound::Included(key) => table.relative(key),
            Bound::Excluded(key) => [table.relative(key), vec![0]].concat(),
            Bound::Unbounded => prefix.clone(),
        };
        let format = table.format;
        self.raw(&start, &prefix_end(prefix)).map(move |row| {
            let (key, value) = row?;
            let key = K::read(&mut &key[1..]).ok_or(Error::Inconsistent("a key is malformed"))?;
            Ok((key, Encoded::new(value, format)))
        })
    }

    /// Reads every row, so that the backend verifies its checksums.
    pub fn verify(&self) -> Result<()> {
        self.raw(&[], &[u8::MAX]).try_for_each(|row| row.map(drop))
    }

    /// Commits every row to `target`, durably, and returns the bytes copied.
    pub fn copy_to(&self, target: &dyn MetadataBackend) -> Result<u64> {
        let (mut batch, mut bytes, mut committed) = (Batch::new(), 0, 0);
        for row in self.raw(&[], &[u8::MAX]) {
            let (key, value) = row?;
            bytes += (key.len() + value.len()) as u64;
            batch.insert(self.absolute(&key), Some(value));
            if bytes - committed > COPY_BYTES {
                target.commit(std::mem::take(&mut batch), Durability::Buffered)?;
                committed = bytes;
            }
        }
        target.commit(batch, Durability::Synced).map(|()| bytes)
    }

    /// Undecoded rows, whose keys start with their table's tag.
    pub(crate) fn raw(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        let (start, end) = (self.absolute(start), self.absolute(end.max(start)));
        let stored = self.snapshot.as_ref().map(|snapshot| snapshot.range(&start, &end));
        let mut stored = stored.into_iter().flatten().peekable();
        let mut written = self.writes.range(start..end).peekable();
        let skip = self.volume.0.len() + 1;
        let rows = iter::from_fn(move || {
            loop {
                let order = match (stored.peek(), written.peek()) {
                    (Some(Ok((key, _))), Some((other, _))) => key.cmp(other),
                    (None, Some(_)) => Ordering::Greater,
                    _ => Ordering::Less,
                };
                match order {
                    Ordering::Less => return stored.next(),
                    Ordering::Equal => drop(stored.next()),
                    Ordering::Greater => {}
                }
                if let (key, Some(value)) = written.next()? {
                    return Some(Ok((key.clone(), value.clone())));
                }
            }
        });
        Box::new(rows.map(move |row| row.map(|(mut key, value)| (key.split_off(skip), value))))
    }

    /// The rows of the snapshot that are in `range` and in this space, with their whole keys.
    pub(crate) fn stored(&self, range: Range<&[u8]>) -> Rows<'_> {
        let (first, end) = (self.absolute(&[]), self.absolute(&[u8::MAX]));
        let start = range.start.max(&first);
        let end = range.end.min(&end).max(start);
        let rows = self.snapshot.as_ref().map(|snapshot| snapshot.range(start, end));
        Box::new(rows.into_iter().flatten())
    }

    /// The undecoded rows of `section` in the table with `tag`, from the key `start` on.
    pub(crate) fn raw_section(&self, tag: u8, section: SectionId, start: &[u8]) -> Rows<'_> {
        let prefix = Table::<SectionId, ()>::new(tag).relative(&section);
        self.raw(start.max(&prefix), &prefix_end(prefix.clone()))
    }

    /// Sets or deletes a row as [`raw`](Self::raw) gives it.
    pub(crate) fn set_raw(&mut self, key: &[u8], value: Option<Bytes>) {
        self.writes.insert(self.absolute(key), value);
    }

    fn key<K: Key, V>(&self, table: &Table<K, V>, key: &K) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(USUAL_KEY);
        bytes.extend(self.volume.0);
        bytes.extend([self.space as u8, table.tag]);
        key.write(&mut bytes);
        bytes
    }

    fn absolute(&self, key: &[u8]) -> Vec<u8> {
        [&self.volume.0[..], &[self.space as u8], key].concat()
    }
}

/// The least key greater than all that start with `prefix`.
fn prefix_end(mut prefix: Vec<u8>) -> Vec<u8> {
    while prefix.pop_if(|byte| *byte == u8::MAX).is_some() {}
    if let Some(last) = prefix.last_mut() {
        *last += 1;
    }
    prefix
}
