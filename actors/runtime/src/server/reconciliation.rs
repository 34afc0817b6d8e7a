//! What replicas ask of each other: pulls of new updates, and barriers.

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    acknowledgement::has_acknowledged,
    membership::ReplicaScope,
    message::{Barrier, Holders, Offer, Pull, Refusal},
    replica::Command,
};
use pawl_storage::{
    model::{NodeId, Update, Vector},
    replica::Knowledge,
};
use tokio::time::{Instant, timeout, timeout_at};

use super::{FAR, Served, Server};
use crate::{
    replica::Running,
    tasks::threads::blocking,
    timing::{deadline, within},
};

/// How long a pull is kept waiting when nothing changes.
pub const PULL_WAIT: Duration = Duration::from_secs(120);
/// A change that is not urgent waits this long, so that one answer carries several.
const GOSSIP_DELAY: Duration = Duration::from_millis(100);

/// How long a barrier waits to hear of the members that its caller knows of.
const MEMBERSHIP_WAIT: Duration = Duration::from_secs(2);
/// A gateway is given up on once neither it nor this node has fetched anything for this long.
const GATEWAY_PAUSE: Duration = Duration::from_secs(2);
/// The longest wait for a gateway that does make progress.
const GATEWAY_WAIT: Duration = Duration::from_secs(3600);

impl Server {
    /// Offers `from` the updates and acknowledgements that it lacks. If it has heard everything, waits for a change first.
    pub(super) async fn pull(self: &Arc<Self>, from: NodeId, pull: Pull) -> Served<Offer> {
        let limit = deadline(PULL_WAIT);
        timeout_at(limit, self.peers.resumed(from)).await.map_err(|_| Refusal::Paused)?;
        let mut running = self.replica.running()?;
        let heard =
            pull.heard.filter(|&heard| !running.notice.is_urgent(from, &pull.interest, heard));
        let waits = heard.is_some();
        if let Some(heard) = heard {
            let changed =
                self.replica.until(|now, _| now.notice.has_changed(&pull.interest, heard));
            timeout_at(limit, changed).await.ok();
            let is_urgent = |now: &Running| now.notice.is_urgent(from, &pull.interest, heard);
            timeout(GOSSIP_DELAY, self.replica.until(|now, _| is_urgent(now))).await.ok();
            running = self.replica.running()?;
        }
        let server = self.clone();
        let offer = blocking(move || {
            server.checkpoints.lock().end(from);
            let (state, notice) = (running.reader.state(), &running.notice);
            let upto = if waits { &notice.firsthand } else { state.knowledge.recent() };
            pull.serve(server.me, &state, upto, notice.revision)
        });
        let offer = offer.await?;
        // Checked last, so that nothing written after a pause began can slip through.
        self.peers.check_unpaused(from)?;
        Ok(offer)
    }

    /// Brings all members in step, with two empty updates in each section. Once every member holds the first, this replica
    /// holds all that any member held when it got that update. The second depends on all that, so a member that holds it does too.
    pub(super) async fn barrier(&self, barrier: Barrier) -> Served<()> {
        let Barrier { members, sections, timeout } = barrier;
        let limit = deadline(timeout);
        self.replica.running()?;
        let knows = |now: &Running, (&id, scope): (&NodeId, &ReplicaScope)| {
            id == self.me || now.notice.members.others.of(id).interest.covers(&scope.interest)
        };
        let informed =
            self.replica.until(|now, _| members.0.iter().all(|member| knows(now, member)));
        // It may be the caller who is behind, and will ask again.
        let informed = timeout_at(limit.min(deadline(MEMBERSHIP_WAIT)), informed);
        let running = informed.await.map_err(|_| Refusal::Late)?;
        self.replica.await_write_behind().await;
        for _ in 0..2 {
            let sections = &sections | &running.reader.knowledge().sections();
            let outcome = timeout_at(limit, running.submit(Command::Barrier(sections), None)).await;
            let barrier = outcome.map_err(|_| Refusal::Late)??.barrier;
            let lagging = |now: &Running, knowledge: &Knowledge| {
                let others = now.notice.members.others.0.iter();
                let behind = others.filter(|&(&id, scope)| {
                    !has_acknowledged(knowledge, id, &barrier.among(&scope.interest))
                });
                Vec::from_iter(behind.map(|(&id, _)| id))
            };
            let in_step = self.replica.until(|now, knowledge| lagging(now, knowledge).is_empty());
            if timeout_at(limit, in_step).await.is_err() {
                let behind = lagging(&self.replica.running()?, &running.reader.knowledge());
                return Err(Refusal::Unacknowledged(behind));
            }
        }
        Ok(())
    }

    /// Waits for `updates`, which the far `peer` has offered, if a near replica is bringing them over that link anyway. Of the
    /// replicas that are near each other, the one with the lowest id is that gateway. Returns whether the updates have come.
    pub async fn leave_to_gateway(self: &Arc<Self>, peer: NodeId, updates: &[Update]) -> bool {
        let Ok(members) = self.replica.members() else { return false };
        let distance = self.peers.round_trip(peer);
        let is_gateway = |&(&id, scope): &(&NodeId, &ReplicaScope)| {
            let is_near = distance >= FAR
                && self.peers.round_trip(id) < distance / 4
                && self.peers.check_unpaused(id).is_ok();
            is_near && id < self.me && updates.iter().all(|update| scope.keeps(update.section))
        };
        let of = updates.iter().map(Update::vector).sum::<Vector>();
        let limit = deadline(GATEWAY_WAIT);
        for (&gateway, _) in members.others.0.iter().filter(is_gateway) {
            let ask = || self.call(gateway, Holders { of: of.clone(), copies: 0 });
            let mut before = None;
            while let Ok(holding) = within(GATEWAY_PAUSE, ask()).await {
                let progress = Some((holding.intake, self.transfers.intake()));
                if std::mem::replace(&mut before, progress) == progress || Instant::now() >= limit {
                    break;
                }
                let received = self.replica.until(|_, knowledge| knowledge.has_received(&of));
                if timeout(GATEWAY_PAUSE, received).await.is_ok() {
                    return true;
                }
            }
        }
        false
    }
}
