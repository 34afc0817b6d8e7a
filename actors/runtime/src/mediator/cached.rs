//! The mediator's reads for a mount, which are answered from the entity's directory cache if they can be.
//!
//! The local replica says when it changes, so its cached pages stay true until then. A far replica costs too much to ask
//! for each name, so its pages are used for [`MAX_AGE`]. A near replica is always asked.

use std::time::Duration;

use pawl_protocol::{
    directory_cache::{CacheFilter, CacheHit, DirectoryCache},
    reading::{Reading, Wanted},
    session::Purpose,
};
use pawl_storage::{
    backend::Durability,
    model::{EntityName, Name, NodeId},
    replica::Route,
};

use super::{Caching, Mediator, Result, pending::Pending};
use crate::{access::Access, env::uptime, timing::LEAST_WAIT};

/// How long what a far replica has shown is taken to be true.
pub const MAX_AGE: Duration = Duration::from_secs(1);

/// A reading, from wherever it came.
pub struct Seen {
    /// The replica that has answered.
    pub replica: NodeId,
    /// Its answer.
    pub reading: Reading,
    /// For how long the replica may have had something newer, besides the time that the read took.
    pub age: Duration,
}

impl Mediator {
    /// Like [`consult`](Self::consult), but if `since` is given, cached pages that were read after that uptime may answer.
    pub async fn read_cached(
        &self,
        access: &Access,
        since: Option<Duration>,
        mut wanted: Wanted,
        gc_hold: Option<&Name>,
    ) -> Result<Seen> {
        self.router.direct(&mut wanted)?;
        let may_use_cache = since.is_some()
            && access.transaction.is_none()
            && self.pending_for(access) == Pending::Nothing
            && self.ancestors.look_up(access, &wanted).is_none();
        let purpose = gc_hold.map_or(Purpose::Read, |_| Purpose::Write);
        let best = self.router.candidates(access, wanted.section(), purpose)?.first().copied();
        let mut caching = Caching::Off;
        if may_use_cache && let Some((time, replica)) = since.zip(best) {
            if replica == self.server.me {
                caching = Caching::On;
                let filter = CacheFilter { replica, time, gc_hold: None };
                if let Some(seen) = self.try_cache(access, &filter, &wanted).await? {
                    return Ok(Seen { age: Duration::ZERO, ..seen });
                }
            } else if self.router.is_far(replica) {
                caching = Caching::On;
                let filter = CacheFilter { replica, time, gc_hold: gc_hold.cloned() };
                if let Some(seen) = Box::pin(self.read_cached_far(access, filter, &wanted)).await? {
                    return Ok(seen);
                }
            }
        }
        let (replica, reading) =
            Box::pin(self.consult(access, &mut wanted, gc_hold, caching)).await?;
        Ok(Seen { replica, reading, age: Duration::ZERO })
    }

    /// Answers from a far replica's cached pages, and prefetches whole pages of a directory that is much used.
    /// Returns `None` if the replica must be asked after all.
    async fn read_cached_far(
        &self,
        access: &Access,
        mut filter: CacheFilter,
        wanted: &Wanted,
    ) -> Result<Option<Seen>> {
        let entity = &access.entity;
        let route = only_route(wanted);
        filter.time = filter.time.max(uptime().saturating_sub(MAX_AGE));
        self.with_directory_cache(entity, |it| route.map(|route| it.note_lookup(route)));
        loop {
            let seen = self.try_cache(access, &filter, wanted).await?;
            let missed = if seen.is_none() { route } else { None };
            let Some(page) = self.with_directory_cache(entity, |it| it.page_for(missed?)) else {
                return Ok(seen);
            };
            // Otherwise the page would come twice, first without the entity's own writes.
            if let Some(last) = self.client.last_in_outbox(entity, wanted.section()) {
                self.delivery.send_within(LEAST_WAIT, entity, filter.replica, &last).await.ok();
            }
            // A replica may be too old for the page, and not for the name.
            let hasty =
                Access { wait: 2 * self.router.round_trip(filter.replica), ..access.clone() };
            let mut page = Wanted::Paths(vec![page]);
            let current_gc_hold = || self.client.read(|client| client.current_gc_hold(uptime()));
            let gc_hold = filter.gc_hold.clone().or_else(current_gc_hold);
            let prefetch = self.consult(&hasty, &mut page, gc_hold.as_ref(), Caching::Speculative);
            if !prefetch.await.is_ok_and(|(replica, _)| replica == filter.replica) {
                return Ok(None);
            }
        }
    }

    async fn try_cache(
        &self,
        access: &Access,
        filter: &CacheFilter,
        wanted: &Wanted,
    ) -> Result<Option<Seen>> {
        let (hit, ticket) = self.client.change(Durability::Synced, |client| {
            client.read_cached((&access.entity, access.consistency), filter, wanted)
        });
        let Some(CacheHit { reading, time, .. }) = hit else { return Ok(None) };
        self.client.saved(ticket).await?;
        Ok(Some(Seen { replica: filter.replica, reading, age: uptime().saturating_sub(time) }))
    }

    pub fn with_directory_cache<T>(
        &self,
        entity: &EntityName,
        work: impl FnOnce(&mut DirectoryCache) -> Option<T>,
    ) -> Option<T> {
        self.client.change_buffered(|client| work(client.directory_cache(entity)?))
    }
}

fn only_route(wanted: &Wanted) -> Option<&Route> {
    match wanted {
        Wanted::Lookup(route) => Some(route),
        Wanted::Paths(queries) if queries.len() == 1 => Some(&queries[0].route),
        _ => None,
    }
}
