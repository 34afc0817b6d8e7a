//! The first exchange on the control socket. It never changes, so that any two releases can tell each other apart.

use pawl_transport::{
    frame::{self, FrameError, MAX_FRAME},
    handshake::VERSION,
};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncRead;

use super::{Reply, unexpected};
use crate::{
    directory::Directory,
    error::{Error, Result, bail},
};

/// No request of release one, which has no greeting, begins with this number.
const MARKER: u16 = 0x3fff;
/// Asks for a restart, which a node does for a command of any release.
const RESTART_MARKER: u16 = 0x2a55;

/// How release one's answer to a greeting begins.
const NOT_UNDERSTOOD: &str = "cannot read a message";

/// What a command sends first. The node answers [`Reply::Done`] or [`Reply::Failed`].
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    marker: u16,
    version: u16,
}

impl Greeting {
    pub const OURS: Self = Self { marker: MARKER, version: VERSION };
    pub const RESTART: Self = Self { marker: RESTART_MARKER, version: 0 };
}

/// What a command has connected for.
pub enum Purpose {
    Requests,
    Restart,
}

/// Reads a command's greeting, and fails unless the command speaks this node's version.
pub async fn receive(input: &mut (impl AsyncRead + Unpin)) -> Result<Purpose> {
    let release = env!("CARGO_PKG_VERSION");
    let older = format!(
        "the node runs Pawl {release}, and this program is of an older release; upgrade the program"
    );
    match frame::read(input, MAX_FRAME).await {
        Ok(Greeting { marker: MARKER, version: VERSION }) => Ok(Purpose::Requests),
        Ok(Greeting { marker: RESTART_MARKER, version: 0 }) => Ok(Purpose::Restart),
        Ok(Greeting { marker: MARKER, version }) if version > VERSION => {
            bail!("the node still runs Pawl {release}, an older release; run `pawl restart`")
        }
        Ok(_) => Err(Error::failed(older)),
        Err(error @ FrameError::Undecodable(_)) => bail!("{older} ({error})"),
        Err(error) => Err(Error::failed(error)),
    }
}

/// Fails unless `reply` accepts a greeting.
pub fn require_accepted(reply: Reply, directory: &Directory) -> Result {
    match reply {
        Reply::Done => Ok(()),
        Reply::Failed(error) if error.to_string().starts_with(NOT_UNDERSTOOD) => {
            let path = directory.path();
            bail!(
                "the node in {path:?} still runs an older release of Pawl; restart it by stopping and starting it"
            )
        }
        Reply::Failed(error) => Err(error),
        _ => Err(unexpected()),
    }
}
