//! Changing the scope of a replica.

use pawl_storage::{Result, model::Interest, replica::State};

use super::Replica;
use crate::{
    acknowledgement::{Members, Standing},
    membership::ReplicaScope,
};

/// The cache size of a replica that stays without bodies although the catalog gives it no cache.
const FALLBACK_CACHE: u64 = 1 << 30;

impl Replica {
    /// Adopts `members`, but gives up no data that has not been drained to the home. The catalog can ask for that
    /// after a backup was restored, or when two sides of a partition both added the replica. The node then corrects it.
    pub(super) fn adopt(&mut self, state: &mut State, mut members: Members) -> Result<()> {
        let ReplicaScope { interest, cache } = members.scope.clone();
        let was_bodiless = state.knowledge.bodiless;
        let begun = Interest::from_iter(
            state.knowledge.sections().into_iter().chain(state.transfer()?.map(|at| at.section)),
        );
        let held = state.knowledge.ready.joined(&begun);
        let gives_up =
            !interest.covers(&held) || (was_bodiless != cache.is_some() && held != Interest::NONE);
        if gives_up && state.knowledge.drained != Some((interest.clone(), cache.is_some())) {
            let cache = was_bodiless.then_some(cache.unwrap_or(FALLBACK_CACHE));
            members.scope = ReplicaScope { interest: interest.joined(&held), cache };
            members.standing = Standing::Withholding;
        } else {
            // To keep bodies again, the replica starts empty, since a checkpoint brings them all.
            let keep =
                if was_bodiless && cache.is_none() { Interest::NONE } else { interest.clone() };
            if !keep.covers(&held) {
                self.outside_commit(state, |store| store.keep_only(&keep))?;
                self.writers.retain(|(_, section), _| keep.has(*section));
            }
            let scope = (interest.clone(), cache.is_some());
            state.knowledge.drained.take_if(|drained| *drained == scope);
            state.knowledge.bodiless = cache.is_some();
        }
        if held == Interest::NONE {
            self.begin_empty(state, &members);
        }
        // When the last other full replica has been removed, there is nothing more to catch up with.
        let is_last = members.service.is_interrupted
            && members.scope == ReplicaScope::FULL
            && members.others.0.values().all(|other| *other != ReplicaScope::FULL);
        let is_new_volume = members.standing == Standing::Founder && !members.service.has_begun;
        if is_last || (is_new_volume && held == Interest::NONE && !state.knowledge.is_salvaged) {
            state.knowledge.ready = interest;
        }
        state.knowledge.has_caught_up |= is_last || members.others.0.is_empty();
        for (&section, rows) in &mut state.knowledge.rows {
            rows.retain(|&member, _| members.others.of(member).interest.has(section));
        }
        self.notice.members = members.into();
        Ok(())
    }
}
