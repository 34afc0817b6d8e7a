use pawl_storage::model::{NodeName, Object, Path};
use serde::{Deserialize, Serialize};

use super::amend::MAX_EXTENDED;
use crate::limits::MAX_WORK_BYTES;

/// Why the tree does not allow an operation.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum FileError {
    /// The path leads nowhere.
    #[error("{0} does not exist")]
    NotFound(Path),
    /// Something is in the way.
    #[error("{0} already exists")]
    Exists(Path),
    /// A directory was needed.
    #[error("{0} is not a directory")]
    NotADirectory(Path),
    /// The operation does not apply to a directory.
    #[error("{0} is a directory")]
    IsADirectory(Path),
    /// The directory has something in it.
    #[error("{0} is not empty")]
    NotEmpty(Path),
    /// A directory would come to hold itself.
    #[error("{0} cannot be moved into itself")]
    IntoItself(Path),
    /// A rename or link would cross from one section to another.
    #[error("{0} and {1} are in different sections; copy the file instead")]
    OtherSection(Path, Path),
    /// The operation would destroy a version that `same-version` has hidden from its entity.
    #[error("{0} has a newer version than this entity has fixed; `pawl view forget` shows it")]
    Unseen(Path),
    /// The root, `lost+found`, sections and the directories that lead to them stay where they are.
    #[error("{0} has a fixed place in the volume")]
    Fixed(Path),
    /// Only `ungraft` removes a graft point.
    #[error("another volume is grafted at or in {0}; `pawl volume ungraft` takes it away")]
    Grafted(Path),
    /// The path from the root is too long.
    #[error("a path may have at most {} bytes", Path::MAX_LEN)]
    TooDeep,
    /// The file has all the names that it can have.
    #[error("{0} already has {max} names", max = Object::MAX_LINKS)]
    TooManyLinks(Path),
    /// The object lacks that extended attribute.
    #[error("{0} has no such extended attribute")]
    NoSuchAttribute(Path),
    /// The object has no room for that extended attribute.
    #[error("the extended attributes of {0} would exceed {MAX_EXTENDED} bytes")]
    AttributesFull(Path),
    /// The content that a revision shares chunks with is no longer the file's.
    #[error("{0} was replaced while it was being changed")]
    Superseded(Path),
    /// A conflict's loser can be read, removed and renamed, and nothing else.
    #[error("{0} is the loser of a conflict; rename it first")]
    Loser(Path),
    /// The path does not have what a conditional write asked for.
    #[error("{0} does not meet the condition of the write")]
    Unmet(Path),
    /// A transaction has written in another section already.
    #[error("{0} is in another section than the transaction has written")]
    SecondSection(Path),
    /// A transaction has reached its size limit.
    #[error("a transaction's names, attributes and small files may take {} MiB", MAX_WORK_BYTES >> 20)]
    TransactionFull,
    /// There is nothing to resolve.
    #[error("{0} has no conflict")]
    NoConflict(Path),
    /// No version in the conflict comes from that node.
    #[error("no version of {0} was written on {1}; `pawl conflicts show` lists them")]
    NoSuchVersion(Path, NodeName),
    /// A merge would hand one user's private version to another.
    #[error(
        "the versions of {0} are private to different users, and a merge would give one user the other's; keep one, or move them to names of their own"
    )]
    OtherOwners(Path),
    /// A resolution would have to remove a whole directory.
    #[error(
        "{0} is a directory that another user made under the same name; move it elsewhere, or remove it"
    )]
    DirectorySetAside(Path),
}

impl FileError {
    /// Returns this error with its path mapped by `whole`.
    #[must_use]
    pub fn with_path(mut self, whole: impl FnOnce(&Path) -> Path) -> Self {
        match &mut self {
            Self::NotFound(path)
            | Self::Exists(path)
            | Self::NotADirectory(path)
            | Self::IsADirectory(path)
            | Self::NotEmpty(path)
            | Self::IntoItself(path)
            | Self::Unseen(path)
            | Self::Fixed(path)
            | Self::Grafted(path)
            | Self::TooManyLinks(path)
            | Self::NoSuchAttribute(path)
            | Self::AttributesFull(path)
            | Self::Superseded(path)
            | Self::Loser(path)
            | Self::Unmet(path)
            | Self::SecondSection(path)
            | Self::NoConflict(path)
            | Self::OtherOwners(path)
            | Self::DirectorySetAside(path)
            | Self::NoSuchVersion(path, _) => *path = whole(path),
            Self::TooDeep | Self::TransactionFull | Self::OtherSection(..) => {}
        }
        self
    }
}
