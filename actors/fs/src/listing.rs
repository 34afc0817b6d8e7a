//! Reading directories.
//!
//! A listing goes on from the last name that it has given, a page at a time. So a name that is
//! there throughout is given exactly once, whatever happens to the others.

use std::{
    collections::HashMap,
    ops::{Bound, RangeBounds},
    sync::Arc,
    time::Duration,
};

use pawl_protocol::{plan, reading::Wanted};
use pawl_storage::{
    model::{Entry, Item, Kind, Name},
    replica::{Answer, Listing, Page, Query},
};
use tokio::time::{Instant, sleep};

use crate::{
    Caller, Errno, Filesystem, Handle, InodeId, Intent, Result, Stat,
    inode::{Identity, LEASE, MARGIN, Moment},
    inodes::Inodes,
    lookup::{Found, Reply, Verdict},
};

/// One name in a directory.
#[derive(Clone)]
pub struct Listed {
    /// The name.
    pub name: Vec<u8>,
    /// Its `st_ino`.
    pub number: u64,
    /// What it is.
    pub kind: Kind,
    /// The object as listed, if its attributes may be given to the kernel.
    found: Option<Arc<Found>>,
}

/// How far an open directory has been read.
#[derive(Default)]
pub struct Cursor {
    /// Each page that has been reached: the offset of its first name, and how to ask for it.
    pages: Vec<(u64, Listing)>,
    /// The page that was read last, and its offset.
    page: Vec<Listed>,
    start: u64,
    is_last: bool,
}

impl Filesystem {
    /// Opens a directory. End it with [`release`](Self::release).
    pub async fn open_directory(&self, caller: Caller, id: InodeId) -> Result<Handle> {
        let handle = self.open(caller, id, Intent::Read).await?;
        self.cursors.lock().insert(handle, Default::default());
        Ok(handle)
    }

    /// Returns up to `limit` names, after the first `offset`. An empty result means the end of the directory.
    pub async fn list(
        self: &Arc<Self>,
        caller: Caller,
        (id, handle): (InodeId, Handle),
        offset: u64,
        limit: usize,
    ) -> Result<Vec<Listed>> {
        self.end_transit(handle);
        let cursor = self.cursors.lock().get(&handle).cloned().ok_or(Errno::BADF)?;
        let cursor = &mut *cursor.lock().await;
        if offset == 0 || cursor.pages.is_empty() {
            *cursor = Cursor { pages: vec![(0, Listing::First)], ..Cursor::default() };
        }
        loop {
            let end = cursor.start + cursor.page.len() as u64;
            if offset >= cursor.start && (offset < end || cursor.is_last) {
                let skipped = usize::try_from(offset - cursor.start).unwrap_or(usize::MAX);
                return Ok(cursor.page.iter().skip(skipped).take(limit).cloned().collect());
            }
            let reached = cursor.pages.partition_point(|(start, _)| *start <= offset);
            let (start, listing) = cursor.pages[reached - 1].clone();
            let (page, next) = self.read_page(caller, id, listing).await?;
            cursor.start = start;
            cursor.is_last = next.is_none();
            cursor.pages.truncate(reached);
            cursor.pages.extend(next.map(|next| (start + page.len() as u64, next)));
            cursor.page = page;
        }
    }

    /// For `readdirplus`: returns the attributes of each of the `names` just listed, if known, and how long they and
    /// the name may be cached. The lookup count of each name's inode, which is its `number`, goes up even for a `None`.
    pub fn describe(
        &self,
        (directory, handle): (InodeId, Handle),
        names: &[Listed],
    ) -> Vec<Option<(Stat, Duration)>> {
        let mut inodes = self.inodes.lock();
        let mut given = Vec::new();
        let describe = |listed: &Listed| {
            let described = self.describe_one(&mut inodes, directory, listed);
            match described {
                Some(_) => given.push(InodeId(listed.number)),
                None if matches!(&listed.name[..], b"." | b"..") => {}
                None => inodes.expect_forget(InodeId(listed.number)),
            }
            described
        };
        let described = names.iter().map(describe).collect();
        if !given.is_empty() {
            let now = inodes.now();
            inodes.in_transit.insert(handle, (now, given));
        }
        described
    }

    fn describe_one(
        &self,
        inodes: &mut Inodes,
        directory: InodeId,
        listed: &Listed,
    ) -> Option<(Stat, Duration)> {
        let found = listed.found.as_deref()?;
        let id = InodeId(listed.number);
        let link = (directory, Name::new(&listed.name).ok()?);
        let began = found.began;
        let parent = inodes.get(directory).ok()?;
        let is_current = parent.changed.max(parent.touched).max(inodes.last_dropped) <= began.clock
            && began.epoch == inodes.epoch
            && began.at.elapsed() < LEASE / 2;
        if !is_current || inodes.at(&link).is_some_and(|known| known != id) {
            return None;
        }
        let current = inodes.current(found.identity);
        if current.is_none() && !inodes.is_taken(id) && !inodes.is_crowded() {
            inodes.enter(found.clone(), None);
        } else if current != Some(id)
            || inodes.get(id).ok()?.links.iter().any(|other| *other != link)
            || inodes.adopt(id, found, None) != Verdict::Same
        {
            return None;
        }
        let named = self.hand_out(inodes, link, id, Some(began)).ok()?;
        let lease = named.lease.min(self.freshness(inodes, id).unwrap_or_default());
        inodes.leased.insert(id, Instant::now() + lease + MARGIN);
        Some((named.stat, lease))
    }

    /// Notes that the kernel has cached what `handle` last described. An invalidation in the meantime did not reach
    /// those inodes, so it is repeated.
    pub(crate) fn end_transit(&self, handle: Handle) {
        let inodes = self.inodes.lock();
        let outdated =
            inodes.in_transit.get(&handle).filter(|(at, _)| at.epoch != inodes.epoch).cloned();
        drop(inodes);
        if let Some((given, ids)) = outdated {
            self.end_leases(ids.into_iter().map(|id| (id, given.at + LEASE + MARGIN)));
        }
        self.inodes.lock().in_transit.remove(&handle);
    }

    /// Waits until nothing that was described before the current epoch can be in the kernel.
    pub(crate) async fn await_transit(&self) {
        let epoch = self.inodes.lock().epoch;
        let is_older =
            |(given, _): &(Moment, _)| given.epoch < epoch && given.at.elapsed() < LEASE + MARGIN;
        while self.inodes.lock().in_transit.values().any(is_older) {
            sleep(Duration::from_millis(1)).await;
        }
    }

    async fn read_page(
        self: &Arc<Self>,
        caller: Caller,
        id: InodeId,
        listing: Listing,
    ) -> Result<(Vec<Listed>, Option<Listing>)> {
        self.publish_other_mounts().await;
        self.publish_creates(caller, &[id]).await?;
        let object = self.object(id)?;
        let is_first = listing == Listing::First;
        let wanted = Wanted::Paths(vec![Query { route: object.into(), listing }]);
        let Reply { answer, replica, began } = self.query(caller, wanted).await?;
        let page = plan::directory_page(&answer).map_err(|error| self.errno(error))?;
        let items_of = |entry| Entry::items(entry).into_iter().map(move |item| (entry, item));
        let items = Vec::from_iter(page.entries.iter().flat_map(items_of));

        if is_first {
            self.chunks.read_siblings(replica, object, Bound::Unbounded);
        }
        let stale = self.contradicted(id, &answer, page, &items);
        stale.iter().for_each(|&id| self.invalidate(id));
        self.await_expiry_of_open(stale).await;

        let mut listed = Vec::new();
        if is_first {
            let above = answer.directories(answer.path.names().len().saturating_sub(1));
            let parent = above.first().map_or(object, |parent| parent.id);
            for (name, object) in [(".", object), ("..", parent)] {
                let number = self.numbering.of(Identity::of(object));
                listed.push(Listed {
                    name: name.into(),
                    number,
                    kind: Kind::Directory,
                    found: None,
                });
            }
        }
        let names = items.into_iter().map(|(entry, item)| Listed {
            name: item.name.as_bytes().to_vec(),
            number: self.numbering.of(Identity::of_item(&item)),
            kind: item.kind(),
            found: match &entry.occupants[..] {
                // A transaction must be asked for attributes, to know that they are read.
                _ if self.access.transaction.is_some() => None,
                [only] if !item.loser && !matches!(only.id.kind, Kind::Graft | Kind::Section) => {
                    Some(Found::new(item, only, replica, began).into())
                }
                _ => None,
            },
        });
        listed.extend(names);
        Ok((listed, page.next()))
    }

    /// The inodes that the kernel could show in a state older than `page` of `directory`.
    fn contradicted(
        &self,
        directory: InodeId,
        answer: &Answer,
        page: &Page,
        items: &[(&Entry, Item)],
    ) -> Vec<InodeId> {
        let mut inodes = self.inodes.lock();
        let listed =
            HashMap::<_, _>::from_iter(items.iter().map(|(_, item)| (&item.name, item.id)));
        let first = match &page.range.0 {
            Bound::Included(name) | Bound::Excluded(name) => name.clone(),
            Bound::Unbounded => Name::least(),
        };
        let known = inodes.names_from(directory, first);
        let known =
            known.take_while(|(name, _)| (Bound::Unbounded, page.range.1.as_ref()).contains(name));
        let mut known = Vec::from_iter(known.map(|(_, id)| id));
        known.extend(items.iter().filter_map(|(_, item)| inodes.current(Identity::of(item.id))));
        known.retain(|&id| {
            let Ok(inode) = inodes.get(id) else { return false };
            let is_listed = |(parent, name): &(InodeId, Name)| {
                *parent == directory && listed.get(name) == Some(&inode.identity.object)
            };
            inode.live_name_lease().is_some_and(|lease| !is_listed(&lease.link))
        });
        let shown = answer.target().map(|(_, item)| item.attributes);
        let has_changed = inodes.get(directory).is_ok_and(|it| Some(it.shown.attributes) != shown);
        if has_changed {
            known.push(directory);
        }
        known
    }
}
