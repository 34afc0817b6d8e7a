//! The first exchange on a connection. Its messages never change, since they come before a version is agreed.

use std::{ops::RangeInclusive, time::Duration};

use bytes::Bytes;
use pawl_storage::model::NodeId;
use quinn::Connection;
use serde::{Deserialize, Serialize};

use super::{Application, Certificate, TransportError, frame};
use crate::protocol::seal::Seal;

/// The versions of the protocol that this release speaks.
pub const VERSIONS: RangeInclusive<u16> = 1..=1;

/// The largest message of a handshake. Its sender may be anyone.
pub(super) const MAX_MESSAGE: usize = 4096;

/// How long a connection may take to get through TLS and the handshake.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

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
        /// A random number for this start of it.
        start: u64,
    },
    /// A node with an invite.
    Applicant(Application),
}

/// What the listener replies, if not the reason for refusing.
#[derive(Serialize, Deserialize)]
pub struct Welcome {
    /// The highest version that both speak.
    pub version: u16,
    /// A random number for this start of the listener.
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
            Rebuff::Other(reason) => Self::Refused(reason),
        }
    }
}

impl From<String> for Rebuff {
    fn from(reason: String) -> Self {
        Self::Other(reason)
    }
}

impl Hello {
    /// Sends this as the first thing on `connection`.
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
            return Err(TransportError::Refused(format!(
                "it has chosen protocol version {}",
                welcome.version
            )));
        }
        Ok(welcome)
    }

    pub(super) fn agree(&self) -> Result<u16, String> {
        let version = *self.versions.end().min(VERSIONS.end());
        if self.versions.contains(&version) && VERSIONS.contains(&version) {
            return Ok(version);
        }
        Err(format!(
            "the caller speaks protocol versions {:?} and this node {VERSIONS:?}; upgrade the older",
            self.versions
        ))
    }
}
