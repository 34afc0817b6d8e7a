//! Catching up with a peer whose log no longer reaches back far enough.
//!
//! One section of the peer's tables arrives a page at a time in a space of their own, while the replica goes on
//! serving. They are then *merged*, not copied over: the result is what applying both replicas'
//! updates would give, so unsent local writes survive and deleted files stay deleted.
//!
//! The merge takes many commits. Readers keep the old state until the last one, and each step
//! can be repeated, so a merge that a crash interrupts is run again on opening.

use std::ops::Bound;

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    CommitChanges, Knowledge, State, Store,
    placement::{Hints, Placer, update_name},
    schema::{
        CHAINS, CHECKPOINT_END, KNOWLEDGE, LOG, NAME_TOMBSTONES, NAMES, OBJECTS, Record, SENDER,
        STABLE, TRANSFER,
    },
};
use crate::{
    Error, Result,
    backend::Durability,
    codec,
    model::{Dot, Extent, NodeId, ObjectId, SectionId},
    table::{Key, Space, Table},
};

/// One commit of a merge ends with the row that reaches either of these.
const STEP: usize = 1024;
const STEP_BYTES: usize = 1 << 20;
/// A page ends with the row whose bodies reach this. The receiver has each of their chunks in a lease until it stages the page.
const PAGE_BODY_BYTES: u64 = 4 << 30;
/// No table has a longer key.
const MAX_KEY: usize = 512;

/// A position in one checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The checkpoint's id.
    pub checkpoint: u64,
    /// The checkpoint's section.
    pub section: SectionId,
    /// The key to go on from: empty at the start, and `None` at the end.
    next: Option<Bytes>,
}

impl Cursor {
    /// The start of a checkpoint.
    pub fn start(checkpoint: u64, section: SectionId) -> Self {
        Self { checkpoint, section, next: Some(Bytes::new()) }
    }
}

/// A run of a replica's rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckpointPage {
    from: Cursor,
    rows: Vec<(Bytes, Bytes)>,
    next: Option<Bytes>,
}

impl CheckpointPage {
    /// The checkpoint's section.
    pub fn section(&self) -> SectionId {
        self.from.section
    }

    /// Whether the checkpoint ends with it.
    pub fn is_last(&self) -> bool {
        self.next.is_none()
    }

    /// The bodies that must be durable before the page is staged. Fails unless every row can be decoded, because a merge cannot be
    /// abandoned once it has begun.
    pub fn bodies(&self) -> Result<Vec<Extent>> {
        let mut bodies = Vec::new();
        for (key, value) in &self.rows {
            let tag = if key.len() <= MAX_KEY { key.first().copied() } else { None };
            match tag.unwrap_or(CHECKPOINT_END) {
                tag if tag == OBJECTS.tag() || tag == LOG.tag() => {
                    bodies.extend(bodies_of_row(key, value)?)
                }
                tag if tag == KNOWLEDGE.tag() => _ = read_row(&KNOWLEDGE, key, value)?,
                tag if tag == STABLE.tag() => _ = read_row(&STABLE, key, value)?,
                tag if tag == CHAINS.tag() => _ = read_row(&CHAINS, key, value)?,
                tag if tag == NAMES.tag() => _ = read_row(&NAMES, key, value)?,
                tag if tag == NAME_TOMBSTONES.tag() => _ = read_row(&NAME_TOMBSTONES, key, value)?,
                _ => return Err(Error::Inconsistent("a checkpoint has a row that none may have")),
            }
        }
        Ok(bodies)
    }
}

/// The bodies that a row of any table refers to.
fn bodies_of_row(key: &[u8], value: &[u8]) -> Result<Vec<Extent>> {
    Ok(match key.first() {
        Some(&tag) if tag == OBJECTS.tag() => {
            read_row(&OBJECTS, key, value)?.object.bodies().collect()
        }
        Some(&tag) if tag == LOG.tag() => read_row(&LOG, key, value)?.roots().collect(),
        _ => Vec::new(),
    })
}

fn read_row<K: Key, V: DeserializeOwned>(
    table: &Table<K, V>,
    key: &[u8],
    value: &[u8],
) -> Result<V> {
    let mut rest = &key[1..];
    if K::read(&mut rest).is_none() || !rest.is_empty() {
        return Err(codec::CodecError::Malformed.into());
    }
    Ok(table.format().decode(value)?)
}

impl State {
    /// About `max_bytes` of this state, from `from` on.
    pub fn checkpoint_page(&self, from: Cursor, max_bytes: usize) -> Result<CheckpointPage> {
        let start = from.next.clone().unwrap_or(Bytes::from_static(&[CHECKPOINT_END]));
        let mut page = CheckpointPage { from, rows: Vec::new(), next: None };
        let (mut bytes, mut body_bytes) = (0, 0u64);
        let knowledge = self.tables.raw(&start, &[KNOWLEDGE.tag() + 1]);
        let section = page.from.section;
        let rows_of = |tag| self.tables.raw_section(tag, section, &start);
        for row in knowledge.chain((KNOWLEDGE.tag() + 1..CHECKPOINT_END).flat_map(rows_of)) {
            let (key, value) = row?;
            if bytes >= max_bytes || body_bytes >= PAGE_BODY_BYTES {
                page.next = Some(key.into());
                break;
            }
            bytes += key.len() + value.len();
            let bodies = bodies_of_row(&key, &value)?;
            body_bytes = bodies.iter().map(|body| body.data).fold(body_bytes, u64::saturating_add);
            page.rows.push((key.into(), value));
        }
        Ok(page)
    }

    /// How far the incoming checkpoint has come, if there is one.
    pub fn transfer(&self) -> Result<Option<Cursor>> {
        self.tables.beside(Space::Checkpoint).get(&TRANSFER, &())
    }
}

impl Store {
    /// Stores the first or the next page of a checkpoint, and merges the checkpoint after its last page. Ignores any other page.
    pub fn stage(&mut self, page: CheckpointPage, sender: NodeId) -> Result<()> {
        let Cursor { checkpoint, section, .. } = page.from;
        let position = self.reader().state().transfer()?;
        if position.as_ref() != Some(&page.from) {
            let begun = position.is_some_and(|cursor| cursor.checkpoint == checkpoint);
            if begun || page.from != Cursor::start(checkpoint, section) {
                return Ok(());
            }
            self.discard_checkpoint()?;
        }
        let mut staged = self.reader().tables(Space::Checkpoint);
        for (key, value) in page.rows {
            staged.set_raw(&key, Some(value));
        }
        staged.put(&SENDER, &(), &sender);
        staged.put(&TRANSFER, &(), &Cursor { checkpoint, section, next: page.next });
        self.write(&mut staged, Space::Checkpoint, Durability::Buffered)?;
        self.merge_if_complete()
    }

    /// Drops an unfinished checkpoint if the replica has caught up by another route, or if the sender no longer `holds` the section.
    /// Returns whether it dropped one.
    pub fn discard_needless_checkpoint(
        &mut self,
        holds: impl Fn(NodeId, SectionId) -> bool,
    ) -> Result<bool> {
        let (state, staged) = (self.reader().state(), self.reader().tables(Space::Checkpoint));
        let Some(Cursor { section, .. }) = state.transfer()? else { return Ok(false) };
        let heads = staged.get(&KNOWLEDGE, &())?.map(|theirs| theirs.heads.within(section));
        let is_overtaken = heads.is_some_and(|heads| state.knowledge.holds(&heads));
        let is_needless =
            is_overtaken || staged.get(&SENDER, &())?.is_none_or(|sender| !holds(sender, section));
        if is_needless {
            self.discard_checkpoint()?;
        }
        Ok(is_needless)
    }

    pub(super) fn discard_checkpoint(&mut self) -> Result<()> {
        let mut staged = self.reader().tables(Space::Checkpoint);
        let mut start = Vec::new();
        staged.delete(&TRANSFER, &());
        loop {
            let keys = staged.raw(&start, &[u8::MAX]).take(STEP).map(|row| Ok(row?.0));
            let mut keys = keys.collect::<Result<Vec<_>>>()?;
            keys.iter().for_each(|key| staged.set_raw(key, None));
            self.write(&mut staged, Space::Checkpoint, Durability::Buffered)?;
            match keys.pop() {
                Some(last) => start = last,
                None => return Ok(()),
            }
        }
    }

    pub(super) fn merge_if_complete(&mut self) -> Result<()> {
        match self.reader().state().transfer()? {
            Some(Cursor { next: Some(_), .. }) => return Ok(()),
            Some(Cursor { next: None, section, .. }) => {
                let ours = self.reader().state();
                let tables = self.reader().tables(Space::Checkpoint);
                let theirs = State::of(tables)?;
                self.freeze();
                let merged = Merge { store: self, section, ours, theirs }.run()?;
                self.time_suspects.merge(merged.time_suspects);
                self.publish(merged.knowledge, CommitChanges::unknown());
            }
            // A crash may have interrupted the discarding of a checkpoint.
            None => {}
        }
        self.discard_checkpoint()
    }
}

struct Merge<'a> {
    store: &'a Store,
    section: SectionId,
    ours: State,
    theirs: State,
}

#[derive(Clone, Copy)]
enum Side {
    Ours,
    Theirs,
}

impl Merge<'_> {
    fn run(mut self) -> Result<State> {
        self.each(Side::Theirs, &OBJECTS, |ours, theirs, id, record| {
            merge_object(ours, &theirs.knowledge, id, &record)
        })?;
        self.each(Side::Ours, &OBJECTS, |ours, theirs, id, _| {
            match theirs.tables.get(&OBJECTS, &id)? {
                Some(_) => Ok(()),
                None => merge_object(ours, &theirs.knowledge, id, &Record::default()),
            }
        })?;
        self.each(Side::Ours, &OBJECTS, |ours, _, id, record| {
            // `record` is no hint: placing the objects before it in the page may have changed it.
            Placer::new(ours, Hints::default()).place(&[id], &record.version)
        })?;
        self.each(Side::Theirs, &NAMES, |ours, _, slot, name| {
            update_name(ours, &slot, &name.version, |_| {})
        })?;
        self.each(Side::Theirs, &NAME_TOMBSTONES, |ours, _, slot, version| {
            update_name(ours, &slot, &version, |_| {})
        })?;
        self.merge_log()?;
        self.merge_knowledge();
        self.ours.unstage()?;
        self.flush(Durability::Synced)?;
        Ok(self.ours)
    }

    fn merge_log(&mut self) -> Result<()> {
        self.each(Side::Theirs, &CHAINS, |ours, _, writer, chain| {
            let old = ours.tables.get(&CHAINS, &writer)?.unwrap_or_default();
            if old.counter < chain.counter {
                ours.extend_chain(writer, old, chain);
            }
            Ok(())
        })?;
        self.each(Side::Theirs, &LOG, |ours, _, dot, update| {
            if !ours.knowledge.holds(&update.vector()) && ours.tables.get(&LOG, &dot)?.is_none() {
                ours.tables.put(&LOG, &dot, &update);
                ours.knowledge.counts.log = ours.knowledge.counts.log.saturating_add(1);
                // The update was never applied here, so nothing else will notice if its bodies are superseded.
                update.roots().try_for_each(|body| {
                    ours.retire(update.section, body, update.origin.lamport, &update.vector())
                })?;
            }
            Ok(())
        })?;
        self.each(Side::Ours, &LOG, |ours, theirs, dot, update| {
            if theirs.knowledge.stable.contains(&update.vector()) {
                ours.tables.delete(&LOG, &dot);
                ours.knowledge.counts.log = ours.knowledge.counts.log.saturating_sub(1);
            }
            Ok(())
        })
    }

    fn merge_knowledge(&mut self) {
        let (ours, theirs) = (&mut self.ours.knowledge, &self.theirs.knowledge);
        let is_head_in = |other: &Knowledge, &(section, dot): &(SectionId, Dot)| {
            !other.stable.has(section, dot) || other.heads.get(section, dot.writer) == dot.counter
        };
        let our_heads = ours.heads.iter().filter(|head| is_head_in(theirs, head));
        let their_heads = theirs.heads.within(self.section);
        let heads =
            our_heads.chain(their_heads.iter().filter(|head| is_head_in(ours, head))).collect();
        // A row of the matrix implies the stable vector, which is about to grow beyond what its member is known to hold.
        if !ours.stable.contains(&their_heads) {
            ours.rows.remove(&self.section);
        }
        ours.heads = heads;
        ours.recent.join(&theirs.recent.within(self.section));
        // The sender does not track causes by section, so all of its causes become ours.
        ours.causes.join(&theirs.causes.joined(&theirs.heads.outside(self.section)));
        ours.lamport = ours.lamport.max(theirs.lamport);
        ours.settle(&theirs.stable, &mut self.ours.tables);
    }

    /// Visits every row of one side's `table`, committing after each step.
    fn each<K: Key + Clone, V: DeserializeOwned>(
        &mut self,
        side: Side,
        table: &Table<K, V>,
        visit: impl Fn(&mut State, &State, K, V) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let tables = match side {
                Side::Ours => &self.ours.tables,
                Side::Theirs => &self.theirs.tables,
            };
            let start = after.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
            let (mut rows, mut bytes) = (Vec::new(), 0);
            for row in tables.scan_encoded(table, &self.section, start).take(STEP) {
                let (key, value) = row?;
                bytes += value.0.len();
                rows.push((key, value.decode()?));
                if bytes >= STEP_BYTES {
                    break;
                }
            }
            let Some((last, _)) = rows.last() else { return Ok(()) };
            after = Some(last.clone());
            for (key, value) in rows {
                visit(&mut self.ours, &self.theirs, key, value)?;
            }
            self.flush(Durability::Buffered)?;
        }
    }

    fn flush(&mut self, durability: Durability) -> Result<()> {
        self.ours.tables.put(&KNOWLEDGE, &(), &self.ours.knowledge);
        self.store.write(&mut self.ours.tables, Space::Replica, durability)?;
        // The checkpoint's rows have not changed, but an old snapshot is slower to read.
        self.theirs.tables = self.store.reader().tables(Space::Checkpoint);
        Ok(())
    }
}

fn merge_object(ours: &mut State, theirs: &Knowledge, id: ObjectId, record: &Record) -> Result<()> {
    let (knowledge, mut own) = (ours.knowledge.clone(), ours.record(id)?);
    ours.rewrite(id, &mut own, &record.version.beyond(&theirs.stable), |object| {
        let we_applied = |dot| knowledge.has(id.section, dot);
        object.merge(&record.object, we_applied, |dot| theirs.has(id.section, dot));
    })
}

#[test]
fn a_page_with_a_row_that_cannot_be_read_is_refused() {
    let page = |key: &[u8], value| CheckpointPage {
        from: Cursor::start(0, SectionId::ROOT),
        rows: vec![(key.to_vec().into(), value)],
        next: None,
    };
    let knowledge = Knowledge::default();
    assert!(page(&[0], codec::encode(&knowledge)).bodies().is_ok());
    assert!(page(&[0], codec::encode(&(&knowledge, 7u8))).bodies().is_err());
    for key in [&[][..], &[0, 0], &[1], &[7], &[CHECKPOINT_END]] {
        assert!(page(key, codec::encode(&knowledge)).bodies().is_err(), "{key:?}");
    }
}

#[test]
fn a_page_ends_once_its_rows_refer_to_many_bytes() {
    use crate::model::*;

    let mut tables = crate::table::Tables::empty(VolumeId::SYSTEM, Space::Replica);
    let origin = Origin {
        dot: Dot { writer: WriterId([1; 8]), counter: 1 },
        lamport: 1,
        author: Author { node: "a".parse().unwrap(), entity: EntityName::machine() },
        time: Timestamp::default(),
    };
    let len = PAGE_BODY_BYTES / 4;
    let body = Content::Chunked(Extent { hash: ChunkHash([1; 32]), height: 2, len, data: len });
    let mut object = Object::default();
    object.apply(&Change { content: object.content.set(body), ..Change::default() }, &origin);
    let record = Record { object: object.into(), ..Record::default() };
    for index in 0..10 {
        tables.put(&OBJECTS, &ObjectId::fresh(SectionId::ROOT, Kind::File, 0, index), &record);
    }
    let start = Cursor::start(0, SectionId::ROOT);
    let page = State::of(tables).unwrap().checkpoint_page(start, 1 << 20).unwrap();
    assert_eq!((page.bodies().unwrap().len(), page.is_last()), (4, false));
}
