//! Restoring the writes that an earlier run of the node has saved.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use pawl_runtime::{Access, blocking};
use pawl_storage::{Result, model::Attributes};
use tokio::time::Instant;

use crate::{
    Attachment, Errno, Filesystem, InodeId,
    chunk_reader::ChunkReader,
    inode::{Identity, Inode, PatchSize, Shown},
    inodes::Inodes,
    mounts::Mounts,
    numbering::Numbering,
    saved::{
        Saved, SavedWrites,
        rows::{self, Loaded},
    },
};

/// A saved file, in the mount without a kernel that publishes it.
pub struct RestoredFile {
    mount: Weak<Filesystem>,
    /// It has the inode even once that is published, and the mount has gone.
    inodes: Arc<Mutex<Inodes>>,
    id: InodeId,
}

impl RestoredFile {
    /// Moves the file into the inode `id` of `heir`, for which a program still has it open.
    pub async fn move_to(self, heir: &Filesystem, id: InodeId) -> Result<(), Errno> {
        let object = self.inodes.lock().get(self.id)?.identity.object;
        let mount = self.mount.upgrade();
        let mut saved = None;
        let mut lock = None;
        if let Some(mount) = &mount {
            lock = Some(mount.objects.lock(object).await);
            let mut files = mount.saved.files.lock().await;
            saved = files.remove(&self.id);
            mount.saved.recount(&files);
        }
        let old = self.inodes.lock().remove(self.id).ok_or(Errno::STALE)?;
        drop(lock);

        let mut files = heir.saved.files.lock().await;
        let mut inodes = heir.inodes.lock();
        let inode = inodes.get(id)?;
        inode.shown.content = old.shown.content;
        inode.shown.append_log = old.shown.append_log;
        inode.shown.attributes = old.shown.attributes;
        let Some(dirty) = old.dirty else { return Ok(()) };
        if let Some(slot) = old.deferred.and(old.shown.slot) {
            let directory = heir.numbering.first_id(Identity::of(slot.directory));
            inode.deferred = Some(directory);
            inodes.add_link((directory, slot.name), id);
        }
        *inodes.mark_dirty(id, Attributes::default())? = dirty;
        files.extend(saved.map(|saved| (id, saved)));
        heir.saved.recount(&files);
        heir.mounts.writeback.notify();
        Ok(())
    }
}

impl Mounts {
    /// Gives each entity that has saved writes a mount without a kernel, which holds them until they are published. The
    /// entity's reads then wait for them as for those of any other mount. Only the first call that succeeds does anything.
    pub(crate) async fn restore_saved_writes(self: &Arc<Self>) -> Result<()> {
        self.is_restored.get_or_try_init(|| Box::pin(self.load_saved_writes())).await.copied()
    }

    async fn load_saved_writes(self: &Arc<Self>) -> Result<()> {
        let backend = self.backend.clone();
        let load = move || rows::load(&backend.stored_rows(), backend.chunks());
        let mut mounts = BTreeMap::new();
        for loaded in blocking(load).await? {
            let entity = &loaded.file.entity;
            let mount = mounts.entry(entity.clone()).or_insert_with(|| {
                let access = Access { entity: entity.clone(), ..Access::default() };
                Filesystem::start(
                    self.clone(),
                    access,
                    Attachment::default(),
                    Numbering::WHOLE_VOLUME,
                )
            });
            let number = loaded.number;
            let adopted = mount.saved.adopt(loaded, &mount.chunks).await;
            debug_assert!(adopted.is_ok(), "an inode that was just inserted is missing");
            let file = |id| RestoredFile {
                mount: Arc::downgrade(mount),
                inodes: mount.inodes.clone(),
                id,
            };
            self.restored_files.lock().extend(adopted.map(|id| (number, file(id))));
        }
        self.restored.lock().extend(mounts.into_values());
        self.writeback.notify();
        Ok(())
    }
}

impl SavedWrites {
    /// Makes a dirty inode for `loaded`, and notes that its rows are saved.
    async fn adopt(&self, loaded: Loaded, chunks: &ChunkReader) -> Result<InodeId, Errno> {
        let Loaded { number, file, patch, blocks } = loaded;
        let replica = self.backend.selected_replica().unwrap_or(self.backend.me());
        let shown = Shown {
            content: file.base,
            append_log: file.base_log,
            attributes: file.base_attributes,
            links: 1,
            slot: file.slot,
            ..Shown::default()
        };
        let mut files = self.files.lock().await;
        let mut inodes = self.inodes.lock();
        // No listing of this mount will ask for the file, so any directory will do as its parent.
        let deferred = file.is_new.then_some(InodeId::ROOT);
        let source = chunks.source(&shown.content, replica);
        let inode = Inode::new(Identity::of(file.object), shown, replica);
        let id = inodes.insert(Inode { deferred, source, lookups: 1, ..inode });
        let dirty = inodes.mark_dirty(id, file.attributes)?;
        dirty.patch_size = patch.as_ref().map(PatchSize::of).unwrap_or_default();
        dirty.patch = patch.map(|patch| Arc::new(patch.into()));
        dirty.appending = file.appending;
        dirty.stuck = true;
        dirty.saved_as = Some(number);
        let (since, rows) = (dirty.since, dirty.saved_rows.clone());
        rows.save(rows::deletion(self.backend.new_rows(), number, &blocks), || ());
        let clock = Some(inodes.get(id)?.changed);
        files
            .insert(id, Saved { number, since, clock, last_attempt: Instant::now(), blocks, rows });
        self.recount(&files);
        Ok(id)
    }
}
