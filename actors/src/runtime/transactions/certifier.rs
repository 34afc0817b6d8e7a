//! The certifier: it takes the journal to the home in order, and has what cannot go there show on this node.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use pawl_storage::model::Vector;
use ractor::ActorProcessingErr;
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::{
    protocol::{
        message::Refusal,
        transaction::{Certified, Journal, Kept, Prepare, Record, Stage, TransactionId},
    },
    runtime::{Access, AccessError, LEAST_WAIT, Volume, blocking, tasks::supervisor::Job},
};

const RETRY: Duration = Duration::from_millis(500);
/// How long a home that still answers probes may take over one commit, bodies and all.
const CERTIFY_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct Certifier(pub Arc<Volume>);

impl Job for Certifier {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let (volume, mut stuck) = (&self.0, BTreeSet::new());
        let mut news = volume.server.replica.subscribe();
        let submitted = |journal: &Journal| {
            Vec::from_iter(
                journal
                    .transactions()
                    .filter(|kept| matches!(kept.record.stage, Stage::Submitted))
                    .cloned(),
            )
        };
        let unsent = loop {
            volume.retire_committed().await?;
            let (next, unsent) =
                volume.journal(|journal| (journal.next(&stuck), submitted(journal)));
            let Some(next) = next else { break unsent };
            match volume.certify(&next).await? {
                Ok(()) => {}
                // The home lacks what this one has read. It may have what the others have.
                Err(Refusal::NotReady) if stuck.insert(next.record.id) => {}
                Err(refusal) => {
                    debug!(transaction = %next.record.id, "the home {refusal}");
                    break volume.journal(submitted);
                }
            }
        };
        for kept in unsent {
            volume.make_pending(kept).await?;
        }

        let (is_waiting, is_arriving) = volume.journal(|journal| {
            (
                journal.next(&BTreeSet::new()).is_some(),
                journal.iter().any(|kept| matches!(kept.record.stage, Stage::Committed(_))),
            )
        });
        if !volume.journal(|journal| journal.has_claims()) {
            volume.transactions.overlays.lock().await.clear();
        }
        tokio::select! {
            () = volume.notifiers.certifier.wait() => {}
            () = sleep(RETRY), if is_waiting => {}
            _ = news.changed(), if is_arriving => {}
        }
        Ok(Duration::ZERO)
    }
}

impl Volume {
    /// Asks the home about `kept`, and notes the answer.
    async fn certify(&self, kept: &Kept) -> pawl_storage::Result<Result<(), Refusal>> {
        let (id, home) = (kept.record.id, self.server.home.borrow().clone());
        let prepare = self
            .server
            .call(home.node, Prepare { epoch: home.epoch, basis: kept.record.basis.clone() });
        let prepared = match self.server.is_paused(home.node)
            || (home.node != self.server.me && self.router.is_down(home.node))
        {
            true => Err(Refusal::Paused),
            false => timeout(LEAST_WAIT + 2 * self.router.round_trip(home.node), prepare)
                .await
                .unwrap_or(Err(Refusal::Late)),
        };
        if prepared.is_err() {
            return Ok(prepared);
        }
        let Some(request) =
            self.change_journal(|journal, tables| journal.send(id, home.epoch, tables)).await?
        else {
            return Ok(Ok(()));
        };
        let given_up = async {
            while home.node == self.server.me || !self.router.is_down(home.node) {
                sleep(RETRY).await;
            }
        };
        let certified = tokio::select! {
            certified = self.server.call(home.node, request) => certified,
            _ = timeout(CERTIFY_TIMEOUT, given_up) => Err(Refusal::Late),
        };
        let Ok(certified) = certified else { return Ok(certified.map(drop)) };

        let (is_invalid, overlays) =
            (matches!(certified, Certified::Invalid(..)), self.transactions.overlays.lock().await);
        let has_arrived =
            matches!(&certified, Certified::Committed(commit) if self.has_arrived(commit));
        self.client
            .commit(|client| {
                let commit = if let Certified::Committed(commit) = &certified {
                    commit.clone()
                } else {
                    Vector::default()
                };
                client.change_journal(|journal, tables| journal.hear(id, certified, tables));
                if has_arrived {
                    client.retire_commit(id, &commit);
                }
            })
            .await?;
        drop(overlays);
        self.announce_change(is_invalid).await;
        Ok(Ok(()))
    }

    /// Whether the local replica has `commit`, or never will.
    fn has_arrived(&self, commit: &Vector) -> bool {
        let commit = commit.among(&self.router.roster().of(self.server.me).interest);
        commit.is_empty()
            || self.server.running().is_ok_and(|running| running.reader.ledger().holds(&commit))
    }

    async fn retire_committed(&self) -> pawl_storage::Result<()> {
        let commit = |kept: &Kept| {
            if let Stage::Committed(commit) = &kept.record.stage {
                Some((kept.record.id, commit.clone()))
            } else {
                None
            }
        };
        let mut arrived = self.journal(|journal| Vec::from_iter(journal.iter().filter_map(commit)));
        arrived.retain(|(_, commit)| self.has_arrived(commit));
        if !arrived.is_empty() {
            let overlays = self.transactions.overlays.lock().await;
            self.client
                .commit(|client| {
                    arrived.iter().for_each(|(id, commit)| client.retire_commit(*id, commit))
                })
                .await?;
            drop(overlays);
            self.announce_change(false).await;
        }
        Ok(())
    }

    /// Has `kept` show, if it is valid after what shows already, and cancels what it makes obsolete.
    async fn make_pending(&self, kept: Kept) -> pawl_storage::Result<()> {
        let (id, overlays) = (kept.record.id, self.transactions.overlays.lock().await);
        // Without any replica it cannot be checked here. The home will.
        let stage = self.validate_here(&kept).await.ok().flatten().unwrap_or(Stage::Pending);
        let is_invalid = !matches!(stage, Stage::Pending);
        self.change_journal(|journal, tables| {
            journal.update(id, tables, |record| record.stage = stage)
        })
        .await?;
        while let Ok(true) = self.cancel_obsolete(id).await {}
        drop(overlays);
        self.announce_change(is_invalid).await;
        Ok(())
    }

    async fn validate_here(&self, kept: &Kept) -> Result<Option<Stage>, AccessError> {
        for section in kept.work.sections().into_iter().filter(|_| kept.record.serial.is_none()) {
            let snapshot = self.snapshot(&hasty(&kept.record), section, &Vector::default()).await?;
            let (state, work) = (
                self.with_pending(snapshot, section, (Some(kept.record.id), None)).await?.state,
                kept.work.clone(),
            );
            if let Some(changed) =
                blocking(move || work.validate(&state, |it| it == section)).await?
            {
                return Ok(Some(Stage::Invalid(changed, Vector::default())));
            }
        }
        Ok(None)
    }

    /// Cancels one transaction that `id` has made obsolete, and says whether there was one.
    async fn cancel_obsolete(&self, id: TransactionId) -> Result<bool, AccessError> {
        let found = self.journal(|journal| {
            journal.get(id).and_then(|later| Some((later.clone(), journal.obsolete(later)?)))
        });
        let Some((Kept { record, work, original }, earlier)) = found else { return Ok(false) };
        let (section, cancelled) = (work.section, earlier.record.id);
        let snapshot = self.snapshot(&hasty(&record), section, &Vector::default()).await?;
        let state = self.with_pending(snapshot, section, (Some(id), Some(cancelled))).await?.state;

        let obsolete = earlier.clone();
        let Some(both) = blocking(move || work.without(&obsolete, &state)).await? else {
            return Ok(false);
        };
        let (kept, _lease) = self.store(both, record).await?;
        self.change_journal(|journal, tables| {
            journal.cancel(&earlier.record, Kept { original, ..kept }, tables)
        })
        .await?;
        Ok(true)
    }

    async fn announce_change(&self, is_invalid: bool) {
        self.server.chunks.note_garbage();
        self.transactions.changes.send_replace(());
        self.host
            .upgrade()
            .filter(|_| is_invalid)
            .into_iter()
            .for_each(|host| host.invalidated.notify());
        self.mounts.refresh(None).await;
    }

    /// Waits until nothing in the journal is left to happen without a person.
    pub(crate) async fn await_transactions(&self, wait: Duration) -> Result<(), AccessError> {
        let is_at_rest = |(): &()| {
            self.journal(|it| {
                it.next(&BTreeSet::new()).is_none()
                    && it
                        .transactions()
                        .all(|kept| !matches!(kept.record.stage, Stage::Invalid(..)))
            })
        };
        let late = |_| {
            AccessError::NotInStep(
                "this node has pending transactions, or writes that followed them, for the home"
                    .to_owned(),
            )
        };
        timeout(wait, self.transactions.changes.subscribe().wait_for(is_at_rest))
            .await
            .map(drop)
            .map_err(late)
    }
}

fn hasty(record: &Record) -> Access {
    Access { entity: record.author.entity.clone(), wait: Duration::ZERO, ..Access::default() }
}
