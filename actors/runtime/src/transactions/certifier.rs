//! The certifier sends the journal to the home in order. What cannot be sent becomes pending, and visible on this node.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use pawl_protocol::{
    message::Refusal,
    planted::Bug,
    transaction::{Certified, Journal, JournalEntry, Prepare, Record, Stage, TransactionId},
};
use pawl_storage::{
    model::{SectionId, Vector},
    replica::State,
    table::Tables,
};
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::{
    access::Access,
    error::access::Result,
    mediator::Mediator,
    tasks::{
        notifier::Notifier,
        supervisor::{Job, JobError},
        threads::suspendable,
    },
    timing::{LEAST_WAIT, within},
};

const RETRY: Duration = Duration::from_millis(500);
/// How long a home that still answers probes may take over one commit, bodies and all.
const CERTIFY_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Certifier {
    pub mediator: Arc<Mediator>,
    /// Notified when a transaction has become invalid.
    pub invalidated: Arc<Notifier>,
}

impl Job for Certifier {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let Mediator { server, journal, notifiers, .. } = &*self.mediator;
        let mut stuck = BTreeSet::new();
        let mut commits = server.replica.subscribe();
        let submitted = |journal: &Journal| {
            let is_submitted = |it: &&JournalEntry| matches!(it.record.stage, Stage::Submitted);
            Vec::from_iter(journal.transactions().filter(is_submitted).cloned())
        };
        let unsent = loop {
            self.retire_committed().await?;
            let (next, unsent) = journal.read(|journal| (journal.next(&stuck), submitted(journal)));
            let Some(next) = next else { break unsent };
            match self.certify(&next).await? {
                Ok(()) => {}
                // The home lacks what this transaction has read, but may be ready for the others.
                Err(Refusal::NotReady) if stuck.insert(next.record.id) => {}
                Err(refusal) => {
                    debug!(transaction = %next.record.id, "the home {refusal}");
                    break journal.read(submitted);
                }
            }
        };
        for entry in unsent {
            self.make_pending(entry).await?;
        }

        let is_committed = |entry: &JournalEntry| matches!(entry.record.stage, Stage::Committed(_));
        let (is_waiting, is_arriving) =
            journal.read(|it| (it.next(&BTreeSet::new()).is_some(), it.iter().any(is_committed)));
        if !journal.read(|journal| journal.may_show_results()) {
            journal.overlays.lock().await.clear();
        }
        tokio::select! {
            () = notifiers.certifier.wait() => {}
            () = sleep(RETRY), if is_waiting => {}
            _ = commits.changed(), if is_arriving => {}
        }
        Ok(Duration::ZERO)
    }
}

impl Certifier {
    /// Asks the home to commit `entry`, and records the verdict. The inner error says why the home gave no verdict.
    async fn certify(&self, entry: &JournalEntry) -> pawl_storage::Result<Result<(), Refusal>> {
        let Mediator { server, router, client, journal, .. } = &*self.mediator;
        let id = entry.record.id;
        let home = server.home.borrow().clone();
        let is_home_down = || home.node != server.me && router.is_down(home.node);
        if server.peers.is_paused(home.node) || is_home_down() {
            return Ok(Err(Refusal::Paused));
        }
        let prepare = Prepare { epoch: home.epoch, basis: entry.record.basis.clone() };
        let limit = LEAST_WAIT + 2 * router.round_trip(home.node);
        let prepared = within(limit, server.call(home.node, prepare)).await;
        if prepared.is_err() {
            return Ok(prepared);
        }
        let send = |journal: &mut Journal, tables: &mut Tables| {
            if Bug::ForgetStamps.is_planted() {
                journal.update(id, tables, |record| record.serial = None);
            }
            journal.send(id, home.epoch, tables)
        };
        let Some(request) = journal.change(send).await? else { return Ok(Ok(())) };
        let given_up = async {
            while !is_home_down() {
                sleep(RETRY).await;
            }
        };
        let certified = tokio::select! {
            certified = server.call(home.node, request) => certified,
            _ = timeout(CERTIFY_TIMEOUT, given_up) => Err(Refusal::Late),
        };
        let Ok(certified) = certified else { return Ok(certified.map(drop)) };

        let is_invalid = matches!(certified, Certified::Invalid(..));
        let overlays = journal.overlays.lock().await;
        let arrived = match &certified {
            Certified::Committed(commit) if self.has_arrived(commit) => Some(commit.clone()),
            _ => None,
        };
        let recorded = client.commit(|client| {
            client.change_journal(|journal, tables| journal.record_reply(id, certified, tables));
            if let Some(commit) = &arrived {
                client.retire_commit(id, commit);
            }
        });
        recorded.await?;
        drop(overlays);
        self.announce_change(is_invalid).await;
        Ok(Ok(()))
    }

    /// Whether the local replica has `commit`, or never will.
    fn has_arrived(&self, commit: &Vector) -> bool {
        let Mediator { server, router, .. } = &*self.mediator;
        let commit = commit.among(&router.membership().of(server.me).interest);
        commit.is_empty()
            || server.replica.running().is_ok_and(|it| it.reader.knowledge().holds(&commit))
    }

    /// Removes the committed entries whose updates have reached the local replica.
    async fn retire_committed(&self) -> pawl_storage::Result<()> {
        let Mediator { client, journal, .. } = &*self.mediator;
        let commit = |entry: &JournalEntry| match &entry.record.stage {
            Stage::Committed(commit) => Some((entry.record.id, commit.clone())),
            _ => None,
        };
        let mut arrived = journal.read(|journal| Vec::from_iter(journal.iter().filter_map(commit)));
        arrived.retain(|(_, commit)| self.has_arrived(commit));
        if arrived.is_empty() {
            return Ok(());
        }
        let overlays = journal.overlays.lock().await;
        client
            .commit(|it| arrived.iter().for_each(|(id, dots)| it.retire_commit(*id, dots)))
            .await?;
        drop(overlays);
        self.announce_change(false).await;
        Ok(())
    }

    /// Makes `entry` visible on this node, if it is valid after the pending entries, and cancels what it makes obsolete.
    async fn make_pending(&self, entry: JournalEntry) -> pawl_storage::Result<()> {
        let journal = &self.mediator.journal;
        let id = entry.record.id;
        let overlays = journal.overlays.lock().await;
        // Without any replica it cannot be checked here. The home will.
        let stage = self.validate_here(&entry).await.ok().flatten().unwrap_or(Stage::Pending);
        let is_invalid = !matches!(stage, Stage::Pending);
        journal.change(|journal, tables| journal.update(id, tables, |it| it.stage = stage)).await?;
        while let Ok(true) = self.cancel_obsolete(id).await {}
        drop(overlays);
        self.announce_change(is_invalid).await;
        Ok(())
    }

    /// Returns the stage `Invalid` if the inputs of `entry` have changed. An entry that was already sent is left to the home.
    async fn validate_here(&self, entry: &JournalEntry) -> Result<Option<Stage>> {
        if entry.record.serial.is_some() {
            return Ok(None);
        }
        for section in entry.work.sections() {
            let state = self.state_before(&entry.record, section, None).await?;
            let work = entry.work.clone();
            let changed = suspendable(move || work.validate(&state, |it| it == section)).await?;
            if let Some(changed) = changed {
                return Ok(Some(Stage::Invalid(changed, Vector::default())));
            }
        }
        Ok(None)
    }

    /// A snapshot of `section` with the pending entries that precede `record` laid over it, except for `without`.
    async fn state_before(
        &self,
        record: &Record,
        section: SectionId,
        without: Option<TransactionId>,
    ) -> Result<State> {
        let entity = record.author.entity.clone();
        let access = Access { entity, wait: Duration::ZERO, ..Access::default() };
        let snapshot = self.mediator.snapshot(&access, section, &Vector::default()).await?;
        Ok(self.mediator.with_pending(snapshot, section, (Some(record.id), without)).await?.state)
    }

    /// Cancels one transaction that `id` has made obsolete, and returns whether there was one.
    async fn cancel_obsolete(&self, id: TransactionId) -> Result<bool> {
        let journal = &self.mediator.journal;
        let found = journal
            .read(|it| it.get(id).and_then(|later| Some((later.clone(), it.obsolete(later)?))));
        let Some((JournalEntry { record, work, original }, earlier)) = found else {
            return Ok(false);
        };
        let state = self.state_before(&record, work.section, Some(earlier.record.id)).await?;

        let obsolete = earlier.clone();
        let Some(both) = suspendable(move || work.without(&obsolete, &state)).await? else {
            return Ok(false);
        };
        let (stored, _lease) = journal.store(both, record).await?;
        let merged = JournalEntry { original, ..stored };
        journal.change(|journal, tables| journal.cancel(&earlier.record, merged, tables)).await?;
        Ok(true)
    }

    async fn announce_change(&self, is_invalid: bool) {
        self.mediator.server.chunks.note_garbage();
        self.mediator.journal.changes.send_replace(());
        if is_invalid {
            self.invalidated.notify();
        }
        self.mediator.caches.refresh(None).await;
    }
}
