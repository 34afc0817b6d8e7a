//! Connecting the kernel to a volume: through a new mount, or through one that the node's last process has left.

use std::{fs::File, path::Path, sync::Arc};

use pawl_fs::{Caller, Filesystem, Namespace};
use pawl_runtime::{Access, Host, Metrics, Volume, blocking};
use rustix::{
    fs::{MemfdFlags, memfd_create},
    process::{getegid, geteuid},
};

use super::{
    Attached, Restrictions, Terms,
    fuse::{self, Device},
    keeper::Keeper,
    point,
};
use crate::error::{Error, Explain, Result};

pub struct Connector {
    pub host: Arc<Host>,
    pub metrics: Metrics,
    pub keeper: Arc<Keeper>,
}

/// A file system that is ready to be served, with its handle log.
pub struct Prepared {
    namespace: Arc<Namespace>,
    log: File,
}

impl Connector {
    pub async fn prepare(&self, terms: &Terms) -> Result<Prepared> {
        let log = memfd_create("pawl-handles", MemfdFlags::CLOEXEC).map_err(Error::failed)?;
        self.prepare_with(terms, log.into()).await
    }

    /// Prepares the file system that has written `log`. If the log is of no use, the files that were open give errors.
    pub async fn resume(&self, terms: &Terms, log: File) -> Result<Prepared> {
        let volumes = self.host.volumes.clone();
        let copy = log.try_clone().map_err(Error::failed)?;
        match Namespace::resume(volumes, terms.access.clone(), mounter(), copy).await.explain()? {
            Some(namespace) => Ok(Prepared { namespace, log }),
            None => self.prepare_with(terms, log).await,
        }
    }

    async fn prepare_with(&self, terms: &Terms, log: File) -> Result<Prepared> {
        let volumes = self.host.volumes.clone();
        volumes.check_entitlement(&terms.volume).explain()?;
        let root = (volumes.named(&terms.volume).await.explain()?, terms.directory.clone());
        let copy = log.try_clone().map_err(Error::failed)?;
        let namespace =
            Namespace::of_directory(volumes, root, terms.access.clone(), mounter(), Some(copy));
        Ok(Prepared { namespace: namespace.await.explain()?, log })
    }

    /// Mounts `prepared` on `point`, and has it kept as the mount on `path`.
    pub async fn mount(
        &self,
        prepared: Prepared,
        terms: &Terms,
        point: &Path,
        path: &Path,
    ) -> Result<Attached> {
        let device = mount_device(terms.source(), point, terms.restrictions).await?;
        let attached = self.serve(&prepared, &device, path)?;
        let (keeper, path) = (self.keeper.clone(), path.to_owned());
        blocking(move || keeper.keep(&path, &device, &prepared.log)).await;
        Ok(attached)
    }

    pub fn serve(&self, prepared: &Prepared, device: &Device, path: &Path) -> Result<Attached> {
        Attached::serve(prepared.namespace.clone(), device, path, self.metrics.clone())
            .map_err(Error::io("serve", path))
    }
}

/// Mounts all of `volume` for a transaction. The mount ends with the node's process.
pub async fn mount_transaction(
    host: &Host,
    volume: &Volume,
    access: Access,
    path: &Path,
    metrics: Metrics,
) -> Result<Attached> {
    let top = Filesystem::new(volume, access, mounter()).explain()?;
    let namespace = Namespace::new(top, host.volumes.clone());
    let device = mount_device(volume.name().to_string(), path, Restrictions::default()).await?;
    Attached::serve(namespace, &device, path, metrics).map_err(Error::io("serve", path))
}

async fn mount_device(source: String, path: &Path, restrictions: Restrictions) -> Result<Device> {
    point::work_on(path, move |path| fuse::mount(&source, path, restrictions)).await
}

fn mounter() -> Caller {
    Caller { user: geteuid().as_raw(), group: getegid().as_raw(), ..Caller::default() }
}
