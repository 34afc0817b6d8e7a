//! Starts the jobs that a volume's mounts share.

use std::{sync::Arc, time::Duration};

use pawl_runtime::{FileCache, Job, JobError, MountBackend, Supervised};

use crate::{mappings::MappingCollector, mounts::Mounts, writeback::Writeback};

/// Makes the cache that a volume's mounts will share, and starts the jobs that look after it. A host calls this for each volume.
pub fn start_file_cache(backend: MountBackend) -> (Arc<dyn FileCache>, Vec<Supervised>) {
    let mounts = Arc::new(Mounts::new(backend));
    let name = |what: &str| format!("the {what} of {}", mounts.backend.name());
    let for_writeback = mounts.clone();
    let jobs = vec![
        Supervised::job_from(name("writeback"), move || Writeback::new(for_writeback.clone())),
        Supervised::job(name("invalidator"), Invalidator(mounts.clone())),
        Supervised::job(name("collector of mapped pages"), MappingCollector(mounts.clone())),
    ];
    (mounts, jobs)
}

/// Invalidates what the kernel has cached when the local replica gets other nodes' updates.
#[derive(Clone)]
struct Invalidator(Arc<Mounts>);

impl Job for Invalidator {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let next_commit = self.0.backend.next_commit();
        self.0.all().iter().for_each(|mount| mount.notice_arrivals());
        next_commit.await;
        Ok(Duration::ZERO)
    }
}
