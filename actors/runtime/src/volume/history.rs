//! Undo: listing what has been at a path, and bringing it back with new writes.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use pawl_protocol::{
    message::{Call, ReadPast, Versions},
    plan::{Amendment, Extended, FileError, Operation},
    session::Purpose,
};
use pawl_storage::{
    body::ChunkLease,
    codec,
    model::{
        Attributes, Content, Item, Kind, NodeId, ObjectId, Path, Permissions, SectionId, Timestamp,
    },
    replica::{PastItem, PastListing, State, Version},
};
use serde::{Deserialize, Serialize};

use super::Volume;
use crate::{
    access::Access,
    bodies::{download::Download, source::Source},
    error::access::{AccessError, Result},
    timing::{LEAST_WAIT, within},
};

/// How long a replica may take to look into its history.
const TIMEOUT: Duration = Duration::from_secs(30);
/// How many files are brought back at once.
const WRITERS: usize = 16;

/// About how many bytes of paths a restore names as lost.
const MAX_NAMED_BYTES: usize = 4 << 20;

/// What a restore has done, and what it could not.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Restored {
    /// How many files it has changed.
    pub changed: usize,
    /// The number of files whose bytes the history no longer has.
    pub lost: usize,
    /// The paths of the first few lost files, relative to the restored path.
    pub lost_paths: Vec<Path>,
    /// How many names are now of another kind, and one of them.
    pub in_the_way: Option<(usize, Path)>,
    /// When the history begins, if it may have forgotten even the names of some files.
    pub names_since: Option<Timestamp>,
    /// How many directories have not got back a wider mode or another owner, and one of them.
    pub kept_narrower: Option<(usize, Path)>,
    /// A directory that is more open than it was, so that what went into it was closed to other users.
    pub too_open: Option<Path>,
    #[serde(skip)]
    named_bytes: usize,
}

/// The permissions that a directory had, if the one at its path now lets in more users.
type Shield = Option<Permissions>;

/// Narrows `permissions` so that they let in no user whom `shield` used to keep out.
fn shielded(permissions: Permissions, shield: Shield) -> Permissions {
    shield.map_or(permissions, |directory| permissions.behind(directory))
}

/// A test for [`Volume::ask_history`]. It returns when a replica's history begins, if that is after `time`.
fn begins_after(time: Timestamp) -> impl Fn(&PastListing) -> Option<Timestamp> {
    move |past| (time < past.since).then_some(past.since)
}

/// What became of one name.
enum Outcome {
    Unchanged,
    Changed,
    /// The history no longer has the bytes that this path had.
    Lost(Path),
}

impl Restored {
    /// Records the parent of `path` as too open, if `shield` narrows the `permissions` of what is restored there.
    fn note_shield(&mut self, path: &Path, permissions: Permissions, shield: Shield) {
        if shielded(permissions, shield) != permissions {
            self.too_open.get_or_insert_with(|| path.parent());
        }
    }

    /// Counts the outcome for a name below `top`. Passes on every error except that of a name that is in the way.
    fn note(&mut self, top: &Path, done: Result<Outcome>) -> Result {
        match done {
            Ok(Outcome::Unchanged) => {}
            Ok(Outcome::Changed) => self.changed += 1,
            Ok(Outcome::Lost(path)) => {
                let path = path.suffix(top.names().len());
                self.lost += 1;
                self.named_bytes += codec::size(&path);
                if self.named_bytes < MAX_NAMED_BYTES {
                    self.lost_paths.push(path);
                }
            }
            Err(AccessError::File(
                FileError::IsADirectory(at) | FileError::NotADirectory(at) | FileError::Exists(at),
            )) => self.in_the_way.get_or_insert((0, at)).0 += 1,
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl Volume {
    /// What has been at `path`, oldest first.
    pub async fn history(&self, access: &Access, path: Path) -> Result<Vec<Version>> {
        self.caches.publish(None).await.ok();
        let (_, versions) = self.ask_history(access, &path, Versions, |_| None).await?;
        if versions.is_empty() && !path.names().is_empty() {
            return Err(FileError::NotFound(path).into());
        }
        Ok(versions)
    }

    /// Brings back all that the history has of what was at and below `path` at `time`. What has been added since stays.
    ///
    /// Nothing is easier to reach than it was, at any moment. A directory that exists is never opened to more users, since it
    /// may hold newer files. If it is more open than it was, what is restored into it is closed instead.
    pub async fn restore(&self, access: &Access, path: Path, time: Timestamp) -> Result<Restored> {
        self.caches.publish(None).await.ok();
        let mut pending = vec![(path.clone(), None, None)];
        // The first restored path of each file that has hard links.
        let mut linked = BTreeMap::new();
        // The times of directories are restored last, since writing in a directory changes them.
        let mut directories = Vec::new();
        let mut restored = Restored::default();
        while let Some((at, after, mut shield)) = pending.pop() {
            let is_first = after.is_none();
            let read_past = |section, path| ReadPast(section, path, time, after.clone());
            let (replica, past) =
                self.ask_history(access, &at, read_past, begins_after(time)).await?;
            if !past.has_all_names {
                restored.names_since = restored.names_since.max(Some(past.since));
            }
            let target = match past.target {
                Some(target) => target,
                None if past.has_all_names => return Err(AccessError::NotThen(at)),
                None if at == path => return Err(AccessError::Forgotten(past.since)),
                None => continue,
            };
            let is_directory = target.item.kind() == Kind::Directory;
            if !is_directory && !target.is_kept {
                return Err(AccessError::Forgotten(past.since));
            }
            if is_first && at == path {
                shield = self.restore_parents(access, &path, time, &mut restored).await?;
                restored.note_shield(&path, target.item.permissions(), shield);
            }
            if !is_directory {
                let done = self.bring_back(access, at, replica, target, shield).await?;
                restored.note(&path, Ok(done))?;
                return Ok(restored);
            } else if is_first {
                let then = shielded(target.item.permissions(), shield);
                let now = match self.restore_directory(access, &at, then).await {
                    Ok(now) => now,
                    Err(error) => {
                        restored.note(&path, Err(error))?;
                        continue;
                    }
                };
                if then.exceeds(now) {
                    restored.kept_narrower.get_or_insert((0, at.clone())).0 += 1;
                }
                shield = now.exceeds(then).then_some(then);
                directories.push((at.clone(), target));
            }

            pending.extend(past.rest.map(|rest| (at.clone(), Some(rest), shield)));
            let mut files = Vec::new();
            let mut links = Vec::new();
            for past_item in past.inside {
                let item = &past_item.item;
                let inner = at.join(&item.name)?;
                restored.note_shield(&inner, item.permissions(), shield);
                let has_other_names = item.links > 1 && past_item.is_kept && shield.is_none();
                match (item.kind(), linked.get(&item.id)) {
                    (Kind::Directory, _) => pending.push((inner, None, shield)),
                    (Kind::Graft, _) => {}
                    (_, Some(first)) if has_other_names => links.push((Path::clone(first), inner)),
                    _ => {
                        if has_other_names {
                            linked.insert(item.id, inner.clone());
                        }
                        files.push(self.bring_back(access, inner, replica, past_item, shield));
                    }
                }
            }
            let mut files = stream::iter(files).buffer_unordered(WRITERS);
            while let Some(done) = files.next().await {
                restored.note(&path, done)?;
            }
            for (first, second) in links {
                restored.note(&path, self.link_again(access, first, second).await)?;
            }
        }
        for (at, PastItem { item, extended, .. }) in directories.into_iter().rev() {
            let now = self.stat(access, at).await?;
            let Attributes { accessed, modified, .. } = item.attributes;
            let times = Attributes { accessed, modified, ..Attributes::default() };
            self.amend(access, now.id, times, extended).await?;
        }
        Ok(restored)
    }

    /// Makes the missing directories above `path` as they were at `time`. Returns the shield for what is restored at `path`.
    async fn restore_parents(
        &self,
        access: &Access,
        path: &Path,
        time: Timestamp,
        restored: &mut Restored,
    ) -> Result<Shield> {
        let (section, inner) = self.place_of(path);
        let depth = path.names().len();
        let mut shield = None;
        // The directories above a section are there for good, and their history is another section's.
        for at in (depth - inner.names().len()..depth).map(|depth| path.prefix(depth)) {
            let read_past = |_, at| ReadPast(section, at, time, None);
            let (_, past) = self.ask_history(access, &at, read_past, begins_after(time)).await?;
            let then = past.target.map(|it| it.item).filter(|it| it.kind() == Kind::Directory);
            let then = then.map_or(Permissions::PRIVATE_DIRECTORY, |it| it.permissions());
            restored.note_shield(&at, then, shield);
            let then = shielded(then, shield);
            let now = match self.find(access, at.clone()).await? {
                Some(now) if now.is_directory() => now.permissions(),
                _ => self.restore_directory(access, &at, then).await?,
            };
            shield = now.exceeds(then).then_some(then);
        }
        Ok(shield)
    }

    /// Creates the directory `path` with the permissions `then`, or narrows it if it has that owner. Returns its permissions.
    async fn restore_directory(
        &self,
        access: &Access,
        path: &Path,
        then: Permissions,
    ) -> Result<Permissions> {
        let now = self.find(access, path.clone()).await?.filter(|it| it.kind() == Kind::Directory);
        let now = now.map(|it| it.permissions());
        let wanted = match now {
            Some(now) if now.has_other_owner_than(then) => now,
            Some(now) => now.narrowed_by(then),
            None => then,
        };
        if now != Some(wanted) {
            let attributes = Attributes::default().with_permissions(wanted);
            self.mkdir_all(access, path.clone(), attributes).await?;
        }
        Ok(wanted)
    }

    /// The content that the `count` versions of the conflict at `path` have come from, if the local replica remembers it.
    pub async fn ancestor(&self, path: &Path, count: usize) -> Result<Option<Content>> {
        let (section, path) = self.place_of(path);
        let find = move |state: &State| state.ancestor((section, &path), count);
        self.server.replica.look_into(section, find).await.map_err(AccessError::Local)
    }

    /// The bytes of `content`, which is or was at `path`.
    pub fn download(&self, access: &Access, path: Path, content: Content) -> Download {
        Download::new(&self.read_leases, access, (path, self.server.me), content)
    }

    /// Fetches the body of `content`, first from `replica`. Returns the lease on its chunks, or `None` if it is inline.
    pub(super) async fn gather(
        &self,
        access: &Access,
        path: &Path,
        replica: NodeId,
        content: &Content,
    ) -> Result<Option<ChunkLease>> {
        let source = Source::new(&self.read_leases, access, (path.clone(), replica), content);
        let Some(source) = source else { return Ok(None) };
        source.gather(content).await.map(Some)
    }

    /// The section that `path` is in, and the path within that section.
    fn place_of(&self, path: &Path) -> (SectionId, Path) {
        let route = self.router.sections().route(path.clone().into());
        (route.base.section, route.path)
    }

    /// Asks the keepers of `path` in turn, and returns the first reply that is not `too_late`. If every reply is, returns the
    /// reply whose history begins first.
    async fn ask_history<C: Call>(
        &self,
        access: &Access,
        path: &Path,
        call: impl Fn(SectionId, Path) -> C,
        too_late: impl Fn(&C::Reply) -> Option<Timestamp>,
    ) -> Result<(NodeId, C::Reply)> {
        let (section, inner) = self.place_of(path);
        let membership = self.router.membership();
        let mut obstacles = BTreeMap::new();
        let mut partial = Vec::new();
        let candidates = self.router.candidates(access, section, Purpose::Read)?;
        for replica in candidates.into_iter().filter(|&it| membership.of(it).keeps(section)) {
            let time_limit = if self.router.is_down(replica) { LEAST_WAIT } else { TIMEOUT };
            let reply = self.server.call(replica, call(section, inner.clone()));
            match within(time_limit, reply).await {
                Ok(reply) => match too_late(&reply) {
                    Some(since) => partial.push((since, replica, reply)),
                    None => return Ok((replica, reply)),
                },
                Err(refusal) => drop(obstacles.insert(replica, refusal.into())),
            }
        }
        let earliest = partial.into_iter().min_by_key(|(since, ..)| *since);
        let unavailable =
            || AccessError::Unavailable(path.clone(), self.router.name_obstacles(&obstacles));
        earliest.map(|(_, replica, reply)| (replica, reply)).ok_or_else(unavailable)
    }

    async fn find(&self, access: &Access, path: Path) -> Result<Option<Item>> {
        match self.stat(access, path).await {
            Err(AccessError::File(FileError::NotFound(_))) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Restores one file or symbolic link, whose bytes `replica` has.
    async fn bring_back(
        &self,
        access: &Access,
        path: Path,
        replica: NodeId,
        PastItem { item, extended, is_kept }: PastItem,
        shield: Shield,
    ) -> Result<Outcome> {
        let content = item.content.clone().unwrap_or_default();
        let shield = if item.kind() == Kind::Symlink { None } else { shield };
        let attributes =
            item.kept_attributes().with_permissions(shielded(item.permissions(), shield));
        let is_same = |now: &Item| {
            now.kind() == item.kind()
                && now.content == item.content
                && now.kept_attributes() == attributes
        };
        if !is_kept {
            return Ok(Outcome::Lost(path));
        }
        let now = self.find(access, path.clone()).await?;
        let differs = !now.as_ref().is_some_and(is_same);
        if differs {
            let lease = self.gather(access, &path, replica, &content).await?;
            let lease = lease.unwrap_or_else(|| self.server.chunks.lease());
            // Hard links that were made since then keep their present bytes.
            let links = |now: &Item| if now.id == item.id { item.links } else { 1 };
            if now.is_some_and(|now| now.links > links(&now) && !now.is_directory()) {
                self.remove(access, path.clone()).await?;
            }
            self.put(access, (path.clone(), item.kind()), (content, lease), attributes).await?;
        }
        if !extended.is_empty() {
            let id = self.stat(access, path).await?.id;
            self.amend(access, id, Attributes::default(), extended).await?;
        }
        Ok(if differs { Outcome::Changed } else { Outcome::Unchanged })
    }

    async fn link_again(&self, access: &Access, first: Path, second: Path) -> Result<Outcome> {
        let file = self.stat(access, first).await?.id;
        match self.find(access, second.clone()).await? {
            Some(now) if now.id == file => return Ok(Outcome::Unchanged),
            Some(now) if now.is_directory() => return Err(FileError::IsADirectory(second).into()),
            Some(_) => self.remove(access, second.clone()).await?,
            None => {}
        }
        self.apply(access, Operation::Link(file, second.into())).await.map(|_| Outcome::Changed)
    }

    /// Gives `id` these attributes and extended attributes, besides those that it has.
    pub(crate) async fn amend(
        &self,
        access: &Access,
        id: ObjectId,
        attributes: Attributes,
        extended: Vec<(Bytes, Bytes)>,
    ) -> Result {
        let extended = extended
            .into_iter()
            .map(|(name, value)| Some(Extended { name, value: Some(value), exists: None }));
        for extended in extended.chain((attributes != Attributes::default()).then_some(None)) {
            let amendment = Amendment { rewrite: None, attributes, extended };
            self.apply(access, Operation::Amend(id, amendment.into())).await?;
        }
        Ok(())
    }
}
