//! Transactions, as one node runs them. The mediator keeps their journal, since ordinary accesses must see pending results too.
//!
//! | Module | Job |
//! |---|---|
//! | `claim` | beginning and ending a transaction, and resolving it |
//! | `running` | its reads and writes |
//! | `certifier` | taking the journal to the home |

pub(crate) mod certifier;
pub(crate) mod claim;
pub(crate) mod running;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_protocol::transaction::{Changed, Journal, JournalEntry, Stage, TransactionId};
use tokio::time::timeout;

use self::claim::Claim;
use crate::{
    env,
    error::access::{AccessError, Result},
    mediator::Mediator,
    report::transactions::{ChangedStatus, TransactionState, TransactionStatus},
    tasks::notifier::Notifier,
};

/// Whether the inputs of `entry` have changed, and the node has yet to resolve it.
fn is_invalid(entry: &JournalEntry) -> bool {
    matches!(entry.record.stage, Stage::Invalid(..))
}

/// One volume's transactions on this node.
pub struct Transactions {
    mediator: Arc<Mediator>,
    /// The transactions that someone is running or resolving.
    claimed: Mutex<BTreeSet<TransactionId>>,
    /// Notified when a transaction may be waiting to be resolved.
    invalidated: Arc<Notifier>,
}

impl Transactions {
    pub(crate) fn new(mediator: Arc<Mediator>, invalidated: Arc<Notifier>) -> Self {
        Self { mediator, claimed: Mutex::default(), invalidated }
    }

    /// Claims a new transaction.
    pub fn claim_new(self: &Arc<Self>) -> Result<Claim> {
        Claim::take(self, TransactionId(env::random()))
    }

    /// Claims the transaction `id`, if it is in this volume.
    pub(crate) fn claim(self: &Arc<Self>, id: TransactionId) -> Option<Result<Claim>> {
        let journal = &self.mediator.journal;
        let is_here = journal.read(|it| it.get(id).is_some_and(|entry| !entry.work.is_ordinary));
        is_here.then(|| Claim::take(self, id))
    }

    /// Claims an invalid transaction that is unclaimed.
    pub(crate) fn claim_invalid(self: &Arc<Self>) -> Option<Claim> {
        let journal = &self.mediator.journal;
        let invalid_id = |entry: &JournalEntry| is_invalid(entry).then_some(entry.record.id);
        let ids = journal.read(|it| Vec::from_iter(it.transactions().filter_map(invalid_id)));
        ids.into_iter().find_map(|id| Claim::take(self, id).ok())
    }

    /// Waits until every entry of the journal has committed, or waits for a person.
    pub(crate) async fn await_rest(&self, wait: Duration) -> Result {
        let journal = &self.mediator.journal;
        let is_at_rest = |it: &Journal| {
            it.next(&BTreeSet::new()).is_none() && !it.transactions().any(is_invalid)
        };
        let cause =
            "this node has pending transactions, or writes that followed them, for the home";
        let mut changes = journal.changes.subscribe();
        let rested = timeout(wait, changes.wait_for(|()| journal.read(is_at_rest))).await;
        rested.map(drop).map_err(|_| AccessError::NotInStep(cause.to_owned()))
    }

    /// The status of each uncommitted transaction, in the journal's order.
    pub fn statuses(&self) -> Vec<TransactionStatus> {
        let none = BTreeSet::new();
        self.mediator.journal.read(|journal| {
            let transactions = journal.walk(&none).filter(|(entry, _)| !entry.work.is_ordinary);
            transactions.filter_map(|(entry, waits_for)| self.status(entry, waits_for)).collect()
        })
    }

    /// Returns `None` if `entry` has committed.
    fn status(
        &self,
        entry: &JournalEntry,
        waits_for: Option<TransactionId>,
    ) -> Option<TransactionStatus> {
        let record = &entry.record;
        let (state, changed, reason): (_, &[Changed], _) = match &record.stage {
            Stage::Committed(_) => return None,
            Stage::Submitted | Stage::Pending => (TransactionState::Pending, &[], None),
            Stage::Invalid(changed, _) => (TransactionState::Resolving, changed, None),
            Stage::Manual(changed, reason) => (TransactionState::Invalid, changed, Some(reason)),
            Stage::Failed(reason) => (TransactionState::Failed, &[], Some(reason)),
        };
        let changed = changed.iter().map(|input| ChangedStatus {
            path: self.mediator.router.sections().whole_path(input.section, &input.path),
            is_listing: input.is_listing,
            by: input.by.clone(),
        });
        Some(TransactionStatus {
            id: record.id,
            volume: self.mediator.name.clone(),
            entity: record.author.entity.clone(),
            state,
            time: record.time,
            writes: entry.work.writes(),
            waits_for,
            changed: changed.collect(),
            reason: reason.cloned(),
            terms: record.terms.clone(),
        })
    }
}
