//! What an entity has lately read of directories, so that its next accesses there need no replica.
//!
//! Each *sheet* is a very small replica, and follows the entity's own writes. It is used only while
//! it holds everything that the entity has seen, anywhere, so it cannot take the entity backwards
//! and a write that is planned from it has all its causes. How old it may be is up to the caller.
//!
//! One thing is missed: a write can bring back what others have deleted, and a sheet has no tombstones. It then
//! stays as it was, which the entity may be shown until it has seen the revival.

mod sheet;

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    time::Duration,
};

use pawl_storage::{
    model::{Change, Extent, Name, NodeId, ObjectId, Occupant, Update, Vector},
    replica::{Answer, Listing, Query, Route},
};

use self::sheet::{Sheet, creates};
use super::reading::{Reading, Wanted, Witness};

const MAX_SHEETS: usize = 256;
const MAX_BYTES: usize = 16 << 20;
/// Every sheet that is kept makes each write dearer, so a write keeps only the last ones used.
const MAX_FOLLOWERS: usize = 12;
/// Sheets of one name are for the write that follows a lookup.
const MAX_NAMES: usize = 2;
/// A page is worth asking for once a directory has had this many lookups since the last one.
const PAGE_PRICE: u8 = 6;
const MAX_CREDIT: u8 = 8 * PAGE_PRICE;

/// Where, when and under which horizon something was read.
#[derive(Clone, Debug)]
pub struct Occasion {
    /// The replica.
    pub replica: NodeId,
    /// When it was asked.
    pub time: Duration,
    /// The horizon that it had registered.
    pub horizon: Option<Name>,
    /// Whether nobody had asked for it. Then the view records only the parts that are recalled.
    pub speculative: bool,
}

/// What may be recalled.
pub struct Since {
    /// What this replica has shown,
    pub replica: NodeId,
    /// when it was asked after this,
    pub time: Duration,
    /// and under this horizon, if a write is to be planned from it.
    pub horizon: Option<Name>,
}

/// A reading that no replica was asked for.
pub struct Recalled {
    /// What the replica would have answered.
    pub reading: Reading,
    /// When the oldest part of that was read.
    pub time: Duration,
    /// The updates that it reflects.
    pub reflects: Vector,
    pub(super) speculative: bool,
}

/// One entity's sheets, the last used first.
#[derive(Default)]
pub struct Recollection {
    sheets: VecDeque<Sheet>,
    /// The lookups in each directory that no page has been asked for yet.
    credit: BTreeMap<ObjectId, u8>,
}

impl Recollection {
    /// Keeps `reading`, which is consistent for an entity that has `seen` this much, if all that it
    /// lacks of that is among the entity's `pending` writes. Returns the directories that it leads
    /// through. They are `recorded` too, if the rest is.
    pub(super) fn keep<'a>(
        &mut self,
        (reading, occasion, recorded): (&Reading, Occasion, bool),
        seen: &Vector,
        pending: impl Iterator<Item = &'a Update>,
    ) -> Option<impl Iterator<Item = &Occupant>> {
        let mut sheet = Sheet::of(reading.answers.last()?, &reading.witness, occasion, recorded)?;
        let (section, seen) = (sheet.directory.section, &seen.within(sheet.directory.section));
        if !sheet.witness.held.contains(seen) {
            for update in pending
                .filter(|update| update.section == section)
                .take_while(|update| seen.contains(&update.vector()))
            {
                let (held, dot) = (&sheet.witness.held, update.dot());
                if !held.contains(&update.vector()) {
                    (held.get(section, dot.writer) + 1 == dot.counter)
                        .then(|| sheet.follow(update))??;
                }
            }
        }
        sheet.witness.held.contains(seen).then(|| self.add(sheet))?;
        self.sheets.front().map(Sheet::way)
    }

    /// Drops the sheets that have missed a revival which `reading` shows.
    pub(super) fn compare(&mut self, reading: &Reading) {
        let found = reading.answers.iter().flat_map(Answer::occupants);
        for revived in found.filter(|it| it.is_displaced()) {
            self.sheets.retain(|sheet| !sheet.lacks(revived));
        }
    }

    fn add(&mut self, sheet: Sheet) {
        self.sheets.retain(|old| old.directory != sheet.directory || old.range.0 != sheet.range.0);
        self.sheets.push_front(sheet);
        self.trim(MAX_SHEETS);
    }

    fn trim(&mut self, limit: usize) {
        let (mut names, mut bytes) = (0, 0);
        self.sheets.retain(|sheet| {
            names += usize::from(!sheet.is_page());
            bytes += sheet.bytes;
            (sheet.is_page() || names <= MAX_NAMES) && bytes <= MAX_BYTES
        });
        self.sheets.truncate(limit);
    }

    /// Answers an entity that has `seen` this much.
    pub(super) fn recall(
        &mut self,
        wanted: &Wanted,
        (since, recorded): (&Since, bool),
        seen: &Vector,
    ) -> Option<Recalled> {
        let queries = match wanted {
            Wanted::Paths(queries) => queries.clone(),
            Wanted::Glance(route) => vec![Query::at(route.clone())],
            Wanted::Conflicts { .. } => return None,
        };
        let here = &seen.within(wanted.section());
        let is_fit = |Sheet { occasion, witness, .. }: &Sheet| {
            (occasion.replica == since.replica && occasion.time > since.time)
                && (since.horizon.is_none() || since.horizon == occasion.horizon)
                && witness.held.contains(here)
        };
        let witness = Witness { held: seen.clone(), ..Witness::default() };
        let mut all = Recalled {
            reading: Reading { answers: Vec::new(), witness },
            time: Duration::MAX,
            speculative: false,
            reflects: Vector::default(),
        };
        for query in &queries {
            let fit = self
                .sheets
                .iter()
                .enumerate()
                .filter(|(_, it)| it.recorded == recorded && is_fit(it));
            let (index, answer) =
                fit.into_iter().find_map(|(index, it)| Some((index, it.answer(query)?)))?;
            let (sheet, witness) = (self.sheets.remove(index)?, &mut all.reading.witness);
            witness.lamport = witness.lamport.max(sheet.witness.lamport);
            witness
                .causes
                .join(&sheet.witness.causes.joined(&sheet.witness.heads.outside(wanted.section())));
            // Those of a recorded sheet are in the floor, for which `seen` stands.
            if !recorded {
                witness.heads.join(&sheet.witness.heads);
            }
            all.time = all.time.min(sheet.occasion.time);
            all.speculative |= sheet.occasion.speculative;
            all.reflects.join(&sheet.witness.held);
            all.reading.answers.push(answer);
            self.sheets.push_front(sheet);
        }
        Some(all)
    }

    /// Takes a write that was planned from `reading` at `replica`, by an entity that had `seen` this
    /// much before it, and has these writes `pending` now.
    pub(super) fn follow<'a>(
        &mut self,
        (replica, reading): (NodeId, &Reading),
        update: &Update,
        seen: &Vector,
        pending: impl DoubleEndedIterator<Item = &'a Update>,
    ) {
        let seen = &seen.within(update.section);
        if !is_foreseeable(reading, update, pending.filter(|it| it.section == update.section)) {
            return self.sheets.clear();
        }
        self.trim(MAX_FOLLOWERS);
        self.sheets.retain_mut(|sheet| {
            if sheet.directory.section != update.section {
                return true;
            }
            let held = &sheet.witness.held;
            // One that is newer than `reading` may have a deletion that the write undoes.
            let mut planned_on = reading.answers.iter().flat_map(Answer::occupants);
            let has_causes = held.contains(seen)
                && held.contains(&update.depends)
                && !planned_on.any(|it| sheet.lacks(it));
            has_causes && sheet.occasion.replica == replica && sheet.follow(update).is_some()
        });
        let created = Vec::from_iter(update.changes.iter().filter(|(_, change)| creates(change)));
        if let [(&id, _)] = created[..]
            && id.is_directory()
        {
            self.sheets
                .iter()
                .find_map(|sheet| sheet.of_new(id))
                .into_iter()
                .for_each(|new| self.add(new));
        }
    }

    /// Notes a lookup of `route`, which brings a page of its directory nearer to being worth its cost.
    pub fn note_lookup(&mut self, route: &Route) {
        if self.credit.len() >= MAX_SHEETS {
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
        let pages = self.sheets.iter().filter(|it| it.directory == route.base && it.is_page());
        let ends =
            pages.flat_map(|sheet| [&sheet.range.0, &sheet.range.1]).filter_map(
                |bound| match bound {
                    Bound::Included(end) | Bound::Excluded(end) if end < name => Some(end),
                    _ => None,
                },
            );
        let listing = ends.max().cloned().map_or(Listing::First, Listing::After);
        Some(Query { route: route.base.into(), listing })
    }

    /// The bodies that `directory` had when it was listed, by name and from `after` on.
    pub fn bodies<'a>(
        &'a self,
        directory: ObjectId,
        after: Bound<&'a Name>,
    ) -> impl Iterator<Item = Extent> + 'a {
        let mut pages = Vec::from_iter(self.sheets.iter().filter(|it| it.directory == directory));
        pages.sort_by_key(|sheet| {
            if let Bound::Excluded(name) = &sheet.range.0 { Some(name) } else { None }
        });
        pages.into_iter().flat_map(move |sheet| sheet.bodies(after))
    }
}

/// Whether `update` does just what its plan expected. Only a replica knows where something that had
/// gone comes back, and how a write merges with another of the same entity that it did not see. One
/// that is not pending may have been shown by a replica already.
fn is_foreseeable<'a>(
    reading: &Reading,
    update: &Update,
    pending: impl DoubleEndedIterator<Item = &'a Update>,
) -> bool {
    let (held, mut pending, mut first) = (&reading.witness.held, pending.rev(), update);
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
    // A writer that the reading does not mention had nothing that was not stable.
    [0, first.dot().counter - 1].contains(&held.get(first.section, first.dot().writer))
}
