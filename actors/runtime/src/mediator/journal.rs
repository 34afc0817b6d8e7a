//! The journal of pending work: transactions that have run and not committed, and the ordinary writes that wait behind them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use pawl_protocol::{
    plan::FileError,
    transaction::{Journal, JournalEntry, MAX_WORK_BYTES, Record, Stage, TransactionId, Work},
};
use pawl_storage::{
    body::{ChunkLease, Chunks},
    codec,
    model::{Author, Content, NodeName, SectionId, Vector},
    table::Tables,
};
use tokio::sync::watch;

use super::{Result, snapshot::Snapshot};
use crate::{access::Access, client::ClientStore, env::wall_clock, tasks::threads::blocking};

/// Each section with what is pending laid over it, as of a revision of the journal.
pub type Overlays = BTreeMap<SectionId, (u64, Snapshot)>;

pub struct JournalStore {
    node: NodeName,
    client: Arc<ClientStore>,
    chunks: Chunks,
    /// Whoever changes which pending work shows holds this lock.
    pub overlays: tokio::sync::Mutex<Overlays>,
    /// Tells of changes of the journal, once they are durable.
    pub changes: watch::Sender<()>,
}

impl JournalStore {
    pub fn new(node: NodeName, client: Arc<ClientStore>, chunks: Chunks) -> Self {
        let overlays = tokio::sync::Mutex::default();
        Self { node, client, chunks, overlays, changes: watch::Sender::default() }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Journal) -> T) -> T {
        self.client.read(|client| look(client.journal()))
    }

    /// Changes the journal durably.
    pub async fn change<T>(
        &self,
        change: impl FnOnce(&mut Journal, &mut Tables) -> T,
    ) -> pawl_storage::Result<T> {
        let result = self.client.commit(|client| client.change_journal(change)).await?;
        self.changes.send_replace(());
        Ok(result)
    }

    /// Stores `work` as a body, and syncs it with the bodies that it refers to. Hold the lease until the entry is in the journal.
    pub async fn store(
        &self,
        work: Work,
        mut record: Record,
    ) -> Result<(JournalEntry, ChunkLease)> {
        let chunks = self.chunks.clone();
        blocking(move || {
            if codec::size(&work) >= MAX_WORK_BYTES {
                return Err(FileError::TransactionFull.into());
            }
            record.basis = work.basis.clone();
            let lease;
            (record.work, lease) = chunks.write(&codec::encode(&work))?;
            if work.bodies().next().is_some() {
                chunks.sync()?;
            }
            Ok((JournalEntry { record, work: work.into(), original: None }, lease))
        })
        .await
    }

    /// A record that has no work yet.
    pub fn record(&self, id: TransactionId, access: &Access, stage: Stage) -> Record {
        let author = Author { node: self.node.clone(), entity: access.entity.clone() };
        Record {
            id,
            author,
            time: wall_clock(),
            work: Content::default(),
            original: None,
            basis: Vector::default(),
            terms: Bytes::new(),
            is_expendable: false,
            stage,
            after: BTreeSet::new(),
            serial: None,
        }
    }
}
