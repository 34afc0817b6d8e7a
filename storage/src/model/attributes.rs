//! The attributes of an object, each in a cell of its own.

use serde::{Deserialize, Serialize};

use super::{
    Cell, Dot, Edit, Kind, ObjectId, Origin, Timestamp, WriterId,
    permissions::{SET_GROUP_ID, common_mode},
};

macro_rules! attributes {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        /// Values for some or all of an object's attributes.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub struct Attributes {
            $($(#[$doc])* pub $name: Option<$type>,)*
        }

        /// The cells behind [`Attributes`].
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub struct AttributeCells {
            $($(#[$doc])* pub $name: Cell<$type>,)*
        }

        /// What one update does to [`AttributeCells`].
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub struct AttributeEdits {
            $($(#[$doc])* pub $name: Edit<$type>,)*
        }

        /// The winning value of each attribute, with its rank. Of two values seen on any replicas, the higher-ranked is either the
        /// later, or the winner once a replica has both.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub struct Winners {
            $($name: Option<((u64, Dot), $type)>,)*
        }

        impl Winners {
            /// `values`, as the update from `origin` sets them.
            pub fn of(values: Attributes, origin: &Origin) -> Self {
                Self { $($name: values.$name.map(|value| (origin.rank(), value)),)* }
            }

            /// Takes the values of `other` that rank higher, and returns whether anything changed.
            pub fn join(&mut self, other: &Self) -> bool {
                let before = *self;
                // At equal rank, the narrower mode has been merged with more concurrent modes.
                if let (Some((rank, ours)), Some((other_rank, theirs))) = (&mut self.mode, other.mode)
                    && *rank == other_rank
                {
                    *ours = common_mode(*ours, theirs);
                }
                $(if other.$name.map(|(rank, _)| rank) > self.$name.map(|(rank, _)| rank) {
                    self.$name = other.$name;
                })*
                before != *self
            }

            /// The values, without their ranks.
            pub fn values(&self) -> Attributes {
                Attributes { $($name: self.$name.map(|(_, value)| value),)* }
            }
        }

        impl Attributes {
            /// These values, and those of `other` where there are none.
            #[must_use]
            pub fn or(self, other: Self) -> Self {
                Self { $($name: self.$name.or(other.$name),)* }
            }
        }

        impl AttributeCells {
            /// The winning values. Concurrent modes merge to the bits that all of them allow.
            pub fn values(&self) -> Attributes {
                self.winners().values()
            }

            /// The values that `writer` has written.
            pub fn written_by(&self, writer: WriterId) -> Attributes {
                Attributes { $($name: self.$name.written_by(writer).copied(),)* }
            }

            /// The winning values, with their ranks.
            pub fn winners(&self) -> Winners {
                let mut winners = Winners {
                    $($name: self.$name.winner().map(|it| (it.origin.rank(), it.value)),)*
                };
                self.mode.siblings().iter().for_each(|it| winners.narrow_mode(it.value));
                winners
            }

            /// The edits that set the `values` that are given.
            pub fn set(&self, values: Attributes) -> AttributeEdits {
                AttributeEdits {
                    $($name: values.$name.map(|value| self.$name.set(value)).unwrap_or_default(),)*
                }
            }

            pub(super) fn clear(&self) -> AttributeEdits {
                AttributeEdits { $($name: self.$name.clear(),)* }
            }

            pub(super) fn apply(&mut self, edits: &AttributeEdits, origin: &Origin) {
                $(self.$name.overwrite(&edits.$name, origin);)*
            }

            pub(super) fn merge(
                &mut self,
                theirs: &Self,
                we_applied: impl Fn(Dot) -> bool + Copy,
                they_applied: impl Fn(Dot) -> bool + Copy,
            ) {
                $(self.$name.merge(&theirs.$name, we_applied, they_applied);)*
            }
        }

        impl AttributeEdits {
            /// The values that they set.
            pub fn values(&self) -> Attributes {
                Attributes { $($name: self.$name.value,)* }
            }

            pub(super) fn superseded_mut(&mut self) -> impl Iterator<Item = &mut Vec<Dot>> {
                [$(&mut self.$name.supersedes,)*].into_iter()
            }

            pub(super) fn superseded(&self) -> impl Iterator<Item = &Dot> {
                [$(&self.$name.supersedes,)*].into_iter().flatten()
            }
        }
    };
}

attributes! {
    /// The permission, set-id and sticky bits, and the seal of an [ACL](super::Acl).
    mode: u32,
    /// The user id. An object without one belongs to whoever mounts its volume.
    owner: u32,
    /// The group id, likewise.
    group: u32,
    /// The access time. Reading does not change it.
    accessed: Timestamp,
    /// When the content was last changed.
    modified: Timestamp,
    /// When anything about the object was last changed.
    changed: Timestamp,
}

impl Winners {
    /// Keeps only the bits of the mode that `other` allows too.
    pub fn narrow_mode(&mut self, other: u32) {
        if let Some((_, mode)) = &mut self.mode {
            *mode = common_mode(*mode, other);
        }
    }
}

impl Attributes {
    /// The mode of the object `id`. Without a stored mode the root is public, and anything else is private: `lost+found`, its
    /// contents, and the top of a new section.
    pub fn mode_of(&self, id: ObjectId) -> u32 {
        self.mode.unwrap_or(match id {
            ObjectId::ROOT => 0o755,
            _ if id.is_directory() => 0o700,
            _ => 0o600,
        })
    }

    /// These attributes for a new object of `kind`, with the group that a set-group-id `parent` passes on.
    #[must_use]
    pub fn inheriting(self, kind: Kind, parent: Self) -> Self {
        if parent.mode.unwrap_or(0) & SET_GROUP_ID == 0 {
            return self;
        }
        let passed_on = if kind == Kind::Directory { SET_GROUP_ID } else { 0 };
        Self { group: parent.group, mode: self.mode.map(|mode| mode | passed_on), ..self }
    }

    /// The times of an object that is created at `time`.
    pub fn created_at(time: Timestamp) -> Self {
        Self { accessed: Some(time), ..Self::written_at(time) }
    }

    /// What a change of content at `time` sets.
    pub fn written_at(time: Timestamp) -> Self {
        Self { modified: Some(time), changed: Some(time), ..Self::default() }
    }
}
