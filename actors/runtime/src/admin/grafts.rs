//! Volumes inside volumes (thesis §3.3): making graft points, and taking them away.
//!
//! A graft point is an object of the outer volume, and so is replicated, renamed and kept from going
//! backwards like any other. The catalog says where the volume that it names is.

use pawl_protocol::{
    catalog::{Catalog, Fact, Graft},
    plan::Operation,
};
use pawl_storage::model::{Kind, ObjectId, Path, VolumeName};

use super::Admin;
use crate::{
    access::Access,
    env,
    error::{
        access::AccessError,
        admin::{AdminError, Result},
    },
    volumes::Last,
};

impl Admin {
    /// Grafts the volume `inner` at `path` of the volume `outer`.
    pub async fn graft(&self, inner: VolumeName, outer: VolumeName, path: Path) -> Result {
        self.volumes.named(&inner).await?;
        let access = Access::default();
        let outer = self.volumes.named(&outer).await?;
        let (volume, path) = self.volumes.locate(outer, &access, path, Last::Stay).await?;
        let parent = volume.stat(&access, path.parent()).await?;
        let point = ObjectId::fresh(parent.id.section, Kind::Graft, env::random(), 0);
        let graft = Graft { outer: volume.name.clone(), inner, point };
        {
            let _turn = self.catalog.administration.lock().await;
            if self.catalog.current().encloses(&graft.inner, &graft.outer) {
                return Err(AdminError::GraftCycle(graft.inner, graft.outer));
            }
            let change = Fact::Graft(graft.clone()).record();
            self.catalog.announce(change, |it| it.grafts.contains(&graft)).await?;
        }
        match volume.apply(&access, Operation::Graft(path, point, graft.inner.clone())).await {
            // After any other failure, the graft point may yet appear.
            Err(error @ AccessError::File(_)) => {
                self.retract_graft(&graft).await.and(Err(error.into()))
            }
            written => Ok(written.map(drop)?),
        }
    }

    /// Takes `inner` out of `outer`, wherever it appears there. None of its files is touched.
    pub async fn ungraft(&self, inner: VolumeName, outer: VolumeName) -> Result {
        let volume = self.volumes.named(&outer).await?;
        let find = |it: &Catalog| {
            Vec::from_iter(it.grafts_in(&outer).filter(|it| it.inner == inner).cloned())
        };
        let grafts = find(&*self.catalog.catalog_with(|catalog| !find(catalog).is_empty()).await?);
        for graft in &grafts {
            let remove = Operation::Ungraft(graft.point);
            let answers = volume.mediator.write(&Access::default(), &remove, &mut None).await?;
            // A graft point that seems gone may only not have reached this replica yet.
            if answers.iter().any(|answer| answer.gone().is_some()) {
                volume.sync(Access::default().wait).await?;
                volume.mediator.write(&Access::default(), &remove, &mut None).await?;
            }
            self.retract_graft(graft).await?;
        }
        if grafts.is_empty() { Err(AdminError::NotGrafted(inner, outer)) } else { Ok(()) }
    }

    async fn retract_graft(&self, graft: &Graft) -> Result {
        let change = Fact::Graft(graft.clone()).retract();
        self.catalog.announce(change, |it| !it.grafts.contains(graft)).await
    }
}
