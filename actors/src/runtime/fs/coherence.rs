//! The kernel's caches, as a part of the promise never to go backwards.
//!
//! The kernel may keep a name, and an inode's attributes, for a [`LEASE`]. It keeps pages for as
//! long as it likes, because an inode's bytes change only through it, or grow.
//!
//! Attributes can be taken back at once. A name cannot: that call waits for a directory's lock,
//! whose holder may be waiting for us, and not even `kill -9` ends such a wait. But the kernel
//! checks permissions, so it cannot use a name without that inode's attributes. When it asks for
//! them, the name is verified too. If that has gone stale the answer is `ESTALE`, upon which the
//! kernel looks up the whole path again.
//!
//! That will not do for an open inode, since `fstat` is not repeated. An inode gets no grant once it
//! is open, and if one from before is broken, whoever is about to show the newer state waits it out.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use pawl_storage::model::ObjectId;
use tokio::time::{Instant, sleep_until};

use super::{
    Caller, Done, Errno, Filesystem, Named, Stat,
    inode::{Grant, InodeId, Link, Moment},
    inodes::Inodes,
    lookup::{ATTEMPTS, Fit, Growth},
};
use crate::{
    protocol::consistency::Consistency,
    runtime::{mediator::recall::MAX_AGE, uptime},
};

pub const LEASE: Duration = MAX_AGE;

/// The kernel starts a lease a little after it is given.
pub const MARGIN: Duration = Duration::from_millis(50);

/// How many grants are verified at once.
const CHECKS: usize = 16;

impl Filesystem {
    /// The attributes of `id`, and how long they may be cached.
    pub async fn stat(&self, caller: Caller, id: InodeId) -> Done<(Stat, Duration)> {
        self.verify(caller, id).await?;
        let mut inodes = self.inodes.lock();
        let lease = self.freshness(&mut inodes, id)?;
        inodes.leased.insert(id, Instant::now() + lease + MARGIN);
        Ok((inodes.get(id)?.stat(self.mounter, self.numbering), lease))
    }

    /// How much longer `id` may be shown without a look at a replica.
    pub(super) fn freshness(&self, inodes: &mut Inodes, id: InodeId) -> Done<Duration> {
        let (epoch, inode) = (inodes.epoch, inodes.get(id)?);
        let is_misnamed = inode.live_grant().is_some_and(|grant| grant.broken);
        let verified = inode.verified.filter(|verified| verified.epoch == epoch && !is_misnamed);
        let verified = verified.filter(|_| {
            self.access.transaction.is_some()
                || !(self.volume.mounts.has_twins() || self.needs_replica())
        });
        Ok(verified.map_or(Duration::ZERO, |verified| LEASE.saturating_sub(verified.at.elapsed())))
    }

    /// Whether nothing that it has read can stand in for the next read.
    pub(super) fn needs_replica(&self) -> bool {
        matches!(self.access.consistency, Consistency::Bounded(_) | Consistency::Strong)
            || self.volume.is_shared(&self.access.entity)
    }

    /// Sees that `id` may be shown, under whichever name the kernel has come by it.
    pub(super) async fn verify(&self, caller: Caller, id: InodeId) -> Done {
        self.heed_other_mounts().await;
        let (is_granted, is_open) = {
            let mut inodes = self.inodes.lock();
            if !self.freshness(&mut inodes, id)?.is_zero() {
                return Ok(());
            }
            let inode = inodes.get(id)?;
            (inode.live_grant().is_some(), inode.opens > 0)
        };
        if is_granted && self.grant_holds(caller, id, Growth::Allowed).await? {
            return Ok(());
        }
        if is_granted && !is_open {
            self.disown(caller, id).await?;
        }
        self.update(caller, id).await
    }

    /// Sees that `id` is the newest version at its name. Without a grant, the kernel has just
    /// looked that up.
    pub(super) async fn verify_name(&self, caller: Caller, id: InodeId) -> Done {
        self.heed_other_mounts().await;
        self.notice_arrivals();
        if self.is_newest(id)? {
            return Ok(());
        }
        let holds = self.grant_holds(caller, id, Growth::Refused).await?;
        if holds { Ok(()) } else { self.disown(caller, id).await }
    }

    /// Whether another read would tell nothing new. The local replica says when it changes. A far
    /// one costs too much to ask at every `open`.
    fn is_newest(&self, id: InodeId) -> Done<bool> {
        let mut inodes = self.inodes.lock();
        let (left, replica) = (self.freshness(&mut inodes, id)?, inodes.get(id)?.replica);
        let is_told = self.access.transaction.is_some()
            || replica == self.volume.server.me
            || self.volume.router.is_far(replica);
        Ok(is_told && !left.is_zero())
    }

    async fn grant_holds(&self, caller: Caller, id: InodeId, growth: Growth) -> Done<bool> {
        for _ in 0..ATTEMPTS {
            let (grant, identity, unborn) =
                self.inodes.lock().get(id).map(|it| (it.grant.clone(), it.identity, it.unborn))?;
            let Some(grant) = grant.filter(|_| unborn.is_none()) else { break };
            if grant.broken {
                return Ok(false);
            }
            let ((_, began), found) = self.find(caller, &grant.link).await?;
            if let Some(found) = found.filter(|found| found.identity == identity)
                && self.compare(id, &found, growth).await? == Fit::Same
            {
                break;
            }
            let mut inodes = self.inodes.lock();
            let inode = inodes.get(id)?;
            if let Some(grant) = inode.grant.as_mut().filter(|_| inode.changed <= began.clock) {
                grant.broken = true;
                drop(inodes);
                self.take_back(id);
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Has the kernel look up the name of `id` again. A thread that comes back without having done
    /// so did not come by that name: the inode is its working directory, say.
    async fn disown(&self, caller: Caller, id: InodeId) -> Done {
        {
            let mut inodes = self.inodes.lock();
            // The kernel tries only once more, so that try must not meet another broken grant.
            inodes.wary_until = Instant::now() + LEASE;
            let grant = &mut inodes.get(id)?.grant;
            let is_back = grant.as_ref().is_some_and(|grant| grant.told.contains(&caller.thread));
            grant.take_if(|grant| grant.until <= Instant::now());
            if !is_back {
                grant.iter_mut().for_each(|grant| grant.told.push(caller.thread));
                inodes.note_second_walk(caller, id);
                return Err(Errno::STALE);
            }
        }
        self.outlast(id).await;
        Ok(())
    }

    /// Waits until the grant of `id` has run out, unless it holds. Says whether it has waited.
    async fn outlast(&self, id: InodeId) -> bool {
        let until = self.inodes.lock().get(id).ok().and_then(|it| Some(it.live_grant()?.until));
        let Some(until) = until else { return false };
        let check = self.grant_holds(Caller::default(), id, Growth::Allowed);
        let holds = tokio::time::timeout_at(until, check).await == Ok(Ok(true));
        if !holds {
            sleep_until(until).await;
            let mut inodes = self.inodes.lock();
            inodes.get(id).into_iter().for_each(|it| _ = it.grant.take_if(|it| it.until <= until));
        }
        !holds
    }

    /// Before `id` is shown as `link`, sees that it does not also show under a name that it has
    /// left. The kernel moves a directory by itself. Says whether it has waited.
    pub(super) async fn outlast_other_name(&self, id: InodeId, link: &Link, fit: Fit) -> bool {
        let has_other = self.inodes.lock().get(id).is_ok_and(|inode| {
            // An older inode that is not open has lost its attributes, and that is enough.
            let can_show = (fit != Fit::Older || inode.opens > 0) && !inode.is_directory();
            can_show && inode.live_grant().is_some_and(|grant| grant.link != *link)
        });
        has_other && self.outlast(id).await
    }

    /// Gives the kernel `id` as `link`, with a grant if the read that `began` then allows one.
    pub(super) fn hand_out(
        &self,
        inodes: &mut Inodes,
        link: Link,
        id: InodeId,
        began: Option<Moment>,
    ) -> Done<Named> {
        let now = Instant::now();
        let began = began.filter(|began| began.epoch == inodes.epoch && now >= inodes.wary_until);
        let inode = inodes.get(id)?;
        let is_only_name = inode.is_directory() || inode.shown.links == 1;
        let others = inode.links.iter().filter(|other| **other != link && is_only_name);
        let is_free = inode.is_directory() || inode.live_grant().is_none_or(|it| it.link == link);
        if is_free {
            Vec::from_iter(others.cloned()).iter().for_each(|other| inodes.unname(other));
        }
        inodes.name(link.clone(), id);

        let inode = inodes.get(id)?;
        (inode.lookups, inode.named) = (inode.lookups + 1, now);
        inode.grant.take_if(|grant| grant.until <= now);
        let is_verified = began.is_some() && inode.verified == began;
        let is_plain =
            inode.identity.loser.is_none() && inode.opens == 0 && is_only_name && is_free;
        let lease = if is_verified && is_plain { LEASE } else { Duration::ZERO };
        if !lease.is_zero() {
            inode.grant =
                Some(Grant { link, until: now + lease + MARGIN, broken: false, told: Vec::new() });
        } else if let Some(grant) = inode.grant.as_mut().filter(|grant| grant.link == link) {
            (grant.broken, grant.told) = (false, Vec::new());
        }
        Ok(Named { inode: id, stat: inode.stat(self.mounter, self.numbering), lease })
    }

    /// Takes back the attributes of `id`, and has it verified before it is shown again.
    pub(super) fn take_back(&self, id: InodeId) {
        let mut inodes = self.inodes.lock();
        inodes.get(id).into_iter().for_each(|inode| inode.verified = None);
        let lease = inodes.leased.remove(&id);
        drop(inodes);
        self.end_leases(lease.map(|until| (id, until)));
    }

    /// Takes back the attributes of every inode.
    pub(super) fn revoke(&self) {
        let mut inodes = self.inodes.lock();
        (inodes.epoch, inodes.revoked) = (inodes.epoch + 1, uptime());
        let leases = std::mem::take(&mut inodes.leased);
        drop(inodes);
        self.end_leases(leases);
    }

    pub(super) fn end_leases(&self, leases: impl IntoIterator<Item = (InodeId, Instant)>) {
        let (Some(invalidate), now) = (self.invalidate.get(), Instant::now()) else { return };
        leases.into_iter().filter(|(_, until)| *until > now).for_each(|(id, _)| invalidate(id));
    }

    /// Has the replica know what this mount's entity has written through others, and what any
    /// mount had posted before there was this one. No object may be locked.
    pub(super) async fn heed_other_mounts(&self) {
        if self.access.transaction.is_some() {
            return;
        }
        let begin = || async { _ = Box::pin(self.volume.publish(None)).await };
        self.begun.get_or_init(begin).await;
        if self.volume.mounts.has_twins() {
            let twins = self.volume.mounts.of(Some(&self.access.entity));
            for twin in twins.iter().filter(|twin| twin.number != self.number) {
                // If that fails, the status says so, and so does the writer's `close`.
                Box::pin(twin.publish_all()).await.ok();
            }
        }
    }

    /// Whether this mount's entity has newer bytes of `object` than any replica, in another mount that cannot publish them.
    pub(super) fn is_stuck_in_twin(&self, object: ObjectId) -> bool {
        let mounts = &self.volume.mounts;
        let is_stuck = |twin: &Arc<Self>| twin.number != self.number && twin.is_stuck(object);
        self.access.transaction.is_none()
            && mounts.has_twins()
            && mounts.of(Some(&self.access.entity)).iter().any(is_stuck)
    }

    /// Revokes, if the local replica has had news from elsewhere.
    pub(super) fn notice_arrivals(&self) {
        let arrivals = self.volume.server.replica.borrow().as_ref().map(|now| now.news.arrivals);
        if self.access.transaction.is_none()
            && std::mem::replace(&mut self.inodes.lock().arrivals, arrivals) != arrivals
        {
            self.revoke();
        }
    }

    /// Returns once none of `ids`, whose attributes were taken back, can show under a stale name.
    pub(super) async fn outlast_open(&self, mut ids: Vec<InodeId>) {
        ids.retain(|id| self.inodes.lock().open.contains(id));
        let outlast = |id| async move { _ = self.outlast(id).await };
        stream::iter(ids).for_each_concurrent(CHECKS, outlast).await;
    }
}
