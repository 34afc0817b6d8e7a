//! Transactions, as one node runs them.
//!
//! | Module | Job |
//! |---|---|
//! | `claim` | beginning and ending one, and resolving it |
//! | `running` | its reads and writes |
//! | `snapshot` | what it reads from, with or without a local replica |
//! | `pending` | ordinary accesses to what is pending |
//! | `certifier` | taking the journal to the home |

mod certifier;
mod claim;
mod pending;
mod running;
mod snapshot;

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use pawl_storage::{model::SectionId, table::Tables};
use tokio::sync::watch;

pub(super) use self::pending::Pending;
use self::snapshot::Snapshot;
pub use self::{
    certifier::Certifier,
    claim::{Claim, Ending},
    running::Transaction,
};
use super::Volume;
use crate::protocol::transaction::{Journal, TransactionId};

/// Each section with what is pending, as of a revision of the journal.
type Overlays = BTreeMap<SectionId, (u64, Snapshot)>;

/// What one volume keeps in memory for them.
#[derive(Default)]
pub struct Transactions {
    claimed: Mutex<BTreeSet<TransactionId>>,
    /// Whoever changes what shows holds this.
    overlays: tokio::sync::Mutex<Overlays>,
    /// Tells of changes of the journal, once they are durable.
    changes: watch::Sender<()>,
}

impl Volume {
    fn journal<T>(&self, look: impl FnOnce(&Journal) -> T) -> T {
        self.client.read(|client| look(client.journal()))
    }

    async fn change_journal<T>(
        &self,
        change: impl FnOnce(&mut Journal, &mut Tables) -> T,
    ) -> pawl_storage::Result<T> {
        let result = self.client.commit(|client| client.change_journal(change)).await?;
        self.transactions.changes.send_replace(());
        Ok(result)
    }
}
