//! New files. Most are written and closed at once, so their creation waits to go along with their
//! first bytes, and they cost one update instead of two. Until then a file is *unborn*, and only
//! this mount knows of it. Whatever needs a replica to know of it too has it born first.

use std::time::Duration;

use pawl_storage::model::{Attributes, Content, Kind, Name, ObjectId, Slot};

use super::{
    Caller, Done, Filesystem, InodeId,
    inode::{Identity, Inode, Link, Shown},
    inodes::{Absence, Inodes},
};
use crate::{
    protocol::plan::{Amendment, Operation},
    runtime::{env, wall_clock},
};

/// A name that was found free this long ago is taken to be free still.
const FREE_FOR: Duration = Duration::from_millis(100);

impl Filesystem {
    /// Makes an unborn file at `link`, if a lookup has just found that free.
    pub(super) fn conceive(
        &self,
        inodes: &mut Inodes,
        link: &Link,
        attributes: Attributes,
    ) -> Done<Option<InodeId>> {
        let free = inodes
            .take_absence(link)
            .filter(|(_, it)| it.noted.elapsed() < FREE_FOR && it.began.epoch == inodes.epoch);
        let Some((replica, Absence { began, .. })) = free.filter(|_| self.is_alone()) else {
            return Ok(None);
        };
        let (clock, now, parent) = (inodes.tick(), wall_clock(), inodes.get(link.0)?);
        self.require_writable(parent.identity.object.section)?;
        parent.shown.attributes = Attributes::written_at(now).or(parent.shown.attributes);
        parent.touched = clock;
        let attributes =
            attributes.inheriting(Kind::File, parent.attributes()).or(Attributes::created_at(now));
        let slot = Slot { directory: parent.identity.object, name: link.1.clone() };
        let object = ObjectId::fresh(slot.directory.section, Kind::File, env::random(), 0);
        let shown = Shown { attributes, links: 1, slot: Some(slot), ..Shown::default() };
        let (unborn, verified) = (Some(link.0), Some(began));
        let id = inodes.insert(Inode {
            unborn,
            verified,
            ..Inode::new(Identity::of(object), shown, replica)
        });
        inodes.soil(id, Attributes::default())?;
        self.volume.notifiers.writeback.notify();
        Ok(Some(id))
    }

    /// The operation that creates `id` with `amendment`, if it is unborn.
    pub(super) fn birth(&self, id: InodeId, amendment: &Amendment) -> Done<Option<Operation>> {
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(id)?;
        Ok(inode.unborn.and(inode.shown.slot.clone()).map(|mut slot| {
            // A section has taken the name meanwhile.
            if self.volume.router.sections().route(slot.clone().into()).base.section
                != slot.directory.section
            {
                slot.name =
                    Name::new(format!(".conflict-{}", inode.identity.object)).unwrap_or(slot.name);
            }
            let content =
                amendment.rewrite.as_ref().map_or(Content::default(), |it| it.content.clone());
            Operation::Add(
                slot,
                inode.identity.object,
                content,
                amendment.attributes.or(inode.shown.attributes),
            )
        }))
    }

    /// Has every unborn file born, without its bytes. It fails only for one that is among
    /// `concerned`, or in a directory that is. No object may be locked.
    pub(super) async fn bear_all(&self, caller: Caller, concerned: &[InodeId]) -> Done {
        let unborn = Vec::from_iter(self.inodes.lock().unborn());
        for (id, directory) in unborn {
            let is_stuck = |inode: &mut Inode| inode.dirt.as_ref().is_some_and(|dirt| dirt.stuck);
            if concerned.contains(&id) || concerned.contains(&directory) {
                self.bear(caller, id).await?;
            } else if !self.inodes.lock().get(id).is_ok_and(is_stuck) {
                // Its own failure must not shorten the caller's wait.
                self.bear(Caller::default(), id).await.ok();
            }
        }
        Ok(())
    }

    /// [`bear_all`](Self::bear_all), for an operation on `links`.
    pub(super) async fn bear_at(&self, caller: Caller, links: &[&Link]) -> Done {
        let known = links.iter().flat_map(|link| [Some(link.0), self.inodes.lock().at(link)]);
        let concerned = Vec::from_iter(known.flatten());
        self.bear_all(caller, &concerned).await
    }

    async fn bear(&self, caller: Caller, id: InodeId) -> Done {
        let Ok(_lock) = self.lock_to_change(id).await else { return Ok(()) };
        let Ok(Some(birth)) = self.birth(id, &Amendment::default()) else { return Ok(()) };
        let written = Box::pin(self.submit(caller, &birth, &mut None)).await;
        self.inodes.lock().soil(id, Attributes::default())?.stuck |= written.is_err();
        let written = written.map_err(|error| self.refuse(caller, error))?;
        self.inodes.lock().change(id)?.unborn = None;
        self.absorb(&written, None);
        Ok(())
    }
}
