//! Registering stand-ins for the horizons that a lost replica may have had alone.

use pawl_storage::{
    Result,
    model::{Interest, Timestamp},
    replica::{Ledger, StandIns, State},
};

use super::Replica;
use crate::protocol::{acknowledgement::Members, horizon};

impl Replica {
    /// Notes that the replica holds nothing. It then has nothing to keep for the replicas that were lost before.
    pub(super) fn begin_empty(&mut self, state: &mut State, members: &Members) {
        let are_due_for_own =
            members.service.has_included_me && members.portion.interest != Interest::NONE;
        self.note_stand_ins(state, StandIns { done_for: members.lost.clone(), are_due_for_own });
    }

    /// Registers a stand-in for each user, if a replica has been lost since the last time. It must come before any collection.
    pub(super) fn stand_in(&mut self, state: &mut State, time: Timestamp) -> Result<()> {
        if !self.owes_stand_ins(&state.ledger) {
            return Ok(());
        }
        let members = self.news.members.clone();
        for section in state.ledger.sections() {
            let changes = horizon::stand_ins(section, &members.users, &mut self.seed);
            self.mint_own(state, changes, time)?;
        }
        let done_for = &self.stand_ins.done_for | &members.lost;
        self.note_stand_ins(state, StandIns { done_for, are_due_for_own: false });
        Ok(())
    }

    fn owes_stand_ins(&self, ledger: &Ledger) -> bool {
        let members = &self.news.members;
        !members.lost.is_subset(&self.stand_ins.done_for)
            || (self.stand_ins.are_due_for_own && ledger.ready.covers(&members.portion.interest))
    }

    fn note_stand_ins(&mut self, state: &mut State, stand_ins: StandIns) {
        if self.stand_ins != stand_ins {
            state.set_stand_ins(&stand_ins);
            self.stand_ins = stand_ins;
        }
    }
}
