//! What a node knows of itself and its cluster.

pub(super) mod failures;
pub(super) mod metrics;
pub(super) mod monitor;
pub(super) mod outages;
mod problems;
mod reach;
pub(super) mod readiness;
mod shapes;
pub(super) mod single_copies;
pub(super) mod switches;
mod transactions;

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use pawl_storage::{
    backend::Trouble,
    body::Cache,
    model::{Interest, Path, SectionId, VolumeId},
    replica::{Counts, State},
};

use self::{problems::Finding, reach::Reach};
pub use self::{
    shapes::{
        FailureStatus, MountStatus, NodeStatus, PeerStatus, ReplicaState, ReplicaStatus,
        StoreStatus, SwitchStatus, ViewStatus, VolumeStatus,
    },
    transactions::{ChangedStatus, TransactionState, TransactionStatus},
};
use super::{Host, Volume, blocking};
use crate::protocol::{
    acknowledgement::has_acknowledged, catalog::Catalog, consistency::Consistency, horizon,
    view::View,
};

impl Host {
    /// Says what the node's status should list as its mounts.
    pub fn report_mounts(&self, mounts: Vec<MountStatus>) {
        *self.mounts.lock() = mounts;
    }

    /// The state of the node.
    pub async fn status(&self) -> NodeStatus {
        let catalog = self.catalog.borrow().clone();
        let texts = |findings: Vec<Finding>| Vec::from_iter(findings.into_iter().map(|it| it.text));
        let findings = self.findings();
        let mut problems = texts(findings.problems);
        problems.append(&mut self.logged_problems());
        let is_stalled = matches!(self.trouble(), Some((Trouble::Stalled, _)));
        let links = self.setup.network.links();
        let mut volumes = Vec::new();
        let mut unopened = Vec::new();
        for name in catalog.volumes.keys() {
            match self.hosted(VolumeId::of(name)) {
                Some(Ok(volume)) => {
                    let mut status = volume.status(Reach::of(&volume, &links));
                    let catalog = catalog.clone();
                    status.grafts =
                        catalog.grafts_in(name).map(|graft| graft.inner.clone()).collect();
                    if !is_stalled {
                        match blocking(move || volume.store_status(&catalog)).await {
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
        let name = self.setup.network.identity().name.clone();
        let removed = self.setup.network.is_expelled();
        NodeStatus {
            name,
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
            if let Err(cause) = self.check_entitlement(&mount.volume) {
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

    /// What to say of a mount that only one replica may serve, if that one cannot.
    fn outage_of_only_replica(&self, mount: &MountStatus) -> Option<String> {
        let is_strong = mount.consistency == Consistency::Strong.to_string();
        if !is_strong && mount.replica.is_none() {
            return None;
        }
        let volume = self.hosted(VolumeId::of(&mount.volume))?.ok()?;
        let home = volume.server.home.borrow().node;
        let only =
            Reach::of(&volume, &self.setup.network.links()).replicas.into_iter().find(|it| {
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
            let (link, local) = (links.remove(&id).unwrap_or_default(), id == self.me());
            PeerStatus {
                name: member.name.clone(),
                id: id.to_string(),
                address: member.address.clone(),
                http: member.http.clone(),
                local,
                connected: link.connected || local,
                incompatible: link.incompatible,
                paused: self.pauses.contains(id),
                only: member.is_restricted.then(|| {
                    catalog
                        .grants
                        .iter()
                        .filter(|(_, node)| *node == id)
                        .map(|(volume, _)| volume.clone())
                        .collect()
                }),
                error: link.failure,
                received_bytes: link.received_bytes,
                requests: link.requests,
            }
        }));
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        peers
    }
}

impl Volume {
    fn status(&self, reach: Reach) -> VolumeStatus {
        let (roster, sections) = (self.router.roster(), self.router.sections().clone());
        let replicas = reach.replicas.iter().map(|replica| {
            let id = &replica.id;
            let estimate = self.router.estimate(*id);
            ReplicaStatus {
                node: replica.name.clone(),
                only: match &roster.of(*id).interest {
                    Interest::All => None,
                    Interest::Only(ids) => Some(self.paths_of(ids.iter().copied())),
                },
                cache_bytes: roster.of(*id).cache,
                up: estimate.up == Some(true),
                state: replica.state,
                cause: replica.refusal.as_ref().map(ToString::to_string),
                backlog: replica.backlog(),
                selected: self.router.selected() == Some(*id) && !estimate.is_down(),
                availability_seconds: estimate.availability().map(|time| time.as_secs_f64()),
                lag_seconds: self
                    .probe_report
                    .borrow()
                    .lags
                    .get(id)
                    .map_or(0.0, |lag| lag.as_secs_f64()),
            }
        });
        let (replicas, sections) = (replicas.collect(), self.paths_of(sections.ids().skip(1)));
        let (single_copy_updates, single_copy_age) = single_copies::measure(self);
        let last_switch = self.router.switches.last();
        let transactions = self.transaction_statuses();
        let count =
            |states: &[_]| transactions.iter().filter(|it| states.contains(&it.state)).count();
        let saved_files = self.mounts.saved_files();
        let (shared, unseen) = (self.shared.lock().clone(), View::default());
        self.client.read(|client| {
            let entities = BTreeSet::from_iter(client.views().keys().chain(shared.keys()));
            let views = entities.into_iter().map(|entity| {
                let view = client.views().get(entity).unwrap_or(&unseen);
                let seen_at = view.replicas();
                let seen_at = reach.replicas.iter().filter(|it| seen_at.contains(&it.id));
                ViewStatus {
                    volume: self.name.clone(),
                    entity: entity.clone(),
                    entries: view.len(),
                    overflowed: view.has_overflowed(),
                    floor: view.floor().len(),
                    fixed: client.fixed().count(entity),
                    shared_by: shared
                        .get(entity)
                        .into_iter()
                        .flatten()
                        .map(|(_, name)| name.clone())
                        .collect(),
                    seen_at: seen_at.map(|it| it.name.clone()).collect(),
                }
            });
            let (views, outbox) = (views.collect(), client.outbox().len() + saved_files);
            VolumeStatus {
                name: self.name.clone(),
                replicas,
                keepers: reach.keepers,
                reachable_keepers: reach.serving_keepers,
                single_copy_updates,
                single_copy_seconds: single_copy_age.as_secs_f64(),
                last_switch,
                local: None,
                sections,
                grafts: Vec::new(),
                views,
                outbox,
                pending_transactions: count(&[
                    TransactionState::Pending,
                    TransactionState::Resolving,
                ]),
                invalid_transactions: count(&[TransactionState::Invalid]),
                pending_writes: client
                    .journal()
                    .iter()
                    .filter(|kept| kept.work.is_ordinary && kept.is_waiting())
                    .count(),
            }
        })
    }

    fn paths_of(&self, sections: impl Iterator<Item = SectionId>) -> Vec<String> {
        let known = self.router.sections();
        BTreeSet::from_iter(sections.map(|section| known.path(section)))
            .iter()
            .map(Path::to_string)
            .collect()
    }

    fn store_status(&self, catalog: &Catalog) -> pawl_storage::Result<Option<StoreStatus>> {
        let Ok(running) = self.server.running() else { return Ok(None) };
        let (state, members) = (running.reader.state(), &running.news.members);
        if members.portion.interest == Interest::NONE {
            return Ok(None);
        }
        let (ledger, counts, horizons) = (&state.ledger, state.ledger.counts(), state.horizons()?);
        let holds_back = |id| {
            let shared = ledger.frontier().among(&members.shared_with(id));
            (counts != Counts::default() && !has_acknowledged(ledger, id, &shared))
                || horizons.iter().any(|slot| horizon::belongs_to(&slot.name, id))
        };
        let waited_for = catalog.nodes.iter().filter(|(id, _)| holds_back(**id));
        let mut collection_waits_for =
            Vec::from_iter(waited_for.map(|(_, node)| node.name.clone()));
        collection_waits_for.sort();
        Ok(Some(StoreStatus {
            ready: ledger.ready.covers(&members.portion.interest),
            backlog: self.server.catch_up.backlog(ledger, members),
            imprecise: self.paths_of(ledger.precision().imprecise.into_iter()),
            pinned: self.client.read(|client| client.pins().iter().map(Path::to_string).collect()),
            cached_bytes: self.server.cache.get().map_or(0, Cache::bytes),
            conflicts: self.count_conflicts(&state)?,
            tombstones: counts.graves + counts.vacancies,
            log: counts.log,
            history_bytes: state.history_bytes(),
            scrub_errors: self.server.damage.errors.load(Relaxed),
            scrub_repairs: self.server.damage.repairs.load(Relaxed),
            damaged_files: self.server.damage.files.lock().len(),
            collection_waits_for,
        }))
    }

    /// Counting walks merged directories, so it is done again only when the replica has changed.
    pub(super) fn count_conflicts(&self, state: &State) -> pawl_storage::Result<usize> {
        let (counted_at, count) = &mut *self.conflict_count.lock();
        if *counted_at != state.ledger.frontier() {
            let each = state
                .ledger
                .sections()
                .into_iter()
                .map(|section| Ok(state.conflicts(section)?.len()));
            (*count, *counted_at) =
                (each.sum::<pawl_storage::Result<_>>()?, state.ledger.frontier());
        }
        Ok(*count)
    }
}
