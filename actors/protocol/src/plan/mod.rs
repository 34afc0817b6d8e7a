//! File operations, as pure functions from what a replica answered to what an update changes.

mod amend;
mod appends;
mod barriers;
mod condition;
mod create;
mod edits;
mod error;
mod find;
mod losers;
pub(super) mod narrowing;
pub(super) mod owners;
mod ownership;
mod permissions;
mod points;
mod remove;
mod rename;
mod resolve;
pub(super) mod set_aside;

use std::collections::BTreeMap;

use pawl_storage::{
    model::{
        Attributes, Author, Body, Change, Content, CopyAttributes, Dot, Epoch, Kind, LockKey,
        NodeId, ObjectId, Ownership, Path, Slot, Timestamp, VolumeName,
    },
    replica::{Answer, Listing, Query, Route},
};
use serde::{Deserialize, Serialize};

use self::edits::Edits;
pub use self::{
    amend::{Amendment, Extended, Rewrite},
    condition::{Condition, Tags},
    create::{Addition, Creation, Unnamed},
    error::FileError,
    find::{directory_page, existing, require_path},
    remove::Removable,
    rename::Onto,
    resolve::{Keep, permissions_of_merge},
};

/// A change to the tree, which becomes one atomic update. Attributes that it leaves out keep their value,
/// or get their default.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    /// Create or replace a file or symbolic link, in a directory that exists. A mode comes with its owner and group, so
    /// if those are left out, the file has none.
    Put(Path, Kind, Content, Attributes),
    /// Like `Put`, but the mode depends on what the copy replaces. For a directory, makes parents and ignores content.
    Copy(Path, Kind, Content, CopyAttributes),
    /// Create something at a name that is free.
    Create(Route, Creation),
    /// Create a file that its writer has been using since it found the name free. It is not refused:
    /// a name that was taken since becomes a conflict, and a directory that was deleted since comes back.
    Add(Box<Addition>),
    /// Make a directory and its parents unless they exist, and set its attributes.
    MkdirAll(Path, Attributes),
    /// Change an object, wherever it is now.
    Amend(ObjectId, Box<Amendment>),
    /// Give a file one more name.
    Link(ObjectId, Route),
    /// Remove a name.
    Remove(Route, Removable),
    /// Remove everything but directories from one page of a directory.
    Clear(Path, Listing),
    /// Rename the first to the second.
    Move(Route, Route, Onto),
    /// End a conflict.
    Resolve(Path, Keep),
    /// Make a graft point with this id, at a name that is free or has an empty directory.
    Graft(Path, ObjectId, VolumeName),
    /// Remove a graft point, wherever it is now, unless it has gone.
    Ungraft(ObjectId),
    /// Make a section point with this id, in place of an empty directory.
    Declare(Path, ObjectId),
    /// Do the inner operation, if its first path meets the condition.
    Provided(Condition, #[serde(deserialize_with = "pawl_storage::codec::nested")] Box<Operation>),
    /// Give its first name to a file that was made without one. The name must be free.
    GiveName(Route, Box<Unnamed>),
    /// Like `Move`, and leave a whiteout with these attributes at the old name, as overlayfs needs.
    MoveLeavingWhiteout(Route, Route, Onto, Attributes),
    /// Set the mode, owner and group of a loser, which is given by its file and the update that wrote it.
    SetLoserPermissions(ObjectId, Dot, Attributes),
    /// Make an ordinary file of such a loser, or else of each loser that is a version of the file.
    DetachLosers(ObjectId, Option<Dot>),
    /// Replace the record of who may lock something, if that still has the given epoch. `None` stands for no record.
    SetOwnership(LockKey, Option<Epoch>, Box<Ownership>),
    /// Give a name a record of its own, unless it has one. The files that are made at it can then be locked only in turn.
    OwnName(Slot),
}

/// What planning needs besides the answers.
pub struct Context<'a> {
    /// Who writes.
    pub author: &'a Author,
    /// When.
    pub now: Timestamp,
    /// A fresh random number, for the ids of new objects and links.
    pub seed: u128,
    /// The node that owns new files and directories. Without one, they belong to the home.
    pub owner: Option<NodeId>,
}

/// An update that a replica makes by itself, to mend what a merge has left.
pub(super) struct Mend {
    /// In whose name it is made.
    pub author: Author,
    /// What it does.
    pub changes: BTreeMap<ObjectId, Change>,
}

type Planned<T = ()> = Result<T, FileError>;

impl Operation {
    /// The queries that a replica must answer before the operation can be planned.
    pub fn queries(&self) -> Vec<Query> {
        match self {
            Self::Put(path, ..)
            | Self::Copy(path, ..)
            | Self::MkdirAll(path, _)
            | Self::Resolve(path, _) => {
                vec![Query::at(path.clone())]
            }
            Self::Create(route, ..) | Self::GiveName(route, _) => vec![Query::at(route.clone())],
            Self::Provided(_, operation) => operation.queries(),
            Self::Add(file) => vec![Query::at(file.slot.clone())],
            Self::OwnName(slot) => vec![Query::at(slot.directory)],
            Self::SetOwnership(key, ..) => vec![Query::at(key.object)],
            Self::Amend(id, amendment) => {
                let original = amendment.rewrite.as_ref().and_then(|rewrite| rewrite.original);
                [*id].into_iter().chain(original).map(Query::at).collect()
            }
            Self::Ungraft(id) | Self::SetLoserPermissions(id, ..) | Self::DetachLosers(id, _) => {
                vec![Query::at(*id)]
            }
            Self::Graft(path, ..) | Self::Declare(path, _) => vec![Query::list(path.clone())],
            Self::Link(id, to) => vec![Query::at(*id), Query::at(to.clone())],
            Self::Remove(route, _) => vec![Query::list(route.clone())],
            Self::Clear(path, listing) => {
                vec![Query { route: path.clone().into(), listing: listing.clone() }]
            }
            Self::Move(from, to, Onto::Anything)
            | Self::MoveLeavingWhiteout(from, to, Onto::Anything, _) => {
                vec![Query::at(from.clone()), Query::list(to.clone())]
            }
            Self::Move(from, to, _) | Self::MoveLeavingWhiteout(from, to, ..) => {
                vec![Query::at(from.clone()), Query::at(to.clone())]
            }
        }
    }

    /// The bodies that the operation writes.
    pub fn bodies(&self) -> Vec<Body> {
        let (content, base) = match self {
            Self::Put(_, _, content, _)
            | Self::Copy(_, _, content, _)
            | Self::Create(_, Creation { content, .. })
            | Self::Resolve(_, Keep::Content(content) | Keep::Merge(content, _)) => (content, None),
            Self::Add(file) => (&file.content, None),
            Self::GiveName(_, file) => (&file.content, None),
            Self::Amend(id, amendment) => match &amendment.rewrite {
                Some(rewrite) => (&rewrite.content, rewrite.derivation.map(|it| (*id, it.base))),
                None => return Vec::new(),
            },
            Self::Provided(_, operation) => return operation.bodies(),
            _ => return Vec::new(),
        };
        content.roots().map(|root| Body { root, base }).collect()
    }

    /// The answer that has the files which the operation replaces or removes, whatever their version.
    pub fn replaced<'a>(&self, answers: &'a [Answer]) -> Option<&'a Answer> {
        match self {
            Self::Copy(_, Kind::Directory, ..) => None,
            Self::Put(..)
            | Self::Copy(..)
            | Self::Remove(..)
            | Self::Clear(..)
            | Self::Resolve(..) => answers.first(),
            Self::Move(.., Onto::Anything) | Self::MoveLeavingWhiteout(.., Onto::Anything, _) => {
                answers.get(1)
            }
            Self::Provided(_, operation) => operation.replaced(answers),
            _ => None,
        }
    }

    /// Whether it can add a file or a name, and so needs room.
    pub fn adds(&self) -> bool {
        match self {
            Self::Provided(_, operation) => operation.adds(),
            other => matches!(
                other,
                Self::Put(..)
                    | Self::Copy(..)
                    | Self::Create(..)
                    | Self::Add(_)
                    | Self::MkdirAll(..)
                    | Self::Link(..)
                    | Self::GiveName(..)
            ),
        }
    }

    /// Whether it removes one name.
    pub fn is_removal(&self) -> bool {
        match self {
            Self::Provided(_, operation) => operation.is_removal(),
            other => matches!(other, Self::Remove(..)),
        }
    }

    /// The changes to make, given an answer to each of [`queries`](Self::queries). There are none
    /// if the tree is already as wanted.
    pub fn plan(
        &self,
        answers: &[Answer],
        context: &Context<'_>,
    ) -> Planned<BTreeMap<ObjectId, Change>> {
        answers.iter().try_for_each(require_path)?;
        // A route that begins in a directory which a section has eclipsed ends at that section's point.
        if let Some(answer) =
            answers.iter().find(|it| it.steps.last().is_some_and(|step| step.section().is_some()))
        {
            return Err(FileError::Fixed(answer.path.prefix(answer.steps.len())));
        }
        let mut edits = Edits::new(answers, context);
        let answer = &answers[0];
        let section = answer.root.id.section;
        match self {
            Self::Put(_, kind, content, attributes) => {
                create::put(&mut edits, answer, *kind, content.clone(), *attributes)
            }
            Self::Copy(_, Kind::Directory, _, attributes) => {
                create::copy_directory(&mut edits, answer, *attributes)
            }
            Self::Copy(_, kind, content, attributes) => {
                create::copy(&mut edits, answer, *kind, content.clone(), *attributes)
            }
            Self::Create(_, new) => create::create(&mut edits, answer, new),
            Self::GiveName(_, file) => create::give_name(&mut edits, answer, file),
            Self::Add(file)
                if file.slot.directory.section != section || file.id.section != section =>
            {
                Err(FileError::Fixed(answer.path.clone()))
            }
            // The directory has become a section since the id was drawn.
            Self::Declare(_, id) | Self::Graft(_, id, _) if id.section != section => {
                Err(FileError::Fixed(answer.path.clone()))
            }
            Self::Add(file) => {
                create::add(&mut edits, answer, file);
                Ok(())
            }
            Self::SetOwnership(key, expected, record) => {
                return ownership::set(answer, key, *expected, record);
            }
            Self::OwnName(slot) => return Ok(ownership::own_name(answer, slot, context.owner)),
            Self::MkdirAll(_, attributes) => create::mkdir_all(&mut edits, answer, *attributes),
            Self::Amend(id, amendment) => amend::amend(&mut edits, answers, *id, amendment),
            Self::SetLoserPermissions(id, version, attributes) => {
                losers::set_permissions(&mut edits, answer, (*id, *version), *attributes)
            }
            Self::DetachLosers(id, version) => losers::detach(&mut edits, answer, *id, *version),
            Self::Link(id, _) => create::link(&mut edits, answer, *id, &answers[1]),
            Self::Remove(_, removable) => remove::remove(&mut edits, answer, *removable),
            Self::Clear(..) => remove::clear(&mut edits, answer),
            Self::Move(.., onto) => rename::rename(&mut edits, answer, &answers[1], *onto),
            Self::MoveLeavingWhiteout(.., onto, attributes) => {
                rename::leave_whiteout(&mut edits, answer, &answers[1], *onto, *attributes)
            }
            Self::Provided(condition, operation)
                if condition.is_met_by(answer.target().map(|(_, item)| item).as_ref()) =>
            {
                return operation.plan(answers, context);
            }
            Self::Provided(..) => Err(FileError::Unmet(answer.path.clone())),
            Self::Resolve(_, keep) => resolve::resolve(&mut edits, answer, keep),
            Self::Declare(_, id) => points::declare(&mut edits, answer, *id),
            Self::Graft(_, id, volume) => points::graft(&mut edits, answer, *id, volume),
            Self::Ungraft(id) => {
                points::ungraft(&mut edits, answer, *id);
                return Ok(edits.finish());
            }
        }?;
        let changes = edits.finish();
        points::require_untouched(answers, &changes).map(|()| changes)
    }
}
