//! The catalog controller: it has a node connect to the others that the catalog names, and run its volumes.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::join_all;
use pawl_storage::{
    body::Chunks,
    model::{Interest, VolumeId, VolumeName},
};
use ractor::ActorProcessingErr;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use tracing::warn;

use crate::{
    protocol::{
        acknowledgement::{Members, Service, Standing},
        catalog::{Catalog, Fact, Location, Member},
        client::Client,
        seed::Seed,
    },
    runtime::{
        Backends, Host, Settings, Setup, Volume,
        actors::{prober::Prober, view_gc::ViewGc},
        blocking,
        bodies::{
            pin_prefetcher::PinPrefetcher, read_lease_renewer::ReadLeaseRenewer,
            scrubber::Scrubber, sweeper::Sweeper, watcher::BucketWatcher,
        },
        env,
        fs::{Revoker, Writeback},
        host::Hosted,
        outbox::{courier::Courier, postman::Postman},
        replica::Replication,
        server::Server,
        tasks::supervisor::{Job, Supervised},
        transactions::Certifier,
        upkeep::Upkeep,
        views::loss_recovery::LossRecovery,
    },
    transport::Contact,
};

/// How often the catalog is acted on again even if it has not changed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);

/// How long a replica that is slow to open, or cannot be, holds up the rest of the node.
const OPENING_WAIT: Duration = Duration::from_secs(3);

/// Two machines that run as one node take turns at announcing their address, and no faster than this.
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(5);

/// Has the host follow the catalog, and puts right what that says of this node.
pub struct CatalogController {
    host: Weak<Host>,
    heard: watch::Receiver<Option<Arc<Catalog>>>,
    announced: Option<Instant>,
}

impl CatalogController {
    pub fn new(host: Weak<Host>, heard: watch::Receiver<Option<Arc<Catalog>>>) -> Self {
        Self { host, heard, announced: None }
    }

    fn announcement(&mut self, host: &Host, catalog: &Catalog) -> Option<Fact> {
        let name = host.setup.network.identity().name.clone();
        let me = Member {
            name,
            address: host.setup.address.clone(),
            http: host.setup.http.clone(),
            is_restricted: !host.is_full(),
        };
        let is_due = self.announced.is_none_or(|last| last.elapsed() > ANNOUNCE_INTERVAL);
        (catalog.ready && catalog.own.as_ref() != Some(&me) && is_due).then(|| {
            self.announced = Some(Instant::now());
            Fact::Node(host.me(), me)
        })
    }
}

impl Job for CatalogController {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let host = self.host.upgrade().ok_or("the node has stopped")?;
        timeout(REVIEW_INTERVAL, self.heard.changed()).await.ok();
        let Some(catalog) = self.heard.borrow_and_update().clone() else {
            return Ok(Duration::ZERO);
        };
        let fact = self
            .announcement(&host, &catalog)
            .or_else(|| host.correction(&catalog))
            .or_else(|| catalog.succession().filter(|_| host.is_full()));
        // A new cluster is ready once it has its first node.
        if !(catalog.ready && catalog.nodes.is_empty()) {
            host.follow(catalog.clone()).await;
        }
        if let Some(fact) = fact.filter(|_| !host.setup.network.is_expelled()) {
            host.amend(fact.record()).await?;
        }
        for fact in host.unrecorded_service(&catalog) {
            // A restricted node may be cut off. It tries again in the next round.
            if host.amend(fact.record()).await.is_err() {
                break;
            }
        }
        host.system.expire_transfers();
        Ok(Duration::ZERO)
    }
}

impl Host {
    /// Connects to the nodes that `catalog` names, and runs its volumes.
    async fn follow(self: &Arc<Self>, catalog: Arc<Catalog>) {
        let (Setup { network, topology, .. }, me) = (&self.setup, self.me());
        for (&id, member) in &catalog.nodes {
            network.set_name(id, member.name.clone());
        }
        for volume in self.volumes() {
            let is_granted = self.is_full() || catalog.volumes.contains_key(&volume.name);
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
        self.pauses.set_neighbours(
            topology
                .neighbours
                .as_ref()
                .map(|names| names.iter().filter_map(|name| catalog.node_named(name)).collect()),
        );
        if let Some(system) = &mut self.actors.lock().system {
            system.set_members(self.system_members(&catalog));
        }
        let mut opening = Vec::new();
        for (name, location) in &catalog.volumes {
            let id = VolumeId::of(name);
            let known = self.hosted(id);
            let opened = match &known {
                Some(Ok(_)) => None,
                _ => {
                    self.failures.add_volume(name);
                    let (host, name, location) = (self.clone(), name.clone(), location.clone());
                    Some(
                        blocking(move || host.open(name, &location))
                            .await
                            .map_err(|e| e.to_string()),
                    )
                }
            };
            if let Some(Ok(volume)) = opened.as_ref().or(known.as_ref()) {
                location
                    .sections
                    .iter()
                    .for_each(|section| volume.router.sections().add(section.clone()));
                volume.set_replicas(catalog.named(&location.members()), location.roster());
                volume.server.home.send_if_modified(|home| {
                    location.home().outranks(home).then(|| *home = location.home()).is_some()
                });
                volume.set_lost(&location.lost);
                volume.set_shared(catalog.shared_at(name, me)).await;
            }
            let volumes = &mut self.actors.lock().volumes;
            if let Some(opened) = opened {
                volumes.insert(id, opened.map(|volume| self.attend(volume)));
            }
            if let Some(Ok(hosted)) = volumes.get_mut(&id) {
                let was_replicated = hosted.replication.is_some();
                self.replicate(hosted, location, &catalog);
                if !was_replicated && hosted.replication.is_some() {
                    opening.push(hosted.volume.server.clone());
                }
            }
        }
        // A command that comes as soon as the node is ready must find them open.
        timeout(OPENING_WAIT, join_all(opening.iter().map(|server| server.until(|_, _| true))))
            .await
            .ok();
        self.catalog.send_replace(catalog);
    }

    /// What a replica of this node holds, if it could not go by `catalog`.
    fn correction(&self, catalog: &Arc<Catalog>) -> Option<Fact> {
        catalog.volumes.iter().filter(|_| *self.catalog.borrow() == *catalog).find_map(
            |(name, location)| {
                let members =
                    self.hosted(VolumeId::of(name))?.ok()?.server.running().ok()?.news.members;
                let is_wrong = members.standing == Standing::Withholding
                    && location.portions.get(&self.me())?.1 != members.portion;
                is_wrong.then(|| {
                    warn!(volume = %name, "the replica has more than the catalog says, and stays as it is");
                    Fact::Reshaped(name.clone(), self.me(), members.portion.clone())
                })
            },
        )
    }

    /// The facts that say which of this node's replicas serve, and that `catalog` lacks.
    fn unrecorded_service(&self, catalog: &Catalog) -> Vec<Fact> {
        let unrecorded = |(name, location): (&VolumeName, &Location)| {
            let fact = location.unrecorded_service(name, self.me())?;
            let running = self.hosted(VolumeId::of(name))?.ok()?.server.running().ok()?;
            let interest = &running.news.members.portion.interest;
            let serves =
                *interest != Interest::NONE && running.reader.ledger().ready.covers(interest);
            (serves && catalog.ready).then_some(fact)
        };
        catalog.volumes.iter().filter_map(unrecorded).collect()
    }

    fn open(
        self: &Arc<Self>,
        name: VolumeName,
        location: &Location,
    ) -> pawl_storage::Result<Arc<Volume>> {
        let Setup { network, backends, settings, .. } = &self.setup;
        let (id, node) = (VolumeId::of(&name), network.identity().name.clone());
        let (snapshot, seed) = (backends.views.snapshot(), Seed::new(env::random()));
        let chunks = Chunks::new((backends.chunks)(id)?);
        let client =
            Client::load(id, (self.me(), node), (snapshot, &chunks), settings.limits, seed)?;
        let server =
            Server::new(id, chunks, network.clone(), Some(self.pauses.clone()), location.home());
        server.expect_posts(&client.outbox().posts());
        Ok(Arc::new(Volume::new(self, name, server, client)))
    }

    /// Starts the actors that every node has for a volume.
    fn attend(&self, volume: Arc<Volume>) -> Hosted {
        fn job<J: Job>(
            what: &str,
            volume: &Arc<Volume>,
            create: impl Fn(Arc<Volume>) -> J + Send + Sync + 'static,
        ) -> Supervised {
            let volume = volume.clone();
            Supervised::job(format!("the {what} of {}", volume.name), move || {
                create(volume.clone())
            })
        }
        let Settings { probe_interval, sweep_interval: interval, retention, bounds, scrub, .. } =
            self.setup.settings;
        let backend = self.setup.backends.replicas.clone();
        let Backends { caches, views, quarantine, .. } = self.setup.backends.clone();
        let Volume { server, router, client, freshness, notifiers, .. } = &*volume;
        self.probers.add(notifiers);
        let prober = Prober {
            server: server.clone(),
            router: router.clone(),
            client: client.clone(),
            freshness: freshness.clone(),
            notifiers: notifiers.clone(),
            group: self.probers.clone(),
            interval: probe_interval,
            report: volume.probe_report.clone(),
        };
        let view_gc = ViewGc {
            client: client.clone(),
            router: router.clone(),
            notifiers: notifiers.clone(),
            collected: volume.metrics.collected.clone(),
        };
        let mut jobs = vec![
            Supervised::actor(format!("the prober of {}", volume.name), move || {
                (prober.clone(), ())
            }),
            Supervised::actor(format!("the view GC of {}", volume.name), move || {
                (view_gc.clone(), ())
            }),
            job("upkeep", &volume, Upkeep::new),
            job("courier", &volume, |it| Courier {
                delivery: it.delivery.clone(),
                notifiers: it.notifiers.clone(),
            }),
            job("postman", &volume, |it| Postman::new(it.delivery.clone(), it.notifiers.clone())),
            job("read-lease renewer", &volume, ReadLeaseRenewer),
            job("certifier", &volume, Certifier),
            job("loss recovery", &volume, LossRecovery),
            job("scrubber", &volume, move |volume| Scrubber::new(volume, views.clone(), scrub)),
            job("pin prefetcher", &volume, move |volume| PinPrefetcher {
                volume,
                open_cache: caches.clone(),
            }),
            job("writeback", &volume, Writeback::new),
            job("revoker", &volume, Revoker),
            job("sweeper", &volume, move |volume| Sweeper {
                volume,
                backend: backend.clone(),
                interval,
                retention,
                history: bounds.history,
                quarantine: quarantine.clone(),
            }),
        ];
        if volume.server.chunks.remote().is_some() {
            jobs.push(job("bucket watcher", &volume, BucketWatcher));
        }
        Hosted { volume, replication: None, jobs }
    }

    fn replicate(&self, hosted: &mut Hosted, location: &Location, catalog: &Catalog) {
        let (me, volume) = (self.me(), &hosted.volume);
        // One that has been given up goes on running with nothing, which is how its data is deleted.
        let Some((standing, portion)) = location.portions.get(&me).cloned() else { return };
        let mut others = location.roster();
        others.0.remove(&me);
        // A catalog that is still arriving may lack the facts that say so.
        let unknown = Service { has_begun: true, has_included_me: false, is_interrupted: false };
        let service = if catalog.ready { location.service(me) } else { unknown };
        let members = Members {
            me,
            portion,
            others,
            standing,
            open: Interest::All,
            barred: catalog.barred_from(&volume.name),
            users: catalog.users_of(&volume.name),
            lost: location.lost.clone(),
            service,
        };
        match &mut hosted.replication {
            Some(replication) => replication.set_members(members),
            None => {
                let (label, node) = (volume.name.to_string(), volume.node.clone());
                let (server, backend) =
                    (volume.server.clone(), self.setup.backends.replicas.clone());
                hosted.replication = Some(Replication::start(
                    label,
                    node,
                    server,
                    (backend, self.setup.settings.bounds),
                    members,
                ));
            }
        }
    }
}
