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
    model::{Entry, Item, Kind, Name, ObjectId},
    replica::{Answer, Listing, Page, Query},
};
use tokio::time::{Instant, sleep};

use crate::{
    Caller, Filesystem, Handle, InodeId, Named, Result,
    inode::{Identity, LEASE, MARGIN, Moment},
    inodes::Inodes,
    lookup::{Found, Reply, Verdict},
    positions::{Cursor, Position, offset_after},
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
    /// The offset at which the listing goes on after it.
    pub offset: u64,
    position: Position,
    /// The object as listed, if its attributes may be given to the kernel.
    found: Option<Arc<Found>>,
}

impl Filesystem {
    /// Returns up to `limit` names after `offset`, which is 0 or that of a name listed earlier. An empty result means the end.
    pub async fn list(
        self: &Arc<Self>,
        caller: Caller,
        (id, handle): (InodeId, Handle),
        offset: u64,
        limit: usize,
    ) -> Result<Vec<Listed>> {
        self.end_transit(handle);
        let cursor = self.positions.cursor(id, handle);
        let cursor = &mut *cursor.lock().await;
        if offset == 0 {
            *cursor = Cursor::default();
        }
        loop {
            let position = match (cursor.after(offset), &cursor.next) {
                (Some([]), Some(next)) => Position { listing: next.clone(), skip_through: None },
                (Some(rest), _) => {
                    let names = &rest[..limit.min(rest.len())];
                    self.positions
                        .remember(names.iter().map(|it| (id, it.offset, it.position.clone())));
                    return Ok(names.to_vec());
                }
                (None, _) => Box::pin(self.position_of(caller, id, offset)).await?,
            };
            let (mut page, next) = self.read_page(caller, id, position.listing).await?;
            if let Some(index) =
                page.iter().position(|it| Some(&it.name) == position.skip_through.as_ref())
            {
                page.drain(..=index);
            }
            *cursor = Cursor { start: Some(offset), page, next };
        }
    }

    /// Finds where `offset` is in the directory `id`. If it is forgotten and its name has gone too, the listing begins anew, so
    /// that no name is skipped.
    async fn position_of(
        self: &Arc<Self>,
        caller: Caller,
        id: InodeId,
        offset: u64,
    ) -> Result<Position> {
        if offset == 0 {
            return Ok(Position { listing: Listing::First, skip_through: None });
        } else if let Some(position) = self.positions.get(id, offset) {
            return Ok(position);
        }
        let mut next = Some(Listing::First);
        while let Some(listing) = next {
            let page;
            (page, next) = self.read_page(caller, id, listing).await?;
            if let Some(found) = page.into_iter().find(|listed| listed.offset == offset) {
                return Ok(found.position);
            }
        }
        Ok(Position { listing: Listing::First, skip_through: Some("..".into()) })
    }

    /// For `readdirplus`: looks up each of the `names` just listed, if that takes no further read. The lease of each result covers
    /// its attributes too.
    pub fn describe(
        &self,
        (directory, handle): (InodeId, Handle),
        names: &[Listed],
    ) -> Vec<Option<Named>> {
        let mut inodes = self.inodes.lock();
        let described =
            Vec::from_iter(names.iter().map(|it| self.describe_one(&mut inodes, directory, it)));
        let given = Vec::from_iter(described.iter().flatten().map(|named| named.inode));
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
    ) -> Option<Named> {
        let found = listed.found.as_deref()?;
        let link = (directory, Name::new(&listed.name).ok()?);
        let began = found.began;
        let parent = inodes.get(directory).ok()?;
        let is_current = parent.changed.max(parent.touched).max(inodes.last_dropped) <= began.clock
            && began.epoch == inodes.epoch
            && began.at.elapsed() < LEASE / 2;
        let current = inodes.current(found.identity);
        if !is_current || inodes.at(&link).is_some_and(|known| Some(known) != current) {
            return None;
        }
        let id = match current {
            None if inodes.is_crowded() => return None,
            None => inodes.enter(found.clone(), None),
            Some(id) => {
                let has_other_name = inodes.get(id).ok()?.links.iter().any(|other| *other != link);
                (!has_other_name && inodes.adopt(id, found, None) == Verdict::Same).then_some(id)?
            }
        };
        let named = self.hand_out(inodes, link, id, Some(began)).ok()?;
        let lease = named.lease.min(self.freshness(inodes, id).unwrap_or_default());
        inodes.leased.insert(id, Instant::now() + lease + MARGIN);
        Some(Named { lease, ..named })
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
        let wanted = Wanted::Paths(vec![Query { route: object.into(), listing: listing.clone() }]);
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

        let inodes = self.inodes.lock();
        let mut listed = Vec::new();
        let mut add = |name: &[u8], identity: Identity, position, found| {
            let (number, kind) = (inodes.number_of(identity), identity.object.kind);
            listed.push(Listed {
                name: name.into(),
                number,
                kind,
                offset: offset_after(name),
                position,
                found,
            });
        };
        let within = |listing: &Listing, name: &[u8]| Position {
            listing: listing.clone(),
            skip_through: Some(name.into()),
        };
        if is_first {
            let parent = self.parent_in(&answer).filter(|_| id != self.numbering.root);
            for (name, object) in [(&b"."[..], object), (b"..", parent.unwrap_or(object))] {
                add(name, Identity::of(object), within(&listing, name), None);
            }
        }
        let mut before = listing;
        for versions in items.chunk_by(|one, other| one.0.name == other.0.name) {
            let after = Listing::After(versions[0].0.name.clone());
            for (index, (entry, item)) in versions.iter().enumerate() {
                let name = item.name.as_bytes();
                let is_last = index + 1 == versions.len();
                let position = if is_last {
                    Position { listing: after.clone(), skip_through: None }
                } else {
                    within(&before, name)
                };
                let found = match &entry.occupants[..] {
                    // A transaction must be asked for attributes, to know that they are read.
                    _ if self.access.transaction.is_some() => None,
                    [only]
                        if !item.loser && !matches!(only.id.kind, Kind::Graft | Kind::Section) =>
                    {
                        Some(Found::new(item.clone(), only, replica, began).into())
                    }
                    _ => None,
                };
                add(name, Identity::of_item(item), position, found);
            }
            before = after;
        }
        Ok((listed, page.next()))
    }

    /// The directory that has what is at the path of `answer`, unless that is the volume's root.
    pub(crate) fn parent_in(&self, answer: &Answer) -> Option<ObjectId> {
        match answer.path.names().len().checked_sub(1) {
            Some(depth) => answer.directories(depth).first().map(|parent| parent.id),
            None => self.backend.parent_of(answer.root.id.section),
        }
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
