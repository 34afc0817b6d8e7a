//! Changing who may lock something. These operations change no time and no place.

use std::collections::BTreeMap;

use pawl_storage::{
    model::{Change, Epoch, LockKey, NodeId, ObjectId, Ownership, Slot},
    replica::Answer,
};

use super::{FileError, Planned};

type Changes = BTreeMap<ObjectId, Change>;

pub fn set(
    answer: &Answer,
    key: &LockKey,
    expected: Option<Epoch>,
    record: &Ownership,
) -> Planned<Changes> {
    let found = answer.object(key.object).filter(|_| answer.gone().is_none());
    let object = &found.ok_or_else(|| FileError::NotFound(answer.path.clone()))?.object;
    if object.ownership(key).map(|(record, _)| record.epoch) != expected {
        return Err(FileError::Unmet(answer.path.clone()));
    }
    let extended = [object.record_ownership(key, record)].into();
    Ok([(key.object, Change { extended, ..Change::default() })].into())
}

/// `answer` is about the directory of `slot`.
pub fn own_name(answer: &Answer, slot: &Slot, owner: Option<NodeId>) -> Changes {
    let key_in = |object| LockKey { object, name: Some(slot.name.clone()) };
    let parts = answer.directories(answer.path.names().len());
    let is_owned = parts.iter().any(|part| part.object.ownership(&key_in(part.id)).is_some());
    let (Some(directory), Some(owner), false) = (parts.first(), owner, is_owned) else {
        return Changes::new();
    };
    let record = directory.object.record_ownership(&key_in(directory.id), &Ownership::first(owner));
    let extended = directory.object.make_room_for_name().into_iter().chain([record]).collect();
    [(directory.id, Change { extended, ..Change::default() })].into()
}
