//! Pins, and the pin prefetcher: on a replica that fetches bodies on demand, it fetches the pinned ones as they change, and gives
//! the cache the room that the pinned bodies leave.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytesize::ByteSize;
use pawl_protocol::membership::ReplicaScope;
use pawl_storage::{
    body::{Cache, ChunkLease},
    model::{Body, Extent, Interest, Path},
    replica::{Route, State},
};
use tokio::time::{Instant, timeout};

use crate::{
    access::Access,
    error::access::AccessError,
    mediator::Mediator,
    role::LocalRole,
    setup::OpenChunks,
    tasks::{
        notifier::IDLE,
        supervisor::{Job, JobError},
        threads::blocking,
    },
};

const MAX_PINS: usize = 1024;
/// A round reads all that is pinned of the tree, so it rests this many times as long as that took, and at least [`MIN_REST`].
const REST: u32 = 20;
const MIN_REST: Duration = Duration::from_millis(200);
/// How many bodies are fetched together.
const BATCH: usize = 256;

/// The pinned bodies that are whole here, each kept by its lease.
pub type Prefetched = BTreeMap<Extent, ChunkLease>;

/// The paths that stay readable on this node, and their bodies.
pub struct Pins {
    mediator: Arc<Mediator>,
    role: Arc<LocalRole>,
    prefetched: tokio::sync::Mutex<Prefetched>,
}

#[derive(Clone)]
pub struct PinPrefetcher {
    pub pins: Arc<Pins>,
    pub open_cache: Arc<OpenChunks>,
}

impl Job for PinPrefetcher {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let Mediator { server, client, notifiers, .. } = &*self.pins.mediator;
        let mut commits = server.replica.subscribe();
        if self.pins.cache_size().is_some() && server.cache.get().is_none() {
            let open = self.open_cache.clone();
            let volume = server.volume;
            let cache = blocking(move || Cache::open(open(volume)?)).await?;
            server.cache.get_or_init(|| cache);
        }
        let scan_time = match self.pins.prefetch(None).await {
            Err(error) if error.is_temporary() => return Ok(5 * MIN_REST),
            result => result?,
        };
        let follows_changes =
            self.pins.cache_size().is_some() && !client.read(|client| client.pins().is_empty());
        tokio::select! {
            _ = timeout(IDLE, commits.changed()), if follows_changes => {}
            () = notifiers.pin_prefetcher.wait() => return Ok(Duration::ZERO),
        }
        Ok(MIN_REST.max(scan_time * REST))
    }
}

impl Pins {
    pub(crate) fn new(mediator: Arc<Mediator>, role: Arc<LocalRole>) -> Self {
        Self { mediator, role, prefetched: tokio::sync::Mutex::default() }
    }

    /// The bytes of bodies that the local replica may keep, if it fetches them on demand.
    pub(crate) fn cache_size(&self) -> Option<u64> {
        self.mediator.client.cache_size(self.mediator.server.me)
    }

    /// Keeps all that is at and below `path` readable on this node, offline too. Returns once the bodies are here.
    pub async fn pin(self: &Arc<Self>, path: Path) -> Result<(), AccessError> {
        let Mediator { node, server, router, client, notifiers, .. } = &*self.mediator;
        let ReplicaScope { interest, cache } = router.membership().of(server.me).clone();
        if !self.routes_under(&path).iter().any(|route| interest.has(route.base.section)) {
            return Err(AccessError::NotHeld(node.clone(), path));
        }
        if interest.has(router.sections().route(path.clone().into()).base.section) {
            let here = Access { replica: Some(node.clone()), ..Access::default() };
            self.mediator.stat(&here, path.clone()).await?;
        }
        {
            let _turn = self.role.changes.lock().await;
            let mut pins = client.read(|client| client.pins().clone());
            if pins.insert(path.clone()) && pins.len() > MAX_PINS {
                return Err(AccessError::TooManyPins(MAX_PINS));
            }
            self.pinned_within(cache.unwrap_or(u64::MAX), pins.clone(), interest).await?;
            client.commit(|client| client.set_pins(pins)).await?;
        }
        notifiers.pin_prefetcher.notify();
        self.prefetch(Some(&path)).await.map(drop)
    }

    /// Takes a pin away.
    pub async fn unpin(self: &Arc<Self>, path: Path) -> Result<(), AccessError> {
        let _turn = self.role.changes.lock().await;
        let mut pins = self.mediator.client.read(|client| client.pins().clone());
        pins.take(&path).ok_or(AccessError::NotPinned(path))?;
        self.mediator.client.commit(|client| client.set_pins(pins)).await?;
        self.mediator.notifiers.pin_prefetcher.notify();
        Ok(())
    }

    /// Fetches the pinned bodies that are not here, or `only` those of one pin. Returns how long it took to scan the pinned trees.
    pub(crate) async fn prefetch(
        self: &Arc<Self>,
        only: Option<&Path>,
    ) -> Result<Duration, AccessError> {
        let Mediator { server, router, client, .. } = &*self.mediator;
        let mut prefetched = self.prefetched.lock().await;
        let start = Instant::now();
        let ReplicaScope { interest, cache } = router.membership().of(server.me).clone();
        let pins = if cache.is_some() { client.read(|it| it.pins().clone()) } else { [].into() };
        let pinned = self.pinned_within(cache.unwrap_or(0), pins.clone(), interest.clone()).await;
        let scan_time = start.elapsed();
        let left = match pinned {
            Ok((_, left)) => left,
            Err(AccessError::CacheTooSmall(..)) => 0,
            // The replica may only not be open yet, which is no reason to empty the cache.
            Err(error) => return Err(error),
        };
        let owner = server.clone();
        blocking(move || owner.cache.get().map_or(Ok(()), |cache| cache.set_limit(left))).await?;
        let (bodies, _) = pinned?;
        let mut lacking = None;
        for path in pins.into_iter().filter(|path| only.is_none_or(|only| only == path)) {
            let (wanted, _) =
                self.pinned_within(u64::MAX, [path.clone()].into(), interest.clone()).await?;
            if !self.fetch_into(&mut prefetched, wanted).await {
                lacking = Some(AccessError::NotPrefetched(path));
            }
        }
        // Only now, since a new version shares chunks with the old.
        if prefetched.extract_if(.., |body, _| !bodies.contains(body)).count() > 0 {
            server.chunks.note_garbage();
        }
        lacking.map_or(Ok(scan_time), Err)
    }

    /// Fetches `bodies`, and returns whether all are here now. A batch that fails is halved, so that one body that cannot be had
    /// does not keep the others away.
    async fn fetch_into(&self, prefetched: &mut Prefetched, bodies: BTreeSet<Extent>) -> bool {
        let Mediator { server, router, .. } = &*self.mediator;
        let is_offline =
            || router.members().iter().all(|&it| it == server.me || router.is_down(it));
        let wanted = Vec::from_iter(bodies.into_iter().filter(|it| !prefetched.contains_key(it)));
        let mut batches = Vec::from_iter(wanted.chunks(BATCH));
        let mut has_all = true;
        while let Some(batch) = batches.pop() {
            let bodies = batch.iter().copied().map(Body::from).collect();
            match server.fetch_whole(server.me, bodies).await {
                Ok(gathered) => {
                    for &body in batch {
                        prefetched.entry(body).or_insert_with(|| server.chunks.lease()).pin(body);
                    }
                    gathered.commit();
                }
                Err(_) if is_offline() => return false,
                Err(_) if batch.len() > 1 => batches.extend(batch.chunks(batch.len().div_ceil(2))),
                Err(_) => has_all = false,
            }
        }
        has_all
    }

    /// The bodies under `pins` in the sections of `interest`, and how much of `cache` they leave.
    pub(crate) async fn pinned_within(
        self: &Arc<Self>,
        cache: u64,
        pins: BTreeSet<Path>,
        interest: Interest,
    ) -> Result<(BTreeSet<Extent>, u64), AccessError> {
        if pins.is_empty() {
            return Ok((BTreeSet::new(), cache));
        }
        let this = self.clone();
        let state = self.mediator.server.replica.state().map_err(AccessError::Local)?;
        let bodies = blocking(move || this.pinned_bodies(&state, &pins, &interest)).await?;
        // Each chunk of about 128 KiB ends in a block that is partly empty.
        let sizes = bodies.iter().map(|body| body.data.saturating_add(body.data / 32 + 4096));
        let size = sizes.fold(0, u64::saturating_add);
        let too_small = AccessError::CacheTooSmall(ByteSize(size), ByteSize(cache));
        Ok((bodies, cache.checked_sub(size).ok_or(too_small)?))
    }

    pub(crate) fn pinned_bodies(
        &self,
        state: &State,
        pins: &BTreeSet<Path>,
        interest: &Interest,
    ) -> pawl_storage::Result<BTreeSet<Extent>> {
        let routes = pins.iter().flat_map(|path| self.routes_under(path));
        let mut held = routes.filter(|route| interest.has(route.base.section));
        held.try_fold(BTreeSet::new(), |all, route| Ok(&all | &state.bodies_under(route)?))
    }

    fn routes_under(&self, path: &Path) -> BTreeSet<Route> {
        self.mediator.router.sections().under(path)
    }
}
