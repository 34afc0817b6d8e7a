//! Whether a reply is new enough: the later-version criterion.

use std::ops::{Bound, RangeBounds};

use pawl_storage::{
    model::{Entry, Name, NodeId, ObjectId, Occupant, Vector},
    replica::{Answer, Page},
};

use super::{Subject, View, ViewEntry};
use crate::{
    consistency::{Consistency, Guarantees},
    reading::{Reading, Wanted},
    session::{Purpose, Requirement},
};

/// How many entries are searched for a replica that has what a session requires.
const HINTS: usize = 256;

/// What a view required when a request was sent.
#[derive(Clone, Debug)]
pub struct Question {
    /// What the reading is for.
    pub purpose: Purpose,
    /// What the replica is asked about.
    pub asked: Vector,
    floor: Vector,
    collections: u64,
    /// Under session guarantees, the part of `asked` that the replica must hold, whatever is read.
    required: Option<Requirement>,
}

impl Question {
    /// Under session guarantees, requires `vector` too.
    pub fn require(&mut self, vector: &Vector) {
        self.asked.join(vector);
        self.required.iter_mut().for_each(|required| _ = required.vector.join(vector));
    }

    /// What a write must come after, under session guarantees.
    pub fn required(&self) -> Vector {
        self.required.as_ref().map(|required| required.vector.clone()).unwrap_or_default()
    }
}

/// Whether a reply may be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The reply may be shown.
    Consistent,
    /// It is older than something the entity has seen, perhaps at this other replica.
    Stale(Option<NodeId>),
    /// The entries that would decide it were collected meanwhile. Ask again.
    Undecided,
    /// It has a version that there is no room to fix.
    Unfixed,
}

/// `Err` carries where the missing version was seen.
type Checked = Result<(), Option<NodeId>>;

impl View {
    /// The join of all that it has seen.
    pub fn seen(&self) -> Vector {
        self.floor.joined(&self.seen)
    }

    /// What to ask a replica, along with an access.
    pub fn question(&self, consistency: Consistency, purpose: Purpose) -> Question {
        let mut asked = self.seen();
        let mut required = None;
        if let Some(guarantees) = consistency.guarantees() {
            asked.join(&self.session.frontier());
            // With all four guarantees, also require what the entity has read at other levels.
            let required = required.insert(self.session.required(guarantees, purpose));
            if guarantees == Guarantees::ALL {
                required.vector.join(&asked);
            }
        }
        let floor = self.floor.clone();
        Question { purpose, asked, floor, collections: self.collections, required }
    }

    /// Judges the reply to `question`. What the entity has seen since it was asked does not
    /// count, because those accesses were concurrent with this one.
    pub fn judge(&self, question: &Question, wanted: &Wanted, reading: &Reading) -> Verdict {
        let held = &reading.witness.held;
        let section = wanted.section();
        if let Some(required) = &question.required {
            let missing = |entry: &&ViewEntry| {
                !held.contains(&entry.version.meet(&required.vector).within(section))
            };
            let seen_at =
                || self.entries.values().take(HINTS).find(missing).map(|entry| entry.replica);
            return if required.is_met(section, &reading.witness) {
                Verdict::Consistent
            } else {
                Verdict::Stale(seen_at())
            };
        }
        let asked = &question.asked.within(section);
        if held.contains(asked) {
            return Verdict::Consistent;
        }
        if matches!(wanted, Wanted::Conflicts { .. }) {
            // A listing of conflicts is a statement about every file.
            return Verdict::Stale(None);
        }
        let glance = matches!(wanted, Wanted::Lookup(_));
        let check = Check { view: self, question, asked, held, glance };
        match reading.answers.iter().try_for_each(|answer| check.answer(answer)) {
            Err(replica) => Verdict::Stale(replica),
            Ok(()) if self.collections != question.collections => Verdict::Undecided,
            Ok(()) => Verdict::Consistent,
        }
    }

    /// Gives the directories in a consistent reply to a glance the attributes that the entity has
    /// seen of them, where the replica lacks those.
    pub fn complete(&self, question: &Question, wanted: &Wanted, reading: &mut Reading) {
        let (Wanted::Lookup(_), Reading { answers, witness }) = (wanted, reading) else { return };
        for directory in answers.iter_mut().flat_map(Answer::shown_directories) {
            let Some(seen) = self.entries.get(&Subject::Object(directory.id)) else { continue };
            let mut attributes = directory.object.attributes.winners();
            attributes.join(&seen.attributes);
            // A mode that the entity has not seen can be concurrent with the mode it has seen, whatever their ranks.
            for mode in directory.object.attributes.mode.siblings() {
                let dot = mode.origin.dot;
                if !directory.is_stable(dot) && !seen.version.has(directory.id.section, dot) {
                    attributes.narrow_mode(mode.value);
                }
            }
            directory.attributes = attributes.values();
            if !witness.held.contains(&seen.version.meet(&question.asked)) {
                // By convention this says that the number of subdirectories is not known.
                directory.links = 1;
            }
        }
    }
}

struct Check<'a> {
    view: &'a View,
    question: &'a Question,
    /// What was asked of the section concerned.
    asked: &'a Vector,
    held: &'a Vector,
    glance: bool,
}

impl Check<'_> {
    fn answer(&self, answer: &Answer) -> Checked {
        if answer.dead_end.is_some() && answer.gone().is_none_or(|gone| gone.id.is_directory()) {
            // Anything that was seen may have been below the dead end, and no name leads there to tell.
            return Err(None);
        }
        for (depth, step) in answer.steps.iter().enumerate() {
            for directory in answer.directories(depth) {
                self.floor_and_overflow(directory.id)?;
                if let Some(seen) = self.view.entries.get(&Subject::name(directory.id, &step.name))
                {
                    self.name(seen, Some(step))?;
                }
            }
        }
        answer.shown().try_for_each(|occupant| self.object(occupant))?;
        answer.page.iter().try_for_each(|page| self.page(page))
    }

    fn page(&self, page: &Page) -> Checked {
        let first = match &page.range.0 {
            Bound::Included(name) | Bound::Excluded(name) => name.clone(),
            Bound::Unbounded => Name::least(),
        };
        for &directory in &page.directories {
            self.floor_and_overflow(directory)?;
            for (subject, seen) in self.view.names_from(directory, &first) {
                let Subject::Name(slot) = subject else { break };
                if page.range.contains(&slot.name) {
                    let found = page.entries.binary_search_by(|entry| entry.name.cmp(&slot.name));
                    self.name(seen, found.ok().map(|index| &page.entries[index]))?;
                } else if slot.name > first {
                    break;
                }
            }
        }
        Ok(())
    }

    fn name(&self, seen: &ViewEntry, now: Option<&Entry>) -> Checked {
        self.require(&seen.version, Some(seen.replica))?;
        let remains = |id: &ObjectId| now.is_some_and(|entry| entry.occupant(*id).is_some());
        if seen.occupants.iter().all(remains) {
            return Ok(());
        }
        self.require(&seen.beneath, Some(seen.replica))
    }

    fn object(&self, occupant: &Occupant) -> Checked {
        self.floor_and_overflow(occupant.id)?;
        if self.glance && occupant.id.is_directory() {
            return Ok(());
        }
        let seen = self.view.entries.get(&Subject::Object(occupant.id));
        seen.map_or(Ok(()), |seen| self.require(&seen.version, Some(seen.replica)))
    }

    /// Checks what the floor and the overflow require for `object`.
    fn floor_and_overflow(&self, object: ObjectId) -> Checked {
        self.require(&self.question.floor.within(object.section), None)?;
        let overflow = self.view.overflow.as_ref().filter(|overflow| overflow.may_cover(object));
        overflow.map_or(Ok(()), |overflow| self.require(&overflow.version, None))
    }

    fn require(&self, version: &Vector, seen_at: Option<NodeId>) -> Checked {
        if self.held.contains(&version.meet(self.asked)) { Ok(()) } else { Err(seen_at) }
    }
}
