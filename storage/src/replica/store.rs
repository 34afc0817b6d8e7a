mod record_cache;

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use parking_lot::Mutex;

use self::record_cache::RecordCache;
use super::{
    Ledger,
    schema::{LEDGER, RETIRED, Record, retired_key},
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
    pub ledger: Ledger,
    /// The time, if what is changed is to go into the history.
    pub remembers: Option<Timestamp>,
    /// The names that changes have left with several objects or contents, if someone is looking out for those.
    pub contested: Option<BTreeSet<Slot>>,
    /// The objects whose merge may have widened someone's access, if someone is looking out for those: directories that have
    /// come to a name or to an owner, and changed files that another has replaced.
    pub access_suspects: Option<BTreeSet<ObjectId>>,
    /// The directories that this state has put into the history.
    pub(super) remembered: BTreeSet<ObjectId>,
    /// The directory that was changed last, in both forms. Most updates change the same one as the update before.
    pub(super) last_directory: Option<(Encoded<Record>, Record)>,
    pub(super) records: RecordCache,
}

impl State {
    pub(super) fn of(tables: Tables) -> Result<Self> {
        Ok(Self::new(Ledger::load(&tables)?, tables, RecordCache::default()))
    }

    fn new(ledger: Ledger, tables: Tables, records: RecordCache) -> Self {
        Self {
            tables,
            ledger,
            remembers: None,
            contested: None,
            access_suspects: None,
            remembered: BTreeSet::new(),
            last_directory: None,
            records,
        }
    }

    /// The replica of `volume` in `snapshot`, which may stand for the [`rows`](Self::rows) of another node's.
    pub fn load(volume: VolumeId, snapshot: Arc<dyn Snapshot>) -> Result<Self> {
        Self::of(Tables::new(volume, Space::Replica, snapshot))
    }

    /// Those of its stored rows whose keys are in `range`.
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
    ledger: Arc<Ledger>,
    /// The tables that go with `ledger`, while the backend is ahead of it. At other times no
    /// snapshot is kept, because an old one would hold back the backend's compaction.
    frozen: Option<Tables>,
}

impl Reader {
    /// The last committed state.
    pub fn state(&self) -> State {
        let published = self.published.lock();
        let tables = published.frozen.clone().unwrap_or_else(|| self.tables(Space::Replica));
        State::new(Ledger::clone(&published.ledger), tables, self.records.clone())
    }

    /// The last committed ledger.
    pub fn ledger(&self) -> Arc<Ledger> {
        self.published.lock().ledger.clone()
    }

    /// How much more its backend should be given.
    pub fn room(&self) -> Room {
        self.backend.room()
    }

    /// Starts to gather `bodies`, without a look at what they share with content that is here.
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
}

impl Store {
    /// Opens the replica of `volume`, which is empty if `backend` has none.
    pub fn open(volume: VolumeId, backend: Arc<dyn MetadataBackend>) -> Result<Self> {
        // An earlier owner may have died between writing a commit and syncing it. What it wrote is
        // about to be shown and acknowledged, so it must become durable first.
        backend.commit(Batch::new(), Durability::Synced)?;
        let ledger = Ledger::load(&Tables::new(volume, Space::Replica, backend.snapshot()))?;
        let published = Arc::new(Mutex::new(Published { ledger: ledger.into(), frozen: None }));
        let mut store =
            Self { reader: Reader { volume, backend, published, records: RecordCache::default() } };
        store.finish_dropping()?;
        store.merge_if_complete()?;
        Ok(store)
    }

    /// Reads what this store commits.
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Stores and shows a changed [`Reader::state`]. If it holds new updates, it is durable
    /// before it is shown.
    pub fn commit(&mut self, mut state: State) -> Result<()> {
        let before = self.reader.ledger();
        let grew = !before.holds(&state.ledger.frontier());
        // The catalog is told next that the replica has drained, or has begun to serve.
        let is_news = state.ledger.drained != before.drained || state.ledger.ready != before.ready;
        let durability = if grew || is_news { Durability::Synced } else { Durability::Buffered };
        let mut batch = state.tables.take_writes();
        if batch.is_empty() && state.ledger == *before {
            return Ok(());
        }
        state.tables.put(&LEDGER, &(), &state.ledger);
        batch.append(&mut state.tables.take_writes());
        self.freeze();
        self.reader.backend.commit(batch, durability)?;
        self.publish(state.ledger);
        Ok(())
    }

    /// Hides what is written from now on, until [`publish`](Self::publish).
    pub(super) fn freeze(&mut self) {
        self.reader.published.lock().frozen = Some(self.reader.tables(Space::Replica));
    }

    pub(super) fn publish(&mut self, ledger: Ledger) {
        *self.reader.published.lock() = Published { ledger: ledger.into(), frozen: None };
    }

    /// Commits the writes of `tables`, and lets it see the result.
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
