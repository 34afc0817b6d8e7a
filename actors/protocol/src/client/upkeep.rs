//! Operations on whole views: export, import, collection and forgetting.

use pawl_storage::model::{EntityName, NodeId, Path, Vector};

use super::Client;
use crate::{
    reading::Witness,
    sections::Sections,
    view::{Exported, View},
};

/// Small enough that an exported view, with its overflow, fits into one command-line argument.
const EXPORTED_BYTES: usize = 32 << 10;

impl Client {
    /// The view of `entity`, for another node.
    pub fn export(&self, entity: &EntityName) -> Exported {
        self.views.get(entity).unwrap_or(&View::default()).export(0, EXPORTED_BYTES)
    }

    /// Merges an exported view into that of `entity`. Drops fixed versions and cached ancestors, which may be older.
    pub fn import(&mut self, entity: &EntityName, exported: Exported) {
        self.fixed.change(entity, &mut self.writes, |it| it.forget(|_| true));
        self.ancestor_cache.clear(&mut self.writes);
        let limit = self.limits.view_entries;
        self.change_view(entity, |view| view.import(exported, limit));
    }

    /// What to ask a replica, to learn which entries are stable.
    pub fn uncollected(&self) -> Vector {
        self.views.values().map(View::uncollected).sum()
    }

    /// Deletes the entries that `replica` shows to be stable, and returns how many.
    ///
    /// In the sections that the local replica holds, only that replica's witness counts. Another replica may
    /// have cut its log short, which would raise the floor above what the local replica has.
    pub fn collect(&mut self, replica: NodeId, witness: &Witness) -> usize {
        let local = &self.outbox.membership().of(self.id).interest;
        let witness = &witness.restricted(|section| replica == self.id || !local.has(section));
        let collect = |(entity, view): (&EntityName, &mut View)| {
            let collected = view.collect(witness);
            view.require_causes(self.outbox.updates_of(entity).collect());
            view.save(entity, &mut self.writes);
            collected
        };
        self.views.iter_mut().map(collect).sum()
    }

    /// Drops every view's ceiling, so that only a crash just after a read can leave one.
    pub fn drop_ceilings(&mut self) {
        for (entity, view) in &mut self.views {
            view.drop_ceiling();
            view.save(entity, &mut self.writes);
        }
    }

    /// Forgets what `entity` has seen at and below `path`, and returns how many entries were deleted.
    /// For the root that is its whole view, floor included.
    pub fn forget(&mut self, entity: &EntityName, path: &Path, sections: &Sections) -> usize {
        self.directory_caches.remove(entity);
        self.exchanges.remove(entity);
        self.epoch = self.epoch.wrapping_add(1);
        let unfixed = self.fixed.change(entity, &mut self.writes, |it| {
            it.forget(|at| {
                sections.whole_path(at.base.section, &at.path).names().starts_with(path.names())
            })
        });
        if !path.names().is_empty() {
            let routes = sections.under(path).into_iter();
            let forget = |view: &mut View| routes.map(|route| view.forget(&route)).sum::<usize>();
            return unfixed + self.change_view(entity, forget);
        }
        let forgotten = self.change_view(entity, View::forget_all);
        self.views.remove(entity);
        unfixed + forgotten
    }

    /// Drops all that is kept of `entity`, which has ended, unless it still has writes to deliver.
    pub fn retire(&mut self, entity: &EntityName) {
        if self.outbox.retire(entity) {
            self.forget(entity, &Path::default(), &Sections::default());
        }
    }
}
