//! Keeping the kernel from granting access by attributes that another node has narrowed.
//!
//! The kernel checks permissions against the attributes that it has cached, and only then looks up or opens a file.
//! That request can find bytes which were written after a `chmod`. Its answer has the new mode of everything on the
//! way, so the mount takes the old attributes back. If the new ones may shut the caller out, his `open` gets `ESTALE`,
//! and the kernel walks the path again. A lookup must never get that: the kernel would not repeat it for `mkdir`.

use pawl_storage::{
    model::{Path, Permissions},
    replica::Answer,
};
use tokio::time::Instant;

use super::{
    Caller, Done, Errno, Filesystem, InodeId, Intent, coherence::LEASE, inode::Identity,
    inodes::Inodes,
};

const READ: u32 = 0o4;
const WRITE: u32 = 0o2;
const SEARCH: u32 = 0o1;

/// Permissions that an answer had for an inode, and that are narrower than those which the mount has shown.
pub struct Narrowing {
    permissions: Permissions,
    /// Until when a walk that was checked against the old ones may be under way.
    until: Instant,
    /// The threads that have been sent to walk their path again.
    sent_back: Vec<u32>,
}

impl Narrowing {
    /// Whether `caller` may lack some of the `rights`. His other groups are not known here.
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

impl Filesystem {
    /// Takes back the attributes of the inodes for which `answer` has narrower permissions.
    pub(super) fn notice_narrowing(&self, answer: &Answer) {
        let (mut inodes, mut narrowed) = (self.inodes.lock(), Vec::new());
        for occupant in answer.occupants() {
            let Some(id) = inodes.current(Identity::of(occupant.id)) else { continue };
            let Ok(inode) = inodes.get(id) else { continue };
            let (permissions, now) = (occupant.permissions(), Instant::now());
            if !Permissions::of(occupant.id, inode.shown.attributes).exceeds(permissions) {
                inode.narrowing.take_if(|it| it.until <= now);
            // An older replica, or one part of a merged directory, can disagree for a long time. That counts once.
            } else if inode.narrowing.as_ref().is_none_or(|it| it.permissions != permissions) {
                let until = now + LEASE;
                inode.narrowing =
                    Some(Box::new(Narrowing { permissions, until, sent_back: Vec::new() }));
                inodes.narrowed_until = until;
                narrowed.push(id);
            }
        }
        drop(inodes);
        narrowed.into_iter().for_each(|id| self.take_back(id));
    }

    /// Fails an `open` of `id` that the kernel may have allowed by attributes which were too wide.
    pub(super) fn require_fresh_walk(&self, caller: Caller, id: InodeId, intent: Intent) -> Done {
        let mut inodes = self.inodes.lock();
        let rights = if intent == Intent::Read { READ } else { READ | WRITE };
        if !inodes.send_back(caller, id, rights) {
            return Ok(());
        }
        // The kernel tries only once more, so that try must not meet a broken grant.
        inodes.wary_until = Instant::now() + LEASE;
        Err(Errno::STALE)
    }
}

impl Inodes {
    /// Notes that `caller` is about to walk the path of `id` again, for whatever reason.
    pub fn note_second_walk(&mut self, caller: Caller, id: InodeId) {
        self.send_back(caller, id, READ | WRITE);
    }

    /// Says whether `caller`, who wants `rights` to `id`, must walk its path again. If so, he need not a second time.
    fn send_back(&mut self, caller: Caller, id: InodeId, mut rights: u32) -> bool {
        let (now, mut must) = (Instant::now(), false);
        let mut next = Some(id).filter(|_| now < self.narrowed_until);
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
            (next, rights) = (inode.links.last().map(|(directory, _)| *directory), SEARCH);
        }
        must
    }
}
