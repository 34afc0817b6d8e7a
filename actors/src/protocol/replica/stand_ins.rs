//! Registering stand-ins for the horizons that a lost replica may have had alone.

use pawl_storage::{
    Result,
    model::{Interest, Timestamp},
    replica::{StandIns, State},
};

use super::Replica;
use crate::protocol::{
    acknowledgement::{Members, Report},
    horizon,
};

impl Replica {
    /// Notes that the replica holds nothing. It then has nothing to keep for the replicas that were lost before.
    pub(super) fn begin_empty(&mut self, state: &mut State, members: &Members) {
        let are_due_for_own =
            members.service.has_included_me && members.portion.interest != Interest::NONE;
        self.note_stand_ins(state, StandIns { done_for: members.lost.clone(), are_due_for_own });
    }

    /// Registers stand-ins if a replica has been removed since the last time. It must come before any collection.
    pub(super) fn stand_in_for_removed(
        &mut self,
        state: &mut State,
        time: Timestamp,
    ) -> Result<()> {
        let lost = &self.news.members.lost;
        if lost.is_subset(&self.stand_ins.done_for) {
            return Ok(());
        }
        let done_for = &self.stand_ins.done_for | lost;
        self.note_stand_ins(state, StandIns { done_for, ..self.stand_ins });
        self.register_stand_ins(state, time)
    }

    /// The same for this node's earlier replica, once this one has all that `report` tells of, and so the bodies that that one had.
    pub(super) fn stand_in_for_own(
        &mut self,
        state: &mut State,
        report: &Report,
        time: Timestamp,
    ) -> Result<()> {
        if !self.stand_ins.are_due_for_own
            || !report.is_held_by(&state.ledger)
            || !state.ledger.ready.covers(&self.news.members.portion.interest)
        {
            return Ok(());
        }
        self.note_stand_ins(state, StandIns { are_due_for_own: false, ..self.stand_ins.clone() });
        self.register_stand_ins(state, time)
    }

    fn register_stand_ins(&mut self, state: &mut State, time: Timestamp) -> Result<()> {
        for section in state.ledger.sections() {
            let changes = horizon::stand_ins(section, &self.news.members.users, &mut self.seed);
            self.mint_own(state, changes, time)?;
        }
        Ok(())
    }

    fn note_stand_ins(&mut self, state: &mut State, stand_ins: StandIns) {
        if self.stand_ins != stand_ins {
            state.set_stand_ins(&stand_ins);
            self.stand_ins = stand_ins;
        }
    }
}
