//! Rebuilding a volume's only replica from the rows that can still be read.
//!
//! The tree is derived from the objects' cells, so every object whose row is intact keeps its place, whatever else is lost. The
//! old index of names says which objects are missing. A missing file must not look deleted, so a *placeholder* takes its name: a
//! file whose only chunk does not exist. Reading it fails, a scrub names it, and it can be removed or overwritten.
//!
//! The result claims every update that the replica had. Another replica that merged it would delete what is lost here, so this is
//! only for a volume that has no other.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::{
    Knowledge, Query, State,
    placement::{Hints, Placer},
    salvage::{discard, end_of},
    schema::{CHAINS, KNOWLEDGE, NAMES, OBJECTS, RETIRED, Record},
};
use crate::{
    Error, Result,
    backend::{Durability, MetadataBackend, RecoveredStore},
    model::{
        Attributes, Author, Chain, Change, ChunkHash, Content, Dot, Extent, Interest, Kind, LinkId,
        Object, ObjectId, Origin, Path, Place, SectionId, Slot, Timestamp, Vector, VolumeId,
        WriterId,
    },
    table::{Key, Space, Table, Tables},
};

/// How many objects one commit takes.
const STEP: usize = 256;

/// The content of a placeholder. No bytes have this hash.
const LOST: Extent = Extent { hash: ChunkHash([0; 32]), height: 0, len: 1, data: 1 };

/// The damaged replica of one volume.
pub struct DamagedReplica<'a> {
    volume: VolumeId,
    remains: &'a RecoveredStore,
    /// Every row that could be read, also from after a lost commit.
    tables: Tables,
    /// What its keys begin with.
    prefix: Vec<u8>,
}

/// The author of the objects that replace lost objects.
pub struct Repairer {
    /// Its name.
    pub author: Author,
    /// A random number.
    pub seed: u64,
    /// The time.
    pub time: Timestamp,
}

impl<'a> DamagedReplica<'a> {
    /// The replica of `volume` in `remains`, unless it has lost nothing.
    pub fn find(volume: VolumeId, remains: &'a RecoveredStore) -> Option<Self> {
        let prefix = [&volume.0[..], &[Space::Replica as u8]].concat();
        let end = end_of(&prefix);
        let mut tables = Tables::new(volume, Space::Replica, remains.readable());
        for (key, value) in remains.later().range(prefix.clone()..end.clone()) {
            tables.set_raw(&key[prefix.len()..], value.clone());
        }
        let has_lost = tables.has_writes() || remains.has_gap(&prefix..&end);
        has_lost.then_some(Self { volume, remains, tables, prefix })
    }

    /// Whether its knowledge can be read, and knows of no other replica.
    pub fn knows_no_peer(&self) -> bool {
        let knowledge = self.tables.get(&KNOWLEDGE, &());
        knowledge.is_ok_and(|it| it.is_some_and(|it| it.rows.values().all(|rows| rows.is_empty())))
    }

    /// Whether any object or name is left. Without one, a rebuilt volume would pass for empty.
    pub fn has_survivors(&self) -> bool {
        self.tables.all(&OBJECTS).any(|row| row.is_ok())
            || self.tables.all(&NAMES).any(|row| row.is_ok())
    }

    /// Writes the replica anew in `target`, without its log and its history. Returns the directories whose attributes are lost,
    /// and which are now private.
    pub fn rebuild(
        &self,
        target: &dyn MetadataBackend,
        repairer: Repairer,
    ) -> Result<Vec<(SectionId, Path)>> {
        for space in [Space::Replica, Space::Checkpoint] {
            discard(target, &[&self.volume.0[..], &[space as u8]].concat())?;
        }
        let old = Knowledge::load(&self.tables).unwrap_or_default();
        let writer = WriterId(repairer.seed.to_be_bytes());
        let mut rebuild = Rebuild {
            old: self,
            target,
            state: State::load(self.volume, target.snapshot())?,
            held: old.stable.joined(&old.recent).joined(&old.heads),
            origin: Origin {
                dot: Dot { writer, counter: 1 },
                lamport: old.lamport,
                author: repairer.author,
                time: repairer.time,
            },
            seed: repairer.seed.into(),
            uncommitted: 0,
            replaced_directories: Vec::new(),
        };
        rebuild.copy_intact_objects()?;
        rebuild.replace_named_objects()?;
        rebuild.replace_unnamed_objects()?;
        rebuild.place_objects()?;
        rebuild.copy_retired_bodies()?;
        rebuild.write_knowledge(&old)?;
        let path = |id: &ObjectId| Ok((id.section, rebuild.state.answer(&Query::at(*id))?.path));
        rebuild.replaced_directories.iter().map(path).collect()
    }

    /// The rows of `table` that can be decoded. A row from a lost commit may be garbled.
    fn rows<K: Key + 'a, V: DeserializeOwned + 'a>(
        &self,
        table: &Table<K, V>,
    ) -> impl Iterator<Item = Result<(K, V)>> {
        let is_garbled = |error: &Error| matches!(error, Error::Record(_) | Error::Inconsistent(_));
        self.tables.all(table).filter(move |row| !row.as_ref().is_err_and(is_garbled))
    }

    fn is_doubtful<K: Key, V>(&self, table: &Table<K, V>, key: &K) -> bool {
        let mut whole_key = [&self.prefix[..], &[table.tag()]].concat();
        key.write(&mut whole_key);
        self.remains.is_doubtful(&whole_key)
    }

    /// The attributes of the replacement for `id`. The lost mode may have been narrow, so only the owner has access.
    fn private_attributes(&self, id: ObjectId, time: Timestamp) -> Attributes {
        let record = self.tables.get(&OBJECTS, &id).ok().flatten().unwrap_or_default();
        let Attributes { owner, group, .. } = record.object.attributes.values();
        let mode = Some(if id.is_directory() { 0o700 } else { 0o600 });
        Attributes { mode, owner, group, ..Attributes::created_at(time) }
    }
}

struct Rebuild<'a> {
    old: &'a DamagedReplica<'a>,
    target: &'a dyn MetadataBackend,
    state: State,
    /// Every update that the old replica is known to have had.
    held: Vector,
    /// The origin of the objects that replace lost objects.
    origin: Origin,
    seed: u128,
    uncommitted: usize,
    replaced_directories: Vec<ObjectId>,
}

impl Rebuild<'_> {
    fn copy_intact_objects(&mut self) -> Result<()> {
        for row in self.old.rows(&OBJECTS) {
            let (id, Record { object, .. }) = row?;
            if !self.old.is_doubtful(&OBJECTS, &id) {
                // The row that recorded these dots as held may be lost.
                object.purge().superseded().for_each(|dot| _ = self.held.add(id.section, dot));
                let lamport = object.claim().map_or(0, |claim| claim.origin.lamport);
                self.origin.lamport = self.origin.lamport.max(lamport);
                self.put(id, object)?;
            }
        }
        self.origin.lamport = self.origin.lamport.saturating_add(1);
        Ok(())
    }

    /// Fills each name whose object is lost.
    fn replace_named_objects(&mut self) -> Result<()> {
        let mut placeholders = 0;
        for row in self.old.rows(&NAMES) {
            let (slot, occupancy) = row?;
            if slot.directory == slot.directory.section.gc_holds() {
                continue;
            }
            for id in occupancy.occupants {
                if self.has(id)? || id == id.lost_and_found() {
                    continue;
                }
                let (new_id, content) = match id.kind {
                    Kind::Directory => (id, None),
                    Kind::Section => (id, Some(Content::default())),
                    _ => {
                        placeholders += 1;
                        let new_id =
                            ObjectId::fresh(id.section, Kind::File, self.seed, placeholders);
                        (new_id, Some(Content::Chunked(LOST)))
                    }
                };
                self.replace(id, new_id, Some(slot.clone()), content)?;
            }
        }
        Ok(())
    }

    /// An object without a place shows in `lost+found`. That is where a doubtful version of a file goes, and a lost directory
    /// whose name is lost too.
    fn replace_unnamed_objects(&mut self) -> Result<()> {
        for row in self.old.rows(&OBJECTS) {
            let (id, Record { object, .. }) = row?;
            if !self.old.is_doubtful(&OBJECTS, &id) {
                for slot in object.links() {
                    self.replace_if_lost(slot.directory)?;
                }
            } else if id.kind == Kind::File
                && let Some(version) = object.versions().next()
            {
                self.replace(id, id, None, Some(version.value.clone()))?;
            }
        }
        Ok(())
    }

    fn replace_if_lost(&mut self, directory: ObjectId) -> Result<()> {
        let needs_no_row = [directory.lost_and_found(), directory.section.gc_holds()];
        if needs_no_row.contains(&directory) || self.has(directory)? {
            return Ok(());
        }
        self.replace(directory, directory, None, None)
    }

    fn place_objects(&mut self) -> Result<()> {
        self.commit(Durability::Buffered)?;
        let unplaced = self.state.tables.clone();
        for row in unplaced.all(&OBJECTS) {
            Placer::new(&mut self.state, Hints::default()).place(&[row?.0], &Vector::default())?;
            self.count_object()?;
        }
        Ok(())
    }

    /// Copies the retired bodies, since a client's outbox may build on them.
    fn copy_retired_bodies(&mut self) -> Result<()> {
        for row in self.old.rows(&RETIRED) {
            let (key, retired) = row?;
            if !self.old.is_doubtful(&RETIRED, &key) {
                self.state.tables.put(&RETIRED, &key, &retired);
                self.state.knowledge.counts.retired += 1;
                self.count_object()?;
            }
        }
        Ok(())
    }

    /// Makes every update stable, since there is no log.
    fn write_knowledge(&mut self, old: &Knowledge) -> Result<()> {
        for row in self.old.rows(&CHAINS) {
            let ((section, writer), chain) = row?;
            self.held.add(section, Dot { writer, counter: chain.counter });
            self.state.extend_chain((section, writer), Chain::default(), chain);
            self.count_object()?;
        }
        let State { knowledge, tables, .. } = &mut self.state;
        knowledge.heads = old.frontier().joined(&self.held.beyond(&old.stable));
        knowledge.lamport = self.origin.lamport;
        knowledge.history.since = self.origin.time;
        knowledge.ready = Interest::All;
        knowledge.has_caught_up = true;
        knowledge.settle(&self.held, tables);
        tables.put(&KNOWLEDGE, &(), knowledge);
        self.commit(Durability::Synced)
    }

    fn has(&self, id: ObjectId) -> Result<bool> {
        Ok(self.state.tables.get_encoded(&OBJECTS, &id)?.is_some())
    }

    /// Creates the object `new_id` in place of `lost`.
    fn replace(
        &mut self,
        lost: ObjectId,
        new_id: ObjectId,
        slot: Option<Slot>,
        content: Option<Content>,
    ) -> Result<()> {
        let mut object = Object::default();
        let link = |slot| (LinkId::FIRST, object.places.set(&LinkId::FIRST, Place::linked(slot)));
        let change = Change {
            places: slot.map(link).into_iter().collect(),
            content: content.map(|it| object.content.set(it)).unwrap_or_default(),
            attributes: object.attributes.set(self.old.private_attributes(lost, self.origin.time)),
            ..Change::default()
        };
        object.apply(&change, &self.origin);
        self.held.add(new_id.section, self.origin.dot);
        self.replaced_directories.extend(new_id.is_directory().then_some(new_id));
        self.put(new_id, object.into())
    }

    fn put(&mut self, id: ObjectId, object: Arc<Object>) -> Result<()> {
        self.state.tables.put(&OBJECTS, &id, &Record { object, ..Record::default() });
        self.count_object()
    }

    fn count_object(&mut self) -> Result<()> {
        self.uncommitted += 1;
        if self.uncommitted < STEP { Ok(()) } else { self.commit(Durability::Buffered) }
    }

    fn commit(&mut self, durability: Durability) -> Result<()> {
        self.target.commit(self.state.tables.take_writes(), durability)?;
        self.state.tables = Tables::new(self.old.volume, Space::Replica, self.target.snapshot());
        self.uncommitted = 0;
        Ok(())
    }
}
