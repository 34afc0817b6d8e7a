//! The volumes that are open on a node, and the paths that lead from one into another.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use pawl_protocol::{reading::Wanted, transaction::TransactionId};
use pawl_storage::model::{Path, VolumeId, VolumeName};

use crate::{
    access::Access,
    caches::FileCache,
    catalog::CatalogStore,
    error::{access::AccessError, admin::AdminError},
    mediator::Caching,
    replication::Replication,
    tasks::{notifier::Notifier, supervisor::Supervised},
    transactions::claim::Claim,
    volume::Volume,
};

/// Whether a path that ends at a graft point leads into the grafted volume.
#[derive(Clone, Copy, PartialEq)]
pub enum Last {
    /// The path stands for the root of the grafted volume.
    Enter,
    /// The path stands for the graft point itself.
    Stay,
}

/// A node's volumes.
pub struct Volumes {
    catalog: Arc<CatalogStore>,
    /// Each volume, or why it cannot be opened.
    pub(crate) hosted: Mutex<BTreeMap<VolumeId, Result<Hosted, String>>>,
    /// Notified when a transaction may be waiting to be resolved.
    pub(crate) invalidated: Arc<Notifier>,
}

/// An open volume, with the cache, replica and jobs that run while it is open.
pub(crate) struct Hosted {
    pub volume: Arc<Volume>,
    pub cache: Arc<dyn FileCache>,
    pub replication: Option<Replication>,
    pub jobs: Vec<Supervised>,
}

impl Volumes {
    pub(crate) fn new(catalog: Arc<CatalogStore>) -> Self {
        Self { catalog, hosted: Mutex::default(), invalidated: Arc::default() }
    }

    /// The volumes that are open.
    pub fn all(&self) -> Vec<Arc<Volume>> {
        self.hosted.lock().values().flatten().map(|hosted| hosted.volume.clone()).collect()
    }

    /// The volume `id`, or why it cannot be opened. It does not wait.
    pub(crate) fn get(&self, id: VolumeId) -> Option<Result<Arc<Volume>, String>> {
        let hosted = self.hosted.lock();
        Some(hosted.get(&id)?.as_ref().map(|it| it.volume.clone()).map_err(Clone::clone))
    }

    /// The volume called `name`, if it is open. It does not wait.
    pub(crate) fn opened(&self, name: &VolumeName) -> Option<Arc<Volume>> {
        self.get(VolumeId::of(name))?.ok()
    }

    /// The volume called `name`. Waits briefly for an unknown name to reach the catalog.
    pub async fn named(&self, name: &VolumeName) -> Result<Arc<Volume>, AdminError> {
        let is_listed = self.catalog.soon_meets(|it| it.volumes.contains_key(name)).await?;
        if is_listed && let Some(hosted) = self.get(VolumeId::of(name)) {
            return hosted.map_err(|problem| AdminError::Broken(name.clone(), problem));
        }
        self.check_entitlement(name)?;
        let me = self.catalog.network.identity().name.clone();
        Err(match self.catalog.is_full() {
            true => AdminError::UnknownVolume(name.clone()),
            false => AdminError::NotGranted(me, name.clone()),
        })
    }

    /// Fails if this node has been removed, or has lost its grant of the volume `name`. It does not wait.
    pub fn check_entitlement(&self, name: &VolumeName) -> Result<(), AccessError> {
        match self.get(VolumeId::of(name)) {
            Some(Ok(volume)) => volume.entitlement.check(),
            _ if self.catalog.network.is_expelled() => Err(AccessError::Expelled),
            _ => Ok(()),
        }
    }

    /// Waits for an invalid transaction that is unclaimed, and claims it.
    pub async fn next_invalid(&self) -> Claim {
        loop {
            if let Some(claim) = self.all().iter().find_map(|it| it.transactions.claim_invalid()) {
                return claim;
            }
            self.invalidated.wait().await;
        }
    }

    /// Claims the transaction `id`, in whichever volume.
    pub fn claim(&self, id: TransactionId) -> Result<Claim, AccessError> {
        let claim = self.all().iter().find_map(|volume| volume.transactions.claim(id));
        claim.unwrap_or(Err(AccessError::UnknownTransaction(id)))
    }

    /// The volume that `path` of `volume` leads into, and the path there.
    pub async fn locate(
        &self,
        mut volume: Arc<Volume>,
        access: &Access,
        mut path: Path,
        last: Last,
    ) -> Result<(Arc<Volume>, Path), AccessError> {
        let mut outer = Vec::new();
        while let Some((inner, rest)) = self.first_graft(&volume, access, &path, last).await? {
            outer.push(volume.name.clone());
            volume = self.enter(access, inner, &outer).await?;
            path = rest;
        }
        Ok((volume, path))
    }

    /// The first volume that is grafted along `path`, and the rest of the path. That takes a read, if `volume` has any grafts.
    pub async fn first_graft(
        &self,
        volume: &Volume,
        access: &Access,
        path: &Path,
        last: Last,
    ) -> Result<Option<(VolumeName, Path)>, AccessError> {
        let has_grafts = self.catalog.current().grafts_in(&volume.name).next().is_some();
        let followed = if last == Last::Enter { path.clone() } else { path.parent() };
        if !has_grafts || followed.names().is_empty() {
            return Ok(None);
        }
        let mut wanted = Wanted::Lookup(followed.into());
        let (_, reading) = volume.mediator.consult(access, &mut wanted, None, Caching::Off).await?;
        let steps = &reading.answers[0].steps;
        let above = volume.router.sections().path(reading.section());
        let inner = steps.last().and_then(|step| step.items().first()?.grafted());
        Ok(inner.map(|inner| (inner, path.suffix(above.names().len() + steps.len()))))
    }

    /// The volume `inner`, reached through the volumes `outer`. Fails on a cycle, which two sides of a partition can create.
    pub async fn enter(
        &self,
        access: &Access,
        inner: VolumeName,
        outer: &[VolumeName],
    ) -> Result<Arc<Volume>, AccessError> {
        if access.transaction.is_some() {
            return Err(AccessError::OtherVolume(inner));
        } else if outer.contains(&inner) {
            return Err(AccessError::GraftCycle(inner));
        }
        self.named(&inner).await.map_err(|error| AccessError::Graft(error.into()))
    }
}
