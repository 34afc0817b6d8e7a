//! What the runtime needs of a network, and what a network needs of the runtime. QUIC is one implementation, and the
//! simulator has another.

pub(crate) mod identity;
pub(crate) mod invite;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use pawl_protocol::message::{Refusal, Request, Response};
use pawl_storage::model::{NodeId, NodeName, VolumeId};
use serde::{Deserialize, Serialize};

use self::identity::{Contact, Identity, IdentityError, PublicKey};

/// A node's connections to the rest of its cluster.
pub trait Transport: Send + Sync {
    /// Who this node is.
    fn identity(&self) -> &Identity;

    /// Presents the certificate of `identity` on new connections.
    fn renew(&self, identity: &Identity) -> Result<(), IdentityError>;

    /// Shuts `nodes` out from now on.
    fn bar(&self, nodes: &BTreeSet<NodeId>);

    /// Whether `node` is shut out.
    fn is_barred(&self, node: NodeId) -> bool;

    /// Whether this node has been removed from the cluster.
    fn is_expelled(&self) -> bool;

    /// Starts accepting connections. Only the first call has any effect.
    fn listen(self: Arc<Self>, handler: Weak<dyn Handler>);

    /// Records the name of `node`, for messages.
    fn set_name(&self, node: NodeId, name: NodeName);

    /// What to call `node` in a message: its name or, until that is known, its id.
    fn name_of(&self, node: NodeId) -> String;

    /// Keeps a connection to `contact` from now on.
    fn reach(self: Arc<Self>, contact: &Contact);

    /// Limits the updates and bodies to and from `peer` to `limit` bytes a second.
    fn limit(self: Arc<Self>, peer: NodeId, limit: Option<u64>);

    /// Every peer that has been dialled or has called.
    fn links(&self) -> BTreeMap<NodeId, LinkStatus>;

    /// The time of a round trip to `peer`.
    fn round_trip(&self, peer: NodeId) -> Duration;

    /// How many bytes have come from `peer`.
    fn received_from(&self, peer: NodeId) -> u64;

    /// Sends a request and waits for its reply. The caller sets the deadline.
    fn call(
        &self,
        to: NodeId,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>>;

    /// Tells every peer that this node is going, and stops.
    fn close(&self) -> BoxFuture<'_, ()>;
}

/// A caller, as its certificate identifies it.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    /// Its id.
    pub id: NodeId,
    /// Whether it is a full member.
    pub is_full: bool,
}

/// Answers the requests that a [`Transport`] receives.
pub trait Handler: Send + Sync {
    /// Answers a member's request. The future is dropped if the caller gives up.
    fn serve(
        &self,
        from: Peer,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>>;

    /// Lets an applicant into the cluster. Returns whether it is a full member, or the reason for refusing it.
    fn admit(&self, application: Application) -> BoxFuture<'_, Result<bool, String>>;
}

/// The state of the connection to a peer.
#[derive(Clone, Debug, Default)]
pub struct LinkStatus {
    /// Whether there is a connection.
    pub connected: bool,
    /// Why there is no connection.
    pub failure: Option<String>,
    /// UDP payload received from it since this node started.
    pub received_bytes: u64,
    /// Requests sent to it since then.
    pub requests: u64,
    /// Whether it has shown the certificate of a full member.
    pub is_full: bool,
    /// Whether two machines have lately connected with this peer's identity.
    pub has_twin: bool,
    /// Whether it has lately answered or called in another version of the protocol.
    pub incompatible: Option<Incompatible>,
}

/// Why a peer that answers cannot be talked to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "lowercase")]
pub enum Incompatible {
    /// It speaks an older version of the protocol.
    #[error("it runs an older release of Pawl, and must be upgraded")]
    Older,
    /// It speaks a newer version of the protocol.
    #[error("it runs a newer release of Pawl, to which this node must be upgraded")]
    Newer,
}

/// A request to join. It holds a secret, so has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Application {
    /// The invite's secret.
    pub secret: [u8; 16],
    /// The name it wants.
    pub name: NodeName,
    /// Where it will be reachable.
    pub address: String,
    /// The key to certify.
    pub key: PublicKey,
    /// That key's signature of the connection. Without it, anyone with an invite could pass for a full member.
    pub proof: Bytes,
}
