//! Releasing a view from updates that are [lost](crate::loss).

use pawl_storage::model::{Update, Vector};

use super::View;
use crate::loss::Loss;

impl View {
    /// All that it could ask of a replica.
    pub fn all(&self) -> Vector {
        self.seen().joined(&self.session.frontier())
    }

    /// Requires `update`, a write of the entity's own that was minted again. A replica that cut its log short may have had
    /// the old one collected, so that only a lost dot of the floor stood for it.
    pub(crate) fn keep_own(&mut self, update: &Update) {
        if !self.seen().contains(&update.vector()) {
            self.floor.join(&update.vector());
            self.loose.insert(update.section);
            self.unsaved.floor = true;
        }
    }

    /// Renames the dots of writes that were minted again. If `releases` is set, also drops the lost dots, and
    /// returns whether the entity had seen any. Lost dots that the session has only as causes are always dropped.
    pub(crate) fn write_off(&mut self, loss: &Loss, releases: bool) -> bool {
        self.drop_ceiling();
        let all = self.all();
        let has_seen = loss.touches(&self.floor.joined(&self.recorded()));
        let has_lost = releases && has_seen;
        let releases = releases || !has_seen;
        let exact = |vector: &Vector| {
            if releases { loss.written_off(vector) } else { loss.renamed(vector) }
        };
        if exact(&all) == all {
            return false;
        }
        // In the floor and the session, a dot stands for all its causes, and some of those survive.
        let summary = |vector: &Vector| {
            let lost = loss.renamed(vector).beyond(&exact(vector)).sections();
            exact(vector).joined(&loss.frontier.among(&lost.into_iter().collect()))
        };
        self.session.rewrite(summary, loss.lamport);
        self.floor = summary(&self.floor);
        self.overflow.iter_mut().for_each(|overflow| overflow.version = exact(&overflow.version));
        self.overflow.take_if(|overflow| overflow.version.is_empty());
        self.entries.retain(|subject, entry| {
            let now = (exact(&entry.version), exact(&entry.beneath));
            if (&now.0, &now.1) != (&entry.version, &entry.beneath) {
                self.unsaved.entries.insert(subject.clone());
                (entry.version, entry.beneath) = now;
            }
            !(entry.version.is_empty() && entry.beneath.is_empty())
        });
        self.recount();
        self.collections += 1;
        self.loose.extend(all.sections());
        (self.unsaved.floor, self.unsaved.session, self.unsaved.overflow) = (true, true, true);
        has_lost
    }
}
