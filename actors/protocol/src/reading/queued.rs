//! Reading at a replica that cannot take the entity's own writes yet.
//!
//! A write waits in the outbox while no replica in reach has all that it depends on. The entity has seen those causes, so it
//! may see the write too. The replica lays the writes over a snapshot, and answers from that without storing anything. The
//! view judges the answer as it does any other, so whatever needs the missing causes themselves is still refused.

use pawl_storage::{
    Result,
    model::{Dot, Update, Vector},
    replica::State,
};
use serde::{Deserialize, Serialize};

use super::{Read, Reading};

/// A [`Read`] of the replica's state together with some updates from the caller's outbox.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadWithQueued {
    /// The read.
    pub read: Read,
    /// The entity's updates in the section that is read, in their order.
    pub queued: Vec<Update>,
}

impl ReadWithQueued {
    /// The most updates that one such read carries.
    pub const MAX_UPDATES: usize = 4096;
    /// The most bytes of them.
    pub const MAX_BYTES: usize = 2 << 20;

    /// Answers from `state`, which must never be committed.
    pub fn serve(&self, mut state: State) -> Result<Reading> {
        let section = self.read.wanted.section();
        let mut applied = Vector::default();
        for update in self.queued.iter().take(Self::MAX_UPDATES).filter(|it| it.section == section)
        {
            let dot = update.dot();
            if state.knowledge.has(section, dot) {
                continue;
            }
            // A vector that has a dot has all of its writer's earlier ones.
            let previous = Dot { counter: dot.counter.saturating_sub(1), ..dot };
            let is_next = state.knowledge.has(section, previous) || applied.has(section, previous);
            if !is_next || !state.apply_ahead(update)? {
                break;
            }
            applied.add(section, dot);
        }
        let mut reading = self.read.serve(&state)?;
        reading.witness.held.join(&applied.meet(&self.read.asked));
        Ok(reading)
    }
}
