//! Finds what an answer has at its path, or the error that says why nothing is there.

use pawl_storage::{
    model::{Entry, Item, Slot},
    replica::{Answer, DeadEnd, Page},
};

use super::{FileError, Planned};

/// Fails if the route leads deeper than a path can.
pub fn require_path(answer: &Answer) -> Planned {
    if answer.dead_end == Some(DeadEnd::TooDeep) { Err(FileError::TooDeep) } else { Ok(()) }
}

/// What is at the answer's path, or why nothing is.
pub fn existing(answer: &Answer) -> Planned<(Option<&Entry>, Item)> {
    require_path(answer)?;
    answer.target().ok_or_else(|| match slot(answer) {
        Err(error @ FileError::NotADirectory(_)) => error,
        _ => FileError::NotFound(answer.path.clone()),
    })
}

/// The page of the directory at the answer's path.
pub fn directory_page(answer: &Answer) -> Planned<&Page> {
    existing(answer)?;
    match &answer.page {
        Some(page) if is_directory(answer) => Ok(page),
        _ => Err(FileError::NotADirectory(answer.path.clone())),
    }
}

pub(super) fn is_directory(answer: &Answer) -> bool {
    !answer.directories(answer.path.names().len()).is_empty()
}

/// Like [`existing`], for what can be moved or removed.
pub(super) fn named(answer: &Answer) -> Planned<(&Entry, Item)> {
    let (entry, item) = existing(answer)?;
    Ok((entry.ok_or_else(|| FileError::Fixed(answer.path.clone()))?, item))
}

/// Where a new object at the answer's path would go.
pub(super) fn slot(answer: &Answer) -> Planned<Slot> {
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

pub(super) fn require_empty(answer: &Answer) -> Planned {
    let empty = directory_page(answer)?.empty;
    if empty { Ok(()) } else { Err(FileError::NotEmpty(answer.path.clone())) }
}

/// Like [`slot`], if nothing is there.
pub(super) fn free_slot(answer: &Answer) -> Planned<Slot> {
    if answer.target().is_some() {
        Err(FileError::Exists(answer.path.clone()))
    } else {
        slot(answer)
    }
}
