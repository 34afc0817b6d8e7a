//! How commands reach the running node: frames over a Unix socket in its directory.
//!
//! A connection carries one [`Request`] at a time. A request that brings a body is followed by
//! [`Piece`]s. The node answers with any number of [`Reply::Working`] and [`Reply::Data`], then
//! one other reply.
//!
//! A command or a [`Client`](crate::Client) may be of another release than its node, so a connection begins with a
//! [`greeting`]. The variant indices of [`Reply::Failed`] and [`Reply::Done`], which answer that, never change.

mod caller;
mod files;
mod greeting;
mod link;
mod restarts;
mod server;
mod transactions;

use std::{
    collections::BTreeMap,
    ffi::OsString,
    io::{self, Read},
    time::Duration,
};

use bytes::Bytes;
use pawl_protocol::{
    catalog::{Bearer, BearerId},
    locks::LockPolicy,
    message::Invite,
};
use pawl_runtime::{
    Access, Checked, Conflict, LockListing, NodeStatus, Restored, Risks, TransactionStatus,
};
use pawl_storage::{
    model::{CopyAttributes, EntityName, Item, Kind, NodeName, Path, Timestamp, VolumeName},
    replica::{Listing, Version},
};
use serde::{Deserialize, Serialize};

pub use self::{
    link::Link,
    restarts::Restarts,
    server::{Listener, Services},
    transactions::{Outcome, TransactionRequest},
};
use crate::{
    error::{Error, failed},
    launch::Place,
    mount::{Lifetime, Terms},
};

/// How often a node says that it is still working on a request.
const HEARTBEAT: Duration = Duration::from_secs(1);

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Invite(Invite),
    Pause(NodeName, bool),
    CreateVolume(VolumeName, Vec<NodeName>),
    /// Also has the sections of a partial replica, and the cache size of a replica that fetches bodies on demand.
    AddReplica(VolumeName, NodeName, Option<Vec<Path>>, Option<u64>),
    Sync(VolumeName, Duration),
    Forget(VolumeName, EntityName, Path),
    File(VolumeName, Access, Path, FileRequest),
    Mount(OsString, Terms, Lifetime),
    Unmount(OsString),
    Export(VolumeName, EntityName),
    Import(VolumeName, EntityName, String),
    /// Like `File`, in the session of this token or in a new one. A [`Reply::View`] comes before the last reply.
    InSession(VolumeName, Access, Path, FileRequest, Option<String>),
    CreateBearer(VolumeName, bool),
    Bearers(Option<VolumeName>),
    RevokeBearer(BearerId),
    /// Shares the entity among the nodes or, with `None`, ends the sharing.
    Share(VolumeName, EntityName, Option<Vec<NodeName>>),
    /// Grafts the first volume into the second at the path or, with `None`, removes the graft.
    Graft(VolumeName, VolumeName, Option<Path>),
    RemoveReplica(VolumeName, NodeName),
    Section(VolumeName, Path),
    /// The flag is `--force`.
    Home(VolumeName, NodeName, bool),
    /// Pins the path if the flag is set, and unpins it otherwise.
    Pin(VolumeName, Path, bool),
    Transaction(TransactionRequest),
    /// Like `File`, in the transaction that this connection has begun.
    InTransaction(Path, FileRequest),
    PrepareRemoval(NodeName),
    /// The flag is `--force`.
    RemoveNode(NodeName, bool),
    /// Grants the volume if the flag is set, and revokes it otherwise.
    Grant(VolumeName, NodeName, bool),
    Check(VolumeName),
    Backup(OsString),
    BeginEmpty(VolumeName),
    SetLockPolicy(VolumeName, LockPolicy),
    Locks(VolumeName),
    /// The flag is `-r`.
    BreakLocks(VolumeName, Path, bool),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum FileRequest {
    Stat,
    List(Listing),
    Get,
    /// A body follows.
    Put(Kind, CopyAttributes),
    /// Creates one directory, with this mode.
    Mkdir(u32),
    MkdirAll(CopyAttributes),
    Remove,
    RemoveAll,
    MoveTo(Path),
    /// Lists a page of conflicts, starting after the request's path.
    Conflicts,
    Versions,
    Keep(NodeName),
    /// A body follows.
    ResolveWith,
    History,
    Restore(Timestamp),
}

/// Part of a body. `None` ends it; a body without an end is dropped.
pub type Piece = Option<Bytes>;

/// The next mebibyte of `body`.
pub fn next_piece(body: impl Read) -> io::Result<Piece> {
    let mut piece = Vec::new();
    body.take(1 << 20).read_to_end(&mut piece)?;
    Ok((!piece.is_empty()).then(|| piece.into()))
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Working,
    Data(Bytes),
    Failed(#[serde(with = "crate::error::Sent")] Error),
    Done,
    Status(NodeStatus),
    Token(String),
    Count(usize),
    Item(Box<Item>),
    Items(Vec<Item>, Option<Listing>),
    Conflicts(Vec<Conflict>),
    View(String),
    Bearers(Vec<Bearer>),
    Versions(Vec<Version>),
    Begun(Place),
    Ended(Outcome),
    Transactions(Vec<TransactionStatus>),
    Risks(Risks),
    Checked(Checked),
    /// How many bytes a long request has processed so far.
    Progress(u64),
    Restored(Restored),
    Locks(LockListing),
    /// How many locks have been taken from each node.
    Broken(BTreeMap<String, usize>),
}

/// The error for a reply of the wrong kind.
pub fn unexpected() -> Error {
    failed!("the node gave an unexpected reply; is it another release?")
}

/// Returns the value inside `$reply` if that is a `$variant`, and the [`unexpected`] error otherwise.
macro_rules! payload {
    ($reply:expr, $variant:path) => {
        if let $variant(value) = $reply { Ok(value) } else { Err($crate::control::unexpected()) }
    };
}
pub(crate) use payload;

impl Request {
    /// Returns the `op` label under which the request's duration is recorded.
    fn op(&self) -> &'static str {
        match self {
            Self::Status => "status",
            Self::Invite(_) => "invite",
            Self::Pause(..) => "peer",
            Self::PrepareRemoval(_) | Self::RemoveNode(..) => "node",
            Self::Check(_) => "check",
            Self::Backup(_) => "backup",
            Self::CreateVolume(..)
            | Self::Grant(..)
            | Self::AddReplica(..)
            | Self::Graft(..)
            | Self::RemoveReplica(..)
            | Self::BeginEmpty(_)
            | Self::SetLockPolicy(..)
            | Self::Section(..)
            | Self::Home(..) => "volume",
            Self::Pin(..) => "pin",
            Self::Locks(_) | Self::BreakLocks(..) => "lock",
            Self::Transaction(_) => "txn",
            Self::Sync(..) => "sync",
            Self::Forget(..) | Self::Export(..) | Self::Import(..) | Self::Share(..) => "view",
            Self::Mount(..) | Self::Unmount(_) => "mount",
            Self::CreateBearer(..) | Self::Bearers(_) | Self::RevokeBearer(_) => "token",
            Self::File(.., it) | Self::InSession(.., it, _) | Self::InTransaction(_, it) => {
                match it {
                    FileRequest::Stat => "stat",
                    FileRequest::History | FileRequest::Restore(_) => "history",
                    FileRequest::List(_) => "ls",
                    FileRequest::Get => "get",
                    FileRequest::Put(..) => "put",
                    FileRequest::Mkdir(_) | FileRequest::MkdirAll(_) => "mkdir",
                    FileRequest::Remove | FileRequest::RemoveAll => "rm",
                    FileRequest::MoveTo(_) => "mv",
                    FileRequest::Conflicts
                    | FileRequest::Versions
                    | FileRequest::Keep(_)
                    | FileRequest::ResolveWith => "conflicts",
                }
            }
        }
    }

    fn entity(&mut self) -> Option<&mut EntityName> {
        match self {
            Self::Forget(_, entity, _)
            | Self::Export(_, entity)
            | Self::Import(_, entity, _)
            | Self::Share(_, entity, _) => Some(entity),
            Self::File(_, access, ..) | Self::Mount(_, Terms { access, .. }, _) => {
                Some(&mut access.entity)
            }
            Self::Transaction(TransactionRequest::Begin(_, it)) => Some(&mut it.access.entity),
            _ => None,
        }
    }

    fn has_body(&self) -> bool {
        use FileRequest::{Put, ResolveWith};
        match self {
            Self::File(.., it) | Self::InSession(.., it, _) | Self::InTransaction(_, it) => {
                matches!(it, Put(..) | ResolveWith)
            }
            _ => false,
        }
    }
}

/// Calls `visit` on each item of a directory. `call` sends a request about that directory to the node.
pub fn list(
    mut call: impl FnMut(FileRequest) -> Result<Reply, Error>,
    mut visit: impl FnMut(Item) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut next = Some(Listing::First);
    while let Some(listing) = next {
        let Reply::Items(mut items, rest) = call(FileRequest::List(listing))? else {
            return Err(unexpected());
        };
        items.sort_by(|a, b| a.name.cmp(&b.name));
        items.into_iter().try_for_each(&mut visit)?;
        next = rest;
    }
    Ok(())
}
