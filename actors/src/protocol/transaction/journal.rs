//! One node's transactions that have run and are not over (Lu, §4.2): their order, who has read from whom, and what shows.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use pawl_storage::{
    Result,
    body::Chunks,
    codec,
    model::{EntityName, Extent, ObjectId, SectionId, Slot, Vector},
    replica::Answer,
    table::{ClientTable, Table, Tables},
};

use super::{
    Certified, Certify, Input, Kept, MAX_WORK_BYTES, Record, Stage, Stamp, TransactionId, Work,
    work::Replacement,
};
use crate::protocol::loss::Loss;

const RECORDS: Table<u64, Record> = Table::of_client(ClientTable::Journal);
const SERIAL: Table<(), u64> = Table::of_client(ClientTable::Serial);

/// The most transactions, the most of those and ordinary writes together, and the most bytes of their works.
const LIMITS: (usize, usize, usize) = (1024, 65_536, 2 * MAX_WORK_BYTES);
/// The work of only so many failed commands is kept.
const MAX_FAILED: usize = 16;

/// They are numbered in the order in which they have run.
#[derive(Default)]
pub struct Journal {
    entries: BTreeMap<u64, Kept>,
    /// The numbers of those that are not ordinary writes.
    transactions: BTreeSet<u64>,
    numbers: BTreeMap<TransactionId, u64>,
    /// How many of those that may show write each input, and how many of them must still find it unchanged.
    claims: BTreeMap<Input, (u32, u32)>,
    /// How many ordinary writes of each entity are in it.
    held: BTreeMap<EntityName, usize>,
    bytes: usize,
    serial: u64,
    revision: u64,
}

impl Journal {
    pub(in crate::protocol) fn load(tables: &Tables, chunks: &Chunks) -> Result<Self> {
        let mut journal =
            Self { serial: tables.get(&SERIAL, &())?.unwrap_or(0), ..Self::default() };
        for row in tables.all(&RECORDS) {
            let (number, record) = row?;
            let read = |encoded| -> Result<Arc<Work>> {
                Ok(Arc::new(codec::decode(&chunks.read(encoded)?)?))
            };
            let (work, original) =
                (read(&record.work)?, record.original.as_ref().map(read).transpose()?);
            journal.replace(number, Some(Kept { record, work, original }));
        }
        Ok(journal)
    }

    /// Changes whenever the journal does.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Whether there is nothing in it.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether it has room for `kept`.
    pub fn has_room_for(&self, kept: &Kept) -> bool {
        let has_place = self.entries.len() < LIMITS.1
            && (kept.work.is_ordinary || self.transactions.len() < LIMITS.0);
        self.numbers.contains_key(&kept.record.id)
            || (has_place && self.bytes + kept.record.work.size() as usize <= LIMITS.2)
    }

    /// The transaction `id`.
    pub fn get(&self, id: TransactionId) -> Option<&Kept> {
        self.entries.get(self.numbers.get(&id)?)
    }

    /// Those that are not ordinary writes, in order.
    pub fn transactions(&self) -> impl Iterator<Item = &Kept> {
        self.transactions.iter().map(|number| &self.entries[number])
    }

    /// All of them, in order.
    pub fn iter(&self) -> impl Iterator<Item = &Kept> {
        self.entries.values()
    }

    /// The bodies that its entries refer to.
    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        self.entries.values().flat_map(Kept::bodies)
    }

    /// Each entry in order, with the one that holds it up if any does. Those that are `stuck` count as invalid.
    ///
    /// Ordinary writes keep their own order, and never wait for a person.
    pub fn walk<'a>(
        &'a self,
        stuck: &'a BTreeSet<TransactionId>,
    ) -> impl Iterator<Item = (&'a Kept, Option<TransactionId>)> {
        // Each that will not commit now, with whether that is until a person acts.
        let (mut blocked, mut blocked_write) = (BTreeMap::new(), None);
        self.entries.values().map(move |kept| {
            let Kept { record: Record { id, after, stage, .. }, work, .. } = kept;
            let causes = after
                .iter()
                .filter_map(|other| Some((*blocked.get(other)?, *other)))
                .filter(|_| kept.is_waiting());
            let cause = match work.is_ordinary {
                true => causes.filter(|(is_manual, _)| !is_manual).chain(blocked_write).next(),
                false => causes.max(),
            };
            let own = match stage {
                Stage::Manual(..) => Some(true),
                Stage::Invalid(..) => Some(false),
                _ => stuck.contains(id).then_some(false),
            };
            if let Some(is_manual) = own.or(cause.map(|(is_manual, _)| is_manual)) {
                blocked.insert(*id, is_manual);
                blocked_write = blocked_write.or(work.is_ordinary.then_some((false, *id)));
            }
            (kept, cause.map(|(_, other)| other))
        })
    }

    /// The next to certify. One that may be committed already comes before all others.
    pub fn next(&self, stuck: &BTreeSet<TransactionId>) -> Option<Kept> {
        let in_doubt = self.entries.values().find(|kept| kept.record.serial.is_some());
        let due = || {
            self.walk(stuck).find(|(kept, holder)| {
                kept.is_waiting() && holder.is_none() && !stuck.contains(&kept.record.id)
            })
        };
        in_doubt.or_else(|| due().map(|(kept, _)| kept)).cloned()
    }

    /// Whether any must come after `id`.
    pub fn is_followed(&self, id: TransactionId) -> bool {
        self.entries.values().any(|kept| kept.record.after.contains(&id))
    }

    /// Those whose results show in `section`, in order, up to the place of `before`.
    pub fn shown(&self, section: SectionId, before: Option<TransactionId>) -> Vec<Kept> {
        let none = BTreeSet::new();
        let earlier = self.walk(&none).take_while(|(kept, _)| Some(kept.record.id) != before);
        let shows = |(kept, holder): &(&Kept, Option<_>)| {
            matches!(kept.record.stage, Stage::Pending | Stage::Committed(_))
                && (holder.is_none() || kept.work.is_ordinary)
        };
        earlier
            .filter(shows)
            .map(|(kept, _)| kept)
            .filter(|kept| kept.work.section == section)
            .cloned()
            .collect()
    }

    /// Whether any result may show.
    pub fn has_claims(&self) -> bool {
        !self.claims.is_empty() || !self.held.is_empty()
    }

    /// Whether it has an ordinary write of `entity`, whose later writes must then come after that.
    pub fn holds_write_of(&self, entity: &EntityName) -> bool {
        self.held.contains_key(entity)
    }

    /// Whether a result that shows may differ from `answer`.
    pub fn changes(&self, answer: &Answer) -> bool {
        let listed = answer.shown().map(|found| Input::Object(found.id));
        Input::of(answer)
            .chain(listed)
            .any(|input| self.claims.get(&input).is_some_and(|&(writers, _)| writers > 0))
    }

    /// Whether a write at the end of `answer` could change what a pending transaction has read. It must then come after that.
    pub fn has_read(&self, answer: &Answer) -> bool {
        let Some(depth) = answer.steps.len().checked_sub(1) else {
            return self.claims.contains_key(&Input::Object(answer.root.id));
        };
        let names = answer.directories(depth).into_iter().flat_map(|it| {
            [
                Input::Listing(it.id),
                Input::Name(Slot { directory: it.id, name: answer.steps[depth].name.clone() }),
            ]
        });
        names
            .chain(answer.shown().map(|found| Input::Object(found.id)))
            .any(|input| self.claims.get(&input).is_some_and(|&(_, readers)| readers > 0))
    }

    /// Those objects of `answers` that one that shows has made or changed, each with the contents that pending transactions have
    /// given it, in order.
    pub fn beneath(&self, answers: &[Answer]) -> BTreeMap<ObjectId, Vec<Replacement>> {
        let is_written = |id: &ObjectId| {
            self.claims.get(&Input::Object(*id)).is_some_and(|&(writers, _)| writers > 0)
        };
        let pending = || self.transactions().filter(|it| matches!(it.record.stage, Stage::Pending));
        let ids =
            answers.iter().flat_map(Answer::occupants).map(|found| found.id).filter(is_written);
        ids.map(|id| (id, pending().filter_map(|kept| kept.work.replacement(id)).collect()))
            .collect()
    }

    /// Those that `work` must come after, of those that were `shown` to it.
    pub fn predecessors(
        &self,
        work: &Work,
        was_shown: impl Fn(TransactionId) -> bool,
    ) -> BTreeSet<TransactionId> {
        let others: Box<dyn Iterator<Item = &Kept>> = match work.is_ordinary {
            true => Box::new(self.transactions()),
            false => Box::new(self.entries.values()),
        };
        let others = others.filter(|other| was_shown(other.record.id));
        others
            .filter(|other| {
                work.reads_from(&other.work) || (work.is_ordinary && other.work.reads_from(work))
            })
            .map(|other| other.record.id)
            .collect()
    }

    /// A pending transaction that `later` has made obsolete, and that no other has read from.
    pub fn obsolete(&self, later: &Kept) -> Option<Kept> {
        let is_idle = |kept: &&Kept| {
            matches!(kept.record.stage, Stage::Pending) && kept.record.serial.is_none()
        };
        let is_covered = |kept: &&Kept| {
            let mut others =
                self.entries.values().filter(|other| other.record.id != later.record.id);
            others.all(|other| {
                !(other.record.after.contains(&kept.record.id) && other.work.reads_from(&kept.work))
            })
        };
        let earlier = later
            .record
            .after
            .iter()
            .filter_map(|&id| self.get(id))
            .filter(|_| is_idle(&later) && !later.record.is_expendable);
        earlier
            .filter(is_idle)
            .filter(|kept| later.work.makes_obsolete(&kept.work))
            .find(is_covered)
            .cloned()
    }

    /// Adds `kept`, in the place of an earlier attempt if there is one.
    pub fn put(&mut self, kept: Kept, tables: &mut Tables) {
        let next = self.entries.last_key_value().map_or(0, |(last, _)| last + 1);
        let (number, has_failed) = (
            self.numbers.get(&kept.record.id).copied().unwrap_or(next),
            matches!(kept.record.stage, Stage::Failed(_)),
        );
        tables.put(&RECORDS, &number, &kept.record);
        self.replace(number, Some(kept));
        let failed = self
            .entries
            .values()
            .rev()
            .filter(|kept| matches!(kept.record.stage, Stage::Failed(_)));
        if let Some(oldest) =
            has_failed.then(|| failed.map(|kept| kept.record.id).nth(MAX_FAILED)).flatten()
        {
            self.remove(oldest, tables);
        }
    }

    /// Takes `id` out.
    pub fn remove(&mut self, id: TransactionId, tables: &mut Tables) {
        if let Some(&number) = self.numbers.get(&id) {
            tables.delete(&RECORDS, &number);
            self.replace(number, None);
        }
    }

    /// Changes the record of `id`.
    pub fn update(
        &mut self,
        id: TransactionId,
        tables: &mut Tables,
        change: impl FnOnce(&mut Record),
    ) {
        if let Some(mut kept) = self.get(id).cloned() {
            change(&mut kept.record);
            self.put(kept, tables);
        }
    }

    /// The request that certifies `id`, if that is waiting. It may be sent once this is durable.
    pub fn send(&mut self, id: TransactionId, epoch: u64, tables: &mut Tables) -> Option<Certify> {
        let Record { author, work, basis, serial, .. } =
            self.get(id).filter(|kept| kept.is_waiting())?.record.clone();
        self.serial += u64::from(serial.is_none());
        tables.put(&SERIAL, &(), &self.serial);
        let stamp = Stamp { serial: serial.unwrap_or(self.serial), id: Some(id), epoch };
        self.update(id, tables, |record| record.serial = Some(stamp.serial));
        Some(Certify { stamp, is_repeat: serial.is_some(), author, work, basis })
    }

    /// Takes the home's reply to that.
    pub fn hear(&mut self, id: TransactionId, certified: Certified, tables: &mut Tables) {
        if let Certified::Outdated(serial) = certified {
            self.serial = self.serial.max(serial);
        }
        self.update(id, tables, |record| {
            record.serial = None;
            match certified {
                Certified::Committed(commit) => record.stage = Stage::Committed(commit),
                Certified::Invalid(changed, frontier) => {
                    record.stage = Stage::Invalid(changed, frontier)
                }
                Certified::Outdated(_) => {}
            }
        });
    }

    /// Takes out `earlier`, and has `later` stand for both, unless they offset each other.
    pub fn cancel(&mut self, earlier: &Record, mut later: Kept, tables: &mut Tables) {
        later.record.after = &(&later.record.after | &earlier.after) - &[earlier.id].into();
        self.remove(earlier.id, tables);
        if later.work.writes() == 0 {
            self.remove(later.record.id, tables)
        } else {
            self.put(later, tables)
        }
    }

    /// The updates that its entries wait for.
    pub(in crate::protocol) fn needs(&self) -> Vector {
        let needs = |Kept { record, .. }: &Kept| match &record.stage {
            Stage::Committed(vector) | Stage::Invalid(_, vector) => record.basis.joined(vector),
            _ => record.basis.clone(),
        };
        self.entries.values().map(needs).sum()
    }

    /// Has none wait for what is lost. One whose commit is lost is sent again.
    pub(in crate::protocol) fn write_off(&mut self, loss: &Loss, tables: &mut Tables) {
        for id in Vec::from_iter(self.numbers.keys().copied()) {
            self.update(id, tables, |record| {
                record.basis = loss.written_off(&record.basis);
                match &mut record.stage {
                    Stage::Committed(commit) if loss.written_off(commit) != *commit => {
                        record.stage = Stage::Pending
                    }
                    Stage::Invalid(_, frontier) => *frontier = loss.written_off(frontier),
                    _ => {}
                }
            });
        }
    }

    fn replace(&mut self, number: u64, new: Option<Kept>) {
        let old = self.entries.remove(&number);
        let claim = |kept: &Option<Kept>| {
            kept.as_ref()
                .filter(|it| matches!(it.record.stage, Stage::Pending | Stage::Committed(_)))
                .map(|it| (it.work.clone(), it.is_waiting() && !it.work.is_ordinary))
        };
        for (sign, claim) in [(-1, claim(&old)), (1, claim(&new))] {
            let Some((work, will_be_validated)) = claim else { continue };
            let inputs = work
                .inputs
                .keys()
                .filter(|_| will_be_validated)
                .map(|input| (input.clone(), (0, sign)));
            for (input, (writers, readers)) in
                work.outputs().map(|output| (output, (sign, 0))).chain(inputs)
            {
                let (old_writers, old_readers) = self.claims.remove(&input).unwrap_or_default();
                let counts = (
                    old_writers.saturating_add_signed(writers),
                    old_readers.saturating_add_signed(readers),
                );
                self.claims.extend((counts != (0, 0)).then_some((input, counts)));
            }
        }
        for (sign, kept) in [(-1, &old), (1, &new)] {
            if let Some(Kept { record, .. }) = kept.as_ref().filter(|it| it.work.is_ordinary) {
                let entity = record.author.entity.clone();
                let count = self.held.remove(&entity).unwrap_or(0).saturating_add_signed(sign);
                self.held.extend((count > 0).then_some((entity, count)));
            }
        }
        if let Some(Kept { record, .. }) = old {
            self.bytes -= record.work.size() as usize;
            self.numbers.remove(&record.id);
            self.transactions.remove(&number);
        }
        if let Some(kept) = new {
            self.bytes += kept.record.work.size() as usize;
            self.numbers.insert(kept.record.id, number);
            self.transactions.extend((!kept.work.is_ordinary).then_some(number));
            self.entries.insert(number, kept);
        }
        self.revision += 1;
    }
}
