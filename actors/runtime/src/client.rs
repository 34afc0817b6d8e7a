//! The client's side of a volume on this node: its views, its outbox and its pending transactions.
//!
//! One write changes several of the three, and must do so atomically. So they share one lock, and one batch on the disk.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;
use pawl_protocol::client::Client;
use pawl_storage::{
    Error, Result,
    backend::{Durability, GroupCommit, STALL_TIMEOUT, Ticket},
    model::{EntityName, Extent, NodeId, SectionId, Vector},
};
use tokio::time::timeout;

use crate::{
    error::access::AccessError,
    tasks::{
        notifier::Notifiers,
        threads::{BlockingClass, waiting},
    },
};

/// How many bodies can wait for the replicas to be asked to retain them.
const MAX_TO_RETAIN: usize = 1 << 16;

pub struct ClientStore {
    client: Mutex<Client>,
    commits: Arc<GroupCommit>,
    /// The bodies of fixed versions that the replicas are yet to be told of.
    to_retain: Mutex<BTreeSet<Extent>>,
    notifiers: Arc<Notifiers>,
}

impl ClientStore {
    pub fn new(client: Client, commits: Arc<GroupCommit>, notifiers: Arc<Notifiers>) -> Self {
        Self { client: Mutex::new(client), commits, to_retain: Mutex::default(), notifiers }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Client) -> T) -> T {
        look(&self.client.lock())
    }

    /// A vector that covers the updates of `entity` in `section` that are in the outbox, if there are any.
    pub fn last_in_outbox(&self, entity: &EntityName, section: SectionId) -> Option<Vector> {
        self.read(|client| client.outbox().last_of(entity, section))
    }

    /// Makes a change that nobody waits for. It is saved with the next commit.
    pub fn change_buffered<T>(&self, change: impl FnOnce(&mut Client) -> T) -> T {
        self.change(Durability::Buffered, change).0
    }

    /// Changes the client's state. The result must not be shown until the ticket is [`saved`](Self::saved), even if this
    /// call wrote nothing: an earlier one may have.
    pub fn change<T>(
        &self,
        durability: Durability,
        change: impl FnOnce(&mut Client) -> T,
    ) -> (T, Ticket) {
        let mut client = self.client.lock();
        let result = change(&mut client);
        let (writes, durability) = client.take_writes(durability);
        self.queue_to_retain(client.take_to_retain());
        if !writes.is_empty() {
            self.notifiers.redelivery.notify();
            self.notifiers.views_changed.send();
        }
        (result, self.commits.submit(writes, durability))
    }

    /// Waits until the changes that `ticket` stands for are as durable as was asked.
    pub async fn saved(&self, ticket: Ticket) -> Result<()> {
        if self.commits.is_durable(ticket) {
            return Ok(());
        }
        let commits = self.commits.clone();
        let class =
            if commits.needs_sync(ticket) { BlockingClass::Sync } else { BlockingClass::Brief };
        let wait = waiting(Some(class), move || commits.wait(ticket));
        timeout(STALL_TIMEOUT, wait).await.unwrap_or(Err(Error::Stalled))
    }

    /// Changes the client's state, and syncs that with all that came before.
    pub async fn commit<T>(&self, change: impl FnOnce(&mut Client) -> T) -> Result<T> {
        let (result, ticket) = self.change(Durability::Synced, change);
        self.saved(ticket.synced()).await.map(|()| result)
    }

    /// Fails if `entity` would need one more view than a node keeps.
    pub fn require_room_for(&self, entity: &EntityName) -> Result<(), AccessError> {
        let has_room = self.read(|client| client.has_room_for(entity));
        if has_room { Ok(()) } else { Err(AccessError::TooManyEntities) }
    }

    /// The bytes of bodies that the replica of `node` may keep, if it fetches them on demand.
    pub fn cache_size(&self, node: NodeId) -> Option<u64> {
        self.read(|client| client.outbox().membership().of(node).cache)
    }

    /// The queue of the store's commits, for rows that must be in order with the client's.
    pub fn commits(&self) -> &GroupCommit {
        &self.commits
    }

    /// The bodies that the replicas should be asked to retain.
    pub fn take_to_retain(&self) -> BTreeSet<Extent> {
        std::mem::take(&mut self.to_retain.lock())
    }

    fn queue_to_retain(&self, bodies: Vec<Extent>) {
        if bodies.is_empty() {
            return;
        }
        let mut waiting = self.to_retain.lock();
        let room = MAX_TO_RETAIN - waiting.len();
        waiting.extend(bodies.into_iter().take(room));
        self.notifiers.read_lease_renewer.notify();
    }
}
