//! Ordinary accesses on a node that has pending transactions.
//!
//! Each first goes to a replica as usual. Only if that shows it to have to do with something pending is it made again, on an
//! overlay. A write there joins the journal, behind what it builds on or would have disturbed.

use std::collections::BTreeMap;

use pawl_storage::{
    body::Lease,
    model::{Draft, NodeId, SectionId, Vector, Writer},
    replica::State,
};

use super::snapshot::Snapshot;
use crate::{
    protocol::{
        consistency::Consistency,
        plan::{Context, Operation},
        reading::{Read, Reading, Wanted},
        seed::Seed,
        transaction::{Record, Stage, TransactionId, Work},
    },
    runtime::{Access, AccessError, Volume, blocking, mediator::Keep, writing::Written},
};

type Overlays = BTreeMap<SectionId, (u64, Snapshot)>;

impl Volume {
    /// Whether `access` may have to be shown something pending. One that could go on at another node never is.
    pub(in crate::runtime) fn shows_pending(&self, access: &Access) -> bool {
        self.journal(|journal| journal.has_claims())
            && matches!(
                access.consistency,
                Consistency::Eventual | Consistency::View | Consistency::Session(_)
            )
            && access.session.is_none()
            && access.replica.is_none()
            && !self.is_shared(&access.entity)
    }

    /// Whether `access` cannot be shown what is pending, although its entity has a write among that.
    pub(in crate::runtime) fn misses_own_write(&self, access: &Access) -> bool {
        access.session.is_none()
            && self.journal(|journal| journal.holds_write_of(&access.entity))
            && !self.shows_pending(access)
    }

    /// Reads from a replica, unless that would go back behind a write of the entity that is in the journal.
    pub(in crate::runtime) async fn read_beside_pending(
        &self,
        access: &Access,
        wanted: &mut Wanted,
        keep: Keep,
    ) -> Result<(NodeId, Reading), AccessError> {
        let revision = self.journal(|journal| journal.revision());
        let (replica, reading) = self.consult_replicas(access, wanted, None, keep).await?;
        let is_apart =
            access.consistency == Consistency::Eventual || self.is_apart(revision, &reading);
        is_apart.then_some((replica, reading)).ok_or(AccessError::Tentative)
    }

    /// Whether `reading`, which began at `revision` of the journal, has nothing to do with that.
    fn is_apart(&self, revision: u64, reading: &Reading) -> bool {
        // What has left the journal meanwhile may have come to the replica after the read.
        self.journal(|journal| {
            journal.revision() == revision && !reading.answers.iter().any(|it| journal.changes(it))
        })
    }

    pub(in crate::runtime) async fn read_with_pending(
        &self,
        access: &Access,
        wanted: &mut Wanted,
    ) -> Result<(NodeId, Reading), AccessError> {
        let revision = self.journal(|journal| journal.revision());
        let (replica, reading) = self.consult_replicas(access, wanted, None, Keep::Nothing).await?;
        if self.is_apart(revision, &reading) || self.walk_way(access, wanted).is_some() {
            return Ok((replica, reading));
        }
        let (mut overlays, read) = (self.transactions.overlays.lock().await, read_of(wanted));
        self.on_overlay(&mut overlays, (access, wanted.section()), move |state| read.serve(state))
            .await
    }

    /// `None` if `operation` has nothing to do with anything pending.
    pub(in crate::runtime) async fn write_on_pending(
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
            self.record(TransactionId(rand::random()), access, Stage::Pending),
        );
        let mut overlays = self.transactions.overlays.lock().await;
        let (replica, reading) = self
            .on_overlay(&mut overlays, (access, section), move |state| read.serve(state))
            .await?;
        let context = Context { author: &record.author, now: record.time, seed: rand::random() };
        let changes = operation
            .plan(&reading.answers, &context)
            .map_err(|error| self.explain(section, error))?;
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
        let update = Writer::new(Seed::new(rand::random()).writer(), record.author.clone())
            .mint(draft, record.time);
        let occupants =
            reading.answers.iter().flat_map(|answer| answer.occupants()).map(|found| found.id);
        let pending =
            self.journal(|journal| Vec::from_iter(occupants.filter(|&id| journal.has_written(id))));
        let (answers, sketched) = (reading.answers.clone(), update.clone());
        let (work, mut overlay) = blocking(move || {
            Work::ordinary(&mut overlay.state, (&answers, &sketched), |id| pending.contains(&id))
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
        self.bells.certifier.ring();
        Ok(Some(Written {
            answers: reading.answers,
            update: Some(update),
            replica,
            undelivered: None,
        }))
    }

    /// Looks at `section` with all that is pending, and no older than the entity has seen it.
    async fn on_overlay<T: Send + 'static>(
        &self,
        overlays: &mut Overlays,
        (access, section): (&Access, SectionId),
        look: impl FnOnce(&State) -> pawl_storage::Result<T> + Send + 'static,
    ) -> Result<(NodeId, T), AccessError> {
        let (now, mut seen) = self.client(|client| {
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
