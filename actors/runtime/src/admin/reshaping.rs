//! Adding replicas, and changing what they hold.
//!
//! The home always holds everything. A replica gives up a section, or its bodies, only after it has stopped taking writes
//! there and the home has confirmed that it has all that the replica does. So nobody's only copy is ever dropped.

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    catalog::{Catalog, Fact},
    membership::ReplicaScope,
    message::{ConfirmHeld, Refusal, Reshape},
    replica::Command,
};
use pawl_storage::model::{Interest, NodeId, NodeName, Path, Vector, VolumeName};
use tokio::time::timeout;
use tracing::warn;

use super::{Admin, removal::OTHER_COPY_WAIT, uninterrupted};
use crate::{
    error::{
        access::AccessError,
        admin::{AdminError, Result},
    },
    server::Served,
    timing::within,
    volume::Volume,
};

const TIMEOUT: Duration = Duration::from_secs(15);

/// How long a command waits for a replica that is being given up to hand on the files that it owns.
const HANDING_ON_WAIT: Duration = Duration::from_secs(10);

impl Admin {
    /// Gives `node` a replica of the sections at the paths in `only`, or of all sections. With a `cache` size, the replica
    /// fetches bodies on demand. It serves a new section once it has caught up there.
    pub async fn add_replica(
        &self,
        name: VolumeName,
        node: &NodeName,
        only: Option<&[Path]>,
        cache: Option<u64>,
    ) -> Result {
        let volume = self.volumes.named(&name).await?;
        let find = |path: &Path| {
            let route = volume.router.sections().route(path.clone().into());
            if route.path.names().is_empty() {
                Ok(route.base.section)
            } else {
                Err(AdminError::NotASection(path.clone()))
            }
        };
        let are_known = |_: &Catalog| only.into_iter().flatten().all(|path| find(path).is_ok());
        self.catalog.catalog_with(are_known).await?;
        let interest = match only {
            Some(paths) => paths.iter().map(find).collect::<Result<_, _>>()?,
            None => Interest::All,
        };
        self.set_scope(volume, node, ReplicaScope { interest, cache }).await
    }

    /// Removes the replica of a volume from `node`.
    pub async fn remove_replica(&self, name: VolumeName, node: &NodeName) -> Result {
        let volume = self.volumes.named(&name).await?;
        if !volume.router.members().contains(&self.catalog.node(node).await?) {
            return Err(AccessError::NotAReplica(node.clone(), name).into());
        }
        self.set_scope(volume, node, ReplicaScope::NONE).await
    }

    /// Lets this node's replica serve although it has not caught up. Fails if any full replica has caught up.
    pub async fn begin_empty(&self, name: VolumeName) -> Result {
        let volume = self.volumes.named(&name).await?;
        let me = self.catalog.me();
        if *volume.router.membership().of(me) != ReplicaScope::FULL {
            return Err(AdminError::NoFullReplica(name));
        }
        let running = volume.server.replica.running().map_err(AccessError::Local)?;
        if running.reader.knowledge().ready == Interest::All
            || volume.losses.has_other_full_copy(me, Vector::default(), OTHER_COPY_WAIT).await
        {
            return Err(AdminError::StillServed(name));
        }
        Ok(running.submit(Command::BeginEmpty, None).await.map(drop).map_err(AccessError::Local)?)
    }

    async fn set_scope(&self, volume: Arc<Volume>, node: &NodeName, scope: ReplicaScope) -> Result {
        let id = self.catalog.node(node).await?;
        if scope != ReplicaScope::NONE {
            self.catalog.ensure_granted(&volume.name, id).await?;
        }
        let is_applied = |_: &Catalog| *volume.router.membership().of(id) == scope;
        let catalog = self.catalog.current();
        if !catalog.volumes.get(&volume.name).is_some_and(|it| it.replicas.contains(&id)) {
            let fact = Fact::Replica(volume.name.clone(), id, scope.clone());
            return self.catalog.announce(fact.record(), is_applied).await;
        } else if *volume.router.membership().of(id) == scope {
            return Ok(());
        }
        let reshape = async {
            match id == self.catalog.me() {
                true => self.serve_reshape(volume.clone(), Reshape(scope.clone())).await,
                false => volume.server.call(id, Reshape(scope.clone())).await,
            }
        };
        let failed = |refusal| AdminError::Reshape(node.clone(), refusal);
        within(2 * TIMEOUT, reshape).await.map_err(failed)?;
        self.catalog.catalog_with(is_applied).await.map(drop)
    }

    /// Changes the scope of the local replica. Only a replica's own node records such a change.
    pub(crate) async fn serve_reshape(&self, volume: Arc<Volume>, call: Reshape) -> Served<()> {
        let admin = self.clone();
        uninterrupted(async move { admin.reshape(&volume, call).await }).await
    }

    async fn reshape(&self, volume: &Arc<Volume>, Reshape(new): Reshape) -> Served<()> {
        let _turn = volume.role.changes.lock().await;
        let me = self.catalog.me();
        let membership = volume.router.membership();
        let home = volume.server.home.borrow().node;
        if home == me && new != ReplicaScope::FULL {
            let has_other =
                membership.0.iter().any(|(&id, scope)| id != me && *scope == ReplicaScope::FULL);
            let remedy = if has_other {
                "is the home; `pawl volume home` hands that over"
            } else {
                "has the last full copy; add another first"
            };
            return Err(Refusal::Declined(format!("it {remedy}")));
        }
        if new != ReplicaScope::FULL && volume.role.is_successor_of(&volume.server.home.borrow()) {
            return Err(Refusal::Postponed("it is becoming the home".to_owned()));
        }
        if let Some(cache) = new.cache {
            let pins = volume.client.read(|client| client.pins().clone());
            let pinned = volume.pins.pinned_within(cache, pins, new.interest.clone()).await;
            pinned.map_err(|error| Refusal::Declined(error.to_string()))?;
        }
        let old = membership.of(me);
        // A replica that starts or stops fetching on demand gives up all its sections first.
        let keeps_mode = old.cache.is_some() == new.cache.is_some();
        let stays = if keeps_mode { new.interest.clone() } else { Interest::NONE };
        if !stays.covers(&old.interest) {
            volume.caches.publish(None).await.ok();
            // As a client, it would hold back collection with these writes. What is left is handed on afterwards.
            timeout(HANDING_ON_WAIT, volume.locks.hand_on_all(&new.interest)).await.ok();
            self.open_only(volume, stays.clone());
            let drained = drain(volume, home, &stays, &new).await;
            drained.inspect_err(|_| self.open_only(volume, Interest::All))?;
        }

        let fact = Fact::Reshaped(volume.name.clone(), me, new.clone());
        let is_applied = |_: &Catalog| *volume.router.membership().of(me) == new;
        let announced = self.catalog.announce(fact.record(), is_applied).await;
        if announced.is_err() {
            // The fact may yet take effect. The replica will then keep its data, and the node correct the catalog.
            volume.server.replica.running()?.submit(Command::Drained(None), None).await?;
        }
        self.open_only(volume, Interest::All);
        announced.map_err(|error| Refusal::Failed(error.to_string()))?;
        if !new.interest.covers(&old.interest) {
            // That takes a walk through the tree. Until it ends, the node goes on answering for what it owns.
            tokio::spawn(hand_on_locks(volume.clone(), new.interest));
        }
        Ok(())
    }

    /// Lets the local replica take writes only in the sections of `open`.
    fn open_only(&self, volume: &Volume, open: Interest) {
        if let Some(Ok(hosted)) = self.volumes.hosted.lock().get(&volume.server.volume)
            && let Some(replication) = &hosted.replication
        {
            replication.open_only(open);
        }
    }
}

async fn hand_on_locks(volume: Arc<Volume>, stays: Interest) {
    if let Err(error) = volume.locks.hand_on_all(&stays).await {
        warn!(volume = %volume.name, "this node still owns some locks, which others cannot take while it is off: {error}");
    }
}

/// Waits for `home` to confirm that it holds the local replica's updates outside `stays`, and then lets the replica
/// narrow its scope to `new`.
async fn drain(volume: &Volume, home: NodeId, stays: &Interest, new: &ReplicaScope) -> Served<()> {
    let running = volume.server.replica.running()?;
    // The replica learns which sections are closed before it runs any command.
    running.submit(Command::Collect, None).await?;
    let frontier = running.reader.knowledge().frontier();
    let confirm = ConfirmHeld(frontier.beyond(&frontier.among(stays)));
    within(TIMEOUT, volume.server.call(home, confirm)).await.map_err(|refusal| {
        Refusal::Postponed(format!(
            "the home must first confirm that it has all that is given up, and {refusal}"
        ))
    })?;
    running.submit(Command::Drained(Some(new.clone())), None).await.map(drop)
}
