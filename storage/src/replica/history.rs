//! Remembering objects as they were before each change, for a while.
//!
//! A replica's history is its own: it has what that replica has applied, and no checkpoint carries it. An update that only
//! creates adds nothing to it.
//!
//! A history that is too large first *strips* its oldest changes of their bodies, and forgets them later. So a restore can
//! name the files that it cannot bring back.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    State,
    schema::{AGES, DEPARTED, PAST, Past, Record, STRIPPED},
};
use crate::{
    Result,
    model::{
        Attributes, Cell, Change, Extent, Link, LinkId, Object, ObjectId, Origin, Slot, Timestamp,
        Update,
    },
};

/// How many changes one commit forgets.
const STEP: usize = 4096;
/// The least that a change is charged, so that a limit on bytes also bounds the number of rows.
const LEAST_COST: u64 = 1024;

/// How much history is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    /// For how long.
    pub age: Duration,
    /// In how many bytes.
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct History {
    /// The numbers of the first change that is remembered, and of the next.
    first: u64,
    next: u64,
    /// The changes before this number are to be forgotten, whatever their age.
    discard_before: u64,
    bytes: u64,
    /// The time of the latest change that has been forgotten, or was never remembered.
    pub since: Timestamp,
}

/// The oldest changes, which no longer keep their bodies.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Stripped {
    /// The number of the first change that is not among them.
    end: u64,
    /// What they still cost.
    bytes: u64,
    /// The time of the latest that had a body.
    pub since: Timestamp,
}

impl Stripped {
    pub fn has(&self, change: u64) -> bool {
        change < self.end
    }
}

impl History {
    pub fn discard_all(&mut self) {
        self.discard_before = self.next;
    }
}

impl State {
    /// Updates `since` for `update`. Returns the time to pass to [`remember`](Self::remember), or `None` if it stays out of the
    /// history.
    pub(super) fn begin_history(&mut self, update: &Update) -> Option<Timestamp> {
        let since = &mut self.knowledge.history.since;
        let Some(now) = self.remembers else {
            *since = update.origin.time.max(*since);
            return None;
        };
        *since = now.min(*since);
        let only_touches =
            |change: &Change| change.places.is_empty() && change.content.value.is_none();
        let mut others = update.changes.iter().filter(|(_, change)| !is_creation(change));
        let only_creates = update.changes.values().any(is_creation)
            && others.all(|(id, change)| id.is_directory() && only_touches(change));
        (!only_creates).then_some(now)
    }

    /// Adds an object to the history, as it is before `change`.
    pub(super) fn remember(
        &mut self,
        id: ObjectId,
        Record { object, shown, .. }: &Record,
        change: &Change,
        origin: &Origin,
        now: Timestamp,
    ) {
        let is_in_tree = id == id.section.top()
            || shown.iter().any(|slot| slot.directory != id.section.gc_holds());
        let stays_outside =
            !is_in_tree && change.new_places().next().is_none() && change.content.value.is_none();
        if stays_outside || is_creation(change) || change.is_only_ownership() {
            return;
        }
        // Otherwise `rm -r` would remember a directory again for each name that it removes.
        if id.is_directory() && !self.remembered.insert(id) && only_touches_times(change, object) {
            return;
        }
        let deleted = change.new_places().filter_map(|place| {
            if let Link::Removed { seen, .. } = &place.link { Some(seen) } else { None }
        });
        let replaced = Vec::from_iter(deleted.flatten().chain(&change.content.supersedes).copied());
        let old = object.content.siblings().iter().filter(|it| replaced.contains(&it.origin.dot));
        let bodies = old.flat_map(|it| it.value.roots());
        // A derived content shares most chunks with the old content, which is charged only for about as much as was added.
        let new_size = change.content.value.as_ref().map_or(0, |new| new.data());
        let unshared = |body: Extent| {
            let derivation =
                change.derivation.filter(|it| it.base == body || change.has_append_log());
            derivation.map_or(body.data, |it| {
                body.data.min(it.added + body.data.saturating_sub(new_size))
            })
        };
        let body_bytes = bodies.map(unshared).fold(0, u64::saturating_add);

        // A file also leaves its names with its last version, even if the writer did not know that it was the last.
        let is_emptied = !id.is_directory()
            && change.content.value.is_none()
            && object.versions().all(|it| replaced.contains(&it.origin.dot));
        let past =
            Past { object: object.clone(), shown: shown.clone(), until: origin.clone(), replaced };
        let past = PAST.encode(&past);
        let history = &mut self.knowledge.history;
        let cost = body_bytes.saturating_add(past.size() as u64).max(LEAST_COST);
        // A file with several names leaves only those whose links are edited.
        let edited = change.places.keys().filter_map(|link| object.places.get(link));
        let edited = BTreeSet::from_iter(edited.flat_map(Cell::siblings).map(|it| &it.value.slot));
        let may_leave = |slot: &&Slot| {
            is_emptied || edited.contains(slot) || (shown.len() == 1 && !change.places.is_empty())
        };
        for slot in shown.iter().filter(may_leave) {
            self.tables.put(&DEPARTED, &(slot.clone(), id), &history.next);
        }
        self.tables.put_encoded(&PAST, &(id, history.next), past);
        self.tables.put(&AGES, &history.next, &(id, now, cost));
        history.next = history.next.saturating_add(1);
        history.bytes = history.bytes.saturating_add(cost);
    }

    /// Records a gap in the history, for changes that bypass it, such as those of a checkpoint.
    pub fn interrupt_history(&mut self) {
        self.knowledge.history.since = self.remembers.unwrap_or(self.knowledge.history.since);
    }

    /// The bytes that the history takes.
    pub fn history_bytes(&self) -> u64 {
        self.knowledge.history.bytes
    }

    /// Whether [`expire`](Self::expire) has work to do.
    pub fn has_expired(&self, retention: Retention, now: Timestamp) -> Result<bool> {
        let History { first, next, bytes, .. } = self.knowledge.history;
        Ok(first < next && (bytes > retention.bytes || self.is_oldest_over(retention, now)?))
    }

    /// Whether the oldest change must be forgotten, whatever the size of the history.
    fn is_oldest_over(&self, retention: Retention, now: Timestamp) -> Result<bool> {
        let History { first, discard_before, .. } = self.knowledge.history;
        let is_old = |(_, made, _): (_, Timestamp, _)| {
            now.seconds.abs_diff(made.seconds) > retention.age.as_secs()
        };
        Ok(first < discard_before || self.tables.get(&AGES, &first)?.is_none_or(is_old))
    }

    pub(super) fn stripped(&self) -> Result<Stripped> {
        Ok(self.tables.get(&STRIPPED, &())?.unwrap_or_default())
    }

    /// Strips or forgets some of the oldest changes, if they are beyond `retention`. The stripped ones get a quarter of its bytes.
    pub fn expire(&mut self, retention: Retention, now: Timestamp) -> Result<()> {
        let mut stripped = self.stripped()?;
        for _ in 0..STEP {
            if !self.has_expired(retention, now)? {
                break;
            }
            stripped.end = stripped.end.max(self.knowledge.history.first);
            if stripped.end < self.knowledge.history.next
                && stripped.bytes < retention.bytes / 4
                && !self.is_oldest_over(retention, now)?
            {
                self.strip_next(&mut stripped, now)?;
            } else {
                self.forget_oldest(&mut stripped, now)?;
            }
        }
        self.tables.put(&STRIPPED, &(), &stripped);
        Ok(())
    }

    fn strip_next(&mut self, stripped: &mut Stripped, now: Timestamp) -> Result<()> {
        let number = stripped.end;
        stripped.end += 1;
        let Some((id, made, cost)) = self.tables.get(&AGES, &number)? else { return Ok(()) };
        let Some(past) = self.tables.get_encoded(&PAST, &(id, number))? else { return Ok(()) };
        let rest = cost.min(LEAST_COST.max(past.size() as u64));
        stripped.bytes = stripped.bytes.saturating_add(rest);
        if rest < cost {
            stripped.since = stripped.since.max(past.decode()?.until.time.min(now));
            self.tables.put(&AGES, &number, &(id, made, rest));
            self.knowledge.history.bytes = self.knowledge.history.bytes.saturating_sub(cost - rest);
        }
        Ok(())
    }

    fn forget_oldest(&mut self, stripped: &mut Stripped, now: Timestamp) -> Result<()> {
        let history = &mut self.knowledge.history;
        let number = history.first;
        history.first = history.first.saturating_add(1);
        let Some((id, _, cost)) = self.tables.get(&AGES, &number)? else { return Ok(()) };
        let Some(past) = self.tables.get(&PAST, &(id, number))? else { return Ok(()) };
        for departure in past.shown.into_iter().map(|slot| (slot, id)) {
            if self.tables.get(&DEPARTED, &departure)? == Some(number) {
                self.tables.delete(&DEPARTED, &departure);
            }
        }
        self.tables.delete(&PAST, &(id, number));
        self.tables.delete(&AGES, &number);
        history.bytes = history.bytes.saturating_sub(cost);
        // An author's clock that is ahead must not move `since` into the future.
        history.since = history.since.max(past.until.time.min(now));
        if stripped.has(number) {
            stripped.bytes = stripped.bytes.saturating_sub(cost);
        }
        Ok(())
    }
}

/// Whether `change` does nothing to `directory` but move its times within one second.
fn only_touches_times(change: &Change, directory: &Object) -> bool {
    let (old, new) = (directory.attributes.values(), change.attributes.values());
    let is_close = |(old, time): (Timestamp, Timestamp)| {
        old.seconds == time.seconds && new == Attributes::written_at(time)
    };
    change.places.is_empty()
        && change.extended.is_empty()
        && old.modified.zip(new.modified).is_some_and(is_close)
}

fn is_creation(change: &Change) -> bool {
    change.places.get(&LinkId::FIRST).is_some_and(|edit| edit.supersedes.is_empty())
        && change.content.supersedes.is_empty()
}
