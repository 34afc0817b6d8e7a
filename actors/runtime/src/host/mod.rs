//! One node. It owns the catalog, the volumes that the catalog names, and the jobs that keep both up to date.

pub(crate) mod backup;
mod dispatch;

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use pawl_protocol::{catalog::Catalog, client::Client, replica::Bounds};
use pawl_storage::{
    Result,
    backend::{Batch, Durability, GroupCommit},
    replica::Retention,
};

use crate::{
    admin::Admin,
    bodies::sweeper::Reclaimer,
    caches::FileCache,
    catalog::{CatalogStore, watcher::CatalogWatcher},
    catalog_controller::CatalogController,
    certificate_renewer::CertificateRenewer,
    locking::upkeep::hand_on_before_stop,
    outbox::release::release_before_stop,
    replication::Replication,
    report::{failures::Failures, shapes::NodeStatus},
    server::pauses::Pauses,
    setup::Setup,
    starter::{StartFileCache, VolumeStarter},
    status::{Health, monitor::Monitor},
    tasks::{supervisor::Supervised, threads::blocking},
    volume::NodeParts,
    volumes::{Hosted, Volumes},
};

/// A running node.
pub struct Host {
    /// Its volumes.
    pub volumes: Arc<Volumes>,
    /// The operator's commands.
    pub admin: Admin,
    /// Its status and readiness.
    pub health: Arc<Health>,
    /// The requests that it has failed to serve. Each interface records its own.
    pub failures: Arc<Failures>,
    setup: Arc<Setup>,
    catalog: Arc<CatalogStore>,
    commits: Arc<GroupCommit>,
    /// The replica of the system volume, on a full member.
    system: Arc<Mutex<Option<Replication>>>,
    jobs: Mutex<Vec<Supervised>>,
}

impl Host {
    /// Starts the node. It runs until [`stop`](Self::stop).
    pub async fn start(setup: Setup, start_file_cache: StartFileCache) -> Result<Arc<Self>> {
        let setup = Arc::new(setup);
        let views = setup.backends.views.clone();
        let commits = Arc::new(GroupCommit::new(views.clone()));
        let pauses = Arc::new(blocking(|| Pauses::load(views)).await?);
        let catalog = Arc::new(CatalogStore::new(setup.network.clone()));
        let volumes = Arc::new(Volumes::new(catalog.clone()));
        let failures = Arc::<Failures>::default();
        let health = Arc::new(Health {
            setup: setup.clone(),
            catalog: catalog.clone(),
            volumes: volumes.clone(),
            pauses: pauses.clone(),
            failures: failures.clone(),
            expiry: Arc::new(setup.network.identity().expires().into()),
            mounts: Mutex::default(),
        });
        let system = catalog.is_full().then(|| {
            let bounds = Bounds { history: Retention::default(), ..setup.settings.bounds };
            let store = (setup.backends.replicas.clone(), bounds);
            let node = setup.network.identity().name.clone();
            let server = catalog.system.clone();
            let members = catalog.system_members(&Catalog::default());
            Replication::start("the catalog".to_owned(), node, server, store, members)
        });
        let admin = Admin {
            setup: setup.clone(),
            catalog: catalog.clone(),
            volumes: volumes.clone(),
            pauses,
        };
        let host = Arc::new(Self {
            admin,
            volumes,
            health,
            failures,
            setup,
            catalog,
            commits,
            system: Arc::new(Mutex::new(system)),
            jobs: Mutex::default(),
        });
        host.setup.network.clone().listen(Arc::<Self>::downgrade(&host));
        *host.jobs.lock() = host.start_jobs(start_file_cache);
        Ok(host)
    }

    fn start_jobs(&self, start_file_cache: StartFileCache) -> Vec<Supervised> {
        let Self { setup, catalog, volumes, health, .. } = self;
        let parts = NodeParts {
            setup: setup.clone(),
            pauses: self.admin.pauses.clone(),
            commits: self.commits.clone(),
            catalog: catalog.applied.subscribe(),
            invalidated: volumes.invalidated.clone(),
        };
        let failures = self.failures.clone();
        let starter = VolumeStarter { parts, failures, probers: Arc::default(), start_file_cache };
        let controller = CatalogController {
            setup: setup.clone(),
            catalog: catalog.clone(),
            volumes: volumes.clone(),
            starter,
            system: Arc::downgrade(&self.system),
            heard: catalog.heard.subscribe(),
            announced: None,
        };
        let views = setup.backends.views.clone();
        let watcher = CatalogWatcher { store: catalog.clone(), views, read: None };
        let renewer = CertificateRenewer {
            catalog: catalog.clone(),
            save_identity: setup.save_identity.clone(),
            expiry: health.expiry.clone(),
            renewed: None,
        };
        vec![
            Supervised::job("the catalog watcher".to_owned(), watcher),
            Supervised::job("the catalog controller".to_owned(), controller),
            Supervised::job("the certificate renewer".to_owned(), renewer),
            Supervised::job("the monitor".to_owned(), Monitor::new(health.clone())),
            Supervised::job("the reclaimer".to_owned(), Reclaimer(setup.backends.clone())),
        ]
    }

    /// The state of the node.
    pub async fn status(&self) -> NodeStatus {
        let mut problems =
            Vec::from_iter(self.system.lock().iter().flat_map(Replication::problems));
        problems.extend(self.jobs.lock().iter().filter_map(Supervised::problem));
        self.health.status(problems).await
    }

    /// Stores what was written through its mounts, stops every actor, closes its connections, and syncs its views and outboxes.
    pub async fn stop(&self) -> Result<()> {
        let volumes = self.volumes.all();
        let cache_of = |hosted: &Hosted| hosted.cache.clone();
        let caches = Vec::from_iter(self.volumes.hosted.lock().values().flatten().map(cache_of));
        let closed = join_all(caches.into_iter().map(FileCache::close)).await;
        join_all(volumes.iter().map(|volume| hand_on_before_stop(&volume.locks))).await;
        join_all(volumes.iter().map(|volume| release_before_stop(&volume.mediator.delivery))).await;
        for volume in self.volumes.all() {
            _ = volume.client.change(Durability::Buffered, Client::drop_ceilings);
        }
        self.stop_actors();
        self.setup.network.close().await;
        let commits = self.commits.clone();
        let sync = move || commits.wait(commits.submit(Batch::new(), Durability::Synced).synced());
        blocking(sync).await?;
        closed.into_iter().collect()
    }

    fn stop_actors(&self) {
        self.jobs.lock().clear();
        self.system.lock().take();
        let hosted = std::mem::take(&mut *self.volumes.hosted.lock());
        drop(hosted);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.stop_actors();
    }
}
