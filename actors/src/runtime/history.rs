//! Undo: listing what has been at a path, and bringing it back with new writes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use pawl_storage::{
    codec,
    model::{
        Attributes, Content, Item, Kind, NodeId, ObjectId, Path, Permissions, SectionId, Timestamp,
    },
    replica::{Relic, Relics, Retention, Version},
};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{
    Access, AccessError, Download, LEAST_WAIT, Volume, blocking, bodies::source::Source, wall_clock,
};
use crate::protocol::{
    message::{Call, Refusal, Unearth, Versions},
    plan::{Amendment, Extended, FileError, Operation},
    replica::Command,
    session::Purpose,
};

/// How long a replica may take to look into its history.
const TIMEOUT: Duration = Duration::from_secs(30);
/// How many files are brought back at once.
const WRITERS: usize = 16;

/// About how many bytes of paths a restore names as lost.
const MAX_NAMED_BYTES: usize = 4 << 20;

type Done<T = ()> = Result<T, AccessError>;

/// What a restore has done, and what it could not.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Restored {
    /// How many files it has changed.
    pub changed: usize,
    /// How many files the history no longer has the bytes of.
    pub lost: usize,
    /// The first of those, each from the path that was restored.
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

/// `permissions`, for something whose directory no longer has its `shield`.
fn shielded(permissions: Permissions, shield: Shield) -> Permissions {
    shield.map_or(permissions, |directory| permissions.behind(directory))
}

/// What became of one name.
enum Outcome {
    Unchanged,
    Changed,
    /// The history no longer has the bytes that this path had.
    Lost(Path),
}

impl Restored {
    /// Notes if what had `permissions` at `path` comes back with narrower ones, for want of its `shield`.
    fn note_shield(&mut self, path: &Path, permissions: Permissions, shield: Shield) {
        if shielded(permissions, shield) != permissions {
            self.too_open.get_or_insert_with(|| path.parent());
        }
    }

    /// Counts `done`, which was for a name below `top`. Says whether that name is now as it was.
    fn note(&mut self, top: &Path, done: Done<Outcome>) -> Done<bool> {
        match done {
            Ok(Outcome::Unchanged) => return Ok(true),
            Ok(Outcome::Changed) => {
                self.changed += 1;
                return Ok(true);
            }
            Ok(Outcome::Lost(path)) => {
                let path = path.suffix(top.names().len());
                self.lost += 1;
                self.named_bytes += codec::size(&path);
                self.lost_paths.extend((self.named_bytes < MAX_NAMED_BYTES).then_some(path));
            }
            Err(AccessError::File(
                FileError::IsADirectory(at) | FileError::NotADirectory(at) | FileError::Exists(at),
            )) => self.in_the_way.get_or_insert((0, at)).0 += 1,
            Err(error) => return Err(error),
        }
        Ok(false)
    }
}

impl Volume {
    /// What has been at `path`, oldest first.
    pub async fn history(&self, access: &Access, path: Path) -> Done<Vec<Version>> {
        self.publish(None).await.ok();
        let (_, versions) = self.ask_history(access, &path, Versions, |_| None).await?;
        Some(versions)
            .filter(|it| !it.is_empty() || path.names().is_empty())
            .ok_or(FileError::NotFound(path).into())
    }

    /// Brings back all that the history has of what was at and below `path` at `time`. What has been added since stays.
    ///
    /// Nothing is easier to reach than it was, at any moment. A directory that exists is never opened to more users, since it
    /// may hold newer files. If it is more open than it was, what is restored into it is closed instead.
    pub async fn restore(
        self: &Arc<Self>,
        access: &Access,
        path: Path,
        time: Timestamp,
    ) -> Done<Restored> {
        self.publish(None).await.ok();
        let (mut pending, mut linked) = (vec![(path.clone(), None, None)], BTreeMap::new());
        // Their times come last, since writing in them changes those.
        let mut directories = Vec::new();
        let mut restored = Restored::default();
        while let Some((at, after, mut shield)) = pending.pop() {
            let is_first = after.is_none();
            let (replica, relics) = self
                .ask_history(
                    access,
                    &at,
                    |section, path| Unearth(section, path, time, after.clone()),
                    |relics| (time < relics.since).then_some(relics.since),
                )
                .await?;
            if !relics.has_all_names {
                restored.names_since = restored.names_since.max(Some(relics.since));
            }
            let target = match relics.target {
                Some(target) => target,
                None if relics.has_all_names => return Err(AccessError::NotThen(at)),
                None if at == path => return Err(AccessError::Forgotten(relics.since)),
                None => continue,
            };
            let is_directory = target.item.kind() == Kind::Directory;
            if !is_directory && !target.is_kept {
                return Err(AccessError::Forgotten(relics.since));
            }
            if is_first && at == path {
                shield = self.restore_parents(access, &path, time, &mut restored).await?;
                restored.note_shield(&path, target.item.permissions(), shield);
            }
            if !is_directory {
                let done = self.bring_back(access, (at, replica), target, shield).await?;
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

            pending.extend(relics.rest.map(|rest| (at.clone(), Some(rest), shield)));
            let (mut files, mut links) = (Vec::new(), Vec::new());
            for relic in relics.inside {
                let (item, inner) = (&relic.item, at.join(&relic.item.name)?);
                restored.note_shield(&inner, item.permissions(), shield);
                let has_other_names = item.links > 1 && relic.is_kept && shield.is_none();
                match (item.kind(), linked.get(&item.id).filter(|_| has_other_names)) {
                    (Kind::Directory, _) => pending.push((inner, None, shield)),
                    (Kind::Graft, _) => {}
                    (_, Some(first)) => links.push((Path::clone(first), inner)),
                    (_, None) => {
                        linked.extend(has_other_names.then(|| (item.id, inner.clone())));
                        files.push(self.bring_back(access, (inner, replica), relic, shield));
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
        for (at, Relic { item, extended, .. }) in directories.into_iter().rev() {
            let now = self.stat(access, at).await?;
            let Attributes { accessed, modified, .. } = item.attributes;
            let times = Attributes { accessed, modified, ..Attributes::default() };
            self.amend(access, now.id, (times, extended)).await?;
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
    ) -> Done<Shield> {
        let (section, inner) = self.place_of(path);
        let (depth, mut shield) = (path.names().len(), None);
        // The directories above a section are there for good, and their history is another section's.
        for at in (depth - inner.names().len()..depth).map(|depth| path.prefix(depth)) {
            let unearth = |_, at| Unearth(section, at, time, None);
            let too_late = |relics: &Relics| (time < relics.since).then_some(relics.since);
            let (_, relics) = self.ask_history(access, &at, unearth, too_late).await?;
            let then = relics.target.map(|it| it.item).filter(|it| it.kind() == Kind::Directory);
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

    /// Makes the directory `path` with the permissions of `then`, or narrows the same user's that is there. Returns those that it has.
    async fn restore_directory(
        &self,
        access: &Access,
        path: &Path,
        then: Permissions,
    ) -> Done<Permissions> {
        let now = self.find(access, path.clone()).await?.filter(|it| it.kind() == Kind::Directory);
        let now = now.map(|it| it.permissions());
        let wanted = match now {
            Some(now) if now.has_other_owner_than(then) => now,
            Some(now) => now.narrowed_by(then),
            None => then,
        };
        if now != Some(wanted) {
            self.mkdir_all(access, path.clone(), Attributes::default().with_permissions(wanted))
                .await?;
        }
        Ok(wanted)
    }

    /// The content that the `count` versions of the conflict at `path` have come from, if the local replica remembers it.
    pub async fn ancestor(&self, path: &Path, count: usize) -> Done<Option<Content>> {
        let (section, path) = self.place_of(path);
        self.server
            .look_into(section, move |state| state.ancestor((section, &path), count))
            .await
            .map_err(AccessError::Local)
    }

    /// The bytes of `content`, which is or was at `path`.
    pub fn download(self: &Arc<Self>, access: &Access, path: Path, content: Content) -> Download {
        Download::new(self, access, (path, self.server.me), content)
    }

    /// Forgets what is beyond `retention`. The history never takes more than a quarter of the room that there would be without it.
    pub(crate) async fn expire_history(
        &self,
        mut retention: Retention,
    ) -> pawl_storage::Result<()> {
        while let Ok(running) = self.server.running() {
            let (state, chunks) = (running.reader.state(), self.server.chunks.clone());
            if state.history_bytes() == 0 {
                break;
            }
            let has_expired;
            (has_expired, retention) = blocking(move || {
                retention.bytes = retention
                    .bytes
                    .min(chunks.room()?.available.saturating_add(state.history_bytes()) / 4);
                state.has_expired(retention, wall_clock()).map(|it| (it, retention))
            })
            .await?;
            if !has_expired || running.submit(Command::Expire(retention), None).await.is_err() {
                break;
            }
        }
        Ok(())
    }

    fn place_of(&self, path: &Path) -> (SectionId, Path) {
        let route = self.router.sections().route(path.clone().into());
        (route.base.section, route.path)
    }

    /// Asks the first replica that keeps the bodies at `path`, and whose history does not begin `too_late`. Failing that, the one whose
    /// history begins first answers.
    async fn ask_history<C: Call>(
        &self,
        access: &Access,
        path: &Path,
        call: impl Fn(SectionId, Path) -> C,
        too_late: impl Fn(&C::Reply) -> Option<Timestamp>,
    ) -> Done<(NodeId, C::Reply)> {
        let ((section, inner), roster, mut obstacles) =
            (self.place_of(path), self.router.roster(), BTreeMap::new());
        let mut partial = Vec::new();
        for replica in self
            .router
            .candidates(access, section, Purpose::Read)?
            .into_iter()
            .filter(|&it| roster.of(it).keeps(section))
        {
            let patience = if self.router.is_down(replica) { LEAST_WAIT } else { TIMEOUT };
            match timeout(patience, self.server.call(replica, call(section, inner.clone())))
                .await
                .unwrap_or(Err(Refusal::Late))
            {
                Ok(reply) => match too_late(&reply) {
                    Some(since) => partial.push((since, replica, reply)),
                    None => return Ok((replica, reply)),
                },
                Err(refusal) => drop(obstacles.insert(replica, refusal.into())),
            }
        }
        match partial.into_iter().min_by_key(|(since, ..)| *since) {
            Some((_, replica, reply)) => Ok((replica, reply)),
            None => {
                Err(AccessError::Unavailable(path.clone(), self.router.name_obstacles(&obstacles)))
            }
        }
    }

    async fn find(&self, access: &Access, path: Path) -> Done<Option<Item>> {
        match self.stat(access, path).await {
            Err(AccessError::File(FileError::NotFound(_))) => Ok(None),
            found => found.map(Some),
        }
    }

    async fn bring_back(
        self: &Arc<Self>,
        access: &Access,
        (path, replica): (Path, NodeId),
        Relic { item, extended, is_kept }: Relic,
        shield: Shield,
    ) -> Done<Outcome> {
        let content = item.content.clone().unwrap_or_default();
        let shield = shield.filter(|_| item.kind() != Kind::Symlink);
        let attributes =
            item.kept_attributes().with_permissions(shielded(item.permissions(), shield));
        let is_same = |now: &Item| {
            (now.kind(), &now.content, now.kept_attributes())
                == (item.kind(), &item.content, attributes)
        };
        if !is_kept {
            return Ok(Outcome::Lost(path));
        }
        let now = self.find(access, path.clone()).await?;
        let differs = !now.as_ref().is_some_and(is_same);
        if differs {
            let lease = match content.root() {
                Some(root) => {
                    Source::new(self, access, (path.clone(), replica), root)
                        .gather(&content)
                        .await?
                }
                None => self.server.chunks.lease(),
            };
            // Names that have been given since keep their bytes.
            let links = |now: &Item| if now.id == item.id { item.links } else { 1 };
            if now.is_some_and(|now| now.links > links(&now) && !now.is_directory()) {
                self.remove(access, path.clone()).await?;
            }
            self.put(access, (path.clone(), item.kind()), (content, lease), attributes).await?;
        }
        if !extended.is_empty() {
            self.amend(
                access,
                self.stat(access, path).await?.id,
                (Attributes::default(), extended),
            )
            .await?;
        }
        Ok(if differs { Outcome::Changed } else { Outcome::Unchanged })
    }

    async fn link_again(&self, access: &Access, first: Path, second: Path) -> Done<Outcome> {
        let file = self.stat(access, first).await?.id;
        match self.find(access, second.clone()).await? {
            Some(now) if now.id == file => return Ok(Outcome::Unchanged),
            Some(now) if now.is_directory() => return Err(FileError::IsADirectory(second).into()),
            Some(_) => self.remove(access, second.clone()).await?,
            None => {}
        }
        self.write(access, &Operation::Link(file, second.into()), &mut None)
            .await
            .map(|_| Outcome::Changed)
    }

    /// Gives `id` these attributes and extended attributes, besides those that it has.
    pub(crate) async fn amend(
        &self,
        access: &Access,
        id: ObjectId,
        (attributes, extended): (Attributes, Vec<(Bytes, Bytes)>),
    ) -> Done {
        let extended = extended
            .into_iter()
            .map(|(name, value)| Some(Extended { name, value: Some(value), exists: None }));
        for extended in extended.chain((attributes != Attributes::default()).then_some(None)) {
            self.write(
                access,
                &Operation::Amend(id, Amendment { rewrite: None, attributes, extended }.into()),
                &mut None,
            )
            .await?;
        }
        Ok(())
    }
}
