//! Keeping the kernel from granting access by attributes that another node has narrowed.
//!
//! The kernel checks permissions against the attributes that it has cached, and only then looks up or opens a file.
//! That request can find bytes which were written after a `chmod`. The replica's answer has the new mode of everything
//! on the path, so the mount invalidates the old attributes. If the new mode may shut the caller out, `open` returns
//! `ESTALE`, and the kernel walks the path again. A lookup must never return that: the kernel would not retry it for
//! `mkdir`.

use pawl_storage::{
    model::{Path, Permissions},
    replica::Answer,
};
use tokio::time::Instant;

use crate::{
    Caller, Errno, InodeId, Intent, Result,
    inode::{Identity, LEASE, Narrowing},
    inodes::Inodes,
};

const READ: u32 = 0o4;
const WRITE: u32 = 0o2;
const SEARCH: u32 = 0o1;

impl Narrowing {
    /// Whether `caller` may lack some of the `rights`. The caller's other groups are not known here.
    fn may_refuse(&self, caller: Caller, rights: u32) -> bool {
        let Permissions { mode, owner, group } = self.permissions;
        let granted = if owner == Some(caller.user) {
            mode >> 6
        } else if group == Some(caller.group) {
            mode >> 3
        } else {
            mode >> 3 & mode
        };
        caller.user != 0 && granted & rights != rights
    }
}

impl Inodes {
    /// Notes the inodes for which `answer` has narrower permissions, and returns them. Their attributes must be invalidated.
    pub fn note_narrowing(&mut self, answer: &Answer) -> Vec<InodeId> {
        let mut narrowed = Vec::new();
        for occupant in answer.occupants() {
            let Some(id) = self.current(Identity::of(occupant.id)) else { continue };
            let Ok(inode) = self.get(id) else { continue };
            let permissions = occupant.permissions();
            let now = Instant::now();
            if !Permissions::of(occupant.id, inode.shown.attributes).exceeds(permissions) {
                inode.narrowing.take_if(|it| it.until <= now);
            // An older replica, or one part of a merged directory, can disagree for a long time. That counts once.
            } else if inode.narrowing.as_ref().is_none_or(|it| it.permissions != permissions) {
                let until = now + LEASE;
                inode.narrowing =
                    Some(Box::new(Narrowing { permissions, until, sent_back: Vec::new() }));
                self.narrowed_until = Some(until);
                narrowed.push(id);
            }
        }
        narrowed
    }

    /// Fails an `open` of `id` that the kernel may have allowed by attributes which were too wide.
    pub fn require_fresh_walk(&mut self, caller: Caller, id: InodeId, intent: Intent) -> Result {
        let rights = if intent.writes() { READ | WRITE } else { READ };
        if !self.send_back(caller, id, rights) {
            return Ok(());
        }
        self.note_second_walk(caller, id);
        Err(Errno::STALE)
    }

    /// Notes that `caller` is about to walk the path of `id` again, for whatever reason.
    pub fn note_second_walk(&mut self, caller: Caller, id: InodeId) {
        // The kernel tries only once more, so that try must not meet a broken name lease.
        self.no_leases_until = Some(Instant::now() + LEASE);
        self.walks.note_sent_back(caller);
        self.send_back(caller, id, READ | WRITE);
    }

    /// Returns whether `caller`, who wants `rights` to `id`, must walk its path again. Each thread is sent back only
    /// once.
    fn send_back(&mut self, caller: Caller, id: InodeId, mut rights: u32) -> bool {
        let now = Instant::now();
        if self.narrowed_until.is_none_or(|until| now >= until) {
            return false;
        }
        let mut must = false;
        let mut next = Some(id);
        // Names that have gone stale could form a cycle.
        for _ in 0..Path::MAX_LEN {
            let Some(inode) = next.and_then(|id| self.get(id).ok()) else { break };
            if let Some(narrowing) = &mut inode.narrowing
                && now < narrowing.until
                && narrowing.may_refuse(caller, rights)
                && !narrowing.sent_back.contains(&caller.thread)
            {
                narrowing.sent_back.push(caller.thread);
                must = true;
            }
            next = inode.links.last().map(|(directory, _)| *directory);
            rights = SEARCH;
        }
        must
    }
}
