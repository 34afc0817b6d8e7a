//! Mounts with equal terms share one connection, as bind mounts do. The kernel then has one cache of each file, so programs can
//! share memory through it by either path, as SQLite does.
//!
//! The keeper has a shared connection once, under one of its paths.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use pawl_runtime::blocking;

use super::{Attached, Lifetime, Mount, connector::Connector, point};
use crate::error::Error;

/// The live mounts among `mounts` whose connection `mount` could share.
fn equals<'a>(
    mounts: &'a BTreeMap<PathBuf, Mount>,
    mount: &Mount,
) -> Vec<(&'a Path, &'a Arc<Attached>)> {
    let is_equal = |other: &Mount| {
        ![mount.lifetime, other.lifetime].contains(&Lifetime::OnDemand)
            && other.terms == mount.terms
    };
    let equals = mounts.iter().filter(|(path, other)| is_equal(other) && other.is_live(path));
    equals.filter_map(|(path, other)| Some((&**path, other.attached.as_ref().ok()?))).collect()
}

/// Binds one of `mounts` onto `path`, if one shows what `mount` is to show, and the node may do that.
pub async fn bind(
    mounts: &BTreeMap<PathBuf, Mount>,
    path: &Path,
    mount: &Mount,
) -> Option<Arc<Attached>> {
    for (source, attached) in equals(mounts, mount) {
        let namespace = attached.namespace()?;
        // Its directory may have been moved since.
        let directory = &mount.terms.directory;
        if !directory.names().is_empty()
            && namespace.path_of(namespace.root().1).await.ok().flatten().as_ref()
                != Some(directory)
        {
            continue;
        }
        let source = source.to_owned();
        let bind =
            move |path: &Path| rustix::mount::mount_bind(source, path).map_err(Error::failed);
        point::work_on(path, bind).await.ok()?;
        attached.add_path(path);
        return Some(attached.clone());
    }
    None
}

/// Has `attached` no longer kept as the mount on `path`. If it has other paths, it is kept under one of those.
pub async fn leave(connector: &Connector, attached: Option<&Attached>, path: &Path) {
    let heir = attached.and_then(|attached| attached.remove_path(path));
    let (keeper, path) = (connector.keeper.clone(), path.to_owned());
    blocking(move || {
        let kept = heir.and_then(|heir| Some((heir, keeper.find(&path)?)));
        // systemd takes no descriptor that it has already.
        keeper.release(&path);
        if let Some((heir, (device, log))) = kept {
            keeper.keep(&heir, &device, &log);
        }
    })
    .await;
}
