//! Ordinary accesses on a node that has pending transactions.
//!
//! Each first goes to a replica as usual. Only if that shows it to have to do with something pending is it made again, on an
//! overlay. A write there joins the journal, behind what it builds on or would have disturbed.

use pawl_storage::{
    body::Lease,
    model::{Draft, NodeId, SectionId, Vector, Writer},
    replica::State,
};
use tokio::{sync::MutexGuard, time::timeout_at};

use super::Overlays;
use crate::{
    protocol::{
        consistency::Consistency,
        plan::{Context, Operation},
        reading::{Read, Reading, Wanted},
        seed::Seed,
        transaction::{Record, Stage, TransactionId, Work},
    },
    runtime::{
        Access, AccessError, Volume, blocking, deadline, env,
        mediator::{
            Keep,
            writing::{QUEUE_WAIT, Written},
        },
    },
};

/// What an access has to do with the journal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pending {
    Nothing,
    /// It may have to be shown something there.
    Shown,
    /// It cannot be, since it could go on at another node. But its entity has a write there, which it must not miss.
    Hidden,
}

impl Volume {
    pub(crate) fn pending_for(&self, access: &Access) -> Pending {
        let (has_claims, has_write) =
            self.journal(|journal| (journal.has_claims(), journal.holds_write_of(&access.entity)));
        let stays_here = || {
            matches!(
                access.consistency,
                Consistency::Eventual | Consistency::View | Consistency::Session(_)
            ) && access.replica.is_none()
                && !self.is_shared(&access.entity)
        };
        match has_claims && access.session.is_none() {
            true if stays_here() => Pending::Shown,
            true if has_write => Pending::Hidden,
            _ => Pending::Nothing,
        }
    }

    pub(crate) async fn read_with_pending(
        &self,
        (access, pending): (&Access, Pending),
        wanted: &mut Wanted,
    ) -> Result<(NodeId, Reading), AccessError> {
        let revision = self.journal(|journal| journal.revision());
        let (replica, reading) = self.consult_replicas(access, wanted, None, Keep::Nothing).await?;
        // What has left the journal meanwhile may have come to the replica after the read.
        let is_apart = self.journal(|journal| {
            journal.revision() == revision && !reading.answers.iter().any(|it| journal.changes(it))
        });
        if is_apart || self.walk_way(access, wanted).is_some() {
            return Ok((replica, reading));
        } else if pending == Pending::Hidden {
            return (access.consistency == Consistency::Eventual)
                .then_some((replica, reading))
                .ok_or(AccessError::Tentative);
        }
        let (mut overlays, read) = (self.lock_overlays(access, wanted).await?, read_of(wanted));
        self.on_overlay(&mut overlays, (access, wanted.section()), move |state| read.serve(state))
            .await
    }

    /// `None` if `operation` has nothing to do with anything pending.
    pub(crate) async fn write_on_pending(
        &self,
        access: &Access,
        operation: &Operation,
        lease: &mut Option<Lease>,
    ) -> Result<Option<Written>, AccessError> {
        let (mut wanted, checked) = (
            Wanted::Paths(operation.queries()),
            Access { consistency: Consistency::View, ..access.clone() },
        );
        let (_, reading) =
            self.consult_replicas(&checked, &mut wanted, None, Keep::Nothing).await?;
        if !self.journal(|journal| {
            journal.holds_write_of(&access.entity)
                || reading.answers.iter().any(|it| journal.changes(it) || journal.has_read(it))
        }) {
            return Ok(None);
        } else if access.copies != Some(1) {
            return Err(AccessError::Tentative);
        }
        let (section, read, record) = (
            wanted.section(),
            read_of(&wanted),
            self.record(TransactionId(env::random()), access, Stage::Pending),
        );
        let mut overlays = self.lock_overlays(access, &wanted).await?;
        let (replica, reading) = self
            .on_overlay(&mut overlays, (access, section), move |state| read.serve(state))
            .await?;
        let context = Context { author: &record.author, now: record.time, seed: env::random() };
        let changes = operation
            .plan(&reading.answers, &context)
            .map_err(|error| self.router.explain(section, error))?;
        // It is out of its place until the journal has the write too.
        let Some((_, mut overlay)) =
            (!changes.is_empty()).then(|| overlays.remove(&section)).flatten()
        else {
            return Ok(Some(Written {
                answers: reading.answers,
                update: None,
                replica,
                undelivered: None,
            }));
        };

        let draft =
            Draft { changes, section, lamport: overlay.state.ledger.lamport(), ..Draft::default() };
        let update = Writer::new(Seed::new(env::random()).writer(), record.author.clone())
            .mint(draft, record.time);
        let beneath = self.journal(|journal| journal.beneath(&reading.answers));
        let (answers, sketched) = (reading.answers.clone(), update.clone());
        let (work, mut overlay) = blocking(move || {
            Work::ordinary(&mut overlay.state, (&answers, &sketched), beneath)
                .map(|work| (work, overlay))
        })
        .await?;
        let after =
            self.journal(|journal| journal.predecessors(&work, |id| overlay.shown.contains(&id)));
        overlay.shown.insert(record.id);
        let (kept, _encoded) = self.store(work, Record { after, ..record }).await?;
        let revision = self.change_journal(|journal, tables| {
            journal
                .has_room_for(&kept)
                .then(|| journal.put(kept, tables))
                .map(|()| journal.revision())
        });
        let revision = revision.await?.ok_or(AccessError::JournalFull)?;
        overlays.insert(section, (revision, overlay));
        lease.take().into_iter().for_each(Lease::commit);
        self.notifiers.certifier.notify();
        Ok(Some(Written {
            answers: reading.answers,
            update: Some(update),
            replica,
            undelivered: None,
        }))
    }

    async fn lock_overlays(
        &self,
        access: &Access,
        wanted: &Wanted,
    ) -> Result<MutexGuard<'_, Overlays>, AccessError> {
        let limit = deadline(access.wait.saturating_add(QUEUE_WAIT));
        let busy = |_| AccessError::Busy(self.router.sections().path(wanted.section()));
        timeout_at(limit, self.transactions.overlays.lock()).await.map_err(busy)
    }

    /// Looks at `section` with all that is pending, and no older than the entity has seen it.
    async fn on_overlay<T: Send + 'static>(
        &self,
        overlays: &mut Overlays,
        (access, section): (&Access, SectionId),
        look: impl FnOnce(&State) -> pawl_storage::Result<T> + Send + 'static,
    ) -> Result<(NodeId, T), AccessError> {
        let (now, mut seen) = self.client.read(|client| {
            (
                client.journal().revision(),
                client.views().get(&access.entity).map(|it| it.seen()).unwrap_or_default(),
            )
        });
        // What is read without a check is not in the view.
        seen.join(
            &self.server.running().map(|it| it.reader.ledger().frontier()).unwrap_or_default(),
        );
        let overlay = match overlays.remove(&section) {
            Some((then, overlay))
                if then == now && overlay.state.ledger.holds(&seen.within(section)) =>
            {
                overlay
            }
            _ => {
                self.with_pending(
                    self.snapshot(access, section, &Vector::default()).await?,
                    section,
                    (None, None),
                )
                .await?
            }
        };
        self.record_snapshot(access, section, &overlay.state).await?;
        let (found, overlay) = blocking(move || (look(&overlay.state), overlay)).await;
        let replica = overlay.replica;
        overlays.insert(section, (now, overlay));
        Ok((replica, found?))
    }
}

fn read_of(wanted: &Wanted) -> Read {
    Read { wanted: wanted.clone(), asked: Vector::default(), horizon: None }
}
