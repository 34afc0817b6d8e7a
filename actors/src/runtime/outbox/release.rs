//! Releasing a node's horizons, so that they hold back no collection.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use pawl_storage::{
    backend::Durability,
    model::{Interest, Name, NodeId},
};
use tokio::time::{sleep, timeout};

use super::{courier::poll_holders, delivery::Delivery};
use crate::{
    protocol::message::{Probe, Release},
    runtime::uptime,
};

/// How long one release may take. If it fails, the next probe brings the horizon up again.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a node that stops waits for its last writes to get their copies, and then for the releases.
const STOP_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

/// Releases those of this node's `horizons` at `replica` that protect nothing any more.
pub async fn release_idle(delivery: &Delivery, replica: NodeId, horizons: BTreeSet<Name>) {
    for name in horizons {
        let (is_idle, _) =
            delivery.client.change(Durability::Buffered, |it| it.may_release(&name, uptime()));
        if is_idle {
            timeout(RELEASE_TIMEOUT, delivery.router.ask(replica, Release(name))).await.ok();
        }
    }
}

/// Releases every horizon that the outbox does not need, on a node that takes no more writes.
pub async fn release_before_stop(delivery: &Delivery) {
    if !delivery.client.read(|client| client.has_taken_horizon()) {
        return;
    }
    _ = delivery.client.change(Durability::Buffered, |client| client.end_horizon());
    let others = || delivery.router.members().into_iter().filter(|&it| it != delivery.server.me);
    let reachable = || others().filter(|&replica| !delivery.router.is_down(replica));
    let drain = async {
        while reachable().next().is_some() && !delivery.client.read(|it| it.outbox().is_empty()) {
            poll_holders(delivery).await;
            sleep(POLL).await;
        }
    };
    timeout(STOP_WAIT, drain).await.ok();
    let release = async |replica| {
        let probe = Probe { padded: false, sections: Interest::NONE };
        if let Ok(echo) = delivery.server.call(replica, probe).await {
            release_idle(delivery, replica, echo.horizons).await;
        }
    };
    timeout(STOP_WAIT, join_all(reachable().map(release))).await.ok();
}
