//! Deferred creates. Most new files are written and closed at once, so the create is published with the first bytes, in
//! one update instead of two. Until then only this mount knows of the file. An operation that needs a replica to know
//! of it calls `publish_creates` first.

use std::time::Duration;

use pawl_protocol::plan::{Addition, Amendment, Operation};
use pawl_runtime::{random, wall_clock};
use pawl_storage::model::{Attributes, Kind, Name, ObjectId, Slot};

use crate::{
    Caller, Filesystem, InodeId, Result,
    inode::{Identity, Inode, Link, Shown},
    inodes::{Absence, Inodes},
};

/// How long a name that a lookup found free is assumed to stay free.
const FREE_FOR: Duration = Duration::from_millis(100);

impl Filesystem {
    /// Creates a file at `link` in this mount only. Returns `None` if the create cannot be deferred: the mount is not
    /// alone, no lookup has just found the name free, or the directory passes on an ACL.
    pub(crate) fn defer_create(
        &self,
        inodes: &mut Inodes,
        link: &Link,
        attributes: Attributes,
    ) -> Result<Option<InodeId>> {
        let Some(Absence { replica, began, noted, .. }) = inodes.take_absence(link) else {
            return Ok(None);
        };
        if noted.elapsed() >= FREE_FOR
            || began.epoch != inodes.epoch
            || !self.is_alone()
            || inodes.get(link.0)?.default_acl().is_some()
        {
            return Ok(None);
        }
        let clock = inodes.tick();
        let now = wall_clock();
        let parent = inodes.get(link.0)?;
        self.require_writable(parent.identity.object.section)?;
        parent.shown.attributes = Attributes::written_at(now).or(parent.shown.attributes);
        parent.touched = clock;
        let attributes =
            attributes.inheriting(Kind::File, parent.attributes()).or(Attributes::created_at(now));
        let slot = Slot { directory: parent.identity.object, name: link.1.clone() };
        let object = ObjectId::fresh(slot.directory.section, Kind::File, random(), 0);
        let shown = Shown { attributes, links: 1, slot: Some(slot), ..Shown::default() };
        let inode = Inode::new(Identity::of(object), shown, replica);
        let id = inodes.insert(Inode {
            stale_pages: None,
            deferred: Some(link.0),
            verified: Some(began),
            ..inode
        });
        inodes.mark_dirty(id, Attributes::default())?;
        self.mounts.writeback.notify();
        Ok(Some(id))
    }

    /// Returns the operation that creates `id` with `changes`, or `None` if its create is not deferred.
    pub(crate) fn as_create(&self, id: InodeId, changes: &Amendment) -> Result<Option<Operation>> {
        let directory = self.inode(id)?.deferred;
        let time = directory.and_then(|it| self.inode(it).ok()?.shown.attributes.changed);
        let inode = self.inode(id)?;
        let Some(mut slot) = inode.deferred.and(inode.shown.slot.clone()) else { return Ok(None) };
        let object = inode.identity.object;
        // A section has taken the name meanwhile.
        if self.backend.section_of(slot.clone().into()) != slot.directory.section {
            slot.name = Name::new(format!(".conflict-{object}")).unwrap_or(slot.name);
        }
        let content = changes.rewrite.as_ref().map(|rewrite| rewrite.content.clone());
        let attributes = changes.attributes.or(inode.shown.attributes);
        let append_log = changes.rewrite.as_ref().and_then(|rewrite| rewrite.append_log.clone());
        let content = content.unwrap_or_default();
        let file =
            Addition { slot, id: object, content, attributes, directory_time: time, append_log };
        Ok(Some(Operation::Add(file.into())))
    }

    /// Publishes every deferred create as an empty file. A failure is returned only if the file or its directory is in
    /// `concerned`. The caller must hold no object lock.
    pub(crate) async fn publish_creates(&self, caller: Caller, concerned: &[InodeId]) -> Result {
        let deferred = Vec::from_iter(self.inodes.lock().deferred());
        for (id, directory) in deferred {
            if concerned.contains(&id) || concerned.contains(&directory) {
                self.publish_create(caller, id).await?;
            } else if !self.inodes.lock().dirty_state(id).is_some_and(|dirty| dirty.stuck) {
                // Not as `caller`, whose own wait for a replica must not be cut short if this fails.
                self.publish_create(Caller::default(), id).await.ok();
            }
        }
        Ok(())
    }

    /// [`publish_creates`](Self::publish_creates), for an operation on `links`.
    pub(crate) async fn publish_creates_at(&self, caller: Caller, links: &[&Link]) -> Result {
        let known = links.iter().flat_map(|link| [Some(link.0), self.inodes.lock().at(link)]);
        let concerned = Vec::from_iter(known.flatten());
        self.publish_creates(caller, &concerned).await
    }

    async fn publish_create(&self, caller: Caller, id: InodeId) -> Result {
        let Ok(_lock) = self.lock_to_change(id).await else { return Ok(()) };
        let Ok(Some(create)) = self.as_create(id, &Amendment::default()) else {
            return Ok(());
        };
        let written = Box::pin(self.submit(caller, &create, &mut None)).await;
        self.inodes.lock().mark_dirty(id, Attributes::default())?.stuck |= written.is_err();
        let written = written.map_err(|error| self.refuse(caller, error))?;
        self.inodes.lock().change(id)?.deferred = None;
        self.apply_written(&written, None);
        Ok(())
    }
}
