//! The node's mounts, which it remembers across restarts.

mod convert;
mod fuse;
mod guard;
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
use pawl_fs::{Caller, Filesystem, Namespace};
use pawl_runtime::{Access, Host, Metrics, MountStatus, Volume, blocking, is_transient};
use pawl_storage::{backend::write_file, codec, model::VolumeName};
use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{sync::Mutex, time::sleep};
use tracing::{info, warn};

use self::guard::Guard;
pub use self::{fuse::Attached, point::resolve};
use crate::{
    directory::Directory,
    error::{Error, Explain, Result, bail, failed},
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
    Persistent,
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
    /// The first few names in the directory beneath the mount.
    hidden: Vec<String>,
}

impl Mount {
    fn new(terms: Terms, lifetime: Lifetime) -> Self {
        let attached = Err(failed!("it has not been tried"));
        Self { terms, lifetime, attached, hidden: Vec::new() }
    }

    fn is_live(&self) -> bool {
        self.attached.as_ref().is_ok_and(Attached::is_live)
    }

    fn status(&self, path: &Path) -> MountStatus {
        let Self { terms, attached, hidden, .. } = self;
        MountStatus {
            path: path.to_string_lossy().into_owned(),
            volume: terms.volume.clone(),
            entity: terms.access.entity.clone(),
            consistency: terms.access.consistency.to_string(),
            replica: terms.access.replica.clone(),
            copies: terms.access.copies,
            wait_seconds: terms.access.wait.as_secs_f64(),
            mounted: self.is_live(),
            error: match attached {
                Ok(attached) if attached.is_live() => None,
                Ok(_) => Some(format!(
                    "{path:?} was unmounted from outside; `pawl mount` mounts it again, and \
                     `pawl unmount` forgets it"
                )),
                Err(error) => Some(format!("{} is not mounted on {path:?}: {error}", terms.volume)),
            },
            hidden: hidden.clone(),
        }
    }
}

impl Mounts {
    /// Mounts what was mounted when the node last ran. Failures show in the node's status.
    pub async fn restore(directory: Directory, host: Arc<Host>, metrics: Metrics) -> Result<Self> {
        let stored: Stored = load(&directory.mounts_path())?;
        let mount = |terms| Mount::new(terms, Lifetime::Persistent);
        let mounts =
            Mutex::new(stored.into_iter().map(|(at, it)| (at.into(), mount(it))).collect());
        let mounts = Self { directory, host, metrics, mounts };
        mounts.retry().await;
        Ok(mounts)
    }

    /// Retries the mounts that could not be restored. Never returns.
    pub async fn keep_retrying(self: Arc<Self>) {
        loop {
            sleep(RETRY_INTERVAL).await;
            self.retry().await;
        }
    }

    async fn retry(&self) {
        let mut mounts = self.mounts.lock().await;
        for (path, mount) in mounts.iter_mut().filter(|(_, mount)| mount.attached.is_err()) {
            if let Err(error) = self.attach(path, mount, point::require_free).await {
                mount.attached = Err(error);
            }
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
        let enclosing = mounts.iter().find(|(other, it)| it.is_live() && path.starts_with(other));
        if let Some((other, mount)) = enclosing {
            let volume = &mount.terms.volume;
            bail!("cannot mount on {path:?}: {volume} is already mounted on {other:?}");
        }
        let mut mount = Mount::new(terms, lifetime);
        let mut outcome = self.attach(&path, &mut mount, point::require_empty).await;
        let replaced = mounts.insert(path.clone(), mount);
        if outcome.is_ok() {
            outcome = self.save(&mounts).await;
        }
        if outcome.is_err() {
            if let Some(Mount { attached: Ok(attached), .. }) = mounts.remove(&path) {
                attached.detach().await.ok();
            }
            match replaced {
                Some(old) => _ = mounts.insert(path, old),
                None => _ = self.release(&path).await,
            }
        }
        self.report(&mounts);
        outcome
    }

    /// Unmounts at once, and leaves an ordinary directory. Programs can go on using the files that they have open.
    pub async fn unmount(&self, path: &Path) -> Result {
        let mut mounts = self.mounts.lock().await;
        let Some(mount) = mounts.remove(path) else {
            // An earlier attempt may have got only this far.
            return if self.release(path).await? { Ok(()) } else { Err(not_mounted(path)) };
        };
        let saved = self.save(&mounts).await;
        self.report(&mounts);
        let namespace = detach(path, mount).await?;
        let released = self.release(path).await;
        drop(mounts);
        if let Some(namespace) = namespace {
            namespace.store_all().await.map_err(|cause| {
                let message = format!(
                    "{path:?} is unmounted, but some writes to it are only in memory ({cause}); \
                     they are tried again for as long as the node runs"
                );
                Error::temporary(message)
            })?;
        }
        saved.and(released.map(drop))
    }

    /// Unmounts everything until the next start. Stopping the host then stores what was written through the mounts.
    pub async fn close(&self) -> Result {
        let mounts = std::mem::take(&mut *self.mounts.lock().await);
        let ends =
            mounts.into_iter().map(|(path, mount)| async move { detach(&path, mount).await });
        join_all(ends).await.into_iter().try_for_each(|detached| detached.map(drop))
    }

    /// Where `volume` is mounted.
    pub async fn paths_of(&self, volume: &VolumeName) -> Vec<OsString> {
        let mounts = self.mounts.lock().await;
        let live = mounts.iter().filter(|(_, it)| it.terms.volume == *volume && it.is_live());
        live.map(|(path, _)| path.into()).collect()
    }

    /// Mounts `mount` on `path`, if that passes `check`. The directory of a persistent mount is guarded, even if mounting fails.
    async fn attach(&self, path: &Path, mount: &mut Mount, check: fn(&Path) -> Result) -> Result {
        point::prepare(path, check).await?;
        if mount.lifetime == Lifetime::ThisRun {
            mount.attached = Ok(self.connect(path, &mount.terms, None).await?);
            return Ok(());
        }
        let directory = self.directory.clone();
        let open = move |path: &Path| Guard::open(&directory, path).inspect(Guard::engage);
        let guard = Arc::new(point::work_on(path, open).await?);
        let attached = self.connect(path, &mount.terms, Some(guard.clone())).await;
        let engage = move |_: &Path| {
            guard.engage();
            Ok(guard.names())
        };
        let names = point::work_on(path, engage).await;
        mount.attached = Ok(attached?);
        mount.hidden = names.unwrap_or_default();
        if let Some(problem) = mount.status(path).hiding() {
            warn!("{problem}");
        }
        Ok(())
    }

    async fn connect(
        &self,
        path: &Path,
        terms: &Terms,
        guard: Option<Arc<Guard>>,
    ) -> Result<Attached> {
        self.host.volumes.check_entitlement(&terms.volume).explain()?;
        let volume = self.host.volumes.named(&terms.volume).await.explain()?;
        let namespace = namespace(&self.host, &volume, terms.access.clone())?;
        if let Some(guard) = guard {
            let admit = move |_: &Path| {
                guard.admit_mount();
                Ok(())
            };
            point::work_on(path, admit).await?;
        }
        let attached = Attached::new(namespace, &terms.volume, path, self.metrics.clone()).await?;
        info!(volume = %terms.volume, ?path, "mounted");
        Ok(attached)
    }

    async fn release(&self, path: &Path) -> Result<bool> {
        let directory = self.directory.clone();
        point::work_on(path, move |path| Guard::release(&directory, path)).await
    }

    async fn save(&self, mounts: &BTreeMap<PathBuf, Mount>) -> Result {
        let persistent = mounts.iter().filter(|(_, mount)| mount.lifetime == Lifetime::Persistent);
        let stored: Stored =
            persistent.map(|(path, mount)| (path.into(), mount.terms.clone())).collect();
        let path = self.directory.mounts_path();
        blocking(move || store(&path, &stored)).await
    }

    fn report(&self, mounts: &BTreeMap<PathBuf, Mount>) {
        let statuses = mounts.iter().map(|(path, mount)| mount.status(path));
        self.host.health.report_mounts(statuses.collect());
    }
}

/// Builds the file system for a mount of `volume`, with the volumes that are grafted into it.
pub fn namespace(host: &Host, volume: &Volume, access: Access) -> Result<Arc<Namespace>> {
    let mounter = Caller { user: geteuid().as_raw(), group: getegid().as_raw(), thread: 0 };
    let top = Filesystem::new(volume, access, mounter).explain()?;
    Ok(Namespace::new(top, host.volumes.clone()))
}

/// Unmounts `mount` from `path`. Returns its namespace, which may still have writes to store.
async fn detach(path: &Path, mount: Mount) -> Result<Option<Arc<Namespace>>> {
    let namespace = match mount.attached {
        Ok(attached) if point::has_volume(path) => {
            attached.detach().await.map_err(Error::io("unmount", path))?
        }
        // It was unmounted from outside, perhaps while in use.
        Ok(attached) => attached.namespace(),
        Err(_) => None,
    };
    // A mount whose connection was aborted is still there.
    point::clear_dead(path).await.map(|()| namespace)
}

/// Unmounts for a node that is not running, and makes it forget the mount.
pub fn unmount_without_node(directory: &Directory, path: &Path) -> Result {
    let _lock = directory.lock()?;
    let mut stored: Stored = load(&directory.mounts_path())?;
    let was_stored = stored.remove(path.as_os_str()).is_some();
    store(&directory.mounts_path(), &stored)?;
    let was_mounted = point::is_dead(path) && detach_by_force(path)?;
    let was_guarded = Guard::release(directory, path)?;
    if was_stored || was_mounted || was_guarded { Ok(()) } else { Err(not_mounted(path)) }
}

/// Unmounts the volume on `path` without telling its node. Returns whether one was mounted.
pub fn detach_by_force(path: &Path) -> Result<bool> {
    if point::has_volume(path) { point::detach(path).map(|()| true) } else { Ok(false) }
}

/// Whether `path`, which need not exist, leads into a mounted volume.
pub fn is_in_volume(path: &Path) -> bool {
    let existing = path.ancestors().find_map(|it| it.canonicalize().ok());
    existing.is_some_and(|it| it.ancestors().any(point::has_volume))
}

fn not_mounted(path: &Path) -> Error {
    failed!("this node has no mount on {path:?}; `pawl status` lists them")
}

/// The `mounts` file. Its keys are `OsString`s, because a `PathBuf` that is not UTF-8 cannot be serialised.
type Stored = BTreeMap<OsString, Terms>;

fn load<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    match fs::read(path) {
        Ok(bytes) => codec::decode(&bytes).map_err(|why| failed!("cannot read {path:?}: {why}")),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(T::default()),
        Err(cause) => Err(Error::io("read", path)(cause)),
    }
}

fn store(path: &Path, value: &impl Serialize) -> Result {
    write_file(path, &codec::encode(value)).explain()
}
