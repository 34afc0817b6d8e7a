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

use pawl_storage::{
    model::{Entry, Item, Kind, Name},
    replica::{Answer, Listing, Page, Query},
};
use tokio::time::{Instant, sleep};

use super::{
    Caller, Done, Errno, Filesystem, Handle, InodeId, Intent, Stat,
    coherence::{LEASE, MARGIN},
    inode::{Identity, Moment},
    inodes::Inodes,
    lookup::{Fit, Found, Look},
};
use crate::protocol::{plan, reading::Wanted};

/// One name in a directory.
#[derive(Clone)]
pub struct Listed {
    /// The name.
    pub name: Vec<u8>,
    /// Its `st_ino`.
    pub number: u64,
    /// What it is.
    pub kind: Kind,
    /// What the listing has shown of it, if that can be handed out.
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
    pub async fn open_directory(&self, caller: Caller, id: InodeId) -> Done<Handle> {
        let handle = self.open(caller, id, Intent::Read).await?;
        self.cursors.lock().insert(handle, Default::default());
        Ok(handle)
    }

    /// Up to `limit` names, after the first `offset`. There are none only at the end.
    pub async fn list(
        self: &Arc<Self>,
        caller: Caller,
        (id, handle): (InodeId, Handle),
        offset: u64,
        limit: usize,
    ) -> Done<Vec<Listed>> {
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
            (cursor.start, cursor.is_last) = (start, next.is_none());
            cursor.pages.truncate(reached);
            cursor.pages.extend(next.map(|next| (start + page.len() as u64, next)));
            cursor.page = page;
        }
    }

    /// Saves the caller a lookup and a `stat` for each of `names`, which it has just listed: gives
    /// the attributes and how long they and the name may be cached. The inode is that of the name's
    /// number. The caller refers to it once more, even if it gets nothing.
    pub fn describe(
        &self,
        (directory, handle): (InodeId, Handle),
        names: &[Listed],
    ) -> Vec<Option<(Stat, Duration)>> {
        let (mut inodes, mut given) = (self.inodes.lock(), Vec::new());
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
        let now = inodes.now();
        inodes.in_transit.extend((!given.is_empty()).then_some((handle, (now, given))));
        described
    }

    fn describe_one(
        &self,
        inodes: &mut Inodes,
        directory: InodeId,
        listed: &Listed,
    ) -> Option<(Stat, Duration)> {
        let (found, id) = (listed.found.as_deref()?, InodeId(listed.number));
        let (link, began) = ((directory, Name::new(&listed.name).ok()?), found.began);
        let parent = inodes.get(directory).ok()?;
        let is_current = parent.changed.max(parent.touched).max(inodes.last_dropped) <= began.clock
            && began.epoch == inodes.epoch
            && began.at.elapsed() < LEASE / 2;
        if !is_current || inodes.at(&link).is_some_and(|known| known != id) {
            return None;
        }
        match inodes.current(found.identity) {
            None if !inodes.is_taken(id) && !inodes.is_crowded() => {
                _ = inodes.enter(found.clone(), None)
            }
            Some(known)
                if known == id && inodes.get(id).ok()?.links.iter().all(|it| *it == link) =>
            {
                (inodes.adopt(id, found, None) == Fit::Same).then_some(())?;
            }
            _ => return None,
        }
        let named = self.hand_out(inodes, link, id, Some(began)).ok()?;
        let lease = named.lease.min(self.freshness(inodes, id).unwrap_or_default());
        inodes.leased.insert(id, Instant::now() + lease + MARGIN);
        Some((named.stat, lease))
    }

    /// The kernel has taken in what `handle` last described. Before that, a revocation found no
    /// inodes to take attributes from.
    pub(super) fn end_transit(&self, handle: Handle) {
        let inodes = self.inodes.lock();
        let revoked =
            inodes.in_transit.get(&handle).filter(|(at, _)| at.epoch != inodes.epoch).cloned();
        drop(inodes);
        if let Some((given, ids)) = revoked {
            self.end_leases(ids.into_iter().map(|id| (id, given.at + LEASE + MARGIN)));
        }
        self.inodes.lock().in_transit.remove(&handle);
    }

    /// Waits until nothing that was described before the last revocation can be in the kernel.
    pub(super) async fn outlast_transit(&self) {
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
    ) -> Done<(Vec<Listed>, Option<Listing>)> {
        self.heed_other_mounts().await;
        self.bear_all(caller, &[id]).await?;
        let (object, is_first) = (self.object(id)?, listing == Listing::First);
        let query = Query { route: object.into(), listing };
        let Look { answer, replica, began } = self.look(caller, Wanted::Paths(vec![query])).await?;
        let page = plan::directory_page(&answer).map_err(|error| self.errno(error))?;
        let items = Vec::from_iter(
            page.entries
                .iter()
                .flat_map(|entry| entry.items().into_iter().map(move |item| (entry, item))),
        );

        if is_first {
            self.read_beside(replica, object, Bound::Unbounded);
        }
        let doubtful = self.contradicted(id, &answer, page, &items);
        doubtful.iter().for_each(|&id| self.take_back(id));
        self.outlast_open(doubtful).await;

        let above = answer.directories(answer.path.names().len().saturating_sub(1));
        let dots = [(".", object), ("..", above.first().map_or(object, |parent| parent.id))];
        let dots = dots.into_iter().filter(|_| is_first).map(|(name, object)| Listed {
            name: name.into(),
            number: self.numbering.of(Identity::of(object)),
            kind: Kind::Directory,
            found: None,
        });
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
        Ok((dots.chain(names).collect(), page.next()))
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
            inode.live_grant().is_some_and(|grant| !is_listed(&grant.link))
        });
        let shown = answer.target().map(|(_, item)| item.attributes);
        let has_changed = inodes.get(directory).is_ok_and(|it| Some(it.shown.attributes) != shown);
        known.extend(has_changed.then_some(directory));
        known
    }
}
