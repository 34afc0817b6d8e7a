//! Graft points (thesis §3.3). They are made and removed only on purpose, as mounts are.

use std::collections::BTreeMap;

use pawl_storage::{
    model::{Attributes, Change, Content, Kind, ObjectId, Occupant, Place, VolumeName},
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
    edits.create_as(
        id,
        slot,
        Some(name),
        Attributes { mode: Some(0o755), ..Attributes::default() },
    );
    Ok(())
}

pub fn ungraft(edits: &mut Edits<'_>, answer: &Answer, id: ObjectId) {
    answer.object(id).into_iter().for_each(|point| edits.remove(point));
}

/// Fails if `changes` would remove one.
pub fn spare(answers: &[Answer], changes: &BTreeMap<ObjectId, Change>) -> Planned {
    let goes = |point: &&Occupant| {
        point.id.kind == Kind::Graft
            && changes.get(&point.id).is_some_and(|it| !it.new_places().all(Place::is_linked))
    };
    match answers.iter().find(|answer| answer.shown().any(|found| goes(&found))) {
        Some(answer) => Err(FileError::Grafted(answer.path.clone())),
        None => Ok(()),
    }
}
