//! What is done to whole views: handing them on, collecting them and forgetting them.

use pawl_storage::model::{EntityName, NodeId, Path, Vector};

use super::Client;
use crate::protocol::{
    reading::Witness,
    sections::Sections,
    view::{Exported, View},
};

/// With an overflow, an exported view then still fits into one argument of a command.
const EXPORTED_BYTES: usize = 32 << 10;

impl Client {
    /// The view of `entity`, for another node.
    pub fn export(&self, entity: &EntityName) -> Exported {
        self.views.get(entity).unwrap_or(&View::default()).export(0, EXPORTED_BYTES)
    }

    /// Adds a view from elsewhere to that of `entity`. Any version that it has fixed, or that is kept of a way, may be older than that.
    pub fn import(&mut self, entity: &EntityName, exported: Exported) {
        self.fixed.change(entity, &mut self.writes, |it| it.forget(|_| true));
        self.ways.clear(&mut self.writes);
        let limit = self.limits.view_entries;
        self.change_view(entity, |view| view.import(exported, limit));
    }

    /// What to ask a replica, to learn which entries are stable.
    pub fn uncollected(&self) -> Vector {
        self.views.values().map(View::uncollected).sum()
    }

    /// Deletes the entries that `replica` shows to be stable, and returns how many.
    ///
    /// Where the node has a replica, only its word counts. Another may have cut its log short, and the floor would come to
    /// lie above the local one.
    pub fn collect(&mut self, replica: NodeId, witness: &Witness) -> usize {
        let local = &self.outbox.roster().of(self.id).interest;
        let witness = &witness.restricted(|section| replica == self.id || !local.has(section));
        let collect = |(entity, view): (&EntityName, &mut View)| {
            let collected = view.collect(witness);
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

    /// Forgets what `entity` has seen at and below `path`, and returns how many entries went.
    /// For the root that is its whole view, floor included.
    pub fn forget(&mut self, entity: &EntityName, path: &Path, sections: &Sections) -> usize {
        self.recollections.remove(entity);
        self.exchanges.remove(entity);
        self.epoch = self.epoch.wrapping_add(1);
        let unfixed = self.fixed.change(entity, &mut self.writes, |it| {
            it.forget(|at| {
                sections.whole_path(at.base.section, &at.path).names().starts_with(path.names())
            })
        });
        if !path.names().is_empty() {
            let routes = sections.under(path).into_iter();
            return unfixed
                + self.change_view(entity, |view| {
                    routes.map(|route| view.forget(&route)).sum::<usize>()
                });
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
