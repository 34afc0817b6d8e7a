//! What each thread has last been told while the kernel walked a path for it.
//!
//! A request does not say how the kernel came to its inode: by a lookup in the same system call, by a name that it has cached,
//! or by no name at all, as through a bind mount. The thread's last request tells the first case from the others.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::{Caller, Errno, InodeId};

/// A request that comes later than this is taken to belong to another system call.
const SAME_CALL: Duration = Duration::from_secs(2);

/// The number of threads at which to forget the idle ones.
const MIN_CLEANUP: usize = 1024;

#[derive(Default)]
pub struct Walks {
    by_thread: HashMap<u32, Walk>,
    cleanup_at: usize,
}

struct Walk {
    at: Instant,
    /// The thread's last lookup, unless the kernel may cache that name.
    lookup: Option<UncachedLookup>,
    /// When the thread was given `ESTALE` to have the kernel walk again. It does that once for each system call.
    sent_back: Option<Instant>,
}

#[derive(Clone, Copy)]
pub struct UncachedLookup {
    pub id: InodeId,
    /// The mount's clock at the time.
    pub clock: u64,
    /// Set if the lookup has in truth failed, and was answered only to keep the name in the kernel.
    pub refusal: Option<Errno>,
}

impl Walks {
    fn of(&mut self, caller: Caller) -> &mut Walk {
        if self.by_thread.len() >= self.cleanup_at {
            self.by_thread.retain(|_, walk| walk.at.elapsed() < SAME_CALL);
            self.cleanup_at = MIN_CLEANUP.max(2 * self.by_thread.len());
        }
        let at = Instant::now();
        let walk = self.by_thread.entry(caller.thread).or_insert(Walk {
            at,
            lookup: None,
            sent_back: None,
        });
        walk.at = at;
        walk
    }

    pub fn note_lookup(&mut self, caller: Caller, lookup: Option<UncachedLookup>) {
        self.of(caller).lookup = lookup;
    }

    /// The clock at the lookup that has just led `caller` to `id`, if one has.
    pub fn looked_up(&self, caller: Caller, id: InodeId) -> Option<u64> {
        let walk =
            self.by_thread.get(&caller.thread).filter(|walk| walk.at.elapsed() < SAME_CALL)?;
        walk.lookup.filter(|lookup| lookup.id == id).map(|lookup| lookup.clock)
    }

    /// Fails, once, if the lookup that has led `caller` to `id` was in truth refused.
    pub fn take_refusal(&mut self, caller: Caller, id: InodeId) -> Result<(), Errno> {
        let Some(walk) = self.by_thread.get_mut(&caller.thread) else { return Ok(()) };
        let refused = walk.lookup.take_if(|lookup| lookup.id == id && lookup.refusal.is_some());
        refused.and_then(|lookup| lookup.refusal).map_or(Ok(()), Err)
    }

    pub fn note_sent_back(&mut self, caller: Caller) {
        let walk = self.of(caller);
        walk.lookup = None;
        walk.sent_back = Some(walk.at);
    }

    /// Whether the kernel may be on its second and last try for `caller`.
    pub fn was_sent_back(&self, caller: Caller) -> bool {
        let sent_back = self.by_thread.get(&caller.thread).and_then(|walk| walk.sent_back);
        sent_back.is_some_and(|at| at.elapsed() < SAME_CALL)
    }

    /// Notes that the system call of `caller` is over.
    pub fn end(&mut self, caller: Caller) {
        self.by_thread.remove(&caller.thread);
    }
}
