//! One version of one object, as the kernel refers to it.
//!
//! A remote change that is not an append gives the object a new inode with the same `st_ino`. The
//! old one stays as it was for those who have it open, and so do its pages in the kernel.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use parking_lot::RwLock;
use pawl_storage::{
    body::Patch,
    model::{
        Attributes, Content, Dot, Item, Kind, Name, NodeId, ObjectId, Occupant, Slot, Timestamp,
    },
};
use tokio::time::Instant;

use super::{Caller, narrowing::Narrowing, prefetch::Run};
use crate::runtime::bodies::source::Source;

/// The number by which the kernel refers to an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The volume's root directory.
    pub const ROOT: Self = Self(1);
}

/// What `stat` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// `st_ino`. It is the same on every node, and for ever.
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
    /// How much of that is not in holes.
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

impl Stat {
    /// Attributes that say no more than this.
    pub fn bare(number: u64, kind: Kind, size: u64) -> Self {
        let (mode, links, owner, group, data, device, accessed, modified, changed) =
            Default::default();
        Self {
            number,
            kind,
            mode,
            links,
            owner,
            group,
            size,
            data,
            device,
            accessed,
            modified,
            changed,
        }
    }
}

/// A name in a directory.
pub type Link = (InodeId, Name);

/// What an inode stands for: an object, or the loser of a conflict in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub object: ObjectId,
    pub loser: Option<Dot>,
}

/// What a replica has shown of an object.
#[derive(Clone, Default, PartialEq)]
pub struct Shown {
    pub content: Content,
    pub attributes: Attributes,
    pub links: u32,
    pub extended: BTreeMap<Bytes, Bytes>,
    pub slot: Option<Slot>,
}

/// When a read began.
#[derive(Clone, Copy, PartialEq)]
pub struct Moment {
    /// Counts the changes of inodes.
    pub clock: u64,
    /// Counts the revocations.
    pub epoch: u64,
    pub at: Instant,
}

/// The kernel's leave to use a name without asking.
#[derive(Clone)]
pub struct Grant {
    pub link: Link,
    pub until: Instant,
    /// Whether the name is known to stand for something else by now.
    pub broken: bool,
    /// The threads that have been told so.
    pub told: Vec<u32>,
}

/// A patch, which readers use while it is being published.
pub type SharedPatch = Arc<RwLock<Patch>>;

/// Changes that are not published yet.
#[derive(Clone)]
pub struct Dirt {
    pub since: Instant,
    pub attributes: Attributes,
    pub patch: Option<SharedPatch>,
    pub measure: Measure,
    /// Whether publishing them has failed.
    pub stuck: bool,
    /// Until when their publication is taken to be making progress on this node's disk.
    pub busy_until: Instant,
    /// Whether a program has been told that they are made. If not, its call is waiting for their publication.
    pub is_acknowledged: bool,
}

/// The figures of a patch, which can be read while the patch is locked.
#[derive(Clone, Copy, Default)]
pub struct Measure {
    pub size: u64,
    pub written: u64,
    pub buffered: usize,
    pub fragments: usize,
}

pub struct Inode {
    pub identity: Identity,
    pub shown: Shown,
    pub dirt: Option<Dirt>,
    /// Attributes that were set after another node had deleted it, for the write that brings it back.
    pub withheld: Attributes,
    /// The replica that has shown or taken its content.
    pub replica: NodeId,
    /// Keeps its body while it is open or dirty.
    pub source: Option<Arc<Source>>,
    /// Keeps the last published body of an orphan, on which its later ones build.
    pub inherited: Option<Arc<Source>>,
    /// Its directory, while no replica has heard of it.
    pub unborn: Option<InodeId>,
    /// How its bytes are being read.
    pub run: Run,

    /// Whether lookups lead to it.
    pub current: bool,
    /// Whether this mount has removed its last name. Nothing of it is published after that.
    pub orphan: bool,
    /// The read that last found it up to date.
    pub verified: Option<Moment>,
    /// The clock at its last change. A read that began earlier may be older than it is.
    pub changed: u64,
    /// The same, for the times that a directory gets when its names change.
    pub touched: u64,
    /// Set if an answer has had narrower permissions for it.
    pub narrowing: Option<Box<Narrowing>>,
    pub lookups: u64,
    /// When the kernel was last given a name for it.
    pub named: Instant,
    pub opens: usize,
    pub writers: usize,
    /// Those of the writers that do not only append.
    pub overwriters: usize,
    /// The names under which the kernel knows it.
    pub links: Vec<Link>,
    /// At most one of those is granted, so one read can verify both the name and the inode.
    pub grant: Option<Grant>,
}

impl Identity {
    pub fn of(object: ObjectId) -> Self {
        Self { object, loser: None }
    }

    pub fn of_item(item: &Item) -> Self {
        let loser = item.origin.as_ref().filter(|_| item.loser).map(|origin| origin.dot);
        Self { object: item.id, loser }
    }
}

/// Gives out the `st_ino` of one volume in one mount. It is that of the volume's root.
#[derive(Clone, Copy)]
pub struct Numbering(pub InodeId);

impl Numbering {
    /// Never 0, and fit for programs that take it as signed.
    pub fn of(self, Identity { object, loser }: Identity) -> u64 {
        let Self(InodeId(root)) = self;
        if object == ObjectId::ROOT {
            return root;
        }
        // Ids are random, but for a few that differ in their last byte, their section or their volume.
        let own = u64::from_be_bytes(std::array::from_fn(|index| object.unique[4 + index]));
        let loser =
            loser.map_or(0, |dot| u64::from_be_bytes(dot.writer.0).wrapping_add(dot.counter));
        let place = object.section.0.rotate_left(8) ^ (root - 1).rotate_left(16);
        (own ^ place ^ loser) & (u64::MAX >> 2) | 1 << 62
    }
}

pub fn extended_of(occupant: &Occupant) -> BTreeMap<Bytes, Bytes> {
    occupant
        .object
        .extended_attributes()
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

impl Measure {
    pub fn of(patch: &Patch) -> Self {
        let (size, written) = (patch.size(), patch.written());
        Self { size, written, buffered: patch.buffered(), fragments: patch.fragments() }
    }
}

impl Inode {
    pub fn new(identity: Identity, shown: Shown, replica: NodeId) -> Self {
        let (dirt, source, inherited, orphan, verified, grant, withheld, unborn) =
            Default::default();
        let (changed, touched, lookups, opens, writers, overwriters, links) = Default::default();
        Self {
            identity,
            shown,
            dirt,
            replica,
            source,
            inherited,
            run: Run::default(),

            current: true,
            named: Instant::now(),
            narrowing: None,
            orphan,
            verified,
            changed,
            touched,
            lookups,
            opens,
            writers,
            overwriters,
            withheld,
            unborn,
            links,
            grant,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.identity.object.is_directory()
    }

    pub fn patch(&self) -> Option<SharedPatch> {
        self.dirt.as_ref()?.patch.clone()
    }

    pub fn measure(&self) -> Measure {
        let patched = self.dirt.as_ref().filter(|dirt| dirt.patch.is_some());
        let clean = Measure { size: self.shown.content.size(), ..Measure::default() };
        patched.map_or(clean, |dirt| dirt.measure)
    }

    pub fn attributes(&self) -> Attributes {
        self.dirt.as_ref().map(|dirt| dirt.attributes).unwrap_or_default().or(self.shown.attributes)
    }

    /// The grant, if the kernel may still be using it.
    pub fn live_grant(&self) -> Option<&Grant> {
        self.grant.as_ref().filter(|grant| grant.until > Instant::now())
    }

    pub fn stat(&self, mounter: Caller, numbering: Numbering) -> Stat {
        let (kind, attributes, content) =
            (self.identity.object.kind, self.attributes(), &self.shown.content);
        let (size, device) = match (kind, content) {
            (Kind::CharDevice | Kind::BlockDevice, Content::Inline(number)) => {
                (0, number[..].try_into().map_or(0, u32::from_be_bytes))
            }
            _ => (self.measure().size, 0),
        };
        let modified = attributes.modified.unwrap_or_default();
        Stat {
            number: numbering.of(self.identity),
            kind,
            mode: attributes.mode_of(self.identity.object),
            links: self.shown.links,
            owner: attributes.owner.unwrap_or(mounter.user),
            group: attributes.group.unwrap_or(mounter.group),
            size,
            data: content.data().saturating_add(self.measure().written).min(size),
            device,
            accessed: attributes.accessed.unwrap_or(modified),
            modified,
            changed: attributes.changed.unwrap_or(modified),
        }
    }
}
