//! The peers that an operator has paused reconciliation with. Pauses outlast a restart.
//! The peers that the configured topology leaves out are stopped in the same way.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;
use pawl_storage::{
    Result,
    backend::{Durability, MetadataBackend},
    model::{NodeId, VolumeId},
    table::{ClientTable, Space, Table, Tables},
};
use tokio::sync::watch;

const PAUSED: Table<(), BTreeSet<NodeId>> = Table::of_client(ClientTable::Pauses);

pub struct Pauses {
    backend: Mutex<Arc<dyn MetadataBackend>>,
    paused: watch::Sender<BTreeSet<NodeId>>,
    /// The only peers to reconcile with, if not all.
    neighbours: Mutex<Option<BTreeSet<NodeId>>>,
}

impl Pauses {
    pub fn load(backend: Arc<dyn MetadataBackend>) -> Result<Self> {
        let tables = Tables::new(VolumeId::SYSTEM, Space::Client, backend.snapshot());
        let paused = watch::Sender::new(tables.get(&PAUSED, &())?.unwrap_or_default());
        Ok(Self { backend: Mutex::new(backend), paused, neighbours: Mutex::default() })
    }

    /// Blocks until the change is durable.
    pub fn set(&self, peer: NodeId, pause: bool) -> Result<()> {
        let backend = self.backend.lock();
        let mut paused = self.paused.borrow().clone();
        _ = if pause { paused.insert(peer) } else { paused.remove(&peer) };
        let mut tables = Tables::empty(VolumeId::SYSTEM, Space::Client);
        tables.put(&PAUSED, &(), &paused);
        backend.commit(tables.take_writes(), Durability::Synced)?;
        self.paused.send_replace(paused);
        Ok(())
    }

    pub fn contains(&self, peer: NodeId) -> bool {
        self.paused.borrow().contains(&peer)
    }

    pub fn set_neighbours(&self, neighbours: Option<BTreeSet<NodeId>>) {
        if std::mem::replace(&mut *self.neighbours.lock(), neighbours.clone()) != neighbours {
            self.paused.send_modify(|_| ());
        }
    }

    /// Whether `peer` is paused, or left out by the topology.
    pub fn stops(&self, peer: NodeId) -> bool {
        self.contains(peer) || !self.is_neighbour(peer)
    }

    pub async fn resumed(&self, peer: NodeId) {
        let is_free = |paused: &BTreeSet<_>| !paused.contains(&peer) && self.is_neighbour(peer);
        self.paused.subscribe().wait_for(is_free).await.ok();
    }

    fn is_neighbour(&self, peer: NodeId) -> bool {
        self.neighbours.lock().as_ref().is_none_or(|only| only.contains(&peer))
    }
}
