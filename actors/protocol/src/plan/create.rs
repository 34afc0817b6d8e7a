//! Operations that create names.

use std::collections::BTreeMap;

use bytes::Bytes;
use pawl_storage::{
    model::{
        AppendLog, Attributes, Content, CopyAttributes, Item, Kind, Object, ObjectId, Path,
        Permissions, Slot, Timestamp,
    },
    replica::Answer,
};
use serde::{Deserialize, Serialize};

use super::{
    Edits, FileError, Planned,
    find::{free_slot, is_directory, slot},
};

/// An overwrite clears set-user-ID and set-group-ID, so new bytes do not run as the old owner or group.
const SET_ID_BITS: u32 = 0o6000;

/// Something to create at a name that is free.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Creation {
    /// What it is.
    pub kind: Kind,
    /// Its content, unless it is a directory.
    pub content: Content,
    /// The attributes that its creator asks for.
    pub attributes: Attributes,
    /// The bits to take from its mode, unless its directory passes on an ACL.
    pub umask: u32,
}

/// A file that its writer has been using since it found the name free.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Addition {
    /// Its name.
    pub slot: Slot,
    /// Its id.
    pub id: ObjectId,
    /// Its bytes.
    pub content: Content,
    /// Its attributes.
    pub attributes: Attributes,
    /// The time that a mount has shown for the directory since it made the file.
    pub directory_time: Option<Timestamp>,
    /// Set if the file has only been appended to.
    pub append_log: Option<AppendLog>,
}

/// A file that was made without a name, and has been in use since.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unnamed {
    /// Its id.
    pub id: ObjectId,
    /// Its bytes.
    pub content: Content,
    /// Its attributes.
    pub attributes: Attributes,
    /// Its extended attributes.
    pub extended: BTreeMap<Bytes, Bytes>,
    /// Whether it has been locked, so that its own node must own it.
    pub was_locked: bool,
}

pub fn create(edits: &mut Edits<'_>, answer: &Answer, new: &Creation) -> Planned {
    let slot = free_slot(answer)?;
    let content = (new.kind != Kind::Directory).then(|| new.content.clone());
    let umask = if edits.default_acl(slot.directory).is_some() { 0 } else { new.umask };
    let mode = new.attributes.mode.map(|mode| mode & !umask);
    edits.create(slot, new.kind, content, Attributes { mode, ..new.attributes });
    Ok(())
}

pub fn give_name(edits: &mut Edits<'_>, answer: &Answer, file: &Unnamed) -> Planned {
    let slot = free_slot(answer)?;
    if slot.directory.section != file.id.section {
        return Err(FileError::OtherSection(Path::default(), answer.path.clone()));
    }
    edits.create_as(
        file.id,
        slot,
        Some(file.content.clone()),
        Attributes { changed: Some(edits.now()), ..file.attributes },
    );
    edits.give_extended(file.id, file.extended.clone());
    Ok(())
}

/// Creates `file`, unless it has been published empty already, before a crash.
pub fn add(edits: &mut Edits<'_>, answer: &Answer, file: &Addition) {
    let Addition { slot: at, id, content, attributes, directory_time, append_log } = file.clone();
    edits.directory_time = directory_time;
    edits.set_append_log(id, append_log);
    let empty = answer.last().and_then(|entry| {
        let start = entry.occupant(id)?.object.versions().find(|it| it.value.size() == 0)?;
        Some((entry, entry.occupant(id)?, start))
    });
    if let Some((entry, file, start)) = empty {
        edits.discard_sibling(entry, (id, start.origin.dot));
        edits.write(id, content, file.object.version_permissions(id, &start.value), attributes);
    } else {
        edits.create_as(id, slot(answer).unwrap_or(at), Some(content), attributes);
    }
}

pub fn link(edits: &mut Edits<'_>, from: &Answer, id: ObjectId, to: &Answer) -> Planned {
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
    match (make_way(edits, answer, kind, &content)?, attributes.mode) {
        (Some(old), Some(_)) => {
            edits.write(old.id, content, Permissions::of(old.id, attributes), attributes);
        }
        (Some(old), None) => {
            let mode = Some(old.mode() & !SET_ID_BITS).filter(|&mode| mode != old.mode());
            edits.write(old.id, content, old.permissions(), Attributes { mode, ..attributes });
        }
        (None, Some(_)) => _ = edits.recreate(slot(answer)?, kind, Some(content), attributes),
        (None, None) => _ = edits.create(slot(answer)?, kind, Some(content), attributes),
    }
    Ok(())
}

pub fn copy(
    edits: &mut Edits<'_>,
    answer: &Answer,
    kind: Kind,
    content: Content,
    copied: CopyAttributes,
) -> Planned {
    let attributes = |mode| Attributes { mode, modified: copied.modified, ..Attributes::default() };
    if let Some(old) = make_way(edits, answer, kind, &content)? {
        let mode =
            Some(copied.mode_over(kind, old.permissions())).filter(|&mode| mode != old.mode());
        edits.write(old.id, content, old.permissions(), attributes(mode));
    } else {
        let mode = Some(copied.mode_of_new_in(kind, inherited_group(answer)));
        edits.create(slot(answer)?, kind, Some(content), attributes(mode));
    }
    Ok(())
}

/// The group that the last directory on the answer's path passes on to what is made in it.
fn inherited_group(answer: &Answer) -> Option<u32> {
    let parent = answer.directories(answer.steps.len().checked_sub(1)?).first()?.attributes;
    Attributes::default().inheriting(Kind::File, parent).group
}

/// Removes the version at the answer's path. Returns it if its object can be reused for `content` of `kind`.
fn make_way(
    edits: &mut Edits<'_>,
    answer: &Answer,
    kind: Kind,
    content: &Content,
) -> Planned<Option<Item>> {
    if is_directory(answer) {
        return Err(FileError::IsADirectory(answer.path.clone()));
    }
    let Some((Some(entry), item)) = answer.target() else {
        return Ok(None);
    };
    if !item.loser && item.kind() == kind {
        edits.discard(entry, &item);
        if kind == Kind::File && content.size() == 0 {
            let mut log = item.append_log.clone();
            log.truncate();
            edits.set_append_log(item.id, Some(log));
        }
        return Ok(Some(item));
    }
    edits.evict(entry, &item);
    Ok(None)
}

pub fn mkdir_all(edits: &mut Edits<'_>, answer: &Answer, attributes: Attributes) -> Planned {
    if is_directory(answer) {
        let directories = answer.directories(answer.path.names().len());
        directories.iter().for_each(|directory| edits.set_attributes(directory.id, attributes));
        return Ok(());
    }
    let slot = make_parents(edits, answer, None)?;
    match attributes.mode {
        Some(_) => edits.recreate(slot, Kind::Directory, None, attributes),
        None => edits.create(slot, Kind::Directory, None, attributes),
    };
    Ok(())
}

pub fn copy_directory(edits: &mut Edits<'_>, answer: &Answer, copied: CopyAttributes) -> Planned {
    let attributes = |mode| Attributes { mode, modified: copied.modified, ..Attributes::default() };
    if !is_directory(answer) {
        let slot = make_parents(edits, answer, Some(copied.mode_of_parent()))?;
        let mode = Some(copied.mode_of_new_in(Kind::Directory, inherited_group(answer)));
        edits.create(slot, Kind::Directory, None, attributes(mode));
    }
    for directory in answer.directories(answer.path.names().len()) {
        let old = directory.permissions();
        let mode = Some(copied.mode_over(Kind::Directory, old)).filter(|&mode| mode != old.mode);
        edits.set_attributes(directory.id, attributes(mode));
    }
    Ok(())
}

/// Makes the missing parents of the answer's path, with `mode`. Returns the place for its last name, which is free.
fn make_parents(edits: &mut Edits<'_>, answer: &Answer, mode: Option<u32>) -> Planned<Slot> {
    let names = answer.path.names();
    let not_found = || FileError::NotFound(answer.path.clone());
    let depth = answer.steps.len().checked_sub(1).ok_or_else(not_found)?;
    if !answer.steps[depth].occupants.is_empty() || answer.target().is_some() {
        return Err(FileError::NotADirectory(answer.path.prefix(depth + 1)));
    }
    let mut slot = Slot { directory: answer.directories(depth)[0].id, name: names[depth].clone() };
    for name in &names[depth + 1..] {
        let attributes = Attributes { mode, ..Attributes::default() };
        let directory = edits.create(slot, Kind::Directory, None, attributes);
        slot = Slot { directory, name: name.clone() };
    }
    Ok(slot)
}
