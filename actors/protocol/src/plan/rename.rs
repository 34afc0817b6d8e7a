//! Renames. Whatever is below a directory moves with it, at no cost.

use pawl_storage::{
    model::{Attributes, Content, Entry, Item, Kind, Path, Slot},
    replica::Answer,
};
use serde::{Deserialize, Serialize};

use super::{
    Edits, FileError, Planned,
    create::put,
    find::{free_slot, is_directory, named, require_empty, slot},
};

/// What a rename may find at its destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Onto {
    /// A file or an empty directory there is replaced.
    Anything,
    /// The name must be free.
    Nothing,
    /// Something must be there, and takes the old name.
    Exchange,
}

pub fn rename(edits: &mut Edits<'_>, from: &Answer, to: &Answer, onto: Onto) -> Planned {
    let (entry, item) = named(from)?;
    let destination = if onto == Onto::Nothing { free_slot(to) } else { slot(to) }?;
    let is_same = |other: Item| other.id == item.id && other.siblings == item.siblings;
    if to.target().is_some_and(|(_, target)| is_same(target)) {
        return Ok(());
    }
    if onto == Onto::Exchange {
        return exchange(edits, from, to).and_then(|()| exchange(edits, to, from));
    }
    if from.path.parent().names().starts_with(to.path.names()) {
        return Err(FileError::NotEmpty(to.path.clone()));
    }
    if item.kind() == Kind::Directory {
        return rename_directory(edits, from, entry, to, destination);
    }
    if item.loser
        && let Some(content) = &item.content
    {
        edits.discard(entry, &item);
        let (kind, content, attributes) = (item.kind(), content.clone(), item.kept_attributes());
        return match to.target() {
            // A rename takes the name, and leaves the file to its other names.
            Some((Some(replaced), target)) if target.links > 1 && !is_directory(to) => {
                edits.evict(replaced, &target);
                edits.recreate(destination, kind, Some(content), attributes);
                Ok(())
            }
            _ => put(edits, to, kind, content, attributes),
        };
    }
    if is_directory(to) {
        return Err(FileError::IsADirectory(to.path.clone()));
    }
    if let Some((Some(replaced), target)) = to.target() {
        edits.evict(replaced, &target);
        edits.note_replacement(replaced, &target);
        // Losers stay where they are, and only a newer write is sure to outrank them.
        if replaced.items().len() > 1
            && let Some(content) = &item.content
        {
            edits.discard(entry, &item);
            let times =
                Attributes { mode: None, owner: None, group: None, ..item.kept_attributes() };
            edits.write(item.id, content.clone(), item.permissions(), times);
        }
    }
    if is_backup_name(&from.path, &to.path) {
        edits.note_replacement(entry, &item);
    }
    entry.occupants.iter().for_each(|file| edits.relocate(file, destination.clone()));
    Ok(())
}

/// Renames, and puts a whiteout at the old name: a character device with the number 0.
pub fn leave_whiteout(
    edits: &mut Edits<'_>,
    from: &Answer,
    to: &Answer,
    onto: Onto,
    attributes: Attributes,
) -> Planned {
    rename(edits, from, to, onto)?;
    let (_, moved) = named(from)?;
    if to.target().is_none_or(|(_, target)| target.id != moved.id) {
        let number = Content::Inline(0u32.to_be_bytes().to_vec().into());
        edits.recreate(slot(from)?, Kind::CharDevice, Some(number), attributes);
    }
    Ok(())
}

/// Whether this rename makes room for a new file, as from `f` to `f~` or from `log` to `log.1`.
fn is_backup_name(from: &Path, to: &Path) -> bool {
    let names = from.names().last().zip(to.names().last());
    from.parent() == to.parent()
        && names.is_some_and(|(old, new)| new.as_bytes().starts_with(old.as_bytes()))
}

/// One half of an exchange.
fn exchange(edits: &mut Edits<'_>, from: &Answer, to: &Answer) -> Planned {
    let (entry, item) = named(from)?;
    named(to)?;
    if item.loser {
        return Err(FileError::Loser(from.path.clone()));
    }
    require_movable(from, entry, to)?;
    let destination = slot(to)?;
    entry.occupants.iter().for_each(|occupant| edits.relocate(occupant, destination.clone()));
    Ok(())
}

fn rename_directory(
    edits: &mut Edits<'_>,
    from: &Answer,
    entry: &Entry,
    to: &Answer,
    destination: Slot,
) -> Planned {
    require_movable(from, entry, to)?;
    if to.target().is_some() {
        require_empty(to)?;
        to.directories(to.path.names().len()).into_iter().for_each(|old| edits.remove(old));
    }
    edits.detach_losers(entry, slot(from)?.directory);
    entry.directories().for_each(|directory| edits.relocate(directory, destination.clone()));
    Ok(())
}

fn require_movable(from: &Answer, entry: &Entry, to: &Answer) -> Planned {
    if entry.directories().any(|directory| directory.id == directory.id.lost_and_found()) {
        return Err(FileError::Fixed(from.path.clone()));
    }
    if to.path.names().starts_with(from.path.names()) {
        return Err(FileError::IntoItself(from.path.clone()));
    }
    Ok(())
}
