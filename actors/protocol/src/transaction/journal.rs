//! One node's transactions that have run but are not finished (Lu, §4.2): their order, which has read from
//! which, and whose results are shown.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use pawl_storage::{
    Result,
    body::Chunks,
    codec,
    model::{EntityName, Extent, ObjectId, SectionId, Slot, Update, Vector},
    replica::Answer,
    table::{ClientTable, Table, Tables},
};

use super::{
    Certified, Certify, Input, JournalEntry, Record, Stage, Stamp, TransactionId, Work,
    work::Replacement,
};
use crate::{limits::MAX_WORK_BYTES, loss::Loss};

const RECORDS: Table<u64, Record> = Table::of_client(ClientTable::Journal);
const SERIAL: Table<(), u64> = Table::of_client(ClientTable::Serial);

const MAX_TRANSACTIONS: usize = 1024;
/// The most transactions and ordinary writes together.
const MAX_ENTRIES: usize = 65_536;
/// The most bytes of all their works.
const MAX_BYTES: usize = 2 * MAX_WORK_BYTES;
/// The work of only so many failed commands is kept.
const MAX_FAILED: usize = 16;

/// A node's unfinished transactions, and the ordinary writes on top of them, numbered in the order they ran.
#[derive(Default)]
pub struct Journal {
    entries: BTreeMap<u64, JournalEntry>,
    /// The numbers of the entries that are not ordinary writes.
    transactions: BTreeSet<u64>,
    numbers: BTreeMap<TransactionId, u64>,
    /// For each input, how many entries whose results may be shown write it.
    writers: Counts<Input>,
    /// For each input, how many pending transactions must still find it unchanged.
    readers: Counts<Input>,
    /// How many ordinary writes of each entity are in the journal.
    ordinary_writes: Counts<EntityName>,
    bytes: usize,
    serial: u64,
    revision: u64,
}

/// A multiset. A key whose count is zero is absent.
type Counts<K> = BTreeMap<K, usize>;

fn increment<K: Ord>(counts: &mut Counts<K>, key: K) {
    *counts.entry(key).or_default() += 1;
}

fn decrement<K: Ord>(counts: &mut Counts<K>, key: &K) {
    match counts.get_mut(key) {
        Some(1) => _ = counts.remove(key),
        Some(count) => *count -= 1,
        None => debug_assert!(false, "the journal's counts have missed an entry"),
    }
}

impl Journal {
    pub(crate) fn load(tables: &Tables, chunks: &Chunks) -> Result<Self> {
        let mut journal =
            Self { serial: tables.get(&SERIAL, &())?.unwrap_or(0), ..Self::default() };
        for row in tables.all(&RECORDS) {
            let (number, record) = row?;
            let read = |encoded| -> Result<Arc<Work>> {
                Ok(Arc::new(codec::decode(&chunks.read(encoded)?)?))
            };
            let work = read(&record.work)?;
            let original = record.original.as_ref().map(read).transpose()?;
            journal.take(number);
            journal.insert(number, JournalEntry { record, work, original });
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
    pub fn has_room_for(&self, kept: &JournalEntry) -> bool {
        let has_place = self.entries.len() < MAX_ENTRIES
            && (kept.work.is_ordinary || self.transactions.len() < MAX_TRANSACTIONS);
        self.numbers.contains_key(&kept.record.id)
            || (has_place && self.bytes + kept.record.work.size() as usize <= MAX_BYTES)
    }

    /// The transaction `id`.
    pub fn get(&self, id: TransactionId) -> Option<&JournalEntry> {
        self.entries.get(self.numbers.get(&id)?)
    }

    /// The entries that are not ordinary writes, in order.
    pub fn transactions(&self) -> impl Iterator<Item = &JournalEntry> {
        self.transactions.iter().map(|number| &self.entries[number])
    }

    /// All entries, in order.
    pub fn iter(&self) -> impl Iterator<Item = &JournalEntry> {
        self.entries.values()
    }

    /// The bodies that its entries refer to.
    pub fn bodies(&self) -> impl Iterator<Item = Extent> + '_ {
        self.entries.values().flat_map(JournalEntry::bodies)
    }

    /// Returns each entry in order, with the entry that blocks it, if any. Entries in `stuck` count as invalid.
    ///
    /// Ordinary writes keep their own order, and never wait for a person.
    pub fn walk<'a>(
        &'a self,
        stuck: &'a BTreeSet<TransactionId>,
    ) -> impl Iterator<Item = (&'a JournalEntry, Option<TransactionId>)> {
        // Each entry that cannot commit now, with whether it waits for a person.
        let mut blocked = BTreeMap::new();
        let mut blocked_write = None;
        self.entries.values().map(move |kept| {
            let JournalEntry { record: Record { id, after, stage, .. }, work, .. } = kept;
            let causes = after.iter().filter_map(|other| Some((*blocked.get(other)?, *other)));
            let cause = match (kept.is_waiting(), work.is_ordinary) {
                (true, true) => {
                    causes.filter(|(is_manual, _)| !is_manual).chain(blocked_write).next()
                }
                (true, false) => causes.max(),
                (false, true) => blocked_write,
                (false, false) => None,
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

    /// The next entry to certify. An entry that may be committed already comes before all others.
    pub fn next(&self, stuck: &BTreeSet<TransactionId>) -> Option<JournalEntry> {
        let in_doubt = self.entries.values().find(|kept| kept.record.serial.is_some());
        let due = || {
            self.walk(stuck).find(|(kept, blocker)| {
                kept.is_waiting() && blocker.is_none() && !stuck.contains(&kept.record.id)
            })
        };
        in_doubt.or_else(|| due().map(|(kept, _)| kept)).cloned()
    }

    /// Whether any entry must come after `id`.
    pub fn is_followed(&self, id: TransactionId) -> bool {
        self.entries.values().any(|kept| kept.record.after.contains(&id))
    }

    /// The entries whose results are shown in `section`, in order, stopping at `before`.
    pub fn shown(&self, section: SectionId, before: Option<TransactionId>) -> Vec<JournalEntry> {
        let none = BTreeSet::new();
        let earlier = self.walk(&none).take_while(|(kept, _)| Some(kept.record.id) != before);
        let shown = earlier.filter(|(kept, blocker)| {
            kept.may_show()
                && (blocker.is_none() || kept.work.is_ordinary)
                && kept.work.section == section
        });
        shown.map(|(kept, _)| kept.clone()).collect()
    }

    /// Whether any result may show.
    pub fn may_show_results(&self) -> bool {
        !(self.writers.is_empty() && self.readers.is_empty() && self.ordinary_writes.is_empty())
    }

    /// Whether the journal has an ordinary write of `entity`. The entity's later writes must then follow it.
    pub fn holds_write_of(&self, entity: &EntityName) -> bool {
        self.ordinary_writes.contains_key(entity)
    }

    /// Whether a shown result may change `answer`.
    pub fn changes(&self, answer: &Answer) -> bool {
        let listed = answer.shown().map(|found| Input::Object(found.id));
        Input::of(answer).chain(listed).any(|input| self.writers.contains_key(&input))
    }

    /// Whether a write at the end of `answer` could change what a pending transaction has read.
    pub fn has_read(&self, answer: &Answer) -> bool {
        let Some(depth) = answer.steps.len().checked_sub(1) else {
            let root = Input::Object(answer.root.id);
            return self.writers.contains_key(&root) || self.readers.contains_key(&root);
        };
        let names = answer.directories(depth).into_iter().flat_map(|it| {
            [
                Input::Listing(it.id),
                Input::Name(Slot { directory: it.id, name: answer.steps[depth].name.clone() }),
            ]
        });
        let objects = answer.shown().map(|found| Input::Object(found.id));
        names.chain(objects).any(|input| self.readers.contains_key(&input))
    }

    /// Returns the objects of `answers` that a shown entry has created or changed, each with the contents that
    /// pending transactions have given it, in order.
    pub fn beneath(&self, answers: &[Answer]) -> BTreeMap<ObjectId, Vec<Replacement>> {
        let is_written = |id: &ObjectId| self.writers.contains_key(&Input::Object(*id));
        let pending = || self.transactions().filter(|it| matches!(it.record.stage, Stage::Pending));
        let ids =
            answers.iter().flat_map(Answer::occupants).map(|found| found.id).filter(is_written);
        ids.map(|id| (id, pending().filter_map(|kept| kept.work.replacement(id)).collect()))
            .collect()
    }

    /// Returns the entries that `work` must come after, among those whose results it was shown.
    pub fn predecessors(
        &self,
        work: &Work,
        was_shown: impl Fn(TransactionId) -> bool,
    ) -> BTreeSet<TransactionId> {
        let others: Box<dyn Iterator<Item = &JournalEntry>> = match work.is_ordinary {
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
    pub fn obsolete(&self, later: &JournalEntry) -> Option<JournalEntry> {
        let is_idle = |kept: &&JournalEntry| {
            matches!(kept.record.stage, Stage::Pending) && kept.record.serial.is_none()
        };
        let is_covered = |kept: &&JournalEntry| {
            let mut others =
                self.entries.values().filter(|other| other.record.id != later.record.id);
            others.all(|other| {
                !(other.record.after.contains(&kept.record.id) && other.work.reads_from(&kept.work))
            })
        };
        if !is_idle(&later) || later.record.is_expendable {
            return None;
        }
        let earlier = later.record.after.iter().filter_map(|&id| self.get(id)).filter(is_idle);
        earlier.filter(|kept| later.work.makes_obsolete(&kept.work)).find(is_covered).cloned()
    }

    /// Adds `kept`, in the place of an earlier attempt if there is one.
    pub fn put(&mut self, kept: JournalEntry, tables: &mut Tables) {
        let next = self.entries.last_key_value().map_or(0, |(last, _)| last.saturating_add(1));
        let number = self.numbers.get(&kept.record.id).copied().unwrap_or(next);
        let is_failed = |kept: &JournalEntry| matches!(kept.record.stage, Stage::Failed(_));
        let has_failed = is_failed(&kept);
        tables.put(&RECORDS, &number, &kept.record);
        self.take(number);
        self.insert(number, kept);
        if has_failed
            && let Some(oldest) =
                self.entries.values().rev().filter(|it| is_failed(it)).nth(MAX_FAILED)
        {
            self.remove(oldest.record.id, tables);
        }
    }

    /// Gives a transaction that is still pending the work of `stored`, which expects `later` to be at the home first.
    pub fn replace_work(&mut self, stored: JournalEntry, later: &Update, tables: &mut Tables) {
        let Some(mut kept) =
            self.get(stored.record.id).filter(|it| it.will_be_validated()).cloned()
        else {
            return;
        };
        kept.record.basis.join(&later.vector());
        kept.record.work = stored.record.work;
        kept.work = stored.work;
        self.put(kept, tables);
    }

    /// Removes the entry `id`.
    pub fn remove(&mut self, id: TransactionId, tables: &mut Tables) {
        if let Some(&number) = self.numbers.get(&id) {
            tables.delete(&RECORDS, &number);
            self.take(number);
            self.revision += 1;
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

    /// Returns the request that certifies `id`, if that entry is waiting. Send it only once `tables` are durable.
    pub fn send(&mut self, id: TransactionId, epoch: u64, tables: &mut Tables) -> Option<Certify> {
        let Record { author, work, basis, serial, .. } =
            self.get(id).filter(|kept| kept.is_waiting())?.record.clone();
        // A peer can raise the serial to any number.
        self.serial = self.serial.saturating_add(u64::from(serial.is_none()));
        tables.put(&SERIAL, &(), &self.serial);
        let stamp = Stamp { serial: serial.unwrap_or(self.serial), id: Some(id), epoch };
        self.update(id, tables, |record| record.serial = Some(stamp.serial));
        Some(Certify { stamp, is_repeat: serial.is_some(), author, work, basis })
    }

    /// Records the home's reply to the request from [`send`](Self::send).
    pub fn record_reply(&mut self, id: TransactionId, certified: Certified, tables: &mut Tables) {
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

    /// Removes `earlier`, and lets `later` stand for both. If they cancel each other, removes `later` too.
    pub fn cancel(&mut self, earlier: &Record, mut later: JournalEntry, tables: &mut Tables) {
        later.record.after = &(&later.record.after | &earlier.after) - &[earlier.id].into();
        self.remove(earlier.id, tables);
        if later.work.writes() == 0 {
            self.remove(later.record.id, tables)
        } else {
            self.put(later, tables)
        }
    }

    /// The updates that its entries wait for.
    pub(crate) fn needs(&self) -> Vector {
        let needs = |JournalEntry { record, .. }: &JournalEntry| match &record.stage {
            Stage::Committed(vector) | Stage::Invalid(_, vector) => record.basis.joined(vector),
            _ => record.basis.clone(),
        };
        self.entries.values().map(needs).sum()
    }

    /// Stops every entry from waiting for lost updates. An entry whose commit is lost is sent again.
    pub(crate) fn write_off(&mut self, loss: &Loss, tables: &mut Tables) {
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

    /// Removes the entry `number`, if there is one, from memory and from every index.
    fn take(&mut self, number: u64) {
        let Some(kept) = self.entries.remove(&number) else { return };
        if kept.may_show() {
            kept.work.outputs().for_each(|output| decrement(&mut self.writers, &output));
        }
        if kept.will_be_validated() {
            kept.work.inputs.keys().for_each(|input| decrement(&mut self.readers, input));
        }
        if kept.work.is_ordinary {
            decrement(&mut self.ordinary_writes, &kept.record.author.entity);
        }
        self.bytes -= kept.record.work.size() as usize;
        self.numbers.remove(&kept.record.id);
        self.transactions.remove(&number);
    }

    /// Adds an entry under `number`, which must be free, to memory and to every index.
    fn insert(&mut self, number: u64, kept: JournalEntry) {
        if kept.may_show() {
            kept.work.outputs().for_each(|output| increment(&mut self.writers, output));
        }
        if kept.will_be_validated() {
            kept.work.inputs.keys().for_each(|input| increment(&mut self.readers, input.clone()));
        }
        if kept.work.is_ordinary {
            increment(&mut self.ordinary_writes, kept.record.author.entity.clone());
        } else {
            self.transactions.insert(number);
        }
        self.bytes += kept.record.work.size() as usize;
        self.numbers.insert(kept.record.id, number);
        self.entries.insert(number, kept);
        self.revision += 1;
    }
}
