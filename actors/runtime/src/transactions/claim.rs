//! Beginning a transaction, ending it, and resolving it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_protocol::{
    planted::Bug,
    transaction::{JournalEntry, Record, Stage, TransactionId},
};
use pawl_storage::model::{Path, VolumeName};
use tokio::time::timeout;

use super::{
    Transactions, is_invalid,
    running::{Start, Transaction},
};
use crate::{
    access::Access,
    error::access::{AccessError, Result},
    mediator::Mediator,
    report::transactions::TransactionStatus,
    timing::LEAST_WAIT,
};

/// A commit that takes longer than this goes on as a pending one.
const COMMIT_WAIT: Duration = Duration::from_secs(900);

/// The sole right to run, resolve or abort one transaction. The node resolves an invalid transaction that is unclaimed.
pub struct Claim {
    transactions: Arc<Transactions>,
    mediator: Arc<Mediator>,
    id: TransactionId,
}

/// How an attempt ends.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum Ending {
    /// It is to commit.
    Commit,
    /// It is to commit as a repair. The original work is retained until the repair has committed.
    Repair,
    /// It has failed for this reason. Its writes are retained, but not committed.
    Failed(String),
}

impl Claim {
    pub(super) fn take(transactions: &Arc<Transactions>, id: TransactionId) -> Result<Self> {
        if !transactions.claimed.lock().insert(id) {
            return Err(AccessError::Claimed(id));
        }
        Ok(Self { transactions: transactions.clone(), mediator: transactions.mediator.clone(), id })
    }

    /// The name of its volume.
    pub fn volume(&self) -> &VolumeName {
        &self.mediator.name
    }

    /// Its transaction.
    pub fn id(&self) -> TransactionId {
        self.id
    }

    /// The transaction's status, or `None` if it has not run yet or is over.
    pub fn status(&self) -> Option<TransactionStatus> {
        self.transactions.statuses().into_iter().find(|status| status.id == self.id)
    }

    /// Begins an attempt in the section of `path`. After an invalid attempt, the new one sees the changes that invalidated it.
    pub async fn begin(&self, access: Access, path: &Path) -> Result<Transaction> {
        let fresh = match self.earlier().map(|entry| entry.record.stage) {
            Some(Stage::Invalid(_, frontier)) => frontier,
            Some(Stage::Submitted | Stage::Pending | Stage::Committed(_)) => {
                return Err(AccessError::NotInvalid(self.id));
            }
            _ => Default::default(),
        };
        // A transaction that no other entry follows moves to the journal's end, where it sees all that is pending.
        let place =
            self.mediator.journal.read(|journal| journal.is_followed(self.id)).then_some(self.id);
        self.open(access, path, Start { place, fresh, result: None }).await
    }

    /// A view of the result that is to be repaired, over what there is now. It is not meant to be committed.
    pub async fn result(&self, access: Access, path: &Path) -> Result<Transaction> {
        let result = self.earlier().map(JournalEntry::unrepaired);
        self.open(access, path, Start { place: Some(self.id), result, ..Start::default() }).await
    }

    async fn open(&self, access: Access, path: &Path, start: Start) -> Result<Transaction> {
        let Mediator { caches, router, .. } = &*self.mediator;
        caches.publish(Some(&access.entity)).await.map_err(AccessError::Unpublished)?;
        let transaction = Transaction::new(&self.mediator, access, start);
        let section = router.sections().route(path.clone().into()).base.section;
        transaction.enter(section).await.map(|_| transaction)
    }

    /// Ends `attempt`, which replaces any earlier attempt. `terms` tell a resolver how it was run, and `is_expendable` says
    /// whether the resolver will drop it. Returns once it is committed, invalid, or pending because the home is away.
    pub async fn end(
        &self,
        attempt: Transaction,
        (terms, is_expendable): (Bytes, bool),
        ending: Ending,
    ) -> Result {
        let Mediator { journal, notifiers, caches, .. } = &*self.mediator;
        let (work, notes) = attempt.finish().await?;
        let was_invalid = self.earlier().as_ref().is_some_and(is_invalid);
        let original = if matches!(ending, Ending::Repair) { self.earlier() } else { None };
        let original = original.map(JournalEntry::unrepaired);
        let stage = match ending {
            Ending::Failed(cause) if was_invalid => {
                return self.give_up(format!("run again, {cause}")).await;
            }
            Ending::Failed(_) if work.writes() == 0 => return self.abort().await,
            Ending::Failed(cause) => Stage::Failed(cause),
            Ending::Commit | Ending::Repair => Stage::Submitted,
        };
        let after = journal.read(|it| it.predecessors(&work, |id| notes.shown.contains(&id)));
        let record = journal.record(self.id, &attempt.access(), stage);
        let record = Record { terms, is_expendable, after, ..record };
        let (mut entry, lease) = journal.store(work, record).await?;
        (entry.record.original, entry.original) =
            original.map(|it| (it.record.work, it.work)).unzip();
        let mut changes = journal.changes.subscribe();
        let stored = journal.change(|journal, tables| {
            if !journal.has_room_for(&entry) {
                return Err(AccessError::JournalFull);
            }
            if !attempt.keeps_place() {
                journal.remove(self.id, tables);
            }
            journal.put(entry, tables);
            Ok(())
        });
        stored.await??;
        drop((lease, notes));
        notifiers.certifier.notify();

        let stage = || journal.read(|it| it.get(self.id).map(|entry| entry.record.stage.clone()));
        let is_decided = |(): &()| !matches!(stage(), Some(Stage::Submitted));
        let is_retired = |(): &()| !matches!(stage(), Some(Stage::Committed(_)));
        timeout(COMMIT_WAIT, changes.wait_for(is_decided)).await.ok();
        timeout(LEAST_WAIT, changes.wait_for(is_retired)).await.ok();
        caches.refresh(None).await;
        Ok(())
    }

    /// Leaves an invalid transaction to a person, for `reason`.
    pub async fn give_up(&self, reason: String) -> Result {
        let leave = |record: &mut Record| {
            if let Stage::Invalid(changed, _) | Stage::Manual(changed, _) = &record.stage {
                record.stage = Stage::Manual(changed.clone(), reason);
            }
        };
        let Mediator { journal, notifiers, .. } = &*self.mediator;
        journal.change(|journal, tables| journal.update(self.id, tables, leave)).await?;
        notifiers.certifier.notify();
        Ok(())
    }

    /// Drops the transaction, unless it may have committed.
    pub async fn abort(&self) -> Result {
        let Mediator { server, journal, notifiers, caches, .. } = &*self.mediator;
        let id = self.id;
        let overlays = journal.overlays.lock().await;
        let removed = journal.change(|journal, tables| {
            match journal.get(id).map(|entry| &entry.record) {
                Some(Record { serial: Some(_), .. }) => return Err(AccessError::InDoubt(id)),
                Some(Record { stage: Stage::Committed(_), .. }) => {
                    return Err(AccessError::UnknownTransaction(id));
                }
                _ => {}
            }
            if Bug::DropDependants.is_planted() {
                let ordinary = journal.iter().filter(|it| it.work.is_ordinary);
                let dependants = ordinary.filter(|it| it.record.after.contains(&id));
                for dependant in Vec::from_iter(dependants.map(|it| it.record.id)) {
                    journal.remove(dependant, tables);
                }
            }
            journal.remove(id, tables);
            Ok(())
        });
        removed.await??;
        drop(overlays);
        server.chunks.note_garbage();
        notifiers.certifier.notify();
        caches.refresh(None).await;
        Ok(())
    }

    /// The journal's entry for an earlier attempt.
    fn earlier(&self) -> Option<JournalEntry> {
        self.mediator.journal.read(|journal| journal.get(self.id).cloned())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.transactions.claimed.lock().remove(&self.id);
        self.transactions.invalidated.notify();
    }
}
