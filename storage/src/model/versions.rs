//! Which of the concurrent versions at a name comes first, and which of them are shown as one file.

use std::cmp::Reverse;

use super::{AppendLog, Content, Entry, Item, Kind, Occupant, Sibling};

/// One content of one file.
#[derive(Clone, Copy)]
pub(super) struct Version<'a> {
    pub file: &'a Occupant,
    pub content: &'a Sibling<Content>,
}

impl<'a> Version<'a> {
    /// The versions of all files at a name, by rank. But those of a node whose lock was broken come late, and blank ones last.
    pub fn all_at(entry: &'a Entry) -> Vec<Self> {
        let files = entry.occupants.iter();
        let files = files.filter(|it| !matches!(it.id.kind, Kind::Directory | Kind::Section));
        let of_file =
            |file: &'a Occupant| file.object.versions().map(move |content| Self { file, content });
        let mut versions = Vec::from_iter(files.flat_map(of_file));
        versions.sort_by_cached_key(|it| {
            (it.is_blank(), it.is_deposed(), Reverse((it.content.origin.rank(), it.file.id)))
        });
        versions
    }

    /// Whether its file has been made, and nothing has been written to it.
    fn is_blank(&self) -> bool {
        let Self { file, content } = self;
        file.id.kind == Kind::File
            && content.value.size() == 0
            && file.object.content.siblings().len() == 1
            && file.object.recorded_append_log(content).is_none()
    }

    fn is_deposed(&self) -> bool {
        self.file.object.deposed().is_some_and(|node| node == self.content.origin.author.node)
    }

    /// Has `item` stand for this version too, if it can, and returns whether it does. They must be one user's, and either differ
    /// only by appends, or be equal, or this one must be blank.
    pub fn merge_into(&self, item: &mut Item) -> bool {
        let Self { file, content } = self;
        let Some(shown) = item.content.as_ref().filter(|_| item.kind() == file.id.kind) else {
            return false;
        };
        let permissions = file.object.version_permissions(file.id, &content.value);
        if item.permissions().has_other_owner_than(permissions) {
            return false;
        }
        let log = file.object.append_log(content);
        match AppendLog::merge((shown, &item.append_log), (&content.value, &log)) {
            Some((merged, log)) => (item.content, item.append_log) = (Some(merged), log),
            None if *shown == content.value || self.is_blank() => {}
            None => return false,
        }
        item.siblings.push((file.id, content.origin.dot));
        item.merge_permissions(permissions);
        true
    }
}
