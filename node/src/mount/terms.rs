//! What is mounted, and for how long.

use pawl_runtime::Access;
use pawl_storage::{
    codec,
    model::{Path, VolumeName},
};
use serde::{Deserialize, Serialize};

use super::Restrictions;

/// What is mounted at a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub volume: VolumeName,
    /// The directory of the volume that is at the mount's root.
    pub directory: Path,
    pub access: Access,
    pub restrictions: Restrictions,
}

/// Whether a mount comes back when its node starts again.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Lifetime {
    Persistent,
    /// It outlives a restart, but once it is gone it is an automounter's to bring back.
    ///
    /// While the automounter waits for a mount, any process but its own helper that touches the mount point waits too. So the node
    /// mounts on a [staging directory](super::staging_path), and the helper moves the mount from there.
    OnDemand,
    ThisRun,
}

impl PartialEq for Terms {
    fn eq(&self, other: &Self) -> bool {
        codec::encode(self) == codec::encode(other)
    }
}

impl Terms {
    pub fn whole(volume: VolumeName, access: Access) -> Self {
        Self { volume, directory: Path::default(), access, restrictions: Restrictions::default() }
    }

    /// `VOLUME` or `VOLUME:/DIR`.
    pub fn source(&self) -> String {
        match self.directory.names() {
            [] => self.volume.to_string(),
            _ => format!("{}:{}", self.volume, self.directory),
        }
    }
}
