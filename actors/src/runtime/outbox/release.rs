//! Releasing a node's horizons, so that they hold back no collection.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use pawl_storage::{
    backend::Durability,
    model::{Interest, Name, NodeId},
};
use tokio::time::{sleep, timeout};

use super::courier::poll_holders;
use crate::{
    protocol::message::{Probe, Release},
    runtime::{Volume, uptime},
};

/// How long one release may take. If it fails, the next probe brings the horizon up again.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a node that stops waits for its last writes to get their copies, and then for the releases.
const STOP_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

/// Releases those of this node's `horizons` at `replica` that protect nothing any more.
pub async fn release_idle(volume: &Volume, replica: NodeId, horizons: BTreeSet<Name>) {
    for name in horizons {
        let (is_idle, _) =
            volume.change_client(Durability::Buffered, |it| it.may_release(&name, uptime()));
        if is_idle {
            timeout(RELEASE_TIMEOUT, volume.ask(replica, Release(name))).await.ok();
        }
    }
}

/// Releases every horizon that the outbox does not need, on a node that takes no more writes.
pub async fn release_before_stop(volume: &Volume) {
    if !volume.client(|client| client.has_taken_horizon()) {
        return;
    }
    _ = volume.change_client(Durability::Buffered, |client| client.end_horizon());
    let others = || volume.members().into_iter().filter(|&it| it != volume.server.me);
    let reachable = || others().filter(|&replica| !volume.is_down(replica));
    let drain = async {
        while reachable().next().is_some() && !volume.client(|it| it.outbox().is_empty()) {
            poll_holders(volume).await;
            sleep(POLL).await;
        }
    };
    timeout(STOP_WAIT, drain).await.ok();
    let release = async |replica| {
        let probe = Probe { padded: false, sections: Interest::NONE };
        if let Ok(echo) = volume.server.call(replica, probe).await {
            release_idle(volume, replica, echo.horizons).await;
        }
    };
    timeout(STOP_WAIT, join_all(reachable().map(release))).await.ok();
}
