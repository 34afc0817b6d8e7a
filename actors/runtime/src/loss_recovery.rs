//! Loss recovery: after a node was removed or a replica restored, this node stops waiting for the updates that are [lost](pawl_protocol::loss).

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use pawl_protocol::{
    catalog::Catalog,
    loss::{HolderPoll, HolderReport, Loss},
    membership::{Membership, ReplicaScope},
    message::Refusal,
    planted::Bug,
    replica::Command,
};
use pawl_storage::model::{Interest, NodeId, Vector};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tracing::error;

use crate::{
    mediator::Mediator,
    tasks::{
        supervisor::{Job, JobError},
        threads::blocking,
    },
};

/// The time between rounds while recovery is under way.
const BUSY_INTERVAL: Duration = Duration::from_millis(500);
const IDLE_INTERVAL: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);

/// Finds out which updates no node has any more, and writes them off.
pub struct Losses {
    mediator: Arc<Mediator>,
    catalog: watch::Receiver<Arc<Catalog>>,
    /// The nodes that were removed while they had a replica.
    lost: Mutex<BTreeSet<NodeId>>,
}

#[derive(Clone)]
pub struct LossRecovery {
    pub losses: Arc<Losses>,
    /// What was in the outbox at the last round.
    pub waiting: Vector,
}

impl Job for LossRecovery {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let losses = &self.losses;
        let Mediator { client, notifiers, .. } = &*losses.mediator;
        let removed = losses.lost.lock().clone();
        let is_stuck = client.read(|client| {
            let earlier = std::mem::replace(&mut self.waiting, client.outbox().vector());
            client.outbox().updates().any(|update| earlier.contains(&update.vector()))
        });
        let users = if removed.is_empty() { losses.users(is_stuck) } else { Some(BTreeSet::new()) };
        let has_minted = match users {
            Some(users) => losses.recover_from_loss(&removed, &users).await?,
            None => false,
        };
        let is_busy = has_minted || client.read(|client| client.must_recover_from(&removed));
        let interval = if is_busy { BUSY_INTERVAL } else { IDLE_INTERVAL };
        timeout(interval, notifiers.loss_recovery.wait()).await.ok();
        Ok(Duration::ZERO)
    }
}

impl Losses {
    pub fn new(mediator: Arc<Mediator>, catalog: watch::Receiver<Arc<Catalog>>) -> Self {
        Self { mediator, catalog, lost: Mutex::default() }
    }

    pub fn has_lost_replica(&self) -> bool {
        !self.lost.lock().is_empty()
    }

    pub fn set_lost(&self, removed: &BTreeSet<NodeId>) {
        if std::mem::replace(&mut *self.lost.lock(), removed.clone()) != *removed {
            self.mediator.notifiers.loss_recovery.notify();
        }
    }

    /// Answers a holder poll.
    pub fn report(&self, poll: &HolderPoll) -> Result<HolderReport, Refusal> {
        let Mediator { server, client, .. } = &*self.mediator;
        let knowledge = || server.replica.running().ok().map(|running| running.reader.knowledge());
        client.read(|client| poll.serve(client.outbox(), knowledge)).ok_or(Refusal::NotReady)
    }

    /// Every node that may use the volume, or `None` if there is no reason to look for a loss. There is one once a node
    /// has been removed, or if the outbox `is_stuck`. Neither is reason enough to give up on a node that is only away.
    fn users(&self, is_stuck: bool) -> Option<BTreeSet<NodeId>> {
        let catalog = self.catalog.borrow().clone();
        (is_stuck || !catalog.removed.is_empty()).then(|| catalog.users_of(&self.mediator.name))
    }

    /// Writes off what is lost, if every replica and all the `users` answer. Returns whether any write was minted again.
    pub async fn recover_from_loss(
        &self,
        removed: &BTreeSet<NodeId>,
        users: &BTreeSet<NodeId>,
    ) -> pawl_storage::Result<bool> {
        let Mediator { name, server, client, caches, .. } = &*self.mediator;
        let running = server.replica.running().ok();
        let knowledge = running.as_ref().map(|it| it.reader.knowledge()).unwrap_or_default();
        let members = running.as_ref().map(|it| &it.notice.members);
        let is_filling = knowledge.ready != Interest::All
            && users.is_empty()
            && members
                .is_some_and(|it| it.scope == ReplicaScope::FULL && it.service.is_interrupted);
        let awaited = client.read(|client| client.awaited(removed, &knowledge));
        let loss = if !awaited.is_empty() || is_filling {
            self.poll_holders(awaited, users).await
        } else {
            client.read(|client| client.must_recover_from(removed)).then(|| Loss::of(awaited, &[]))
        };
        let Some(mut loss) = loss else { return Ok(false) };
        // A volume whose replicas are all empty is probably about to be restored.
        if (loss.is_sourceless && !users.is_empty()) || Bug::WaitForTheLost.is_planted() {
            return Ok(false);
        }
        loss.is_sourceless &= is_filling;
        let is_new = loss.touches(knowledge.causes()) || loss.is_sourceless;
        if let Some(running) = running
            && is_new
        {
            running.submit(Command::WriteOff(loss.clone().into()), None).await.ok();
        }
        let chunks = server.chunks.clone();
        blocking(move || chunks.sync()).await?;
        let done = client.commit(|client| client.write_off(removed, &mut loss)).await?;
        if done.released + done.minted.len() > 0 {
            error!(
                volume = %name, entities = done.released, writes = done.minted.len(),
                "updates are lost for good: the entities that saw them are now shown older versions, and the writes that followed them are kept without them"
            );
            caches.refresh(None).await;
        }
        Ok(!done.minted.is_empty())
    }

    fn holder_poll(&self, of: Vector) -> HolderPoll {
        HolderPoll { membership: Membership::clone(&self.mediator.router.membership()), of }
    }

    async fn ask_holder(&self, node: NodeId, poll: &HolderPoll) -> Option<HolderReport> {
        if node == self.mediator.server.me {
            return self.report(poll).ok();
        }
        timeout(TIMEOUT, self.mediator.server.call(node, poll.clone())).await.ok()?.ok()
    }

    /// Whether a full replica besides `leaver` has caught up and holds the dots in `of`, waiting up to `wait` for that.
    pub async fn has_other_full_copy(&self, leaver: NodeId, of: Vector, wait: Duration) -> bool {
        let poll = self.holder_poll(of);
        let confirmation = async |node| {
            while !self.ask_holder(node, &poll).await.is_some_and(|it| it.can_replace(&poll.of)) {
                sleep(POLL).await;
            }
        };
        let full = poll.membership.0.iter().filter(|(_, scope)| **scope == ReplicaScope::FULL);
        let others = full.map(|(&node, _)| node).filter(|&node| node != leaver);
        let mut confirmations = FuturesUnordered::from_iter(others.map(confirmation));
        matches!(timeout(wait, confirmations.next()).await, Ok(Some(())))
    }

    /// Finds the dots in `of` that no node holds. Returns `None` unless every replica and all `users` answer.
    ///
    /// An update can pass from an outbox to a replica meanwhile, so the replicas are asked again after everyone else.
    async fn poll_holders(&self, of: Vector, users: &BTreeSet<NodeId>) -> Option<Loss> {
        let poll = self.holder_poll(of);
        let ask = async |nodes: BTreeSet<NodeId>| {
            join_all(nodes.into_iter().map(|node| self.ask_holder(node, &poll))).await
        };
        let server = &self.mediator.server;
        let replicas = BTreeSet::from_iter(poll.membership.0.keys().copied().chain([server.me]));
        let mut reports = ask(replicas.clone()).await.into_iter().collect::<Option<Vec<_>>>()?;
        if !Loss::of(poll.of.clone(), &reports).is_empty() {
            reports.extend(ask(users - &replicas).await.into_iter().collect::<Option<Vec<_>>>()?);
            let linked = server.peers.linked();
            reports.extend(ask(&(&linked - &replicas) - users).await.into_iter().flatten());
            reports.extend(ask(replicas).await.into_iter().collect::<Option<Vec<_>>>()?);
        }
        Some(Loss::of(poll.of, &reports))
    }
}
