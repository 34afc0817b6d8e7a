//! What Pawl itself records in the extended attributes of a file.
//!
//! The mode, owner and group cells of a file hold what `chmod` and `chown` have set, for all of its versions. Three
//! records beside them keep a merge from widening anyone's access:
//!
//! - A write records the permissions that its version was *written under*. The version has those, narrowed by the
//!   cells. So a concurrent `chmod` can close a version that it has not seen, but cannot open it.
//! - A write in a directory that some users cannot reach records that directory, and the barriers that it was
//!   *written behind*. A move that has seen the record renews it. So if the file is shown in a more open directory, a
//!   merge has put it there, and it is closed to those whom the barriers kept out.
//! - A save that puts a new file at a name records, on the old file, that name and the permissions that it was
//!   *replaced under*. A `chmod` that has seen the record drops it. So if the record and the cells come to differ,
//!   the save has missed a change, and a replica passes that on to the new file.
//!
//! Two more kinds of record have modules of their own: [`ownership`](super::ownership), for locks, and the
//! [`append_log`](super::append_log) of each version.
//!
//! The names of these attributes begin with a zero byte, so no program can use them.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Attributes, Barriers, Content, Edit, Object, ObjectId, Permissions, Slot};
use crate::codec;

const RESERVED: &[u8] = b"\0";
/// A prefix, which is followed by the tag of the version.
const WRITTEN_UNDER: &[u8] = b"\0w";
const WRITTEN_BEHIND: Bytes = Bytes::from_static(b"\0b");
const REPLACED_UNDER: Bytes = Bytes::from_static(b"\0r");

/// The name of an extended attribute, and an edit of its cell.
pub type ExtendedEdit = (Bytes, Edit<Bytes>);

fn written_under(version: &Content) -> Bytes {
    [WRITTEN_UNDER, &version.tag().0.to_be_bytes()].concat().into()
}

impl Object {
    /// The extended attributes that users see, with their values.
    pub fn extended_attributes(&self) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        self.extended.winners().filter(|(name, _)| !name.starts_with(RESERVED))
    }

    /// The permissions in the object's cells. `id` is the object's id.
    pub fn permissions(&self, id: ObjectId) -> Permissions {
        Permissions::of(id, self.attributes.values())
    }

    /// The attributes of `version`, given those of the whole file `id`.
    pub fn version_attributes(
        &self,
        id: ObjectId,
        version: &Content,
        file: Attributes,
    ) -> Attributes {
        let mut names = self.extended.iter().map(|(name, _)| name);
        if !names.any(|name| name.starts_with(WRITTEN_UNDER) || *name == WRITTEN_BEHIND) {
            return file;
        }
        let in_cells = Permissions::of(id, file);
        let recorded = self.recorded(&written_under(version)).map(|it| it.narrowed_by(in_cells));
        let narrowed = self
            .left_barriers()
            .fold(recorded, |own, barriers| Some(barriers.narrow(own.unwrap_or(in_cells))));
        narrowed.map_or(file, |own| file.with_permissions(own))
    }

    /// The permissions of `version`.
    pub fn version_permissions(&self, id: ObjectId, version: &Content) -> Permissions {
        Permissions::of(id, self.version_attributes(id, version, self.attributes.values()))
    }

    /// Whether `version` has a record of what it was written under. A file's first version needs none, since every change has seen it.
    pub fn has_written_under(&self, version: &Content) -> bool {
        self.extended.get(&written_under(version)).is_some()
    }

    /// The edit that records the permissions which `version` is written under.
    pub fn record_written_under(&self, version: &Content, under: Permissions) -> ExtendedEdit {
        let name = written_under(version);
        let edit = self.extended.set(&name, codec::encode(&under));
        (name, edit)
    }

    /// The edits that drop the written-under records, except for the versions that are `kept`.
    pub fn forget_written_under(&self, kept: &[&Content]) -> BTreeMap<Bytes, Edit<Bytes>> {
        let kept = Vec::from_iter(kept.iter().copied().map(written_under));
        let records = self.extended.iter().filter(|(name, _)| name.starts_with(WRITTEN_UNDER));
        let dropped = records.filter(|(name, _)| !kept.contains(name));
        dropped.map(|(name, cell)| (name.clone(), cell.clear())).collect()
    }

    /// Whether it has a record of the barriers that it was written behind.
    pub fn has_written_behind(&self) -> bool {
        self.extended.get(&WRITTEN_BEHIND).is_some()
    }

    /// The edit that sets the written-behind record to a directory with its barriers, or drops the record.
    pub fn record_written_behind(&self, record: Option<(ObjectId, Barriers)>) -> ExtendedEdit {
        let value = record.map(|record| codec::encode(&record));
        (WRITTEN_BEHIND, self.extended.edit(&WRITTEN_BEHIND, value))
    }

    /// Whether a merge shows it outside the barriers that it was written behind.
    pub fn has_left_its_barriers(&self) -> bool {
        self.left_barriers().next().is_some()
    }

    fn left_barriers(&self) -> impl Iterator<Item = Barriers> {
        let records = self.extended.get(&WRITTEN_BEHIND).into_iter().flat_map(|it| it.siblings());
        records.filter_map(|record| {
            let (directory, barriers): (ObjectId, Barriers) = codec::decode(&record.value).ok()?;
            // A file that an edit has brought back is shown where it was deleted.
            let linked = self.linked_places().map(|(_, place)| place);
            let mut places = linked.chain(self.claim().map(|place| &place.value));
            let left =
                places.any(|it| it.slot.directory != directory && !it.barriers().cover(&barriers));
            left.then_some(barriers)
        })
    }

    /// The name at which another file has taken its place, with the permissions that it had then.
    pub fn replaced_under(&self) -> Option<(Slot, Permissions)> {
        codec::decode(&self.extended.get(&REPLACED_UNDER)?.winner()?.value).ok()
    }

    /// The edit that records that another file replaces this file, `id`, at `slot`.
    pub fn record_replaced_under(&self, id: ObjectId, slot: &Slot) -> ExtendedEdit {
        let record = codec::encode(&(slot, self.permissions(id)));
        (REPLACED_UNDER, self.extended.set(&REPLACED_UNDER, record))
    }

    /// The edit that drops the replaced-under record, if there is one.
    pub fn forget_replaced_under(&self) -> Option<ExtendedEdit> {
        Some((REPLACED_UNDER, self.extended.get(&REPLACED_UNDER)?.clear()))
    }

    /// What all concurrent records under `name` allow.
    fn recorded(&self, name: &Bytes) -> Option<Permissions> {
        let records = self.extended.get(name)?.siblings().iter();
        records.filter_map(|it| codec::decode(&it.value).ok()).reduce(Permissions::narrowed_by)
    }
}
