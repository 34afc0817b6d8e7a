//! Operations that take names away.

use pawl_storage::{model::Kind, replica::Answer};
use serde::{Deserialize, Serialize};

use super::{
    Edits, FileError, Planned,
    find::{directory_page, named, require_empty, slot},
};

/// What a removal may find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Removable {
    /// Anything but a directory.
    File,
    /// An empty directory.
    Directory,
    /// Either.
    Either,
}

pub fn remove(edits: &mut Edits<'_>, answer: &Answer, removable: Removable) -> Planned {
    let (entry, item) = named(answer)?;
    match (item.kind(), removable) {
        (Kind::Graft, _) => Err(FileError::Grafted(answer.path.clone())),
        (Kind::Directory, Removable::File) => Err(FileError::IsADirectory(answer.path.clone())),
        (Kind::Directory, _) | (_, Removable::Directory) => require_empty(answer),
        _ => Ok(()),
    }?;
    if item.loser {
        edits.discard(entry, &item);
        return Ok(());
    }
    edits.detach_losers(entry, slot(answer)?.directory);
    entry.occupants.iter().for_each(|occupant| edits.remove(occupant));
    Ok(())
}

pub fn clear(edits: &mut Edits<'_>, answer: &Answer) -> Planned {
    let occupants = directory_page(answer)?.entries.iter().flat_map(|entry| &entry.occupants);
    occupants.filter(|found| !found.id.is_directory()).for_each(|file| edits.remove(file));
    Ok(())
}
