//! Having a view stop asking for updates that are [lost](crate::protocol::loss).

use pawl_storage::model::Vector;

use super::View;
use crate::protocol::loss::Loss;

impl View {
    /// All that it could ask of a replica.
    pub fn all(&self) -> Vector {
        self.seen().joined(&self.session.frontier())
    }

    /// Follows the writes that were minted again. If it `releases`, it also lets go of what is lost, and says whether it had
    /// seen any. What its session only has as a cause, it lets go of anyway.
    pub(in crate::protocol) fn write_off(&mut self, loss: &Loss, releases: bool) -> bool {
        self.drop_ceiling();
        let all = self.all();
        let has_seen = loss.touches(&self.floor.joined(&self.recorded()));
        let (has_lost, releases) = (releases && has_seen, releases || !has_seen);
        let exact = |vector: &Vector| {
            if releases { loss.written_off(vector) } else { loss.renamed(vector) }
        };
        if exact(&all) == all {
            return false;
        }
        // In these a dot stands for all that has led to it, and some of that is left.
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
