//! Keeping the kernel's caches from showing anything older than the entity has seen.
//!
//! The kernel may keep a name, and an inode's attributes, for a [`LEASE`]. It keeps pages for as
//! long as it likes. When an inode moves on to another version, the next `open` has the kernel drop them.
//!
//! Attributes can be invalidated at once. A name cannot: that call waits for a directory's lock,
//! whose holder may be waiting for us, and not even `kill -9` ends such a wait. But the kernel
//! checks permissions, so it cannot use a name without that inode's attributes. When it asks for
//! them, the name is verified too. If that has gone stale the answer is `ESTALE`, upon which the
//! kernel looks up the whole path again.
//!
//! That does not work for an open inode, since the kernel does not retry `fstat`. So an open inode gets no name lease.
//! If an earlier lease is broken, the request that is about to show the newer state waits for it to expire.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use pawl_protocol::consistency::Consistency;
use pawl_runtime::uptime;
use pawl_storage::{
    model::{EntityName, ObjectId, Update},
    replica::Changes,
};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::{
    Caller, Errno, Filesystem, Named, Result, Stat,
    inode::{Inode, InodeId, LEASE, Link, MARGIN, Moment, NameLease},
    inodes::Inodes,
    lookup::{ATTEMPTS, Growth, Lookup, Verdict},
};

/// How many name leases are verified at once.
const CHECKS: usize = 16;

impl Filesystem {
    /// The attributes of `id`, and how long they may be cached.
    pub async fn stat(&self, caller: Caller, id: InodeId) -> Result<(Stat, Duration)> {
        let before = self.inode(id)?.shown.content.clone();
        self.verify(caller, id).await?;
        let mut inodes = self.inodes.lock();
        // The kernel ignores a reply that an invalidation has overtaken.
        let inode = inodes.get(id)?;
        inode.is_size_known |= inode.shown.content == before;
        let lease = self.freshness(&mut inodes, id)?;
        inodes.leased.insert(id, Instant::now() + lease + MARGIN);
        Ok((inodes.get(id)?.stat(self.attachment.mounter), lease))
    }

    /// How much longer `id` may be shown without asking a replica.
    pub(crate) fn freshness(&self, inodes: &mut Inodes, id: InodeId) -> Result<Duration> {
        let all_invalidated = inodes.all_invalidated;
        let inode = inodes.get(id)?;
        let Some(verified) = inode.verified else { return Ok(Duration::ZERO) };
        let is_fresh = verified.epoch >= all_invalidated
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
            inodes.walks.take_refusal(caller, id)?;
            if !self.freshness(&mut inodes, id)?.is_zero() {
                return Ok(());
            }
            let is_looked_up = inodes.is_looked_up(caller, id);
            let inode = inodes.get(id)?;
            (!is_looked_up && inode.live_name_lease().is_some(), inode.is_open())
        };
        if is_leased && self.name_lease_holds(caller, id, Growth::Allowed).await? {
            return Ok(());
        }
        if is_leased && !is_open {
            self.return_estale(caller, id).await?;
        }
        self.update(caller, id).await
    }

    /// Brings `id` to the newest version for `caller` to open or change. Returns `ESTALE` if the kernel may have reached it by
    /// a name that now leads elsewhere. Nothing is read if the kernel has just looked the name up.
    pub(crate) async fn verify_name(&self, caller: Caller, id: InodeId) -> Result {
        self.publish_other_mounts().await;
        self.notice_arrivals();
        let (is_leased, is_directory) = {
            let mut inodes = self.inodes.lock();
            inodes.walks.take_refusal(caller, id)?;
            if inodes.is_looked_up(caller, id) {
                return Ok(());
            }
            let inode = inodes.get(id)?;
            // The kernel may have used the name just before its lease ran out.
            inode.name_lease.take_if(|lease| lease.until + LEASE < Instant::now());
            (inode.name_lease.is_some(), inode.is_directory())
        };
        if self.is_newest(id)?
            || (is_leased && self.name_lease_holds(caller, id, Growth::Refused).await?)
        {
            return Ok(());
        } else if is_leased {
            self.return_estale(caller, id).await?;
        }
        // The lookups of a caller in another pid namespace cannot be told from those of others.
        if is_directory || caller.thread == 0 {
            Ok(())
        } else {
            self.update_for_open(caller, id).await
        }
    }

    /// Fails an `open` of `id` if the kernel has the size of another version, so that it asks for the attributes and tries again.
    pub(crate) fn require_known_size(&self, caller: Caller, id: InodeId) -> Result {
        let mut inodes = self.inodes.lock();
        if inodes.get(id)?.is_size_known
            || inodes.is_looked_up(caller, id)
            || inodes.walks.was_sent_back(caller)
        {
            return Ok(());
        }
        inodes.note_second_walk(caller, id);
        drop(inodes);
        self.end_leases([(id, Instant::now() + LEASE)]);
        Err(Errno::STALE)
    }

    /// Whether `id` can be taken as the newest version without another read. The local replica reports its changes, and
    /// a far replica costs too much to ask at every `open`.
    fn is_newest(&self, id: InodeId) -> Result<bool> {
        let mut inodes = self.inodes.lock();
        let left = self.freshness(&mut inodes, id)?;
        let inode = inodes.get(id)?;
        let replica = inode.replica;
        let may_skip_read = self.access.transaction.is_some()
            || replica == self.backend.me()
            || self.backend.is_far(replica);
        Ok(may_skip_read && inode.current && !inode.is_outdated && !left.is_zero())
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
            let can_show = (verdict != Verdict::Older || inode.is_open()) && !inode.is_directory();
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
        let granted = inodes.tick();
        let may_lease = inodes.no_leases_until.is_none_or(|until| now >= until)
            && !inodes.locked_names.contains(&link);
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
            inode.identity.loser.is_none() && !inode.is_open() && is_only_name && is_free;
        let lease = if is_verified && is_plain { LEASE } else { Duration::ZERO };
        if !lease.is_zero() {
            let until = now + lease + MARGIN;
            inode.name_lease =
                Some(NameLease { link, until, granted, broken: false, told: Vec::new() });
        } else if let Some(old) = inode.name_lease.as_mut().filter(|old| old.link == link) {
            old.broken = false;
            old.told.clear();
        }
        Ok(self.named(id, inode, lease))
    }

    /// The reply that tells the kernel of `inode`, whose id is `id`.
    pub(crate) fn named(&self, id: InodeId, inode: &Inode, lease: Duration) -> Named {
        let generation = self.numbering.generation(inode.number, id);
        Named { inode: id, generation, stat: inode.stat(self.attachment.mounter), lease }
    }

    /// Notes that the kernel has not been told the outcome of a request that may have changed `id`.
    pub fn distrust_kernel(&self, id: InodeId) {
        if let Ok(mut inode) = self.inode(id)
            && !inode.is_directory()
        {
            inode.distrust_kernel();
        }
        self.invalidate(id);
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
        inodes.begin_epoch();
        inodes.all_invalidated = inodes.epoch;
        let leases = std::mem::take(&mut inodes.leased);
        drop(inodes);
        self.end_leases(leases);
    }

    pub(crate) fn end_leases(&self, leases: impl IntoIterator<Item = (InodeId, Instant)>) {
        let Some(invalidate) = self.attachment.kernel.invalidate.get() else { return };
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

    /// Follows the local replica's stream of changes, and invalidates the inodes that updates from elsewhere have changed.
    pub(crate) fn notice_arrivals(&self) {
        if self.access.transaction.is_some() {
            return;
        }
        let mut cursor = self.changes.lock();
        let changes = self.backend.foreign_changes(&mut cursor);
        if changes.is_incomplete {
            self.invalidate_all();
        } else if !changes.is_empty() {
            let mut inodes = self.inodes.lock();
            inodes.begin_epoch();
            let changed = inodes.affected_by(&changes);
            drop(inodes);
            changed.into_iter().for_each(|id| self.invalidate(id));
        }
    }

    /// Has this mount show `update`, which another mount of the node has made for `entity`, before that write returns.
    pub(crate) async fn follow_other_mount(&self, entity: &EntityName, update: &Update) {
        self.invalidate_all();
        for (&object, change) in &update.changes {
            let open = {
                let inodes = self.inodes.lock();
                Vec::from_iter(inodes.of_object(object).filter(|id| inodes.open.contains(id)))
            };
            if *entity == self.access.entity {
                self.await_expiry_of(open).await;
            } else if !change.places.is_empty() {
                // Reading on the other entity's terms could make the writer wait for the network.
                let ends = open
                    .into_iter()
                    .filter_map(|id| Some(self.inode(id).ok()?.live_name_lease()?.until));
                if let Some(until) = ends.max() {
                    sleep_until(until).await;
                }
            }
        }
    }

    /// Waits until no open inode in `ids` can be reached by a stale name. Invalidate their attributes first.
    pub(crate) async fn await_expiry_of_open(&self, mut ids: Vec<InodeId>) {
        ids.retain(|id| self.inodes.lock().open.contains(id));
        self.await_expiry_of(ids).await;
    }

    /// Waits until none of `ids` can be reached by a stale name.
    pub(crate) async fn await_expiry_of(&self, ids: Vec<InodeId>) {
        let await_expiry = |id| async move { _ = self.await_expiry(id).await };
        stream::iter(ids).for_each_concurrent(CHECKS, await_expiry).await;
    }
}

impl Inodes {
    /// Notes that something has changed elsewhere, so that no read or cached page from before now verifies an inode.
    fn begin_epoch(&mut self) {
        self.epoch += 1;
        self.epoch_began = uptime();
    }

    /// The inodes whose attributes or names `changes` may have made stale.
    fn affected_by(&self, changes: &Changes) -> BTreeSet<InodeId> {
        let directories = changes.names.iter().map(|slot| &slot.directory);
        let objects =
            changes.objects.iter().chain(directories).flat_map(|&object| self.of_object(object));
        // Several directories can be shown as one, so a name in any directory may be the one that has changed.
        objects.chain(changes.names.iter().flat_map(|slot| self.named(&slot.name))).collect()
    }

    /// Whether `caller` has come to `id` by a lookup in its present system call, and not by a name that the kernel has cached.
    fn is_looked_up(&mut self, caller: Caller, id: InodeId) -> bool {
        let Some(clock) = self.walks.looked_up(caller, id) else { return false };
        self.get(id)
            .is_ok_and(|inode| inode.name_lease.as_ref().is_none_or(|lease| lease.granted < clock))
    }
}
