//! Listing and ending conflicts, with the versions that are set aside.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use pawl_protocol::{
    plan::{Condition, FileError, Keep, Operation, Tags, permissions_of_merge},
    reading::Wanted,
};
use pawl_storage::{
    body::ChunkLease,
    model::{
        Attributes, Content, Entry, Item, Kind, Name, NodeName, Origin, Path, PathError, Vector,
    },
    replica::{Listing, Query, Route, State},
};
use serde::{Deserialize, Serialize};

use super::Volume;
use crate::{
    access::Access,
    error::access::{AccessError, Result},
    tasks::threads::blocking,
};

/// About how many versions that are set aside one reply names. Their directory has the rest.
const MAX_SET_ASIDE: usize = 512;

/// The versions of one name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Conflict {
    /// The path of the name.
    pub path: Path,
    /// Each version, with the path that it is read at: the winner, the losers, and those that are set aside.
    pub versions: Vec<(Path, Item)>,
}

impl Conflict {
    /// The node of each version at the name, and then the nodes whose only versions are set aside.
    pub fn nodes(&self) -> Vec<&NodeName> {
        let mut nodes = Vec::new();
        for (path, item) in &self.versions {
            let Some(node) = item.origin.as_ref().map(|it| &it.author.node) else { continue };
            if path.parent() == self.path.parent() || !nodes.contains(&node) {
                nodes.push(node);
            }
        }
        nodes
    }

    /// The same conflict, with its paths in the directory of `path`. That differs where `path` leads through a graft point.
    pub fn seen_from(self, path: &Path) -> Result<Self, PathError> {
        let depth = self.path.parent().names().len();
        let moved = |inner: &Path| path.parent().extended(&inner.suffix(depth));
        let versions = self.versions.into_iter().map(|(at, item)| Ok((moved(&at)?, item)));
        Ok(Self { versions: versions.collect::<Result<_, _>>()?, path: moved(&self.path)? })
    }

    /// Returns `None` if there is at most one version, and none is set aside.
    fn of(path: Path, shown: Vec<Item>, mut set_aside: Vec<(Path, Item)>) -> Result<Option<Self>> {
        if shown.len() < 2 && set_aside.is_empty() {
            return Ok(None);
        }
        let beside = |item: Item| Ok((path.parent().join(&item.name)?, item));
        let mut versions = shown.into_iter().map(beside).collect::<Result<Vec<_>>>()?;
        versions.append(&mut set_aside);
        Ok(Some(Self { path, versions }))
    }
}

/// The number of conflicts in the local replica, and what the replica held when they were counted.
#[derive(Default)]
pub(crate) struct ConflictCounter(Mutex<(Vector, usize)>);

impl ConflictCounter {
    /// Counting walks merged directories, so it is done again only when the replica has changed.
    pub fn count(&self, state: &State) -> pawl_storage::Result<usize> {
        let (counted_at, count) = &mut *self.0.lock();
        if *counted_at != state.knowledge.frontier() {
            let sections = state.knowledge.sections().into_iter();
            let each = sections.map(|section| Ok(state.conflicts(section)?.len()));
            *count = each.sum::<pawl_storage::Result<_>>()?;
            *counted_at = state.knowledge.frontier();
        }
        Ok(*count)
    }
}

impl Volume {
    /// The next few conflicts after `after`, section by section.
    pub async fn conflicts(&self, access: &Access, after: Path) -> Result<Vec<Conflict>> {
        let (first, all) = {
            let sections = self.router.sections();
            let Route { base, path } = sections.route(after.parent().into());
            let path = after.names().last().map_or(Ok(path.clone()), |name| path.join(name))?;
            (Route { base, path }, Vec::from_iter(sections.ids()))
        };
        let later = all.into_iter().filter(|&section| section > first.base.section);
        let later = Vec::from_iter(later.map(|section| section.top().into()));
        for mut after in [first].into_iter().chain(later) {
            // A whole page can have been resolved since it was read.
            loop {
                let wanted = Wanted::Conflicts { after: after.clone() };
                let (_, reading) = self.mediator.read(access, wanted).await?;
                let Some(last) = reading.answers.last() else { break };
                after.path = last.path.clone();
                let shown = Vec::from_iter(reading.answers.iter().map(|answer| {
                    let path = self.router.sections().whole_path(reading.section(), &answer.path);
                    (path, answer.last().map(Entry::items).unwrap_or_default())
                }));
                let found = self.with_set_aside(access, shown).await?;
                if !found.is_empty() {
                    return Ok(found);
                }
            }
        }
        Ok(Vec::new())
    }

    /// Returns the conflicts at the `shown` paths with their set-aside versions, stopping at [`MAX_SET_ASIDE`] of those versions.
    async fn with_set_aside(
        &self,
        access: &Access,
        shown: Vec<(Path, Vec<Item>)>,
    ) -> Result<Vec<Conflict>> {
        let mut found = Vec::new();
        let mut has_directory = BTreeMap::new();
        let mut named = 0;
        for (path, items) in shown {
            let parent = path.parent();
            if !has_directory.contains_key(&parent) {
                let directory = self.set_aside_directory(access, &path).await?;
                has_directory.insert(parent.clone(), directory.is_some());
            }
            let set_aside = match has_directory[&parent] {
                true => self.set_aside(access, &path, MAX_SET_ASIDE).await?,
                false => Vec::new(),
            };
            named += set_aside.len();
            found.extend(Conflict::of(path, items, set_aside)?);
            if named >= MAX_SET_ASIDE {
                break;
            }
        }
        Ok(found)
    }

    /// The conflicts in the local replica that a resolver could merge, each with the versions at its name.
    pub async fn local_conflicts(self: &Arc<Self>) -> Result<Vec<(Path, Vec<Item>)>> {
        let volume = self.clone();
        let state = self.server.replica.running().map_err(AccessError::Local)?.reader.state();
        blocking(move || {
            let mut found = Vec::new();
            if volume.conflict_counter.count(&state)? == 0 {
                return Ok(found);
            }
            for section in state.knowledge.sections() {
                for path in state.conflicts(section)? {
                    let answer = state.answer(&Query::at(Route { base: section.top(), path }))?;
                    let items = answer.last().map(Entry::items).unwrap_or_default();
                    if items.len() > 1 {
                        let path = volume.router.sections().whole_path(section, &answer.path);
                        found.push((path, items));
                    }
                }
            }
            Ok(found)
        })
        .await
    }

    /// The conflict that `path` is part of.
    pub async fn conflict(&self, access: &Access, path: Path) -> Result<Conflict> {
        let (_, answer) = self.mediator.look_up(access, Query::at(path.clone())).await?;
        let found = self.mediator.existing(&answer);
        let entry = found.as_ref().ok().and_then(|(entry, _)| *entry);
        let name = entry.map_or(Ok(path.clone()), |entry| path.parent().join(&entry.name))?;
        let set_aside = self.set_aside(access, &name, MAX_SET_ASIDE).await?;
        match Conflict::of(name, entry.map(Entry::items).unwrap_or_default(), set_aside)? {
            Some(conflict) => Ok(conflict),
            None => found.and(Err(FileError::NoConflict(path).into())),
        }
    }

    /// Ends the conflict at `path`. `lease` holds the body, if `keep` brings a new one. A merge is of the versions at the
    /// name alone, so it leaves those that are set aside.
    pub async fn resolve(
        &self,
        access: &Access,
        path: Path,
        keep: Keep,
        mut lease: Option<ChunkLease>,
    ) -> Result {
        let set_aside = match keep {
            Keep::Merge(..) => Vec::new(),
            _ => self.set_aside(access, &path, usize::MAX).await?,
        };
        if let Some((at, _)) = set_aside.iter().find(|(_, item)| item.kind() == Kind::Directory) {
            return Err(FileError::DirectorySetAside(at.clone()).into());
        }
        let mut common = None;
        if matches!(keep, Keep::Content(_)) && !set_aside.is_empty() {
            let (_, answer) = self.mediator.look_up(access, Query::at(path.clone())).await?;
            let entry = self.mediator.existing(&answer).ok().and_then(|(entry, _)| entry);
            let shown = entry.map(Entry::items).unwrap_or_default();
            let conflict = Conflict::of(path.clone(), shown, set_aside.clone())?;
            let versions = conflict.iter().flat_map(|it| &it.versions).map(|(_, item)| item);
            common = permissions_of_merge(versions.filter(|it| it.kind() == Kind::File), &path)?;
        }
        let operation = Operation::Resolve(path.clone(), keep.clone());
        match (self.mediator.write(access, &operation, &mut lease).await, keep) {
            (Ok(_), _) => {}
            (Err(error), _) if set_aside.is_empty() || !finds_no_version(&error) => {
                return Err(error);
            }
            (Err(_), Keep::Node(node)) => self.keep_node(access, &path, &node, &set_aside).await?,
            (Err(_), Keep::Content(content) | Keep::Merge(content, _)) => {
                let none = Attributes::default();
                let attributes = common.map_or(none, |it| none.with_permissions(it));
                let put = Operation::Put(path, Kind::File, content, attributes);
                self.mediator.write(access, &put, &mut lease).await?;
            }
        }
        self.remove_set_aside(access, set_aside).await
    }

    /// Resolves the conflict at `path` for `node`, when no loser is that node's: its version is the winner, or is set aside.
    async fn keep_node(
        &self,
        access: &Access,
        path: &Path,
        node: &NodeName,
        set_aside: &[(Path, Item)],
    ) -> Result {
        let is_from_node = |it: &Item| it.origin.as_ref().is_some_and(|it| it.author.node == *node);
        let (replica, answer) = self.mediator.look_up(access, Query::at(path.clone())).await?;
        let shown = answer.last().map(Entry::items).unwrap_or_default();
        if shown.iter().any(is_from_node) {
            return Ok(());
        }
        let missing = || FileError::NoSuchVersion(path.clone(), node.clone());
        let (from, item) = set_aside.iter().find(|(_, it)| is_from_node(it)).ok_or_else(missing)?;
        let content = item.content.clone().unwrap_or_default();
        let mut lease = self.gather(access, from, replica, &content).await?;
        // In this order, a version leaves the name only once the chosen version is there.
        let put = Operation::Put(path.clone(), item.kind(), content, item.kept_attributes());
        self.mediator.write(access, &put, &mut lease).await?;
        for loser in shown.into_iter().skip(1) {
            self.remove_version(access, path.parent().join(&loser.name)?, &loser).await?;
        }
        Ok(())
    }

    /// Removes `versions`, and then their directory if that is empty.
    async fn remove_set_aside(&self, access: &Access, versions: Vec<(Path, Item)>) -> Result {
        let Some(directory) = versions.first().map(|it| it.0.parent()) else { return Ok(()) };
        for (path, item) in versions {
            self.remove_version(access, path, &item).await?;
        }
        match self.remove(access, directory).await {
            Err(AccessError::File(FileError::NotEmpty(_) | FileError::NotFound(_))) => Ok(()),
            removed => removed,
        }
    }

    /// Removes `path`, if it still has the bytes of `item`.
    async fn remove_version(&self, access: &Access, path: Path, item: &Item) -> Result {
        let tags = Tags::Of(item.content.iter().map(Content::tag).collect());
        match self.remove_if(access, path, Condition { any_of: Some(tags), none_of: None }).await {
            Err(AccessError::File(FileError::Unmet(_))) => Ok(()),
            removed => removed,
        }
    }

    /// The directory that has the versions which are set aside from `path`, if it exists.
    async fn set_aside_directory(&self, access: &Access, path: &Path) -> Result<Option<Path>> {
        let Ok(directory) = path.parent().join(&Name::set_aside_directory()) else {
            return Ok(None);
        };
        let (_, answer) = self.mediator.look_up(access, Query::at(directory.clone())).await?;
        Ok(answer.target().filter(|(_, item)| item.kind() == Kind::Directory).map(|_| directory))
    }

    /// Up to `limit` versions that are set aside from `path`, each with its own path, the newest first.
    async fn set_aside(
        &self,
        access: &Access,
        path: &Path,
        limit: usize,
    ) -> Result<Vec<(Path, Item)>> {
        let key = path.names().last().map(Name::set_aside_key);
        let directory = self.set_aside_directory(access, path).await?;
        let Some((key, directory)) = key.zip(directory) else { return Ok(Vec::new()) };
        let prefix = key.loser_prefix();
        let mut found = Vec::new();
        let mut next = Some(Listing::After(prefix.clone()));
        while let Some(listing) = next.take() {
            let (items, rest) = self.list(access, directory.clone(), listing).await?;
            next = rest.filter(|rest| {
                matches!(rest, Listing::After(last) if last.as_bytes().starts_with(prefix.as_bytes()))
            });
            for item in items {
                if item.name.key_of_set_aside().as_ref() == Some(&key) {
                    found.push((directory.join(&item.name)?, item));
                }
            }
            found.sort_by_key(|(_, item)| Reverse(item.origin.as_ref().map(Origin::rank)));
            found.truncate(limit);
        }
        Ok(found)
    }
}

/// Whether a resolution has failed because the name itself lacks what it needs.
fn finds_no_version(error: &AccessError) -> bool {
    let AccessError::File(error) = error else { return false };
    matches!(
        error,
        FileError::NoConflict(_) | FileError::NoSuchVersion(..) | FileError::NotFound(_)
    )
}
