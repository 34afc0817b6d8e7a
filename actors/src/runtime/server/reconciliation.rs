//! What replicas ask of each other: news, and to get in step.

use std::{sync::Arc, time::Duration};

use pawl_storage::model::NodeId;
use tokio::time::{timeout, timeout_at};

use super::{Served, Server};
use crate::{
    protocol::{
        acknowledgement,
        message::{Barrier, Offer, Pull, Refusal},
        replica::Command,
    },
    runtime::{blocking, deadline, replica::Running},
};

/// How long a pull is kept waiting when there is no news.
pub const PULL_WAIT: Duration = Duration::from_secs(120);
/// News that is not urgent waits this long for company.
const GOSSIP_DELAY: Duration = Duration::from_millis(100);

impl Server {
    pub(super) async fn pull(self: &Arc<Self>, from: NodeId, pull: Pull) -> Served<Offer> {
        let limit = deadline(PULL_WAIT);
        timeout_at(limit, self.resumed(from)).await.map_err(|_| Refusal::Paused)?;
        let mut running = self.running()?;
        let heard = pull.heard.filter(|&heard| !running.news.is_urgent(from, heard));
        let waits = heard.is_some();
        if let Some(heard) = heard {
            timeout_at(limit, self.until(|now, _| now.news.revision != heard)).await.ok();
            timeout(GOSSIP_DELAY, self.until(|now, _| now.news.is_urgent(from, heard))).await.ok();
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

    /// When a first empty update is stable, this replica holds all that any member held when it
    /// got that update. A second one depends on all that; when it is stable, so do the others.
    pub(super) async fn barrier(&self, Barrier { members, timeout }: Barrier) -> Served<()> {
        let limit = deadline(timeout);
        self.running()?;
        let knows =
            |now: &Running, id: &NodeId| *id == self.me || now.news.members.others.contains(id);
        let informed = self.until(|now, _| members.iter().all(|id| knows(now, id)));
        let running = timeout_at(limit, informed).await.map_err(|_| Refusal::Late)?;
        self.await_posts().await;
        for _ in 0..2 {
            let outcome = timeout_at(limit, running.submit(Command::Barrier, None)).await;
            let barrier = outcome.ok().transpose()?.and_then(|done| done.minted);
            let barrier = barrier.ok_or(Refusal::Late)?.vector();
            let stable = self.until(|_, ledger| ledger.stable().contains(&barrier));
            if timeout_at(limit, stable).await.is_err() {
                let ledger = running.reader.ledger();
                let lags = |id: &NodeId| !acknowledgement::has_acknowledged(&ledger, *id, &barrier);
                let others = running.news.members.others.iter().copied();
                return Err(Refusal::Unacknowledged(others.filter(lags).collect()));
            }
        }
        Ok(())
    }
}
