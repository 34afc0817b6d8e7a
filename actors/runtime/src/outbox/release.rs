//! Releasing a node's GC holds, so that they hold back no collection.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use pawl_protocol::{
    message::{Probe, Release},
    planted::Bug,
};
use pawl_storage::model::{Interest, Name, NodeId};
use tokio::time::{sleep, timeout};

use super::{delivery::Delivery, redelivery::poll_holders};
use crate::env::uptime;

/// How long one release may take. If it fails, the next probe brings the GC hold up again.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a node that stops waits for its last writes to get their copies, and then for the releases.
const STOP_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

/// Releases those of this node's `gc_holds` at `replica` that protect nothing any more.
pub async fn release_idle(delivery: &Delivery, replica: NodeId, gc_holds: BTreeSet<Name>) {
    for name in gc_holds {
        let is_idle = delivery.client.change_buffered(|it| it.may_release(&name, uptime()));
        if is_idle && !Bug::KeepGcHolds.is_planted() {
            timeout(RELEASE_TIMEOUT, delivery.router.ask(replica, Release(name))).await.ok();
        }
    }
}

/// Releases every GC hold that the outbox does not need, on a node that takes no more writes.
pub async fn release_before_stop(delivery: &Delivery) {
    let Delivery { server, router, client, .. } = delivery;
    if !client.read(|it| it.has_taken_gc_hold()) || Bug::StopWithoutReleasing.is_planted() {
        return;
    }
    client.change_buffered(|client| client.end_gc_hold());
    let is_reachable = |&replica: &NodeId| replica != server.me && !router.is_down(replica);
    let reachable = || router.members().into_iter().filter(is_reachable);
    let drain = async {
        while reachable().next().is_some() && !client.read(|it| it.outbox().is_empty()) {
            poll_holders(delivery).await;
            sleep(POLL).await;
        }
    };
    timeout(STOP_WAIT, drain).await.ok();
    let release = async |replica| {
        let probe = Probe { padded: false, sections: Interest::NONE };
        if let Ok(reply) = server.call(replica, probe).await {
            release_idle(delivery, replica, reply.gc_holds).await;
        }
    };
    timeout(STOP_WAIT, join_all(reachable().map(release))).await.ok();
}
