//! Starts the actors and jobs that every node has for a volume. Those of a replica are in `replication`.

use std::sync::Arc;

use tokio::time::Instant;

use crate::{
    bodies::{
        bucket_watcher::BucketWatcher, pins::PinPrefetcher, read_leases::ReadLeaseRenewer,
        scrubber::Scrubber, sweeper::Sweeper,
    },
    caches::FileCache,
    locking::upkeep::LockUpkeep,
    loss_recovery::LossRecovery,
    mediator::Mediator,
    mount_backend::MountBackend,
    outbox::{redelivery::Redelivery, write_behind::WriteBehindFlusher},
    prober::{Prober, ProberGroup},
    report::failures::Failures,
    setup::Setup,
    tasks::supervisor::Supervised,
    transactions::certifier::Certifier,
    upkeep::Upkeep,
    view_gc::ViewGc,
    volume::{NodeParts, Volume},
    volumes::Hosted,
};

/// Makes the cache that a volume's mounts will share, and starts the jobs that maintain the cache.
pub type StartFileCache = fn(MountBackend) -> (Arc<dyn FileCache>, Vec<Supervised>);

#[derive(Clone)]
pub(crate) struct VolumeStarter {
    pub parts: NodeParts,
    pub failures: Arc<Failures>,
    pub probers: Arc<ProberGroup>,
    pub start_file_cache: StartFileCache,
}

impl VolumeStarter {
    pub fn start(&self, volume: Arc<Volume>) -> Hosted {
        let Setup { settings, backends, metrics, .. } = &*self.parts.setup;
        let Mediator { server, router, client, delivery, freshness, ancestors, notifiers, .. } =
            &*volume.mediator;
        let name = |what: &str| format!("the {what} of {}", volume.name);

        let (cache, mut jobs) = (self.start_file_cache)(MountBackend {
            mediator: volume.mediator.clone(),
            locks: volume.locks.clone(),
            read_leases: volume.read_leases.clone(),
            entitlement: volume.entitlement.clone(),
            failures: self.failures.clone(),
            views: backends.views.clone(),
        });
        volume.caches.register(&cache);
        self.probers.add(notifiers);

        let prober = Prober {
            server: server.clone(),
            router: router.clone(),
            client: client.clone(),
            freshness: freshness.clone(),
            notifiers: notifiers.clone(),
            group: self.probers.clone(),
            interval: settings.probe_interval,
            report: volume.probe_report.clone(),
        };
        let view_gc = ViewGc {
            client: client.clone(),
            router: router.clone(),
            notifiers: notifiers.clone(),
            collected: metrics.of_volume(&volume.name).collected,
        };
        let upkeep = Upkeep {
            server: server.clone(),
            router: router.clone(),
            delivery: delivery.clone(),
            ancestors: ancestors.clone(),
            reports: volume.probe_report.subscribe(),
            ancestors_refreshed: None,
        };
        let scrubber = Scrubber {
            server: server.clone(),
            router: router.clone(),
            client: client.clone(),
            views: backends.views.clone(),
            settings: settings.scrub,
            progress: None,
            next_step: Instant::now(),
        };
        let sweeper = Sweeper {
            server: server.clone(),
            client: client.clone(),
            pins: volume.pins.clone(),
            losses: volume.losses.clone(),
            backend: backends.replicas.clone(),
            interval: settings.sweep_interval,
            retention: settings.retention,
            history: settings.bounds.history,
            quarantine: backends.quarantine.clone(),
            permission: self.parts.setup.resuming.clone(),
        };
        let flusher = WriteBehindFlusher::new(delivery.clone(), notifiers.clone());
        let redelivery = Redelivery { delivery: delivery.clone(), notifiers: notifiers.clone() };
        let invalidated = self.parts.invalidated.clone();
        let certifier = Certifier { mediator: volume.mediator.clone(), invalidated };
        let prefetcher =
            PinPrefetcher { pins: volume.pins.clone(), open_cache: backends.caches.clone() };
        let renewer = ReadLeaseRenewer(volume.read_leases.clone());
        jobs.extend([
            Supervised::actor(name("prober"), prober),
            Supervised::actor(name("view GC"), view_gc),
            Supervised::job(name("upkeep"), upkeep),
            Supervised::job(name("write-behind flusher"), flusher),
            Supervised::job(name("redelivery"), redelivery),
            Supervised::job(name("read-lease renewer"), renewer),
            Supervised::job(name("certifier"), certifier),
            Supervised::job(name("upkeep of locks"), LockUpkeep(volume.locks.clone())),
            Supervised::job(
                name("loss recovery"),
                LossRecovery { losses: volume.losses.clone(), waiting: Default::default() },
            ),
            Supervised::job(name("scrubber"), scrubber),
            Supervised::job(name("pin prefetcher"), prefetcher),
            Supervised::job(name("sweeper"), sweeper),
        ]);
        if server.chunks.remote().is_some() {
            let watcher = BucketWatcher(server.chunks.clone());
            jobs.push(Supervised::job(name("bucket watcher"), watcher));
        }
        Hosted { volume, cache, replication: None, jobs }
    }
}
