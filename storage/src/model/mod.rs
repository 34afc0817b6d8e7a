//! The vocabulary of a volume.

mod acl;
mod attributes;
mod barriers;
mod cell;
mod cells;
mod content;
mod copy;
mod entry;
mod ids;
mod interest;
mod label;
mod object;
mod path;
mod permissions;
mod reserved;
mod set_aside;
mod update;
mod vector;

pub use acl::{Acl, PERMISSION_BITS};
pub use attributes::{AttributeCells, AttributeEdits, Attributes, Winners};
pub use barriers::Barriers;
pub use cell::{Author, Cell, Edit, Origin, Sibling, Timestamp};
pub use cells::Cells;
pub use content::{Body, ChunkHash, Content, Derivation, Extent, Tag};
pub use copy::CopyAttributes;
pub use entry::{Entry, Item, Occupant};
pub(crate) use entry::{conflict_name, conflict_stem};
pub use ids::{IdPrefix, Kind, NodeId, ObjectId, SectionId, VolumeId, WriterId};
pub use interest::{Interest, Precision};
pub use label::{EntityName, LabelError, NodeName, VolumeName};
pub use object::{Change, Link, LinkId, Object, Place, Slot};
pub use path::{Name, Path, PathError};
pub use permissions::Permissions;
pub(crate) use update::Header;
pub use update::{Chain, Draft, Update, Writer};
pub use vector::{Dot, Vector};
