//! What an access asks for.

use std::{collections::BTreeSet, fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use pawl_protocol::{
    consistency::Consistency,
    plan::Operation,
    reading::{Reading, Wanted},
};
use pawl_storage::{
    body::ChunkLease,
    model::{EntityName, NodeId, NodeName, ObjectId, SectionId, Update},
    replica::Answer,
};
use serde::{Deserialize, Serialize};

use crate::{
    carried::Carried,
    error::access::{AccessError, Result},
    saved_rows::SavedRows,
};

/// Who makes an access, and on what terms.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Access {
    /// The entity whose view the access is checked against.
    pub entity: EntityName,
    /// The guarantee that the access needs.
    pub consistency: Consistency,
    /// The only replica that may serve it.
    pub replica: Option<NodeName>,
    /// How long the access may go without progress.
    pub wait: Duration,
    /// How many replicas must hold a write before it returns. `None` means all.
    pub copies: Option<usize>,
    /// The carried session, which is checked in place of the entity's view.
    #[serde(skip)]
    pub session: Option<Carried>,
    /// The transaction that the access is part of.
    #[serde(skip)]
    pub transaction: Option<Arc<dyn PrivateView>>,
    /// The saved rows that the update of a write replaces.
    #[serde(skip)]
    pub saved_rows: Option<SavedRows>,
}

impl Default for Access {
    fn default() -> Self {
        Self {
            entity: EntityName::machine(),
            consistency: Consistency::View,
            replica: None,
            wait: Duration::from_secs(5),
            copies: Some(1),
            session: None,
            transaction: None,
            saved_rows: None,
        }
    }
}

impl Access {
    /// An access that accepts any replica's answer, and does not wait.
    pub fn eventual() -> Self {
        Self { consistency: Consistency::Eventual, wait: Duration::ZERO, ..Self::default() }
    }
}

/// What a transaction's accesses read and write, in place of the replicas.
pub trait PrivateView: Send + Sync + fmt::Debug {
    /// Answers `wanted`. Also returns the replica whose snapshot was read.
    fn read<'a>(&'a self, wanted: &'a mut Wanted) -> BoxFuture<'a, Result<(NodeId, Reading)>>;

    /// Carries out `operation`. `lease` protects its new bodies from the sweep.
    fn write<'a>(
        &'a self,
        operation: &'a Operation,
        lease: &'a mut Option<ChunkLease>,
    ) -> BoxFuture<'a, Result<Written>>;

    /// Notes that the transaction has read the bytes of `file`.
    fn note_use(&self, file: ObjectId);

    /// Notes that a listing has shown the transaction the attributes of `objects`.
    fn note_attributes(&self, objects: BTreeSet<ObjectId>);

    /// Whether the transaction may change files in `section`. The first call binds it to that one section.
    fn may_write(&self, section: SectionId) -> bool;
}

/// A write that is stored on this node.
pub struct Written {
    /// The answers that the write was planned from.
    pub answers: Vec<Answer>,
    /// Its update, if it needed one.
    pub update: Option<Update>,
    /// The replica that has the update, or else the replica at which the write was planned.
    pub replica: NodeId,
    /// Why the update is only in the outbox, if it should have been delivered.
    pub undelivered: Option<AccessError>,
}
