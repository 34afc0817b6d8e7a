//! Bringing inodes up to date.
//!
//! Reads take no lock. One that overlaps a change of its inode may be older than that change, and
//! is made again.

use std::{sync::Arc, time::Duration};

use pawl_storage::{
    backend::MemoryChunks,
    body::{Chunks, Patch},
    model::{Attributes, Content, Entry, Item, Name, NodeId, ObjectId, Occupant},
    replica::{Answer, Route},
};

use super::{
    Caller, Done, Errno, Filesystem, Named,
    inode::{Identity, Inode, InodeId, Link, Moment, Shown, extended_of},
    inodes::Inodes,
};
use crate::{
    protocol::{plan, reading::Wanted},
    runtime::{Access, AccessError, mediator::recall::Seen},
};

/// How often a read is made before the changes that keep overtaking it are left to stand.
pub const ATTEMPTS: usize = 3;

/// An answer, with where and when it was asked for.
pub struct Look {
    pub answer: Answer,
    pub replica: NodeId,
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
pub enum Fit {
    /// It stands for that, or for something newer.
    Same,
    /// It stands for an older version.
    Older,
    /// It has changed since the read began.
    Overtaken,
}

/// Whether an open inode may take an append. The kernel must get to hear of its new size.
#[derive(Clone, Copy, PartialEq)]
pub enum Growth {
    Allowed,
    Refused,
}

impl Found {
    /// `item`, as the object `occupant`, which is one of those that it stands for.
    pub fn new(item: Item, occupant: &Occupant, replica: NodeId, began: Moment) -> Self {
        let identity = Identity { object: occupant.id, ..Identity::of_item(&item) };
        let shown = Shown {
            content: item.content.unwrap_or_default(),
            attributes: item.attributes,
            links: item.links,
            extended: extended_of(occupant),
            slot: occupant.slot.clone(),
        };
        Self { identity, shown, replica, began }
    }
}

impl Filesystem {
    /// What `name` stands for in `directory`.
    pub async fn lookup(&self, caller: Caller, directory: InodeId, name: &[u8]) -> Done<Named> {
        let link = (directory, Name::new(name).map_err(|error| self.errno(error))?);
        self.heed_other_mounts().await;
        let mut attempts = 0;
        loop {
            attempts += 1;
            if let Some(named) = self.look_up_unborn(&link) {
                return named;
            }
            let ((replica, began), found) = self.find(caller, &link).await?;
            let Some(found) = found else {
                self.inodes.lock().note_absence(link, replica, began);
                return Err(Errno::NOENT);
            };
            if self.is_stuck_in_twin(found.identity.object) {
                return Err(Errno::STALE);
            }
            let known = self.inodes.lock().current(found.identity);
            let fit = match known {
                Some(id) => self.compare(id, &found, Growth::Allowed).await?,
                None if self.inodes.lock().last_dropped > began.clock => Fit::Overtaken,
                None => Fit::Older,
            };
            if fit == Fit::Overtaken && attempts < ATTEMPTS {
                continue;
            }
            known.filter(|_| fit == Fit::Older).into_iter().for_each(|id| self.take_back(id));
            if let Some(id) = known
                && self.outlast_other_name(id, &link, fit).await
                && attempts < ATTEMPTS
            {
                continue;
            }
            let mut inodes = self.inodes.lock();
            let id = inodes.enter(found, known.filter(|_| fit == Fit::Older));
            return self.hand_out(&mut inodes, link, id, Some(began));
        }
    }

    fn look_up_unborn(&self, link: &Link) -> Option<Done<Named>> {
        let mut inodes = self.inodes.lock();
        let id =
            inodes.at(link).filter(|&id| inodes.get(id).is_ok_and(|it| it.unborn.is_some()))?;
        Some(self.hand_out(&mut inodes, link.clone(), id, None))
    }

    pub(super) fn route(&self, (directory, name): &Link) -> Done<Route> {
        let base = self.object(*directory)?;
        if !base.is_directory() {
            return Err(Errno::NOTDIR);
        }
        Ok(Route { base, path: name.clone().into() })
    }

    pub(super) fn object(&self, id: InodeId) -> Done<ObjectId> {
        Ok(self.inodes.lock().get(id)?.identity.object)
    }

    /// Asks the mediator about one route.
    pub(super) async fn look(&self, caller: Caller, wanted: Wanted) -> Done<Look> {
        let access = self.refusals.terms(&self.access, caller);
        self.look_on_terms(&access, wanted).await.map_err(|error| self.refuse(caller, error))
    }

    async fn look_on_terms(&self, access: &Access, wanted: Wanted) -> Result<Look, AccessError> {
        let (since, mut began) = (self.recalls_since(), self.inodes.lock().now());
        let Seen { replica, mut reading, age } =
            self.volume.recall((access, since), wanted, None).await?;
        began.at = began.at.checked_sub(age).unwrap_or(began.at);
        self.notice_arrivals();
        let answer = reading.answers.swap_remove(0);
        plan::require_path(&answer)?;
        self.notice_narrowing(&answer);
        Ok(Look { answer, replica, began })
    }

    /// What was read after this need not be read again. Another mount's writes would go unnoticed.
    pub(super) fn recalls_since(&self) -> Option<Duration> {
        self.notice_arrivals();
        self.is_alone().then(|| self.inodes.lock().revoked)
    }

    /// What is at `link` now, and the replica that says so unless the directory has gone. Where several
    /// objects are shown as one, that is the one that the kernel already knows.
    pub(super) async fn find(
        &self,
        caller: Caller,
        link: &Link,
    ) -> Done<((Option<NodeId>, Moment), Option<Found>)> {
        let Look { answer, replica, began } =
            self.look(caller, Wanted::Glance(self.route(link)?)).await?;
        let read = (answer.last().map(|_| replica), began);
        let (entry, item) = match answer.target() {
            Some((Some(entry), item)) => (entry, item),
            // The name is that of a section.
            top => {
                return Ok((
                    read,
                    top.map(|(_, item)| Found::new(item, &answer.root, replica, began)),
                ));
            }
        };
        let mut inodes = self.inodes.lock();
        let known = inodes.at(link).and_then(|id| inodes.get(id).ok()).filter(|known| {
            let is_being_written = known.dirt.is_some() && !item.id.is_directory() && !item.loser;
            is_being_written || stands_for(&item, known.identity.object)
        });
        let known = known.and_then(|known| entry.occupant(known.identity.object));
        let occupant = known.or(entry.occupant(item.id));
        Ok((read, occupant.map(|occupant| Found::new(item, occupant, replica, began))))
    }

    /// Brings `id` up to date, wherever it is. An open file is not failed for want of a replica:
    /// it has its version.
    pub(super) async fn update(&self, caller: Caller, id: InodeId) -> Done {
        for _ in 0..ATTEMPTS {
            let (object, is_open_file, began) = {
                let mut inodes = self.inodes.lock();
                let (began, inode) = (inodes.now(), inodes.get(id)?);
                if inode.dirt.is_some() || inode.orphan || inode.identity.loser.is_some() {
                    return Ok(());
                }
                (inode.identity.object, inode.opens > 0 && !inode.is_directory(), began)
            };
            let wanted = Wanted::Glance(object.into());
            let look = if is_open_file {
                let hasty = Access { wait: Duration::ZERO, ..self.access.clone() };
                self.look_on_terms(&hasty, wanted).await.ok()
            } else {
                Some(self.look(caller, wanted).await?)
            };
            let fit = match look.as_ref().and_then(|look| look.found(object)) {
                Some(found) => match self.compare(id, &found, Growth::Allowed).await {
                    Err(_) if is_open_file => Fit::Older,
                    fit => fit?,
                },
                None => Fit::Older,
            };
            let mut inodes = self.inodes.lock();
            let inode = inodes.get(id)?;
            if fit == Fit::Same {
                break;
            } else if inode.changed <= began.clock {
                inode.verified = Some(began);
                if look.is_some_and(|look| look.answer.gone().is_some()) {
                    inodes.change(id)?.shown.links = 0;
                }
                break;
            }
        }
        Ok(())
    }

    /// Compares `id` with `found`, and lets it take all that it can of that.
    pub(super) async fn compare(&self, id: InodeId, found: &Found, growth: Growth) -> Done<Fit> {
        let old = {
            let mut inodes = self.inodes.lock();
            let fit = inodes.adopt(id, found, None);
            match inodes.get(id) {
                // One who writes at offsets could overwrite the appended bytes without knowing.
                Ok(inode) if fit == Fit::Older && inode.opens > 0 && inode.overwriters == 0 => {
                    inode.shown.content.clone()
                }
                _ => return Ok(fit),
            }
        };
        let new = &found.shown.content;
        if growth == Growth::Refused || new.size() <= old.size() {
            return Ok(Fit::Older);
        }
        // Equal bytes give equal content, so this tells a prefix from a chunk or two.
        let (mut cut, source) = (Patch::new(new.size()), self.source(new, found.replica));
        cut.resize(old.size());
        let scratch = Chunks::new(Arc::new(MemoryChunks::default()));
        let spliced = self.splice(&scratch, (new.clone(), &source), Arc::new(cut.into()), None);
        let (prefix, ..) = spliced.await.map_err(|error| self.errno(error))?;
        let mut inodes = self.inodes.lock();
        let fit = inodes.adopt(id, found, Some(&prefix));
        if let Some(inode) = inodes.get(id).ok().filter(|inode| inode.shown.content == *new) {
            inode.source = source;
            inodes.tidy(id);
        }
        Ok(fit)
    }
}

impl Look {
    fn found(&self, object: ObjectId) -> Option<Found> {
        let items = self.answer.last().map(Entry::items);
        let item = match items {
            Some(items) => items.into_iter().find(|item| stands_for(item, object)),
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
    /// Makes `id` what was `found`, if it has the same content or else has `prefix`.
    pub fn adopt(&mut self, id: InodeId, found: &Found, prefix: Option<&Content>) -> Fit {
        let clock = self.tick();
        let has_unborn =
            found.identity.object.is_directory() && self.unborn().any(|(_, parent)| parent == id);
        let Ok(inode) = self.get(id) else { return Fit::Overtaken };
        if inode.dirt.is_none() {
            if inode.changed > found.began.clock {
                return Fit::Overtaken;
            }
            if inode.shown.content != *prefix.unwrap_or(&found.shown.content) {
                return Fit::Older;
            }
            let mut shown = found.shown.clone();
            if has_unborn || inode.touched > found.began.clock {
                let Attributes { modified, changed, .. } = inode.shown.attributes;
                shown.attributes = Attributes { modified, changed, ..shown.attributes };
            }
            // A replica that lacks some of a directory's changes cannot count its subdirectories.
            if inode.is_directory() && (shown.links == 1 || inode.touched > found.began.clock) {
                shown.links = inode.shown.links.max(1);
            }
            if inode.shown != shown {
                (inode.shown, inode.changed) = (shown, clock);
            }
            (inode.replica, inode.orphan) = (found.replica, false);
        }
        inode.verified = Some(found.began);
        Fit::Same
    }

    /// The inode for `found`: a new one, unless there is one that is not `older`.
    pub fn enter(&mut self, found: Found, older: Option<InodeId>) -> InodeId {
        let Found { identity, shown, replica, began } = found;
        if let Some(id) = self.current(identity) {
            let is_unchanged = |inode: &mut Inode| inode.changed <= began.clock;
            if Some(id) != older || !self.get(id).is_ok_and(is_unchanged) {
                return id;
            }
        }
        let verified = Some(began).filter(|began| self.last_dropped <= began.clock);
        self.insert(Inode { verified, ..Inode::new(identity, shown, replica) })
    }
}
