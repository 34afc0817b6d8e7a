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
    /// The newest version that was written on the given node.
    Node(NodeName),
    /// The given content, in place of all versions.
    Content(Content),
    /// The given content, which is a merge of exactly the versions with these tags.
    Merge(Content, Vec<Tag>),
}

pub fn resolve(edits: &mut Edits<'_>, answer: &Answer, keep: &Keep) -> Planned {
    let path = || answer.path.clone();
    let entry = existing(answer)?.0.ok_or_else(|| FileError::NoConflict(path()))?;
    let items = entry.items();
    let [winner, _, ..] = &items[..] else { return Err(FileError::NoConflict(path())) };
    let tags = Vec::from_iter(items.iter().map(|item| item.content.as_ref().map(Content::tag)));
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
        Keep::Merge(_, merged) if tags != Vec::from_iter(merged.iter().copied().map(Some)) => {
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

/// The permissions of a merge of `versions`: only what all of them allow. Returns `None` without versions.
/// A file has one owner, so merging different users' private versions fails.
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
