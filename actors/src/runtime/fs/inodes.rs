//! The inodes that the kernel refers to, and the names that it knows them by.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    ops::Range,
    time::Duration,
};

use pawl_storage::model::{Attributes, Kind, Name, NodeId, ObjectId};
use tokio::time::Instant;

use super::{
    Done, Errno, Handle,
    inode::{Dirt, Identity, Inode, InodeId, Link, Measure, Moment, Numbering, SharedPatch, Shown},
};
use crate::runtime::env;

/// The kernel forgets inodes only when it is short of memory. Beyond this many, we drop those of
/// files that it has not used for a while, and would have to look up again anyway.
const MAX_IDLE: usize = 32 << 10;
const IDLE: Duration = Duration::from_secs(2);

/// As many as there are likely to be threads between a lookup and a create.
const MAX_ABSENT: usize = 64;

/// Where the ids can begin for inodes whose number is taken. They lie below every `st_ino` but the root's. Each mount begins
/// at random, since a file handle holds an id, and can outlive the mount: it must not come to name another file.
const SPARE_IDS: Range<u64> = InodeId::ROOT.0..1 << 61;

/// A name that was found free.
#[derive(Clone)]
pub struct Absence {
    link: Link,
    pub began: Moment,
    /// When the kernel was told.
    pub noted: Instant,
}

pub struct Inodes {
    by_id: HashMap<InodeId, Inode>,
    by_object: BTreeSet<(ObjectId, InodeId)>,
    by_link: BTreeMap<Link, InodeId>,
    dirty: BTreeSet<InodeId>,
    pub open: BTreeSet<InodeId>,
    /// Until when the kernel may be using the attributes of each.
    pub leased: HashMap<InodeId, Instant>,
    /// See [`Moment`].
    clock: u64,
    pub epoch: u64,
    /// When the epoch began, on the protocols' clock.
    pub revoked: Duration,
    /// What the local replica's news said of arrivals, at the last revocation.
    pub arrivals: Option<u64>,
    /// No name is granted before this.
    pub wary_until: Instant,
    /// No inode has a narrowing that lasts beyond this.
    pub narrowed_until: Instant,
    /// The last change of any inode that has been dropped.
    pub last_dropped: u64,
    numbering: Numbering,
    spare_id: u64,
    /// The names that were last found free, each with its replica.
    absent: VecDeque<(NodeId, Absence)>,
    /// How often the kernel refers to ids that have no inode. It gets `ESTALE` if it uses one.
    vacant: HashMap<InodeId, u64>,
    /// The number of inodes at which to look for idle ones.
    evict_at: usize,
    /// What each open directory has last handed out, which the kernel may not have taken in yet.
    pub in_transit: HashMap<Handle, (Moment, Vec<InodeId>)>,
}

impl Inodes {
    pub fn new(me: NodeId, numbering: Numbering) -> Self {
        let root = Inode::new(Identity::of(ObjectId::ROOT), Shown::default(), me);
        let (by_link, dirty, open, leased, clock, epoch, arrivals, last_dropped) =
            Default::default();
        Self {
            by_id: [(numbering.0, root)].into(),
            by_object: [(ObjectId::ROOT, numbering.0)].into(),
            by_link,
            dirty,
            open,
            leased,
            clock,
            epoch,
            revoked: Duration::ZERO,
            arrivals,
            wary_until: Instant::now(),
            narrowed_until: Instant::now(),
            last_dropped,
            numbering,
            spare_id: env::random_range(SPARE_IDS),
            absent: VecDeque::new(),
            vacant: HashMap::new(),
            evict_at: MAX_IDLE,
            in_transit: HashMap::new(),
        }
    }

    pub fn now(&self) -> Moment {
        Moment { clock: self.clock, epoch: self.epoch, at: Instant::now() }
    }

    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn get(&mut self, id: InodeId) -> Done<&mut Inode> {
        self.by_id.get_mut(&id).ok_or(Errno::STALE)
    }

    /// The inode, for a change that the reads now under way may not have seen.
    pub fn change(&mut self, id: InodeId) -> Done<&mut Inode> {
        let clock = self.tick();
        let inode = self.get(id)?;
        inode.changed = clock;
        Ok(inode)
    }

    /// Every inode of `identity`.
    pub fn all_of(&self, identity: Identity) -> impl Iterator<Item = InodeId> {
        let object = identity.object;
        let ids = self.by_object.range((object, InodeId(0))..=(object, InodeId(u64::MAX)));
        ids.map(|(_, id)| *id).filter(move |id| self.by_id[id].identity == identity)
    }

    /// The one that lookups lead to.
    pub fn current(&self, identity: Identity) -> Option<InodeId> {
        self.all_of(identity).find(|id| self.by_id[id].current)
    }

    /// Adds `inode`, in place of the current one of its identity.
    pub fn insert(&mut self, mut inode: Inode) -> InodeId {
        if let Some(Ok(old)) = self.current(inode.identity).map(|old| self.get(old)) {
            old.current = false;
        }
        let mut id = InodeId(self.numbering.of(inode.identity));
        if self.by_id.len() >= self.evict_at {
            self.evict();
        }
        if self.is_taken(id) {
            self.spare_id += 1;
            id = InodeId(self.spare_id);
        }
        inode.changed = self.tick();
        self.by_object.insert((inode.identity.object, id));
        self.by_id.insert(id, inode);
        id
    }

    pub fn is_taken(&self, id: InodeId) -> bool {
        self.by_id.contains_key(&id) || self.vacant.contains_key(&id)
    }

    /// Whether inodes are coming faster than they fall idle.
    pub fn is_crowded(&self) -> bool {
        self.by_id.len() > 2 * MAX_IDLE
    }

    fn evict(&mut self) {
        // The kernel opens pipes, sockets and devices without telling us.
        let idle = self.by_id.iter_mut().filter(|(_, inode)| {
            matches!(inode.identity.object.kind, Kind::File | Kind::Symlink)
                && (inode.opens, inode.dirt.is_some()) == (0, false)
                && inode.named.elapsed() > IDLE
        });
        let idle =
            Vec::from_iter(idle.map(|(id, inode)| (*id, std::mem::take(&mut inode.lookups))));
        for (id, lookups) in idle {
            self.vacant.extend((lookups > 0).then_some((id, lookups)));
            self.tidy(id);
        }
        self.evict_at = MAX_IDLE.max(self.by_id.len() + MAX_IDLE / 4);
    }

    /// Notes that the kernel has been given `id`, and will forget it without having used it.
    pub fn expect_forget(&mut self, id: InodeId) {
        match self.by_id.get_mut(&id) {
            Some(inode) => inode.lookups += 1,
            None => *self.vacant.entry(id).or_default() += 1,
        }
    }

    pub fn forget(&mut self, id: InodeId, count: u64) {
        if let Some(left) = self.vacant.remove(&id) {
            self.vacant.extend((left > count).then(|| (id, left - count)));
        } else if let Ok(inode) = self.get(id) {
            inode.lookups = inode.lookups.saturating_sub(count);
            self.tidy(id);
        }
    }

    /// Lets go of what `id` no longer needs, and of `id` itself if nothing needs that.
    pub fn tidy(&mut self, id: InodeId) {
        let Some(inode) = self.by_id.get_mut(&id).filter(|inode| inode.opens == 0) else { return };
        self.open.remove(&id);
        if inode.dirt.is_some() && !inode.orphan {
            return;
        }
        (inode.dirt, inode.source, inode.inherited) = (None, None, None);
        self.dirty.remove(&id);
        if inode.lookups == 0 && id != self.numbering.0 {
            self.last_dropped = self.last_dropped.max(inode.changed).max(inode.touched);
            self.by_object.remove(&(inode.identity.object, id));
            inode.links.iter().for_each(|link| _ = self.by_link.remove(link));
            self.leased.remove(&id);
            self.by_id.remove(&id);
        }
    }

    pub fn at(&self, link: &Link) -> Option<InodeId> {
        self.by_link.get(link).copied()
    }

    /// The names that the kernel knows in `directory`, from `first` on.
    pub fn names_from(
        &self,
        directory: InodeId,
        first: Name,
    ) -> impl Iterator<Item = (&Name, InodeId)> {
        let links = self.by_link.range((directory, first)..);
        links.take_while(move |(link, _)| link.0 == directory).map(|(link, id)| (&link.1, *id))
    }

    /// Notes that the kernel knows `id` as `link`, and nothing else as that.
    pub fn name(&mut self, link: Link, id: InodeId) {
        if self.at(&link) != Some(id) {
            self.absent.retain(|(_, other)| other.link != link);
            self.unname(&link);
            if let Some(inode) = self.by_id.get_mut(&id) {
                inode.links.push(link.clone());
                self.by_link.insert(link, id);
            }
        }
    }

    /// Notes that a read has found nothing at `link`. Without a replica, the
    /// directory has gone, and the name is not free either.
    pub fn note_absence(&mut self, link: Link, replica: Option<NodeId>, began: Moment) {
        if self.at(&link).is_none_or(|id| {
            self.get(id).is_ok_and(|it| it.changed <= began.clock && it.unborn.is_none())
        }) {
            self.unname(&link);
            self.absent.truncate(MAX_ABSENT - 1);
            let found = Absence { link, began, noted: Instant::now() };
            replica.into_iter().for_each(|at| self.absent.push_front((at, found.clone())));
        }
    }

    /// Where and when `link` was found free, if it was lately and the kernel knows nothing there.
    pub fn take_absence(&mut self, link: &Link) -> Option<(NodeId, Absence)> {
        let found = self.absent.iter().find(|(_, other)| other.link == *link).cloned();
        self.absent.retain(|(_, other)| other.link != *link);
        found.filter(|_| self.at(link).is_none())
    }

    /// The unborn files, each with its directory.
    pub fn unborn(&self) -> impl Iterator<Item = (InodeId, InodeId)> {
        self.dirty.iter().filter_map(|id| Some((*id, self.by_id[id].unborn?)))
    }

    pub fn unname(&mut self, link: &Link) {
        if let Some(Ok(inode)) = self.by_link.remove(link).map(|id| self.get(id)) {
            inode.links.retain(|other| other != link);
            inode.grant.take_if(|grant| grant.link == *link);
        }
    }

    /// Moves names as the kernel does on a rename: all at once, and each with its grant.
    pub fn rename(&mut self, moves: &[(&Link, &Link)]) {
        let mut moving = Vec::new();
        for &(from, to) in moves {
            let id = self.at(from);
            let grant =
                id.and_then(|id| self.change(id).ok()?.grant.take_if(|it| it.link == *from));
            moving.push((id, grant, to));
        }
        moves.iter().flat_map(|&(from, to)| [from, to]).for_each(|link| self.unname(link));
        for (id, grant, to) in moving {
            let Some(id) = id else { continue };
            self.name(to.clone(), id);
            if let (Ok(inode), Some(mut grant)) = (self.get(id), grant) {
                grant.link = to.clone();
                inode.grant = Some(grant);
            }
        }
    }

    /// Sets `attributes` of `id` until they are published.
    pub fn soil(&mut self, id: InodeId, attributes: Attributes) -> Done<&mut Dirt> {
        self.change(id)?;
        self.dirty.insert(id);
        let dirt = self.get(id)?.dirt.get_or_insert_with(|| {
            let now = Instant::now();
            Dirt {
                since: now,
                attributes: Attributes::default(),
                patch: None,
                measure: Measure::default(),
                stuck: false,
                busy_until: now,
                is_acknowledged: true,
            }
        });
        dirt.attributes = attributes.or(dirt.attributes);
        Ok(dirt)
    }

    /// The changes of `id`, if it has any.
    pub fn dirt(&mut self, id: InodeId) -> Option<&mut Dirt> {
        self.by_id.get_mut(&id)?.dirt.as_mut()
    }

    /// Takes it that publishing has failed for all changes that are `age` old or more.
    pub fn mark_stuck(&mut self, age: Duration) {
        for id in &self.dirty {
            if let Some(dirt) = self.by_id.get_mut(id).and_then(|inode| inode.dirt.as_mut()) {
                dirt.stuck |= dirt.since.elapsed() >= age;
            }
        }
    }

    pub fn clean(&mut self, id: InodeId) {
        self.dirty.remove(&id);
        self.change(id).into_iter().for_each(|inode| inode.dirt = None);
        self.tidy(id);
    }

    /// The inodes with changes that are to be published.
    pub fn unpublished(&self) -> impl Iterator<Item = (InodeId, &Dirt)> {
        let dirty = self.dirty.iter().map(|id| (*id, &self.by_id[id]));
        dirty
            .filter(|(_, inode)| !inode.orphan)
            .filter_map(|(id, it)| Some((id, it.dirt.as_ref()?)))
    }

    /// Each patch, with the memory that it takes.
    pub fn patches(&self) -> Vec<(InodeId, usize, SharedPatch)> {
        let dirty = self.dirty.iter().map(|id| (*id, &self.by_id[id]));
        dirty
            .filter_map(|(id, inode)| Some((id, inode.measure().buffered, inode.patch()?)))
            .collect()
    }

    /// The bytes that all patches have taken, and those that are in memory.
    pub fn dirty_bytes(&self) -> Measure {
        let each = self.dirty.iter().map(|id| self.by_id[id].measure());
        each.fold(Measure::default(), |sum, one| Measure {
            written: sum.written + one.written,
            buffered: sum.buffered + one.buffered,
            ..sum
        })
    }
}
