//! Everything one node can ask of another about a volume. Each request has one reply, and may be
//! lost or overtaken without harm. All but a strong write and a commit may be repeated.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use pawl_storage::{
    codec,
    model::{
        ChunkHash, Extent, Interest, Name, NodeId, Path, SectionId, Slot, Timestamp, Update,
        Vector, VolumeName,
    },
    replica::{CheckpointPage, Cursor, Digest, Position, Relics, Version},
};
use serde::{Deserialize, Serialize};

use super::roster::{Portion, Roster};
pub use super::{
    backlog::{Backlog, Weigh},
    client::{Share, Shared},
    fetch::Fetch,
    freshness::{Findings, Survey},
    home::{Decision, Strong},
    loss::{Census, Count},
    reading::{Read, Reading},
    reconciliation::{Offer, Pull},
    transaction::{Certified, Certify, Prepare},
};

/// A request, tied to the type of its reply.
pub trait Call: Into<Request> {
    /// What answers it.
    type Reply;

    /// The reply inside `response`, if it is of the right kind.
    fn reply(response: Response) -> Option<Self::Reply>;
}

/// Declares the calls. Any change to them is a change of the protocol's version.
macro_rules! calls {
    ($($name:ident => $reply:ty,)*) => {
        /// Any request.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Request {
            $(#[doc = concat!("See [`", stringify!($name), "`].")] $name($name),)*
        }

        /// Any reply.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Response {
            $(#[doc = concat!("The reply to [`", stringify!($name), "`].")] $name($reply),)*
        }

        $(
            impl From<$name> for Request {
                fn from(call: $name) -> Self {
                    Self::$name(call)
                }
            }

            impl Call for $name {
                type Reply = $reply;

                fn reply(response: Response) -> Option<$reply> {
                    if let Response::$name(reply) = response { Some(reply) } else { None }
                }
            }
        )*
    };
}

calls! {
    Read => Reading,
    Fetch => Vec<Bytes>,
    Deliver => Holding,
    Holders => Holding,
    Probe => Echo,
    Release => (),
    Pull => Offer,
    Checkpoint => CheckpointPage,
    Barrier => (),
    Invite => String,
    Share => Shared,
    Retain => (),
    Strong => Decision,
    Survey => Findings,
    HandOver => (),
    Reshape => (),
    Custody => (),
    Prepare => (),
    Certify => Certified,
    Peek => Peeked,
    Versions => Vec<Version>,
    Unearth => Relics,
    Census => Count,
    Scrub => Scrubbed,
    Summarize => Digest,
    Flush => Vec<VolumeName>,
    Renew => (Bytes, i64),
    Brief => Briefing,
    Petition => (),
    Unreached => Vec<Slot>,
    Weigh => u64,
}

/// Hands updates from an outbox to a replica, which fetches their bodies before it replies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deliver {
    /// The updates, in a causal order.
    pub updates: Vec<Update>,
    /// What the reply should report on.
    pub of: Vector,
}

/// Asks who holds some updates.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holders {
    /// The updates.
    pub of: Vector,
    /// The replica may wait a moment for this many members to hold them all.
    pub copies: usize,
}

/// How much of a vector each member holds durably, with its bodies if it keeps any.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Holding {
    /// Exact for the replica that replies, and by its matrix for the others.
    pub parts: BTreeMap<NodeId, Vector>,
    /// A number that grows while the replica is sending bodies to members that lack the vector, and would keep it.
    pub progress: u64,
    /// One that grows while it is fetching bodies itself.
    pub intake: u64,
}

/// Measures a replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Probe {
    /// Whether the reply should be padded to [`Probe::PADDING`] bytes, to measure bandwidth.
    pub padded: bool,
    /// The sections whose frontier is wanted.
    pub sections: Interest,
}

impl Probe {
    /// The size of the read that availability values stand for.
    pub const PADDING: usize = 32 << 10;
}

/// The reply to a [`Probe`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Echo {
    /// The horizons that the caller has registered.
    pub horizons: BTreeSet<Name>,
    /// All that it holds of those sections, unless its node has acknowledged more.
    pub frontier: Option<Vector>,
    /// Its fingerprint of each.
    pub fingerprints: BTreeMap<SectionId, u64>,
    /// Why it cannot store new bytes, if it cannot.
    pub shortage: Option<Shortage>,
    /// Bytes without meaning.
    pub padding: Bytes,
}

/// Why a replica that serves reads cannot store new bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Shortage {
    /// Its disk has no room, or too little for what it has just been sent.
    #[error("its disk is full")]
    Disk,
    /// Its bucket refuses writes, or is away.
    #[error("its bucket fails")]
    Bucket,
}

/// Releases one of the caller's horizons.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Release(pub Name);

/// Asks for the next page of a section's checkpoint, or the first of a new one if that cannot be resumed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint(pub SectionId, pub Option<Cursor>);

/// Waits until every member holds all that any of them holds now, of its own sections.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Barrier {
    /// The members that the caller knows of. The replica may not have heard of them all yet.
    pub members: Roster,
    /// Likewise, the sections.
    pub sections: BTreeSet<SectionId>,
    /// How long to wait.
    pub timeout: Duration,
}

/// The terms of an invite. A node that cannot be dialled asks another to issue it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invite {
    /// How long it lasts.
    pub lifetime: Duration,
    /// How many nodes can join with it.
    pub uses: u32,
    /// The only volumes that those may use, unless they are to be full members.
    pub only: Option<Vec<VolumeName>>,
}

/// Asks a node to keep bodies for its period of retention, even if their files are replaced.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Retain(pub Vec<Extent>);

/// Asks the home to hand over to this replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HandOver(pub NodeId);

/// Asks a replica to hold this from now on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshape(pub Portion);

/// Asks the home to confirm that it holds this with its bodies, so that the caller need not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Custody(pub Vector);

/// Reads the stored rows of a replica as they were at one moment, for a transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Peek {
    /// Takes a snapshot under this number.
    Begin(u64),
    /// Asks for its rows from the first key up to the second.
    Rows(u64, Bytes, Bytes),
    /// Lets go of it.
    End(u64),
}

/// The first of the rows that a [`Peek`] asks for, and whether there are more.
pub type Peeked = (Vec<(Bytes, Bytes)>, bool);

/// Asks what has been at a path of a section.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Versions(pub SectionId, pub Path);

/// Asks what was at a path of a section at some time, and in it after a name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unearth(pub SectionId, pub Path, pub Timestamp, pub Option<Name>);

/// Asks a replica to take one step of a scrub, and to repair what it finds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scrub(pub Position);

/// The reply to a [`Scrub`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrubbed {
    /// Where the next step begins, unless this was the last.
    pub next: Option<Position>,
    /// How much it has read.
    pub bytes: u64,
    /// How many chunks it has repaired.
    pub repaired: u64,
    /// The files that have a chunk which no replica in reach could supply.
    pub damaged: BTreeSet<(SectionId, Path)>,
    /// With the last step: what the replica may have lost with its metadata, if no other can bring that back.
    pub loss: Option<String>,
}

/// Asks a replica for the digest of a section.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summarize(pub SectionId);

/// Asks a replica for the names of the first objects that no path reaches.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unreached;

/// Asks a node that is about to be removed to hand on all that it has. It names the volumes in which it could not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flush;

/// Asks a full member for a new certificate for this public key, and for the second in which that expires.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renew(pub [u8; 32]);

/// Asks a full member for what a restricted one may know of the catalog, once it has more than this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Brief(pub Vector);

/// The reply to a [`Brief`]: what the catalog's replica held, and the encoded facts.
pub type Briefing = (Vector, Vec<Bytes>);

/// Asks a full member to record an encoded fact for a restricted one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Petition(pub Bytes);

/// Why a node did not do what it was asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The request never got there, or its reply never came back.
    #[error("is unreachable ({0})")]
    Unreachable(String),
    /// The request was not understood.
    #[error("rejected the request ({0})")]
    Malformed(String),
    /// The node has no running replica of the volume.
    #[error("has no running replica of the volume")]
    NoReplica,
    /// Its replica is new, and does not have the volume's contents yet.
    #[error("is still catching up")]
    NotReady,
    /// An operator has paused reconciliation between the two nodes.
    #[error("is paused")]
    Paused,
    /// It could not do it in time.
    #[error("did not answer in time")]
    Late,
    /// These members did not acknowledge a barrier in time.
    #[error("is waiting for other replicas")]
    Unacknowledged(Vec<NodeId>),
    /// Its storage failed.
    #[error("failed ({0})")]
    Failed(String),
    /// It does not have a chunk that was asked for.
    #[error("lacks chunk {0}")]
    Missing(ChunkHash),
    /// It is not the volume's home, or has not heard that it is.
    #[error("is not the home")]
    NotHome,
    /// It does not hold the section concerned, or is giving it up.
    #[error("does not hold that section")]
    NotHeld,
    /// It will not do it, for this reason.
    #[error("refuses: {0}")]
    Declined(String),
    /// It cannot do it yet, for this reason.
    #[error("cannot do that yet: {0}")]
    Postponed(String),
    /// What it answers a probe with in place of [`NotReady`](Self::NotReady).
    #[error("is still catching up{0}")]
    CatchingUp(Backlog),
}

impl Refusal {
    /// What stands for a reply that does not fit its request.
    pub(crate) fn beside_the_point() -> Self {
        Self::Failed("it answered another question".to_owned())
    }
}

impl From<pawl_storage::Error> for Refusal {
    fn from(error: pawl_storage::Error) -> Self {
        match error {
            pawl_storage::Error::MissingChunk(hash) => Self::Missing(hash),
            _ => Self::Failed(error.to_string()),
        }
    }
}

/// Says how many updates go into one message: about a mebibyte of them, and not so many bodies
/// that the first update waits long for the last one's.
#[derive(Default)]
pub(super) struct Budget {
    bytes: usize,
    bodies: u64,
}

impl Budget {
    /// Whether there was room left for `update`. There always is for the first.
    pub fn admit(&mut self, update: &Update) -> bool {
        let room = self.bytes < 1 << 20 && self.bodies < 64 << 20;
        self.bytes += codec::size(update);
        self.bodies = self.bodies.saturating_add(update.weight());
        room
    }
}
