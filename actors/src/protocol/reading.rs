//! A replica's side of an access. The request says what the entity has seen, and the reply says
//! how much of that the replica holds, so checking a view never takes a second round trip.

mod conflicts;

use std::{collections::BTreeMap, time::Duration};

use pawl_storage::{
    Result,
    model::{
        AttributeCells, Cell, Change, Dot, Draft, Entry, Name, ObjectId, Occupant, Precision,
        SectionId, Vector,
    },
    replica::{Answer, Ledger, Listing, Query, Route, State},
};
use serde::{Deserialize, Serialize};

pub use self::conflicts::ConflictCursors;
use super::{acknowledgement::Members, message::Refusal};

/// The most paths that one read can ask about.
const MAX_QUERIES: usize = 4;

/// Asks a replica about its tree.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    /// What to look up.
    pub wanted: Wanted,
    /// Everything that the entity's view could require of the replica.
    pub asked: Vector,
    /// The caller's horizon, to be registered first, if it is going to write.
    pub horizon: Option<Name>,
}

/// What a [`Read`] looks up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Wanted {
    /// These paths, all at one moment and in one section. An answer comes back for each.
    Paths(Vec<Query>),
    /// One route, on the way to something else. If it leads to a directory of which the entity has
    /// seen newer attributes, the view supplies those. So a replica that lacks one file can still
    /// serve the others in its directory.
    Glance(Route),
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
    /// With `heads`, this stands for what has led to the answers in and by way of other sections.
    pub causes: Vector,
    /// Where it holds that.
    pub precision: Precision,
}

impl Witness {
    /// What `ledger` says about `asked`.
    pub fn of(ledger: &Ledger, asked: &Vector) -> Self {
        Self {
            held: ledger.part_in(ledger.recent(), asked),
            settled: asked.meet(ledger.stable()),
            heads: ledger.heads().clone(),
            lamport: ledger.lamport(),
            causes: ledger.causes().clone(),
            precision: ledger.precision(),
        }
    }

    /// What it says is stable, in the sections that `count` only.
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
            Self::Glance(route) | Self::Conflicts { after: route } => Some(route),
        }
    }

    /// The section that it asks about.
    pub fn section(&self) -> SectionId {
        self.route().map_or(SectionId::ROOT, |route| route.base.section)
    }

    /// The routes that it has an answer for each of.
    pub(super) fn routes_mut(&mut self) -> Vec<&mut Route> {
        match self {
            Self::Paths(queries) => queries.iter_mut().map(|query| &mut query.route).collect(),
            Self::Glance(route) => vec![route],
            Self::Conflicts { .. } => Vec::new(),
        }
    }

    /// Whether it asks for no listing.
    pub fn is_small(&self) -> bool {
        match self {
            Self::Paths(queries) => queries.iter().all(|query| query.listing == Listing::No),
            Self::Glance(_) => true,
            Self::Conflicts { .. } => false,
        }
    }

    /// Whether `reading` has the shape that whoever asked this may rely on.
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
            (Self::Glance(route), answers) => matches!(answers, [to] if follows(route, to)),
            (Self::Conflicts { .. }, _) => true,
        };
        matches && reading.answers.iter().all(Answer::is_well_formed)
    }
}

impl Read {
    /// Whether a replica with `ledger` can answer.
    pub fn admit(&self, ledger: &Ledger, members: &Members) -> Result<(), Refusal> {
        match self.wanted.route().map(|route| route.base.section) {
            Some(section) if !members.serves(section) => Err(Refusal::NotHeld),
            Some(section) if !ledger.ready.has(section) => Err(Refusal::NotReady),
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
            Wanted::Paths(queries) => queries
                .iter()
                .take(MAX_QUERIES)
                .map(|it| state.answer(it))
                .collect::<Result<_>>()?,
            Wanted::Glance(route) => vec![state.answer(&Query::at(route.clone()))?],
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
        Ok(Reading { answers, witness: Witness::of(&state.ledger, &self.asked) })
    }
}

impl Reading {
    /// The section that it is of.
    pub fn section(&self) -> SectionId {
        self.answers.first().map_or(SectionId::ROOT, |answer| answer.root.id.section)
    }

    /// A write that was planned from this reading. It depends on what was read, and on what the
    /// entity has seen and the replica holds; so that replica can take it at once.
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
                depends.join(&unstable(
                    occupant,
                    [mode, owner, group].into_iter().flat_map(Cell::dots),
                ));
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

/// The version of a name together with that of what is at it, less the attributes of directories.
/// Those change with every name inside, and mean nothing to one who only passes through.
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
