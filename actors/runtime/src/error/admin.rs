//! Why an operator's change was not made.

use pawl_protocol::{catalog::BearerId, message::Refusal, sections::MAX_SECTIONS};
use pawl_storage::model::{EntityName, NodeName, Path, VolumeName};

use super::access::AccessError;
use crate::network::invite::InviteError;

pub(crate) type Result<T = (), E = AdminError> = std::result::Result<T, E>;

/// Why the cluster was not changed, or a volume not found.
#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    /// No volume has the name.
    #[error("there is no volume {0}; `pawl volume list` shows those there are")]
    UnknownVolume(VolumeName),
    /// No node has the name.
    #[error("there is no node {0}; `pawl node list` shows those there are")]
    UnknownNode(NodeName),
    /// No token has the id.
    #[error("there is no token {0}; `pawl token list` shows those there are")]
    UnknownBearer(BearerId),
    /// A volume has the name.
    #[error("the volume {0} already exists")]
    VolumeExists(VolumeName),
    /// A node has the name.
    #[error(
        "a node is already called {0}. If this machine replaces it, run `pawl node remove {0}` on a full member, and \
         join again with the same invite. Otherwise choose another --name"
    )]
    NodeExists(NodeName),
    /// A list of nodes is empty, or has one twice.
    #[error("name at least one node, and none twice")]
    BadNodes,
    /// A transient entity lives on one node, and so cannot be shared.
    #[error("{0} is a process or a process group, and cannot be shared")]
    Transient(EntityName),
    /// The entity is shared among other nodes. A new coordinator would not know what it has seen.
    #[error("{0} is already shared among other nodes; end that first, with `pawl view unshare`")]
    AlreadyShared(EntityName),
    /// There is no sharing to end.
    #[error("{0} is not shared in that volume; `pawl view list` shows the entities that are")]
    NotShared(EntityName),
    /// A volume would come to hold itself.
    #[error("{0} cannot be grafted into {1}: that would put {1} inside itself")]
    GraftCycle(VolumeName, VolumeName),
    /// There is no graft to take away.
    #[error("{0} is not grafted into {1}; `pawl volume list` shows what is")]
    NotGrafted(VolumeName, VolumeName),
    /// A path that was given for a partial replica is not a section.
    #[error(
        "{0} is not a section; `pawl volume list` shows those there are, and `pawl volume section` makes one"
    )]
    NotASection(Path),
    /// The volume has all the sections that it can have.
    #[error("a volume can have {MAX_SECTIONS} sections")]
    TooManySections,
    /// A replica did not change what it holds.
    #[error("{0} {1}")]
    Reshape(NodeName, Refusal),
    /// The proposed home has no full replica.
    #[error(
        "{0} has no full replica, and so cannot be the home; `pawl volume add-replica` gives it one"
    )]
    PartialHome(NodeName),
    /// The old home did not hand over.
    #[error("the old home {0}. If it is gone for good, --force does without it")]
    Handover(Refusal),
    /// The new home is not ready.
    #[error("the old home {0}")]
    Successor(Refusal),
    /// A volume could not be read or written.
    #[error(transparent)]
    Access(#[from] AccessError),
    /// A node cannot be its own peer.
    #[error("{0} is this node; name the peer at the other end")]
    OwnName(NodeName),
    /// The volume's data on this node cannot be read.
    #[error("the volume {0} cannot be opened on this node: {1}")]
    Broken(VolumeName, String),
    /// The node has not reached its cluster since it joined.
    #[error("this node has not heard from its cluster yet; see `pawl status`, and try again")]
    NotReady,
    /// The catalog could not be changed.
    #[error("the catalog on this node {0}")]
    Catalog(Refusal),
    /// No full member carried out the request on this node's behalf.
    #[error("that takes a full member that this node can reach, which {0}")]
    ProxiedWrite(Refusal),
    /// Only a full member may do it.
    #[error("this node is restricted; run the command on a full member")]
    Restricted,
    /// Grants are for restricted nodes.
    #[error(
        "{0} is a full member, and may use every volume; `pawl invite --only` admits restricted nodes"
    )]
    FullMember(NodeName),
    /// This node, which has this name, may not use the volume, if there is one.
    #[error(
        "this node is not granted a volume {1}; `pawl volume grant {1} {0}` on a full member does that"
    )]
    NotGranted(NodeName, VolumeName),
    /// There is no grant to revoke.
    #[error("{0} is not granted {1}; `pawl node list` shows the grants")]
    NoGrant(NodeName, VolumeName),
    /// A grant cannot be revoked while the node has a replica.
    #[error("{0} has a replica of {1}; `pawl volume remove-replica` comes first")]
    HasReplica(NodeName, VolumeName),
    /// A node cannot remove itself, since no other node would learn of the removal.
    #[error("{0} is this node; run the command on another")]
    OwnRemoval(NodeName),
    /// Removing the node would lose files that are nowhere else.
    #[error(
        "{0} has the last full replica of {1}. Add another with `pawl volume add-replica`; or, if {0} is gone for good, use --force"
    )]
    LastCopy(NodeName, VolumeName),
    /// Only a full replica can begin a volume again.
    #[error("this node has no full replica of {0}; run the command on one that has")]
    NoFullReplica(VolumeName),
    /// There is no need to begin the volume again.
    #[error("a full replica still serves {0}, and the others catch up with it by themselves")]
    StillServed(VolumeName),
    /// The cluster has as many of something as it can.
    #[error("a cluster can have {0} {1}")]
    TooMany(usize, &'static str),
    /// An invite could not be issued or redeemed.
    #[error(transparent)]
    Invite(#[from] InviteError),
    /// This node's own storage failed.
    #[error(transparent)]
    Storage(#[from] pawl_storage::Error),
}

impl AdminError {
    /// Whether the same request may well succeed later.
    pub fn is_temporary(&self) -> bool {
        match self {
            Self::Catalog(refusal)
            | Self::ProxiedWrite(refusal)
            | Self::Reshape(_, refusal)
            | Self::Successor(refusal)
            | Self::Handover(refusal) => {
                !matches!(refusal, Refusal::Failed(_) | Refusal::Declined(_))
            }
            Self::Access(error) => error.is_temporary(),
            other => matches!(other, Self::NotReady),
        }
    }
}
