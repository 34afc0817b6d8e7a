//! Keeping the kernel's caches from showing anything older than the entity has seen.
//!
//! The kernel may keep a name, and an inode's attributes, for a [`LEASE`]. It keeps pages for as
//! long as it likes, because an inode's bytes change only through it, or grow.
//!
//! Attributes can be invalidated at once. A name cannot: that call waits for a directory's lock,
//! whose holder may be waiting for us, and not even `kill -9` ends such a wait. But the kernel
//! checks permissions, so it cannot use a name without that inode's attributes. When it asks for
//! them, the name is verified too. If that has gone stale the answer is `ESTALE`, upon which the
//! kernel looks up the whole path again.
//!
//! That does not work for an open inode, since the kernel does not retry `fstat`. So an open inode gets no name lease.
//! If an earlier lease is broken, the request that is about to show the newer state waits for it to expire.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use pawl_protocol::consistency::Consistency;
use pawl_runtime::uptime;
use pawl_storage::model::ObjectId;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::{
    Caller, Errno, Filesystem, Named, Result, Stat,
    inode::{InodeId, LEASE, Link, MARGIN, Moment, NameLease},
    inodes::Inodes,
    lookup::{ATTEMPTS, Growth, Lookup, Verdict},
};

/// How many name leases are verified at once.
const CHECKS: usize = 16;

impl Filesystem {
    /// The attributes of `id`, and how long they may be cached.
    pub async fn stat(&self, caller: Caller, id: InodeId) -> Result<(Stat, Duration)> {
        self.verify(caller, id).await?;
        let mut inodes = self.inodes.lock();
        let lease = self.freshness(&mut inodes, id)?;
        inodes.leased.insert(id, Instant::now() + lease + MARGIN);
        Ok((inodes.get(id)?.stat(self.mounter, self.numbering), lease))
    }

    /// How much longer `id` may be shown without asking a replica.
    pub(crate) fn freshness(&self, inodes: &mut Inodes, id: InodeId) -> Result<Duration> {
        let epoch = inodes.epoch;
        let inode = inodes.get(id)?;
        let Some(verified) = inode.verified else { return Ok(Duration::ZERO) };
        let is_fresh = verified.epoch == epoch
            && !inode.live_name_lease().is_some_and(|lease| lease.broken)
            && (self.access.transaction.is_some()
                || !(self.mounts.has_duplicate_entity() || self.needs_replica()));
        Ok(if is_fresh { LEASE.saturating_sub(verified.at.elapsed()) } else { Duration::ZERO })
    }

    /// Whether every read must go to a replica, because of the consistency level or because other nodes use the entity.
    pub(crate) fn needs_replica(&self) -> bool {
        matches!(self.access.consistency, Consistency::Bounded(_) | Consistency::Strong)
            || self.backend.is_shared(&self.access.entity)
    }

    /// Makes `id` fresh enough to show. Returns `ESTALE` if the kernel may have reached it by a stale name.
    pub(crate) async fn verify(&self, caller: Caller, id: InodeId) -> Result {
        self.publish_other_mounts().await;
        let (is_leased, is_open) = {
            let mut inodes = self.inodes.lock();
            if !self.freshness(&mut inodes, id)?.is_zero() {
                return Ok(());
            }
            let inode = inodes.get(id)?;
            (inode.live_name_lease().is_some(), inode.opens > 0)
        };
        if is_leased && self.name_lease_holds(caller, id, Growth::Allowed).await? {
            return Ok(());
        }
        if is_leased && !is_open {
            self.return_estale(caller, id).await?;
        }
        self.update(caller, id).await
    }

    /// Returns `ESTALE` unless `id` is the newest version at its name. If the name has no lease, the kernel has just
    /// looked it up, and nothing is read.
    pub(crate) async fn verify_name(&self, caller: Caller, id: InodeId) -> Result {
        self.publish_other_mounts().await;
        self.notice_arrivals();
        if self.is_newest(id)? {
            return Ok(());
        }
        let holds = self.name_lease_holds(caller, id, Growth::Refused).await?;
        if holds { Ok(()) } else { self.return_estale(caller, id).await }
    }

    /// Whether `id` can be taken as the newest version without another read. The local replica reports its changes, and
    /// a far replica costs too much to ask at every `open`.
    fn is_newest(&self, id: InodeId) -> Result<bool> {
        let mut inodes = self.inodes.lock();
        let left = self.freshness(&mut inodes, id)?;
        let replica = inodes.get(id)?.replica;
        let may_skip_read = self.access.transaction.is_some()
            || replica == self.backend.me()
            || self.backend.is_far(replica);
        Ok(may_skip_read && !left.is_zero())
    }

    /// Whether the leased name of `id`, if there is one, still leads to it on a replica. If not, marks the lease broken.
    async fn name_lease_holds(&self, caller: Caller, id: InodeId, growth: Growth) -> Result<bool> {
        for _ in 0..ATTEMPTS {
            let (lease, identity, deferred) =
                self.inode(id).map(|it| (it.name_lease.clone(), it.identity, it.deferred))?;
            let (Some(lease), None) = (lease, deferred) else { break };
            if lease.broken {
                return Ok(false);
            }
            let Lookup { began, found, .. } = self.find(caller, &lease.link).await?;
            if let Some(found) = found.filter(|found| found.identity == identity)
                && self.compare(id, &found, growth).await? == Verdict::Same
            {
                break;
            }
            let mut inodes = self.inodes.lock();
            let inode = inodes.get(id)?;
            if inode.changed <= began.clock
                && let Some(lease) = &mut inode.name_lease
            {
                lease.broken = true;
                drop(inodes);
                self.invalidate(id);
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns `ESTALE`, so that the kernel looks up the name of `id` again. A thread that comes back without a lookup
    /// did not use the name (the inode is its working directory, say), and waits for the lease to expire instead.
    async fn return_estale(&self, caller: Caller, id: InodeId) -> Result {
        {
            let mut inodes = self.inodes.lock();
            // The kernel tries only once more, so that try must not meet another broken lease.
            inodes.no_leases_until = Some(Instant::now() + LEASE);
            let lease = &mut inodes.get(id)?.name_lease;
            let is_back = lease.as_ref().is_some_and(|lease| lease.told.contains(&caller.thread));
            lease.take_if(|lease| lease.until <= Instant::now());
            if !is_back {
                if let Some(lease) = lease {
                    lease.told.push(caller.thread);
                }
                inodes.note_second_walk(caller, id);
                return Err(Errno::STALE);
            }
        }
        self.await_expiry(id).await;
        Ok(())
    }

    /// Waits for the name lease of `id` to expire, unless the name is still right. Returns whether it waited.
    async fn await_expiry(&self, id: InodeId) -> bool {
        let until = self.inode(id).ok().and_then(|it| Some(it.live_name_lease()?.until));
        let Some(until) = until else { return false };
        let check = self.name_lease_holds(Caller::default(), id, Growth::Allowed);
        if timeout_at(until, check).await == Ok(Ok(true)) {
            return false;
        }
        sleep_until(until).await;
        if let Ok(mut inode) = self.inode(id) {
            inode.name_lease.take_if(|lease| lease.until <= until);
        }
        true
    }

    /// Before `id` is shown at `link`, waits out any lease on a name that it has left. Returns whether it waited.
    /// A directory needs no wait, since the kernel moves it by itself.
    pub(crate) async fn await_old_name(&self, id: InodeId, link: &Link, verdict: Verdict) -> bool {
        let has_other = self.inode(id).is_ok_and(|inode| {
            // An older inode that is not open has lost its attributes, and that is enough.
            let can_show = (verdict != Verdict::Older || inode.opens > 0) && !inode.is_directory();
            can_show && inode.live_name_lease().is_some_and(|lease| lease.link != *link)
        });
        has_other && self.await_expiry(id).await
    }

    /// Counts a lookup of `id` at `link`, and returns the reply for the kernel. The name gets a lease only if the read
    /// that `began` then has verified the inode.
    pub(crate) fn hand_out(
        &self,
        inodes: &mut Inodes,
        link: Link,
        id: InodeId,
        began: Option<Moment>,
    ) -> Result<Named> {
        let now = Instant::now();
        let may_lease = inodes.no_leases_until.is_none_or(|until| now >= until);
        let is_recent = may_lease && began.is_some_and(|began| began.epoch == inodes.epoch);
        let inode = inodes.get(id)?;
        let is_only_name = inode.is_directory() || inode.shown.links == 1;
        let others = inode.links.iter().filter(|other| **other != link && is_only_name);
        let is_free =
            inode.is_directory() || inode.live_name_lease().is_none_or(|it| it.link == link);
        if is_free {
            Vec::from_iter(others.cloned()).iter().for_each(|other| inodes.remove_link(other));
        }
        inodes.add_link(link.clone(), id);

        let inode = inodes.get(id)?;
        inode.lookups += 1;
        inode.named = now;
        inode.name_lease.take_if(|lease| lease.until <= now);
        let is_verified = is_recent && inode.verified == began;
        let is_plain =
            inode.identity.loser.is_none() && inode.opens == 0 && is_only_name && is_free;
        let lease = if is_verified && is_plain { LEASE } else { Duration::ZERO };
        if !lease.is_zero() {
            let until = now + lease + MARGIN;
            inode.name_lease = Some(NameLease { link, until, broken: false, told: Vec::new() });
        } else if let Some(old) = inode.name_lease.as_mut().filter(|old| old.link == link) {
            old.broken = false;
            old.told.clear();
        }
        Ok(Named { inode: id, stat: inode.stat(self.mounter, self.numbering), lease })
    }

    /// Invalidates the kernel's attributes of `id`. The inode is verified before it is shown again.
    pub(crate) fn invalidate(&self, id: InodeId) {
        let mut inodes = self.inodes.lock();
        if let Ok(inode) = inodes.get(id) {
            inode.verified = None;
        }
        let lease = inodes.leased.remove(&id);
        drop(inodes);
        self.end_leases(lease.map(|until| (id, until)));
    }

    /// Invalidates the attributes of every inode, and begins a new epoch.
    pub(crate) fn invalidate_all(&self) {
        let mut inodes = self.inodes.lock();
        inodes.epoch += 1;
        inodes.epoch_began = uptime();
        let leases = std::mem::take(&mut inodes.leased);
        drop(inodes);
        self.end_leases(leases);
    }

    pub(crate) fn end_leases(&self, leases: impl IntoIterator<Item = (InodeId, Instant)>) {
        let Some(invalidate) = self.invalidate.get() else { return };
        let now = Instant::now();
        leases.into_iter().filter(|(_, until)| *until > now).for_each(|(id, _)| invalidate(id));
    }

    /// Publishes what this mount's entity has written through other mounts. The first call also publishes every write
    /// that predates this mount. The caller must hold no object lock.
    pub(crate) async fn publish_other_mounts(&self) {
        if self.access.transaction.is_some() {
            return;
        }
        let begin = || async { _ = Box::pin(self.backend.publish_all()).await };
        self.first_publish.get_or_init(begin).await;
        if self.mounts.has_duplicate_entity() {
            for other in self.other_mounts_of_entity() {
                // If that fails, the status says so, and so does the writer's `close`.
                Box::pin(other.publish_all()).await.ok();
            }
        }
    }

    /// Whether this mount's entity has newer bytes of `object` than any replica, in another mount that cannot publish them.
    pub(crate) fn is_stuck_in_other_mount(&self, object: ObjectId) -> bool {
        self.access.transaction.is_none()
            && self.mounts.has_duplicate_entity()
            && self.other_mounts_of_entity().iter().any(|other| other.is_stuck(object))
    }

    fn other_mounts_of_entity(&self) -> Vec<Arc<Self>> {
        let mut mounts = self.mounts.of(Some(&self.access.entity));
        mounts.retain(|mount| mount.number != self.number);
        mounts
    }

    /// Invalidates every inode if the local replica has received an update from elsewhere since the last call.
    pub(crate) fn notice_arrivals(&self) {
        let arrivals = self.backend.arrivals();
        if self.access.transaction.is_none()
            && std::mem::replace(&mut self.inodes.lock().arrivals, arrivals) != arrivals
        {
            self.invalidate_all();
        }
    }

    /// Waits until no open inode in `ids` can be reached by a stale name. Invalidate their attributes first.
    pub(crate) async fn await_expiry_of_open(&self, mut ids: Vec<InodeId>) {
        ids.retain(|id| self.inodes.lock().open.contains(id));
        let await_expiry = |id| async move { _ = self.await_expiry(id).await };
        stream::iter(ids).for_each_concurrent(CHECKS, await_expiry).await;
    }
}
