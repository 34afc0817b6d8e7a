//! The catalog controller: it connects to the nodes that the catalog names, and runs the catalog's volumes.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pawl_protocol::{
    acknowledgement::{Members, Service, Standing},
    catalog::{Catalog, Fact, Location, Member},
    planted::Bug,
};
use pawl_storage::model::{Interest, VolumeId, VolumeName};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use tracing::warn;

use crate::{
    catalog::CatalogStore,
    error::admin::AdminError,
    network::identity::Contact,
    replication::Replication,
    setup::Setup,
    starter::VolumeStarter,
    tasks::{
        supervisor::{Job, JobError},
        threads::blocking,
    },
    volume::Volume,
    volumes::{Hosted, Volumes},
};

/// How often the catalog is applied again even if it has not changed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);

/// How long a replica that is slow to open, or cannot be, holds up the rest of the node.
const OPENING_WAIT: Duration = Duration::from_secs(3);

/// Two machines that run as one node take turns at announcing their address, and no faster than this.
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(5);

/// Applies each new catalog to the host, and corrects what the catalog says about this node.
#[derive(Clone)]
pub struct CatalogController {
    pub setup: Arc<Setup>,
    pub catalog: Arc<CatalogStore>,
    pub volumes: Arc<Volumes>,
    pub starter: VolumeStarter,
    /// The replica of the system volume, on a full member.
    pub system: Weak<Mutex<Option<Replication>>>,
    pub heard: watch::Receiver<Option<Arc<Catalog>>>,
    /// When this node's address was last announced.
    pub announced: Option<Instant>,
}

impl Job for CatalogController {
    async fn round(&mut self) -> Result<Duration, JobError> {
        timeout(REVIEW_INTERVAL, self.heard.changed()).await.ok();
        let heard = self.heard.borrow_and_update().clone();
        let Some(catalog) = heard else { return Ok(Duration::ZERO) };
        let fact = self
            .announcement(&catalog)
            .or_else(|| self.correction(&catalog))
            .or_else(|| if self.catalog.is_full() { catalog.succession() } else { None });
        // A new cluster is ready once it has its first node.
        if !(catalog.ready && catalog.nodes.is_empty()) {
            self.apply(catalog.clone()).await;
        }
        if let Some(fact) = fact
            && !self.setup.network.is_expelled()
        {
            match self.catalog.amend(fact.record()).await {
                // A restricted node may be cut off. It tries again in a later round.
                Ok(_) | Err(AdminError::ProxiedWrite(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        for fact in self.unrecorded_service(&catalog) {
            // A restricted node may be cut off. It tries again in the next round.
            if self.catalog.amend(fact.record()).await.is_err() {
                break;
            }
        }
        self.catalog.system.expire_transfers();
        Ok(Duration::ZERO)
    }
}

impl CatalogController {
    /// The fact to record if the catalog's entry for this node is missing or outdated.
    fn announcement(&mut self, catalog: &Catalog) -> Option<Fact> {
        let me = Member {
            name: self.setup.network.identity().name.clone(),
            address: self.setup.address.clone(),
            http: self.setup.http.clone(),
            is_restricted: !self.catalog.is_full(),
        };
        let is_due = self.announced.is_none_or(|last| last.elapsed() > ANNOUNCE_INTERVAL);
        (catalog.ready && catalog.own.as_ref() != Some(&me) && is_due).then(|| {
            self.announced = Some(Instant::now());
            Fact::Node(self.catalog.me(), me)
        })
    }

    /// Connects to the nodes that `catalog` names, and runs its volumes.
    async fn apply(&self, catalog: Arc<Catalog>) {
        let Setup { network, topology, .. } = &*self.setup;
        let me = self.catalog.me();
        for (&id, member) in &catalog.nodes {
            network.set_name(id, member.name.clone());
        }
        for volume in self.volumes.all() {
            let is_granted = self.catalog.is_full() || catalog.volumes.contains_key(&volume.name);
            volume.entitlement.set_revoked(!is_granted);
        }
        let sponsor = &network.identity().sponsor;
        if !catalog.nodes.contains_key(&sponsor.id) && sponsor.id != me {
            network.clone().reach(sponsor);
        }
        for (&id, member) in catalog.nodes.iter().filter(|(id, _)| **id != me) {
            let address = topology.addresses.get(&member.name).unwrap_or(&member.address).clone();
            if !address.is_empty() {
                network.clone().reach(&Contact { id, address });
            }
            network.clone().limit(id, topology.bandwidth.get(&member.name).copied());
        }
        let ids_of =
            |names: &BTreeSet<_>| names.iter().filter_map(|it| catalog.node_named(it)).collect();
        self.starter.parts.pauses.set_neighbours(topology.neighbours.as_ref().map(ids_of));
        if let Some(system) = self.system.upgrade()
            && let Some(system) = &mut *system.lock()
        {
            system.set_members(self.catalog.system_members(&catalog));
        }
        let mut opening = Vec::new();
        for (name, location) in &catalog.volumes {
            let id = VolumeId::of(name);
            let known = self.volumes.get(id);
            let opened = match &known {
                Some(Ok(_)) => None,
                _ => Some(self.load(name, location).await),
            };
            if let Some(Ok(volume)) = opened.as_ref().or(known.as_ref()) {
                for section in &location.sections {
                    volume.router.sections().add(section.clone());
                }
                volume.set_replicas(catalog.named(&location.members()), location.membership());
                volume.server.home.send_if_modified(|home| {
                    location.home().outranks(home).then(|| *home = location.home()).is_some()
                });
                volume.losses.set_lost(&location.lost);
                if volume.mediator.sharing.set(catalog.shared_at(name, me)) {
                    volume.caches.refresh(None).await;
                }
            }
            let volumes = &mut *self.volumes.hosted.lock();
            if let Some(opened) = opened {
                volumes.insert(id, opened.map(|volume| self.starter.start(volume)));
                // An earlier start may have left an invalid transaction in its journal.
                self.volumes.invalidated.notify();
            }
            if let Some(Ok(hosted)) = volumes.get_mut(&id) {
                let was_replicated = hosted.replication.is_some();
                self.replicate(hosted, location, &catalog);
                if !was_replicated && hosted.replication.is_some() {
                    opening.push(hosted.volume.server.clone());
                }
            }
        }
        // A command that comes as soon as the node is ready must find the replicas open.
        let opened = opening.iter().map(|server| server.replica.until(|_, _| true));
        timeout(OPENING_WAIT, join_all(opened)).await.ok();
        self.catalog.applied.send_replace(catalog);
    }

    async fn load(&self, name: &VolumeName, location: &Location) -> Result<Arc<Volume>, String> {
        self.starter.failures.add_volume(name);
        let parts = self.starter.parts.clone();
        let name = name.clone();
        let home = location.home();
        let loaded = blocking(move || Volume::load(&parts, name, home)).await;
        loaded.map(Arc::new).map_err(|error| error.to_string())
    }

    /// The fact to record if a local replica has kept a wider scope than the applied `catalog` gives it.
    fn correction(&self, catalog: &Arc<Catalog>) -> Option<Fact> {
        if self.catalog.current() != *catalog {
            return None;
        }
        let me = self.catalog.me();
        catalog.volumes.iter().find_map(|(name, location)| {
            let members = self.volumes.opened(name)?.server.replica.running().ok()?.notice.members;
            let is_wrong = members.standing == Standing::Withholding
                && location.scopes.get(&me)?.1 != members.scope;
            is_wrong.then(|| {
                warn!(volume = %name, "the replica has more than the catalog says, and stays as it is");
                Fact::Reshaped(name.clone(), me, members.scope.clone())
            })
        })
    }

    /// The facts that say which of this node's replicas serve, and that `catalog` lacks.
    fn unrecorded_service(&self, catalog: &Catalog) -> Vec<Fact> {
        let unrecorded = |(name, location): (&VolumeName, &Location)| {
            let fact = location.unrecorded_service(name, self.catalog.me())?;
            let running = self.volumes.opened(name)?.server.replica.running().ok()?;
            let interest = &running.notice.members.scope.interest;
            let serves =
                *interest != Interest::NONE && running.reader.knowledge().ready.covers(interest);
            (serves && catalog.ready).then_some(fact)
        };
        catalog.volumes.iter().filter_map(unrecorded).collect()
    }

    /// Starts the local replica of a volume, or updates its membership.
    fn replicate(&self, hosted: &mut Hosted, location: &Location, catalog: &Catalog) {
        let me = self.catalog.me();
        let volume = &hosted.volume;
        // A replica that has been removed goes on running with an empty scope, which is how its data is deleted.
        let Some((standing, scope)) = location.scopes.get(&me).cloned() else { return };
        let mut others = location.membership();
        others.0.remove(&me);
        if Bug::CollectEarly.is_planted() {
            others.0.pop_last();
        }
        // A catalog that is still arriving may lack the facts about which replicas have served.
        let unknown = Service { has_begun: true, has_included_me: false, is_interrupted: false };
        let mut service = if catalog.ready { location.service(me) } else { unknown };
        if Bug::ServeEmptied.is_planted() {
            (service.has_begun, service.has_included_me) = (false, false);
        }
        let has_no_users = Bug::NoPlaceholderHolds.is_planted();
        let members = Members {
            me,
            scope,
            others,
            standing,
            open: Interest::All,
            barred: catalog.barred_from(&volume.name),
            users: if has_no_users { BTreeSet::new() } else { catalog.users_of(&volume.name) },
            lost: location.lost.clone(),
            service,
        };
        if let Some(replication) = &mut hosted.replication {
            return replication.set_members(members);
        }
        let Volume { name, node, server, .. } = &**volume;
        let store = (self.setup.backends.replicas.clone(), self.setup.settings.bounds);
        let replication =
            Replication::start(name.to_string(), node.clone(), server.clone(), store, members);
        hosted.replication = Some(replication);
    }
}
