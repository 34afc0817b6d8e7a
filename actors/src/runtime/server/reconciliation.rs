//! What replicas ask of each other: news, and to get in step.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use pawl_storage::{
    model::{NodeId, Update, Vector},
    replica::Ledger,
};
use tokio::time::{Instant, timeout, timeout_at};

use super::{FAR, Served, Server};
use crate::{
    protocol::{
        acknowledgement::has_acknowledged,
        message::{Barrier, Holders, Offer, Pull, Refusal},
        replica::Command,
        roster::Portion,
    },
    runtime::{actors::replica::Running, blocking, deadline},
};

/// How long a pull is kept waiting when there is no news.
pub const PULL_WAIT: Duration = Duration::from_secs(120);
/// News that is not urgent waits this long for company.
const GOSSIP_DELAY: Duration = Duration::from_millis(100);

/// How long a barrier waits to hear of the members that its caller knows of.
const NEWS_WAIT: Duration = Duration::from_secs(2);
/// A gateway is given up on once neither it nor this node has fetched anything for the first, or after the second.
const GATEWAY_PAUSE: Duration = Duration::from_secs(2);
const GATEWAY_WAIT: Duration = Duration::from_secs(3600);

impl Server {
    pub(super) async fn pull(self: &Arc<Self>, from: NodeId, pull: Pull) -> Served<Offer> {
        let limit = deadline(PULL_WAIT);
        timeout_at(limit, self.resumed(from)).await.map_err(|_| Refusal::Paused)?;
        let mut running = self.running()?;
        let heard =
            pull.heard.filter(|&heard| !running.news.is_urgent(from, &pull.interest, heard));
        let waits = heard.is_some();
        if let Some(heard) = heard {
            timeout_at(limit, self.until(|now, _| now.news.has_changed(&pull.interest, heard)))
                .await
                .ok();
            timeout(
                GOSSIP_DELAY,
                self.until(|now, _| now.news.is_urgent(from, &pull.interest, heard)),
            )
            .await
            .ok();
            running = self.running()?;
        }
        let server = self.clone();
        let offer = blocking(move || {
            server.checkpoints.lock().end(from);
            let (state, news) = (running.reader.state(), &running.news);
            let upto = if waits { &news.firsthand } else { state.ledger.recent() };
            pull.serve(server.me, &state, upto, news.revision)
        });
        let offer = offer.await?;
        // Checked last, so that nothing written after a pause began can slip through.
        self.check_unpaused(from)?;
        Ok(offer)
    }

    /// In each section: when every member holds a first empty update, this replica holds all that any member held when it
    /// got that update. A second one depends on all that; when they hold that, so do they.
    pub(super) async fn barrier(
        &self,
        Barrier { members, sections, timeout }: Barrier,
    ) -> Served<()> {
        let limit = deadline(timeout);
        self.running()?;
        let knows = |now: &Running, (&id, portion): (&NodeId, &Portion)| {
            id == self.me || now.news.members.others.of(id).interest.covers(&portion.interest)
        };
        let informed = self.until(|now, _| members.0.iter().all(|member| knows(now, member)));
        // It may be the caller who is behind, and will ask again.
        let running = timeout_at(limit.min(deadline(NEWS_WAIT)), informed)
            .await
            .map_err(|_| Refusal::Late)?;
        self.await_posts().await;
        for _ in 0..2 {
            let sections = &sections | &running.reader.ledger().sections();
            let outcome = timeout_at(limit, running.submit(Command::Barrier(sections), None)).await;
            let barrier = outcome.map_err(|_| Refusal::Late)??.barrier;
            let lagging = |now: &Running, ledger: &Ledger| {
                let others = now.news.members.others.0.iter();
                Vec::from_iter(
                    others
                        .filter(|(id, it)| {
                            !has_acknowledged(ledger, **id, &barrier.among(&it.interest))
                        })
                        .map(|(id, _)| *id),
                )
            };
            if timeout_at(limit, self.until(|now, ledger| lagging(now, ledger).is_empty()))
                .await
                .is_err()
            {
                return Err(Refusal::Unacknowledged(lagging(
                    &self.running()?,
                    &running.reader.ledger(),
                )));
            }
        }
        Ok(())
    }

    /// Waits for `updates`, which the far `peer` has offered, if a near replica is bringing them over that link anyway. Of those
    /// that are near each other, the one with the lowest id does. Says whether they have come.
    pub async fn leave_to_gateway(self: &Arc<Self>, peer: NodeId, updates: &[Update]) -> bool {
        let (Ok(running), distance) = (self.running(), self.round_trip(peer)) else { return false };
        let is_gateway = |&(&id, portion): &(&NodeId, &Portion)| {
            let is_near = distance >= FAR
                && self.round_trip(id) < distance / 4
                && self.check_unpaused(id).is_ok();
            is_near && id < self.me && updates.iter().all(|update| portion.keeps(update.section))
        };
        let (of, limit) =
            (updates.iter().map(Update::vector).sum::<Vector>(), deadline(GATEWAY_WAIT));
        for (&gateway, _) in running.news.members.others.0.iter().filter(is_gateway) {
            let mut before = None;
            while let Ok(Ok(holding)) =
                timeout(GATEWAY_PAUSE, self.call(gateway, Holders { of: of.clone(), copies: 0 }))
                    .await
            {
                let progress = Some((holding.intake, self.intake.load(Relaxed)));
                if std::mem::replace(&mut before, progress) == progress || Instant::now() >= limit {
                    break;
                } else if timeout(GATEWAY_PAUSE, self.until(|_, ledger| ledger.has_received(&of)))
                    .await
                    .is_ok()
                {
                    return true;
                }
            }
        }
        false
    }
}
