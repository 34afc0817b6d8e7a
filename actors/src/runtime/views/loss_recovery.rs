//! Loss recovery: once a node has been removed, it has this node stop waiting for what is [lost](crate::protocol::loss).

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use pawl_storage::model::{Interest, NodeId, Vector};
use ractor::ActorProcessingErr;
use tokio::time::{sleep, timeout};
use tracing::error;

use crate::{
    protocol::{
        loss::{Census, Count, Loss},
        message::Refusal,
        replica::Command,
        roster::{Portion, Roster},
    },
    runtime::{Volume, blocking, tasks::supervisor::Job},
};

/// How often it looks, while the views are yet to be released and afterwards.
const INTERVALS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));
const TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);

pub struct LossRecovery(pub Arc<Volume>);

impl Job for LossRecovery {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let (volume, removed) = (&self.0, self.0.lost.lock().clone());
        let witnesses = if removed.is_empty() { volume.witnesses() } else { Some(BTreeSet::new()) };
        let is_busy = match witnesses {
            Some(witnesses) => volume.recover_from_loss(&removed, &witnesses).await?,
            None => false,
        } || volume.client.read(|client| client.must_reckon(&removed));
        timeout(
            if is_busy { INTERVALS.0 } else { INTERVALS.1 },
            volume.notifiers.loss_recovery.wait(),
        )
        .await
        .ok();
        Ok(Duration::ZERO)
    }
}

impl Volume {
    pub(crate) fn set_lost(&self, removed: &BTreeSet<NodeId>) {
        if std::mem::replace(&mut *self.lost.lock(), removed.clone()) != *removed {
            self.notifiers.loss_recovery.notify();
        }
    }

    pub(crate) fn count(&self, census: &Census) -> Result<Count, Refusal> {
        let ledger = || self.server.running().ok().map(|running| running.reader.ledger());
        self.client.read(|client| census.serve(client.outbox(), ledger)).ok_or(Refusal::NotReady)
    }

    /// Every node that may use the volume, once any has been removed. Even one without a replica can take along the cause of a
    /// write that it has delivered. That is too rare to give up on a node that is only away.
    fn witnesses(&self) -> Option<BTreeSet<NodeId>> {
        let catalog = self.host.upgrade()?.catalog.borrow().clone();
        (!catalog.removed.is_empty()).then(|| catalog.users_of(&self.name))
    }

    /// Writes off what is lost, if every replica and all the `witnesses` answer. Says whether any write was minted again.
    pub(crate) async fn recover_from_loss(
        &self,
        removed: &BTreeSet<NodeId>,
        witnesses: &BTreeSet<NodeId>,
    ) -> pawl_storage::Result<bool> {
        let running = self.server.running().ok();
        let ledger = running.as_ref().map(|running| running.reader.ledger()).unwrap_or_default();
        let is_filling = ledger.ready != Interest::All
            && witnesses.is_empty()
            && running.as_ref().is_some_and(|it| {
                it.news.members.portion == Portion::FULL && it.news.members.service.is_interrupted
            });
        let awaited = self.client.read(|client| client.awaited(removed, &ledger));
        let loss = match awaited.is_empty() && !is_filling {
            true if !self.client.read(|client| client.must_reckon(removed)) => None,
            true => Some(Loss::of(awaited, &[])),
            false => self.take_census(awaited, witnesses).await,
        };
        let Some(mut loss) = loss else { return Ok(false) };
        loss.is_sourceless &= is_filling;
        let is_news = loss.touches(ledger.causes()) || loss.is_sourceless;
        if let Some(running) = running.filter(|_| is_news) {
            running.submit(Command::WriteOff(loss.clone().into()), None).await.ok();
        }
        let chunks = self.server.chunks.clone();
        blocking(move || chunks.sync()).await?;
        let done = self.client.commit(|client| client.write_off(removed, &mut loss)).await?;
        if done.released + done.minted.len() > 0 {
            error!(
                volume = %self.name, entities = done.released, writes = done.minted.len(),
                "updates are lost for good: the entities that saw them are now shown older versions, and the writes that followed them are kept without them"
            );
            self.mounts.refresh(None).await;
        }
        Ok(!done.minted.is_empty())
    }

    async fn ask_count(&self, node: NodeId, census: &Census) -> Option<Count> {
        timeout(TIMEOUT, self.call(node, census.clone())).await.ok()?.ok()
    }

    /// Whether a full replica besides `leaver` has caught up and holds `vector`, or comes to within `wait`.
    pub(crate) async fn has_heir(&self, leaver: NodeId, vector: Vector, wait: Duration) -> bool {
        let census = Census { roster: Roster::clone(&self.router.roster()), of: vector };
        let is_other =
            |&(&node, portion): &(&NodeId, &Portion)| node != leaver && *portion == Portion::FULL;
        let confirmation = async |node| {
            while !self.ask_count(node, &census).await.is_some_and(|it| it.can_stand_in(&census.of))
            {
                sleep(POLL).await;
            }
        };
        let mut each = FuturesUnordered::from_iter(
            census.roster.0.iter().filter(is_other).map(|(&node, _)| confirmation(node)),
        );
        matches!(timeout(wait, each.next()).await, Ok(Some(())))
    }

    /// An update can pass from an outbox to a replica meanwhile, so the replicas are asked again after everyone else.
    async fn take_census(&self, of: Vector, witnesses: &BTreeSet<NodeId>) -> Option<Loss> {
        let census = Census { roster: Roster::clone(&self.router.roster()), of };
        let ask = async |nodes: BTreeSet<NodeId>| {
            join_all(nodes.into_iter().map(|node| self.ask_count(node, &census))).await
        };
        let replicas = BTreeSet::from_iter(census.roster.0.keys().copied().chain([self.server.me]));
        let mut counts = ask(replicas.clone()).await.into_iter().collect::<Option<Vec<_>>>()?;
        if !Loss::of(census.of.clone(), &counts).is_empty() {
            counts
                .extend(ask(witnesses - &replicas).await.into_iter().collect::<Option<Vec<_>>>()?);
            let linked =
                BTreeSet::from_iter(self.host.upgrade()?.setup.network.links().into_keys());
            counts.extend(ask(&(&linked - &replicas) - witnesses).await.into_iter().flatten());
            counts.extend(ask(replicas).await.into_iter().collect::<Option<Vec<_>>>()?);
        }
        Some(Loss::of(census.of, &counts))
    }
}
