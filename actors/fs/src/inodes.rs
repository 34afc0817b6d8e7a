//! The inodes that the kernel refers to, and the names that it knows them by.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    iter::Sum,
    mem::take,
    ops::Range,
    time::Duration,
};

use pawl_runtime::{SavedRows, random_range};
use pawl_storage::model::{Attributes, Kind, Name, NodeId, ObjectId};
use tokio::time::Instant;

use crate::{
    Errno, Handle, InodeId, Result,
    inode::{
        DirtyState, Identity, Inode, Link, Moment, NameLease, Numbering, PatchSize, SharedPatch,
        Shown,
    },
};

/// The kernel forgets inodes only when it is short of memory. Beyond this many, we evict the files that it has not used
/// for [`IDLE`], and would have to look up again anyway.
const MAX_IDLE: usize = 32 << 10;
const IDLE: Duration = Duration::from_secs(2);

/// How many free names are remembered: about as many as there can be threads between a lookup and a create.
const MAX_ABSENT: usize = 64;

/// Where the spare ids may begin, for inodes whose `st_ino` is taken as an id. They lie below every `st_ino` but the
/// root's. The start is random: a file handle holds an id and can outlive the mount, so it must not name another file.
const SPARE_IDS: Range<u64> = InodeId::ROOT.0..1 << 61;

/// A name that was found free.
pub struct Absence {
    link: Link,
    pub replica: NodeId,
    pub began: Moment,
    /// When the kernel was told.
    pub noted: Instant,
}

#[derive(Default)]
pub struct Inodes {
    by_id: HashMap<InodeId, Inode>,
    by_object: BTreeSet<(ObjectId, InodeId)>,
    by_link: BTreeMap<Link, InodeId>,
    dirty: BTreeSet<InodeId>,
    pub open: BTreeSet<InodeId>,
    /// When the lease on each inode's attributes ends.
    pub leased: HashMap<InodeId, Instant>,
    /// See [`Moment`].
    clock: u64,
    pub epoch: u64,
    /// When the epoch began, on the protocols' clock.
    pub epoch_began: Duration,
    /// The value of `MountBackend::arrivals` when it was last checked.
    pub arrivals: Option<u64>,
    /// No name lease is given before this time.
    pub no_leases_until: Option<Instant>,
    /// No inode has a narrowing that lasts beyond this.
    pub narrowed_until: Option<Instant>,
    /// The clock at the last change of any inode that has since been dropped.
    pub last_dropped: u64,
    /// The id of the volume's root, from which [`Numbering`] derives the other ids.
    root: u64,
    spare_id: u64,
    /// The names that were last found free, newest first.
    absent: VecDeque<Absence>,
    /// The lookup counts of ids that have no inode. The kernel gets `ESTALE` if it uses such an id.
    vacant: HashMap<InodeId, u64>,
    /// The number of inodes at which to look for idle ones.
    evict_at: usize,
    /// The inodes that each open directory has last described. The kernel may not have cached them yet.
    pub in_transit: HashMap<Handle, (Moment, Vec<InodeId>)>,
}

impl Inodes {
    pub fn new(me: NodeId, root: InodeId) -> Self {
        let inode = Inode::new(Identity::of(ObjectId::ROOT), Shown::default(), me);
        Self {
            by_id: [(root, inode)].into(),
            by_object: [(ObjectId::ROOT, root)].into(),
            root: root.0,
            spare_id: random_range(SPARE_IDS),
            evict_at: MAX_IDLE,
            ..Self::default()
        }
    }

    pub fn now(&self) -> Moment {
        Moment { clock: self.clock, epoch: self.epoch, at: Instant::now() }
    }

    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn get(&mut self, id: InodeId) -> Result<&mut Inode> {
        self.by_id.get_mut(&id).ok_or(Errno::STALE)
    }

    /// Like [`get`](Self::get), and marks the inode as changed, so that reads now under way do not overwrite it.
    pub fn change(&mut self, id: InodeId) -> Result<&mut Inode> {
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

    /// The inode of `identity` that lookups lead to.
    pub fn current(&self, identity: Identity) -> Option<InodeId> {
        self.all_of(identity).find(|id| self.by_id[id].current)
    }

    /// Adds `inode`, in place of the current one of its identity.
    pub fn insert(&mut self, mut inode: Inode) -> InodeId {
        if let Some(Ok(old)) = self.current(inode.identity).map(|old| self.get(old)) {
            old.current = false;
        }
        let mut id = InodeId(Numbering(InodeId(self.root)).of(inode.identity));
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
        let is_idle = |inode: &Inode| {
            matches!(inode.identity.object.kind, Kind::File | Kind::Symlink)
                && inode.opens == 0
                && inode.dirty.is_none()
                && inode.named.elapsed() > IDLE
        };
        let idle = self.by_id.iter_mut().filter(|(_, inode)| is_idle(inode));
        for (id, lookups) in Vec::from_iter(idle.map(|(id, it)| (*id, take(&mut it.lookups)))) {
            if lookups > 0 {
                self.vacant.insert(id, lookups);
            }
            self.prune(id);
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
            if left > count {
                self.vacant.insert(id, left - count);
            }
        } else if let Ok(inode) = self.get(id) {
            inode.lookups = inode.lookups.saturating_sub(count);
            self.prune(id);
        }
    }

    /// Drops the sources of `id` once it is closed and published, and the inode once the kernel has forgotten it too.
    pub fn prune(&mut self, id: InodeId) {
        let Some(inode) = self.by_id.get_mut(&id).filter(|inode| inode.opens == 0) else { return };
        self.open.remove(&id);
        if inode.dirty.is_some() && !inode.orphan {
            return;
        }
        (inode.dirty, inode.source, inode.inherited) = (None, None, None);
        self.dirty.remove(&id);
        if inode.lookups == 0 && id.0 != self.root {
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

    /// The names that the kernel knows in `dir`, from `first` on.
    pub fn names_from(&self, dir: InodeId, first: Name) -> impl Iterator<Item = (&Name, InodeId)> {
        let links = self.by_link.range((dir, first)..);
        links.take_while(move |(link, _)| link.0 == dir).map(|(link, id)| (&link.1, *id))
    }

    /// Notes that `link` now leads to `id` in the kernel.
    pub fn add_link(&mut self, link: Link, id: InodeId) {
        if self.at(&link) != Some(id) {
            self.absent.retain(|other| other.link != link);
            self.remove_link(&link);
            if let Some(inode) = self.by_id.get_mut(&id) {
                inode.links.push(link.clone());
                self.by_link.insert(link, id);
            }
        }
    }

    /// Notes that a read has found nothing at `link`. `replica` is `None` if the directory itself is gone, in which
    /// case the name is not free either.
    pub fn note_absence(&mut self, link: Link, replica: Option<NodeId>, began: Moment) {
        let is_outdated =
            |inode: &mut Inode| inode.changed <= began.clock && inode.deferred.is_none();
        if self.at(&link).is_none_or(|id| self.get(id).is_ok_and(is_outdated)) {
            self.remove_link(&link);
            self.absent.truncate(MAX_ABSENT - 1);
            if let Some(replica) = replica {
                self.absent.push_front(Absence { link, replica, began, noted: Instant::now() });
            }
        }
    }

    /// Removes and returns the note that `link` was found free, unless the kernel knows an inode there.
    pub fn take_absence(&mut self, link: &Link) -> Option<Absence> {
        let newest = self.absent.iter().position(|other| other.link == *link)?;
        let absence = self.absent.remove(newest);
        self.absent.retain(|other| other.link != *link);
        if self.at(link).is_none() { absence } else { None }
    }

    /// The files whose create is deferred, each with its directory.
    pub fn deferred(&self) -> impl Iterator<Item = (InodeId, InodeId)> {
        self.dirty.iter().filter_map(|id| Some((*id, self.by_id[id].deferred?)))
    }

    pub fn remove_link(&mut self, link: &Link) {
        if let Some(Ok(inode)) = self.by_link.remove(link).map(|id| self.get(id)) {
            inode.links.retain(|other| other != link);
            inode.name_lease.take_if(|lease| lease.link == *link);
        }
    }

    /// Moves names as the kernel does on a rename: all at once, and each with its lease.
    pub fn rename(&mut self, moves: &[(&Link, &Link)]) {
        let mut moving = Vec::new();
        for &(from, to) in moves {
            let Some(id) = self.at(from) else { continue };
            let lease =
                self.change(id).ok().and_then(|it| it.name_lease.take_if(|it| it.link == *from));
            moving.push((id, lease, to));
        }
        moves.iter().flat_map(|&(from, to)| [from, to]).for_each(|link| self.remove_link(link));
        for (id, lease, to) in moving {
            self.add_link(to.clone(), id);
            if let (Ok(inode), Some(lease)) = (self.get(id), lease) {
                inode.name_lease = Some(NameLease { link: to.clone(), ..lease });
            }
        }
    }

    /// Marks `id` dirty, and sets `attributes` in its dirty state, which is returned.
    pub fn mark_dirty(&mut self, id: InodeId, attributes: Attributes) -> Result<&mut DirtyState> {
        self.change(id)?;
        self.dirty.insert(id);
        let now = Instant::now();
        let dirty = self.get(id)?.dirty.get_or_insert_with(|| DirtyState {
            since: now,
            attributes: Attributes::default(),
            patch: None,
            patch_size: PatchSize::default(),
            stuck: false,
            busy_until: now,
            is_acknowledged: true,
            saved_rows: SavedRows::default(),
        });
        // A publication can fail after its update is stored.
        if dirty.saved_rows.are_replaced() {
            dirty.saved_rows = SavedRows::default();
        }
        dirty.attributes = attributes.or(dirty.attributes);
        Ok(dirty)
    }

    /// The changes of `id`, if it has any.
    pub fn dirty_state(&mut self, id: InodeId) -> Option<&mut DirtyState> {
        self.by_id.get_mut(&id)?.dirty.as_mut()
    }

    /// Marks every dirty state that is at least `age` old as stuck.
    pub fn mark_stuck(&mut self, age: Duration) {
        for id in &self.dirty {
            if let Some(dirty) = self.by_id.get_mut(id).and_then(|inode| inode.dirty.as_mut()) {
                dirty.stuck |= dirty.since.elapsed() >= age;
            }
        }
    }

    pub fn clean(&mut self, id: InodeId) {
        self.dirty.remove(&id);
        if let Ok(inode) = self.change(id) {
            inode.dirty = None;
        }
        self.prune(id);
    }

    fn dirty_inodes(&self) -> impl Iterator<Item = (InodeId, &Inode)> {
        self.dirty.iter().map(|id| (*id, &self.by_id[id]))
    }

    /// The inodes with changes that are to be published. Orphans are left out.
    pub fn unpublished(&self) -> impl Iterator<Item = (InodeId, &DirtyState)> {
        let named = self.dirty_inodes().filter(|(_, inode)| !inode.orphan);
        named.filter_map(|(id, inode)| Some((id, inode.dirty.as_ref()?)))
    }

    /// The ids of the unpublished inodes whose dirty state is `wanted`.
    pub fn unpublished_where(&self, wanted: impl Fn(&DirtyState) -> bool) -> Vec<InodeId> {
        self.unpublished().filter(|(_, dirty)| wanted(dirty)).map(|(id, _)| id).collect()
    }

    /// Each patch with its inode, in descending order of the memory that it takes.
    pub fn patches(&self) -> impl Iterator<Item = (InodeId, SharedPatch)> {
        let mut dirty = Vec::from_iter(self.dirty_inodes());
        dirty.sort_by_key(|(_, inode)| inode.patch_size().buffered);
        dirty.into_iter().rev().filter_map(|(id, inode)| Some((id, inode.patch()?)))
    }

    /// Adds up the figure that `of` picks from the size of each patch.
    pub fn sum_patches<T: Sum>(&self, of: impl Fn(PatchSize) -> T) -> T {
        self.dirty_inodes().map(|(_, inode)| of(inode.patch_size())).sum()
    }
}
