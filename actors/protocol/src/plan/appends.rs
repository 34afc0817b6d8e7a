//! Which versions an append replaces. `storage/src/model/append_log.rs` says how the others merge with it.

use pawl_storage::model::{AppendLog, Content, Entry, Occupant, Permissions, Sibling};

use super::Edits;

/// Discards the versions at `entry` that a new version of `file` has seen all of. That one has `log`, and was made from `base`.
/// Returns the permissions that all of them allow.
pub fn discard_covered(
    edits: &mut Edits<'_>,
    entry: &Entry,
    file: &Occupant,
    base: &Content,
    log: &AppendLog,
) -> Option<Permissions> {
    let mut common = None;
    let items = entry.items();
    let own = items.iter().filter(|item| item.siblings.iter().any(|(id, _)| *id == file.id));
    for &(id, dot) in own.flat_map(|item| &item.siblings) {
        let Some(Occupant { object, .. }) = entry.occupant(id) else { continue };
        let Some(version) = object.versions().find(|it| it.origin.dot == dot) else { continue };
        let theirs = object.append_log(version);
        let is_base = |Sibling { value, .. }: &Sibling<Content>| {
            value == base && base.size() > 0 && object.recorded_append_log(version).is_none()
        };
        if !log.covers(&theirs) && !is_base(version) {
            continue;
        }
        let permissions = object.version_permissions(id, &version.value);
        common = Some(common.map_or(permissions, |it: Permissions| it.merged_with(permissions)));
        // Another file at the name may have a writer, whose next append would only bring it back. So it stays for as long as
        // it merges, and takes no room of its own.
        let is_obsolete = log.is_truncated_since(&theirs) || log.has_forgotten_more_than(&theirs);
        if id == file.id || is_obsolete || is_base(version) {
            edits.discard_sibling(entry, (id, dot));
        }
    }
    common
}
