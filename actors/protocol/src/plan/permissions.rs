//! The permissions of a file's versions, through a write, a move, `chmod` or `chown`.
//!
//! `storage/src/model/reserved.rs` says how they are stored.

use pawl_storage::{
    model::{Attributes, Cell, Change, Content, Edit, Object, Occupant, Permissions, Place},
    replica::Answer,
};

use super::barriers;

/// What an update does to the permissions of an existing file.
#[derive(Clone, Copy, Default)]
pub struct PermissionChange {
    /// The permissions of the version that it starts from, if it writes a new one.
    pub base: Option<Permissions>,
    /// The mode, owner and group that it sets.
    pub set: Attributes,
}

impl PermissionChange {
    /// Adds its edits to `change`, whose edits of the content and the places of `file` are final.
    pub fn add_to(self, change: &mut Change, file: &Occupant, answers: &[Answer]) {
        let Occupant { id, object, .. } = file;
        let written = change.content.value.clone();
        let siblings = object.content.siblings().iter();
        let left = siblings.filter(|it| !change.content.supersedes.contains(&it.origin.dot));
        let mut others = Vec::from_iter(left.map(|it| &it.value));

        // The update is about the version that it writes, or else about the first that is shown.
        let shown = object.versions().next().map(|it| &it.value);
        let subject = written.as_ref().or(shown);
        let in_cells = object.permissions(*id);
        let own = |version: &Content| object.version_permissions(*id, version);
        let before = self.base.or(shown.map(own)).unwrap_or(in_cells);
        let after = before.changed_by(self.set);

        let is_changed =
            self.set != Attributes::default() && (after != before || after != in_cells);
        if is_changed {
            // The cells will now hold the subject's permissions, so every other version needs a record of its own.
            others.retain(|&other| Some(other) != subject);
            let records = others.iter().map(|it| object.record_written_under(it, own(it)));
            change.extended.extend(records.chain(object.forget_replaced_under()));

            let (cells, old) = (&object.attributes, object.attributes.values());
            // A concurrent `chmod` was meant for the old group, so a new group comes with its mode.
            let old_mode = if old.group == after.group { old.mode } else { None };
            change.attributes.mode = edit(&cells.mode, old_mode, Some(after.mode));
            change.attributes.owner = edit(&cells.owner, old.owner, after.owner);
            change.attributes.group = edit(&cells.group, old.group, after.group);
        }

        let is_moved = change.new_places().any(Place::is_linked);
        if written.is_some() || (object.has_written_behind() && (is_moved || is_changed)) {
            renew_written_behind(change, object, answers);
            // The old record has narrowed the versions, and they must stay so without it.
            if object.has_left_its_barriers() {
                let records = others.iter().map(|it| object.record_written_under(it, own(it)));
                change.extended.extend(records);
            }
        }
        if is_changed || change.content != Edit::default() {
            change.extended.append(&mut object.forget_written_under(&others));
        }
        // A concurrent `chown` may not have seen a version that is not stable, and must not get it.
        let recent =
            object.versions().next().filter(|it| is_changed && !file.is_stable(it.origin.dot));
        let recent = recent.map(|it| &it.value).filter(|it| object.has_written_under(it));
        let recorded = written.as_ref().or(recent);
        change.extended.extend(recorded.map(|it| object.record_written_under(it, after)));
    }
}

/// Records the barriers that `file` is behind after `change`. With names in several directories, they are not known.
fn renew_written_behind(change: &mut Change, file: &Object, answers: &[Answer]) {
    let record = match Vec::from_iter(file.directories_after(change))[..] {
        [] => return,
        [directory] => Some((directory, barriers::on_the_way_to(directory, answers))),
        _ => None,
    };
    let record = record.filter(|(_, barriers)| !barriers.is_empty());
    if record.is_some() || file.has_written_behind() {
        change.extended.extend([file.record_written_behind(record)]);
    }
}

/// The edit that takes `cell` from `old` to `new`. It is empty if they are equal, since writing the same
/// value again would undo a concurrent change for no reason.
fn edit(cell: &Cell<u32>, old: Option<u32>, new: Option<u32>) -> Edit<u32> {
    if old == new { Edit::default() } else { Edit { supersedes: cell.dots(), value: new } }
}
