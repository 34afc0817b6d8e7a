//! Running programs as transactions: their private mounts, and the resolution of invalid transactions.

mod attempt;
mod resolution;
mod terms;

use std::{fs, path::PathBuf, sync::Arc};

use pawl_runtime::{Host, Metrics};

pub use self::{
    attempt::{Attempt, relative},
    terms::{Policy, Program, Terms, VARIABLE, variable_value},
};
use crate::{
    config::Resolvers,
    directory::Directory,
    error::{Error, Result},
    mount::{self, Mounts},
};

/// A node's runner of transactions.
pub struct Transactions {
    /// Where the private mounts go.
    mount_root: PathBuf,
    host: Arc<Host>,
    mounts: Arc<Mounts>,
    metrics: Metrics,
    resolvers: Resolvers,
}

impl Transactions {
    /// Removes the mounts and directories that an earlier run of the node has left.
    pub fn new(
        directory: &Directory,
        host: Arc<Host>,
        mounts: Arc<Mounts>,
        metrics: Metrics,
        resolvers: Resolvers,
    ) -> Result<Arc<Self>> {
        let path = directory.path();
        let mount_root = path.canonicalize().map_err(Error::io("use", path))?.join("transactions");
        let leftovers = fs::read_dir(&mount_root).into_iter().flatten().flatten();
        leftovers.for_each(|leftover| clear(&leftover.path()));
        Ok(Arc::new(Self { mount_root, host, mounts, metrics, resolvers }))
    }
}

/// Removes an attempt's directory. It never looks inside a mount.
fn clear(directory: &std::path::Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        mount::detach_by_force(&entry.path()).ok();
        fs::remove_dir(entry.path()).or_else(|_| fs::remove_file(entry.path())).ok();
    }
    fs::remove_dir(directory).ok();
}
