//! How an access can fail.

use std::{
    fmt,
    time::{Duration, UNIX_EPOCH},
};

use bytesize::ByteSize;
use pawl_protocol::{
    client::MAX_ENTITIES, message::Refusal, plan::FileError, same_version::MAX_FIXED_BYTES,
    seal::SealError, transaction::TransactionId,
};
use pawl_storage::{
    Error,
    model::{EntityName, NodeName, Path, PathError, Timestamp, VolumeName},
};
use rustix::io::Errno;

use super::admin::AdminError;

pub(crate) type Result<T = (), E = AccessError> = std::result::Result<T, E>;

/// Why one replica could not serve an access.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    /// Its answer would have taken the entity backwards.
    #[error("is older than what this entity has already seen")]
    Stale,
    /// It lacks a write that the entity has seen, or that a bounded access must not miss.
    #[error("lacks a write from before the bound, or one that this entity has seen")]
    Behind,
    /// It cannot apply the entity's writes yet.
    #[error("lacks updates that this write depends on")]
    Unprepared,
    /// It lacks the entity's own earlier write, and cannot store that.
    #[error("lacks an earlier write of this entity, which waits in this node's outbox: it {0}")]
    Undelivered(Refusal),
    /// Its answer has a version that there is no room to fix.
    #[error("has a version that cannot be fixed")]
    Unfixed,
    /// It gave no answer.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// What stood in the way at each replica.
#[derive(Debug)]
pub struct Obstacles(pub Vec<(NodeName, Obstacle)>);

impl fmt::Display for Obstacles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = self.0.iter().map(|(node, obstacle)| format!("{node} {obstacle}"));
        f.write_str(&Vec::from_iter(each).join("; "))
    }
}

/// Why an access failed.
#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    /// The state of the file tree does not allow the operation.
    #[error(transparent)]
    File(#[from] FileError),
    /// The access would lead to a path that is too long.
    #[error(transparent)]
    Path(#[from] PathError),
    /// The node that the access names has no replica.
    #[error("{0} has no replica of {1}; `pawl volume list` shows which nodes do")]
    NotAReplica(NodeName, VolumeName),
    /// The node's replica does not have the section of this path.
    #[error("{0} does not hold {1}; `pawl volume list` shows which nodes do")]
    NotHeld(NodeName, Path),
    /// The node's replica has no bodies, and the write is another node's.
    #[error("{0} fetches bodies on demand, and takes no writes from other nodes")]
    Bodiless(NodeName),
    /// The access is strong, and names another replica than the home.
    #[error("a strong access goes to the volume's home, and cannot name another replica")]
    NotTheHome,
    /// The home may or may not have made a strong write.
    #[error("the write may or may not have been made: the home {0}. Read the file to find out")]
    Undecided(Obstacles),
    /// Some replica has not said what it holds, lately enough.
    #[error("cannot tell that no write is missing beyond the bound: {0}. Try again, or allow more")]
    Unbounded(Obstacles),
    /// What is pinned does not fit.
    #[error(
        "what is pinned takes {0}, and the cache has {1}; raise --cache, or `pawl unpin` something"
    )]
    CacheTooSmall(ByteSize, ByteSize),
    /// What is pinned could not be fetched.
    #[error(
        "{0} is pinned, but no replica that answers has all of it; the rest is fetched when one does"
    )]
    NotPrefetched(Path),
    /// There are as many pins as there can be.
    #[error("{0} paths are pinned already; pin a directory in place of its files")]
    TooManyPins(usize),
    /// There is no such pin.
    #[error("{0} is not pinned; `pawl status` lists the pins")]
    NotPinned(Path),
    /// The write asks for more copies than there can be.
    #[error("cannot make {0} copies: {1} replicas keep these files")]
    TooManyCopies(usize, usize),
    /// The access would need one more view than a node keeps.
    #[error("{MAX_ENTITIES} entities already have a view here; `pawl view forget` drops one")]
    TooManyEntities,
    /// The access would fix one more version than a node keeps.
    #[error("{max} MiB of versions are fixed here already; `pawl view forget` lets go of some", max = MAX_FIXED_BYTES >> 20)]
    TooManyVersions,
    /// The bytes of a fixed version are on no replica.
    #[error(
        "no replica retains the version of {0} that this entity has seen; `pawl view forget` accepts a newer one"
    )]
    NotRetained(Path),
    /// Its entity or session cannot have its level of consistency.
    #[error(
        "same-version is for an entity on one node, and not for a shared one or a session with a token"
    )]
    Unfixable,
    /// A shared entity's view cannot be forgotten, since the other nodes would restore it.
    #[error("{0} is shared with other nodes; end that first, with `pawl view unshare`")]
    Shared(EntityName),
    /// The coordinator of its entity did not answer.
    #[error("{0} is shared, and its coordinator {1}. A write may still have been made; try again")]
    Uncoordinated(EntityName, Obstacles),
    /// Its path leads into a volume that it has come from.
    #[error("{0} is grafted inside itself; `pawl volume ungraft` breaks the cycle")]
    GraftCycle(VolumeName),
    /// Its path leads into a volume that cannot be used.
    #[error(transparent)]
    Graft(Box<AdminError>),
    /// The access came with an invalid token.
    #[error("the view token {0}")]
    Token(#[from] SealError),
    /// Writes through a mount could not be published.
    #[error("writes through a mount are not stored yet ({0}); see `pawl status`")]
    Unpublished(Errno),
    /// The replicas that answered are all too old.
    #[error(
        "no reachable replica is new enough for {0}: {1}. Try again when a newer replica is back; \
         if it is gone for good, `pawl view forget` accepts an older version"
    )]
    Stale(Path, Obstacles),
    /// No replica answered.
    #[error("no replica can serve {0}: {1}. Try again, or see `pawl status`")]
    Unavailable(Path, Obstacles),
    /// The access is strong, and the home did not answer.
    #[error(
        "no replica can serve {1} as `strong` but the home, and {2}. Bring it back, or move the home by `pawl volume home {0} NODE --force`"
    )]
    HomeUnavailable(VolumeName, Path, Obstacles),
    /// The one replica that the access names did not answer.
    #[error(
        "no replica can serve {0} but the one that --replica names, and {1}. Try again, or leave that out"
    )]
    NamedUnavailable(Path, Obstacles),
    /// The replicas that answered cannot store the entity's own earlier write.
    #[error("no replica can serve {0} to this entity: {1}. The write is kept; see `pawl status`")]
    BehindOutbox(Path, Obstacles),
    /// The outbox has no room.
    #[error("the outbox is full of writes that too few replicas hold; see `pawl status`")]
    OutboxFull,
    /// The write is safe on this node, but no replica has it.
    #[error("the write is kept in this node's outbox and will be delivered, but has not been: {0}")]
    Undelivered(Obstacles),
    /// The write has too few copies so far.
    #[error(
        "the write is on {0} of the {1} replicas asked for, and goes on spreading; see `pawl status`"
    )]
    TooFewCopies(usize, usize),
    /// A sync did not finish.
    #[error("the replicas are not in step yet: {0}. Try again, or see `pawl status`")]
    NotInStep(String),
    /// Its transaction has ended.
    #[error("the transaction is over")]
    Over,
    /// The node has no such transaction.
    #[error("there is no transaction {0} on this node; `pawl txn list` shows those there are")]
    UnknownTransaction(TransactionId),
    /// Someone else has claimed the transaction.
    #[error("the transaction {0} is being run or resolved; try again")]
    Claimed(TransactionId),
    /// The transaction has been sent to the home, which has not answered.
    #[error(
        "the transaction {0} may have committed, and only the home can tell; try again when that is back"
    )]
    InDoubt(TransactionId),
    /// Only a transaction that cannot commit as it is can be run again.
    #[error("the transaction {0} is pending, and there is nothing to repair")]
    NotInvalid(TransactionId),
    /// The node keeps all the pending work that it can.
    #[error("this node has no room for more pending work; see `pawl txn list`")]
    JournalFull,
    /// The access asks for copies of a write that must wait for a pending transaction.
    #[error(
        "this must wait until the home has taken this node's pending transactions and the writes that followed them, or do without --copies, --replica and --consistency"
    )]
    Tentative,
    /// Its transaction would leave its volume.
    #[error("a transaction is for one volume, and this path leads into {0}")]
    OtherVolume(VolumeName),
    /// The requested state has left the history.
    #[error("the history that is at hand reaches back only to {}", humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(.0.seconds.clamp(0, 1 << 37) as u64 + 1)))]
    Forgotten(Timestamp),
    /// The path did not exist at the requested time.
    #[error("{0} did not exist at that time; `pawl history` shows when it did")]
    NotThen(Path),
    /// Another write of the same path is taking too long.
    #[error("another write of {0} is still under way; try again")]
    Busy(Path),
    /// The node that owns a lock does not answer.
    #[error(
        "{path} cannot be locked: its owner {owner} {refusal}. Bring {owner} back, or take the lock by `pawl lock break {volume}:{path}`"
    )]
    OwnerAway {
        /// The volume.
        volume: VolumeName,
        /// The file.
        path: Path,
        /// The owner's name.
        owner: String,
        /// Why it has not answered.
        refusal: Refusal,
    },
    /// This node has been restored, and cannot tell which locks it owns.
    #[error(
        "this node has been restored, and takes no lock until it has heard from every replica: {0}. Bring them back, or remove them"
    )]
    RestoredOwner(Obstacles),
    /// A conditional write has not got the lock of its file.
    #[error("{0} is locked; try again, or see `pawl lock list`")]
    Locked(Path),
    /// There are as many locks in use as a node keeps.
    #[error("{0} files are locked on this node already")]
    TooManyLocks(usize),
    /// This node is no longer a member.
    #[error(
        "this node has been removed from its cluster; it takes no writes, and serves no reads. Use another node"
    )]
    Expelled,
    /// This node, which has this name, has lost its grant of the volume.
    #[error(
        "this node is not granted {0} any more; `pawl volume grant {0} {1}` on a full member lets it back in"
    )]
    Revoked(VolumeName, NodeName),
    /// The local replica could not take a write.
    #[error("this node's replica {0}")]
    Local(Refusal),
    /// This node's own storage failed.
    #[error(transparent)]
    Storage(#[from] Error),
}

impl AccessError {
    /// Whether the same access may well succeed later.
    pub fn is_temporary(&self) -> bool {
        match self {
            Self::Storage(error) => matches!(error, Error::Stalled | Error::BucketOutage(..)),
            Self::Expelled
            | Self::Revoked(..)
            | Self::File(_)
            | Self::Path(_)
            | Self::NotAReplica(..)
            | Self::TooManyCopies(..)
            | Self::NotHeld(..)
            | Self::Bodiless(_)
            | Self::NotTheHome
            | Self::CacheTooSmall(..)
            | Self::TooManyPins(_)
            | Self::NotPinned(_)
            | Self::TooManyEntities
            | Self::TooManyLocks(_)
            | Self::TooManyVersions
            | Self::NotRetained(_)
            | Self::Unfixable
            | Self::Shared(_)
            | Self::GraftCycle(_)
            | Self::Token(_)
            | Self::Over
            | Self::NotInvalid(_)
            | Self::UnknownTransaction(_)
            | Self::OtherVolume(_)
            | Self::Forgotten(_)
            | Self::NotThen(_)
            | Self::Local(Refusal::Failed(_)) => false,
            Self::Graft(error) => error.is_temporary(),
            Self::Stale(..)
            | Self::Undecided(_)
            | Self::Unbounded(_)
            | Self::NotPrefetched(_)
            | Self::Uncoordinated(..)
            | Self::Unavailable(..)
            | Self::HomeUnavailable(..)
            | Self::NamedUnavailable(..)
            | Self::BehindOutbox(..)
            | Self::Unpublished(_)
            | Self::OutboxFull
            | Self::Undelivered(_)
            | Self::TooFewCopies(..)
            | Self::NotInStep(_)
            | Self::Busy(_)
            | Self::OwnerAway { .. }
            | Self::RestoredOwner(_)
            | Self::Locked(_)
            | Self::Claimed(_)
            | Self::InDoubt(_)
            | Self::JournalFull
            | Self::Tentative
            | Self::Local(_) => true,
        }
    }
}
