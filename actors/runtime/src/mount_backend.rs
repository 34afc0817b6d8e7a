//! All that a file system needs of a volume. `pawl-fs` stands on this, and on nothing else of a node.

use std::{ops::Bound, sync::Arc, time::Duration};

use pawl_protocol::{
    client::Client, directory_cache::DirectoryCache, plan::Operation, reading::Wanted,
};
use pawl_storage::{
    backend::{Batch, Durability, MetadataBackend, Ticket},
    body::{ChunkLease, Chunks},
    model::{
        Content, EntityName, Extent, IdPrefix, Name, NodeId, ObjectId, Path, SectionId, Vector,
        VolumeName,
    },
    replica::{ChangeCursor, Changes, Route},
    table::{Space, Tables},
};
use tokio::time::timeout;

use crate::{
    access::{Access, Written},
    bodies::{read_leases::ReadLeases, source::Source},
    entitlement::Entitlement,
    error::access::{AccessError, Result},
    locking::LockManager,
    mediator::{Mediator, cached::Seen, writing::WriteMode},
    report::failures::{Failures, Interface, Reason},
    tasks::notifier::IDLE,
};

/// One volume, for its mounts.
pub struct MountBackend {
    /// The locks that hold across nodes.
    pub locks: Arc<LockManager>,
    pub(crate) mediator: Arc<Mediator>,
    pub(crate) read_leases: Arc<ReadLeases>,
    pub(crate) entitlement: Arc<Entitlement>,
    pub(crate) failures: Arc<Failures>,
    pub(crate) views: Arc<dyn MetadataBackend>,
}

/// Reads and writes.
impl MountBackend {
    /// Reads `wanted`. The entity's directory cache may answer with what was read after `since`, if that is given.
    pub async fn read(
        &self,
        access: &Access,
        since: Option<Duration>,
        wanted: Wanted,
    ) -> Result<Seen> {
        self.mediator.read_cached(access, since, wanted, None).await
    }

    /// Finds the object whose id has `prefix`. This says nothing of its state, and so is not checked against any view.
    pub async fn find_object(&self, access: &Access, prefix: IdPrefix) -> Result<Option<ObjectId>> {
        self.mediator.find_object(access, prefix).await
    }

    /// Everything that `entity` has written in `section`.
    pub fn written_by(&self, entity: &EntityName, section: SectionId) -> Vector {
        let written = |client: &Client| Some(client.views().get(entity)?.written().within(section));
        self.mediator.client.read(written).unwrap_or_default()
    }

    /// Carries out `operation`, whose new bodies `lease` holds, as durably as `mode` says.
    pub async fn write(
        &self,
        access: &Access,
        mode: WriteMode,
        operation: &Operation,
        lease: &mut Option<ChunkLease>,
    ) -> Result<Written> {
        self.mediator.submit(access, mode, operation, lease).await
    }

    /// Waits until `written` is synced, and has the copies that `access` asks for. Its last update went to `replica`.
    pub async fn sync(&self, access: &Access, mut replica: NodeId, written: &Vector) -> Result {
        let Mediator { client, router, delivery, .. } = &*self.mediator;
        let entity = &access.entity;
        client.commit(|_| ()).await?;
        // A write-behind entry that is synced in the outbox is as safe as in the replica beside it.
        let is_write_behind = access.copies == Some(1)
            && client.read(|it| it.outbox().write_behind_count(entity).is_some());
        for section in client.read(|it| it.outbox().sections_of(entity)) {
            let is_safe = is_write_behind && router.is_held_here(section);
            if !is_safe && let Some(last) = client.last_in_outbox(entity, section) {
                replica = delivery.deliver(access, replica, &last).await?;
            }
        }
        delivery.await_copies(access, replica, written).await
    }

    /// Publishes what has been written through every mount, and gives the local replica a moment to take it.
    pub async fn publish_all(&self) -> Result<(), rustix::io::Errno> {
        self.mediator.caches.publish(None).await
    }

    /// Supplies the chunks of `content`, which `replica` has just shown or taken.
    pub fn source(&self, access: &Access, replica: NodeId, content: &Content) -> Option<Source> {
        Source::new(&self.read_leases, access, (Path::default(), replica), content)
    }

    /// This node's chunks of the volume.
    pub fn chunks(&self) -> &Chunks {
        &self.mediator.server.chunks
    }

    /// Waits a few seconds at most for room for `bytes`, a number that may change meanwhile.
    pub async fn await_room(&self, bytes: impl Fn() -> u64) {
        self.mediator.room.await_for(bytes).await;
    }

    /// The first `count` bodies that `entity` has listed in `directory`, from `after` on.
    pub fn listed_bodies(
        &self,
        entity: &EntityName,
        directory: ObjectId,
        after: Bound<&Name>,
        count: usize,
    ) -> Vec<Extent> {
        let bodies =
            |cache: &mut DirectoryCache| Some(cache.bodies(directory, after).take(count).collect());
        self.mediator.with_directory_cache(entity, bodies).unwrap_or_default()
    }

    /// Frees the directory cache of `entity`, whose mount has ended.
    pub fn drop_directory_cache(&self, entity: &EntityName) {
        self.mediator.client.change_buffered(|client| client.drop_directory_cache(entity));
    }
}

/// What a mount may do, and how the replicas stand.
impl MountBackend {
    /// The volume's name.
    pub fn name(&self) -> &VolumeName {
        &self.mediator.name
    }

    /// This node.
    pub fn me(&self) -> NodeId {
        self.mediator.server.me
    }

    /// Fails if no access can be made on the terms of `access`.
    pub fn require_terms(&self, access: &Access) -> Result {
        self.mediator.delivery.require_copies(access)?;
        self.mediator.require_terms(access)
    }

    /// Adapts the `access` of an outer volume to this grafted one. A named replica that this volume lacks becomes any replica,
    /// and more copies than it has become all copies.
    pub fn adapt(&self, access: &Access) -> Access {
        let mut adapted = access.clone();
        if self.mediator.router.usable(access).is_err() {
            adapted.replica = None;
        }
        if self.mediator.delivery.require_copies(access).is_err() {
            adapted.copies = None;
        }
        adapted
    }

    /// Fails if the node has been removed, or its grant of the volume revoked.
    pub fn check_entitlement(&self) -> Result {
        self.entitlement.check()
    }

    /// Fails if the node has been removed.
    pub fn require_member(&self) -> Result {
        self.mediator.require_member()
    }

    /// Counts a request that has failed for `reason`.
    pub fn record_failure(&self, reason: Reason, error: &AccessError) {
        self.failures.record(Some(self.name()), Interface::Mount, reason, error);
    }

    /// Whether `entity` is on other nodes too, and so may have seen anything since its last access here.
    pub fn is_shared(&self, entity: &EntityName) -> bool {
        self.mediator.sharing.is_shared(entity)
    }

    /// The section that `route` leads into, as far as this node knows.
    pub fn section_of(&self, route: Route) -> SectionId {
        self.mediator.router.sections().route(route).base.section
    }

    /// The directory that has the top of `section`, unless that is the volume's root.
    pub fn parent_of(&self, section: SectionId) -> Option<ObjectId> {
        self.mediator.router.sections().lineage(section).next()?.way.last().copied()
    }

    /// Whether this node has a replica of `section`.
    pub fn holds(&self, section: SectionId) -> bool {
        self.mediator.router.is_held_here(section)
    }

    /// Whether this node has a replica of `section` with all its bodies.
    pub fn keeps(&self, section: SectionId) -> bool {
        self.mediator.router.membership().of(self.me()).keeps(section)
    }

    /// The replica that requests go to first.
    pub fn selected_replica(&self) -> Option<NodeId> {
        self.mediator.router.selected()
    }

    /// Whether `replica` costs too much to ask about every name.
    pub fn is_far(&self, replica: NodeId) -> bool {
        self.mediator.router.is_far(replica)
    }

    /// Whether every replica that `access` could write to is another node's, and is known to be down.
    pub fn is_cut_off(&self, access: &Access) -> bool {
        let router = &self.mediator.router;
        let is_lost = |&replica: &NodeId| replica != self.me() && router.is_down(replica);
        router.usable(access).is_ok_and(|replicas| replicas.iter().all(is_lost))
    }

    /// Returns what has changed in the local replica since `cursor`, other than by this node's own accesses, and moves the cursor on.
    pub fn foreign_changes(&self, cursor: &mut Option<ChangeCursor>) -> Changes {
        self.mediator.server.replica.foreign_changes(cursor)
    }

    /// Ends at the local replica's next commit after this call, or after a few minutes.
    pub fn next_commit(&self) -> impl Future<Output = ()> + use<> {
        let mut commits = self.mediator.server.replica.subscribe();
        async move { drop(timeout(IDLE, commits.changed()).await) }
    }
}

/// Rows in the outbox's store, for writes that cannot be published yet.
impl MountBackend {
    /// The rows as they are stored. Reading them blocks.
    pub fn stored_rows(&self) -> Tables {
        Tables::new(self.mediator.server.volume, Space::Client, self.views.snapshot())
    }

    /// An empty set of rows, to write to.
    pub fn new_rows(&self) -> Tables {
        Tables::empty(self.mediator.server.volume, Space::Client)
    }

    /// The room in the store.
    pub fn room_for_rows(&self) -> u64 {
        self.views.room().available
    }

    /// Queues `batch`, in order with the outbox's own writes.
    pub fn queue_rows(&self, batch: Batch) -> Ticket {
        self.mediator.client.commits().submit(batch, Durability::Buffered)
    }

    /// Waits until the rows of `ticket` would outlive this process.
    pub async fn await_rows(&self, ticket: Ticket) -> pawl_storage::Result<()> {
        self.mediator.client.saved(ticket).await
    }
}
