//! A running transaction's private view.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result, codec,
    model::{Author, Draft, ObjectId, SectionId, Timestamp, Update, Vector, Writer, WriterId},
    replica::State,
};

use super::{Input, Work, effect::Effect};
use crate::{
    limits::MAX_WORK_BYTES,
    plan::{Context, FileError, Operation},
    planted::Bug,
    reading::{Read, Reading, Wanted},
    seed::Seed,
};

/// About what an input takes in a work.
const INPUT_BYTES: usize = 64;

/// Snapshots, with what one transaction has written over them and a record of what it has read.
pub struct Workspace {
    author: Author,
    writer: (WriterId, Writer),
    seed: Seed,
    /// Each section that the transaction has entered: its snapshot, and its state with the writes applied.
    sections: BTreeMap<SectionId, (State, State)>,
    inputs: BTreeSet<Input>,
    used: BTreeSet<ObjectId>,
    /// Each changed object, with whether the transaction created it, and the bytes of its largest change.
    written: BTreeMap<ObjectId, (bool, usize)>,
    bytes: usize,
}

impl Workspace {
    /// Begins without any section.
    pub fn new(author: Author, mut seed: Seed) -> Self {
        let id = seed.writer();
        Self {
            writer: (id, Writer::new(id, author.clone())),
            author,
            seed,
            sections: BTreeMap::new(),
            inputs: BTreeSet::new(),
            used: BTreeSet::new(),
            written: BTreeMap::new(),
            bytes: 0,
        }
    }

    /// Uses `snapshot` for `section`, unless the section has a snapshot already.
    pub fn enter(&mut self, section: SectionId, snapshot: State) {
        self.sections.entry(section).or_insert_with(|| (snapshot.clone(), snapshot));
    }

    /// Answers from a section that it has entered.
    pub fn read(&mut self, wanted: &Wanted) -> Result<Result<Reading, FileError>> {
        let (_, state) = self
            .sections
            .get(&wanted.section())
            .ok_or(pawl_storage::Error::Inconsistent("a transaction lacks a snapshot"))?;
        let reading = Read { wanted: wanted.clone(), asked: Vector::default(), gc_hold: None }
            .serve(state)?;
        if self.bytes + INPUT_BYTES * self.inputs.len() > MAX_WORK_BYTES {
            return Ok(Err(FileError::TransactionFull));
        }
        let is_own =
            |input: &Input| self.written.get(&input.owner()).is_some_and(|&(is_new, _)| is_new);
        self.inputs
            .extend(reading.answers.iter().flat_map(Input::of).filter(|input| !is_own(input)));
        Ok(Ok(reading))
    }

    /// Notes that the attributes of `objects` are shown along with their names.
    pub fn note_attributes(&mut self, objects: impl Iterator<Item = ObjectId>) {
        self.inputs.extend(objects.filter(|id| !self.written.contains_key(id)).map(Input::Object));
    }

    /// Notes that the bytes of `file` are used.
    pub fn note_use(&mut self, file: ObjectId) {
        if self.inputs.contains(&Input::Object(file)) {
            self.used.insert(file);
        }
    }

    /// Carries out `operation`, whose queries have just been answered with `reading`. The update stays private.
    pub fn write(
        &mut self,
        operation: &Operation,
        reading: &Reading,
        now: Timestamp,
    ) -> Result<Result<Option<Update>, FileError>> {
        let section = reading.section();
        let context = Context { author: &self.author, now, seed: self.seed.number(), owner: None };
        let changes = match operation.plan(&reading.answers, &context) {
            Err(error) => return Ok(Err(error)),
            Ok(changes) if changes.is_empty() => return Ok(Ok(None)),
            Ok(changes) => changes,
        };
        let state = match self.sections.get_mut(&section) {
            Some((_, state))
                if self.written.keys().next().is_none_or(|id| id.section == section) =>
            {
                state
            }
            _ => return Ok(Err(FileError::SecondSection(reading.answers[0].path.clone()))),
        };

        for (&id, change) in &changes {
            let is_new = !self.written.contains_key(&id)
                && state.object(id)?.0.is_empty()
                && !id.is_anchor();
            let (is_new, bytes) = self.written.entry(id).or_insert((is_new, 0));
            let growth = codec::size(change).saturating_sub(*bytes);
            *bytes += growth;
            self.bytes += growth;
            if !*is_new {
                self.inputs.insert(Input::Object(id));
            }
        }
        let lamport = state.knowledge.lamport();
        let update =
            self.writer.1.mint(Draft { changes, section, lamport, ..Draft::default() }, now);
        state.apply_tentatively(&update).map(|()| Ok(Some(update)))
    }

    /// All that it has read and written.
    pub fn finish(self) -> Result<Work> {
        let Self { sections, inputs, used, written, writer: (writer, _), .. } = self;
        let mut work = Work { used, effects: Vec::with_capacity(written.len()), ..Work::default() };
        for (&section, (found, now)) in &sections {
            work.basis.join(&found.knowledge.frontier().within(section));
            for input in inputs.iter().filter(|input| input.owner().section == section) {
                work.inputs.insert(input.clone(), input.digest(found)?);
            }
            for (&id, &(is_new, _)) in written.iter().filter(|(id, _)| id.section == section) {
                let (before, left) = if is_new { Default::default() } else { found.object(id)? };
                let (after, shown) = now.object(id)?;
                if !(is_new && shown.is_empty()) {
                    work.effects.push(Effect::between(id, &before, left, &after, writer));
                }
                work.section = section;
            }
        }
        if Bug::ForgetReads.is_planted() {
            let outputs = BTreeSet::from_iter(work.outputs());
            work.inputs.retain(|input, _| outputs.contains(input));
        }
        Ok(work)
    }
}
