//! Adding what an entity has read or written to its view.

use pawl_storage::{
    model::{Attributes, Entry, NodeId, ObjectId, Occupant, Place, Update, Vector, Winners},
    replica::Answer,
};

use super::{Subject, View, ViewEntry};
use crate::reading::{Reading, passing_version};

/// One subject, as it was seen.
#[derive(Default)]
struct Sighting<'a> {
    version: Option<&'a Vector>,
    occupants: Vec<ObjectId>,
    beneath: Option<&'a Vector>,
    attributes: Winners,
}

impl View {
    /// Records a reading from `replica`, keeping at most `limit` entries.
    pub fn record_read(&mut self, replica: NodeId, reading: &Reading, limit: usize) {
        self.note_stable(reading);
        for answer in &reading.answers {
            let mut beneath = Vector::default();
            for occupant in answer.shown() {
                let attributes = occupant.object.attributes.winners();
                self.note_object(occupant.id, &occupant.version, attributes, replica);
            }
            if let Some(page) = &answer.page {
                for entry in &page.entries {
                    let whole = passing_version(entry);
                    self.note_name(&page.directories, entry, &whole, replica);
                    beneath.join(&whole);
                }
            }
            for (depth, step) in answer.steps.iter().enumerate().rev() {
                beneath.join(&passing_version(step));
                self.note_name(&answer.directory_ids(depth), step, &beneath, replica);
            }
        }
        self.enforce_limit(limit);
    }

    /// Records the stable versions that `reading` shows, in its own section only. In other sections, the local
    /// replica may have fallen behind another replica's log, and the floor must not rise above it.
    pub fn note_stable(&mut self, reading: &Reading) {
        self.raise_floor(&reading.witness.restricted(|section| section == reading.section()));
    }

    /// Records that anything in `vector` may have been seen.
    pub fn record_whole(&mut self, vector: &Vector) {
        self.loose.extend(vector.beyond(&self.floor).sections());
        self.unsaved.floor |= self.floor.join(vector);
    }

    /// Records a reading in the session too.
    pub fn record_in_session(&mut self, reading: &Reading) {
        self.unsaved.session |= self.session.record_read(reading);
    }

    /// Records the attributes of a directory that a reading has only passed through.
    pub fn record_passed(&mut self, replica: NodeId, directory: &Occupant) {
        let attributes = directory.object.attributes.winners();
        self.note_object(directory.id, &directory.version, attributes, replica);
    }

    /// Records `update`, which was planned from `answers` and goes to `replica`.
    pub fn record_write(
        &mut self,
        replica: NodeId,
        answers: &[Answer],
        update: &Update,
        limit: usize,
    ) {
        let written = update.vector();
        self.ask_about(update);
        self.session.record_write(update);
        // A later write elsewhere must follow all that this one does.
        self.loose.extend(update.follows.beyond(&self.session.written).sections());
        self.session.written.join(&update.follows);
        self.unsaved.session = true;
        let changed =
            |occupants| Sighting { version: Some(&written), occupants, ..Sighting::default() };
        for answer in answers {
            for (depth, step) in answer.steps.iter().enumerate() {
                for directory in answer.directory_ids(depth) {
                    let occupants = step.occupants.iter().map(|occupant| occupant.id).collect();
                    let sighting =
                        Sighting { occupants, beneath: Some(&written), ..Sighting::default() };
                    self.note(Subject::name(directory, &step.name), sighting, replica);
                }
            }
            // An edit brings a deleted file back where it was.
            if let Some(gone) = answer.gone()
                && let Some(place) = gone.object.claim()
            {
                self.note(Subject::Name(place.value.slot.clone()), changed(vec![gone.id]), replica);
            }
            for occupant in answer.entries().flat_map(|entry| &entry.occupants) {
                let change = update.changes.get(&occupant.id);
                if let (Some(change), Some(slot)) = (change, &occupant.slot)
                    && !change.places.is_empty()
                    && occupant
                        .object
                        .link_at(slot)
                        .is_none_or(|link| change.places.contains_key(&link))
                    && !occupant.clone().after(update).object.links().contains(slot)
                {
                    self.note(Subject::Name(slot.clone()), changed(vec![]), replica);
                }
            }
        }
        for (&id, change) in &update.changes {
            for place in change.new_places().filter(|place| place.is_linked()) {
                self.note(Subject::Name(place.slot.clone()), changed(vec![id]), replica);
            }
            // A deleted object needs no entry, since the entry of its name covers it.
            let values = change.attributes.values();
            if change.new_places().all(Place::is_linked) || values != Attributes::default() {
                self.note_object(id, &written, Winners::of(values, &update.origin), replica);
            }
        }
        self.enforce_limit(limit);
    }

    /// Adds the dependencies of `update`, which an eventual write has not recorded, to what replicas are asked
    /// about. A cached page that lacks them could not follow the update.
    pub fn ask_about(&mut self, update: &Update) {
        self.seen.join(&update.depends.beyond(&self.floor));
    }

    fn note_object(&mut self, id: ObjectId, version: &Vector, seen: Winners, at: NodeId) {
        let attributes = if id.is_directory() { seen } else { Winners::default() };
        let sighting = Sighting { version: Some(version), attributes, ..Sighting::default() };
        self.note(Subject::Object(id), sighting, at);
    }

    fn note_name(&mut self, directories: &[ObjectId], entry: &Entry, beneath: &Vector, at: NodeId) {
        for &directory in directories {
            let occupants = entry.occupants.iter().map(|occupant| occupant.id).collect();
            let (version, beneath) = (Some(&entry.version), Some(beneath));
            let sighting = Sighting { version, occupants, beneath, ..Sighting::default() };
            self.note(Subject::name(directory, &entry.name), sighting, at);
        }
    }

    fn note(&mut self, subject: Subject, sighting: Sighting<'_>, replica: NodeId) {
        let nothing = Vector::default();
        let version = sighting.version.unwrap_or(&nothing);
        let beneath = sighting.beneath.unwrap_or(&nothing);
        if version.is_empty() && beneath.is_empty() && !self.entries.contains_key(&subject) {
            return;
        }
        let entry = self.entries.entry(subject.clone()).or_insert_with(|| ViewEntry {
            version: Vector::default(),
            occupants: Vec::new(),
            beneath: Vector::default(),
            attributes: Winners::default(),
            replica,
            age: 0,
        });
        let mut changed = entry.version.join(version) | entry.attributes.join(&sighting.attributes);
        if entry.occupants != sighting.occupants {
            // What was seen of an object that has left now belongs to the name's own history.
            if !entry.occupants.iter().all(|id| sighting.occupants.contains(id)) {
                entry.version.join(&std::mem::take(&mut entry.beneath));
            }
            entry.occupants = sighting.occupants;
            changed = true;
        }
        changed |= entry.beneath.join(beneath);
        if changed {
            (entry.replica, entry.age) = (replica, self.next_age);
            self.next_age += 1;
            self.seen.join(version);
            self.seen.join(beneath);
            self.unsaved.entries.insert(subject);
        }
    }
}
