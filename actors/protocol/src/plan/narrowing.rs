//! Passing a `chmod` or `chgrp` on to the file that has concurrently replaced its file.
//!
//! `sed -i` and most editors save by putting a new file in the place of the old file, whose mode they copy.
//! If another node has narrowed the old file's permissions meanwhile, the merge would undo that. The old file's
//! tombstone is soon collected, so the new file's permissions cannot be derived from it. Instead, each replica
//! that sees both updates narrows the new file by an update of its own.

use std::collections::BTreeMap;

use pawl_storage::{
    Result,
    model::{Attributes, Change, Kind, ObjectId, Permissions},
    replica::{Query, State},
};

use super::{Context, Edits};

/// The changes that pass on whatever narrowing of `replaced` its replacement has missed.
pub fn plan(
    state: &State,
    replaced: ObjectId,
    context: &Context<'_>,
) -> Result<BTreeMap<ObjectId, Change>> {
    let (object, _) = state.object(replaced)?;
    let now = object.permissions(replaced);
    let Some((slot, then)) = object.replaced_under().filter(|(_, then)| *then != now) else {
        return Ok(BTreeMap::new());
    };

    let answers = [state.answer(&Query::at(slot.clone()))?];
    let mut edits = Edits::new(&answers, context);
    let occupants = answers[0].last().into_iter().flat_map(|entry| &entry.occupants);
    let files =
        Vec::from_iter(occupants.filter(|it| it.id != replaced && it.id.kind == Kind::File));
    // The new file has not come yet. The replica that has it will hear of the narrowing too.
    if files.is_empty() {
        return Ok(BTreeMap::new());
    }
    for file in files {
        let Some(version) = file.object.versions().next() else { continue };
        let own = file.object.version_permissions(file.id, &version.value);
        let narrowed = with_same_loss(own, then, now);
        if narrowed != own {
            edits.set_attributes(file.id, Attributes::default().with_permissions(narrowed));
        }
    }
    let mut changes = edits.finish();
    // Record the narrowing as passed on, so that a later `chmod` of the new file stands.
    let record = object.record_replaced_under(replaced, &slot);
    changes.entry(replaced).or_default().extended.extend([record]);
    Ok(changes)
}

/// Returns `own` without the permission bits that were taken away between `then` and `now`.
fn with_same_loss(own: Permissions, then: Permissions, now: Permissions) -> Permissions {
    let lost = then.mode & !then.narrowed_by(now).mode;
    Permissions { mode: own.mode & !lost, ..own }
}
