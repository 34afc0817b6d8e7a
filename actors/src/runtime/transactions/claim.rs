//! Beginning a transaction, ending it, and resolving it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_storage::{
    body::Lease,
    codec,
    model::{Author, Path, Vector},
};
use tokio::time::timeout;

use super::{Transaction, running::Start};
use crate::{
    protocol::{
        plan::FileError,
        transaction::{Kept, MAX_WORK_BYTES, Record, Stage, TransactionId, Work},
    },
    runtime::{
        Access, AccessError, Host, LEAST_WAIT, TransactionStatus, Volume, blocking, env, wall_clock,
    },
};

/// A commit that takes longer than this goes on as a pending one.
const COMMIT_WAIT: Duration = Duration::from_secs(900);

/// The sole right to run, resolve or abort one transaction. When it is dropped, an invalid one is left to the node.
pub struct Claim {
    volume: Arc<Volume>,
    id: TransactionId,
}

/// How an attempt ends.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum Ending {
    /// It is to commit.
    Commit,
    /// It is to commit as a repair. The work that it mends is kept until it has.
    Repair,
    /// It has failed so, and what it has written is only kept.
    Failed(String),
}

impl Host {
    /// Waits for an invalid transaction that nobody is seeing to.
    pub async fn next_invalid(&self) -> Claim {
        loop {
            for volume in self.volumes() {
                let is_invalid = |kept: &Kept| matches!(kept.record.stage, Stage::Invalid(..));
                let ids = volume.journal(|journal| {
                    Vec::from_iter(
                        journal.transactions().filter(|it| is_invalid(it)).map(|it| it.record.id),
                    )
                });
                if let Some(claim) = ids.into_iter().find_map(|id| volume.claim(id).ok()) {
                    return claim;
                }
            }
            self.invalidated.wait().await;
        }
    }

    /// Claims the transaction `id`, in whichever volume.
    pub fn claim(&self, id: TransactionId) -> Result<Claim, AccessError> {
        let found = self.volumes().into_iter().find(|volume| {
            volume.journal(|journal| journal.get(id).is_some_and(|it| !it.work.is_ordinary))
        });
        found.ok_or(AccessError::UnknownTransaction(id))?.claim(id)
    }
}

impl Volume {
    /// Claims a new transaction.
    pub fn new_transaction(self: &Arc<Self>) -> Result<Claim, AccessError> {
        self.claim(TransactionId(env::random()))
    }

    fn claim(self: &Arc<Self>, id: TransactionId) -> Result<Claim, AccessError> {
        let is_free = self.transactions.claimed.lock().insert(id);
        is_free.then(|| Claim { volume: self.clone(), id }).ok_or(AccessError::Claimed(id))
    }

    /// Encodes `work`, and makes that and all its bodies durable.
    pub(super) async fn store(
        &self,
        work: Work,
        mut record: Record,
    ) -> Result<(Kept, Lease), AccessError> {
        let chunks = self.server.chunks.clone();
        blocking(move || {
            (codec::size(&work) < MAX_WORK_BYTES)
                .then_some(())
                .ok_or(FileError::TransactionFull)?;
            record.basis = work.basis.clone();
            let lease;
            (record.work, lease) = chunks.write(&codec::encode(&work))?;
            work.bodies().next().map(|_| chunks.sync()).transpose()?;
            Ok((Kept { record, work: work.into(), original: None }, lease))
        })
        .await
    }

    /// A record that has no work yet.
    pub(super) fn record(&self, id: TransactionId, access: &Access, stage: Stage) -> Record {
        let (author, (work, terms, after, serial)) =
            (Author { node: self.node.clone(), entity: access.entity.clone() }, Default::default());
        Record {
            id,
            author,
            time: wall_clock(),
            work,
            original: None,
            basis: Vector::default(),
            terms,
            is_expendable: false,
            stage,
            after,
            serial,
        }
    }
}

impl Claim {
    /// Its transaction.
    pub fn id(&self) -> TransactionId {
        self.id
    }

    /// That one's volume.
    pub fn volume(&self) -> &Arc<Volume> {
        &self.volume
    }

    /// How it stands, unless it has not run yet or is over.
    pub fn status(&self) -> Option<TransactionStatus> {
        self.volume.transaction_statuses().into_iter().find(|status| status.id == self.id)
    }

    /// Begins an attempt that is about `path`. After an invalid one, it sees what has made that so.
    pub async fn begin(&self, access: Access, path: &Path) -> Result<Transaction, AccessError> {
        let fresh = match self.earlier().map(|kept| kept.record.stage) {
            Some(Stage::Invalid(_, frontier)) => frontier,
            Some(Stage::Submitted | Stage::Pending | Stage::Committed(_)) => {
                return Err(AccessError::NotInvalid(self.id));
            }
            _ => Default::default(),
        };
        // One that nothing follows goes to the end, where it sees all that is pending.
        let place = self.volume.journal(|journal| journal.is_followed(self.id)).then_some(self.id);
        self.open(access, path, Start { place, fresh, result: None }).await
    }

    /// A view of the result that is to be repaired, over what there is now. It is not meant to be committed.
    pub async fn result(&self, access: Access, path: &Path) -> Result<Transaction, AccessError> {
        self.open(
            access,
            path,
            Start {
                place: Some(self.id),
                result: self.earlier().map(Kept::unrepaired),
                ..Start::default()
            },
        )
        .await
    }

    async fn open(
        &self,
        access: Access,
        path: &Path,
        start: Start,
    ) -> Result<Transaction, AccessError> {
        self.volume.publish(Some(&access.entity)).await.map_err(AccessError::Unpublished)?;
        let (transaction, section) = (
            Transaction::new(&self.volume, access, start),
            self.volume.router.sections().route(path.clone().into()).base.section,
        );
        transaction.enter(section).await.map(|_| transaction)
    }

    /// Ends `attempt`, which takes the place of any earlier one, with `terms` for whoever resolves it, and whether
    /// they will drop it. Returns once it is committed, invalid, or pending for want of the home.
    pub async fn end(
        &self,
        attempt: Transaction,
        (terms, is_expendable): (Bytes, bool),
        ending: Ending,
    ) -> Result<(), AccessError> {
        let (volume, (work, notes)) = (&self.volume, attempt.finish().await?);
        let was_invalid =
            self.earlier().is_some_and(|it| matches!(it.record.stage, Stage::Invalid(..)));
        let mended =
            self.earlier().filter(|_| matches!(ending, Ending::Repair)).map(Kept::unrepaired);
        let stage = match ending {
            Ending::Failed(cause) if was_invalid => {
                return self.give_up(format!("run again, {cause}")).await;
            }
            Ending::Failed(_) if work.writes() == 0 => return self.abort().await,
            Ending::Failed(cause) => Stage::Failed(cause),
            Ending::Commit | Ending::Repair => Stage::Submitted,
        };
        let after =
            volume.journal(|journal| journal.predecessors(&work, |id| notes.shown.contains(&id)));
        let (mut kept, lease) = volume
            .store(
                work,
                Record {
                    terms,
                    is_expendable,
                    after,
                    ..volume.record(self.id, &attempt.access(), stage)
                },
            )
            .await?;
        (kept.record.original, kept.original) = mended.map(|it| (it.record.work, it.work)).unzip();
        let mut changes = volume.transactions.changes.subscribe();
        volume
            .change_journal(|journal, tables| {
                journal.has_room_for(&kept).then(|| {
                    if !attempt.keeps_place() {
                        journal.remove(self.id, tables);
                    }
                    journal.put(kept, tables);
                })
            })
            .await?
            .ok_or(AccessError::JournalFull)?;
        drop((lease, notes));
        volume.notifiers.certifier.notify();

        let stage =
            || volume.journal(|journal| journal.get(self.id).map(|kept| kept.record.stage.clone()));
        timeout(COMMIT_WAIT, changes.wait_for(|()| !matches!(stage(), Some(Stage::Submitted))))
            .await
            .ok();
        timeout(LEAST_WAIT, changes.wait_for(|()| !matches!(stage(), Some(Stage::Committed(_)))))
            .await
            .ok();
        volume.mounts.refresh(None).await;
        Ok(())
    }

    /// Leaves an invalid transaction to a person, for `reason`.
    pub async fn give_up(&self, reason: String) -> Result<(), AccessError> {
        let leave = |record: &mut Record| {
            if let Stage::Invalid(changed, _) | Stage::Manual(changed, _) = &record.stage {
                record.stage = Stage::Manual(changed.clone(), reason);
            }
        };
        self.volume
            .change_journal(|journal, tables| journal.update(self.id, tables, leave))
            .await?;
        self.volume.notifiers.certifier.notify();
        Ok(())
    }

    /// Drops the transaction, unless it may have committed.
    pub async fn abort(&self) -> Result<(), AccessError> {
        let (volume, id) = (&self.volume, self.id);
        let overlays = volume.transactions.overlays.lock().await;
        volume
            .change_journal(|journal, tables| match journal.get(id).map(|kept| &kept.record) {
                Some(Record { serial: Some(_), .. }) => Err(AccessError::InDoubt(id)),
                Some(Record { stage: Stage::Committed(_), .. }) => {
                    Err(AccessError::UnknownTransaction(id))
                }
                _ => {
                    journal.remove(id, tables);
                    Ok(())
                }
            })
            .await??;
        drop(overlays);
        volume.server.chunks.note_garbage();
        volume.notifiers.certifier.notify();
        volume.mounts.refresh(None).await;
        Ok(())
    }

    fn earlier(&self) -> Option<Kept> {
        self.volume.journal(|journal| journal.get(self.id).cloned())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.volume.transactions.claimed.lock().remove(&self.id);
        self.volume.host.upgrade().into_iter().for_each(|host| host.invalidated.notify());
    }
}
