//! `pawl sync`.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use pawl_storage::model::{Interest, NodeId};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    protocol::{
        message::{Barrier, Refusal},
        roster::Roster,
    },
    runtime::{Access, AccessError, LEAST_WAIT, RETRY, Volume, deadline},
};

impl Volume {
    /// Waits until this node and every replica hold all that any of them holds now, each of its own sections.
    pub async fn sync(self: &Arc<Self>, wait: Duration) -> Result<(), AccessError> {
        self.publish(None).await.map_err(AccessError::Unpublished)?;
        let limit = deadline(wait) + LEAST_WAIT;
        self.await_transactions(wait).await?;
        self.get_in_step(limit.saturating_duration_since(Instant::now() + LEAST_WAIT)).await?;
        if self.cache_size().is_some() {
            let late =
                |_| AccessError::NotInStep("what is pinned is still being fetched".to_owned());
            timeout_at(limit, self.restock(None)).await.map_err(late)??;
        }
        self.refresh_ways().await;
        self.mounts.refresh(None).await;
        Ok(())
    }

    async fn get_in_step(&self, wait: Duration) -> Result<(), AccessError> {
        let limit = deadline(wait);
        let left = || limit.saturating_duration_since(Instant::now());
        for entity in self.client.read(|client| client.outbox().entities()) {
            for section in self.client.read(|client| client.outbox().sections_of(&entity)) {
                let Some(last) =
                    self.client.read(|client| client.outbox().last_of(&entity, section))
                else {
                    continue;
                };
                let access = Access { entity: entity.clone(), wait: left(), ..Access::default() };
                let first = self.router.selected().unwrap_or(self.server.me);
                let delivered =
                    timeout_at(limit + LEAST_WAIT, self.delivery.deliver(&access, first, &last));
                let late = |_| AccessError::NotInStep("the outbox is not delivered".to_owned());
                delivered.await.map_err(late)??;
            }
        }

        let (mut backoff, mut obstacles) = (RETRY, BTreeMap::new());
        loop {
            let (members, sections) =
                (self.router.roster(), BTreeSet::from_iter(self.router.sections().ids()));
            // Only one that holds every section can tell when all are in step. The home does.
            for replica in self
                .router
                .usable(&Access::default())?
                .into_iter()
                .filter(|&it| members.of(it).interest == Interest::All)
            {
                let barrier = self.router.ask(
                    replica,
                    Barrier {
                        members: Roster::clone(&members),
                        sections: sections.clone(),
                        timeout: left(),
                    },
                );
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
                return Err(AccessError::NotInStep(
                    self.router.name_obstacles(&obstacles).to_string(),
                ));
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
