//! The collector of tombstones and superseded bodies.
//!
//! Safety: an update is collected only once it is stable, and every member of its section has a row. This replica then holds
//! everything that any member held when it acknowledged that update. So no member can still send an update that was made without
//! knowing of it. A client can, from its outbox, and its GC hold delays collection for that long.
//!
//! A deleted object is not dropped by each replica in its own time, but *purged* by an ordinary
//! update. If a late update does turn up (from a restored backup, say), it then meets the same
//! cells on every replica, and what it wrote shows in `lost+found` on all of them.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    ops::Bound,
    sync::Arc,
};

use serde::de::DeserializeOwned;

use super::{
    Knowledge, State,
    schema::{
        LOG, NAME_TOMBSTONES, OBJECT_TOMBSTONES, OBJECTS, PAST, RETIRED, RetiredKey, STAGED,
        STRIPPED,
    },
};
use crate::{
    Result,
    backend::{Batch, Durability, MetadataBackend},
    body::Marks,
    model::{Change, ObjectId, SectionId, Slot, Update, Vector, VolumeId},
    table::{Key, Space, Table, Tables},
};

/// How many rows of each table one step looks at.
const STEP: usize = 1024;

/// Walks a replica's tombstones a step at a time.
pub struct Collector {
    gc_holds: BTreeMap<Slot, Hold>,
    /// The inputs of the last pass. Another pass is useless until they change.
    passed: Option<(Arc<Vector>, Vec<Slot>, CollectionScope)>,
    name_tombstones: Pass<Slot>,
    object_tombstones: Pass<ObjectId>,
    retired: Pass<RetiredKey>,
}

/// What one GC hold keeps from being collected.
enum Hold {
    /// Everything outside this vector, which was the stable vector when the GC hold appeared.
    Beyond(Arc<Vector>),
    /// The bodies that were written up to this Lamport number.
    BodiesUpTo(u64),
}

/// What a replica may collect now.
#[derive(Clone, Default, PartialEq)]
pub struct CollectionScope {
    /// The sections in which every member has a row.
    pub collects: BTreeSet<SectionId>,
    /// The collected sections in which this replica writes the purges for all members.
    pub purges: BTreeSet<SectionId>,
}

/// `None` when a table has been gone through; otherwise the last key looked at, if any.
type Pass<K> = Option<Option<K>>;

impl Collector {
    /// Starts on a replica that has just been opened.
    pub fn new(state: &State) -> Result<Self> {
        let mut collector = Self {
            gc_holds: BTreeMap::new(),
            passed: None,
            name_tombstones: None,
            object_tombstones: None,
            retired: None,
        };
        // It is not known when the existing GC holds appeared, so they hold back everything.
        collector.note_gc_holds(state, &Arc::default())?;
        Ok(collector)
    }

    /// Notices GC holds that came or went. Call it before the stable vector grows.
    pub fn watch_gc_holds(&mut self, state: &State) -> Result<()> {
        self.note_gc_holds(state, &state.knowledge.stable)
    }

    fn note_gc_holds(&mut self, state: &State, stable: &Arc<Vector>) -> Result<()> {
        let names = state.gc_holds()?;
        self.gc_holds.retain(|name, _| names.contains(name));
        for name in names {
            if let Entry::Vacant(new) = self.gc_holds.entry(name) {
                let hold = match state.held_by_placeholder(new.key())? {
                    Some(lamport) => Hold::BodiesUpTo(lamport),
                    None => Hold::Beyond(stable.clone()),
                };
                new.insert(hold);
            }
        }
        Ok(())
    }

    /// Whether a pass is under way.
    pub fn is_busy(&self) -> bool {
        self.name_tombstones.is_some() || self.object_tombstones.is_some() || self.retired.is_some()
    }

    /// Collects what is due among the next rows of each table. Returns the changes that purge the deleted objects among them.
    pub fn step(
        &mut self,
        state: &mut State,
        duties: &CollectionScope,
    ) -> Result<BTreeMap<ObjectId, Change>> {
        self.watch_gc_holds(state)?;
        let stable = state.knowledge.stable.clone();
        let counts = state.knowledge.counts;
        let basis = Some((stable.clone(), self.gc_holds.keys().cloned().collect(), duties.clone()));
        if !self.is_busy() && self.passed != basis {
            self.passed = basis;
            self.name_tombstones = (counts.name_tombstones > 0).then_some(None);
            self.object_tombstones =
                (counts.object_tombstones > 0 && !duties.purges.is_empty()).then_some(None);
            self.retired = (counts.retired > 0).then_some(None);
        }
        let holds = |section: SectionId| {
            let within =
                self.gc_holds.iter().filter(move |(at, _)| at.directory.section == section);
            within.map(|(_, hold)| hold)
        };
        let due = |section: SectionId, version: &Vector| {
            duties.collects.contains(&section)
                && stable.contains(version)
                && !holds(section)
                    .any(|it| matches!(it, Hold::Beyond(held) if !held.contains(version)))
        };

        let names = advance(&mut self.name_tombstones, &state.tables, &NAME_TOMBSTONES)?;
        for (slot, version) in names {
            if stable.contains(&version) {
                state.tables.delete(&NAME_TOMBSTONES, &slot);
                let count = &mut state.knowledge.counts.name_tombstones;
                *count = count.saturating_sub(1);
            }
        }
        for (key, retired) in advance(&mut self.retired, &state.tables, &RETIRED)? {
            let is_held = holds(key.0)
                .any(|it| matches!(it, Hold::BodiesUpTo(last) if retired.written <= *last));
            if due(key.0, &retired.version) && !is_held {
                state.tables.delete(&RETIRED, &key);
                state.knowledge.counts.retired = state.knowledge.counts.retired.saturating_sub(1);
            }
        }
        let mut purge = BTreeMap::new();
        for (id, ()) in advance(&mut self.object_tombstones, &state.tables, &OBJECT_TOMBSTONES)? {
            let record = state.record(id)?;
            if duties.purges.contains(&id.section) && due(id.section, &record.version) {
                purge.insert(id, record.object.purge());
            }
        }
        Ok(purge)
    }
}

fn advance<K: Key + Clone, V: DeserializeOwned>(
    pass: &mut Pass<K>,
    tables: &Tables,
    table: &Table<K, V>,
) -> Result<Vec<(K, V)>> {
    let Some(after) = pass.take() else { return Ok(Vec::new()) };
    let start = after.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
    let rows = tables.scan(table, &(), start).take(STEP).collect::<Result<Vec<_>>>()?;
    *pass = rows.get(STEP - 1).map(|(key, _)| Some(key.clone()));
    Ok(rows)
}

impl Marks<'_> {
    /// Keeps every body that the replica of `volume` in `backend` refers to: in its objects, its log, its history or an incoming
    /// checkpoint, or as a retired body. The replica need not be open.
    ///
    /// For a bodiless replica, keeps only the bodies of logged updates that are not `safe` elsewhere.
    pub fn keep_replica(
        &mut self,
        volume: VolumeId,
        backend: &dyn MetadataBackend,
        safe: impl Fn(&Knowledge, &Update) -> bool,
    ) -> Result<()> {
        let replica = Tables::new(volume, Space::Replica, backend.snapshot());
        // A power cut must not bring back a reference to what is about to be removed.
        backend.commit(Batch::new(), Durability::Synced)?;
        let knowledge = Knowledge::load(&replica)?;
        if knowledge.bodiless {
            return replica.all(&LOG).try_for_each(|row| {
                let (_, update) = row?;
                if safe(&knowledge, &update) {
                    return Ok(());
                }
                update.roots().try_for_each(|body| self.keep_if_present(body))
            });
        }
        for tables in [&replica, &replica.beside(Space::Checkpoint)] {
            for row in tables.all(&OBJECTS) {
                row?.1.object.bodies().try_for_each(|body| self.keep(body))?;
            }
            for row in tables.all(&LOG) {
                row?.1.roots().try_for_each(|body| self.keep(body))?;
            }
        }
        for row in replica.all(&STAGED) {
            row?.1.roots().try_for_each(|body| self.keep(body))?;
        }
        let stripped = replica.get(&STRIPPED, &())?.unwrap_or_default();
        for row in replica.scan_encoded(&PAST, &(), Bound::Unbounded) {
            // Most rows of the history are directories, which have no body and need not be decoded.
            let ((id, number), past) = row?;
            if !id.is_directory() && !stripped.has(number) {
                past.decode()?.object.bodies().try_for_each(|body| self.keep_if_readable(body))?;
            }
        }
        replica.all(&RETIRED).try_for_each(|row| self.keep(row?.1.body))
    }
}
