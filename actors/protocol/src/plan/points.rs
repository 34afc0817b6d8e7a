//! Graft points (thesis §3.3) and section points. No operation outside this module removes them.

use std::collections::BTreeMap;

use pawl_storage::{
    model::{Attributes, Change, Content, Kind, ObjectId, Place, VolumeName},
    replica::Answer,
};

use super::{
    Edits, FileError, Planned,
    find::{free_slot, is_directory, require_empty, slot},
};

pub fn graft(edits: &mut Edits<'_>, answer: &Answer, id: ObjectId, volume: &VolumeName) -> Planned {
    let slot = if is_directory(answer) { slot(answer) } else { free_slot(answer) }?;
    if is_directory(answer) {
        require_empty(answer)?;
        answer.directories(answer.path.names().len()).into_iter().for_each(|old| edits.remove(old));
    }
    let name = Content::Inline(volume.to_string().into());
    let attributes = Attributes { mode: Some(0o755), ..Attributes::default() };
    edits.create_as(id, slot, Some(name), attributes);
    Ok(())
}

pub fn ungraft(edits: &mut Edits<'_>, answer: &Answer, id: ObjectId) {
    // Without its content, no concurrent rename can bring it back.
    if let Some(point) = answer.object(id) {
        edits.erase(point);
    }
}

/// Puts the section point `id` in place of an empty directory, and fixes the directories that lead to it.
pub fn declare(edits: &mut Edits<'_>, answer: &Answer, id: ObjectId) -> Planned {
    let slot = slot(answer)?;
    let depth = answer.path.names().len();
    require_empty(answer)?;
    if answer.occupants().any(|found| found.id == found.id.lost_and_found()) {
        return Err(FileError::Fixed(answer.path.clone()));
    }
    answer.directories(depth).into_iter().for_each(|old| edits.remove(old));
    (1..depth)
        .flat_map(|depth| answer.directories(depth))
        .for_each(|directory| edits.fix(directory));
    edits.create_as(id, slot, Some(Content::default()), Attributes::default());
    Ok(())
}

/// Fails if `changes` would remove a graft point, or move or remove what leads to a section.
pub fn require_untouched(answers: &[Answer], changes: &BTreeMap<ObjectId, Change>) -> Planned {
    for (answer, found) in
        answers.iter().flat_map(|answer| answer.shown().map(move |found| (answer, found)))
    {
        let mut places = changes.get(&found.id).into_iter().flat_map(Change::new_places);
        if found.id.kind == Kind::Graft && !places.all(Place::is_linked) {
            return Err(FileError::Grafted(answer.path.clone()));
        } else if places.next().is_some()
            && (found.id.kind == Kind::Section || found.object.is_fixed())
        {
            return Err(FileError::Fixed(answer.path.clone()));
        }
    }
    Ok(())
}
