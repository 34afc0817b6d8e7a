//! Changes to one object, as the holder of an open file makes them.

use bytes::Bytes;
use pawl_storage::{
    model::{
        AppendLog, Attributes, Content, Derivation, Entry, ObjectId, Occupant, Permissions, Slot,
    },
    replica::Answer,
};
use serde::{Deserialize, Serialize};

use super::{Edits, FileError, Planned, appends};

/// The most bytes of extended attributes on one object, names included.
pub(super) const MAX_EXTENDED: usize = 128 << 10;

/// What to change about an object.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Amendment {
    /// Its content.
    pub rewrite: Option<Rewrite>,
    /// Its attributes.
    pub attributes: Attributes,
    /// One of its extended attributes.
    pub extended: Option<Extended>,
}

/// New content for a file. It replaces only the version that it was made from, so what others have
/// written since is kept as a conflict, and a deletion since is undone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rewrite {
    /// The version that it was made from.
    pub base: Content,
    /// The new content.
    pub content: Content,
    /// Set if the writer may lack the chunks that the two share.
    pub derivation: Option<Derivation>,
    /// Set if the content is derived from another file's, of which it is a copy.
    pub original: Option<ObjectId>,
    /// Where and what the file was as its writer knew it.
    pub last_seen: (Option<Slot>, Attributes),
    /// Whether the writer was cut off, and so cannot have heard of a change of permissions.
    pub is_late: bool,
    /// Set if the content was made only by appending and by truncating to nothing. It then merges with others of its kind.
    pub append_log: Option<AppendLog>,
    /// Whether the writer's node keeps every chunk of the base, so that no replica needs to.
    pub has_base: bool,
}

/// A change to one extended attribute.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extended {
    /// Its name.
    pub name: Bytes,
    /// Its new value, or `None` to remove it.
    pub value: Option<Bytes>,
    /// Whether it must be there already, or must not.
    pub exists: Option<bool>,
}

/// `answers` are about the object and, if it becomes a copy, about the original.
pub fn amend(
    edits: &mut Edits<'_>,
    answers: &[Answer],
    id: ObjectId,
    change: &Amendment,
) -> Planned {
    let answer = &answers[0];
    let is_deleted = change.rewrite.is_none() && answer.gone().is_some();
    let found = if is_deleted { None } else { answer.object(id) };
    let found = found.ok_or_else(|| FileError::NotFound(answer.path.clone()))?;
    let attributes = Attributes {
        changed: change.attributes.changed.or(Some(edits.now())),
        ..change.attributes
    };
    let parts = shown_as_one(answer, found);
    if let Some(extended) = &change.extended {
        check_extended(answer, parts[0], extended)?;
        parts.iter().for_each(|part| edits.set_extended(part, extended));
    }
    match &change.rewrite {
        Some(_) if id.is_directory() => Err(FileError::IsADirectory(answer.path.clone())),
        Some(rewrite) if lacks_base(answers, rewrite) => {
            Err(FileError::Superseded(answer.path.clone()))
        }
        Some(rewrite) => revise(edits, answer, found, rewrite, attributes),
        None => {
            parts.iter().for_each(|part| edits.set_attributes(part.id, attributes));
            Ok(())
        }
    }
}

/// Whether `rewrite` is derived from a body that its file no longer has.
fn lacks_base(answers: &[Answer], rewrite: &Rewrite) -> bool {
    let Some(derivation) = rewrite.derivation.filter(|_| !rewrite.has_base) else { return false };
    let mut bodies =
        answers.last().into_iter().flat_map(Answer::shown).flat_map(|it| it.object.bodies());
    bodies.all(|body| body != derivation.base)
}

/// Returns `object`, and the other objects that users see as the same file or directory.
fn shown_as_one<'a>(answer: &'a Answer, object: &'a Occupant) -> Vec<&'a Occupant> {
    if object.id.is_directory() {
        return answer.directories(answer.path.names().len());
    }
    let mut items = answer.last().into_iter().flat_map(Entry::items);
    let equal = items.find(|item| item.siblings.iter().any(|(id, _)| *id == object.id));
    let ids = equal.into_iter().flat_map(|item| item.siblings).filter(|(id, _)| *id != object.id);
    [object].into_iter().chain(ids.filter_map(|(id, _)| answer.object(id))).collect()
}

fn revise(
    edits: &mut Edits<'_>,
    answer: &Answer,
    file: &Occupant,
    Rewrite { base, content, derivation, last_seen, is_late, append_log, .. }: &Rewrite,
    mut attributes: Attributes,
) -> Planned {
    let replaced = answer.last().and_then(|entry| match append_log {
        Some(log) => appends::discard_covered(edits, entry, file, base, log),
        None => discard_opened(edits, entry, file, base),
    });
    // A program that keeps a log open must not undo another node's `chmod` with every line.
    let permissions =
        replaced.filter(|_| !is_late).unwrap_or(Permissions::of(file.id, last_seen.1));
    edits.set_append_log(file.id, append_log.clone());
    let is_purged = file.slot.is_none() && file.object.places.is_empty();
    if is_purged && let (Some(slot), last) = last_seen {
        edits.link(file, slot.clone());
        attributes = attributes.or(*last);
    }
    edits.drop_hidden(file);
    edits.write(file.id, content.clone(), permissions, attributes).derivation = *derivation;
    Ok(())
}

/// Discards the version of `file` that has the content `base`, and returns its permissions.
fn discard_opened(
    edits: &mut Edits<'_>,
    entry: &Entry,
    file: &Occupant,
    base: &Content,
) -> Option<Permissions> {
    let opened = entry.items().into_iter().find(|item| {
        item.content.as_ref() == Some(base) && item.siblings.iter().any(|(id, _)| *id == file.id)
    })?;
    edits.discard(entry, &opened);
    Some(opened.permissions())
}

fn check_extended(answer: &Answer, object: &Occupant, change: &Extended) -> Planned {
    let (path, all) = (answer.path.clone(), &object.object.extended);
    let others = object.object.extended_attributes().filter(|(name, _)| **name != change.name);
    let all_after = others.chain(change.value.iter().map(|value| (&change.name, value)));
    let size: usize = all_after.map(|(name, value)| name.len() + value.len()).sum();
    match (change.exists, all.get(&change.name)) {
        (Some(true), None) => Err(FileError::NoSuchAttribute(path)),
        (Some(false), Some(_)) => Err(FileError::Exists(path)),
        _ if change.value.is_some() && size > MAX_EXTENDED => Err(FileError::AttributesFull(path)),
        _ => Ok(()),
    }
}
