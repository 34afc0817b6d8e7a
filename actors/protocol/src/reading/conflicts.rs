//! Listing conflicts a page at a time.
//!
//! No index has conflicts in the order of their paths, so finding any page means finding them all. A replica therefore
//! keeps the rest of a listing for its next page. As with a directory that is being read, a conflict that arises
//! meanwhile may be missed. A conflict that is resolved meanwhile is not listed.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use parking_lot::Mutex;
use pawl_storage::{Result, model::Path, replica::Route};

const PAGE: usize = 64;
const MAX_CURSORS: usize = 4;
/// A listing that pauses for longer than this is searched for again.
const LIFETIME: Duration = Duration::from_secs(10);

/// The listings of conflicts that are under way at one replica.
#[derive(Default)]
pub struct ConflictCursors(Mutex<VecDeque<Cursor>>);

struct Cursor {
    /// The last path of the page that was served.
    after: Route,
    served: Duration,
    rest: BTreeSet<Path>,
}

impl ConflictCursors {
    /// Returns the page that follows `after`. `search` finds all paths in conflict, and `look` describes a
    /// path if it is still in conflict.
    pub(super) fn page<T>(
        &self,
        after: &Route,
        now: Duration,
        search: impl FnOnce() -> Result<BTreeSet<Path>>,
        look: impl Fn(&Route) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let mut rest = match self.take(after, now) {
            Some(cursor) => cursor.rest,
            None => search()?.into_iter().filter(|path| *path > after.path).collect(),
        };
        let mut page = Vec::new();
        let mut last = None;
        while page.len() < PAGE
            && let Some(path) = rest.pop_first()
        {
            let route = Route { base: after.base, path };
            if let Some(found) = look(&route)? {
                page.push(found);
                last = Some(route);
            }
        }
        if let Some(after) = last {
            let mut cursors = self.0.lock();
            cursors.retain(|older| older.after != after);
            cursors.truncate(MAX_CURSORS - 1);
            cursors.push_front(Cursor { after, served: now, rest });
        }
        Ok(page)
    }

    fn take(&self, after: &Route, now: Duration) -> Option<Cursor> {
        let mut cursors = self.0.lock();
        cursors.retain(|cursor| now.saturating_sub(cursor.served) < LIFETIME);
        let index = cursors.iter().position(|cursor| cursor.after == *after)?;
        cursors.remove(index)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn paths() -> BTreeSet<Path> {
        (0..1000).map(|number| Path::parse(format!("/{number}")).unwrap()).collect()
    }

    /// Lists what is still in conflict, with `pause` between pages. Also says how many searches that took.
    fn list(pause: Duration, is_open: impl Fn(&Path) -> bool) -> (Vec<Path>, usize) {
        let (cursors, searches) = (ConflictCursors::default(), Cell::new(0));
        let search = || {
            searches.set(searches.get() + 1);
            Ok(paths())
        };
        let look = |route: &Route| Ok(is_open(&route.path).then(|| route.path.clone()));
        let (mut listed, mut now) = (Vec::<Path>::new(), Duration::ZERO);
        loop {
            let after = Route::from(listed.last().cloned().unwrap_or_default());
            let page = cursors.page(&after, now, search, look).unwrap();
            if page.is_empty() {
                return (listed, searches.get());
            }
            listed.extend(page);
            now += pause;
        }
    }

    #[test]
    fn a_listing_of_many_pages_takes_one_search_unless_it_pauses() {
        assert_eq!(list(LIFETIME / 2, |_| true), (Vec::from_iter(paths()), 1));
        assert_eq!(list(LIFETIME, |_| true), (Vec::from_iter(paths()), 1000 / PAGE + 2));
    }

    #[test]
    fn a_run_of_resolved_conflicts_does_not_end_the_listing() {
        let open = Vec::from_iter(paths().into_iter().step_by(5 * PAGE));
        assert_eq!(list(Duration::ZERO, |path| open.contains(path)).0, open);
    }
}
