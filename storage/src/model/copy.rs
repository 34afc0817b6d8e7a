//! The attributes of a copy into or out of a volume.

use serde::{Deserialize, Serialize};

use super::{Kind, Permissions, Timestamp};

/// What decides the attributes of a copy.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CopyAttributes {
    /// The mode of the original.
    pub mode: u32,
    /// The group of the original, if it has one.
    pub group: Option<u32>,
    /// The umask of whoever makes the copy.
    pub umask: u32,
    /// The modification time of the original, if it has one.
    pub modified: Option<Timestamp>,
}

impl CopyAttributes {
    /// For something of `kind` that has no original, such as the bytes from a pipe.
    pub fn without_original(kind: Kind, umask: u32) -> Self {
        let mode = if kind == Kind::Directory { 0o777 } else { 0o666 };
        Self { mode, group: None, umask, modified: None }
    }

    /// The mode of a new copy, as `cp` chooses it. A copy has another owner, so a file loses its set-id bits.
    pub fn mode_of_new(self, kind: Kind) -> u32 {
        match kind {
            Kind::Symlink => 0o777,
            Kind::Directory => self.mode & !self.umask & 0o3777,
            _ => self.mode & !self.umask & 0o777,
        }
    }

    /// Like [`mode_of_new`](Self::mode_of_new), but a group inherited from the directory gets nothing if it cannot read the original.
    pub fn mode_of_new_in(self, kind: Kind, inherited_group: Option<u32>) -> u32 {
        let mode = self.mode_of_new(kind);
        match inherited_group {
            None => mode,
            group => self.mode_over(kind, Permissions { mode, owner: None, group }),
        }
    }

    /// The mode of a directory that is made on the way to the copy, as `mkdir -p` chooses it.
    pub fn mode_of_parent(self) -> u32 {
        !self.umask & 0o777 | 0o300
    }

    /// The mode of a copy that takes the place of something `old`. It is the old mode, as with `cp`, but closed to
    /// the group or to others if they cannot read the original.
    pub fn mode_over(self, kind: Kind, old: Permissions) -> u32 {
        // To the original, the members of another group are just others.
        let is_other_group = self.group.zip(old.group).is_some_and(|(one, other)| one != other);
        let others = self.mode & 0o007;
        let given = if is_other_group { others << 3 | others } else { self.mode };
        let readers = given & 0o044;
        let allowed = 0o700 | readers | readers >> 1 | readers >> 2;
        match kind {
            Kind::Symlink => old.mode,
            Kind::Directory => old.mode & (0o7000 | allowed | given & 0o011),
            _ => old.mode & allowed,
        }
    }
}
