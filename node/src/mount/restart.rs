//! Passing the mounts from one process of the node to the next.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::join_all};
use pawl_fs::Namespace;
use pawl_runtime::{Host, Metrics, blocking};
use tokio::{
    sync::{Mutex, OwnedRwLockWriteGuard, RwLock},
    time::{Instant, sleep_until, timeout},
};
use tracing::{info, warn};

use super::{
    Lifetime, Mount, Mounts,
    connector::Connector,
    keeper::{Custody, Keeper},
    point, sharing,
    stored::load_mounts,
};
use crate::{
    directory::Directory,
    error::{Error, Result, failed},
};

const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

/// What a node finds of its last process.
pub struct Inheritance {
    keeper: Keeper,
    /// That process had ended by then.
    since: Instant,
    /// Nothing refers to the chunks and locks of the files that are open, until their mounts have been resumed.
    not_resumed: OwnedRwLockWriteGuard<()>,
}

/// What becomes of the files that are open on a mount that is handed over.
#[derive(Clone, Copy, PartialEq)]
pub enum Handles {
    Kept,
    /// They give errors, because the disk has failed, and what was written to them may not be on it.
    Distrusted,
}

impl Inheritance {
    /// Call it as soon as `directory` is locked, since the keeper does not wait for ever. No chunk is swept and no lock is
    /// granted until the mounts are [restored](Mounts::restore).
    pub async fn claim(directory: &Directory, custody: Custody, resuming: Arc<RwLock<()>>) -> Self {
        let directory = directory.clone();
        let keeper = blocking(move || Keeper::connect(&directory, custody)).await;
        Self { keeper, since: Instant::now(), not_resumed: resuming.write_owned().await }
    }
}

impl Mounts {
    /// Serves the mounts that have been kept, and mounts the others again. Failures show in the node's status.
    pub async fn restore(
        directory: Directory,
        host: Arc<Host>,
        metrics: Metrics,
        inheritance: Inheritance,
    ) -> Result<Self> {
        let Inheritance { keeper, since, not_resumed } = inheritance;
        let connector = Connector { host, metrics, keeper: Arc::new(keeper) };
        let stored = load_mounts(&directory)?.into_iter();
        let mut mounts =
            BTreeMap::from_iter(stored.map(|(path, (terms, lifetime))| {
                (PathBuf::from(path), Mount::new(terms, lifetime))
            }));
        resume(&connector, &mut mounts, since).await;
        drop(not_resumed);

        let keeper = connector.keeper.clone();
        let resumed = Vec::from_iter(
            mounts.iter().filter(|(_, it)| it.attached.is_ok()).map(|(path, _)| path.clone()),
        );
        blocking(move || {
            keeper.settle(resumed.iter().map(PathBuf::as_path));
            keeper.require_process().ok();
        })
        .await;
        let mounts = Self { directory, connector, mounts: Mutex::new(mounts) };
        mounts.retry().await;
        Ok(mounts)
    }

    /// Fails unless the mounts would outlive this process.
    pub async fn require_keeper(&self) -> Result {
        let keeper = self.connector.keeper.clone();
        let started = blocking(move || keeper.require_process()).await;
        started.map_err(|cause| {
            failed!("cannot start the process that keeps the mounts during a restart: {cause}")
        })
    }

    /// Fails if some writes can be neither published nor saved, so that a restart would lose them.
    pub async fn require_stored(&self) -> Result {
        let mounts = self.live().await;
        // The stop itself waits for a slow disk or replica.
        let stored = timeout(
            CHECK_TIMEOUT,
            join_all(mounts.iter().map(|(_, it, _)| it.store_all().boxed())),
        )
        .await
        .unwrap_or_default();
        let refusal = |cause| {
            Error::temporary(format_args!(
                "a restart would lose writes that are only in memory: {cause}"
            ))
        };
        stored.into_iter().try_for_each(|outcome| outcome.map_err(refusal))
    }

    /// Stops serving the mounts, and leaves them in place. Keep the result until the host has stopped, which stores what was
    /// written through them.
    pub async fn hand_over(&self, handles: Handles) -> Vec<Arc<Namespace>> {
        let mounts = std::mem::take(&mut *self.mounts.lock().await);
        let attached = Vec::from_iter(
            mounts.into_values().filter_map(|mount| Arc::into_inner(mount.attached.ok()?)),
        );
        let namespaces = Vec::from_iter(attached.iter().filter_map(|it| it.namespace()));
        for namespace in &namespaces {
            match handles {
                Handles::Kept => namespace.expect_handover(),
                Handles::Distrusted => namespace.distrust_handles(),
            }
        }
        join_all(attached.into_iter().map(|it| it.hand_over())).await;
        namespaces
    }
}

/// Serves those of `mounts` that have been kept `since` the last process ended.
async fn resume(connector: &Connector, mounts: &mut BTreeMap<PathBuf, Mount>, since: Instant) {
    let mut ready = Vec::new();
    for (path, mount) in &*mounts {
        let Some((device, log)) = connector.keeper.find(path) else { continue };
        match connector.resume(&mount.terms, log).await {
            Ok(prepared) => ready.push((path.clone(), mount.terms.clone(), device, prepared)),
            Err(error) => warn!(
                ?path,
                "the mount cannot be resumed, so programs lose the files that are open on it: {error}"
            ),
        }
    }
    if !ready.is_empty() {
        // This process does not know what the kernel has cached, and so could not invalidate it.
        sleep_until(since + Namespace::LEASES_END).await;
    }
    let is_unkept =
        |path: &PathBuf| connector.keeper.find(path).is_none() && point::has_volume(path);
    let bound = Vec::from_iter(mounts.keys().filter(|path| is_unkept(path)).cloned());
    for (path, terms, device, prepared) in ready {
        let attached = connector.serve(&prepared, &device, &path).map(Arc::new);
        if let Ok(attached) = &attached {
            let shares = |path: &PathBuf, it: &Mount| bound.contains(path) && it.terms == terms;
            for (path, mount) in
                mounts.iter_mut().filter(|(path, it)| it.attached.is_err() && shares(path, it))
            {
                attached.add_path(path);
                mount.attached = Ok(attached.clone());
            }
        }
        let Some(mount) = mounts.get_mut(&path) else { continue };
        // One that was unmounted while in use is served for those users, and mounted anew.
        if mount.lifetime == Lifetime::OnDemand || point::has_volume(&path) {
            info!(volume = %mount.terms.volume, ?path, "resumed the mount");
            mount.attached = attached;
        } else {
            sharing::leave(connector, attached.as_deref().ok(), &path).await;
        }
    }
}
