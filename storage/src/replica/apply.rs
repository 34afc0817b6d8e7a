use std::{borrow::Cow, ops::Bound, sync::Arc};

use super::{
    State,
    placement::{Hints, Placer},
    schema::{CHAINS, LOG, OBJECTS, RETIRED, Record, Retired, STAGED, retired_key},
};
use crate::{
    Error, Result,
    codec::Encoded,
    model::{
        Chain, Change, Dot, Extent, Object, ObjectId, Precision, SectionId, Slot, Timestamp,
        Update, Vector, WriterId,
    },
};

/// What became of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Applied {
    /// It was applied, or staged until the rest of its group arrives.
    Now,
    /// It had been applied before.
    Already,
    /// Something it depends on is missing. Nothing was changed.
    TooEarly,
    /// It contradicts another update of its writer, as a cloned running machine's would.
    /// Nothing was changed.
    Forked,
    /// No writer could have minted it. Nothing was changed.
    Malformed,
}

impl State {
    /// Applies `update` if its dependencies are here. Its bodies must already be durable, unless the replica is bodiless.
    ///
    /// The updates that it only follows must come first in sections where both this replica and its `sender` are precise. In any
    /// other section, the replica records them as lacking and applies the update.
    pub fn apply(&mut self, update: &Update, sender: &Precision) -> Result<Applied> {
        let (dot, encoded) = (update.dot(), Encoded::of(update));
        let chain = Chain::ending_with(dot, &encoded);
        let applied = self.tables.get(&CHAINS, &(update.section, dot.writer))?.unwrap_or_default();
        let staged = Dot { counter: self.knowledge.staged.get(update.section, dot.writer), ..dot };
        let last = if staged.counter > applied.counter {
            self.staged(update.section, staged)?.chain()
        } else {
            applied
        };
        if let Some(refusal) = self.refusal(update, chain, last)? {
            return Ok(refusal);
        }

        let mut lacked =
            update.follows.iter().filter(|&(section, dot)| !self.knowledge.has(section, dot));
        if lacked.any(|(section, _)| sender.has(section) && self.knowledge.precision().has(section))
        {
            return Ok(Applied::TooEarly);
        }
        if update.continues {
            self.tables.put_encoded(&STAGED, &(update.section, dot), encoded);
            self.knowledge.staged.join(&update.vector());
            return Ok(Applied::Now);
        }
        for counter in applied.counter + 1..dot.counter {
            let earlier = self.staged(update.section, Dot { counter, ..dot })?;
            self.enter(&earlier, Encoded::of(&earlier))?;
        }
        self.extend_chain((update.section, dot.writer), applied, chain);
        self.enter(update, encoded)?;
        self.unstage().map(|()| Applied::Now)
    }

    pub(super) fn extend_chain(&mut self, writer: (SectionId, WriterId), old: Chain, new: Chain) {
        let number = |chain: Chain| u128::from_be_bytes(chain.hash) as u64;
        *self.knowledge.fingerprints.entry(writer.0).or_default() ^= number(old) ^ number(new);
        self.tables.put(&CHAINS, &writer, &new);
    }

    fn staged(&self, section: SectionId, dot: Dot) -> Result<Update> {
        self.tables.get(&STAGED, &(section, dot))?.ok_or(Error::Inconsistent("a group has a gap"))
    }

    /// Deletes the staged updates of groups that have been applied, or have come with a checkpoint.
    pub(super) fn unstage(&mut self) -> Result<()> {
        let is_applied = |&(section, dot): &_| self.knowledge.has(section, dot);
        let (done, waiting): (Vec<_>, Vec<_>) = self.knowledge.staged.iter().partition(is_applied);
        for (section, last) in done {
            let rows = self.tables.scan(&STAGED, &(section, last.writer), Bound::Unbounded);
            for key in rows.map(|row| Ok(row?.0)).collect::<Result<Vec<_>>>()? {
                self.tables.delete(&STAGED, &key);
            }
        }
        self.knowledge.staged = waiting.into_iter().collect();
        Ok(())
    }

    fn enter(&mut self, update: &Update, encoded: Encoded<Update>) -> Result<()> {
        self.tables.put_encoded(&LOG, &(update.section, update.dot()), encoded);
        self.knowledge.causes.join(&update.follows.beyond(&self.knowledge.stable));
        self.knowledge.counts.log = self.knowledge.counts.log.saturating_add(1);
        self.knowledge.recent.join(&update.vector());
        let history_time = self.begin_history(update);
        self.change(update, &update.vector(), history_time)
    }

    /// Makes the changes of `update` without logging it or counting it as held. The state must never be committed.
    ///
    /// The dot is added to no version. No replica can be asked for it, and each tentative update has its own writer, so the dots
    /// would pile up.
    pub fn apply_tentatively(&mut self, update: &Update) -> Result<()> {
        self.change(update, &Vector::default(), None)
    }

    /// Like [`apply_tentatively`](Self::apply_tentatively), for an update from an outbox whose dependencies are missing.
    /// Replicas will have its dot some day, so versions get it. Returns `false`, and changes nothing, if it is malformed.
    pub fn apply_ahead(&mut self, update: &Update) -> Result<bool> {
        if is_malformed(update) {
            return Ok(false);
        }
        self.change(update, &update.vector(), None).map(|()| true)
    }

    fn change(
        &mut self,
        update: &Update,
        cause: &Vector,
        history_time: Option<Timestamp>,
    ) -> Result<()> {
        self.knowledge.lamport = self.knowledge.lamport.max(update.origin.lamport);

        // All cells change before anything is placed, so no half of the update ever shows.
        let mut moved = Vec::new();
        let mut hints = Hints::default();
        for (&id, change) in &update.changes {
            let mut record = self.record_to_change(id)?;
            if let Some(now) = history_time {
                self.remember(id, &record, change, &update.origin, now);
            }
            let versions = record.object.versions().count();
            self.rewrite(id, &mut record, cause, |object| object.apply(change, &update.origin))?;
            if record.shown.len() > 1
                && change.content.value.is_none()
                && versions == record.object.versions().count()
            {
                hints.same_versions.insert(id);
            }
            let is_suspect = match id.is_directory() {
                true => change.attributes.owner.value.is_some(),
                false => record.object.replaced_under().is_some(),
            };
            self.suspect_access(id, is_suspect);
            // Nearly every update sets the times of a directory, and that leaves it where it is.
            let has_place = id.is_directory() && (record.object.is_linked() || id.is_anchor());
            let stays =
                has_place && change.places.is_empty() && change.attributes.changed.value.is_some();
            moved.extend((!stays).then_some(id));
            hints.records.insert(id, record);
        }
        Placer::new(self, hints).place(&moved, cause)
    }

    /// Adds `id` to the [`access_suspects`](Self::access_suspects), if it `is_suspect`.
    pub(super) fn suspect_access(&mut self, id: ObjectId, is_suspect: bool) {
        if is_suspect && let Some(suspects) = &mut self.access_suspects {
            suspects.insert(id);
        }
    }

    fn refusal(&self, update: &Update, chain: Chain, last: Chain) -> Result<Option<Applied>> {
        let dot = update.dot();
        if is_malformed(update) {
            return Ok(Some(Applied::Malformed));
        }
        if dot.counter <= last.counter {
            let logged =
                self.tables.get(&LOG, &(update.section, dot))?.map(|logged| logged.chain());
            let known = logged.or((dot.counter == last.counter).then_some(last));
            let forked = known.is_some_and(|known| known != chain);
            return Ok(Some(if forked { Applied::Forked } else { Applied::Already }));
        }
        if dot.counter - 1 > last.counter || !self.knowledge.holds(&update.depends) {
            return Ok(Some(Applied::TooEarly));
        }
        Ok((update.previous != last.hash).then_some(Applied::Forked))
    }

    /// The cells of an object, and the names under which it is shown.
    pub fn object(&self, id: ObjectId) -> Result<(Object, Vec<Slot>)> {
        self.record(id).map(|record| (Arc::unwrap_or_clone(record.object), record.shown))
    }

    pub(super) fn record(&self, id: ObjectId) -> Result<Record> {
        self.with_record(id, |record| record.into_owned())
    }

    /// Calls `look` with the record of `id`. A cached record is lent, to avoid copying all its names.
    pub(super) fn with_record<T>(
        &self,
        id: ObjectId,
        look: impl FnOnce(Cow<'_, Record>) -> T,
    ) -> Result<T> {
        match self.tables.get_encoded(&OBJECTS, &id)? {
            Some(stored) => self.with_decoded(id, &stored, look),
            None => Ok(look(Cow::Owned(Record::default()))),
        }
    }

    fn with_decoded<T>(
        &self,
        id: ObjectId,
        stored: &Encoded<Record>,
        look: impl FnOnce(Cow<'_, Record>) -> T,
    ) -> Result<T> {
        if let Some(record) = self.records.get(id, stored) {
            return Ok(look(Cow::Borrowed(&record)));
        }
        let record = stored.decode()?;
        self.records.insert(id, stored, &record);
        Ok(look(Cow::Owned(record)))
    }

    pub(super) fn put_record(&mut self, id: ObjectId, record: &Record) {
        let encoded = OBJECTS.encode(record);
        self.records.insert(id, &encoded, record);
        self.tables.put_encoded(&OBJECTS, &id, encoded);
    }

    fn record_to_change(&mut self, id: ObjectId) -> Result<Record> {
        let Some(stored) = self.tables.get_encoded(&OBJECTS, &id)? else {
            return Ok(Record::default());
        };
        match self.last_directory.take_if(|(encoded, _)| *encoded == stored) {
            Some((_, record)) => Ok(record),
            None => self.with_decoded(id, &stored, |record| record.into_owned()),
        }
    }

    /// `version` with `cause` added, and without what is stable.
    pub(super) fn version_after(&self, version: &Vector, cause: &Vector) -> Vector {
        version.joined(cause).beyond(&self.knowledge.stable)
    }

    /// Changes an object's cells, and stores `record`, which must be its current record. The caller must place the object again.
    pub(super) fn rewrite(
        &mut self,
        id: ObjectId,
        record: &mut Record,
        cause: &Vector,
        change: impl FnOnce(&mut Object),
    ) -> Result<()> {
        let contents = record.object.content.siblings().iter();
        let bodies = contents.flat_map(|it| it.value.roots().map(|root| (root, it.origin.lamport)));
        let mut bodies = Vec::from_iter(bodies);
        let versions =
            |record: &Record| Vec::from_iter(record.object.versions().map(|it| it.origin.dot));
        let before = versions(record);
        change(Arc::make_mut(&mut record.object));
        self.note_rewrite(id, record, &before, &versions(record));
        record.version = self.version_after(&record.version, cause);
        let encoded = OBJECTS.encode(record);
        if id.is_directory() {
            self.last_directory = Some((encoded.clone(), record.clone()));
        }
        self.tables.put_encoded(&OBJECTS, &id, encoded);

        bodies.retain(|&(old, _)| record.object.bodies().all(|new| new != old));
        for (body, written) in bodies {
            self.retire(id.section, body, written, cause)?;
        }
        Ok(())
    }

    /// Notes that the cells of `id` have changed, and its versions from those `before` to those `after`.
    fn note_rewrite(&mut self, id: ObjectId, record: &Record, before: &[Dot], after: &[Dot]) {
        self.changes.note(id, &record.shown);
        // Each loser has a name beside the file.
        if before != after && before.len().max(after.len()) > 1 {
            self.time_suspects.note(id);
            if !record.object.has_only_appended_versions() {
                record.shown.iter().for_each(|slot| self.time_suspects.note(slot.directory));
            }
        } else if before != after && record.object.attributes.changed.siblings().len() > 1 {
            self.time_suspects.note(id);
        }
    }

    /// Keeps the superseded `body` until `cause` can be collected. `written` is the Lamport number of the update that wrote it.
    pub(super) fn retire(
        &mut self,
        section: SectionId,
        body: Extent,
        written: u64,
        cause: &Vector,
    ) -> Result<()> {
        let key = retired_key(section, body);
        let earlier = self.tables.get(&RETIRED, &key)?;
        let count = &mut self.knowledge.counts.retired;
        *count = count.saturating_add(u64::from(earlier.is_none()));
        let written = earlier.as_ref().map_or(written, |it| it.written.min(written));
        let version = self.version_after(&earlier.map(|it| it.version).unwrap_or_default(), cause);
        self.tables.put(&RETIRED, &key, &Retired { body, version, written });
        Ok(())
    }
}

/// Whether no writer could have minted `update`.
fn is_malformed(update: &Update) -> bool {
    let places =
        update.changes.values().flat_map(Change::new_places).map(|place| &place.slot.directory);
    let mut sections = update.changes.keys().chain(places).map(|id| id.section);
    update.dot().counter == 0 || sections.any(|section| section != update.section)
}
