//! The mediator's reads for a mount, which are answered from the entity's recollection if they can be.
//!
//! The local replica says when it changes, so what it has shown stays true until then. A far one
//! costs too much to ask for each name. A near one is always asked.

use std::{ops::Bound, time::Duration};

use pawl_storage::{
    backend::Durability,
    model::{EntityName, Extent, Name, NodeId, ObjectId},
    replica::Route,
};

use super::Keep;
use crate::{
    protocol::{
        reading::{Reading, Wanted},
        recollection::{Recalled, Recollection, Since},
        session::Purpose,
    },
    runtime::{Access, AccessError, LEAST_WAIT, Volume, transactions::Pending, uptime},
};

/// How long what a far replica has shown is taken to be true.
pub const MAX_AGE: Duration = Duration::from_secs(1);

/// A reading, from wherever it came.
pub struct Seen {
    pub replica: NodeId,
    pub reading: Reading,
    /// For how long the replica may have had something newer, besides the time that the read took.
    pub age: Duration,
}

impl Volume {
    /// Like [`consult`](Self::consult), but content with what was read after `since`, if that is given.
    pub(crate) async fn recall(
        &self,
        (access, since): (&Access, Option<Duration>),
        mut wanted: Wanted,
        horizon: Option<&Name>,
    ) -> Result<Seen, AccessError> {
        self.router.direct(&mut wanted)?;
        let since = since.filter(|_| {
            access.transaction.is_none()
                && self.pending_for(access) == Pending::Nothing
                && self.walk_way(access, &wanted).is_none()
        });
        let purpose = horizon.map_or(Purpose::Read, |_| Purpose::Write);
        let best = self.router.candidates(access, wanted.section(), purpose)?.first().copied();
        let best = best.filter(|&best| best == self.server.me || self.router.is_far(best));
        let recalled = match since.zip(best) {
            Some((time, replica)) if replica == self.server.me => {
                let seen = self
                    .try_recall(access, &Since { replica, time, horizon: None }, &wanted)
                    .await?;
                seen.map(|seen| Seen { age: Duration::ZERO, ..seen })
            }
            Some((time, replica)) => {
                let since = Since { replica, time, horizon: horizon.cloned() };
                Box::pin(self.recall_far(access, since, &wanted)).await?
            }
            None => None,
        };
        if let Some(seen) = recalled {
            return Ok(seen);
        }
        let keep = since.and(best).map_or(Keep::Nothing, |_| Keep::Shown);
        let (replica, reading) = Box::pin(self.consult(access, &mut wanted, horizon, keep)).await?;
        Ok(Seen { replica, reading, age: Duration::ZERO })
    }

    /// In a directory that is much used, it asks for whole pages.
    async fn recall_far(
        &self,
        access: &Access,
        mut since: Since,
        wanted: &Wanted,
    ) -> Result<Option<Seen>, AccessError> {
        let (entity, route) = (&access.entity, only_route(wanted));
        since.time = since.time.max(uptime().saturating_sub(MAX_AGE));
        self.recollect(entity, |it| route.map(|route| it.note_lookup(route)));
        loop {
            let seen = self.try_recall(access, &since, wanted).await?;
            let Some(page) =
                self.recollect(entity, |it| it.page_for(route.filter(|_| seen.is_none())?))
            else {
                return Ok(seen);
            };
            // Otherwise the page would come twice, first without the entity's own writes.
            if let Some(last) =
                self.client.read(|client| client.outbox().last_of(entity, wanted.section()))
            {
                self.delivery.send_within(LEAST_WAIT, (entity, &last), since.replica).await.ok();
            }
            // A replica may be too old for the page, and not for the name.
            let hasty =
                Access { wait: 2 * self.router.round_trip(since.replica), ..access.clone() };
            let (mut page, horizon) = (Wanted::Paths(vec![page]), since.horizon.clone());
            let horizon =
                horizon.or_else(|| self.client.read(|client| client.current_horizon(uptime())));
            if !self
                .consult(&hasty, &mut page, horizon.as_ref(), Keep::Speculatively)
                .await
                .is_ok_and(|(at, _)| at == since.replica)
            {
                return Ok(None);
            }
        }
    }

    async fn try_recall(
        &self,
        access: &Access,
        since: &Since,
        wanted: &Wanted,
    ) -> Result<Option<Seen>, AccessError> {
        let (recalled, ticket) = self.client.change(Durability::Synced, |client| {
            client.recall((&access.entity, access.consistency), since, wanted)
        });
        let Some(Recalled { reading, time, .. }) = recalled else { return Ok(None) };
        self.client.saved(ticket).await?;
        Ok(Some(Seen { replica: since.replica, reading, age: uptime().saturating_sub(time) }))
    }

    /// The first `count` bodies that `entity` has listed in `directory`, from `after` on.
    pub(crate) fn listed_bodies(
        &self,
        entity: &EntityName,
        directory: ObjectId,
        after: Bound<&Name>,
        count: usize,
    ) -> Vec<Extent> {
        self.recollect(entity, |it| Some(it.bodies(directory, after).take(count).collect()))
            .unwrap_or_default()
    }

    fn recollect<T>(
        &self,
        entity: &EntityName,
        work: impl FnOnce(&mut Recollection) -> Option<T>,
    ) -> Option<T> {
        self.client.change(Durability::Buffered, |client| work(client.recollection(entity)?)).0
    }
}

fn only_route(wanted: &Wanted) -> Option<&Route> {
    match wanted {
        Wanted::Glance(route) => Some(route),
        Wanted::Paths(queries) if queries.len() == 1 => Some(&queries[0].route),
        _ => None,
    }
}
