//! What the runtime needs of a network, and what a network needs of the runtime. QUIC is one implementation, and the
//! simulator has another.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use pawl_storage::model::{NodeId, NodeName, VolumeId};

use super::{Application, Contact, Identity, LinkStatus, TransportError};
use crate::protocol::message::{Refusal, Request, Response};

/// A node's connections to the rest of its cluster.
pub trait Transport: Send + Sync {
    /// Who this node is.
    fn identity(&self) -> &Identity;

    /// Shows the certificate of `identity` on new connections.
    fn renew(&self, identity: &Identity) -> Result<(), TransportError>;

    /// Shuts `nodes` out from now on.
    fn bar(&self, nodes: &BTreeSet<NodeId>);

    /// Whether `node` is shut out.
    fn is_barred(&self, node: NodeId) -> bool;

    /// Whether this node has been removed from the cluster.
    fn is_expelled(&self) -> bool;

    /// Starts accepting connections. Only the first call has any effect.
    fn listen(self: Arc<Self>, handler: Weak<dyn Handler>);

    /// Says what `node` is called.
    fn set_name(&self, node: NodeId, name: NodeName);

    /// What to call `node` in a message: its name or, until that is known, its id.
    fn name_of(&self, node: NodeId) -> String;

    /// Keeps a connection to `contact` from now on.
    fn reach(self: Arc<Self>, contact: &Contact);

    /// Keeps the updates and bodies that go to `peer`, and those that come from it, to `limit` bytes a second.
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

/// A caller, by its certificate.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    /// Its id.
    pub id: NodeId,
    /// Whether it is a full member.
    pub is_full: bool,
}

/// Answers what arrives.
pub trait Handler: Send + Sync {
    /// Answers a member's request. The future is dropped if the caller gives up.
    fn serve(
        &self,
        from: Peer,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>>;

    /// Lets an applicant into the cluster and says whether as a full member, or says why not.
    fn admit(&self, application: Application) -> BoxFuture<'_, Result<bool, String>>;
}
