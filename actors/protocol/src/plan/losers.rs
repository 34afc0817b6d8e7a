//! What can be done to the loser of a conflict, besides reading, renaming and removing it.

use pawl_storage::{
    model::{Attributes, Dot, Entry, Item, ObjectId},
    replica::Answer,
};

use super::{Edits, FileError, Planned, find::slot};

/// Sets the mode, owner and group of the loser that `version` has written to the file `id`.
pub fn set_permissions(
    edits: &mut Edits<'_>,
    answer: &Answer,
    (id, version): (ObjectId, Dot),
    attributes: Attributes,
) -> Planned {
    let (entry, loser) = find(answer, id, version)?;
    let Attributes { mode, owner, group, .. } = attributes;
    for file in loser.siblings.iter().filter_map(|(id, _)| entry.occupant(*id)) {
        let first = file.object.versions().next().map(|it| &it.value);
        match &loser.content {
            Some(content) if first != Some(content) => {
                edits.set_version_permissions(
                    file,
                    content,
                    loser.permissions().changed_by(attributes),
                );
            }
            _ => edits.set_attributes(
                file.id,
                Attributes { mode, owner, group, ..Attributes::default() },
            ),
        }
    }
    Ok(())
}

/// Makes an ordinary file of that loser. Without a `version`, does so for each loser that is a version of the file `id`.
pub fn detach(
    edits: &mut Edits<'_>,
    answer: &Answer,
    id: ObjectId,
    version: Option<Dot>,
) -> Planned {
    let Some(entry) = answer.last() else { return Err(FileError::NotFound(answer.path.clone())) };
    let losers = match version {
        Some(version) => vec![find(answer, id, version)?.1],
        None => entry.items().into_iter().filter(|it| it.loser && it.id == id).collect(),
    };
    let directory = slot(answer)?.directory;
    losers.iter().for_each(|loser| edits.detach(entry, loser, directory));
    Ok(())
}

fn find(answer: &Answer, id: ObjectId, version: Dot) -> Planned<(&Entry, Item)> {
    let is_it = |item: &Item| item.loser && item.siblings.contains(&(id, version));
    let found =
        answer.last().and_then(|entry| Some((entry, entry.items().into_iter().find(is_it)?)));
    found.ok_or_else(|| FileError::NotFound(answer.path.clone()))
}
