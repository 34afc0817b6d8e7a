//! The collector of tombstones and superseded bodies.
//!
//! Safety: an update is collected only once it is stable, and every member of its section has a row.
//! This replica then holds everything that any member held when it acknowledged that update. So no member can still send an update that was made without
//! knowing of it. A client can, from its outbox; its horizon holds collection back for that long.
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
    Ledger, State,
    schema::{GRAVES, LOG, OBJECTS, PAST, RETIRED, RetiredKey, STAGED, STRIPPED, VACANCIES},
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
    horizons: BTreeMap<Slot, Hold>,
    /// What the last pass went by. Another is of no use until that changes.
    passed: Option<(Arc<Vector>, Vec<Slot>, Duties)>,
    vacancies: Pass<Slot>,
    graves: Pass<ObjectId>,
    retired: Pass<RetiredKey>,
}

/// What one horizon holds back until it has gone.
enum Hold {
    /// Everything but this, which was stable when the horizon appeared.
    Beyond(Arc<Vector>),
    /// The bodies that were written up to this Lamport number.
    BodiesUpTo(u64),
}

/// What a replica may collect now.
#[derive(Clone, Default, PartialEq)]
pub struct Duties {
    /// The sections in which every member has a row.
    pub collects: BTreeSet<SectionId>,
    /// Those of them in which it purges for all.
    pub purges: BTreeSet<SectionId>,
}

/// `None` when a table has been gone through; otherwise the last key looked at, if any.
type Pass<K> = Option<Option<K>>;

impl Collector {
    /// Starts on a replica that has just been opened.
    pub fn new(state: &State) -> Result<Self> {
        let mut collector = Self {
            horizons: BTreeMap::new(),
            passed: None,
            vacancies: None,
            graves: None,
            retired: None,
        };
        // When these horizons appeared is forgotten, so they hold back everything.
        collector.note_horizons(state, &Arc::default())?;
        Ok(collector)
    }

    /// Notices horizons that came or went. Call it before the stable vector grows.
    pub fn watch_horizons(&mut self, state: &State) -> Result<()> {
        self.note_horizons(state, &state.ledger.stable)
    }

    fn note_horizons(&mut self, state: &State, stable: &Arc<Vector>) -> Result<()> {
        let names = state.horizons()?;
        self.horizons.retain(|name, _| names.contains(name));
        for name in names {
            if let Entry::Vacant(new) = self.horizons.entry(name) {
                let hold = match state.held_by_stand_in(new.key())? {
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
        self.vacancies.is_some() || self.graves.is_some() || self.retired.is_some()
    }

    /// Drops what is due among the next rows. Returns the changes that purge the deleted objects among them.
    pub fn step(
        &mut self,
        state: &mut State,
        duties: &Duties,
    ) -> Result<BTreeMap<ObjectId, Change>> {
        self.watch_horizons(state)?;
        let (stable, counts) = (state.ledger.stable.clone(), state.ledger.counts);
        let basis = Some((stable.clone(), self.horizons.keys().cloned().collect(), duties.clone()));
        if !self.is_busy() && self.passed != basis {
            self.passed = basis;
            self.vacancies = (counts.vacancies > 0).then_some(None);
            self.graves = (counts.graves > 0 && !duties.purges.is_empty()).then_some(None);
            self.retired = (counts.retired > 0).then_some(None);
        }
        let holds = |section: SectionId| {
            let within =
                self.horizons.iter().filter(move |(at, _)| at.directory.section == section);
            within.map(|(_, hold)| hold)
        };
        let due = |section: SectionId, version: &Vector| {
            duties.collects.contains(&section)
                && stable.contains(version)
                && !holds(section)
                    .any(|it| matches!(it, Hold::Beyond(held) if !held.contains(version)))
        };

        for (slot, version) in advance(&mut self.vacancies, &state.tables, &VACANCIES)? {
            if stable.contains(&version) {
                state.tables.delete(&VACANCIES, &slot);
                state.ledger.counts.vacancies = state.ledger.counts.vacancies.saturating_sub(1);
            }
        }
        for (key, retired) in advance(&mut self.retired, &state.tables, &RETIRED)? {
            let is_held = holds(key.0)
                .any(|it| matches!(it, Hold::BodiesUpTo(last) if retired.written <= *last));
            if due(key.0, &retired.version) && !is_held {
                state.tables.delete(&RETIRED, &key);
                state.ledger.counts.retired = state.ledger.counts.retired.saturating_sub(1);
            }
        }
        let mut purge = BTreeMap::new();
        for (id, ()) in advance(&mut self.graves, &state.tables, &GRAVES)? {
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
    let rows = tables.page(table, (&(), after.as_ref()), STEP)?;
    *pass = rows.get(STEP - 1).map(|(key, _)| Some(key.clone()));
    Ok(rows)
}

impl State {
    /// The horizons that hold collection back: those registered, and those whose release is not
    /// yet stable.
    pub fn horizons(&self) -> Result<BTreeSet<Slot>> {
        let mut slots = BTreeSet::new();
        for directory in self.ledger.sections().into_iter().map(SectionId::horizons) {
            for entry in self.entries(&[directory]) {
                let entry = entry?;
                if !entry.occupants.is_empty() || !entry.version.is_empty() {
                    slots.insert(Slot { directory, name: entry.name });
                }
            }
        }
        Ok(slots)
    }
}

impl Marks<'_> {
    /// Keeps every body that the replica of `volume` in `backend` refers to: in its objects, its
    /// log, its history and an incoming checkpoint, or superseded too lately to go. It need not be open.
    ///
    /// Of a bodiless replica it keeps only those of the logged updates that are not `safe` elsewhere.
    pub fn keep_replica(
        &mut self,
        volume: VolumeId,
        backend: &dyn MetadataBackend,
        safe: impl Fn(&Ledger, &Update) -> bool,
    ) -> Result<()> {
        let replica = Tables::new(volume, Space::Replica, backend.snapshot());
        // A power cut must not bring back a reference to what is about to be removed.
        backend.commit(Batch::new(), Durability::Synced)?;
        let ledger = Ledger::load(&replica)?;
        if ledger.bodiless {
            return replica.all(&LOG).try_for_each(|row| {
                let (_, update) = row?;
                update
                    .roots()
                    .filter(|_| !safe(&ledger, &update))
                    .try_for_each(|body| self.keep_if_present(body))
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
            // Directories have no body, and most changes remember one.
            let ((id, number), past) = row?;
            if !id.is_directory() && !stripped.has(number) {
                past.decode()?.object.bodies().try_for_each(|body| self.keep_if_present(body))?;
            }
        }
        replica.all(&RETIRED).try_for_each(|row| self.keep(row?.1.body))
    }
}
