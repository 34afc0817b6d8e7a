//! What a node knows of itself and its cluster.

pub(crate) mod monitor;
mod problems;
mod reach;
pub(crate) mod readiness;
mod volume;

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use pawl_protocol::{catalog::Catalog, consistency::Consistency};
use pawl_storage::{backend::Trouble, model::VolumeId};

use self::{problems::Finding, reach::Reach};
use crate::{
    catalog::CatalogStore,
    report::{
        failures::Failures,
        shapes::{MountStatus, NodeStatus, PeerStatus},
    },
    server::pauses::Pauses,
    setup::{Backends, Setup},
    tasks::threads::blocking,
    volumes::Volumes,
};

/// Works out how a node is doing, from its present state.
pub struct Health {
    pub(crate) setup: Arc<Setup>,
    pub(crate) catalog: Arc<CatalogStore>,
    pub(crate) volumes: Arc<Volumes>,
    pub(crate) pauses: Arc<Pauses>,
    pub(crate) failures: Arc<Failures>,
    /// The second in which the node's certificate expires.
    pub(crate) expiry: Arc<AtomicI64>,
    pub(crate) mounts: Mutex<Vec<MountStatus>>,
}

impl Health {
    /// The worst trouble with the node's storage, and whether it is in the store of the replicas' metadata.
    pub fn trouble(&self) -> Option<(Trouble, bool)> {
        let Backends { replicas, views, .. } = &self.setup.backends;
        let chunks = self.volumes.all().into_iter().map(|volume| volume.server.chunks.trouble());
        let others = chunks.chain([views.trouble()]).flatten().map(|trouble| (trouble, false));
        let troubles = others.chain(replicas.trouble().map(|trouble| (trouble, true)));
        // Damage to the views lasts, so it ranks lowest and hides no other trouble.
        troubles.max_by_key(|it| (!matches!(it, (Trouble::Damaged(_), false)), it.clone()))
    }

    /// Sets the mounts that the node's status lists.
    pub fn report_mounts(&self, mounts: Vec<MountStatus>) {
        *self.mounts.lock() = mounts;
    }

    /// The state of the node, whose own jobs have `job_problems`.
    pub(crate) async fn status(&self, mut job_problems: Vec<String>) -> NodeStatus {
        let catalog = self.catalog.current();
        let texts = |findings: Vec<Finding>| Vec::from_iter(findings.into_iter().map(|it| it.text));
        let findings = self.findings();
        let mut problems = texts(findings.problems);
        problems.append(&mut self.logged_problems());
        problems.append(&mut job_problems);
        let is_stalled = matches!(self.trouble(), Some((Trouble::Stalled, _)));
        let links = self.setup.network.links();
        let mut volumes = Vec::new();
        let mut unopened = Vec::new();
        for name in catalog.volumes.keys() {
            match self.volumes.get(VolumeId::of(name)) {
                Some(Ok(volume)) => {
                    let mut status = volume::status(&volume, Reach::of(&volume, &links));
                    let catalog = catalog.clone();
                    status.grafts = catalog.grafts_in(name).map(|it| it.inner.clone()).collect();
                    if !is_stalled {
                        match blocking(move || volume::store_status(&volume, &catalog)).await {
                            Ok(local) => status.local = local,
                            Err(error) => problems.push(format!("cannot read {name}: {error}")),
                        }
                    }
                    volumes.push(status);
                }
                Some(Err(_)) => unopened.push(name.clone()),
                None => {}
            }
        }
        let removed = self.setup.network.is_expelled();
        NodeStatus {
            name: self.setup.network.identity().name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            removed,
            ready: catalog.ready && !removed,
            unready: self.readiness(None).err().map(|cause| cause.to_string()),
            certificate_expires: self.expiry.load(Relaxed),
            https_certificate_expires: self.setup.https_expires,
            available_bytes: self.setup.backends.views.room().available,
            problems,
            warnings: texts(findings.warnings),
            failures: self.failures.statuses(),
            nodes: self.peers(&catalog),
            volumes,
            unopened,
            mounts: self.mount_statuses(),
        }
    }

    fn mount_statuses(&self) -> Vec<MountStatus> {
        let mut mounts = self.mounts.lock().clone();
        for mount in mounts.iter_mut().filter(|mount| mount.mounted) {
            if let Err(cause) = self.volumes.check_entitlement(&mount.volume) {
                mount.error = Some(format!(
                    "the mount on {:?} serves nothing, and `pawl unmount` takes it away: {cause}",
                    mount.path
                ));
            } else if let Some(outage) = self.outage_of_only_replica(mount) {
                mount.error = Some(outage);
            }
        }
        mounts
    }

    /// Describes the outage, if only one replica may serve `mount` and that replica cannot.
    fn outage_of_only_replica(&self, mount: &MountStatus) -> Option<String> {
        let is_strong = mount.consistency == Consistency::Strong.to_string();
        if !is_strong && mount.replica.is_none() {
            return None;
        }
        let volume = self.volumes.opened(&mount.volume)?;
        let home = volume.server.home.borrow().node;
        let reach = Reach::of(&volume, &self.setup.network.links());
        let only = reach.replicas.into_iter().find(|it| {
            if is_strong { it.id == home } else { mount.replica.as_ref() == Some(&it.name) }
        })?;
        let (role, remedy) = match is_strong {
            true => ("the home", format!("`pawl volume home {} NODE --force`", mount.volume)),
            false => ("the replica", "mount again without --replica".to_owned()),
        };
        Some(format!(
            "the mount on {:?} serves nothing: it needs {role} {}; that {}. Bring it back, or {remedy}",
            mount.path, only.name, only.refusal?
        ))
    }

    fn peers(&self, catalog: &Catalog) -> Vec<PeerStatus> {
        let mut links = self.setup.network.links();
        let mut peers = Vec::from_iter(catalog.nodes.iter().map(|(&id, member)| {
            let link = links.remove(&id).unwrap_or_default();
            let local = id == self.catalog.me();
            let grants = catalog.grants.iter().filter(|(_, node)| *node == id);
            PeerStatus {
                name: member.name.clone(),
                id: id.to_string(),
                address: member.address.clone(),
                http: member.http.clone(),
                local,
                connected: link.connected || local,
                incompatible: link.incompatible,
                paused: self.pauses.contains(id),
                only: member.is_restricted.then(|| grants.map(|(name, _)| name.clone()).collect()),
                error: link.failure,
                received_bytes: link.received_bytes,
                requests: link.requests,
            }
        }));
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        peers
    }
}
