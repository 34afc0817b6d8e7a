//! Everything one node can ask of another about a volume. Each request has one reply, and may be
//! lost or overtaken without harm. All but a strong write and a commit may be repeated.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use pawl_storage::{
    model::{
        Extent, IdPrefix, Interest, Name, NodeId, ObjectId, Path, SectionId, Slot, Timestamp,
        Update, Vector, VolumeName,
    },
    replica::{CheckpointPage, Cursor, Digest, PastListing, Position, Version},
};
use serde::{Deserialize, Serialize};

use super::{
    acknowledgement::{Report, Revision},
    membership::{Membership, ReplicaScope},
};

pub use super::{
    backlog::{Backlog, MeasureCheckpoint},
    client::{Share, Shared},
    fetch::Fetch,
    freshness::{FreshnessPoll, FreshnessReports},
    home::{Decision, Strong},
    locks::{LockCall, LockReply},
    loss::{HolderPoll, HolderReport},
    outbox::{Deliver, Holding},
    reading::{Read, ReadWithQueued, Reading},
    refusal::Refusal,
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
    Probe => ProbeReply,
    Release => (),
    Pull => Offer,
    Checkpoint => CheckpointPage,
    Barrier => (),
    Invite => String,
    Share => Shared,
    Retain => (),
    Strong => Decision,
    FreshnessPoll => FreshnessReports,
    HandOver => (),
    Reshape => (),
    ConfirmHeld => (),
    Prepare => (),
    Certify => Certified,
    ReadSnapshot => SnapshotRows,
    Versions => Vec<Version>,
    ReadPast => PastListing,
    HolderPoll => HolderReport,
    Scrub => Scrubbed,
    Summarize => Digest,
    Flush => Vec<VolumeName>,
    Renew => (Bytes, i64),
    FetchExcerpt => CatalogExcerpt,
    ProxiedWrite => (),
    Unreached => Vec<Slot>,
    MeasureCheckpoint => u64,
    ReadWithQueued => Reading,
    FindObject => Option<ObjectId>,
    LockCall => LockReply,
}

/// Asks who holds some updates.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holders {
    /// The updates.
    pub of: Vector,
    /// The replica may wait a moment for this many members to hold them all.
    pub copies: usize,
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
pub struct ProbeReply {
    /// The GC holds that the caller has registered.
    pub gc_holds: BTreeSet<Name>,
    /// All that the replica holds of the sections asked about. `None` if its node has acknowledged more writes.
    pub frontier: Option<Vector>,
    /// The replica's fingerprint of each of those sections.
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

/// Releases one of the caller's GC holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Release(pub Name);

/// Asks a peer for what this replica lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pull {
    /// The sections that it asks about.
    pub interest: Interest,
    /// The heads of the caller's stable vector there.
    pub heads: Vector,
    /// What it holds beyond that.
    pub recent: Vector,
    /// The revision of the peer's last report that the caller has merged. The peer may wait for a newer report.
    pub heard: Option<Revision>,
}

/// The reply to a [`Pull`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// The first of the missing updates, in a causal order.
    pub updates: Vec<Update>,
    /// The sender's matrix.
    pub report: Report,
    /// No newer than `report`.
    pub revision: Revision,
}

/// Asks for the next page of a section's checkpoint. If the cursor cannot be resumed, a new checkpoint begins.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint(pub SectionId, pub Option<Cursor>);

/// Waits until every member holds all that any of them holds now, of its own sections.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Barrier {
    /// The members that the caller knows of. The replica may not have heard of them all yet.
    pub members: Membership,
    /// The sections that the caller knows of.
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
    /// The only volumes that those nodes may use. `None` makes them full members.
    pub only: Option<Vec<VolumeName>>,
}

/// Asks a node to keep bodies for its period of retention, even if their files are replaced.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Retain(pub Vec<Extent>);

/// Asks the home to hand its role over to the given replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HandOver(pub NodeId);

/// Asks a replica to change to the given scope.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshape(pub ReplicaScope);

/// Asks the home to confirm that it holds a vector with its bodies, so that the caller can drop its copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConfirmHeld(pub Vector);

/// Reads the stored rows of a replica as they were at one moment, for a transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReadSnapshot {
    /// Takes a snapshot under this number.
    Begin(u64),
    /// Asks for that snapshot's rows from the first key up to the second.
    Rows(u64, Bytes, Bytes),
    /// Releases that snapshot.
    End(u64),
}

/// The first of the rows that a [`ReadSnapshot`] asks for, and whether there are more.
pub type SnapshotRows = (Vec<(Bytes, Bytes)>, bool);

/// Asks what has been at a path of a section.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Versions(pub SectionId, pub Path);

/// Asks what was at a path of a section at some time and, for a directory, for its entries after a name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadPast(pub SectionId, pub Path, pub Timestamp, pub Option<Name>);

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

/// Asks a replica for an object, in any of its sections, whose id has this prefix.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindObject(pub IdPrefix);

/// Asks a replica for the digest of a section.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summarize(pub SectionId);

/// Asks a replica for the names of the first objects that no path reaches.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unreached;

/// Asks a node that is about to be removed to hand on all its data. The reply names the volumes where it could not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flush;

/// Asks a full member for a new certificate for this public key. The reply has it, and its expiry in seconds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renew(pub [u8; 32]);

/// Asks for the facts that a restricted node may know, once the catalog has updates beyond this vector.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FetchExcerpt(pub Vector);

/// The reply to a [`FetchExcerpt`]: what the catalog's replica held, and the encoded facts.
pub type CatalogExcerpt = (Vector, Vec<Bytes>);

/// Asks a full member to record an encoded fact on behalf of a restricted node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProxiedWrite(pub Bytes);
