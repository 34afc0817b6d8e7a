//! Finding the files and directories that a merge has changed without advancing their times.
//!
//! Of concurrent times the highest in rank is shown, and that need not belong to the change which arrives last. Backup tools,
//! git and mail readers compare nothing but times, and would miss that change.

use std::collections::BTreeSet;

use super::{Listing, Query, State};
use crate::{
    Result, codec,
    model::{Cell, Entry, Object, ObjectId, Timestamp},
};

/// The objects whose times must be looked at. They are those of one commit, or at most those of one checkpoint's section.
#[derive(Clone, Default)]
pub(super) struct TimeSuspects(BTreeSet<ObjectId>);

impl TimeSuspects {
    /// Notes a file whose bytes have changed, or a directory whose names have.
    pub fn note(&mut self, id: ObjectId) {
        if !id.is_anchor() || id == id.section.top() {
            self.0.insert(id);
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }
}

/// Whether a reader who knew the time in `before` could take the time in `after` to mean that nothing has changed.
fn hides_change(before: &Cell<Timestamp>, after: &Cell<Timestamp>, now: Timestamp) -> bool {
    let Some((old, new)) = before.winner().zip(after.winner()) else { return false };
    // Readers distrust a time of the last second or so, as they must on any file system.
    let is_recent = new.value.seconds.abs_diff(now.seconds) <= 1;
    let is_noticed = new.value > old.value || (new.value != old.value && is_recent);
    // A time that has replaced the old one was set knowingly, as by `rsync -t`.
    !is_noticed && after.dots().contains(&old.origin.dot)
}

impl State {
    /// Takes the objects whose bytes or names have changed since `before`, while their times do not show it.
    pub fn take_stale_times(
        &mut self,
        before: &Self,
        now: Timestamp,
    ) -> Result<Vec<(ObjectId, Object)>> {
        let mut suspects = BTreeSet::new();
        for id in std::mem::take(&mut self.time_suspects).0 {
            suspects.insert(self.bearer_of_times(id)?);
        }
        let mut stale = Vec::new();
        for id in suspects {
            let (old, new) = (before.record(id)?, self.record(id)?);
            let (was, is) = (&old.object.attributes, &new.object.attributes);
            let is_hidden = hides_change(&was.changed, &is.changed, now)
                || (id.is_directory() && hides_change(&was.modified, &is.modified, now));
            if is_hidden
                && (id.is_anchor() || !(old.shown.is_empty() || new.shown.is_empty()))
                && !self.has_merged_with_its_like(before, id)?
            {
                stale.push((id, Object::clone(&new.object)));
            }
        }
        Ok(stale)
    }

    /// Whether `id` is shown as one with other directories, and lists what it did `before`. Then one tree was copied onto two sides.
    fn has_merged_with_its_like(&self, before: &Self, id: ObjectId) -> Result<bool> {
        if !id.is_directory() || !self.has_contested_names(id.section)? {
            return Ok(false);
        }
        let answer = self.answer(&Query::at(id))?;
        let is_merged = answer.last().is_some_and(|entry| entry.directories().count() > 1);
        Ok(is_merged && self.hash_of_listing(id)? == before.hash_of_listing(id)?)
    }

    /// Hashes the names in `directory`, with their kinds and contents.
    fn hash_of_listing(&self, directory: ObjectId) -> Result<blake3::Hash> {
        let mut hasher = blake3::Hasher::new();
        let mut next = Some(Listing::First);
        while let Some(listing) = next
            && let Some(page) = self.answer(&Query { route: directory.into(), listing })?.page
        {
            for item in page.entries.iter().flat_map(Entry::items) {
                hasher.update(&codec::encode(&(&item.name, item.kind(), &item.content)));
            }
            next = page.next();
        }
        Ok(hasher.finalize())
    }

    /// The object whose times are shown for `id`. Directories that are shown as one have the times of the first.
    fn bearer_of_times(&self, id: ObjectId) -> Result<ObjectId> {
        if !id.is_directory() || !self.has_contested_names(id.section)? {
            return Ok(id);
        }
        let answer = self.answer(&Query::at(id))?;
        Ok(answer.last().and_then(|entry| entry.directories().next()).map_or(id, |first| first.id))
    }
}
