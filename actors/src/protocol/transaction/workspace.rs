//! A running transaction's private view.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result, codec,
    model::{Author, Draft, ObjectId, SectionId, Timestamp, Update, Vector, Writer, WriterId},
    replica::State,
};

use super::{Input, MAX_WORK_BYTES, Work, effect::Effect};
use crate::protocol::{
    plan::{Context, FileError, Operation},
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
    /// Each section that it has come to, as it was found and as it is now.
    sections: BTreeMap<SectionId, (State, State)>,
    inputs: BTreeSet<Input>,
    used: BTreeSet<ObjectId>,
    /// Each object that it has changed, with whether it has made that, and the bytes of its largest change.
    written: BTreeMap<ObjectId, (bool, usize)>,
    bytes: usize,
}

impl Workspace {
    /// Begins without any section.
    pub fn new(author: Author, mut seed: Seed) -> Self {
        let (id, (sections, inputs, used, written, bytes)) = (seed.writer(), Default::default());
        Self {
            writer: (id, Writer::new(id, author.clone())),
            author,
            seed,
            sections,
            inputs,
            used,
            written,
            bytes,
        }
    }

    /// Takes `snapshot` for `section`, unless it has one.
    pub fn enter(&mut self, section: SectionId, snapshot: State) {
        self.sections.entry(section).or_insert_with(|| (snapshot.clone(), snapshot));
    }

    /// Answers from a section that it has entered.
    pub fn read(&mut self, wanted: &Wanted) -> Result<Result<Reading, FileError>> {
        let (_, state) = self
            .sections
            .get(&wanted.section())
            .ok_or(pawl_storage::Error::Inconsistent("a transaction lacks a snapshot"))?;
        let reading = Read { wanted: wanted.clone(), asked: Vector::default(), horizon: None }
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
        self.used.extend(self.inputs.contains(&Input::Object(file)).then_some(file));
    }

    /// Carries out `operation`, whose queries have just been answered with `reading`. The update stays private.
    pub fn write(
        &mut self,
        operation: &Operation,
        reading: &Reading,
        now: Timestamp,
    ) -> Result<Result<Option<Update>, FileError>> {
        let (section, context) =
            (reading.section(), Context { author: &self.author, now, seed: self.seed.number() });
        let (changes, state) =
            match (operation.plan(&reading.answers, &context), self.sections.get_mut(&section)) {
                (Err(error), _) => return Ok(Err(error)),
                (Ok(changes), _) if changes.is_empty() => return Ok(Ok(None)),
                (Ok(changes), Some((_, state)))
                    if self.written.keys().next().is_none_or(|id| id.section == section) =>
                {
                    (changes, state)
                }
                _ => return Ok(Err(FileError::SecondSection(reading.answers[0].path.clone()))),
            };

        for (&id, change) in &changes {
            let is_new = !self.written.contains_key(&id)
                && state.object(id)?.0.is_empty()
                && !id.is_anchor();
            let (is_new, bytes) = self.written.entry(id).or_insert((is_new, 0));
            let growth = codec::size(change).saturating_sub(*bytes);
            (*bytes, self.bytes) = (*bytes + growth, self.bytes + growth);
            self.inputs.extend((!*is_new).then_some(Input::Object(id)));
        }
        let update = self.writer.1.mint(
            Draft { changes, section, lamport: state.ledger.lamport(), ..Draft::default() },
            now,
        );
        state.sketch(&update).map(|()| Ok(Some(update)))
    }

    /// All that it has read and written.
    pub fn finish(self) -> Result<Work> {
        let Self { sections, inputs, used, written, writer: (writer, _), .. } = self;
        let mut work = Work { used, effects: Vec::with_capacity(written.len()), ..Work::default() };
        for (&section, (found, now)) in &sections {
            work.basis.join(&found.ledger.frontier().within(section));
            for input in inputs.iter().filter(|input| input.owner().section == section) {
                work.inputs.insert(input.clone(), input.digest(found)?);
            }
            for (&id, &(is_new, _)) in written.iter().filter(|(id, _)| id.section == section) {
                let ((before, left), (after, shown)) =
                    (if is_new { Default::default() } else { found.object(id)? }, now.object(id)?);
                work.effects.extend(
                    (!(is_new && shown.is_empty()))
                        .then(|| Effect::between(id, (&before, left), &after, writer)),
                );
                work.section = section;
            }
        }
        Ok(work)
    }
}
