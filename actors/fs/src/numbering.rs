//! The two numbers of an inode: the id by which the kernel refers to it, and the `st_ino` that programs see.
//!
//! An id is seven bytes of its object's id, and a byte that tells apart the versions which are open at once. So the object can
//! be found again from the id alone, after the inode has been evicted or the node has restarted, and for a file handle.

use pawl_storage::model::{IdPrefix, ObjectId};
use serde::{Deserialize, Serialize};

use crate::inode::{Identity, InodeId};

/// Every `st_ino` but a root's has this bit and none above it. So it is never 0, and is positive if read as a signed number.
const HIGH_BIT: u64 = 1 << 62;

/// Numbers the inodes of one volume in one mount.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Numbering {
    /// The inode at which the volume appears. Its id is mixed into all others, since a volume can appear twice.
    pub root: InodeId,
    /// The directory that appears there.
    pub root_object: ObjectId,
    /// The `st_ino` of the volume's own root, which is mixed into all others likewise.
    pub root_number: u64,
}

impl Numbering {
    /// For a mount of a whole volume.
    pub const WHOLE_VOLUME: Self =
        Self { root: InodeId::ROOT, root_object: ObjectId::ROOT, root_number: 1 };

    /// The `st_ino` of an object. It is the same on every node.
    pub fn number(self, identity: Identity) -> u64 {
        let object = identity.object;
        if object == ObjectId::ROOT {
            return self.root_number;
        }
        // Ids are random, but for a few that differ in their last byte, their section or their volume.
        let own = u64::from_be_bytes(std::array::from_fn(|index| object.unique[4 + index]));
        let place = object.section.0.rotate_left(8) ^ (self.root_number - 1).rotate_left(16);
        (own ^ place ^ loser_bits(identity)) & (HIGH_BIT - 1) | HIGH_BIT
    }

    /// The `st_ino` of the inode `id`. An object's first inode has the object's own.
    pub fn number_of_inode(self, identity: Identity, id: InodeId) -> u64 {
        let version = id.0.wrapping_sub(self.first_id(identity).0);
        self.number(identity) ^ version.rotate_left(32) & (HIGH_BIT - 1)
    }

    /// The id of an object's first inode. Those of further versions follow it.
    pub fn first_id(self, identity: Identity) -> InodeId {
        if identity == Identity::of(self.root_object) {
            return self.root;
        }
        let mut bytes = [0; 8];
        bytes[..7].copy_from_slice(&identity.object.prefix().0);
        InodeId((u64::from_be_bytes(bytes) ^ self.root.0 ^ loser_bits(identity) << 8) & !0xff)
    }

    /// The prefix of the object that `id` stands for, unless that is a conflict's loser.
    pub fn prefix_of(self, id: InodeId) -> IdPrefix {
        let [prefix @ .., _] = (id.0 ^ self.root.0).to_be_bytes();
        IdPrefix(prefix)
    }

    /// The generation of the inode `id`, whose `st_ino` is `number`. It has bytes of the object's id that the inode's id has no room for.
    /// It must stay when a lock moves the inode to another object, or the kernel would fail the inode's handles.
    pub fn generation(self, number: u64, id: InodeId) -> u32 {
        if id == self.root { 0 } else { number as u32 }
    }
}

fn loser_bits(identity: Identity) -> u64 {
    identity.loser.map_or(0, |dot| u64::from_be_bytes(dot.writer.0).wrapping_add(dot.counter))
}
