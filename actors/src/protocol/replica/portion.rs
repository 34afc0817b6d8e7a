//! A replica's part in a change of what it holds.

use pawl_storage::{Result, model::Interest, replica::State};

use super::Replica;
use crate::protocol::{
    acknowledgement::{Members, Standing},
    roster::Portion,
};

/// The cache of a replica that stays without bodies although the catalog gives it none.
const FALLBACK_CACHE: u64 = 1 << 30;

impl Replica {
    /// Goes by `members`, but gives up nothing that it has not drained. The catalog can say so after a backup was restored, or
    /// two sides of a partition have both added the replica. Its node then puts the catalog right.
    pub(super) fn adopt(&mut self, state: &mut State, mut members: Members) -> Result<()> {
        let (Portion { interest, cache }, was_bodiless) =
            (members.portion.clone(), state.ledger.bodiless);
        let begun = Interest::from_iter(
            state.ledger.sections().into_iter().chain(state.transfer()?.map(|at| at.section)),
        );
        let held = state.ledger.ready.joined(&begun);
        let gives_up =
            !interest.covers(&held) || (was_bodiless != cache.is_some() && held != Interest::NONE);
        if gives_up && state.ledger.drained != Some((interest.clone(), cache.is_some())) {
            let cache = was_bodiless.then_some(cache.unwrap_or(FALLBACK_CACHE));
            (members.portion, members.standing) =
                (Portion { interest: interest.joined(&held), cache }, Standing::Withholding);
        } else {
            // To have bodies again it begins anew, since a checkpoint brings them all.
            let keep =
                if was_bodiless && cache.is_none() { Interest::NONE } else { interest.clone() };
            if !keep.covers(&held) {
                self.outside_commit(state, |store| store.keep_only(&keep))?;
                self.writers.retain(|(_, section), _| keep.has(*section));
                self.news.arrivals += 1;
            }
            state.ledger.drained.take_if(|drained| *drained == (interest.clone(), cache.is_some()));
            state.ledger.bodiless = cache.is_some();
        }
        if held == Interest::NONE {
            self.begin_empty(state, &members);
        }
        // When the last other full replica has been removed, there is nothing more to catch up with.
        let is_last = members.service.is_interrupted
            && members.portion == Portion::FULL
            && members.others.0.values().all(|other| *other != Portion::FULL);
        if is_last
            || (members.standing == Standing::Founder
                && !members.service.has_begun
                && held == Interest::NONE
                && !state.ledger.is_salvaged)
        {
            state.ledger.ready = interest;
        }
        state.ledger.has_met |= is_last || members.others.0.is_empty();
        for (&section, rows) in &mut state.ledger.rows {
            rows.retain(|&member, _| members.others.of(member).interest.has(section));
        }
        self.news.members = members.into();
        Ok(())
    }
}
