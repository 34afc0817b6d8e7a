//! Ceilings let most reads of the local replica go without a sync.
//!
//! One update is usually seen in several steps: a directory's times, then the name, then the file.
//! The first step syncs a *ceiling*: an upper bound on the versions that it has come across. A later step
//! that stays below the ceiling writes its entries without a sync. If a crash loses them, the ceiling joins
//! the floor at the next start, and asks for no less than they did.
//!
//! That never shuts out the local replica, which holds the whole ceiling. Versions from another replica
//! could shut it out, so reads of other replicas are always synced.

use pawl_storage::{backend::Durability, model::Vector, replica::Answer};

use super::View;
use crate::reading::{Reading, Witness};

impl View {
    /// Raises the ceiling over a just-recorded `reading` of the local replica. Returns the durability it needs.
    pub fn raise_ceiling(&mut self, reading: &Reading) -> Durability {
        let unsaved = &mut self.unsaved;
        let Witness { heads, held, .. } = &reading.witness;
        if unsaved.floor || !unsaved.entries.is_empty() {
            let mut added = heads.within(reading.section());
            if !unsaved.entries.is_empty() {
                added.join(&reading.answers.iter().flat_map(versions).sum());
            }
            if self.ceiling.join(&added) {
                // What the entity has seen and the replica holds will soon be stable, and raise the floor.
                self.ceiling.join(&held.within(reading.section()));
                unsaved.ceiling = true;
            }
        }
        if unsaved.ceiling || unsaved.session { Durability::Synced } else { Durability::Buffered }
    }

    /// Drops the ceiling. That needs no sync: if this write survives a power cut, so do the entries before it.
    pub fn drop_ceiling(&mut self) {
        self.unsaved.ceiling |= !std::mem::take(&mut self.ceiling).is_empty();
    }

    /// Joins a ceiling that an earlier start has left into the floor.
    pub(super) fn inherit_ceiling(&mut self, ceiling: &Vector) {
        self.record_whole(ceiling);
        self.unsaved.ceiling = true;
    }
}

fn versions(answer: &Answer) -> impl Iterator<Item = &Vector> {
    let names = answer.entries().map(|entry| &entry.version);
    names.chain(answer.occupants().map(|occupant| &occupant.version))
}
