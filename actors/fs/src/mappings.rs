//! Collecting what programs write through mappings. Those pages are in the kernel, which would keep them for half a minute
//! and says nothing of them. So while a file is open in a way that allows such writes, the kernel is asked to write back.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_runtime::{Job, JobError};
use pawl_storage::model::ObjectId;
use tokio::time::{sleep, timeout};

use crate::{Caller, Filesystem, Intent, Result, mounts::Mounts, refresh};

const INTERVAL: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);

/// Has the kernel write back the mapped pages of each of `mounts` that could have any.
pub async fn collect_from(mounts: Vec<Arc<Filesystem>>) {
    let mappable =
        Vec::from_iter(mounts.into_iter().filter(|mount| mount.inodes.lock().has_mappable()));
    timeout(TIMEOUT, join_all(mappable.iter().map(|mount| collect(mount)))).await.ok();
}

/// Like [`collect_from`], before the lock on the file `locked` passes on. That is often the only file that may be mapped, and
/// dropping its pages is much quicker.
pub async fn collect_for_lock(mounts: Vec<Arc<Filesystem>>, locked: Option<ObjectId>) -> Result {
    let mut with_others = Vec::new();
    for mount in mounts {
        let mappable = mount.inodes.lock().mappable();
        if mappable.iter().any(|&(_, object)| Some(object) != locked) {
            with_others.push(mount);
            continue;
        }
        for (id, _) in mappable {
            refresh::drop_pages(&mount, id).await?;
        }
    }
    collect_from(with_others).await;
    Ok(())
}

async fn collect(mount: &Filesystem) {
    if let Some(write_back) = mount.attachment.kernel.write_back.get() {
        write_back().await;
    }
}

#[derive(Clone)]
pub struct MappingCollector(pub Arc<Mounts>);

impl Job for MappingCollector {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let mounts = &self.0;
        if !mounts.all().iter().any(|mount| mount.inodes.lock().has_mappable()) {
            mounts.mappable.wait().await;
        }
        sleep(INTERVAL).await;
        collect_from(mounts.all()).await;
        // The kernel now takes those pages for clean, so a crash would lose them. A failure is left to the write-back job.
        for mount in mounts.all() {
            let mapped = Vec::from_iter(mount.inodes.lock().unpublished().map(|(id, _)| id));
            for id in mapped {
                if mount.inode(id).is_ok_and(|inode| inode.is_open_to(Intent::may_map))
                    && !mount.is_cut_off()
                {
                    mount.publish(Caller::default(), id).await.ok();
                }
            }
        }
        Ok(Duration::ZERO)
    }
}
