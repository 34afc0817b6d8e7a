//! `pawl restart`, as the node sees it.

use std::path::PathBuf;

use rustix::fs::{Access, access};
use tokio::sync::Notify;

use super::Services;
use crate::error::{Error, Result, bail};

/// Passes a command's wish for a restart to the program that runs the node.
pub struct Restarts {
    /// The path that the node was started from. An upgrade puts another file there.
    pub program: PathBuf,
    pub wanted: Notify,
}

/// Fails if the node could not come back with its mounts.
pub async fn require_possible(services: &Services) -> Result<&Restarts> {
    let Some(restarts) = &services.restarts else {
        bail!("this node runs inside another program, such as `pawl dev`; restart that instead");
    };
    access(&restarts.program, Access::EXEC_OK)
        .map_err(Error::io("start again as", &restarts.program))?;
    services.directory.config()?;
    services.mounts.require_keeper().await?;
    services.mounts.require_stored().await?;
    Ok(restarts)
}
