//! How much a replica has left to catch up on. These are estimates for operators, and decide nothing.

use std::{collections::BTreeSet, fmt};

use bytesize::ByteSize;
use pawl_storage::{Result, codec, model::SectionId, replica::State};
use serde::{Deserialize, Serialize};

/// What a replica is known to lack of its peers' data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backlog {
    /// The updates that it lacks.
    pub updates: u64,
    /// The bytes left of the checkpoint, or of the batch of updates, that it is receiving.
    pub bytes: u64,
    /// Whether it has stopped because its disk is full.
    pub needs_room: bool,
}

impl Backlog {
    /// Whether nothing is known to be left.
    pub fn is_empty(&self) -> bool {
        self.updates == 0 && self.bytes == 0
    }
}

/// Words that follow "is catching up", such as ", with about 3.1 GiB left".
impl fmt::Display for Backlog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.updates, ByteSize(self.bytes)) {
            (0, ByteSize(0)) => {}
            (0, bytes) => write!(f, ", with about {bytes} left")?,
            (updates, ByteSize(0)) => write!(f, ", with {updates} updates left")?,
            (updates, bytes) => write!(f, ", with {updates} updates and at least {bytes} left")?,
        }
        if self.needs_room {
            f.write_str(", but its disk is full")?;
        }
        Ok(())
    }
}

/// Asks a replica for the approximate size in bytes of the checkpoints of some sections.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MeasureCheckpoint {
    /// The sections.
    pub sections: BTreeSet<SectionId>,
    /// Whether the caller keeps bodies.
    pub with_bodies: bool,
}

impl MeasureCheckpoint {
    /// Adds up the size by walking each section's tree.
    pub fn serve(&self, state: &State) -> Result<u64> {
        let held = state.knowledge.sections();
        let mut directories = Vec::from_iter(self.sections.intersection(&held).map(|it| it.top()));
        let mut total = 0u64;
        while let Some(directory) = directories.pop() {
            for entry in state.entries(&[directory]) {
                let entry = entry?;
                for occupant in &entry.occupants {
                    let mut bytes = codec::size(occupant) as u64;
                    if self.with_bodies {
                        let bodies = occupant.object.bodies().map(|body| body.data);
                        bytes = bodies.fold(bytes, u64::saturating_add);
                    }
                    // A file with several names is sent only once.
                    let names = if occupant.id.is_directory() { 1 } else { occupant.links.max(1) };
                    total = total.saturating_add(bytes / u64::from(names));
                }
                directories.extend(entry.directories().map(|found| found.id));
            }
        }
        Ok(total)
    }
}
