//! One version of one object, as the kernel refers to it.
//!
//! An object keeps its inode through other nodes' changes, so that bind mounts, watches and mounts on top of it stay. But a
//! program that has a file open keeps its version, and the kernel's pages of it stay valid. Meanwhile a newer version gets an
//! inode of its own, with another `st_ino`, as after a rename.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::RwLock;
use pawl_runtime::{MAX_AGE, SavedRows, Source};
use pawl_storage::{
    body::Patch,
    model::{
        Acl, AppendLog, Attributes, Content, Dot, Extent, Item, Kind, LockKey, Name, NodeId,
        ObjectId, Occupant, PERMISSION_BITS, Permissions, Slot, StreamId, Timestamp,
    },
};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{Caller, Handle, Intent, appends::Appending, read_ahead::ReadAhead, tail::Tail};

/// How long the kernel may cache a name or attributes.
pub const LEASE: Duration = MAX_AGE;

/// The kernel starts a lease a little after it is given.
pub const MARGIN: Duration = Duration::from_millis(50);

/// The number by which the kernel refers to an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The volume's root directory.
    pub const ROOT: Self = Self(1);
}

/// The result of `stat`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// `st_ino`.
    pub number: u64,
    /// What it is.
    pub kind: Kind,
    /// The permission, set-id and sticky bits.
    pub mode: u32,
    /// The number of names.
    pub links: u32,
    /// The user id.
    pub owner: u32,
    /// The group id.
    pub group: u32,
    /// The size in bytes.
    pub size: u64,
    /// The number of bytes that are not in holes.
    pub data: u64,
    /// The number of a device.
    pub device: u32,
    /// The access time.
    pub accessed: Timestamp,
    /// The modification time.
    pub modified: Timestamp,
    /// The time of the last change of any kind.
    pub changed: Timestamp,
}

/// A name in a directory.
pub type Link = (InodeId, Name);

/// What an inode stands for: an object, or the loser of a conflict in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub object: ObjectId,
    pub loser: Option<Dot>,
}

/// An object's state as last read from a replica or published, without the unpublished changes.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Shown {
    pub content: Content,
    pub append_log: AppendLog,
    pub attributes: Attributes,
    pub links: u32,
    pub extended: BTreeMap<Bytes, Bytes>,
    pub slot: Option<Slot>,
    /// Whether the object has versions that have lost a conflict.
    pub has_losers: bool,
}

/// A point in the mount's history. Each read notes when it began, to detect changes that race with it.
#[derive(Clone, Copy, PartialEq)]
pub struct Moment {
    /// Counts the changes of inodes.
    pub clock: u64,
    /// Counts the times that the mount has heard of changes from elsewhere.
    pub epoch: u64,
    pub at: Instant,
}

/// Lets the kernel use a name without looking it up again.
#[derive(Clone)]
pub struct NameLease {
    pub link: Link,
    pub until: Instant,
    /// The clock when it was given.
    pub granted: u64,
    /// Whether the name is known to stand for something else by now.
    pub broken: bool,
    /// The threads that have been given `ESTALE` for this lease.
    pub told: Vec<u32>,
}

/// Permissions that an answer had for an inode, and that are narrower than those which the mount has shown.
pub struct Narrowing {
    pub permissions: Permissions,
    /// Until when a walk that was checked against the old ones may be under way.
    pub until: Instant,
    /// The threads that have been sent to walk their path again.
    pub sent_back: Vec<u32>,
}

/// The keys of a lock, as they were found in one epoch of the mount.
#[derive(Clone)]
pub struct LockBasis {
    pub keys: Arc<[LockKey]>,
    pub epoch: u64,
}

/// A patch, which readers use while it is being published.
pub type SharedPatch = Arc<RwLock<Patch>>;

/// Changes that are not published yet.
#[derive(Clone)]
pub struct DirtyState {
    pub since: Instant,
    pub attributes: Attributes,
    pub patch: Option<SharedPatch>,
    pub patch_size: PatchSize,
    /// Set if the patch only appends.
    pub appending: Option<Appending>,
    /// Whether publishing them has failed.
    pub stuck: bool,
    /// Until this time, publishing counts as busy with the local disk, and the changes are not saved.
    pub busy_until: Instant,
    /// Whether the call that made the changes has returned. If not, it is waiting for them to be published.
    pub is_acknowledged: bool,
    pub saved_rows: SavedRows,
    /// The number of the saved file that has all of these changes, if one has.
    pub saved_as: Option<u64>,
}

/// A copy of a patch's sizes, which can be read while the patch is locked.
#[derive(Clone, Copy, Default)]
pub struct PatchSize {
    pub size: u64,
    pub written: u64,
    pub buffered: usize,
    pub fragments: usize,
}

pub struct Inode {
    pub identity: Identity,
    /// Its `st_ino`.
    pub number: u64,
    pub shown: Shown,
    pub dirty: Option<DirtyState>,
    /// Attributes set after another node deleted the file. They go out with the write that brings the file back.
    pub withheld: Attributes,
    /// The replica that the content was read from or written to.
    pub replica: NodeId,
    /// Supplies the body's chunks, and keeps replicas from collecting them, while the inode is open or dirty.
    pub source: Option<Arc<Source>>,
    /// Keeps the last published body of an orphan, whose later bodies share chunks with it.
    pub inherited: Option<Arc<Source>>,
    /// The parent directory, while the file's creation is deferred.
    pub deferred: Option<InodeId>,
    pub read_ahead: ReadAhead,

    /// Whether lookups lead to it.
    pub current: bool,
    /// Whether this mount has removed its last name. Nothing of it is published after that.
    pub orphan: bool,
    /// Whether it was made without a name, and has not been given one.
    pub is_unnamed: bool,
    /// Whether its writes were lost with the node's last process. The kernel may have pages with those bytes, so the inode is kept
    /// apart from the file's others, and gives errors until its handles are closed.
    pub has_lost_writes: bool,
    /// Whether a newer version is known.
    pub is_outdated: bool,
    /// Whether it has ever been locked. SQLite tells by `st_ino` which of its connections share their locks.
    pub was_locked: bool,
    /// What its last lock has needed.
    pub lock_basis: Option<LockBasis>,
    /// Whether it has moved on to another version while it was open, and the kernel has yet to drop the old one's pages.
    pub has_old_pages: bool,
    /// The stream that its last appends were published in, and the length of that.
    pub stream: Option<(StreamId, u64)>,
    /// What its readers are shown, if not `shown`.
    pub tail: Option<Tail>,
    /// Set while the kernel may have pages of another version. It has the handles that were open before this version came.
    pub stale_pages: Option<BTreeSet<Handle>>,
    /// Whether the kernel has been given the size of this version.
    pub is_size_known: bool,
    /// If it is a copy of the start of another file: that file's body, and its own.
    pub copied: Option<(Extent, Extent)>,
    /// The read that last found it up to date.
    pub verified: Option<Moment>,
    /// The clock at its last change. A read that began earlier may be older than it is.
    pub changed: u64,
    /// The clock at the last change of a directory's entries, which sets the directory's times.
    pub touched: u64,
    /// Set if a replica has reported narrower permissions than the kernel was given.
    pub narrowing: Option<Box<Narrowing>>,
    pub lookups: u64,
    /// When the kernel was last given a name for it.
    pub named: Instant,
    pub handles: BTreeSet<Handle>,
    /// How many opens are under way.
    pub opening: usize,
    /// The names under which the kernel knows it.
    pub links: Vec<Link>,
    /// At most one of the names has a lease, so one read can verify both the name and the inode.
    pub name_lease: Option<NameLease>,
}

impl Identity {
    pub fn of(object: ObjectId) -> Self {
        Self { object, loser: None }
    }

    pub fn of_item(item: &Item) -> Self {
        let dot = item.origin.as_ref().map(|origin| origin.dot);
        Self { object: item.id, loser: if item.loser { dot } else { None } }
    }
}

pub fn extended_of(occupant: &Occupant) -> BTreeMap<Bytes, Bytes> {
    let attributes = occupant.object.extended_attributes();
    attributes.map(|(name, value)| (name.clone(), value.clone())).collect()
}

impl PatchSize {
    pub fn of(patch: &Patch) -> Self {
        let (size, written) = (patch.size(), patch.written());
        Self { size, written, buffered: patch.buffered(), fragments: patch.fragments() }
    }
}

impl Inode {
    pub fn new(identity: Identity, shown: Shown, replica: NodeId) -> Self {
        Self {
            identity,
            number: 0,
            shown,
            dirty: None,
            withheld: Attributes::default(),
            replica,
            source: None,
            inherited: None,
            deferred: None,
            read_ahead: ReadAhead::default(),
            current: true,
            orphan: false,
            is_unnamed: false,
            has_lost_writes: false,
            is_outdated: false,
            was_locked: false,
            lock_basis: None,
            has_old_pages: false,
            stream: None,
            tail: None,
            stale_pages: Some(BTreeSet::new()),
            is_size_known: true,
            copied: None,
            verified: None,
            changed: 0,
            touched: 0,
            narrowing: None,
            lookups: 0,
            named: Instant::now(),
            handles: BTreeSet::new(),
            opening: 0,
            links: Vec::new(),
            name_lease: None,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.identity.object.is_directory()
    }

    /// Whether it is open, or is being opened.
    pub fn is_open(&self) -> bool {
        !self.handles.is_empty() || self.opening > 0
    }

    /// Whether any of its handles has an intent that is `wanted`.
    pub fn is_open_to(&self, wanted: impl Fn(Intent) -> bool) -> bool {
        self.handles.iter().any(|handle| wanted(handle.intent()))
    }

    /// Whether the inode itself may move on to the version `newer`. Handles that append follow the file, as a log's writer must
    /// when the log is truncated. So do those that have been reading merged appends.
    pub fn may_follow(&self, newer: &Shown) -> bool {
        let is_truncated = newer.append_log.is_truncated_since(&self.shown.append_log)
            || (newer.content.size() < self.shown.content.size()
                && !newer.append_log.covers(&self.shown.append_log));
        let is_truncated_log = is_truncated
            && (self.is_open_to(Intent::appends) || self.tail.is_some())
            && !self.is_open_to(Intent::needs_its_version);
        is_truncated_log || !self.is_open_to(|intent| intent != Intent::Append)
    }

    /// Notes that the kernel's pages and size may be those of another version.
    pub fn distrust_kernel(&mut self) {
        self.stale_pages = Some(self.handles.clone());
        self.is_size_known = false;
    }

    /// The stored mode, with the seal of its ACL.
    pub fn mode(&self) -> u32 {
        self.attributes().mode_of(self.identity.object)
    }

    /// The ACL that counts for it.
    pub fn acl(&self) -> Option<Acl> {
        Acl::in_force(self.mode(), self.shown.extended.get(Acl::ACCESS))
    }

    /// The ACL that it passes on, as a directory.
    pub fn default_acl(&self) -> Option<Acl> {
        Acl::decode(self.shown.extended.get(Acl::DEFAULT)?)
    }

    pub fn patch(&self) -> Option<SharedPatch> {
        self.dirty.as_ref()?.patch.clone()
    }

    pub fn patch_size(&self) -> PatchSize {
        match &self.dirty {
            Some(dirty) if dirty.patch.is_some() => dirty.patch_size,
            _ => PatchSize { size: self.shown.content.size(), ..PatchSize::default() },
        }
    }

    /// The size that programs are shown.
    pub fn visible_size(&self) -> u64 {
        self.tail.as_ref().map_or_else(|| self.patch_size().size, |tail| tail.size)
    }

    pub fn attributes(&self) -> Attributes {
        let unpublished = self.dirty.as_ref().map(|dirty| dirty.attributes);
        unpublished.unwrap_or_default().or(self.shown.attributes)
    }

    /// The name lease, unless it has expired.
    pub fn live_name_lease(&self) -> Option<&NameLease> {
        self.name_lease.as_ref().filter(|lease| lease.until > Instant::now())
    }

    pub fn stat(&self, mounter: Caller) -> Stat {
        let kind = self.identity.object.kind;
        let attributes = self.attributes();
        let content = &self.shown.content;
        let (size, device) = match (kind, content) {
            (Kind::CharDevice | Kind::BlockDevice, Content::Inline(number)) => {
                (0, number[..].try_into().map_or(0, u32::from_be_bytes))
            }
            _ => (self.visible_size(), 0),
        };
        let modified = attributes.modified.unwrap_or_default();
        let mode = self.mode();
        // Only the kernel knows which holes a mapping has filled.
        let unpublished =
            if self.is_open_to(Intent::may_map) { size } else { self.patch_size().written };
        Stat {
            number: self.number,
            kind,
            mode: self.acl().map_or(mode & PERMISSION_BITS, |acl| acl.shown_mode(mode)),
            links: self.shown.links,
            owner: attributes.owner.unwrap_or(mounter.user),
            group: attributes.group.unwrap_or(mounter.group),
            size,
            data: content.data().saturating_add(unpublished).min(size),
            device,
            accessed: attributes.accessed.unwrap_or(modified),
            modified,
            changed: attributes.changed.unwrap_or(modified),
        }
    }
}
