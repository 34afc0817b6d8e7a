//! Sparing most reads of the local replica their sync.
//!
//! One update is usually seen in several steps: a directory's times, then the name, then the file.
//! The first step syncs a *ceiling*, the versions that it has come across. The entries of a later step
//! that stays below it are only written. Should they be lost, the ceiling joins the floor at the next
//! start, and asks for no less than they did.
//!
//! That never shuts out the local replica, which holds the whole ceiling. Another replica's versions
//! could, so reads of those are always synced.

use pawl_storage::{backend::Durability, model::Vector, replica::Answer};

use super::View;
use crate::protocol::reading::{Reading, Witness};

impl View {
    /// How durable the changes must be that recording `reading` of the local replica has just made.
    pub fn raise_ceiling(&mut self, reading: &Reading) -> Durability {
        let (unsaved, Witness { heads, held, .. }) = (&mut self.unsaved, &reading.witness);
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

    /// Needs no sync: a power cut that spares this write has spared the entries before it.
    pub fn drop_ceiling(&mut self) {
        self.unsaved.ceiling |= !std::mem::take(&mut self.ceiling).is_empty();
    }

    /// Takes over a ceiling that an earlier start has left.
    pub(super) fn inherit_ceiling(&mut self, ceiling: &Vector) {
        self.record_whole(ceiling);
        self.unsaved.ceiling = true;
    }
}

fn versions(answer: &Answer) -> impl Iterator<Item = &Vector> {
    let names = answer.entries().map(|entry| &entry.version);
    names.chain(answer.occupants().map(|occupant| &occupant.version))
}
