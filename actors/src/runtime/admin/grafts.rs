//! Volumes inside volumes (thesis §3.3): making graft points, and following paths through them.
//!
//! A graft point is an object of the outer volume, and so is replicated, renamed and kept from going
//! backwards like any other. The catalog says where the volume that it names is.

use std::sync::Arc;

use pawl_storage::model::{Kind, ObjectId, Path, VolumeName};

use crate::{
    protocol::{
        catalog::{Catalog, Fact, Graft},
        message::Refusal,
        plan::Operation,
        reading::Wanted,
    },
    runtime::{Access, AccessError, AdminError, Host, Volume, env, mediator::Keep},
};

/// Whether a path that ends at a graft point leads into the grafted volume.
#[derive(Clone, Copy, PartialEq)]
pub enum Last {
    /// It does.
    Enter,
    /// It stands for the graft point itself.
    Stay,
}

impl Host {
    /// Has `inner` appear at `path` of `outer`.
    pub async fn graft(
        &self,
        inner: VolumeName,
        outer: VolumeName,
        path: Path,
    ) -> Result<(), AdminError> {
        self.volume(&inner).await?;
        let access = Access::default();
        let (volume, path) = self.volume(&outer).await?.locate(&access, path, Last::Stay).await?;
        let parent = volume.stat(&access, path.parent()).await?;
        let point = ObjectId::fresh(parent.id.section, Kind::Graft, env::random(), 0);
        let graft = Graft { outer: volume.name.clone(), inner, point };
        {
            let _turn = self.administration.lock().await;
            if self.catalog.borrow().encloses(&graft.inner, &graft.outer) {
                return Err(AdminError::GraftCycle(graft.inner, graft.outer));
            }
            self.announce(Fact::Graft(graft.clone()).record(), |it| it.grafts.contains(&graft))
                .await?;
        }
        match volume
            .write(&access, &Operation::Graft(path, point, graft.inner.clone()), &mut None)
            .await
        {
            // After any other failure, the graft point may yet appear.
            Err(error @ AccessError::File(_)) => {
                self.retract_graft(&graft).await.and(Err(error.into()))
            }
            written => Ok(written.map(drop)?),
        }
    }

    /// Takes `inner` out of `outer`, wherever it appears there. None of its files is touched.
    pub async fn ungraft(&self, inner: VolumeName, outer: VolumeName) -> Result<(), AdminError> {
        let volume = self.volume(&outer).await?;
        let find = |it: &Catalog| {
            Vec::from_iter(it.grafts_in(&outer).filter(|it| it.inner == inner).cloned())
        };
        let grafts = find(&*self.catalog_with(|catalog| !find(catalog).is_empty()).await?);
        for graft in &grafts {
            let remove = Operation::Ungraft(graft.point);
            let answers = volume.write(&Access::default(), &remove, &mut None).await?;
            // It may only not have come this far.
            if answers.iter().any(|answer| answer.gone().is_some()) {
                volume.sync(Access::default().wait).await?;
                volume.write(&Access::default(), &remove, &mut None).await?;
            }
            self.retract_graft(graft).await?;
        }
        if grafts.is_empty() { Err(AdminError::NotGrafted(inner, outer)) } else { Ok(()) }
    }

    async fn retract_graft(&self, graft: &Graft) -> Result<(), AdminError> {
        self.announce(Fact::Graft(graft.clone()).retract(), |it| !it.grafts.contains(graft)).await
    }
}

impl Volume {
    /// The volume that `path` leads into, and the path there.
    pub async fn locate(
        self: Arc<Self>,
        access: &Access,
        mut path: Path,
        last: Last,
    ) -> Result<(Arc<Self>, Path), AccessError> {
        let (mut volume, mut way) = (self, Vec::new());
        while let Some((inner, rest)) = volume.first_graft(access, &path, last).await? {
            way.push(volume.name.clone());
            (volume, path) = (volume.enter(access, inner, &way).await?, rest);
        }
        Ok((volume, path))
    }

    /// The first volume that is grafted along `path`, and the rest of the path. That takes a read, in a volume
    /// that has any.
    pub async fn first_graft(
        &self,
        access: &Access,
        path: &Path,
        last: Last,
    ) -> Result<Option<(VolumeName, Path)>, AccessError> {
        let has_grafts = self
            .host
            .upgrade()
            .is_some_and(|it| it.catalog.borrow().grafts_in(&self.name).next().is_some());
        let way = if last == Last::Enter { path.clone() } else { path.parent() };
        if !has_grafts || way.names().is_empty() {
            return Ok(None);
        }
        let (_, reading) =
            self.consult(access, &mut Wanted::Glance(way.into()), None, Keep::Nothing).await?;
        let (steps, above) =
            (&reading.answers[0].steps, self.router.sections().path(reading.section()));
        let inner = steps.last().and_then(|step| step.items().first()?.grafted());
        Ok(inner.map(|inner| (inner, path.suffix(above.names().len() + steps.len()))))
    }

    /// The volume `inner`, for one who has come by `way`. Two sides of a partition can close a cycle.
    pub(crate) async fn enter(
        &self,
        access: &Access,
        inner: VolumeName,
        way: &[VolumeName],
    ) -> Result<Arc<Self>, AccessError> {
        if access.transaction.is_some() {
            return Err(AccessError::OtherVolume(inner));
        } else if way.contains(&inner) {
            return Err(AccessError::GraftCycle(inner));
        }
        let host = self.host.upgrade().ok_or(AccessError::Local(Refusal::NoReplica))?;
        host.volume(&inner).await.map_err(|error| AccessError::Graft(error.into()))
    }
}
