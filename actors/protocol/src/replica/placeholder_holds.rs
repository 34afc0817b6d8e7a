//! Registers placeholder holds for the GC holds that only a lost replica may have had.

use pawl_storage::{
    Result,
    model::{Interest, Timestamp},
    replica::{PlaceholderHolds, State},
};

use super::Replica;
use crate::{
    acknowledgement::{Members, Report},
    gc_hold,
};

impl Replica {
    /// Notes that the replica is empty, and so has nothing to keep on behalf of replicas that were lost earlier.
    pub(super) fn begin_empty(&mut self, state: &mut State, members: &Members) {
        let are_due_for_own =
            members.service.has_included_me && members.scope.interest != Interest::NONE;
        let holds = PlaceholderHolds { done_for: members.lost.clone(), are_due_for_own };
        self.note_placeholder_holds(state, holds);
    }

    /// Registers placeholder holds if a replica has been removed since the last call. It must precede any collection.
    pub(super) fn replace_holds_of_removed(
        &mut self,
        state: &mut State,
        time: Timestamp,
    ) -> Result<()> {
        let lost = &self.notice.members.lost;
        if lost.is_subset(&self.placeholder_holds.done_for) {
            return Ok(());
        }
        let done_for = &self.placeholder_holds.done_for | lost;
        self.note_placeholder_holds(state, PlaceholderHolds { done_for, ..self.placeholder_holds });
        self.register_placeholder_holds(state, time)
    }

    /// Registers placeholder holds for this node's earlier replica. That waits until this replica holds all that
    /// `report` names, and so has the bodies that the earlier replica had.
    pub(super) fn replace_own_holds(
        &mut self,
        state: &mut State,
        report: &Report,
        time: Timestamp,
    ) -> Result<()> {
        if !self.placeholder_holds.are_due_for_own
            || !report.is_held_by(&state.knowledge)
            || !state.knowledge.ready.covers(&self.notice.members.scope.interest)
        {
            return Ok(());
        }
        let holds = PlaceholderHolds { are_due_for_own: false, ..self.placeholder_holds.clone() };
        self.note_placeholder_holds(state, holds);
        self.register_placeholder_holds(state, time)
    }

    fn register_placeholder_holds(&mut self, state: &mut State, time: Timestamp) -> Result<()> {
        for section in state.knowledge.sections() {
            let changes =
                gc_hold::placeholder_holds(section, &self.notice.members.users, &mut self.seed);
            self.mint_own(state, changes, time)?;
        }
        Ok(())
    }

    fn note_placeholder_holds(&mut self, state: &mut State, placeholder_holds: PlaceholderHolds) {
        if self.placeholder_holds != placeholder_holds {
            state.set_placeholder_holds(&placeholder_holds);
            self.placeholder_holds = placeholder_holds;
        }
    }
}
