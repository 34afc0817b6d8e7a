//! The first exchange on a connection. Its messages never change, since they come before a version is agreed.

use std::{ops::RangeInclusive, time::Duration};

use bytes::Bytes;
use pawl_protocol::seal::Seal;
use pawl_runtime::{Application, Certificate, Incompatible};
use pawl_storage::model::NodeId;
use quinn::Connection;
use serde::{Deserialize, Serialize};

use crate::{TransportError, frame};

/// The one version of the protocol that this release speaks. Nodes of different versions are cut off from each other.
pub const VERSION: u16 = 2;

/// [`VERSION`] as the range that a [`Hello`] carries.
pub const VERSIONS: RangeInclusive<u16> = VERSION..=VERSION;

/// In every release, the refusal of another version has these words before the listener's own versions.
const OWN_VERSIONS: &str = " and this node ";

/// The largest message of a handshake. Its sender may be anyone.
pub(crate) const MAX_MESSAGE: usize = 4096;

/// How long a connection may take to get through TLS and the handshake.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);

/// Reads the listener's version from the words of its refusal, since [`Rebuff`] can gain no variant.
fn incompatibility_in(reason: &str) -> Option<Incompatible> {
    let (version, _) = reason.split_once(OWN_VERSIONS)?.1.split_once("..=")?;
    let is_older = version.parse::<u16>().ok()? < VERSION;
    Some(if is_older { Incompatible::Older } else { Incompatible::Newer })
}

/// What the dialler says.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    /// The versions it speaks.
    pub versions: RangeInclusive<u16>,
    /// Who it is.
    pub caller: Caller,
}

/// Who has dialled.
#[derive(Serialize, Deserialize)]
pub enum Caller {
    /// A member, whose certificate must bear this id.
    Member {
        /// Its id.
        node: NodeId,
        /// A random number that identifies this run of the node.
        start: u64,
    },
    /// A node with an invite.
    Applicant(Application),
}

/// The listener's reply, if it accepts the caller.
#[derive(Serialize, Deserialize)]
pub struct Welcome {
    /// The version that both speak.
    pub version: u16,
    /// A random number that identifies this run of the listener.
    pub start: u64,
    /// An applicant's new certificate, the cluster's seal and, for a full member, the authority's key.
    pub membership: Option<(Certificate, Seal, Option<Bytes>)>,
}

/// Why the listener refuses.
#[derive(Debug, Serialize, Deserialize)]
pub enum Rebuff {
    /// The caller has been removed from the cluster.
    Removed,
    /// Anything else.
    Other(String),
}

impl From<Rebuff> for TransportError {
    fn from(rebuff: Rebuff) -> Self {
        match rebuff {
            Rebuff::Removed => Self::Removed,
            Rebuff::Other(reason) => {
                incompatibility_in(&reason).map_or(Self::Refused(reason), Self::Incompatible)
            }
        }
    }
}

impl From<String> for Rebuff {
    fn from(reason: String) -> Self {
        Self::Other(reason)
    }
}

impl Hello {
    /// Sends this on the first stream of `connection`, and returns the listener's reply.
    pub async fn send(&self, connection: &Connection) -> Result<Welcome, TransportError> {
        let (mut send, mut receive) = connection.open_bi().await?;
        let exchange = async {
            frame::write(&mut send, self).await?;
            frame::read::<Result<Welcome, Rebuff>>(&mut receive, MAX_MESSAGE).await
        };
        // A refused certificate shows only now, and the connection knows the reason.
        let explain =
            |error| connection.close_reason().map_or(TransportError::Frame(error), Into::into);
        let welcome = exchange.await.map_err(explain)??;
        if !self.versions.contains(&welcome.version) {
            let reason = format!("it has chosen protocol version {}", welcome.version);
            return Err(TransportError::Refused(reason));
        }
        Ok(welcome)
    }

    /// How the caller differs from this node, unless it speaks this node's version.
    pub(crate) fn incompatibility(&self) -> Option<Incompatible> {
        let is_older = *self.versions.end() < VERSION;
        let how = if is_older { Incompatible::Older } else { Incompatible::Newer };
        if self.versions.contains(&VERSION) { None } else { Some(how) }
    }

    /// The refusal of a caller that is incompatible.
    pub(crate) fn refusal(&self) -> Rebuff {
        Rebuff::Other(format!(
            "the caller speaks protocol versions {:?}{OWN_VERSIONS}{VERSIONS:?}; upgrade the older, and remove neither",
            self.versions
        ))
    }
}

#[test]
fn a_refusal_says_which_side_is_to_be_upgraded() {
    let refusal = |own: &str| {
        incompatibility_in(&format!(
            "the caller speaks protocol versions {VERSIONS:?} and this node {own}; upgrade the older"
        ))
    };
    assert_eq!(refusal("1..=1"), Some(Incompatible::Older));
    assert_eq!(refusal("900..=900"), Some(Incompatible::Newer));
    assert_eq!(["", "..=", "x..=1", "99999..=1"].map(refusal), [None; 4]);
}
