//! Ending a conflict.

use pawl_storage::{
    model::{Attributes, Content, Item, Kind, NodeName, Path, Permissions, Tag},
    replica::Answer,
};
use serde::{Deserialize, Serialize};

use super::{Edits, FileError, Planned, existing};

/// Which version ends a conflict.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Keep {
    /// The newest that was written on this node.
    Node(NodeName),
    /// This one instead.
    Content(Content),
    /// This one, which is a merge of just those.
    Merge(Content, Vec<Tag>),
}

pub fn resolve(edits: &mut Edits<'_>, answer: &Answer, keep: &Keep) -> Planned {
    let path = || answer.path.clone();
    let entry = existing(answer)?.0.ok_or_else(|| FileError::NoConflict(path()))?;
    let items = entry.items();
    let [winner, _, ..] = &items[..] else { return Err(FileError::NoConflict(path())) };
    let (kept, content, attributes) = match keep {
        Keep::Node(node) => {
            let is_shown_as_its =
                |item: &&Item| item.origin.as_ref().is_some_and(|it| it.author.node == *node);
            // Equal versions are shown as one, under the name of only one of their nodes.
            let kept = items.iter().find(is_shown_as_its);
            let kept = kept.or_else(|| items.iter().find(|item| edits.was_written_on(item, node)));
            let kept = kept.ok_or_else(|| FileError::NoSuchVersion(path(), node.clone()))?;
            (kept, kept.content.clone(), kept.kept_attributes())
        }
        Keep::Merge(_, merged)
            if !items
                .iter()
                .map(|item| item.content.as_ref().map(Content::tag))
                .eq(merged.iter().copied().map(Some)) =>
        {
            return Err(FileError::Unmet(path()));
        }
        Keep::Content(content) | Keep::Merge(content, _) => {
            let file = items.iter().find(|item| item.kind() == Kind::File);
            let file = file.ok_or_else(|| FileError::NotFound(path()))?;
            let files = items.iter().filter(|item| item.kind() == Kind::File);
            let common = permissions_of_merge(files, &answer.path)?.unwrap_or(file.permissions());
            (file, Some(content.clone()), Attributes::default().with_permissions(common))
        }
    };
    items.iter().for_each(|item| edits.discard(entry, item));
    if let Some(content) = content {
        if winner.kind() == Kind::Directory {
            return Err(FileError::IsADirectory(path()));
        }
        // Written anew, or two nodes that each kept the other's version would keep neither.
        edits.write(kept.id, content, Permissions::of(kept.id, attributes), attributes);
    }
    Ok(())
}

/// The permissions of a file that can have bytes of all of `versions`, if there are any. It allows only what all of them do.
/// It has one owner, so it cannot be made of different users' private versions.
pub fn permissions_of_merge<'a>(
    versions: impl Iterator<Item = &'a Item> + Clone,
    path: &Path,
) -> Planned<Option<Permissions>> {
    let mut each = versions.map(Item::permissions);
    let Some(common) = each.clone().reduce(Permissions::merged_with) else { return Ok(None) };
    if each.any(|it| !it.is_public() && it.has_other_owner_than(common)) {
        return Err(FileError::OtherOwners(path.clone()));
    }
    Ok(Some(common))
}
