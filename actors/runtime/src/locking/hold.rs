//! The keys that one request has, or wants.

use std::{sync::Arc, time::Duration};

use pawl_protocol::locks::{Asker, LockUser, Want};
use pawl_storage::model::{LockKey, LockMode, ObjectId, Vector};
use tokio::time::sleep;

use super::{LockRequest, lock::Lock};
use crate::env::{self, uptime};

/// Longer than a request beside a holder lets earlier ones go first.
const TURN_KEPT: Duration = Duration::from_millis(150);

/// One request's place in the queue of one key, and then its hold on that. Dropping it ends either.
pub(super) struct Claim {
    pub lock: Arc<Lock>,
    pub want: Want,
    ticket: u64,
}

impl Claim {
    pub fn new(lock: Arc<Lock>, request: LockRequest<'_>) -> Self {
        let LockRequest { user, process, mode, is_holder, is_interrupted } = request;
        let ticket = env::random();
        let asker = Asker::Local { ticket, user, process };
        Self {
            lock,
            want: Want { asker, mode, waits: is_interrupted.is_some(), is_holder },
            ticket,
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.lock.state.lock();
        state.withdraw(&self.want);
        state.release(self.ticket);
        let mut notes = self.lock.notes.lock();
        notes.last_used = uptime();
        notes.tied.remove(&self.ticket);
        drop((state, notes));
        self.lock.changed.notify_waiters();
    }
}

/// A lock on a whole file, against every other user on any node. Dropping it releases the lock.
pub struct Hold {
    /// Each with the tenure in which it was taken. `None` if no owner has granted the lock.
    claims: Option<Vec<(Claim, u64)>>,
    user: LockUser,
    mode: LockMode,
    /// Whether earlier holders may have written what the holder's caches lack.
    pub has_stale_caches: bool,
}

/// What a new holder may not have seen.
pub(super) struct News {
    /// The writes of holders on other nodes, and of those without a mount.
    pub inherited: Vector,
    /// Whether the last holder was on this node, with another mount.
    pub follows_other_mount: bool,
}

impl Hold {
    pub(super) fn new(request: LockRequest<'_>) -> Self {
        Self {
            claims: Some(Vec::new()),
            user: request.user,
            mode: request.mode,
            has_stale_caches: false,
        }
    }

    /// A shared lock that keeps nobody out.
    pub fn lapsed(user: LockUser) -> Self {
        Self { claims: None, user, mode: LockMode::Shared, has_stale_caches: false }
    }

    pub(super) fn add(&mut self, claim: Claim) {
        let tenure = claim.lock.notes.lock().tenure;
        self.claims.get_or_insert_default().push((claim, tenure));
    }

    fn locks(&self) -> impl Iterator<Item = &Lock> {
        self.claims.iter().flatten().map(|(claim, _)| &*claim.lock)
    }

    /// Whom it is for.
    pub fn user(&self) -> LockUser {
        self.user
    }

    /// How it was taken.
    pub fn mode(&self) -> LockMode {
        self.mode
    }

    /// The keys that it has.
    pub fn keys(&self) -> Vec<LockKey> {
        self.locks().map(|lock| lock.key.clone()).collect()
    }

    pub(super) fn object(&self) -> Option<ObjectId> {
        self.locks().last().map(|lock| lock.key.object)
    }

    fn files(&self) -> impl Iterator<Item = &Arc<Lock>> {
        self.claims
            .iter()
            .flatten()
            .map(|(claim, _)| &claim.lock)
            .filter(|lock| lock.key.name.is_none())
    }

    /// If its files are gone, keeps its turn at their name for a moment. Its holder is about to try again with a new file, and
    /// would otherwise always come after a node that removes that too.
    pub(super) fn keep_turn(&self) {
        if !self.files().all(|file| file.is_gone()) {
            return;
        }
        for (Claim { lock, want, .. }, _) in
            self.claims.iter().flatten().filter(|(it, _)| it.lock.key.name.is_some())
        {
            let (ticket, Asker::Local { user, process, .. }) = (env::random(), want.asker) else {
                continue;
            };
            let want = Want { asker: Asker::Local { ticket, user, process }, ..*want };
            lock.state.lock().restore(&want);
            let claim = Claim { lock: lock.clone(), want, ticket };
            tokio::spawn(async move {
                sleep(TURN_KEPT).await;
                drop(claim)
            });
        }
    }

    /// Has it keep the name only for as long as one of its files does. As on a disk, the next file there can then be locked.
    pub(super) fn tie_names(&self) {
        for (claim, _) in self.claims.iter().flatten().filter(|(it, _)| it.lock.key.name.is_some())
        {
            if !self.files().all(|file| file.is_gone()) {
                claim.lock.notes.lock().tied.insert(claim.ticket, self.files().cloned().collect());
            }
        }
    }

    /// Whether it has kept others out all along. An exclusive lock ends that by being broken, and a shared one by lapsing.
    pub fn is_intact(&self) -> bool {
        let is_held = |(Claim { lock, ticket, .. }, _): &(Claim, _)| {
            let is_held = lock.state.lock().is_held_by(*ticket);
            is_held || (lock.key.name.is_some() && self.files().all(|file| file.is_gone()))
        };
        self.claims.as_ref().is_some_and(|claims| claims.iter().all(is_held))
    }

    /// Whether another mount or node may have had the lock since this mount has last caught up.
    pub fn has_news(&self) -> bool {
        self.locks().any(|lock| lock.notes.lock().last_mount != Some(self.user.mount))
    }

    pub(super) fn news(&self) -> News {
        let mut news = News { inherited: Vector::default(), follows_other_mount: false };
        for lock in self.locks() {
            let notes = lock.notes.lock();
            if notes.last_mount != Some(self.user.mount) {
                news.inherited.join(&notes.inherited.joined(&notes.written));
                news.follows_other_mount |= notes.last_mount.is_some();
            }
        }
        news
    }

    /// Notes that the holder's mount has caught up, and has refreshed its caches.
    pub fn note_caught_up(&self) {
        for (claim, tenure) in self.claims.iter().flatten() {
            let mut notes = claim.lock.notes.lock();
            if notes.tenure == *tenure {
                notes.last_mount = Some(self.user.mount);
            }
        }
    }

    /// Notes what a holder without a mount has written, for the next holder to see.
    pub(crate) fn note_written(&self, written: &Vector) {
        for lock in self.locks() {
            let mut notes = lock.notes.lock();
            notes.written.join(written);
            notes.last_mount = None;
        }
    }
}
