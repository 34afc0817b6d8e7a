use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{
    history::History,
    schema::{KNOWLEDGE, STABLE},
};
use crate::{
    Result,
    model::{Dot, Interest, NodeId, Precision, SectionId, Vector},
    table::Tables,
};

/// What a replica holds, and what it knows the others to hold.
///
/// Only `stable` has an entry for every writer there has been. Everything else is kept relative
/// to it, so that finished writers take no room in messages.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Knowledge {
    #[serde(skip)]
    pub(super) stable: Arc<Vector>,
    pub(super) heads: Vector,
    pub(super) recent: Vector,
    pub(super) lamport: u64,
    pub(super) counts: Counts,
    /// The updates that this replica's updates follow, less the stable ones.
    pub(super) causes: Vector,
    /// The updates that wait for the rest of their group.
    pub(super) staged: Vector,
    pub(super) history: History,
    /// For each section, the exclusive or of all its chains' hashes.
    pub(super) fingerprints: BTreeMap<SectionId, u64>,
    /// The sections whose rows are being deleted.
    pub(super) dropping: BTreeSet<SectionId>,
    /// For each section, what each other member holds beyond the stable vector. A member that is not known to
    /// hold even that has no row.
    pub rows: BTreeMap<SectionId, Matrix>,
    /// The sections that the replica has had from their start, or has caught up with.
    pub ready: Interest,
    /// Whether it applies updates without having their bodies.
    pub bodiless: bool,
    /// The sections that it may be cut down to, and whether without bodies, because the home has all the rest.
    pub drained: Option<(Interest, bool)>,
    /// Whether it has ever caught up with another member, or been the only member. Until then, being empty may mean lost data.
    pub has_caught_up: bool,
    /// Whether it replaces a damaged replica. If so, its being empty says nothing about the volume.
    pub is_salvaged: bool,
}

/// What some members hold of one section.
pub type Matrix = BTreeMap<NodeId, Vector>;

/// How much is waiting for collection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Updates in the log.
    pub log: u64,
    /// Deleted objects.
    pub object_tombstones: u64,
    /// Names that remember having had an object.
    pub name_tombstones: u64,
    /// Superseded bodies.
    pub retired: u64,
}

impl Knowledge {
    pub(super) fn load(tables: &Tables) -> Result<Self> {
        let stable = tables
            .all(&STABLE)
            .map(|row| row.map(|((section, writer), counter)| (section, Dot { writer, counter })));
        let stable = Arc::new(stable.collect::<Result<_>>()?);
        Ok(Self { stable, ..tables.get(&KNOWLEDGE, &())?.unwrap_or_default() })
    }

    /// The updates that have left the log. Every member that has a row holds them.
    pub fn stable(&self) -> &Arc<Vector> {
        &self.stable
    }

    /// The stable updates that no other stable update of their section depends on. Whoever
    /// holds these holds all that is stable.
    pub fn heads(&self) -> &Vector {
        &self.heads
    }

    /// What this replica holds beyond the stable vector.
    pub fn recent(&self) -> &Vector {
        &self.recent
    }

    /// A short vector that stands for everything this replica holds.
    pub fn frontier(&self) -> Vector {
        self.heads.joined(&self.recent)
    }

    /// The sections that it holds anything of.
    pub fn sections(&self) -> BTreeSet<SectionId> {
        self.heads.iter().chain(self.recent.iter()).map(|(section, _)| section).collect()
    }

    /// Together with the stable heads, this covers every cause across sections of the updates that the replica holds.
    pub fn causes(&self) -> &Vector {
        &self.causes
    }

    /// The causes that are in sections which the replica holds, and that it lacks.
    pub fn lacked_causes(&self) -> Vector {
        let is_lacked = |&(section, dot): &_| self.ready.has(section) && !self.has(section, dot);
        self.causes.iter().filter(is_lacked).collect()
    }

    /// The sections in which the replica lacks no cause.
    pub fn precision(&self) -> Precision {
        Precision { ready: self.ready.clone(), imprecise: self.lacked_causes().sections() }
    }

    /// Replaces the `settled` causes in sections not held here by `standing`, which comes from a replica with this `lamport`.
    pub fn condense_causes(&mut self, settled: &Vector, standing: &Vector, lamport: u64) {
        let foreign = settled.iter().filter(|&(section, _)| !self.ready.has(section)).collect();
        self.causes = self.causes.beyond(&foreign).joined(standing).beyond(&self.stable);
        self.lamport = self.lamport.max(lamport);
    }

    /// Replaces the causes by `causes`, from which the caller has removed the lost updates.
    pub fn write_off_causes(&mut self, causes: &Vector) {
        self.causes = causes.beyond(&self.stable);
    }

    /// For each section, a number that is equal on replicas that hold equal dots there, unless a writer has forked.
    pub fn fingerprints(&self) -> &BTreeMap<SectionId, u64> {
        &self.fingerprints
    }

    /// What `member` is known to hold of `section`, beyond the stable vector.
    pub fn row(&self, section: SectionId, member: NodeId) -> Option<&Vector> {
        self.rows.get(&section)?.get(&member)
    }

    /// The highest Lamport number applied.
    pub fn lamport(&self) -> u64 {
        self.lamport
    }

    /// How much is waiting for collection.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Whether this replica has applied `dot`.
    pub fn has(&self, section: SectionId, dot: Dot) -> bool {
        self.recent.has(section, dot) || self.stable.has(section, dot)
    }

    /// Whether this replica has applied all of `vector`.
    pub fn holds(&self, vector: &Vector) -> bool {
        vector.iter().all(|(section, dot)| self.has(section, dot))
    }

    /// The updates that wait for the rest of their group.
    pub fn staged(&self) -> &Vector {
        &self.staged
    }

    /// Whether each update of `vector` is applied, or waits for the rest of its group.
    pub fn has_received(&self, vector: &Vector) -> bool {
        self.holds(&vector.beyond(&self.staged))
    }

    /// The part of `vector` that lies in `row`, given that `row` leaves out what is stable.
    pub fn part_in(&self, row: &Vector, vector: &Vector) -> Vector {
        vector.meet(row).joined(&vector.meet(&self.stable))
    }

    /// Adds `vector` to the stable vector, and removes it from the vectors that are stored relative to the stable vector.
    pub(super) fn settle(&mut self, vector: &Vector, tables: &mut Tables) {
        for (section, dot) in vector.beyond(&self.stable).iter() {
            Arc::make_mut(&mut self.stable).add(section, dot);
            tables.put(&STABLE, &(section, dot.writer), &dot.counter);
        }
        let rows = self.rows.values_mut().flat_map(Matrix::values_mut);
        for row in rows.chain([&mut self.recent, &mut self.causes]) {
            *row = row.beyond(&self.stable);
        }
    }
}
