//! Catching up before a node trusts what it owns.
//!
//! A lock may have been broken while the node was away, so it first catches up with the replicas in reach. If its data has been
//! restored or salvaged, it may even have forgotten handing a lock on, and so it needs all of them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::join_all;
use pawl_protocol::{
    message::{Probe, Refusal},
    planted::Bug,
};
use pawl_storage::{
    backend::{Durability, MetadataBackend},
    model::{Interest, Vector, VolumeId},
    table::{ClientTable, Space, Table, Tables},
};
use tokio::time::sleep;

use super::{LockManager, acquire::POLL};
use crate::{
    error::access::{AccessError, Obstacles, Result},
    mediator::Mediator,
    timing::{LEAST_WAIT, within},
};

/// Has a row from a restore or a salvage until the node has caught up with every replica.
const RESTORED: Table<(), ()> = Table::of_client(ClientTable::Restored);

/// Notes in `views` that the node's data of `volumes` has been restored or salvaged. Blocks.
pub fn mark_restored(
    views: &dyn MetadataBackend,
    volumes: &[VolumeId],
) -> pawl_storage::Result<()> {
    for &volume in volumes.iter().filter(|&&volume| volume != VolumeId::SYSTEM) {
        let mut tables = Tables::empty(volume, Space::Client);
        tables.put(&RESTORED, &(), &());
        views.commit(tables.take_writes(), Durability::Synced)?;
    }
    Ok(())
}

pub struct Startup {
    is_restored: bool,
    is_finished: AtomicBool,
}

impl Startup {
    /// Reads the volume's client `tables`. Blocks.
    pub fn load(tables: &Tables) -> pawl_storage::Result<Self> {
        let is_restored =
            tables.get(&RESTORED, &())?.is_some() && !Bug::TrustRestoredOwner.is_planted();
        Ok(Self { is_restored, is_finished: AtomicBool::new(false) })
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished.load(Relaxed)
    }

    /// Returns once the node has caught up. Fails if that takes more than a moment.
    pub(super) async fn finish(&self, manager: &LockManager) -> Result {
        if self.is_finished() {
            return Ok(());
        }
        Box::pin(self.catch_up(manager)).await
    }

    async fn catch_up(&self, manager: &LockManager) -> Result {
        let Mediator { server, client, router, .. } = &*manager.mediator;
        // A client reads the records from the replicas anyway.
        if self.is_restored || router.members().contains(&server.me) {
            let vector = self.poll(manager).await?;
            manager.records.await_and_require(&vector).await?;
        }
        if self.is_restored {
            let mut tables = Tables::empty(server.volume, Space::Client);
            tables.delete(&RESTORED, &());
            client.commit(|client| client.attach(Some(tables.take_writes()))).await?;
        }
        self.is_finished.store(true, Relaxed);
        Ok(())
    }

    async fn poll(&self, manager: &LockManager) -> Result<Vector> {
        let Mediator { server, router, .. } = &*manager.mediator;
        let own = router.membership().of(server.me).interest.clone();
        let sections = if own == Interest::NONE { Interest::All } else { own };
        let reachable = manager.peers.reachable_replicas();
        let ask = async |(replica, name)| {
            let probe = async {
                loop {
                    let probe = Probe { padded: false, sections: sections.clone() };
                    // There is no frontier while the replica's own node has writes on their way to it.
                    if let Some(frontier) = router.ask(replica, probe).await?.frontier {
                        return Ok(frontier);
                    }
                    sleep(POLL).await;
                }
            };
            let reply = match reachable.contains(&replica) {
                true => within(LEAST_WAIT, probe).await,
                false => Err(Refusal::Unreachable("it is down or paused".to_owned())),
            };
            match reply {
                Ok(frontier) => Ok(frontier),
                // A replica that has nothing yet cannot know more than this one.
                Err(Refusal::CatchingUp(_)) => Ok(Vector::default()),
                Err(refusal) => Err((name, refusal.into())),
            }
        };
        let others = router.replicas().into_iter().filter(|(replica, _)| *replica != server.me);
        let replies = join_all(others.map(ask)).await;
        let obstacles = Vec::from_iter(replies.iter().filter_map(|it| it.clone().err()));
        if self.is_restored && !obstacles.is_empty() {
            return Err(AccessError::RestoredOwner(Obstacles(obstacles)));
        }
        Ok(replies.into_iter().flatten().sum())
    }
}
