//! The node's mounts, which it remembers across restarts.

mod convert;
mod fuse;
mod point;
mod signals;

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use pawl_actors::runtime::{
    Access, Host, Metrics, MountStatus, Volume, blocking,
    fs::{Caller, Filesystem},
    is_transient,
};
use pawl_storage::{backend::write_file, codec, model::VolumeName};
use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize};
use tokio::{sync::Mutex, time::sleep};
use tracing::{info, warn};

pub use self::{fuse::Attached, point::resolve};
use crate::{
    directory::Directory,
    error::{Error, ErrorKind, Explain, Result},
};

/// How often a mount that has failed to come back is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// What is mounted at a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub volume: VolumeName,
    pub access: Access,
}

/// Whether a mount comes back when its node starts again.
#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    Lasting,
    ThisRun,
}

pub struct Mounts {
    directory: Directory,
    host: Arc<Host>,
    metrics: Metrics,
    mounts: Mutex<BTreeMap<PathBuf, Mount>>,
}

struct Mount {
    terms: Terms,
    lifetime: Lifetime,
    attached: Result<Attached>,
}

impl Mounts {
    /// Mounts what was mounted when the node last ran. What fails is named in the status.
    pub async fn restore(
        directory: Directory,
        host: Arc<Host>,
        metrics: Metrics,
    ) -> Result<Arc<Self>> {
        let waiting = |(path, terms): (OsString, Terms)| {
            let attached = Err(Error::failed("it has not been tried"));
            (path.into(), Mount { terms, lifetime: Lifetime::Lasting, attached })
        };
        let mounts = Mutex::new(load(&directory)?.into_iter().map(waiting).collect());
        let mounts = Self { directory, host, metrics, mounts };
        mounts.retry().await;
        for (path, mount) in mounts.mounts.lock().await.iter() {
            if let Err(error) = &mount.attached {
                warn!(?path, "a mount has not come back, and is tried again: {error}");
            }
        }
        Ok(Arc::new(mounts))
    }

    /// Goes on trying the mounts that have failed to come back.
    pub async fn attend(self: Arc<Self>) {
        loop {
            sleep(RETRY_INTERVAL).await;
            self.retry().await;
        }
    }

    async fn retry(&self) {
        let mut mounts = self.mounts.lock().await;
        for (path, mount) in mounts.iter_mut().filter(|(_, mount)| mount.attached.is_err()) {
            mount.attached = self.attach(path, &mount.terms, point::require_free).await;
        }
        self.report(&mounts);
    }

    /// Mounts a volume on `path`, which has been [`resolve`]d.
    pub async fn mount(&self, path: PathBuf, terms: Terms, lifetime: Lifetime) -> Result {
        if is_transient(&terms.access.entity) {
            return Err(Error::usage(
                "a mount is one entity for all its users, and cannot be a process or a group",
            ));
        }
        let mut mounts = self.mounts.lock().await;
        let live =
            mounts.iter().filter(|(_, it)| it.attached.as_ref().is_ok_and(Attached::is_live));
        if let Some((other, mount)) = live.into_iter().find(|(other, _)| path.starts_with(other)) {
            let volume = &mount.terms.volume;
            return Err(Error::failed(format_args!(
                "cannot mount on {path:?}: {volume} is already mounted on {other:?}"
            )));
        }
        let attached = self.attach(&path, &terms, point::require_empty).await?;
        let replaced =
            mounts.insert(path.clone(), Mount { terms, lifetime, attached: Ok(attached) });
        let saved = self.save(&mounts).await;
        if saved.is_err()
            && let Some(Mount { attached: Ok(attached), .. }) = mounts.remove(&path)
        {
            attached.detach().await.ok();
            mounts.extend(replaced.map(|old| (path, old)));
        }
        self.report(&mounts);
        saved
    }

    /// Takes a mount away at once. Programs that have files open in it can go on using those.
    pub async fn unmount(&self, path: &Path) -> Result {
        let mut mounts = self.mounts.lock().await;
        let mount = mounts.remove(path).ok_or_else(|| not_mounted(path))?;
        let saved = self.save(&mounts).await;
        self.report(&mounts);
        drop(mounts);
        end(path, mount).await.and(saved)
    }

    /// Takes every mount away until the next start.
    pub async fn close(&self) -> Result {
        let mounts = std::mem::take(&mut *self.mounts.lock().await);
        let ends = mounts.into_iter().map(|(path, mount)| async move { end(&path, mount).await });
        join_all(ends).await.into_iter().collect()
    }

    /// Where `volume` is mounted.
    pub async fn paths_of(&self, volume: &VolumeName) -> Vec<OsString> {
        let mounts = self.mounts.lock().await;
        let live = mounts.iter().filter(|(_, it)| {
            it.terms.volume == *volume && it.attached.as_ref().is_ok_and(Attached::is_live)
        });
        live.map(|(path, _)| path.into()).collect()
    }

    async fn attach(
        &self,
        path: &Path,
        terms: &Terms,
        check: fn(&Path) -> Result,
    ) -> Result<Attached> {
        let volume = self.host.volume(&terms.volume).await.explain()?;
        let filesystem = filesystem(volume, terms.access.clone())?;
        point::prepare(path, check).await?;
        let attached =
            Attached::new(filesystem, (&terms.volume, path), self.metrics.clone()).await?;
        info!(volume = %terms.volume, ?path, "mounted");
        Ok(attached)
    }

    async fn save(&self, mounts: &BTreeMap<PathBuf, Mount>) -> Result {
        let lasting = mounts.iter().filter(|(_, mount)| mount.lifetime == Lifetime::Lasting);
        let stored = lasting.map(|(path, mount)| (path.into(), mount.terms.clone())).collect();
        let directory = self.directory.clone();
        blocking(move || store(&directory, &stored)).await
    }

    fn report(&self, mounts: &BTreeMap<PathBuf, Mount>) {
        let status = |(path, Mount { terms, attached, .. }): (&PathBuf, &Mount)| MountStatus {
            path: path.to_string_lossy().into_owned(),
            volume: terms.volume.clone(),
            entity: terms.access.entity.clone(),
            consistency: terms.access.consistency.to_string(),
            copies: terms.access.copies,
            wait_seconds: terms.access.wait.as_secs_f64(),
            error: match attached {
                Ok(attached) if attached.is_live() => None,
                Ok(_) => Some(format!(
                    "{path:?} was unmounted from outside; `pawl mount` mounts it again, and \
                     `pawl unmount` forgets it"
                )),
                Err(error) => Some(format!("{} is not mounted: {error}", terms.volume)),
            },
        };
        self.host.report_mounts(mounts.iter().map(status).collect());
    }
}

/// What this process shows of `volume`.
pub fn filesystem(volume: Arc<Volume>, access: Access) -> Result<Arc<Filesystem>> {
    Filesystem::new(
        volume,
        access,
        Caller { user: geteuid().as_raw(), group: getegid().as_raw(), thread: 0 },
    )
    .explain()
}

async fn end(path: &Path, mount: Mount) -> Result {
    let Ok(attached) = mount.attached else { return point::clear_dead(path).await };
    let namespace = attached.detach().await.map_err(Error::io("unmount", path))?;
    let Some(namespace) = namespace else { return Ok(()) };
    namespace.publish_all().await.map_err(|cause| {
        warn!(?path, "unmounted with writes that are not stored");
        let message = format!(
            "{path:?} is unmounted, but some writes to it are not stored ({cause}); \
             they are tried again for as long as the node runs"
        );
        Error::new(ErrorKind::Temporary, message)
    })
}

/// Unmounts for a node that is not running, and sees that it will not mount again.
pub fn unmount_without_node(directory: &Directory, path: &Path) -> Result {
    let (_lock, mut stored) = (directory.lock()?, load(directory)?);
    let was_stored = stored.remove(path.as_os_str()).is_some();
    store(directory, &stored)?;
    let was_mounted = point::is_dead(path) && detach_by_force(path)?;
    if was_stored || was_mounted { Ok(()) } else { Err(not_mounted(path)) }
}

/// Takes away a volume that is mounted on `path`, without a word to its node. Says if there was one.
pub fn detach_by_force(path: &Path) -> Result<bool> {
    let is_mounted = point::has_volume(path);
    is_mounted.then(|| point::detach(path)).transpose().map(|_| is_mounted)
}

/// Whether `path`, which need not exist, leads into a mounted volume.
pub fn is_in_volume(path: &Path) -> bool {
    let existing = path.ancestors().find_map(|it| it.canonicalize().ok());
    existing.is_some_and(|it| it.ancestors().any(point::has_volume))
}

fn not_mounted(path: &Path) -> Error {
    Error::failed(format_args!("this node has no mount on {path:?}; `pawl status` lists them"))
}

/// By `OsString`, because a path that is not UTF-8 cannot be serialised.
type Stored = BTreeMap<OsString, Terms>;

fn load(directory: &Directory) -> Result<Stored> {
    let path = directory.mounts_path();
    match fs::read(&path) {
        Ok(bytes) => codec::decode(&bytes)
            .map_err(|cause| Error::failed(format_args!("cannot read {path:?}: {cause}"))),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Stored::new()),
        Err(cause) => Err(Error::io("read", &path)(cause)),
    }
}

fn store(directory: &Directory, stored: &Stored) -> Result {
    write_file(&directory.mounts_path(), &codec::encode(stored)).explain()
}
