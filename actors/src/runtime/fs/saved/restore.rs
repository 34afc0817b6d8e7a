//! Taking up the writes that an earlier start has saved.

use std::{collections::BTreeMap, sync::Arc};

use pawl_storage::{
    Result,
    table::{Space, Tables},
};
use tokio::time::Instant;

use super::{
    Saved,
    rows::{self, Loaded},
};
use crate::runtime::{
    Access, Volume, blocking,
    fs::{
        Caller, Done, Filesystem, InodeId,
        inode::{Identity, Inode, Measure, Numbering, Shown},
    },
};

impl Volume {
    /// Gives each entity that has saved writes a mount without a kernel, which holds them until they are published. The
    /// entity's reads then wait for them as for those of any other mount. Only the first call that succeeds does anything.
    pub(in crate::runtime::fs) async fn restore_saved_writes(&self) -> Result<()> {
        self.mounts
            .is_restored
            .get_or_try_init(|| Box::pin(self.load_saved_writes()))
            .await
            .copied()
    }

    async fn load_saved_writes(&self) -> Result<()> {
        let Some(host) = self.host.upgrade() else { return Ok(()) };
        let (views, server) = (host.setup.backends.views.clone(), self.server.clone());
        let load = move || {
            let tables = Tables::new(server.volume, Space::Client, views.snapshot());
            rows::load(&tables, &server.chunks)
        };
        let mut mounts = BTreeMap::new();
        for loaded in blocking(load).await? {
            let Some(Ok(volume)) = host.hosted(self.server.volume) else { return Ok(()) };
            let entity = &loaded.file.entity;
            let mount = mounts.entry(entity.clone()).or_insert_with(|| {
                let access = Access { entity: entity.clone(), ..Access::default() };
                Filesystem::start(volume, access, Caller::default(), Numbering(InodeId::ROOT))
            });
            // The inode has just been made, so it is there.
            mount.adopt_saved(loaded).await.ok();
        }
        self.mounts.keep_restored(mounts.into_values());
        self.notifiers.writeback.notify();
        Ok(())
    }
}

impl Filesystem {
    async fn adopt_saved(&self, Loaded { number, file, patch, blocks }: Loaded) -> Done {
        let replica = self.volume.router.selected().unwrap_or(self.volume.server.me);
        let shown = Shown {
            content: file.base,
            attributes: file.base_attributes,
            links: 1,
            slot: file.slot,
            ..Shown::default()
        };
        let mut files = self.saved.files.lock().await;
        let mut inodes = self.inodes.lock();
        // No listing of this mount will ask for the file, so any directory will do as its own.
        let unborn = file.is_new.then_some(InodeId::ROOT);
        let id = inodes
            .insert(Inode { unborn, ..Inode::new(Identity::of(file.object), shown, replica) });
        self.keep_body(&mut inodes, id)?;
        let dirt = inodes.soil(id, file.attributes)?;
        dirt.measure = patch.as_ref().map(Measure::of).unwrap_or_default();
        dirt.patch = patch.map(|patch| Arc::new(patch.into()));
        dirt.stuck = true;
        let since = dirt.since;
        let clock = Some(inodes.get(id)?.changed);
        files.insert(id, Saved { number, since, clock, last_attempt: Instant::now(), blocks });
        self.saved.recount(&files);
        Ok(())
    }
}
