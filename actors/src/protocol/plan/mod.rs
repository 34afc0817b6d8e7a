//! File operations, as pure functions from what a replica answered to what an update changes.

mod edits;

use std::collections::BTreeMap;

use pawl_storage::{
    model::{
        Author, Change, Content, Entry, Item, Kind, NodeName, ObjectId, Path, Slot, Timestamp,
    },
    replica::{Answer, Listing, Page, Query},
};
use serde::{Deserialize, Serialize};

use self::edits::Edits;

/// The attributes that a write sets. Those it leaves out stay, or get their default.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Attributes {
    /// The permission bits.
    pub mode: Option<u32>,
    /// The modification time. The default is now.
    pub modified: Option<Timestamp>,
}

/// Which version ends a conflict.
#[derive(Clone, Debug)]
pub enum Keep {
    /// The newest that was written on this node.
    Node(NodeName),
    /// This one instead.
    Content(Content),
}

/// A change to the tree. Each is one atomic update.
#[derive(Clone, Debug)]
pub enum Operation {
    /// Create or replace a file or symbolic link, in a directory that exists.
    Put(Path, Kind, Content, Attributes),
    /// Create a directory, in a directory that exists.
    Mkdir(Path),
    /// See that a directory and its parents exist, and set its attributes.
    MkdirAll(Path, Attributes),
    /// Remove a file or an empty directory.
    Remove(Path),
    /// Remove everything but directories from one page of a directory.
    Clear(Path, Listing),
    /// Rename the first path to the second, replacing a file or empty directory there.
    Move(Path, Path),
    /// End a conflict.
    Resolve(Path, Keep),
}

/// Why the tree does not allow an operation.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
    /// A directory will not do.
    #[error("{0} is a directory")]
    IsADirectory(Path),
    /// The directory has something in it.
    #[error("{0} is not empty")]
    NotEmpty(Path),
    /// A directory would come to hold itself.
    #[error("{0} cannot be moved into itself")]
    IntoItself(Path),
    /// The root and `lost+found` stay where they are.
    #[error("{0} has a fixed place in the volume")]
    Fixed(Path),
    /// There is nothing to resolve.
    #[error("{0} has no conflict")]
    NoConflict(Path),
    /// No version in the conflict comes from that node.
    #[error("no version of {0} was written on {1}; `pawl conflicts show` lists them")]
    NoSuchVersion(Path, NodeName),
}

/// What planning needs besides the answers.
pub struct Context<'a> {
    /// Who writes.
    pub author: &'a Author,
    /// When.
    pub now: Timestamp,
    /// A fresh random number, for the ids of new objects.
    pub seed: u128,
}

type Planned<T = ()> = Result<T, FileError>;

impl Operation {
    /// What must be read first.
    pub fn queries(&self) -> Vec<Query> {
        match self {
            Self::Put(path, ..)
            | Self::Mkdir(path)
            | Self::MkdirAll(path, _)
            | Self::Resolve(path, _) => vec![Query::at(path.clone())],
            Self::Remove(path) => vec![Query::list(path.clone())],
            Self::Clear(path, listing) => {
                vec![Query { path: path.clone(), listing: listing.clone() }]
            }
            Self::Move(from, to) => vec![Query::at(from.clone()), Query::list(to.clone())],
        }
    }

    /// The changes to make, given an answer to each of [`queries`](Self::queries). There are none
    /// if the tree is already as wanted.
    pub fn plan(
        &self,
        answers: &[Answer],
        context: &Context<'_>,
    ) -> Planned<BTreeMap<ObjectId, Change>> {
        let mut edits = Edits::new(answers, context);
        let answer = &answers[0];
        match self {
            Self::Put(_, kind, content, attributes) => {
                put(&mut edits, answer, *kind, content.clone(), *attributes)?;
            }
            Self::Mkdir(path) => {
                if answer.target().is_some() {
                    return Err(FileError::Exists(path.clone()));
                }
                edits.create(slot(answer)?, Kind::Directory, None, Attributes::default());
            }
            Self::MkdirAll(_, attributes) => mkdir_all(&mut edits, answer, *attributes)?,
            Self::Remove(_) => remove(&mut edits, answer)?,
            Self::Clear(..) => {
                let entries = directory_page(answer)?.entries.iter();
                let files = entries.flat_map(|e| &e.occupants).filter(|o| !o.id.is_directory());
                files.for_each(|file| edits.remove(file));
            }
            Self::Move(..) => rename(&mut edits, answer, &answers[1])?,
            Self::Resolve(_, keep) => resolve(&mut edits, answer, keep)?,
        }
        Ok(edits.finish())
    }
}

/// What is at the answer's path, or why nothing is.
pub fn existing(answer: &Answer) -> Planned<(Option<&Entry>, Item)> {
    answer.target().ok_or_else(|| match slot(answer) {
        Err(error @ FileError::NotADirectory(_)) => error,
        _ => FileError::NotFound(answer.path.clone()),
    })
}

/// The page of the directory at the answer's path.
pub fn directory_page(answer: &Answer) -> Planned<&Page> {
    let page = answer.page.as_ref().filter(|_| is_directory(answer));
    existing(answer)?;
    page.ok_or_else(|| FileError::NotADirectory(answer.path.clone()))
}

fn is_directory(answer: &Answer) -> bool {
    !answer.directories(answer.path.names().len()).is_empty()
}

/// Like [`existing`], for what can be moved or removed.
fn named(answer: &Answer) -> Planned<(&Entry, Item)> {
    let (entry, item) = existing(answer)?;
    Ok((entry.ok_or_else(|| FileError::Fixed(answer.path.clone()))?, item))
}

/// Where a new object at the answer's path would go.
fn slot(answer: &Answer) -> Planned<Slot> {
    let names = answer.path.names();
    let name = names.last().ok_or_else(|| FileError::Fixed(answer.path.clone()))?;
    if let Some(directory) = answer.directories(names.len() - 1).first() {
        return Ok(Slot { directory: directory.id, name: name.clone() });
    }
    let dead_end = answer.path.prefix(answer.steps.len());
    Err(match answer.steps.last() {
        Some(step) if !step.occupants.is_empty() => FileError::NotADirectory(dead_end),
        _ => FileError::NotFound(dead_end),
    })
}

fn require_empty(answer: &Answer) -> Planned {
    let empty = directory_page(answer)?.empty;
    if empty { Ok(()) } else { Err(FileError::NotEmpty(answer.path.clone())) }
}

fn put(
    edits: &mut Edits<'_>,
    answer: &Answer,
    kind: Kind,
    content: Content,
    attributes: Attributes,
) -> Planned {
    if is_directory(answer) {
        return Err(FileError::IsADirectory(answer.path.clone()));
    }
    if let Some((Some(entry), item)) = answer.target() {
        edits.overwrite(entry, &item);
        if !item.loser && item.kind() == kind {
            edits.write(item.id, content, attributes);
            return Ok(());
        }
    }
    edits.create(slot(answer)?, kind, Some(content), attributes);
    Ok(())
}

fn mkdir_all(edits: &mut Edits<'_>, answer: &Answer, attributes: Attributes) -> Planned {
    let names = answer.path.names();
    if is_directory(answer) {
        let directories = answer.directories(names.len());
        directories
            .into_iter()
            .for_each(|directory| edits.set_attributes(directory.id, attributes));
        return Ok(());
    }
    let depth = answer.steps.len() - 1;
    if !answer.steps[depth].occupants.is_empty() || answer.target().is_some() {
        return Err(FileError::NotADirectory(answer.path.prefix(depth + 1)));
    }
    let mut directory = answer.directories(depth)[0].id;
    for (index, name) in names.iter().enumerate().skip(depth) {
        let attributes = if index + 1 == names.len() { attributes } else { Attributes::default() };
        let slot = Slot { directory, name: name.clone() };
        directory = edits.create(slot, Kind::Directory, None, attributes);
    }
    Ok(())
}

fn remove(edits: &mut Edits<'_>, answer: &Answer) -> Planned {
    let (entry, item) = named(answer)?;
    if item.loser {
        edits.discard(&item);
        return Ok(());
    }
    if item.kind() == Kind::Directory {
        require_empty(answer)?;
    }
    edits.detach_losers(entry, slot(answer)?.directory);
    entry.occupants.iter().for_each(|occupant| edits.remove(occupant));
    Ok(())
}

fn rename(edits: &mut Edits<'_>, from: &Answer, to: &Answer) -> Planned {
    let (entry, item) = named(from)?;
    if from.path == to.path {
        return Ok(());
    }
    let destination = slot(to)?;
    if item.kind() == Kind::Directory {
        return rename_directory(edits, (from, entry), (to, destination));
    }
    if let (true, Some(content)) = (item.loser, &item.content) {
        edits.discard(&item);
        return put(edits, to, item.kind(), content.clone(), Attributes::of(&item));
    }
    if is_directory(to) {
        return Err(FileError::IsADirectory(to.path.clone()));
    }
    if let Some((Some(replaced), target)) = to.target() {
        edits.overwrite(replaced, &target);
        // Losers stay where they are, and only a newer write is sure to outrank them.
        if let (true, Some(content)) = (replaced.items().len() > 1, &item.content) {
            edits.discard(&item);
            edits.write(item.id, content.clone(), Attributes::of(&item));
        }
    }
    entry.occupants.iter().for_each(|file| edits.relocate(file, destination.clone()));
    Ok(())
}

fn rename_directory(
    edits: &mut Edits<'_>,
    (from, entry): (&Answer, &Entry),
    (to, destination): (&Answer, Slot),
) -> Planned {
    if entry.directories().any(|directory| directory.id == directory.id.lost_and_found()) {
        return Err(FileError::Fixed(from.path.clone()));
    }
    if to.path.names().starts_with(from.path.names()) {
        return Err(FileError::IntoItself(from.path.clone()));
    }
    if to.target().is_some() {
        require_empty(to)?;
        to.directories(to.path.names().len()).into_iter().for_each(|old| edits.remove(old));
    }
    edits.detach_losers(entry, slot(from)?.directory);
    entry.directories().for_each(|directory| edits.relocate(directory, destination.clone()));
    Ok(())
}

fn resolve(edits: &mut Edits<'_>, answer: &Answer, keep: &Keep) -> Planned {
    let path = || answer.path.clone();
    let items = existing(answer)?.0.map(Entry::items).unwrap_or_default();
    let [winner, _, ..] = &items[..] else { return Err(FileError::NoConflict(path())) };
    let (kept, content, attributes) = match keep {
        Keep::Node(node) => {
            let kept = items.iter().find(|item| edits.was_written_on(item, node));
            let kept = kept.ok_or_else(|| FileError::NoSuchVersion(path(), node.clone()))?;
            (kept, kept.content.clone(), Attributes::of(kept))
        }
        Keep::Content(content) => {
            let file = items.iter().find(|item| item.kind() == Kind::File);
            let file = file.ok_or_else(|| FileError::NotFound(path()))?;
            (file, Some(content.clone()), Attributes::default())
        }
    };
    items.iter().for_each(|item| edits.discard(item));
    if let Some(content) = content {
        if winner.kind() == Kind::Directory {
            return Err(FileError::IsADirectory(path()));
        }
        // Written anew, or two nodes that each kept the other's version would keep neither.
        edits.write(kept.id, content, attributes);
    }
    Ok(())
}

impl Attributes {
    fn of(item: &Item) -> Self {
        Self { mode: Some(item.mode), modified: Some(item.modified) }
    }
}
