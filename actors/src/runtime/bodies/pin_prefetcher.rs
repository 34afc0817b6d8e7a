//! Pins, and the pin prefetcher: on a replica that fetches bodies on demand, it fetches the pinned ones as they change, and gives
//! the cache the room that those leave.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytesize::ByteSize;
use pawl_storage::{
    body::{Cache, Lease},
    model::{Body, Extent, Interest, Path},
    replica::{Route, State},
};
use ractor::ActorProcessingErr;
use tokio::time::{Instant, timeout};

use crate::{
    protocol::roster::Portion,
    runtime::{
        Access, AccessError, Volume, blocking,
        host::OpenChunks,
        tasks::{notifier::IDLE, supervisor::Job},
    },
};

const MAX_PINS: usize = 1024;
/// A round reads all that is pinned of the tree, so it rests this many times as long as that took, and at least this long.
const REST: (u32, Duration) = (20, Duration::from_millis(200));
/// How many bodies are fetched together.
const BATCH: usize = 256;

/// The pinned bodies that are whole here, each kept by its lease.
pub type Stock = BTreeMap<Extent, Lease>;

pub struct PinPrefetcher {
    pub volume: Arc<Volume>,
    pub open_cache: Arc<OpenChunks>,
}

impl Job for PinPrefetcher {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let (volume, mut news) = (&self.volume, self.volume.server.replica.subscribe());
        if volume.cache_size().is_some() && volume.server.cache.get().is_none() {
            let (open, id) = (self.open_cache.clone(), volume.server.volume);
            let cache = blocking(move || Cache::open(open(id)?)).await?;
            volume.server.cache.get_or_init(|| cache);
        }
        let walked = match volume.restock(None).await {
            Err(error) if error.is_temporary() => return Ok(5 * REST.1),
            walked => walked?,
        };
        let follows_news =
            volume.cache_size().is_some() && !volume.client.read(|client| client.pins().is_empty());
        tokio::select! {
            _ = timeout(IDLE, news.changed()), if follows_news => {}
            () = volume.notifiers.pin_prefetcher.wait() => return Ok(Duration::ZERO),
        }
        Ok(REST.1.max(walked * REST.0))
    }
}

impl Volume {
    /// Keeps all that is at and below `path` readable on this node, offline too. It returns once that is here.
    pub async fn pin(self: &Arc<Self>, path: Path) -> Result<(), AccessError> {
        let portion = self.router.roster().of(self.server.me).clone();
        if !self.routes_under(&path).iter().any(|route| portion.interest.has(route.base.section)) {
            return Err(AccessError::NotHeld(self.node.clone(), path));
        }
        if portion.interest.has(self.router.sections().route(path.clone().into()).base.section) {
            self.stat(
                &Access { replica: Some(self.node.clone()), ..Access::default() },
                path.clone(),
            )
            .await?;
        }
        {
            let _turn = self.reshaping.lock().await;
            let mut pins = self.client.read(|client| client.pins().clone());
            if pins.insert(path.clone()) && pins.len() > MAX_PINS {
                return Err(AccessError::TooManyPins(MAX_PINS));
            }
            self.pinned_within(portion.cache.unwrap_or(u64::MAX), pins.clone(), portion.interest)
                .await?;
            self.client.commit(|client| client.set_pins(pins)).await?;
        }
        self.notifiers.pin_prefetcher.notify();
        self.restock(Some(&path)).await.map(drop)
    }

    /// Takes a pin away.
    pub async fn unpin(self: &Arc<Self>, path: Path) -> Result<(), AccessError> {
        let _turn = self.reshaping.lock().await;
        let mut pins = self.client.read(|client| client.pins().clone());
        pins.take(&path).ok_or(AccessError::NotPinned(path))?;
        self.client.commit(|client| client.set_pins(pins)).await?;
        self.notifiers.pin_prefetcher.notify();
        Ok(())
    }

    /// The bytes of bodies that the local replica may keep, if it fetches them on demand.
    pub(crate) fn cache_size(&self) -> Option<u64> {
        self.client.read(|client| client.outbox().roster().of(self.server.me).cache)
    }

    /// Fetches what is pinned and not here, or `only` what one pin has. Says how long it took to find out what that is.
    pub(crate) async fn restock(
        self: &Arc<Self>,
        only: Option<&Path>,
    ) -> Result<Duration, AccessError> {
        let (mut stock, start, server) =
            (self.stock.lock().await, Instant::now(), self.server.clone());
        let Portion { interest, cache } = self.router.roster().of(server.me).clone();
        let pins: BTreeSet<Path> = self
            .client
            .read(|client| client.pins().iter().filter(|_| cache.is_some()).cloned().collect());
        let pinned =
            self.pinned_within(cache.unwrap_or(0), BTreeSet::clone(&pins), interest.clone()).await;
        let walked = start.elapsed();
        let left = match pinned {
            Ok((_, left)) => left,
            Err(AccessError::CacheTooSmall(..)) => 0,
            // The replica may only not be open yet, which is no reason to empty the cache.
            Err(error) => return Err(error),
        };
        blocking(move || server.cache.get().map_or(Ok(()), |cache| cache.set_limit(left))).await?;
        let (bodies, _) = pinned?;
        let mut lacking = None;
        for path in pins.into_iter().filter(|path| only.is_none_or(|only| only == path)) {
            let (wanted, _) =
                self.pinned_within(u64::MAX, [path.clone()].into(), interest.clone()).await?;
            if !self.fetch_into(&mut stock, wanted).await {
                lacking = Some(AccessError::Unstocked(path));
            }
        }
        // Only now, since a new version shares chunks with the old.
        if stock.extract_if(.., |body, _| !bodies.contains(body)).count() > 0 {
            self.server.chunks.note_garbage();
        }
        lacking.map_or(Ok(walked), Err)
    }

    /// Says whether all of `bodies` are here. One that cannot be had does not keep the others away.
    async fn fetch_into(&self, stock: &mut Stock, bodies: BTreeSet<Extent>) -> bool {
        let wanted = Vec::from_iter(bodies.into_iter().filter(|body| !stock.contains_key(body)));
        let (mut batches, mut has_all) = (Vec::from_iter(wanted.chunks(BATCH)), true);
        while let Some(batch) = batches.pop() {
            match self
                .server
                .fetch_whole(self.server.me, batch.iter().copied().map(Body::from).collect())
                .await
            {
                Ok(gathered) => {
                    batch.iter().for_each(|&body| {
                        stock.entry(body).or_insert_with(|| self.server.chunks.lease()).pin(body)
                    });
                    gathered.commit();
                }
                Err(_)
                    if self
                        .router
                        .members()
                        .into_iter()
                        .all(|it| it == self.server.me || self.router.is_down(it)) =>
                {
                    return false;
                }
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
        let (volume, state) =
            (self.clone(), self.server.running().map_err(AccessError::Local)?.reader.state());
        let bodies = blocking(move || volume.pinned_bodies(&state, &pins, &interest)).await?;
        // Each chunk of about 128 KiB ends in a block that is partly empty.
        let size = bodies
            .iter()
            .map(|body| body.data.saturating_add(body.data / 32 + 4096))
            .fold(0, u64::saturating_add);
        cache
            .checked_sub(size)
            .map(|left| (bodies, left))
            .ok_or(AccessError::CacheTooSmall(ByteSize(size), ByteSize(cache)))
    }

    pub(crate) fn pinned_bodies(
        &self,
        state: &State,
        pins: &BTreeSet<Path>,
        interest: &Interest,
    ) -> pawl_storage::Result<BTreeSet<Extent>> {
        let routes = pins
            .iter()
            .flat_map(|path| self.routes_under(path))
            .filter(|route| interest.has(route.base.section));
        routes
            .map(|route| state.bodies_under(route))
            .try_fold(BTreeSet::new(), |all, bodies| Ok(&all | &bodies?))
    }

    fn routes_under(&self, path: &Path) -> BTreeSet<Route> {
        self.router.sections().under(path)
    }
}
