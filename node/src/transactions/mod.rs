//! Transactions around programs: their private mounts, and what becomes of those that are invalid.

mod attempt;
mod resolution;
mod terms;

use std::{fs, path::PathBuf, sync::Arc};

use pawl_actors::runtime::{Host, Metrics};

pub use self::{
    attempt::{Attempt, relative},
    terms::{Policy, Program, Terms, VARIABLE},
};
use crate::{
    config::Resolvers,
    directory::Directory,
    error::{Error, Result},
    mount::{self, Mounts},
};

/// What one node needs to run them.
pub struct Transactions {
    /// Where the private mounts go.
    place: PathBuf,
    host: Arc<Host>,
    mounts: Arc<Mounts>,
    metrics: Metrics,
    resolvers: Resolvers,
}

impl Transactions {
    /// Clears away what an earlier start has left.
    pub fn new(
        directory: &Directory,
        (host, mounts): (Arc<Host>, Arc<Mounts>),
        metrics: Metrics,
        resolvers: Resolvers,
    ) -> Result<Arc<Self>> {
        let place = directory
            .path()
            .canonicalize()
            .map_err(Error::io("use", directory.path()))?
            .join("transactions");
        fs::read_dir(&place).into_iter().flatten().flatten().for_each(|left| clear(&left.path()));
        Ok(Arc::new(Self { place, host, mounts, metrics, resolvers }))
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
