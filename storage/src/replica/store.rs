mod record_cache;

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;

use self::record_cache::RecordCache;
use super::{
    ChangeCursor, Changes, CommitChanges, Knowledge,
    changes::ChangeStream,
    schema::{KNOWLEDGE, RETIRED, Record, retired_key},
    times::TimeSuspects,
};
use crate::{
    Result,
    backend::{Batch, Durability, MetadataBackend, Room, Rows, Snapshot},
    body::{Chunks, Gather},
    codec::Encoded,
    model::{Body, ObjectId, Slot, Timestamp, VolumeId},
    table::{Space, Tables},
};

/// A replica at one moment. Changes to it are private until [`Store::commit`].
#[derive(Clone)]
pub struct State {
    pub(super) tables: Tables,
    /// What the replica holds.
    pub knowledge: Knowledge,
    /// The current time, if changes are to be recorded in the history.
    pub remembers: Option<Timestamp>,
    /// If `Some`, collects the names that changes leave with several objects or contents.
    pub contested: Option<BTreeSet<Slot>>,
    /// If `Some`, collects the objects whose merge may have widened someone's access: directories that have a new name or owner, and
    /// changed files that another file has replaced.
    pub access_suspects: Option<BTreeSet<ObjectId>>,
    /// What has changed since [`attribute_changes`](Self::attribute_changes) was last called.
    pub changes: Changes,
    /// The changes before that.
    attributed: CommitChanges,
    pub(super) time_suspects: TimeSuspects,
    /// The directories that this state has put into the history.
    pub(super) remembered: BTreeSet<ObjectId>,
    /// The last changed directory's record, encoded and decoded. Most updates change the same directory as the update before.
    pub(super) last_directory: Option<(Encoded<Record>, Record)>,
    pub(super) records: RecordCache,
}

impl State {
    pub(super) fn of(tables: Tables) -> Result<Self> {
        Ok(Self::new(Knowledge::load(&tables)?, tables, RecordCache::default()))
    }

    fn new(knowledge: Knowledge, tables: Tables, records: RecordCache) -> Self {
        Self {
            tables,
            knowledge,
            remembers: None,
            contested: None,
            access_suspects: None,
            changes: Changes::default(),
            attributed: CommitChanges::default(),
            time_suspects: TimeSuspects::default(),
            remembered: BTreeSet::new(),
            last_directory: None,
            records,
        }
    }

    /// Loads the replica of `volume` from `snapshot`, which may serve the [`rows`](Self::rows) of another node's replica.
    pub fn load(volume: VolumeId, snapshot: Arc<dyn Snapshot>) -> Result<Self> {
        Self::of(Tables::new(volume, Space::Replica, snapshot))
    }

    /// Counts the [`changes`](Self::changes) so far as this node's own writes, or as foreign.
    pub fn attribute_changes(&mut self, is_local: bool) {
        let CommitChanges { local, foreign } = &mut self.attributed;
        if is_local { local } else { foreign }.merge(std::mem::take(&mut self.changes));
    }

    /// The stored rows whose keys are in `range`.
    pub fn rows(&self, range: Range<&[u8]>) -> Rows<'_> {
        self.tables.stored(range)
    }
}

/// Gives any thread the replica's last committed state, without waiting for a commit under way.
#[derive(Clone)]
pub struct Reader {
    volume: VolumeId,
    backend: Arc<dyn MetadataBackend>,
    published: Arc<Mutex<Published>>,
    records: RecordCache,
}

struct Published {
    knowledge: Arc<Knowledge>,
    /// The tables that go with `knowledge`, while the backend is ahead of it. At other times no
    /// snapshot is kept, because an old one would hold back the backend's compaction.
    frozen: Option<Tables>,
    changes: ChangeStream,
}

impl Reader {
    /// The last committed state.
    pub fn state(&self) -> State {
        let published = self.published.lock();
        let tables = published.frozen.clone().unwrap_or_else(|| self.tables(Space::Replica));
        State::new(Knowledge::clone(&published.knowledge), tables, self.records.clone())
    }

    /// The last committed knowledge.
    pub fn knowledge(&self) -> Arc<Knowledge> {
        self.published.lock().knowledge.clone()
    }

    /// Returns the changes of the commits after `cursor`, and moves it past them. `None` means that anything may have changed.
    pub fn changes(&self, cursor: &mut Option<ChangeCursor>) -> Option<Vec<Arc<CommitChanges>>> {
        self.published.lock().changes.read(cursor)
    }

    /// The room that the backend has for further writes.
    pub fn room(&self) -> Room {
        self.backend.room()
    }

    /// Starts to gather `bodies`. Chunks that they share with a base which this replica has are not checked.
    pub fn gather(&self, chunks: &Chunks, bodies: Vec<Body>) -> Result<Gather> {
        let bases = Vec::from_iter(bodies.iter().filter_map(|body| body.base));
        let (mut gather, state) = (Gather::new(chunks, bodies), self.state());
        for (id, base) in bases {
            if state.record(id)?.object.bodies().any(|body| body == base)
                || state.tables.get(&RETIRED, &retired_key(id.section, base))?.is_some()
            {
                gather.rely_on(base);
            }
        }
        Ok(gather)
    }

    pub(super) fn tables(&self, space: Space) -> Tables {
        Tables::new(self.volume, space, self.backend.snapshot())
    }
}

/// The one writer of a replica. After an error, drop it and open it again.
pub struct Store {
    reader: Reader,
    /// The suspects of commits whose times have not been looked at.
    pub(super) time_suspects: TimeSuspects,
}

impl Store {
    /// Opens the replica of `volume`, which is empty if `backend` has none.
    pub fn open(volume: VolumeId, backend: Arc<dyn MetadataBackend>) -> Result<Self> {
        // An earlier owner may have died between writing a commit and syncing it. What it wrote is
        // about to be shown and acknowledged, so it must become durable first.
        backend.commit(Batch::new(), Durability::Synced)?;
        let knowledge = Knowledge::load(&Tables::new(volume, Space::Replica, backend.snapshot()))?;
        static OPENED: AtomicU64 = AtomicU64::new(0);
        let changes = ChangeStream::new(OPENED.fetch_add(1, Ordering::Relaxed));
        let published =
            Arc::new(Mutex::new(Published { knowledge: knowledge.into(), frozen: None, changes }));
        let reader = Reader { volume, backend, published, records: RecordCache::default() };
        let mut store = Self { reader, time_suspects: TimeSuspects::default() };
        store.finish_dropping()?;
        store.merge_if_complete()?;
        Ok(store)
    }

    /// Reads what this store commits.
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// The last committed state, to be changed. It takes over the objects whose times are still to be looked at.
    pub fn state(&mut self) -> State {
        State { time_suspects: std::mem::take(&mut self.time_suspects), ..self.reader.state() }
    }

    /// Stores and shows a changed [`Reader::state`]. If it holds new updates, it is durable
    /// before it is shown.
    pub fn commit(&mut self, mut state: State) -> Result<()> {
        self.time_suspects.merge(std::mem::take(&mut state.time_suspects));
        let before = self.reader.knowledge();
        let grew = !before.holds(&state.knowledge.frontier());
        // The catalog is told next that the replica has drained, or has begun to serve.
        let is_news =
            state.knowledge.drained != before.drained || state.knowledge.ready != before.ready;
        let durability = if grew || is_news { Durability::Synced } else { Durability::Buffered };
        let mut batch = state.tables.take_writes();
        if batch.is_empty() && state.knowledge == *before {
            return Ok(());
        }
        state.tables.put(&KNOWLEDGE, &(), &state.knowledge);
        batch.append(&mut state.tables.take_writes());
        self.freeze();
        self.reader.backend.commit(batch, durability)?;
        state.attribute_changes(false);
        self.publish(state.knowledge, state.attributed);
        Ok(())
    }

    /// Hides what is written from now on, until [`publish`](Self::publish).
    pub(super) fn freeze(&mut self) {
        self.reader.published.lock().frozen = Some(self.reader.tables(Space::Replica));
    }

    pub(super) fn publish(&mut self, knowledge: Knowledge, changes: CommitChanges) {
        let mut published = self.reader.published.lock();
        published.knowledge = knowledge.into();
        published.frozen = None;
        published.changes.push(changes);
    }

    /// Commits the writes of `tables`, and moves `tables` to a new snapshot that has them.
    pub(super) fn write(
        &self,
        tables: &mut Tables,
        space: Space,
        durability: Durability,
    ) -> Result<()> {
        self.reader.backend.commit(tables.take_writes(), durability)?;
        *tables = self.reader.tables(space);
        Ok(())
    }
}
