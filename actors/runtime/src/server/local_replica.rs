//! The node's own replica, as its readers see it. The replica actor publishes each new state here.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_protocol::{acknowledgement::Members, message::Refusal};
use pawl_storage::{
    model::{Interest, SectionId, Update, Vector},
    replica::{ChangeCursor, Changes, Knowledge, State},
};
use tokio::{sync::watch, time::timeout};

use super::Served;
use crate::{
    replica::{Published, Running},
    tasks::threads::blocking,
};

const WRITE_BEHIND_WAIT: Duration = Duration::from_secs(5);

/// The local replica of one volume, whether or not there is one at the moment.
#[derive(Default)]
pub struct LocalReplica {
    published: Published,
    /// The write-behind entries that are worth waiting for. Those that are stuck stay only in the outbox.
    write_behind: Mutex<Vector>,
}

impl LocalReplica {
    /// Where the replica actor publishes.
    pub fn publisher(&self) -> Published {
        self.published.clone()
    }

    /// Tells of each commit that has changed anything.
    pub fn subscribe(&self) -> watch::Receiver<Option<Running>> {
        self.published.subscribe()
    }

    /// Returns what has changed since `cursor` by updates that no access on this node has made, and moves the cursor on.
    pub fn foreign_changes(&self, cursor: &mut Option<ChangeCursor>) -> Changes {
        let commits = match &*self.published.borrow() {
            Some(running) => running.reader.changes(cursor),
            None => cursor.take().is_none().then(Vec::new),
        };
        let Some(commits) = commits else { return Changes::unknown() };
        let mut changes = Changes::default();
        commits.iter().for_each(|commit| changes.merge(commit.foreign.clone()));
        changes
    }

    /// The write-behind entries that are on their way to the replica.
    pub fn expected_write_behind(&self) -> Vector {
        self.write_behind.lock().clone()
    }

    pub fn running(&self) -> Served<Running> {
        self.published.borrow().clone().ok_or(Refusal::NoReplica)
    }

    pub fn state(&self) -> Served<State> {
        Ok(self.running()?.reader.state())
    }

    pub fn knowledge(&self) -> Served<Arc<Knowledge>> {
        Ok(self.running()?.reader.knowledge())
    }

    pub fn members(&self) -> Served<Arc<Members>> {
        Ok(self.running()?.notice.members)
    }

    /// The running replica, if it has caught up with any section.
    pub fn ready(&self) -> Served<Running> {
        let running = self.running()?;
        let is_ready = running.reader.knowledge().ready != Interest::NONE;
        if is_ready { Ok(running) } else { Err(Refusal::NotReady) }
    }

    /// Waits until the replica holds `vector`. The caller sets the deadline.
    pub async fn until_holds(&self, vector: &Vector) {
        self.until(|_, knowledge| knowledge.holds(vector)).await;
    }

    /// Waits until the replica runs and meets `condition`. The caller sets the deadline.
    pub async fn until(&self, condition: impl Fn(&Running, &Knowledge) -> bool) -> Running {
        let mut changes = self.published.subscribe();
        loop {
            let running = changes.borrow_and_update().clone();
            if let Some(running) = running.filter(|now| condition(now, &now.reader.knowledge())) {
                return running;
            }
            // `self` holds the sender, so the channel cannot close.
            changes.changed().await.ok();
        }
    }

    /// Runs `look` on a blocking thread. Fails if the replica has not caught up with `section`.
    pub async fn look_into<T: Send + 'static>(
        &self,
        section: SectionId,
        look: impl FnOnce(&State) -> pawl_storage::Result<T> + Send + 'static,
    ) -> Served<T> {
        let state = self.state()?;
        if !state.knowledge.ready.has(section) {
            return Err(Refusal::NotReady);
        }
        Ok(blocking(move || look(&state)).await?)
    }

    /// On a full disk, a replica takes only updates that bring no content, such as deletions.
    pub fn require_room(&self, updates: &[Update]) -> Served<()> {
        let mut changes = updates.iter().flat_map(|update| update.changes.values());
        let adds = changes.any(|it| it.content.value.as_ref().is_some_and(|it| it.size() > 0));
        if adds { Ok(self.running()?.reader.room().require_some()?) } else { Ok(()) }
    }

    /// Notes that `write_behind` are on their way to the replica.
    pub fn expect_write_behind(&self, write_behind: &Vector) {
        self.write_behind.lock().join(write_behind);
    }

    /// Waits a moment for the replica to take this node's write-behind entries.
    pub async fn await_write_behind(&self) {
        let write_behind = self.write_behind.lock().clone();
        let held = self.until(|now, knowledge| {
            knowledge.holds(&write_behind.among(&now.notice.members.scope.interest))
        });
        if !write_behind.is_empty() && timeout(WRITE_BEHIND_WAIT, held).await.is_err() {
            // The entries are stuck, and must not hold up everything else again.
            let mut now = self.write_behind.lock();
            *now = now.beyond(&write_behind);
        }
    }
}
