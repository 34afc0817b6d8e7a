//! `pawl sync`.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use pawl_protocol::{
    membership::Membership,
    message::{Barrier, Refusal},
};
use pawl_storage::model::{Interest, NodeId};
use tokio::time::{Instant, sleep, timeout_at};

use super::Volume;
use crate::{
    access::Access,
    error::access::{AccessError, Result},
    timing::{LEAST_WAIT, RETRY, deadline},
};

impl Volume {
    /// Waits until this node and every replica hold all that any of them holds now, each of its own sections.
    pub async fn sync(&self, wait: Duration) -> Result {
        self.caches.publish_with_mappings().await.map_err(AccessError::Unpublished)?;
        let limit = deadline(wait) + LEAST_WAIT;
        self.transactions.await_rest(wait).await?;
        self.converge(limit.saturating_duration_since(Instant::now() + LEAST_WAIT)).await?;
        if self.pins.cache_size().is_some() {
            let late = |_| AccessError::NotInStep("what is pinned is still being fetched".into());
            timeout_at(limit, self.pins.prefetch(None)).await.map_err(late)??;
        }
        self.mediator.ancestors.refresh().await;
        self.caches.refresh_thoroughly().await;
        Ok(())
    }

    /// Delivers the outbox, and then waits at a barrier until every replica has acknowledged everything.
    async fn converge(&self, wait: Duration) -> Result {
        let limit = deadline(wait);
        let left = || limit.saturating_duration_since(Instant::now());
        for entity in self.client.read(|client| client.outbox().entities()) {
            for section in self.client.read(|client| client.outbox().sections_of(&entity)) {
                let last = self.client.read(|client| client.outbox().last_of(&entity, section));
                let Some(last) = last else { continue };
                let access = Access { entity: entity.clone(), wait: left(), ..Access::default() };
                let first = self.router.selected().unwrap_or(self.server.me);
                let delivery = self.mediator.delivery.deliver(&access, first, &last);
                let late = |_| AccessError::NotInStep("the outbox is not delivered".to_owned());
                timeout_at(limit + LEAST_WAIT, delivery).await.map_err(late)??;
            }
        }

        let mut backoff = RETRY;
        let mut obstacles = BTreeMap::new();
        loop {
            let membership = self.router.membership();
            let sections = BTreeSet::from_iter(self.router.sections().ids());
            // Only a replica that holds every section can tell when all are in step. The home is such a replica.
            let usable = self.router.usable(&Access::default())?.into_iter();
            for replica in usable.filter(|&it| membership.of(it).interest == Interest::All) {
                let members = Membership::clone(&membership);
                let barrier = Barrier { members, sections: sections.clone(), timeout: left() };
                let barrier = self.router.ask(replica, barrier);
                match timeout_at(limit + LEAST_WAIT, barrier).await.unwrap_or(Err(Refusal::Late)) {
                    Ok(()) => return Ok(()),
                    Err(Refusal::Unacknowledged(lagging)) => return Err(self.lagging(&lagging)),
                    Err(refusal) => obstacles.insert(replica, refusal.into()),
                };
                if left().is_zero() {
                    break;
                }
            }
            if left().is_zero() {
                let obstacles = self.router.name_obstacles(&obstacles);
                return Err(AccessError::NotInStep(obstacles.to_string()));
            }
            sleep(backoff.delay().min(left())).await;
        }
    }

    fn lagging(&self, lagging: &[NodeId]) -> AccessError {
        let replicas = self.router.replicas();
        let names = replicas.iter().filter(|(id, _)| lagging.contains(id));
        let names = Vec::from_iter(names.map(|(_, name)| name.as_str()));
        AccessError::NotInStep(format!("no acknowledgement from {}", names.join(", ")))
    }
}
