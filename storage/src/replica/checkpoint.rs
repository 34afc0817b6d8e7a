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
    Ledger, State, Store,
    placement::AtHand,
    schema::{
        CHAINS, CHECKPOINT_END, LEDGER, LOG, NAMES, OBJECTS, Record, SENDER, STABLE, TRANSFER,
        VACANCIES,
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
    /// Tells the checkpoint from all others.
    pub checkpoint: u64,
    /// The section that it is of.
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
    /// The section that it is of.
    pub fn section(&self) -> SectionId {
        self.from.section
    }

    /// Whether the checkpoint ends with it.
    pub fn is_last(&self) -> bool {
        self.next.is_none()
    }

    /// The bodies that must be durable before the page is staged. It fails unless every row can be read, because a merge that has
    /// begun is never given up.
    pub fn bodies(&self) -> Result<Vec<Extent>> {
        let mut bodies = Vec::new();
        for (key, value) in &self.rows {
            let tag = key.first().copied().filter(|_| key.len() <= MAX_KEY);
            match tag.unwrap_or(CHECKPOINT_END) {
                tag if tag == OBJECTS.tag() || tag == LOG.tag() => {
                    bodies.extend(bodies_of_row(key, value)?)
                }
                tag if tag == LEDGER.tag() => _ = read_row(&LEDGER, key, value)?,
                tag if tag == STABLE.tag() => _ = read_row(&STABLE, key, value)?,
                tag if tag == CHAINS.tag() => _ = read_row(&CHAINS, key, value)?,
                tag if tag == NAMES.tag() => _ = read_row(&NAMES, key, value)?,
                tag if tag == VACANCIES.tag() => _ = read_row(&VACANCIES, key, value)?,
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
    K::read(&mut rest).filter(|_| rest.is_empty()).ok_or(codec::CodecError::Malformed)?;
    Ok(table.format().decode(value)?)
}

impl State {
    /// About `max_bytes` of this state, from `from` on.
    pub fn checkpoint_page(&self, from: Cursor, max_bytes: usize) -> Result<CheckpointPage> {
        let start = from.next.clone().unwrap_or(Bytes::from_static(&[CHECKPOINT_END]));
        let (mut page, mut bytes) = (CheckpointPage { from, rows: Vec::new(), next: None }, 0);
        let mut body_bytes = 0u64;
        let ledger = self.tables.raw(&start, &[LEDGER.tag() + 1]);
        let (section, tags) = (page.from.section, LEDGER.tag() + 1..CHECKPOINT_END);
        for row in ledger.chain(tags.flat_map(|tag| self.tables.raw_section(tag, section, &start)))
        {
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
    /// Takes the first page of a checkpoint, or the next one, and merges after the last. Any
    /// other page is ignored.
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

    /// Drops an unfinished checkpoint that the replica has caught up with by another route, or whose sender no longer
    /// `holds` its section. Says whether there was one.
    pub fn discard_needless_checkpoint(
        &mut self,
        holds: impl Fn(NodeId, SectionId) -> bool,
    ) -> Result<bool> {
        let (state, staged) = (self.reader().state(), self.reader().tables(Space::Checkpoint));
        let Some(Cursor { section, .. }) = state.transfer()? else { return Ok(false) };
        let is_overtaken = staged
            .get(&LEDGER, &())?
            .is_some_and(|theirs| state.ledger.holds(&theirs.heads.within(section)));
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
                let ledger = Merge { store: self, section, ours, theirs }.run()?;
                self.publish(ledger);
            }
            // A crash may have interrupted the discarding of one.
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
    fn run(mut self) -> Result<Ledger> {
        self.each(Side::Theirs, &OBJECTS, |ours, theirs, id, record| {
            merge_object(ours, &theirs.ledger, id, &record)
        })?;
        self.each(Side::Ours, &OBJECTS, |ours, theirs, id, _| {
            match theirs.tables.get(&OBJECTS, &id)? {
                Some(_) => Ok(()),
                None => merge_object(ours, &theirs.ledger, id, &Record::default()),
            }
        })?;
        self.each(Side::Ours, &OBJECTS, |ours, _, id, record| {
            // `record` is not at hand: placing those before it in the page may have changed it.
            ours.place([id], AtHand::new(), &record.version)
        })?;
        self.each(Side::Theirs, &NAMES, |ours, _, slot, name| {
            ours.reseat(&slot, &name.version, |_| {})
        })?;
        self.each(Side::Theirs, &VACANCIES, |ours, _, slot, version| {
            ours.reseat(&slot, &version, |_| {})
        })?;
        self.merge_log()?;
        self.merge_ledger();
        self.ours.unstage()?;
        self.flush(Durability::Synced)?;
        Ok(self.ours.ledger)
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
            if !ours.ledger.holds(&update.vector()) && ours.tables.get(&LOG, &dot)?.is_none() {
                ours.tables.put(&LOG, &dot, &update);
                ours.ledger.counts.log = ours.ledger.counts.log.saturating_add(1);
                // It was never applied here, so nothing else will notice if these are superseded.
                update.roots().try_for_each(|body| {
                    ours.retire(update.section, body, update.origin.lamport, &update.vector())
                })?;
            }
            Ok(())
        })?;
        self.each(Side::Ours, &LOG, |ours, theirs, dot, update| {
            if theirs.ledger.stable.contains(&update.vector()) {
                ours.tables.delete(&LOG, &dot);
                ours.ledger.counts.log = ours.ledger.counts.log.saturating_sub(1);
            }
            Ok(())
        })
    }

    fn merge_ledger(&mut self) {
        let (ours, theirs) = (&mut self.ours.ledger, &self.theirs.ledger);
        let is_head_in = |other: &Ledger, &(section, dot): &(SectionId, Dot)| {
            !other.stable.has(section, dot) || other.heads.get(section, dot.writer) == dot.counter
        };
        let our_heads = ours.heads.iter().filter(|head| is_head_in(theirs, head));
        let (their_heads, recent) =
            (theirs.heads.within(self.section), theirs.recent.within(self.section));
        let heads =
            our_heads.chain(their_heads.iter().filter(|head| is_head_in(ours, head))).collect();
        // A row claims the stable vector too, which its member may not hold now that it grows.
        if !ours.stable.contains(&their_heads) {
            ours.rows.remove(&self.section);
        }
        ours.heads = heads;
        ours.recent.join(&recent);
        // What has led to this section is not told apart from what has led to their others.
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
        self.ours.tables.put(&LEDGER, &(), &self.ours.ledger);
        self.store.write(&mut self.ours.tables, Space::Replica, durability)?;
        // Its rows have not changed, but an old snapshot is slower to read.
        self.theirs.tables = self.store.reader().tables(Space::Checkpoint);
        Ok(())
    }
}

fn merge_object(ours: &mut State, theirs: &Ledger, id: ObjectId, record: &Record) -> Result<()> {
    let (ledger, mut own) = (ours.ledger.clone(), ours.record(id)?);
    ours.rewrite((id, &mut own), &record.version.beyond(&theirs.stable), |object| {
        let we_applied = |dot| ledger.has(id.section, dot);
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
    let ledger = Ledger::default();
    assert!(page(&[0], codec::encode(&ledger)).bodies().is_ok());
    assert!(page(&[0], codec::encode(&(&ledger, 7u8))).bodies().is_err());
    for key in [&[][..], &[0, 0], &[1], &[7], &[CHECKPOINT_END]] {
        assert!(page(key, codec::encode(&ledger)).bodies().is_err(), "{key:?}");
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
