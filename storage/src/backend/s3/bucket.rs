//! The connection to a bucket, which all volumes of a node share.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{claims::Claims, health::Direction, objects::Objects, settings::S3Settings};
use crate::{Error, Result};

/// How often the claims are listed, and how often while the bucket fails.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// A node's prefix in a bucket.
pub struct Bucket {
    pub(super) objects: Objects,
    pub(super) claims: Claims,
    waiting: Semaphore,
    last_check: Mutex<Instant>,
}

impl Bucket {
    /// The most threads that wait for one bucket. A pool that is larger always has threads left for the disk.
    pub const MAX_WAITING: usize = 256;

    /// Connects, and claims the prefix for the directory of `claim_file`, where the claim is recorded.
    ///
    /// The first time, the node must be able to write, read, list and delete. Later it fails only if the bucket refuses
    /// to be read: the node has work that needs no bucket, and a full bucket must be able to shrink.
    pub fn open(settings: S3Settings, claim_file: &Path) -> Result<Arc<Self>> {
        let bucket = Self {
            objects: Objects::new(settings)?,
            claims: Claims::load(claim_file)?,
            waiting: Semaphore::new(Self::MAX_WAITING),
            last_check: Mutex::new(Instant::now()),
        };
        if claim_file.exists() {
            match bucket.objects.ping() {
                // A failure is reported by `problems`, and each check tries again.
                Ok(()) => _ = bucket.check_claims(),
                Err(Error::BucketOutage(..)) => {}
                Err(refusal) => return Err(refusal),
            }
        } else {
            bucket.objects.probe()?;
            bucket.check_claims()?;
        }
        Ok(Arc::new(bucket))
    }

    /// Checks that the bucket answers and accepts the credentials. Writes nothing, remotely or locally.
    pub fn require_access(settings: S3Settings) -> Result<()> {
        Objects::new(settings)?.list("probe").map(drop)
    }

    /// Deletes the claims of the node's other directories. Chunks that only they refer to will then be deleted.
    pub fn take_over(&self) -> Result<()> {
        self.claims.remove_others(&self.objects)
    }

    /// Takes one of the permits for threads that wait for the bucket. Fails if none is free.
    pub(super) fn admit(&self) -> Result<SemaphorePermit<'_>> {
        self.waiting.try_acquire().map_err(|_| self.objects.outage("too much is waiting for it"))
    }

    pub(super) fn is_readable(&self) -> bool {
        !self.objects.health.is_failing(Direction::Read)
    }

    pub(super) fn is_writable(&self) -> bool {
        !self.objects.health.is_failing(Direction::Write)
    }

    /// If a check is due, tests the bucket and lists the claims. Failures are reported by `problems`.
    pub(super) fn check(&self) {
        let is_failing = self.objects.health.failure().is_some();
        {
            let mut last_check = self.last_check.lock();
            if last_check.elapsed() < if is_failing { RETRY_INTERVAL } else { CHECK_INTERVAL } {
                return;
            }
            *last_check = Instant::now();
        }
        if self.is_readable() || self.objects.ping().is_ok() {
            self.check_claims().ok();
        }
    }

    fn check_claims(&self) -> Result<()> {
        let Self { objects, claims, .. } = self;
        // Only a write can show that writes work again.
        let claimed = if objects.health.is_failing(Direction::Write) {
            claims.renew(objects)
        } else {
            claims.token(objects).map(drop)
        };
        claims.is_sole_owner(objects)?;
        claimed?;
        // The listing may have shown that the claim is gone.
        claims.token(objects).map(drop)
    }

    pub(super) fn problems(&self) -> Vec<String> {
        let failure = self.objects.health.failure().map(|failure| {
            format!("{failure}; until the bucket works, this node cannot store files above 4 KiB, and can read them only if another replica has them")
        });
        let sharing = self.claims.has_others().then(|| {
            format!(
                "another directory of this node (a copy, a restored backup, or the original of those) has used the S3 bucket {:?}, so nothing is deleted there; once no other directory is needed, stop this node and run `pawl node take-bucket`",
                self.objects.bucket
            )
        });
        failure.into_iter().chain(sharing).collect()
    }
}
