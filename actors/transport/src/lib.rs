//! QUIC between nodes, with mutual TLS under the cluster's own authority.
//!
//! A connection serves both directions, whoever dialled it. Its first stream carries the
//! [`handshake`]; after that, each request and its reply are one [`frame`] each on a stream of
//! their own. The only thing a caller without a certificate can do is redeem an invite.

mod dialler;
pub mod frame;
mod greeting;
pub mod handshake;
mod join;
mod link;
mod network;
mod pacer;
mod tls;

use std::{io, net::SocketAddr};

use pawl_runtime::{IdentityError, Incompatible};

pub use self::{
    dialler::Dialler,
    join::{join, rejoin},
    network::Network,
    tls::{client_endpoint, released},
};

/// Why two nodes could not talk.
#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    /// The local address cannot be used.
    #[error("cannot listen on UDP {address}: {cause}")]
    Bind {
        /// The address.
        address: SocketAddr,
        /// What the operating system said.
        cause: io::Error,
    },
    /// A host name did not lead to an address that the local socket can reach.
    #[error("cannot resolve {0:?} to an address of the same family as the one this node uses")]
    Resolve(String),
    /// A key or certificate could not be made or used.
    #[error(transparent)]
    Tls(#[from] IdentityError),
    /// One side did not accept the other's certificate.
    #[error(
        "the two sides are not in the same cluster, a certificate has expired, or another node has this address ({0})"
    )]
    Foreign(String),
    /// Nobody answered.
    #[error("no answer from {0}")]
    Silent(String),
    /// The other side said no, for this reason.
    #[error("refused: {}", .0.escape_debug())]
    Refused(String),
    /// The other side has heard that this node is no longer a member.
    #[error("this node has been removed from the cluster")]
    Removed,
    /// The other side speaks another version of the protocol.
    #[error("the other node is incompatible: {0}")]
    Incompatible(Incompatible),
    /// The connection ended.
    #[error("connection lost: {0}")]
    Lost(String),
    /// A message could not be sent or received.
    #[error(transparent)]
    Frame(#[from] frame::FrameError),
}

impl TransportError {
    fn tls(cause: impl ToString) -> Self {
        Self::Tls(IdentityError::new(cause))
    }
}

impl From<quinn::ConnectionError> for TransportError {
    fn from(error: quinn::ConnectionError) -> Self {
        use quinn::ConnectionError::{ApplicationClosed, ConnectionClosed, TransportError};
        // QUIC reports TLS alerts in this range.
        let is_alert = |code: quinn::TransportErrorCode| (0x100..0x200).contains(&u64::from(code));
        match &error {
            TransportError(local) if is_alert(local.code) => Self::Foreign(local.reason.clone()),
            ConnectionClosed(remote) if is_alert(remote.error_code) => {
                Self::Foreign(remote.reason.escape_ascii().to_string())
            }
            ConnectionClosed(remote)
                if remote.error_code == quinn::TransportErrorCode::CONNECTION_REFUSED =>
            {
                Self::Lost("the node is stopping, or too busy to answer".to_owned())
            }
            ApplicationClosed(remote) => Self::Lost(remote.reason.escape_ascii().to_string()),
            _ => Self::Lost(error.to_string().escape_debug().to_string()),
        }
    }
}
