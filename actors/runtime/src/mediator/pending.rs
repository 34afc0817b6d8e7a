//! Ordinary accesses on a node that has pending transactions.
//!
//! Each access first goes to a replica as usual. If the answer touches something pending, the access is made again on an overlay:
//! a snapshot with the pending results applied. Such a write joins the journal, behind the work that it builds on.
//!
//! A write that only changes what a pending transaction has read goes out at once. The transaction came first, so it is told to
//! expect that change when it is validated.

use pawl_protocol::{
    consistency::Consistency,
    plan::{Context, Operation},
    planted::Bug,
    reading::{Read, Reading, Wanted},
    seed::Seed,
    transaction::{JournalEntry, Record, Stage, TransactionId, Work},
};
use pawl_storage::{
    body::ChunkLease,
    model::{Draft, NodeId, Update, Vector, Writer},
};
use tokio::{sync::MutexGuard, time::timeout_at};
use tracing::warn;

use super::{
    Caching, Mediator, Result,
    journal::Overlays,
    snapshot::Snapshot,
    writing::{WriteMode, commit_lease},
};
use crate::{
    access::{Access, Written},
    env,
    error::access::AccessError,
    tasks::threads::suspendable,
    timing::{QUEUE_WAIT, deadline},
};

/// What an access has to do with the journal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pending {
    Nothing,
    /// The access is shown the pending results that it touches.
    Shown,
    /// The access cannot be shown pending results, since it could go on at another node. But its entity has a write in the
    /// journal, which it must not miss.
    Hidden,
}

impl Mediator {
    pub fn pending_for(&self, access: &Access) -> Pending {
        let (may_show_results, has_write) =
            self.journal.read(|it| (it.may_show_results(), it.holds_write_of(&access.entity)));
        let stays_here = || {
            use Consistency::{Eventual, Session, View};
            matches!(access.consistency, Eventual | View | Session(_))
                && access.replica.is_none()
                && !self.sharing.is_shared(&access.entity)
        };
        match may_show_results && access.session.is_none() {
            true if stays_here() => Pending::Shown,
            true if has_write => Pending::Hidden,
            _ => Pending::Nothing,
        }
    }

    pub async fn read_with_pending(
        &self,
        access: &Access,
        pending: Pending,
        wanted: &mut Wanted,
    ) -> Result<(NodeId, Reading)> {
        let revision = self.journal.read(|journal| journal.revision());
        let (replica, reading) = self.consult_replicas(access, wanted, None, Caching::Off).await?;
        // What has left the journal meanwhile may have come to the replica after the read.
        let is_apart = self.journal.read(|journal| {
            journal.revision() == revision && !reading.answers.iter().any(|it| journal.changes(it))
        });
        if is_apart || self.ancestors.look_up(access, wanted).is_some() {
            return Ok((replica, reading));
        } else if pending == Pending::Hidden {
            let is_checked = access.consistency != Consistency::Eventual;
            return if is_checked { Err(AccessError::Tentative) } else { Ok((replica, reading)) };
        }
        let mut overlays = self.lock_overlays(access, wanted).await?;
        self.read_overlay(&mut overlays, access, wanted).await
    }

    /// Carries out `operation` on a node that has pending work.
    pub async fn write_with_pending(
        &self,
        access: &Access,
        mode: WriteMode,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written> {
        let mut wanted = Wanted::Paths(operation.queries());
        let view = Access { consistency: Consistency::View, ..access.clone() };
        let (_, reading) = self.consult_replicas(&view, &mut wanted, None, Caching::Off).await?;
        let (builds_on_result, changes_input) = self.journal.read(|journal| {
            let answers = || reading.answers.iter();
            let follows_write = journal.holds_write_of(&access.entity);
            (
                follows_write || answers().any(|it| journal.changes(it)),
                answers().any(|it| journal.has_read(it)),
            )
        });
        if builds_on_result {
            self.write_to_journal(access, operation, wanted, lease).await
        } else if changes_input {
            let _overlays = self.lock_overlays(access, &wanted).await?;
            let before = self.snapshot(access, wanted.section(), &Vector::default()).await?;
            let written = self.submit_to_replica(access, mode, operation, lease).await?;
            // The write is made. If this fails, the transactions are found invalid, and are resolved.
            if let Some(update) = &written.update
                && let Err(error) = self.order_after_pending(before, update).await
            {
                warn!("a pending transaction could not be told of a later write: {error}");
            }
            Ok(written)
        } else {
            self.submit_to_replica(access, mode, operation, lease).await
        }
    }

    /// Has each pending transaction expect what `update` has made of its inputs, which `before` has as they were.
    async fn order_after_pending(&self, before: Snapshot, update: &Update) -> Result<()> {
        let pending = self.journal.read(|it| {
            Vec::from_iter(it.transactions().filter(|it| it.will_be_validated()).cloned())
        });
        for JournalEntry { record, work, .. } in
            pending.into_iter().filter(|_| !Bug::ForgetLaterWrites.is_planted())
        {
            let found =
                self.with_pending(before.clone(), update.section, (Some(record.id), None)).await?;
            let later = update.clone();
            let Some(work) = suspendable(move || work.followed_by(&later, found.state)).await?
            else {
                continue;
            };
            let (stored, _lease) = self.journal.store(work, record).await?;
            self.journal
                .change(|journal, tables| journal.replace_work(stored, update, tables))
                .await?;
        }
        Ok(())
    }

    /// Adds `operation` to the journal. `wanted` has its queries.
    async fn write_to_journal(
        &self,
        access: &Access,
        operation: &Operation,
        wanted: Wanted,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written> {
        if access.copies != Some(1) {
            return Err(AccessError::Tentative);
        }
        let section = wanted.section();
        let record = self.journal.record(TransactionId(env::random()), access, Stage::Pending);
        let mut overlays = self.lock_overlays(access, &wanted).await?;
        let (replica, Reading { answers, .. }) =
            self.read_overlay(&mut overlays, access, &wanted).await?;
        let context =
            Context { author: &record.author, now: record.time, seed: env::random(), owner: None };
        let changes = operation.plan(&answers, &context);
        let changes = changes.map_err(|error| self.router.explain(section, error))?;
        if changes.is_empty() {
            return Ok(Written { answers, update: None, replica, undelivered: None });
        }
        // The overlay stays out of the map until the journal has the write too.
        let Some((_, mut overlay)) = overlays.remove(&section) else {
            unreachable!("the overlay was just read, under the same lock");
        };

        let lamport = overlay.state.knowledge.lamport();
        let draft = Draft { changes, section, lamport, ..Draft::default() };
        let mut writer = Writer::new(Seed::new(env::random()).writer(), record.author.clone());
        let update = writer.mint(draft, record.time);
        let beneath = self.journal.read(|journal| journal.beneath(&answers));
        let (planned_from, tentative) = (answers.clone(), update.clone());
        let apply = move || {
            let work = Work::ordinary(&mut overlay.state, (&planned_from, &tentative), beneath);
            work.map(|work| (work, overlay))
        };
        let (work, mut overlay) = suspendable(apply).await?;
        let after =
            self.journal.read(|it| it.predecessors(&work, |id| overlay.shown.contains(&id)));
        overlay.shown.insert(record.id);
        let (entry, _work_lease) = self.journal.store(work, Record { after, ..record }).await?;
        let revision = self.journal.change(|journal, tables| {
            journal.has_room_for(&entry).then(|| {
                journal.put(entry, tables);
                journal.revision()
            })
        });
        let revision = revision.await?.ok_or(AccessError::JournalFull)?;
        overlays.insert(section, (revision, overlay));
        commit_lease(lease);
        self.notifiers.certifier.notify();
        Ok(Written { answers, update: Some(update), replica, undelivered: None })
    }

    async fn lock_overlays(
        &self,
        access: &Access,
        wanted: &Wanted,
    ) -> Result<MutexGuard<'_, Overlays>> {
        let limit = deadline(access.wait.saturating_add(QUEUE_WAIT));
        let busy = |_| AccessError::Busy(self.router.sections().path(wanted.section()));
        timeout_at(limit, self.journal.overlays.lock()).await.map_err(busy)
    }

    /// Reads `wanted` from its section's overlay, which is made anew if it is older than the journal or the entity's view.
    async fn read_overlay(
        &self,
        overlays: &mut Overlays,
        access: &Access,
        wanted: &Wanted,
    ) -> Result<(NodeId, Reading)> {
        let section = wanted.section();
        let (revision, mut seen) = self.client.read(|client| {
            let seen = client.views().get(&access.entity).map(|view| view.seen());
            (client.journal().revision(), seen.unwrap_or_default())
        });
        // What is read without a check is not in the view.
        if let Ok(knowledge) = self.server.replica.knowledge() {
            seen.join(&knowledge.frontier());
        }
        let seen = seen.within(section);
        let overlay = match overlays.remove(&section) {
            Some((at, overlay)) if at == revision && overlay.state.knowledge.holds(&seen) => {
                overlay
            }
            _ => {
                let snapshot = self.snapshot(access, section, &Vector::default()).await?;
                self.with_pending(snapshot, section, (None, None)).await?
            }
        };
        self.record_snapshot(access, section, &overlay.state).await?;
        let read = Read { wanted: wanted.clone(), asked: Vector::default(), gc_hold: None };
        let (found, overlay) = suspendable(move || (read.serve(&overlay.state), overlay)).await;
        let replica = overlay.replica;
        overlays.insert(section, (revision, overlay));
        Ok((replica, found?))
    }
}
