//! The inodes that the kernel refers to, and the names that it knows them by.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use pawl_storage::model::{Attributes, Name, NodeId, ObjectId};
use tokio::time::Instant;

use super::{
    Done, Errno,
    inode::{Dirt, Identity, Inode, InodeId, Link, Measure, Moment, SharedPatch, Shown},
};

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
    /// What the local replica's news said of arrivals, at the last revocation.
    pub arrivals: Option<u64>,
    /// No name is granted before this.
    pub wary_until: Instant,
    /// The last change of any inode that has been dropped.
    pub last_dropped: u64,
    spare_id: u64,
}

impl Inodes {
    pub fn new(me: NodeId) -> Self {
        let root = Inode::new(Identity::of(ObjectId::ROOT), Shown::default(), me);
        let (by_link, dirty, open, leased, clock, epoch, arrivals, last_dropped) =
            Default::default();
        Self {
            by_id: [(InodeId::ROOT, root)].into(),
            by_object: [(ObjectId::ROOT, InodeId::ROOT)].into(),
            by_link,
            dirty,
            open,
            leased,
            clock,
            epoch,
            arrivals,
            wary_until: Instant::now(),
            last_dropped,
            spare_id: InodeId::ROOT.0,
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
    pub fn all_of(&self, identity: Identity) -> Vec<InodeId> {
        let object = identity.object;
        let ids = self.by_object.range((object, InodeId(0))..=(object, InodeId(u64::MAX)));
        ids.map(|(_, id)| *id).filter(|id| self.by_id[id].identity == identity).collect()
    }

    /// The one that lookups lead to.
    pub fn current(&self, identity: Identity) -> Option<InodeId> {
        self.all_of(identity).into_iter().find(|id| self.by_id[id].current)
    }

    /// Adds `inode`, in place of the current one of its identity.
    pub fn insert(&mut self, mut inode: Inode) -> InodeId {
        if let Some(Ok(old)) = self.current(inode.identity).map(|old| self.get(old)) {
            old.current = false;
        }
        let mut id = InodeId(inode.identity.number());
        if self.by_id.contains_key(&id) {
            self.spare_id += 1;
            id = InodeId(self.spare_id);
        }
        inode.changed = self.tick();
        self.by_object.insert((inode.identity.object, id));
        self.by_id.insert(id, inode);
        id
    }

    pub fn forget(&mut self, id: InodeId, count: u64) {
        if let Ok(inode) = self.get(id) {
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
        if inode.lookups == 0 && id != InodeId::ROOT {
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
            self.unname(&link);
            if let Some(inode) = self.by_id.get_mut(&id) {
                inode.links.push(link.clone());
                self.by_link.insert(link, id);
            }
        }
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
            let (attributes, patch, measure, stuck) = Default::default();
            Dirt { since: Instant::now(), attributes, patch, measure, stuck }
        });
        dirt.attributes = attributes.or(dirt.attributes);
        Ok(dirt)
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
