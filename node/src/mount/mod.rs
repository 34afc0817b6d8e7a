//! The node's mounts, which it remembers across restarts.

mod connector;
mod fuse;
mod guard;
pub mod keeper;
mod point;
mod restart;
mod sharing;
mod stored;
mod terms;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use pawl_fs::Namespace;
use pawl_runtime::{MountStatus, blocking, is_transient};
use tokio::{sync::Mutex, time::sleep};
use tracing::{info, warn};

use self::{
    connector::Connector,
    guard::Guard,
    keeper::{Custody, Keeper},
    stored::{load_mounts, store_mounts},
};
pub use self::{
    connector::mount_transaction,
    fuse::{Attached, Restrictions},
    point::resolve,
    restart::{Handles, Inheritance},
    stored::StoredMounts,
    terms::{Lifetime, Terms},
};
use crate::{
    directory::Directory,
    error::{Error, Explain, Result, bail, failed},
    launch::Cover,
    transactions::relative,
};

/// How often a mount that has failed to come back is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

pub struct Mounts {
    directory: Directory,
    connector: Connector,
    mounts: Mutex<BTreeMap<PathBuf, Mount>>,
}

struct Mount {
    terms: Terms,
    lifetime: Lifetime,
    attached: Result<Arc<Attached>>,
    /// The first few names in the directory beneath the mount.
    hidden: Vec<String>,
    is_directory_removed: bool,
}

impl Mount {
    fn new(terms: Terms, lifetime: Lifetime) -> Self {
        let attached = Err(failed!("it has not been tried"));
        Self { terms, lifetime, attached, hidden: Vec::new(), is_directory_removed: false }
    }

    fn is_live(&self, path: &Path) -> bool {
        self.attached.as_ref().is_ok_and(|it| it.is_live_on(path))
    }

    fn status(&self, path: &Path) -> MountStatus {
        let Self { terms, attached, hidden, .. } = self;
        MountStatus {
            path: path.to_string_lossy().into_owned(),
            volume: terms.volume.clone(),
            directory: terms.directory.to_string(),
            read_only: terms.restrictions.read_only,
            noexec: terms.restrictions.noexec,
            entity: terms.access.entity.clone(),
            consistency: terms.access.consistency.to_string(),
            replica: terms.access.replica.clone(),
            copies: terms.access.copies,
            wait_seconds: terms.access.wait.as_secs_f64(),
            mounted: self.is_live(path),
            error: match attached {
                Ok(attached) if attached.is_live_on(path) => self.is_directory_removed.then(|| format!("the directory that is mounted on {path:?} has been removed; unmount it, and mount {} again", terms.source())),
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
    /// Retries the mounts that could not be restored. Never returns.
    pub async fn keep_retrying(self: Arc<Self>) {
        loop {
            sleep(RETRY_INTERVAL).await;
            self.check_directories().await;
            self.retry().await;
            let keeper = self.connector.keeper.clone();
            // A restart tries once more, and says why it fails.
            blocking(move || keeper.require_process()).await.ok();
        }
    }

    async fn retry(&self) {
        let mut mounts = self.mounts.lock().await;
        self.forget_expired(&mut mounts).await;
        for (path, mut mount) in Vec::from_iter(mounts.extract_if(.., |_, it| it.attached.is_err()))
        {
            if let Err(error) = self.attach(&mounts, &path, &mut mount, point::require_free).await {
                mount.attached = Err(error);
            }
            mounts.insert(path, mount);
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
        self.forget_expired(&mut mounts).await;
        let enclosing =
            mounts.iter().find(|(other, it)| it.is_live(other) && path.starts_with(other));
        if let Some((other, mount)) = enclosing {
            let volume = &mount.terms.volume;
            bail!("cannot mount on {path:?}: {volume} is already mounted on {other:?}");
        }
        let mut mount = Mount::new(terms, lifetime);
        let mut outcome = self.attach(&mounts, &path, &mut mount, point::require_empty).await;
        let replaced = mounts.insert(path.clone(), mount);
        if outcome.is_ok() {
            outcome = self.save(&mounts).await;
        }
        if outcome.is_err() {
            if let Some(mount @ Mount { attached: Ok(_), .. }) = mounts.remove(&path) {
                self.detach(&path, mount).await.ok();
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
        let namespace = self.detach(path, mount).await?;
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
            mounts.into_iter().map(|(path, mount)| async move { self.detach(&path, mount).await });
        join_all(ends).await.into_iter().try_for_each(|detached| detached.map(drop))
    }

    /// The mounts that a program in `transaction` must see replaced. Those of the whole volume that allow everything come first.
    pub async fn covers_for(&self, transaction: &Namespace) -> Result<Vec<Cover>> {
        let mut covers = Vec::new();
        for (path, namespace, restrictions) in self.live().await {
            // The directory may have been moved since it was mounted, and its old path may even be a symbolic link.
            if let (volume, root) = namespace.root()
                && volume == transaction.root().0
                && let Some(directory) = transaction.path_of(root).await.explain()?
            {
                covers.push(Cover {
                    path: path.into(),
                    directory: relative(&directory),
                    restrictions,
                });
            }
        }
        covers.sort_by_key(|cover| !cover.is_whole());
        Ok(covers)
    }

    async fn live(&self) -> Vec<(PathBuf, Arc<Namespace>, Restrictions)> {
        let mounts = self.mounts.lock().await;
        let live = mounts.iter().filter(|(path, mount)| mount.is_live(path));
        live.filter_map(|(path, mount)| {
            Some((
                path.clone(),
                mount.attached.as_ref().ok()?.namespace()?,
                mount.terms.restrictions,
            ))
        })
        .collect()
    }

    /// Notes which mounts show a directory that has been removed.
    async fn check_directories(&self) {
        for (path, namespace, _) in self.live().await {
            if let Ok(found) = namespace.path_of(namespace.root().1).await
                && let Some(mount) = self.mounts.lock().await.get_mut(&path)
            {
                mount.is_directory_removed = found.is_none();
            }
        }
    }

    /// Forgets the mounts that an automounter has taken away, or that have died with the node.
    async fn forget_expired(&self, mounts: &mut BTreeMap<PathBuf, Mount>) {
        let is_expired = |path: &Path, mount: &Mount| {
            mount.lifetime == Lifetime::OnDemand && !mount.is_live(path)
        };
        for (path, mount) in
            Vec::from_iter(mounts.extract_if(.., |path, mount| is_expired(path, mount)))
        {
            let detached = self.detach(&path, mount).await;
            if let Err(error) = detached.and(self.save(mounts).await) {
                warn!(?path, "cannot forget a mount that has ended: {error}");
            }
        }
    }

    async fn prepare_staging(&self, path: &Path) -> Result<PathBuf> {
        let directory = self.directory.clone();
        point::work_on(path, move |path| {
            let staging = staging_path(&directory, path)?;
            detach_by_force(&staging)?;
            fs::create_dir_all(&staging).map_err(Error::io("create", &staging))?;
            Ok(staging)
        })
        .await
    }

    /// Mounts `mount` on `path`, if that passes `check`. The directory of a persistent mount is guarded, even if mounting fails.
    async fn attach(
        &self,
        others: &BTreeMap<PathBuf, Mount>,
        path: &Path,
        mount: &mut Mount,
        check: fn(&Path) -> Result,
    ) -> Result {
        let replaced = others.get(path).and_then(|it| it.attached.as_deref().ok());
        sharing::leave(&self.connector, replaced, path).await;
        let point = match mount.lifetime {
            Lifetime::OnDemand => self.prepare_staging(path).await?,
            _ => path.to_owned(),
        };
        point::prepare(&point, check).await?;
        if mount.lifetime != Lifetime::Persistent {
            mount.attached = Ok(self.connect(others, (&point, path), mount, None).await?);
            return Ok(());
        }
        let directory = self.directory.clone();
        let open = move |path: &Path| Guard::open(&directory, path).inspect(Guard::engage);
        let guard = Arc::new(point::work_on(path, open).await?);
        let attached = self.connect(others, (path, path), mount, Some(guard.clone())).await;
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

    /// Puts `mount` on `point`, as the mount on `path`.
    async fn connect(
        &self,
        others: &BTreeMap<PathBuf, Mount>,
        (point, path): (&Path, &Path),
        mount: &Mount,
        guard: Option<Arc<Guard>>,
    ) -> Result<Arc<Attached>> {
        let terms = &mount.terms;
        let prepared = self.connector.prepare(terms).await?;
        let attached = match sharing::bind(others, path, mount).await {
            Some(shared) => shared,
            None => {
                if let Some(guard) = guard {
                    let admit = move |_: &Path| {
                        guard.admit_mount();
                        Ok(())
                    };
                    point::work_on(path, admit).await?;
                }
                self.connector.mount(prepared, terms, point, path).await?.into()
            }
        };
        info!(volume = %terms.volume, ?path, "mounted");
        Ok(attached)
    }

    /// Unmounts `mount` from `path`. Returns its namespace, which may still have writes to store.
    async fn detach(&self, path: &Path, mount: Mount) -> Result<Option<Arc<Namespace>>> {
        let namespace = mount.attached.as_deref().ok().and_then(Attached::namespace);
        if let Some(namespace) = &namespace {
            namespace.collect_mapped_pages().await;
        }
        // It may have been unmounted from outside, perhaps while in use.
        let is_live = mount.is_live(path);
        sharing::leave(&self.connector, mount.attached.as_deref().ok(), path).await;
        if is_live {
            point::work_on(path, detach_by_force).await?;
        }
        drop(mount);
        // A mount whose connection was aborted is still there.
        point::clear_dead(path).await.map(|()| namespace)
    }

    async fn release(&self, path: &Path) -> Result<bool> {
        let directory = self.directory.clone();
        point::work_on(path, move |path| Guard::release(&directory, path)).await
    }

    async fn save(&self, mounts: &BTreeMap<PathBuf, Mount>) -> Result {
        let lasting = mounts.iter().filter(|(_, mount)| mount.lifetime != Lifetime::ThisRun);
        let stored: StoredMounts = lasting
            .map(|(path, mount)| (path.into(), (mount.terms.clone(), mount.lifetime)))
            .collect();
        let directory = self.directory.clone();
        blocking(move || store_mounts(&directory, &stored)).await
    }

    fn report(&self, mounts: &BTreeMap<PathBuf, Mount>) {
        let statuses = mounts.iter().map(|(path, mount)| mount.status(path));
        self.connector.host.health.report_mounts(statuses.collect());
    }
}

/// Where the node mounts what an automounter wants on `path`.
pub fn staging_path(directory: &Directory, path: &Path) -> Result<PathBuf> {
    Ok(resolve(directory.path())?.join(format!("staging-{}", point::key(path))))
}

/// Unmounts for a node that is not running, and makes it forget the mount.
pub fn unmount_without_node(directory: &Directory, path: &Path) -> Result {
    let _lock = directory.lock()?;
    let mut stored = load_mounts(directory)?;
    let was_stored = stored.remove(path.as_os_str()).is_some();
    store_mounts(directory, &stored)?;
    Keeper::connect(directory, Custody::None).release(path);
    let was_mounted = (was_stored || point::is_dead(path)) && detach_by_force(path)?;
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
