//! Bringing inodes up to date.
//!
//! Reads take no lock. A read that overlaps a change of its inode may be older than that change, and is retried.

use std::{sync::Arc, time::Duration};

use parking_lot::MutexGuard;
use pawl_protocol::{plan, reading::Wanted};
use pawl_runtime::{Access, AccessError, Seen};
use pawl_storage::{
    backend::MemoryChunks,
    body::{Chunks, Patch},
    model::{Attributes, Content, Item, Name, NodeId, ObjectId, Occupant},
    replica::{Answer, Route},
};

use crate::{
    Caller, Errno, Filesystem, Intent, Named, Result,
    inode::{Identity, Inode, InodeId, Link, Moment, Shown, extended_of},
    inodes::Inodes,
    read_ahead::ReadAhead,
    tail,
    walks::UncachedLookup,
};

/// How often a read is tried while local changes keep racing with it. After that, the local state stands.
pub const ATTEMPTS: usize = 3;

/// A replica's answer, with the moment at which it was asked for.
pub struct Reply {
    pub answer: Answer,
    pub replica: NodeId,
    pub began: Moment,
}

/// The result of reading one name.
pub struct Lookup {
    pub found: Option<Found>,
    /// The replica that answered, or `None` if the directory itself is gone.
    pub replica: Option<NodeId>,
    pub began: Moment,
}

/// An object, as a read has found it.
#[derive(Clone)]
pub struct Found {
    pub identity: Identity,
    pub shown: Shown,
    pub replica: NodeId,
    pub began: Moment,
}

/// How an inode compares with what was found.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    /// The inode has the version that was found, or a newer one.
    Same,
    /// The inode has an older version.
    Older,
    /// The inode has changed since the read began, so the read proves nothing.
    Raced,
}

/// Whether an open inode may grow by a remote append. Allow it only if the kernel will be told the new size.
#[derive(Clone, Copy, PartialEq)]
pub enum Growth {
    Allowed,
    Refused,
}

impl Found {
    /// Describes `occupant`, which is one of the objects that are shown as `item`.
    pub fn new(item: Item, occupant: &Occupant, replica: NodeId, began: Moment) -> Self {
        let identity = Identity { object: occupant.id, ..Identity::of_item(&item) };
        let shown = Shown {
            content: item.content.unwrap_or_default(),
            append_log: item.append_log,
            attributes: item.attributes,
            links: item.links,
            extended: extended_of(occupant),
            slot: occupant.slot.clone(),
            has_losers: occupant.object.is_conflict(),
        };
        Self { identity, shown, replica, began }
    }
}

impl Filesystem {
    /// Looks up `name` in `directory`.
    ///
    /// If a lookup fails, the kernel drops the name with all that is mounted on it or below. So a name that it knows is confirmed
    /// even if no replica can answer, and the request that follows gets the error.
    pub async fn lookup(&self, caller: Caller, directory: InodeId, name: &[u8]) -> Result<Named> {
        let link = (directory, Name::new(name).map_err(|error| self.errno(error))?);
        let outcome = self.look_up_on_replica(caller, link.clone()).await;
        let mut inodes = self.inodes.lock();
        let (named, refusal) = match (outcome, inodes.at(&link)) {
            (Err(errno @ (Errno::STALE | Errno::IO)), Some(known)) => {
                (self.hand_out(&mut inodes, link, known, None)?, Some(errno))
            }
            (outcome, _) => (outcome?, None),
        };
        let lookup = UncachedLookup { id: named.inode, clock: inodes.tick(), refusal };
        inodes.walks.note_lookup(caller, named.lease.is_zero().then_some(lookup));
        Ok(named)
    }

    async fn look_up_on_replica(&self, caller: Caller, link: Link) -> Result<Named> {
        self.publish_other_mounts().await;
        let mut attempts = 0;
        loop {
            attempts += 1;
            if let Some(named) = self.look_up_deferred(&link) {
                return named;
            }
            let Lookup { found, replica, began } = self.find(caller, &link).await?;
            let Some(found) = found else {
                self.inodes.lock().note_absence(link, replica, began);
                return Err(Errno::NOENT);
            };
            if self.is_stuck_in_other_mount(found.identity.object) {
                return Err(Errno::STALE);
            }
            let known = self.inodes.lock().current(found.identity);
            let verdict = match known {
                Some(id) => match self.compare(id, &found, Growth::Allowed).await? {
                    // Its order of the lines is for the readers that it has.
                    Verdict::Same
                        if self
                            .inode(id)
                            .is_ok_and(|it| it.tail.is_some() && it.dirty.is_none()) =>
                    {
                        Verdict::Older
                    }
                    verdict => verdict,
                },
                None if self.inodes.lock().last_dropped > began.clock => Verdict::Raced,
                None => Verdict::Older,
            };
            if verdict == Verdict::Raced && attempts < ATTEMPTS {
                continue;
            }
            let older = if verdict == Verdict::Older { known } else { None };
            if let Some(id) = older {
                self.invalidate(id);
            }
            if let Some(id) = known
                && self.await_old_name(id, &link, verdict).await
                && attempts < ATTEMPTS
            {
                continue;
            }
            let mut inodes = self.inodes.lock();
            let id = inodes.enter(found, older);
            return self.hand_out(&mut inodes, link, id, Some(began));
        }
    }

    fn look_up_deferred(&self, link: &Link) -> Option<Result<Named>> {
        let mut inodes = self.inodes.lock();
        let id =
            inodes.at(link).filter(|&id| inodes.get(id).is_ok_and(|it| it.deferred.is_some()))?;
        Some(self.hand_out(&mut inodes, link.clone(), id, None))
    }

    pub(crate) fn route(&self, (directory, name): &Link) -> Result<Route> {
        let base = self.object(*directory)?;
        if !base.is_directory() {
            return Err(Errno::NOTDIR);
        }
        Ok(Route { base, path: name.clone().into() })
    }

    pub(crate) fn object(&self, id: InodeId) -> Result<ObjectId> {
        Ok(self.inode(id)?.identity.object)
    }

    /// Reads one route from a replica, or from the directory cache.
    pub(crate) async fn query(&self, caller: Caller, wanted: Wanted) -> Result<Reply> {
        let access = self.refusals.terms(&self.access, caller);
        self.query_with(&access, wanted).await.map_err(|error| self.refuse(caller, error))
    }

    pub(crate) async fn query_with(
        &self,
        access: &Access,
        wanted: Wanted,
    ) -> Result<Reply, AccessError> {
        let since = self.cache_valid_since();
        let mut began = self.inodes.lock().now();
        let Seen { replica, mut reading, age } = self.backend.read(access, since, wanted).await?;
        began.at = began.at.checked_sub(age).unwrap_or(began.at);
        self.notice_arrivals();
        let answer = reading.answers.swap_remove(0);
        plan::require_path(&answer)?;
        let narrowed = self.inodes.lock().note_narrowing(&answer);
        narrowed.into_iter().for_each(|id| self.invalidate(id));
        Ok(Reply { answer, replica, began })
    }

    /// The time after which cached directory pages are valid. `None` if the cache must not be used, because it would
    /// miss another mount's writes.
    pub(crate) fn cache_valid_since(&self) -> Option<Duration> {
        self.notice_arrivals();
        self.is_alone().then(|| self.inodes.lock().epoch_began)
    }

    /// Reads what is at `link`. Where several objects are shown as one, it prefers the object that the kernel knows.
    pub(crate) async fn find(&self, caller: Caller, link: &Link) -> Result<Lookup> {
        let wanted = Wanted::Lookup(self.route(link)?);
        let Reply { answer, replica, began } = self.query(caller, wanted).await?;
        let lookup = |found| Lookup { found, replica: answer.last().map(|_| replica), began };
        let (entry, item) = match answer.target() {
            Some((Some(entry), item)) => (entry, item),
            // The name is that of a section.
            Some((None, item)) => {
                return Ok(lookup(Some(Found::new(item, &answer.root, replica, began))));
            }
            None => return Ok(lookup(None)),
        };
        let mut inodes = self.inodes.lock();
        let known = inodes.at(link).and_then(|id| inodes.get(id).ok()).filter(|known| {
            let is_being_written = known.dirty.is_some() && !item.id.is_directory() && !item.loser;
            is_being_written || stands_for(&item, known.identity.object)
        });
        let known = known.and_then(|known| entry.occupant(known.identity.object));
        let occupant = known.or(entry.occupant(item.id));
        Ok(lookup(occupant.map(|occupant| Found::new(item, occupant, replica, began))))
    }

    /// Brings `id` up to date by its object id, whatever its name is now. For an open file, an unreachable replica is
    /// no error: the file keeps its version.
    pub(crate) async fn update(&self, caller: Caller, id: InodeId) -> Result {
        for _ in 0..ATTEMPTS {
            let (object, is_open_file, began) = {
                let mut inodes = self.inodes.lock();
                let began = inodes.now();
                let inode = inodes.get(id)?;
                if inode.dirty.is_some()
                    || inode.orphan
                    || inode.has_lost_writes
                    || inode.identity.loser.is_some()
                {
                    return Ok(());
                }
                (inode.identity.object, !inode.handles.is_empty() && !inode.is_directory(), began)
            };
            let wanted = Wanted::Lookup(object.into());
            let reply = if is_open_file {
                let without_wait = Access { wait: Duration::ZERO, ..self.access.clone() };
                self.query_with(&without_wait, wanted).await.ok()
            } else {
                Some(self.query(caller, wanted).await?)
            };
            let verdict = match reply.as_ref().and_then(|reply| reply.found(object)) {
                Some(found) => match self.compare(id, &found, Growth::Allowed).await {
                    Err(_) if is_open_file => Verdict::Older,
                    verdict => verdict?,
                },
                None => Verdict::Older,
            };
            let mut inodes = self.inodes.lock();
            let verified = inodes.if_current(began);
            let inode = inodes.get(id)?;
            if verdict == Verdict::Same {
                break;
            }
            if inode.changed <= began.clock {
                inode.is_outdated |= is_open_file;
                inode.verified = verified;
                if reply.is_some_and(|reply| reply.answer.gone().is_some()) {
                    inodes.change(id)?.shown.links = 0;
                }
                break;
            }
        }
        Ok(())
    }

    /// Brings `id` to the newest version for an `open` that has come by no name, as through a bind mount. The kernel cannot be
    /// led to another inode then, so the handles that are open go along, unless one of them needs its version.
    pub(crate) async fn update_for_open(&self, caller: Caller, id: InodeId) -> Result {
        let is_fixed = |inode: &Inode| {
            inode.dirty.is_some()
                || inode.orphan
                || inode.identity.loser.is_some()
                || inode.is_open_to(Intent::needs_its_version)
        };
        if is_fixed(&*self.inode(id)?) {
            return Ok(());
        }
        let object = self.object(id)?;
        let reply = self.query(caller, Wanted::Lookup(object.into())).await?;
        let Some(found) = reply.found(object) else { return Ok(()) };
        let mut inodes = self.inodes.lock();
        if inodes.adopt(id, &found, None) == Verdict::Older && !is_fixed(inodes.get(id)?) {
            self.replace_version(inodes, id, &found);
        }
        Ok(())
    }

    /// Gives `id` the version that was `found`, and tells the kernel.
    pub(crate) fn replace_version(
        &self,
        mut inodes: MutexGuard<'_, Inodes>,
        id: InodeId,
        found: &Found,
    ) {
        inodes.replace_version(id, found);
        if let Ok(inode) = inodes.get(id)
            && !inode.handles.is_empty()
        {
            inode.source = self.chunks.source(&found.shown.content, found.replica);
        }
        let lease = inodes.leased.remove(&id);
        drop(inodes);
        self.end_leases(lease.map(|until| (id, until)));
    }

    /// Compares `id` with `found`. Updates the inode if the content is the same, if no handle keeps it from following, or if it
    /// was appended to and `how` allows that.
    pub(crate) async fn compare(&self, id: InodeId, found: &Found, how: Growth) -> Result<Verdict> {
        let old = {
            let mut inodes = self.inodes.lock();
            let verdict = inodes.adopt(id, found, None);
            if verdict == Verdict::Older && inodes.get(id)?.may_follow(&found.shown) {
                self.replace_version(inodes, id, found);
                return Ok(Verdict::Same);
            }
            // A writer at offsets could overwrite the appended bytes without knowing.
            let may_grow = inodes.get(id).ok().filter(|it| !it.is_open_to(Intent::overwrites));
            let Some(inode) = may_grow else { return Ok(verdict) };
            let tail_lags = inode.dirty.is_none()
                && inode.tail.as_ref().is_some_and(|it| !it.log.covers(&found.shown.append_log));
            if verdict == Verdict::Raced || (verdict == Verdict::Same && !tail_lags) {
                return Ok(verdict);
            }
            Some(inode.shown.content.clone()).filter(|_| inode.tail.is_none())
        };
        if how == Growth::Refused {
            return Ok(Verdict::Older);
        }
        let verdict = match old {
            Some(old) => self.grow(id, &old, found).await?,
            None => Verdict::Older,
        };
        if verdict == Verdict::Older {
            Box::pin(tail::follow(self, id, found)).await
        } else {
            Ok(verdict)
        }
    }

    /// Updates `id` to `found`, if that begins with the inode's content `old`.
    async fn grow(&self, id: InodeId, old: &Content, found: &Found) -> Result<Verdict> {
        let new = &found.shown.content;
        if new.size() <= old.size() {
            return Ok(Verdict::Older);
        }
        // Equal bytes give equal content, so cutting to the old size detects an append from a chunk or two.
        let source = self.chunks.source(new, found.replica);
        let mut cut = Patch::new(new.size());
        cut.resize(old.size());
        let scratch = Chunks::new(Arc::new(MemoryChunks::default()));
        let cut = Arc::new(cut.into());
        let spliced = self.splice(&scratch, new.clone(), source.as_deref(), cut, None);
        let (prefix, ..) = spliced.await.map_err(|error| self.errno(error))?;
        let mut inodes = self.inodes.lock();
        let verdict = inodes.adopt(id, found, Some(&prefix));
        if let Some(inode) = inodes.get(id).ok().filter(|inode| inode.shown.content == *new) {
            inode.source = source;
            inodes.prune(id);
        }
        Ok(verdict)
    }
}

impl Reply {
    /// What the answer has of `object`, which was asked for by its id.
    pub fn found(&self, object: ObjectId) -> Option<Found> {
        let item = match self.answer.last() {
            Some(entry) => entry.items().into_iter().find(|item| stands_for(item, object)),
            None => self.answer.target().map(|(_, root)| root),
        };
        Some(Found::new(item?, self.answer.object(object)?, self.replica, self.began))
    }
}

fn stands_for(item: &Item, object: ObjectId) -> bool {
    (item.id.is_directory() && object.is_directory())
        || item.siblings.iter().any(|(id, _)| *id == object)
}

impl Inodes {
    /// Updates `id` to `found` if the inode's content equals `prefix` or, without one, the content that was found.
    pub fn adopt(&mut self, id: InodeId, found: &Found, prefix: Option<&Content>) -> Verdict {
        let clock = self.tick();
        let has_deferred =
            found.identity.object.is_directory() && self.deferred().any(|(_, parent)| parent == id);
        let verified = self.if_current(found.began);
        let Ok(inode) = self.get(id) else { return Verdict::Raced };
        if inode.dirty.is_none() {
            if inode.changed > found.began.clock {
                return Verdict::Raced;
            }
            if inode.shown.content != *prefix.unwrap_or(&found.shown.content) {
                return Verdict::Older;
            }
            let mut shown = found.shown.clone();
            if has_deferred || inode.touched > found.began.clock {
                let Attributes { modified, changed, .. } = inode.shown.attributes;
                shown.attributes = Attributes { modified, changed, ..shown.attributes };
            }
            // A replica that lacks some of a directory's changes cannot count its subdirectories.
            if inode.is_directory() && (shown.links == 1 || inode.touched > found.began.clock) {
                shown.links = inode.shown.links.max(1);
            }
            if inode.shown != shown {
                inode.shown = shown;
                inode.changed = clock;
            }
            inode.replica = found.replica;
            inode.orphan = false;
            inode.is_outdated = false;
        }
        inode.verified = verified;
        self.log(id);
        Verdict::Same
    }

    /// Gives `id`, which is not dirty, the version that was `found`.
    fn replace_version(&mut self, id: InodeId, found: &Found) {
        let Ok(inode) = self.get(id) else { return };
        inode.shown.content = found.shown.content.clone();
        inode.source = None;
        inode.tail = None;
        inode.read_ahead = ReadAhead::default();
        inode.distrust_kernel();
        inode.changed = inode.changed.min(found.began.clock);
        self.adopt(id, found, None);
        self.change(id).ok();
    }

    /// Returns the current inode of `found`. Gives it another inode if there is none, or if the current one is `older` and
    /// has not changed since the read began.
    pub fn enter(&mut self, found: Found, older: Option<InodeId>) -> InodeId {
        let Found { identity, began, .. } = found;
        if let Some(id) = self.current(identity) {
            let is_unchanged = |inode: &mut Inode| inode.changed <= began.clock;
            if Some(id) != older || !self.get(id).is_ok_and(is_unchanged) {
                return id;
            }
        }
        if let Some(id) = self.unused(identity) {
            let number = self.number_for(identity, id);
            self.replace_version(id, &found);
            self.make_current(id);
            if let Ok(inode) = self.get(id) {
                inode.number = number;
            }
            return id;
        }
        let verified = self.if_current(began).filter(|began| self.last_dropped <= began.clock);
        self.insert(Inode { verified, ..Inode::new(identity, found.shown, found.replica) })
    }
}
