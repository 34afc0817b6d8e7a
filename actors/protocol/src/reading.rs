//! A replica's side of an access. The request says what the entity has seen, and the reply says
//! how much of that the replica holds, so checking a view never takes a second round trip.

mod conflicts;
mod queued;

use std::{collections::BTreeMap, time::Duration};

use pawl_storage::{
    Result,
    model::{
        AttributeCells, Cell, Change, Dot, Draft, Entry, Name, ObjectId, Occupant, Precision,
        SectionId, Vector,
    },
    replica::{Answer, Knowledge, Listing, Query, Route, State},
};
use serde::{Deserialize, Serialize};

pub use self::{conflicts::ConflictCursors, queued::ReadWithQueued};
use super::{acknowledgement::Members, refusal::Refusal};

/// The most paths that one read can ask about.
const MAX_QUERIES: usize = 4;

/// Asks a replica about its tree.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    /// What to look up.
    pub wanted: Wanted,
    /// Everything that the entity's view could require of the replica.
    pub asked: Vector,
    /// The caller's GC hold, to be registered first, if it is going to write.
    pub gc_hold: Option<Name>,
}

/// What a [`Read`] looks up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Wanted {
    /// These paths, all at one moment and in one section. An answer comes back for each.
    Paths(Vec<Query>),
    /// One route, on the way to something else. If it leads to a directory of which the entity has
    /// seen newer attributes, the view supplies those. So a replica that lacks one file can still
    /// serve the others in its directory.
    Lookup(Route),
    /// The next few paths that are in conflict.
    Conflicts {
        /// The last path of the previous page, or the top of the section.
        after: Route,
    },
}

/// The reply to a [`Read`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reading {
    /// What was found.
    pub answers: Vec<Answer>,
    /// How new the replica was when it looked.
    pub witness: Witness,
}

/// A replica's state, as far as it concerns one entity.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Witness {
    /// The part of what was asked that the replica holds.
    pub held: Vector,
    /// The part of what was asked that is stable.
    pub settled: Vector,
    /// The heads of the stable vector. They stand for `settled`, and for every version that the
    /// answers leave out because it is stable.
    pub heads: Vector,
    /// The replica's highest Lamport number.
    pub lamport: u64,
    /// With `heads`, this covers the causes of the answers that lie in, or lead through, other sections.
    pub causes: Vector,
    /// The sections in which the replica holds those causes.
    pub precision: Precision,
}

impl Witness {
    /// What `knowledge` says about `asked`.
    pub fn of(knowledge: &Knowledge, asked: &Vector) -> Self {
        Self {
            held: knowledge.part_in(knowledge.recent(), asked),
            settled: asked.meet(knowledge.stable()),
            heads: knowledge.heads().clone(),
            lamport: knowledge.lamport(),
            causes: knowledge.causes().clone(),
            precision: knowledge.precision(),
        }
    }

    /// Returns only the stable parts (`settled` and `heads`), and only in the sections that `count`.
    #[must_use]
    pub fn restricted(&self, count: impl Fn(SectionId) -> bool) -> Self {
        let part = |vector: &Vector| vector.iter().filter(|&(section, _)| count(section)).collect();
        Self { settled: part(&self.settled), heads: part(&self.heads), ..Self::default() }
    }
}

impl Wanted {
    /// The first route that it asks about.
    pub fn route(&self) -> Option<&Route> {
        match self {
            Self::Paths(queries) => queries.first().map(|query| &query.route),
            Self::Lookup(route) | Self::Conflicts { after: route } => Some(route),
        }
    }

    /// The section that it asks about.
    pub fn section(&self) -> SectionId {
        self.route().map_or(SectionId::ROOT, |route| route.base.section)
    }

    /// The routes that each get one answer.
    pub(super) fn routes_mut(&mut self) -> Vec<&mut Route> {
        match self {
            Self::Paths(queries) => queries.iter_mut().map(|query| &mut query.route).collect(),
            Self::Lookup(route) => vec![route],
            Self::Conflicts { .. } => Vec::new(),
        }
    }

    /// Whether it asks for no listing.
    pub fn is_small(&self) -> bool {
        match self {
            Self::Paths(queries) => queries.iter().all(|query| query.listing == Listing::No),
            Self::Lookup(_) => true,
            Self::Conflicts { .. } => false,
        }
    }

    /// Whether `reading` has the shape of an answer to this request. Callers rely on that shape.
    pub fn is_answered_by(&self, reading: &Reading) -> bool {
        let follows = |route: &Route, answer: &Answer| match route.base {
            _ if answer.root.id != route.base.section.top() => false,
            base if base == answer.root.id => answer.path == route.path,
            _ => answer.path.names().ends_with(route.path.names()),
        };
        let matches = match (self, &reading.answers[..]) {
            (Self::Paths(queries), answers) => {
                queries.len() == answers.len()
                    && queries.iter().zip(answers).all(|(query, to)| follows(&query.route, to))
            }
            (Self::Lookup(route), answers) => matches!(answers, [to] if follows(route, to)),
            (Self::Conflicts { .. }, _) => true,
        };
        matches && reading.answers.iter().all(Answer::is_well_formed)
    }
}

impl Read {
    /// Checks that a replica with `knowledge` can answer.
    pub fn admit(&self, knowledge: &Knowledge, members: &Members) -> Result<(), Refusal> {
        match self.wanted.route().map(|route| route.base.section) {
            Some(section) if !members.serves(section) => Err(Refusal::NotHeld),
            Some(section) if !knowledge.ready.has(section) => Err(Refusal::NotReady),
            _ => Ok(()),
        }
    }

    /// Answers from `state`.
    pub fn serve(&self, state: &State) -> Result<Reading> {
        self.serve_with(state, &ConflictCursors::default(), Duration::ZERO)
    }

    /// Answers from `state`, and keeps the rest of a listing of conflicts in `cursors`.
    pub fn serve_with(
        &self,
        state: &State,
        cursors: &ConflictCursors,
        now: Duration,
    ) -> Result<Reading> {
        let answers = match &self.wanted {
            Wanted::Paths(queries) => {
                let queries = queries.iter().take(MAX_QUERIES);
                queries.map(|query| state.answer(query)).collect::<Result<_>>()?
            }
            Wanted::Lookup(route) => vec![state.answer(&Query::at(route.clone()))?],
            Wanted::Conflicts { after } => {
                let look = |route: &Route| {
                    let answer = state.answer(&Query::at(route.clone()))?;
                    let directories =
                        answer.directory_ids(route.path.names().len().saturating_sub(1));
                    let set_aside = state.entry(&directories, &Name::set_aside_directory())?;
                    let is_open = answer.last().is_some_and(|entry| entry.items().len() > 1)
                        || !set_aside.occupants.is_empty();
                    Ok(is_open.then_some(answer))
                };
                cursors.page(after, now, || state.conflicts(after.base.section), look)?
            }
        };
        Ok(Reading { answers, witness: Witness::of(&state.knowledge, &self.asked) })
    }
}

impl Reading {
    /// The section that was read.
    pub fn section(&self) -> SectionId {
        self.answers.first().map_or(SectionId::ROOT, |answer| answer.root.id.section)
    }

    /// Drafts a write that was planned from this reading. The write depends on what was read, and on what
    /// the entity has seen and the replica holds, so that replica can apply it at once.
    pub fn draft(&self, changes: BTreeMap<ObjectId, Change>) -> Draft {
        let Witness { held, settled, heads, lamport, causes, .. } = &self.witness;
        let mut depends = held.beyond(settled).joined(heads);
        for answer in &self.answers {
            depends.join(&answer.shown().map(|occupant| &occupant.version).sum());
            depends.join(&answer.entries().map(passing_version).sum());
            for occupant in answer.occupants() {
                let superseded = changes.get(&occupant.id).into_iter().flat_map(Change::superseded);
                depends.join(&unstable(occupant, superseded));
                // No replica may show the write without the `chmod` of a directory that shields it.
                let AttributeCells { mode, owner, group, .. } = &occupant.object.attributes;
                let dots = [mode, owner, group].into_iter().flat_map(Cell::dots);
                depends.join(&unstable(occupant, dots));
            }
        }
        Draft {
            changes,
            section: self.section(),
            depends,
            follows: causes.clone(),
            lamport: *lamport,
        }
    }
}

/// The version of a name and of its occupants, without the attributes of directories. Those change
/// with every name inside, and do not matter to a lookup that only passes through.
pub(super) fn passing_version(entry: &Entry) -> Vector {
    let of = |occupant: &Occupant| {
        if !occupant.id.is_directory() {
            return occupant.version.clone();
        }
        unstable(occupant, occupant.object.places.values().flat_map(Cell::dots))
    };
    entry.version.joined(&entry.occupants.iter().map(of).sum())
}

fn unstable(occupant: &Occupant, dots: impl Iterator<Item = Dot>) -> Vector {
    dots.filter(|&dot| !occupant.is_stable(dot)).map(|dot| (occupant.id.section, dot)).collect()
}
