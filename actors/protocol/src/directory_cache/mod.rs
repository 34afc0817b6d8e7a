//! Caches the directory pages that an entity has read, so that its next accesses there need no replica.
//!
//! Each cached page is a very small replica, and follows the entity's own writes. It is used only while
//! it holds everything that the entity has seen, anywhere, so it cannot take the entity backwards
//! and a write that is planned from it has all its causes. How old it may be is up to the caller.
//!
//! One thing is missed: a write can bring back what others have deleted, and a page has no tombstones.
//! The page then stays as it was, and the entity may be shown it until the entity has seen the revival.

mod cached_page;

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    time::Duration,
};

use pawl_storage::{
    model::{Change, Extent, Name, NodeId, ObjectId, Occupant, Update, Vector},
    replica::{Answer, Listing, Query, Route},
};

use self::cached_page::{CachedPage, creates};
use super::reading::{Reading, Wanted, Witness};

const MAX_CACHED_PAGES: usize = 256;
const MAX_BYTES: usize = 16 << 20;
/// Each write must be applied to every cached page, so a write keeps only this many recently used pages.
const MAX_FOLLOWERS: usize = 12;
/// Pages of a single name serve only the write that follows a lookup, so few are kept.
const MAX_NAMES: usize = 2;
/// A page is worth asking for once a directory has had this many lookups since the last one.
const PAGE_PRICE: u8 = 6;
const MAX_CREDIT: u8 = 8 * PAGE_PRICE;

/// Where, when and under which GC hold something was read.
#[derive(Clone, Debug)]
pub struct Provenance {
    /// The replica.
    pub replica: NodeId,
    /// When it was asked.
    pub time: Duration,
    /// The GC hold that it had registered.
    pub gc_hold: Option<Name>,
    /// Whether it was a prefetch. Then the view records only the parts that a later cache hit shows.
    pub speculative: bool,
}

/// Which cached pages may answer a read.
pub struct CacheFilter {
    /// The pages must come from this replica.
    pub replica: NodeId,
    /// They must have been requested after this time.
    pub time: Duration,
    /// If a write is to be planned from them, they must have been read under this GC hold.
    pub gc_hold: Option<Name>,
}

/// A reading that was answered from the cache.
pub struct CacheHit {
    /// What the replica would have answered.
    pub reading: Reading,
    /// When the oldest part of that was read.
    pub time: Duration,
    /// The updates that it reflects.
    pub reflects: Vector,
    pub(super) speculative: bool,
}

/// One entity's cached pages, the most recently used first.
#[derive(Default)]
pub struct DirectoryCache {
    pages: VecDeque<CachedPage>,
    /// The lookups in each directory that no page has been asked for yet.
    credit: BTreeMap<ObjectId, u8>,
}

impl DirectoryCache {
    /// Caches `reading` for an entity that has `seen` this much, provided that the entity's `pending` writes
    /// supply whatever the reading lacks of `seen`. Returns the directories that lead to the new page, which
    /// the caller must record in the view if the reading is `recorded`.
    pub(super) fn insert<'a>(
        &mut self,
        reading: &Reading,
        provenance: Provenance,
        recorded: bool,
        seen: &Vector,
        pending: impl Iterator<Item = &'a Update>,
    ) -> Option<impl Iterator<Item = &Occupant>> {
        let answer = reading.answers.last()?;
        let mut page = CachedPage::of(answer, &reading.witness, provenance, recorded)?;
        let section = page.directory.section;
        let seen = &seen.within(section);
        if !page.witness.held.contains(seen) {
            let pending = pending.filter(|update| update.section == section);
            for update in pending.take_while(|update| seen.contains(&update.vector())) {
                let held = &page.witness.held;
                if !held.contains(&update.vector()) {
                    if held.get(section, update.dot().writer) + 1 != update.dot().counter {
                        return None;
                    }
                    page.follow(update)?;
                }
            }
        }
        if !page.witness.held.contains(seen) {
            return None;
        }
        self.add(page);
        self.pages.front().map(CachedPage::ancestors)
    }

    /// Drops the pages that lack a revived object which `reading` shows.
    pub(super) fn compare(&mut self, reading: &Reading) {
        let found = reading.answers.iter().flat_map(Answer::occupants);
        for revived in found.filter(|it| it.is_displaced()) {
            self.pages.retain(|page| !page.lacks(revived));
        }
    }

    fn add(&mut self, page: CachedPage) {
        self.pages.retain(|old| old.directory != page.directory || old.range.0 != page.range.0);
        self.pages.push_front(page);
        self.trim(MAX_CACHED_PAGES);
    }

    fn trim(&mut self, limit: usize) {
        let (mut names, mut bytes) = (0, 0);
        self.pages.retain(|page| {
            names += usize::from(!page.is_page());
            bytes += page.bytes;
            (page.is_page() || names <= MAX_NAMES) && bytes <= MAX_BYTES
        });
        self.pages.truncate(limit);
    }

    /// Answers `wanted` for an entity that has `seen` this much. Returns `None` on a miss.
    pub(super) fn read_cached(
        &mut self,
        wanted: &Wanted,
        since: &CacheFilter,
        recorded: bool,
        seen: &Vector,
    ) -> Option<CacheHit> {
        let queries = match wanted {
            Wanted::Paths(queries) => queries.clone(),
            Wanted::Lookup(route) => vec![Query::at(route.clone())],
            Wanted::Conflicts { .. } => return None,
        };
        let here = &seen.within(wanted.section());
        let is_fit = |CachedPage { provenance, witness, .. }: &CachedPage| {
            (provenance.replica == since.replica && provenance.time > since.time)
                && (since.gc_hold.is_none() || since.gc_hold == provenance.gc_hold)
                && witness.held.contains(here)
        };
        let witness = Witness { held: seen.clone(), ..Witness::default() };
        let mut all = CacheHit {
            reading: Reading { answers: Vec::new(), witness },
            time: Duration::MAX,
            speculative: false,
            reflects: Vector::default(),
        };
        for query in &queries {
            let pages = self.pages.iter().enumerate();
            let mut fit = pages.filter(|(_, it)| it.recorded == recorded && is_fit(it));
            let (index, answer) = fit.find_map(|(index, it)| Some((index, it.answer(query)?)))?;
            let page = self.pages.remove(index)?;
            let witness = &mut all.reading.witness;
            witness.lamport = witness.lamport.max(page.witness.lamport);
            let other_heads = page.witness.heads.outside(wanted.section());
            witness.causes.join(&page.witness.causes.joined(&other_heads));
            // The heads of a recorded page are in the floor, which `seen` includes.
            if !recorded {
                witness.heads.join(&page.witness.heads);
            }
            all.time = all.time.min(page.provenance.time);
            all.speculative |= page.provenance.speculative;
            all.reflects.join(&page.witness.held);
            all.reading.answers.push(answer);
            self.pages.push_front(page);
        }
        Some(all)
    }

    /// Applies `update`, which was planned from `reading` at `replica`, and drops the pages that cannot follow
    /// it. The entity had `seen` this much before the write, and has these writes `pending` now.
    pub(super) fn follow<'a>(
        &mut self,
        replica: NodeId,
        reading: &Reading,
        update: &Update,
        seen: &Vector,
        pending: impl DoubleEndedIterator<Item = &'a Update>,
    ) {
        let seen = &seen.within(update.section);
        if !is_foreseeable(reading, update, pending.filter(|it| it.section == update.section)) {
            return self.pages.clear();
        }
        self.trim(MAX_FOLLOWERS);
        self.pages.retain_mut(|page| {
            if page.directory.section != update.section {
                return true;
            }
            let held = &page.witness.held;
            // A page that is newer than `reading` may reflect a deletion that the write undoes.
            let mut planned_on = reading.answers.iter().flat_map(Answer::occupants);
            let has_causes = held.contains(seen)
                && held.contains(&update.depends)
                && !planned_on.any(|it| page.lacks(it));
            has_causes && page.provenance.replica == replica && page.follow(update).is_some()
        });
        let created = Vec::from_iter(update.changes.iter().filter(|(_, change)| creates(change)));
        if let [(&id, _)] = created[..]
            && id.is_directory()
            && let Some(new) = self.pages.iter().find_map(|page| page.of_new(id))
        {
            self.add(new);
        }
    }

    /// Counts a lookup of `route`. Enough lookups in one directory make a page of it worth fetching.
    pub fn note_lookup(&mut self, route: &Route) {
        if self.credit.len() >= MAX_CACHED_PAGES {
            self.credit.clear();
        }
        let credit = self.credit.entry(route.base).or_default();
        *credit = MAX_CREDIT.min(*credit + 1);
    }

    /// The page that is most likely to have the one name of `route`, if it is worth asking for.
    pub fn page_for(&mut self, route: &Route) -> Option<Query> {
        let [name] = route.path.names() else { return None };
        let credit = self.credit.get_mut(&route.base)?;
        *credit = credit.checked_sub(PAGE_PRICE)?;
        let pages = self.pages.iter().filter(|it| it.directory == route.base && it.is_page());
        let ends =
            pages.flat_map(|page| [&page.range.0, &page.range.1]).filter_map(|bound| match bound {
                Bound::Included(end) | Bound::Excluded(end) if end < name => Some(end),
                _ => None,
            });
        let listing = ends.max().cloned().map_or(Listing::First, Listing::After);
        Some(Query { route: route.base.into(), listing })
    }

    /// The bodies that `directory` had when it was listed, by name and from `after` on.
    pub fn bodies<'a>(
        &'a self,
        directory: ObjectId,
        after: Bound<&'a Name>,
    ) -> impl Iterator<Item = Extent> + 'a {
        let mut pages = Vec::from_iter(self.pages.iter().filter(|it| it.directory == directory));
        pages.sort_by_key(|page| {
            if let Bound::Excluded(name) = &page.range.0 { Some(name) } else { None }
        });
        pages.into_iter().flat_map(move |page| page.bodies(after))
    }
}

/// Whether `update` does just what its plan expected. Only a replica knows where a deleted object comes
/// back, and how a write merges with an earlier write of the entity that its reading lacked. An update
/// that is no longer pending may have been shown by a replica already.
fn is_foreseeable<'a>(
    reading: &Reading,
    update: &Update,
    pending: impl DoubleEndedIterator<Item = &'a Update>,
) -> bool {
    let held = &reading.witness.held;
    let mut pending = pending.rev();
    let mut first = update;
    if pending.next().map(Update::dot) != Some(update.dot())
        || reading.answers.iter().any(|it| it.dead_end.is_some())
    {
        return false;
    }
    let is_times = |change: &Change| change.places.is_empty() && change.content.value.is_none();
    for unseen in pending.take_while(|earlier| !held.contains(&earlier.vector())) {
        let commutes = |(id, ours): (_, &Change)| {
            unseen.changes.get(id).is_none_or(|theirs| is_times(ours) && is_times(theirs))
        };
        if !update.changes.iter().all(commutes) {
            return false;
        }
        first = unseen;
    }
    // If the reading does not mention a writer, all that the replica had of that writer was stable.
    [0, first.dot().counter - 1].contains(&held.get(first.section, first.dot().writer))
}
