//! Operations that bring new names.

use pawl_storage::{
    model::{Attributes, Content, Kind, Object, ObjectId, Slot},
    replica::Answer,
};

use super::{
    Edits, FileError, Planned,
    find::{free_slot, is_directory, slot},
};

pub fn create(
    edits: &mut Edits<'_>,
    answer: &Answer,
    kind: Kind,
    content: &Content,
    attributes: Attributes,
) -> Planned {
    let content = (kind != Kind::Directory).then(|| content.clone());
    edits.create(free_slot(answer)?, kind, content, attributes);
    Ok(())
}

pub fn link(edits: &mut Edits<'_>, (from, id): (&Answer, ObjectId), to: &Answer) -> Planned {
    let path = from.path.clone();
    match from.object(id).filter(|file| file.slot.is_some()) {
        None => Err(FileError::NotFound(path)),
        Some(_) if id.is_directory() => Err(FileError::IsADirectory(path)),
        Some(file) if file.links as usize >= Object::MAX_LINKS => {
            Err(FileError::TooManyLinks(path))
        }
        Some(file) => free_slot(to).map(|slot| edits.link(file, slot)),
    }
}

pub fn put(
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
        if !item.loser && item.kind() == kind {
            edits.discard(entry, &item);
            edits.write(item.id, content, attributes);
            return Ok(());
        }
        edits.evict(entry, &item);
    }
    edits.create(slot(answer)?, kind, Some(content), attributes);
    Ok(())
}

pub fn mkdir_all(edits: &mut Edits<'_>, answer: &Answer, attributes: Attributes) -> Planned {
    let names = answer.path.names();
    if is_directory(answer) {
        let directories = answer.directories(names.len());
        directories
            .into_iter()
            .for_each(|directory| edits.set_attributes(directory.id, attributes));
        return Ok(());
    }
    let depth = answer
        .steps
        .len()
        .checked_sub(1)
        .ok_or_else(|| FileError::NotFound(answer.path.clone()))?;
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
