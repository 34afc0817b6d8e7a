//! Sessions that their users carry, as tokens. A node keeps nothing of them between requests, and they share its writers.

use pawl_storage::model::{Draft, EntityName, NodeId, Vector};

use super::{
    consistency::Consistency,
    outbox::Outbox,
    reading::Reading,
    session::{Guarantees, Purpose, Session},
};

/// How many writers carried sessions can have for one replica.
const MAX_WRITERS: usize = 16;

impl Session {
    /// Says whether `reading`, which must also be `fresh`, may be used, and records it if so.
    pub fn admit_carried(
        &mut self,
        (consistency, purpose): (Consistency, Purpose),
        fresh: &Vector,
        reading: &Reading,
    ) -> bool {
        let Some(guarantees) = guarantees(consistency) else { return true };
        let mut required = self.required(guarantees, purpose);
        required.vector.join(fresh);
        required
            .is_met(reading.section(), &reading.witness)
            .then(|| self.record_read(reading))
            .is_some()
    }

    /// Puts `draft`, which was planned from `reading`, after all that it must follow.
    pub fn order_carried(&self, consistency: Consistency, draft: &mut Draft, reading: &Reading) {
        self.order(draft, &reading.witness.held);
        if let Some(guarantees) = guarantees(consistency) {
            draft
                .follows
                .join(&self.required(guarantees, Purpose::Write).vector.outside(draft.section));
        }
    }
}

/// A token cannot tell one object from another, so a view takes all four.
fn guarantees(consistency: Consistency) -> Option<Guarantees> {
    (consistency != Consistency::Eventual)
        .then(|| consistency.guarantees().unwrap_or(Guarantees::ALL))
}

/// The entity that carried sessions write as, when they need no outbox.
pub fn entity() -> EntityName {
    "session".parse().unwrap_or_else(|_| EntityName::machine())
}

/// The one that they write as at another node's `replica`. One that is held up is passed over.
pub fn entity_at(replica: NodeId, outbox: &Outbox) -> EntityName {
    let mut names = (0..MAX_WRITERS).filter_map(|n| format!("session.{replica}.{n}").parse().ok());
    let free = names.clone().find(|name| !outbox.is_held_up(name, replica));
    free.or(names.next()).unwrap_or_else(entity)
}
