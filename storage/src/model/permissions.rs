//! Who may use a file or directory, and how concurrent changes of that combine.

use serde::{Deserialize, Serialize};

use super::{Attributes, ObjectId, PERMISSION_BITS};

const SET_USER_ID: u32 = 0o4000;
pub(super) const SET_GROUP_ID: u32 = 0o2000;
const STICKY: u32 = 0o1000;
const GROUP: u32 = 0o070;
const OTHERS: u32 = 0o007;

/// The mode, owner and group of a file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permissions {
    /// The permission, set-id and sticky bits, and the seal of an [ACL](super::Acl).
    pub mode: u32,
    /// The user id. Without one, it belongs to whoever mounts the volume.
    pub owner: Option<u32>,
    /// The group id, likewise.
    pub group: Option<u32>,
}

/// The mode that allows only what both allow. The sticky bit restricts, so it is kept if either mode has it.
pub(super) fn common_mode(one: u32, other: u32) -> u32 {
    one & other | (one | other) & STICKY
}

/// Whether two user ids, or two group ids, are known to be the same. An absent one is usually root's.
fn is_same_id(one: Option<u32>, other: Option<u32>) -> bool {
    one.unwrap_or(0) == other.unwrap_or(0)
}

impl Permissions {
    /// The permissions to assume for a directory whose own are not known.
    pub const PRIVATE_DIRECTORY: Self = Self { mode: 0o700, owner: None, group: None };

    /// The permissions that `attributes` give to the object `id`.
    pub fn of(id: ObjectId, attributes: Attributes) -> Self {
        Self { mode: attributes.mode_of(id), owner: attributes.owner, group: attributes.group }
    }

    /// These permissions, with the mode, owner and group that `changes` set.
    #[must_use]
    pub fn changed_by(self, changes: Attributes) -> Self {
        Self {
            mode: changes.mode.unwrap_or(self.mode),
            owner: changes.owner.or(self.owner),
            group: changes.group.or(self.group),
        }
    }

    /// These permissions, less whatever `other` withholds from someone. The owner and the group stay.
    #[must_use]
    pub fn narrowed_by(self, other: Self) -> Self {
        let mut mode = common_mode(self.mode, other.mode);
        if !is_same_id(self.owner, other.owner) {
            mode &= !SET_USER_ID;
        }
        if !is_same_id(self.group, other.group) {
            // A member of one group may or may not be in the other.
            let everyone = mode >> 3 & mode & OTHERS;
            mode = mode & PERMISSION_BITS & !(SET_GROUP_ID | GROUP | OTHERS)
                | everyone << 3
                | everyone;
        }
        Self { mode, ..self }
    }

    /// These permissions, less all that they give to users who may not enter `directory`. The owner's stay.
    #[must_use]
    pub fn behind(self, directory: Self) -> Self {
        let group_enters = directory.mode & 0o010 != 0;
        let others_enter = directory.mode & 0o001 != 0;
        let withheld = match (group_enters, others_enter) {
            (true, true) => return self,
            (true, false) if is_same_id(self.group, directory.group) => OTHERS,
            _ => GROUP | OTHERS,
        };
        // Without its seal, an ACL gives nothing to those users either.
        Self { mode: self.mode & PERMISSION_BITS & !withheld, ..self }
    }

    /// Whether these permissions may let someone do what `other` does not.
    pub fn exceeds(self, other: Self) -> bool {
        !is_same_id(self.owner, other.owner) || self.narrowed_by(other) != self
    }

    /// Whether everyone may read.
    pub fn is_public(self) -> bool {
        self.mode & 0o044 == 0o044
    }

    /// Whether two objects of one name belong to different users, and so must not be shown as one. A public object
    /// without an owner, such as a parent that `pawl put` has made, goes with anyone's.
    pub fn has_other_owner_than(self, other: Self) -> bool {
        let is_anyones = |it: Self| it.owner.is_none() && it.is_public();
        !(is_same_id(self.owner, other.owner) || is_anyones(self) || is_anyones(other))
    }

    /// The permissions of two objects that are shown as one.
    #[must_use]
    pub fn merged_with(self, other: Self) -> Self {
        if self.owner.is_some() { self.narrowed_by(other) } else { other.narrowed_by(self) }
    }
}

impl Attributes {
    /// These attributes, with `permissions` in place of their own.
    #[must_use]
    pub fn with_permissions(self, Permissions { mode, owner, group }: Permissions) -> Self {
        Self { mode: Some(mode), owner, group, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permissions(mode: u32, group: u32) -> Permissions {
        Permissions { mode, owner: Some(1), group: Some(group) }
    }

    #[test]
    fn narrowing_keeps_a_sticky_bit_and_gives_another_group_only_what_everyone_has() {
        assert_eq!(permissions(0o777, 1).narrowed_by(permissions(0o1775, 1)).mode, 0o1775);
        assert_eq!(permissions(0o2775, 1).narrowed_by(permissions(0o2775, 2)).mode, 0o755);
        assert_eq!(permissions(0o640, 1).narrowed_by(permissions(0o644, 2)).mode, 0o600);
    }

    #[test]
    fn a_file_behind_a_directory_is_closed_to_those_who_cannot_enter_it() {
        let behind = |mode, group| permissions(0o664, 1).behind(permissions(mode, group)).mode;
        assert_eq!([behind(0o711, 2), behind(0o750, 1)], [0o664, 0o660]);
        assert_eq!([behind(0o750, 2), behind(0o700, 1), behind(0o705, 1)], [0o600; 3]);
    }
}
