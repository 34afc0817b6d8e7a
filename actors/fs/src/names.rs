//! Creating, linking, removing and renaming.

use std::{collections::BTreeSet, time::Duration};

use pawl_protocol::plan::{Creation, Onto, Operation, Removable};
use pawl_runtime::Written;
use pawl_storage::{
    model::{Attributes, Content, Entry, Kind, Name, ObjectId, Occupant, PathError, Update},
    replica::Answer,
};
use tokio::time::Instant;

use crate::{
    Caller, Errno, Filesystem, Handle, Intent, Named, Result, errno,
    inode::{InodeId, Link, MARGIN},
    lookup::Found,
    losers, name_locks, unnamed,
};

/// Something to create.
#[derive(Clone, Debug)]
pub enum New {
    /// A file, directory, pipe or socket, with its mode.
    Empty(Kind, u32),
    /// A device, with its mode and number.
    Device(Kind, u32, u32),
    /// A symbolic link, with its target.
    Symlink(Vec<u8>),
}

/// A name in a directory, as a caller gives it.
type At<'a> = (InodeId, &'a [u8]);

fn link_of((directory, name): At<'_>) -> Result<Link> {
    Ok((directory, Name::new(name).map_err(|error| errno::of_path(&error))?))
}

pub fn owned_by(Caller { user, group, .. }: Caller, mode: u32) -> Attributes {
    let mode = Some(mode & 0o7777);
    Attributes { mode, owner: Some(user), group: Some(group), ..Attributes::default() }
}

impl Filesystem {
    /// Creates something at a name that is free.
    pub async fn make(&self, caller: Caller, at: At<'_>, new: New) -> Result<Named> {
        let is_directory = matches!(new, New::Empty(Kind::Directory, _));
        let create = self.create_object(caller, at, new);
        let (link, found) = if is_directory {
            name_locks::exclusively(self, at, create).await
        } else {
            create.await
        }?;
        let began = found.began;
        let mut inodes = self.inodes.lock();
        let id = inodes.enter(found, None);
        self.hand_out(&mut inodes, link, id, Some(began))
    }

    /// Creates a file at a name that is free, and opens it. Its attributes may be cached like its name.
    pub async fn create(
        &self,
        caller: Caller,
        at: At<'_>,
        mode: u32,
        intent: Intent,
    ) -> Result<(Named, Handle)> {
        self.require_room(0).await?;
        // Closing a read-only handle publishes nothing, so its create cannot be deferred.
        if intent.writes() {
            let link = link_of(at)?;
            let mut inodes = self.inodes.lock();
            if let Some(id) =
                self.defer_create(&mut inodes, &link, owned_by(caller, mode & !caller.umask))?
            {
                let began = inodes.get(id)?.verified;
                let named = self.hand_out(&mut inodes, link, id, began)?;
                // Nobody else knows of it, so the kernel may keep its attributes too.
                let lease = named.lease.min(self.freshness(&mut inodes, id)?);
                inodes.leased.insert(id, Instant::now() + lease + MARGIN);
                return Ok((
                    Named { lease, ..named },
                    self.add_handle(&mut inodes, caller, id, intent)?,
                ));
            }
        }
        let (link, found) = self.create_object(caller, at, New::Empty(Kind::File, mode)).await?;
        let mut inodes = self.inodes.lock();
        let id = inodes.enter(found, None);
        Ok((
            self.hand_out(&mut inodes, link, id, None)?,
            self.add_handle(&mut inodes, caller, id, intent)?,
        ))
    }

    /// Like [`create`](Self::create), for a caller who relies on being the only one to succeed, as with `O_EXCL`.
    pub async fn create_new(
        &self,
        caller: Caller,
        at: At<'_>,
        mode: u32,
        intent: Intent,
    ) -> Result<(Named, Handle)> {
        name_locks::exclusively(self, at, self.create(caller, at, mode, intent)).await
    }

    /// Creates a file that has no name, as if in `directory`, and opens it. [`link`](Self::link) can give it a name.
    pub async fn create_unnamed(
        &self,
        caller: Caller,
        directory: InodeId,
        mode: u32,
        intent: Intent,
    ) -> Result<(Named, Handle)> {
        self.require_room(0).await?;
        let mut inodes = self.inodes.lock();
        let inode = unnamed::new_inode(caller, inodes.get(directory)?, mode);
        self.require_writable(inode.identity.object.section)?;
        let id = inodes.insert(inode);
        let handle = self.add_handle(&mut inodes, caller, id, intent)?;
        Ok((self.named(id, inodes.get(id)?, Duration::ZERO), handle))
    }

    /// Creates `new` on a replica, and returns it as a lookup would have found it.
    async fn create_object(&self, caller: Caller, at: At<'_>, new: New) -> Result<(Link, Found)> {
        let (kind, mode, bytes) = match new {
            New::Empty(kind, mode) => (kind, mode, Vec::new()),
            New::Device(kind, mode, number) => (kind, mode, number.to_be_bytes().to_vec()),
            New::Symlink(target) if target.len() > Content::MAX_INLINE => {
                return Err(errno::of_path(&PathError::PathTooLong));
            }
            New::Symlink(target) => (Kind::Symlink, 0o777, target),
        };
        let link = link_of(at)?;
        self.publish_creates_at(caller, &[&link]).await?;
        let content = Content::Inline(bytes.into());
        let umask = if kind == Kind::Symlink { 0 } else { caller.umask };
        let creation = Creation { kind, content, attributes: owned_by(caller, mode), umask };
        let create = Operation::Create(self.route(&link)?, creation);
        self.require_room(0).await?;
        let began = self.inodes.lock().now();
        let Written { answers, update, replica, .. } =
            self.change_names(caller, &create, &[&link]).await?;

        let update = update.ok_or(Errno::IO)?;
        let is_new = |id: &&_| answers[0].occupants().all(|known| known.id != **id);
        let new =
            Occupant::absent(*update.changes.keys().find(is_new).ok_or(Errno::IO)?).after(&update);
        let entry = Entry { name: link.1.clone(), version: update.vector(), occupants: vec![new] };
        let item = entry.items().pop().ok_or(Errno::IO)?;
        Ok((link, Found::new(item, &entry.occupants[0], replica, began)))
    }

    /// Gives the file `id` one more name.
    pub async fn link(&self, caller: Caller, id: InodeId, at: At<'_>) -> Result<Named> {
        name_locks::exclusively(self, at, self.add_name(caller, id, at)).await
    }

    async fn add_name(&self, caller: Caller, id: InodeId, at: At<'_>) -> Result<Named> {
        let link = link_of(at)?;
        self.publish_creates(caller, &[id, link.0]).await?;
        self.verify(caller, id).await?;
        let object = self.object(id)?;
        if object.is_directory() {
            return Err(Errno::PERM);
        }
        self.require_room(0).await?;
        // A loser shows beside every name of its file, so removing it from a tree of links would remove it from the original too.
        losers::detach_all_of(self, caller, id).await?;
        let _lock = self.lock_to_change(id).await?;
        if self.inode(id)?.is_unnamed {
            Box::pin(unnamed::give_name(self, caller, id, &link)).await?;
        } else {
            self.publish_locked(caller, id).await?;
            self.change_names(caller, &Operation::Link(object, self.route(&link)?), &[&link])
                .await?;
        }
        self.hand_out(&mut self.inodes.lock(), link, id, None)
    }

    /// Removes a name.
    pub async fn remove(&self, caller: Caller, at: At<'_>, removable: Removable) -> Result {
        let link = link_of(at)?;
        self.publish_creates_at(caller, &[&link]).await?;
        name_locks::keep_owned(self, caller, &link).await?;
        let _locks = self.lock_named(&[&link]).await;
        let remove = Operation::Remove(self.route(&link)?, removable);
        self.change_names(caller, &remove, &[&link]).await?;
        self.inodes.lock().remove_link(&link);
        Ok(())
    }

    /// Renames a file or directory. A file's writes are published first, so no replica shows the new name without them.
    pub async fn rename(&self, caller: Caller, from: At<'_>, to: At<'_>, onto: Onto) -> Result {
        self.move_name(caller, from, to, onto, None).await
    }

    /// Like [`rename`](Self::rename), and leaves a whiteout at the old name.
    pub async fn rename_leaving_whiteout(
        &self,
        caller: Caller,
        from: At<'_>,
        to: At<'_>,
        onto: Onto,
    ) -> Result {
        self.move_name(caller, from, to, onto, Some(owned_by(caller, 0))).await
    }

    async fn move_name(
        &self,
        caller: Caller,
        from: At<'_>,
        to: At<'_>,
        onto: Onto,
        whiteout: Option<Attributes>,
    ) -> Result {
        let (from, to) = (&link_of(from)?, &link_of(to)?);
        self.publish_creates_at(caller, &[from, to]).await?;
        let _locks = self.lock_named(&[from, to]).await;
        let moves = &[(from, to), (to, from)][..if onto == Onto::Exchange { 2 } else { 1 }];
        for (link, _) in moves {
            let known = self.inodes.lock().at(link);
            if let Some(id) = known {
                self.publish_locked(caller, id).await?;
            }
        }
        let (old, new) = (self.route(from)?, self.route(to)?);
        let rename = match whiteout {
            Some(attributes) => Operation::MoveLeavingWhiteout(old, new, onto, attributes),
            None => Operation::Move(old, new, onto),
        };
        if self.change_names(caller, &rename, &[from, to]).await?.update.is_some() {
            self.inodes.lock().rename(moves);
        }
        Ok(())
    }

    /// Locks the objects that the kernel knows at `links`. A file that was published while it was
    /// being removed would come back.
    async fn lock_named(&self, links: &[&Link]) -> Vec<impl Send + use<>> {
        let known = Vec::from_iter(links.iter().filter_map(|link| self.inodes.lock().at(link)));
        let mut locks = Vec::new();
        for object in BTreeSet::from_iter(known.into_iter().flat_map(|id| self.object(id))) {
            locks.push(self.objects.lock(object).await);
        }
        locks
    }

    pub(crate) async fn change_names(
        &self,
        caller: Caller,
        operation: &Operation,
        links: &[&Link],
    ) -> Result<Written> {
        let written = self.submit(caller, operation, &mut None).await;
        let written = written.map_err(|error| self.refuse(caller, error))?;
        let Some(update) = &written.update else { return Ok(written) };
        self.apply_written(&written, None);
        self.saved.delete_obsolete().await;
        let mut directories = Vec::from_iter(links.iter().map(|(directory, _)| *directory));
        directories.dedup();
        for directory in directories {
            let object = self.object(directory)?;
            let mut inodes = self.inodes.lock();
            if update.changes.contains_key(&object)
                && let count @ 2.. = &mut inodes.get(directory)?.shown.links
            {
                *count =
                    count.saturating_add_signed(subdirectories_gained(&written, update, object));
            } else {
                // The link count is unknown, or another part of a merged directory took the change.
                inodes.change(directory)?;
                drop(inodes);
                self.invalidate(directory);
            }
        }
        Ok(written)
    }
}

fn subdirectories_gained(written: &Written, update: &Update, parent: ObjectId) -> i32 {
    let is_inside = |it: &Occupant| it.slot.as_ref().is_some_and(|slot| slot.directory == parent);
    let gained = |&id: &ObjectId| {
        let known = written.answers.iter().flat_map(Answer::occupants).find(|known| known.id == id);
        let before = known.cloned().unwrap_or(Occupant::absent(id));
        -i32::from(is_inside(&before)) + i32::from(is_inside(&before.after(update)))
    };
    update.changes.keys().filter(|id| id.is_directory()).map(gained).sum()
}
