//! The inodes that the kernel refers to, and the names that it knows them by.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    iter::Sum,
    time::Duration,
};

use pawl_runtime::SavedRows;
use pawl_storage::model::{Attributes, Kind, Name, NodeId, ObjectId};
use tokio::time::Instant;

use crate::{
    Errno, Handle, InodeId, Intent, Result,
    handle_log::HandleLog,
    inode::{DirtyState, Identity, Inode, Link, Moment, NameLease, PatchSize, SharedPatch, Shown},
    numbering::Numbering,
    walks::Walks,
};

/// The kernel forgets inodes only when it is short of memory. Beyond this many, we evict the files that it has not used
/// for [`IDLE`]. One that it does use again is revived.
const MAX_IDLE: usize = 32 << 10;
const IDLE: Duration = Duration::from_secs(2);

/// How many free names are remembered: about as many as there can be threads between a lookup and a create.
const MAX_ABSENT: usize = 64;

/// A name that was found free.
pub struct Absence {
    link: Link,
    pub replica: NodeId,
    pub began: Moment,
    /// When the kernel was told.
    pub noted: Instant,
}

pub struct Inodes {
    by_id: HashMap<InodeId, Inode>,
    by_object: BTreeSet<(ObjectId, InodeId)>,
    by_link: BTreeMap<Link, InodeId>,
    /// The keys of `by_link`, in the order of their names.
    by_name: BTreeSet<(Name, InodeId)>,
    dirty: BTreeSet<InodeId>,
    pub open: BTreeSet<InodeId>,
    pub walks: Walks,
    /// When the lease on each inode's attributes ends.
    pub leased: HashMap<InodeId, Instant>,
    /// See [`Moment`].
    clock: u64,
    pub epoch: u64,
    /// When the epoch began, on the protocols' clock.
    pub epoch_began: Duration,
    /// The epoch in which all inodes were last invalidated.
    pub all_invalidated: u64,
    /// No name lease is given before this time.
    pub no_leases_until: Option<Instant>,
    /// No inode has a narrowing that lasts beyond this.
    pub narrowed_until: Option<Instant>,
    /// The clock at the last change of any inode that has since been dropped.
    pub last_dropped: u64,
    numbering: Numbering,
    log: HandleLog,
    /// The names that were last found free, newest first.
    absent: VecDeque<Absence>,

    /// The number of inodes at which to look for idle ones.
    evict_at: usize,
    /// The inodes that each open directory has last described. The kernel may not have cached them yet.
    pub in_transit: HashMap<Handle, (Moment, Vec<InodeId>)>,
    /// The last few names whose files have been locked. Other nodes may remove those at any time, so they get no leases.
    pub locked_names: VecDeque<Link>,
}

impl Inodes {
    pub fn new(me: NodeId, numbering: Numbering, log: HandleLog) -> Self {
        let mut inodes = Self {
            by_id: HashMap::new(),
            by_object: BTreeSet::new(),
            by_link: BTreeMap::new(),
            by_name: BTreeSet::new(),
            dirty: BTreeSet::new(),
            open: BTreeSet::new(),
            walks: Walks::default(),
            leased: HashMap::new(),
            clock: 0,
            epoch: 0,
            epoch_began: Duration::ZERO,
            all_invalidated: 0,
            no_leases_until: None,
            narrowed_until: None,
            last_dropped: 0,
            numbering,
            log,
            absent: VecDeque::new(),
            evict_at: MAX_IDLE,
            in_transit: HashMap::new(),
            locked_names: VecDeque::new(),
        };
        inodes.insert(Inode::new(Identity::of(numbering.root_object), Shown::default(), me));
        inodes
    }

    pub fn now(&self) -> Moment {
        Moment { clock: self.clock, epoch: self.epoch, at: Instant::now() }
    }

    /// Returns `began`, unless a change from elsewhere has been heard of since, which that read may have missed.
    pub fn if_current(&self, began: Moment) -> Option<Moment> {
        (began.epoch == self.epoch).then_some(began)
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

    /// Every inode, in the order of their objects.
    pub fn all(&self) -> impl Iterator<Item = (InodeId, &Inode)> {
        self.by_object.iter().map(|(_, id)| (*id, &self.by_id[id]))
    }

    /// Every inode of `object`, those of its losers too.
    pub fn of_object(&self, object: ObjectId) -> impl Iterator<Item = InodeId> {
        self.by_object.range((object, InodeId(0))..=(object, InodeId(u64::MAX))).map(|(_, id)| *id)
    }

    /// Every inode of `identity`.
    pub fn all_of(&self, identity: Identity) -> impl Iterator<Item = InodeId> {
        self.of_object(identity.object).filter(move |id| self.by_id[id].identity == identity)
    }

    /// An inode of `identity` that no program is using, and that can therefore take another version.
    pub fn unused(&self, identity: Identity) -> Option<InodeId> {
        self.all_of(identity).find(|id| {
            let inode = &self.by_id[id];
            inode.handles.is_empty() && inode.dirty.is_none() && !inode.orphan
        })
    }

    /// The `st_ino` that a lookup of `identity` would show.
    pub fn number_of(&self, identity: Identity) -> u64 {
        self.current(identity)
            .map_or_else(|| self.numbering.number(identity), |id| self.by_id[&id].number)
    }

    /// Whether any file is open in a way that allows a mapping to change it.
    pub fn has_mappable(&self) -> bool {
        self.open.iter().any(|id| self.by_id[id].is_open_to(Intent::may_map))
    }

    /// Those of these files that are not empty, each with its object.
    pub fn mappable(&self) -> Vec<(InodeId, ObjectId)> {
        let open = self.open.iter().map(|id| (*id, &self.by_id[id]));
        let mappable =
            open.filter(|(_, it)| it.is_open_to(Intent::may_map) && it.visible_size() > 0);
        mappable.map(|(id, inode)| (id, inode.identity.object)).collect()
    }

    /// Has lookups of its object lead to `id`.
    pub fn make_current(&mut self, id: InodeId) {
        let Some(identity) = self.by_id.get(&id).map(|inode| inode.identity) else { return };
        for other in Vec::from_iter(self.all_of(identity)) {
            if let Ok(inode) = self.get(other)
                && std::mem::replace(&mut inode.current, other == id) != (other == id)
            {
                self.log(other);
            }
        }
    }

    /// Brings the handle log up to date with `id`, if that is open.
    pub fn log(&self, id: InodeId) {
        if let Some(inode) = self.by_id.get(&id).filter(|inode| !inode.handles.is_empty()) {
            self.log.note_inode(self.numbering.root, id, inode);
        }
    }

    /// The inode of `identity` that lookups lead to.
    pub fn current(&self, identity: Identity) -> Option<InodeId> {
        self.all_of(identity).find(|id| self.by_id[id].current)
    }

    /// Adds `inode`, in place of the current one of its identity.
    pub fn insert(&mut self, inode: Inode) -> InodeId {
        let mut id = self.numbering.first_id(inode.identity);
        while self.is_taken(id) {
            id.0 = id.0.wrapping_add(1);
        }
        self.insert_at(id, inode);
        self.make_current(id);
        id
    }

    /// Adds `inode` under an `id` that is free. It is given an `st_ino` unless it has one.
    pub fn insert_at(&mut self, id: InodeId, mut inode: Inode) {
        if self.by_id.len() >= self.evict_at {
            self.evict();
        }
        if inode.number == 0 {
            inode.number = self.number_for(inode.identity, id);
        }
        inode.changed = self.tick();
        self.by_object.insert((inode.identity.object, id));
        self.by_id.insert(id, inode);
    }

    /// The `st_ino` for a version of `identity` that gets the inode `id`.
    pub fn number_for(&self, identity: Identity, id: InodeId) -> u64 {
        let mut others = self.all_of(identity).map(|other| &self.by_id[&other]);
        let locked = others.find(|other| {
            (other.was_locked || (other.tail.is_some() && !other.is_outdated))
                && !other.handles.is_empty()
        });
        locked.map_or_else(|| self.numbering.number_of_inode(identity, id), |locked| locked.number)
    }

    /// Notes that `id` is about to be locked.
    pub fn note_locked(&mut self, id: InodeId) -> Result {
        const MAX_NAMES: usize = 64;
        let inode = self.get(id)?;
        if std::mem::replace(&mut inode.was_locked, true) {
            return Ok(());
        }
        if let Some(link) = inode.links.first().cloned() {
            self.locked_names.retain(|other| *other != link);
            self.locked_names.truncate(MAX_NAMES - 1);
            self.locked_names.push_front(link);
        }
        self.log(id);
        Ok(())
    }

    /// Has `id` stand for `identity` from now on.
    pub fn move_to(&mut self, id: InodeId, identity: Identity) {
        let Ok(inode) = self.get(id) else { return };
        let old = std::mem::replace(&mut inode.identity, identity);
        self.by_object.remove(&(old.object, id));
        self.by_object.insert((identity.object, id));
        self.log(id);
    }

    /// Takes the inode `id` out of the table, with its changes.
    pub fn remove(&mut self, id: InodeId) -> Option<Inode> {
        for link in self.by_id.get(&id)?.links.clone() {
            self.remove_link(&link);
        }
        let inode = self.by_id.remove(&id)?;
        self.last_dropped = self.last_dropped.max(inode.changed).max(inode.touched);
        self.by_object.remove(&(inode.identity.object, id));
        self.dirty.remove(&id);
        self.open.remove(&id);
        self.leased.remove(&id);
        Some(inode)
    }

    pub fn is_taken(&self, id: InodeId) -> bool {
        self.by_id.contains_key(&id)
    }

    /// Whether inodes are coming faster than they fall idle.
    pub fn is_crowded(&self) -> bool {
        self.by_id.len() > 2 * MAX_IDLE
    }

    fn evict(&mut self) {
        // The kernel opens pipes, sockets and devices without telling us.
        let is_idle = |inode: &Inode| {
            matches!(inode.identity.object.kind, Kind::File | Kind::Symlink)
                && !inode.is_open()
                && !inode.orphan
                && inode.dirty.is_none()
                && inode.named.elapsed() > IDLE
        };
        let idle = self.by_id.iter().filter(|(_, inode)| is_idle(inode));
        Vec::from_iter(idle.map(|(id, _)| *id)).into_iter().for_each(|id| _ = self.remove(id));
        self.evict_at = MAX_IDLE.max(self.by_id.len() + MAX_IDLE / 4);
    }

    /// The kernel may count more lookups than are known here, of an inode that has been revived.
    pub fn forget(&mut self, id: InodeId, count: u64) {
        if let Ok(inode) = self.get(id) {
            inode.lookups = inode.lookups.saturating_sub(count);
            self.prune(id);
        }
    }

    /// Drops the sources of `id` once it is closed and published, and the inode once the kernel has forgotten it too.
    pub fn prune(&mut self, id: InodeId) {
        let Some(inode) = self.by_id.get_mut(&id).filter(|inode| !inode.is_open()) else { return };
        self.open.remove(&id);
        // A removed file can still be opened, through a bind mount or an `O_PATH` descriptor.
        let is_needed = if inode.orphan { inode.lookups > 0 } else { inode.dirty.is_some() };
        if is_needed {
            return;
        }
        (inode.dirty, inode.source, inode.inherited) = (None, None, None);
        self.dirty.remove(&id);
        if inode.lookups == 0 && id != self.numbering.root {
            self.remove(id);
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

    /// The inodes that the kernel knows under `name`, in any directory.
    pub fn named(&self, name: &Name) -> impl Iterator<Item = InodeId> {
        let links =
            self.by_name.range((name.clone(), InodeId(0))..=(name.clone(), InodeId(u64::MAX)));
        links.map(|(name, directory)| self.by_link[&(*directory, name.clone())])
    }

    /// Notes that `link` now leads to `id` in the kernel.
    pub fn add_link(&mut self, link: Link, id: InodeId) {
        if self.at(&link) != Some(id) {
            self.absent.retain(|other| other.link != link);
            self.remove_link(&link);
            if let Some(inode) = self.by_id.get_mut(&id) {
                inode.links.push(link.clone());
                self.by_name.insert((link.1.clone(), link.0));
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
        self.by_name.remove(&(link.1.clone(), link.0));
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
            appending: None,
            stuck: false,
            busy_until: now,
            is_acknowledged: true,
            saved_rows: SavedRows::default(),
            saved_as: None,
        });
        dirty.saved_as = None;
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
        self.log(id);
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
