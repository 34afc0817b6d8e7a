//! What a replica can be told to do.

use std::collections::BTreeSet;

use pawl_storage::{
    model::{Draft, EntityName, Name, NodeId, Origin, SectionId, Update, Vector},
    replica::{Applied, CheckpointPage, Retention},
};

use crate::{
    acknowledgement::{Members, Report},
    home::{Decision, StrongWrite},
    loss::Loss,
    membership::ReplicaScope,
    reading::{Read, Witness},
    transaction::{Certified, Submission},
};

/// A change to a replica. Every body that it refers to must already be durable.
#[derive(Debug)]
pub enum Command {
    /// Mint and apply a write of a local entity.
    Write(EntityName, Draft),
    /// Apply updates from an outbox.
    Deliver(Vec<Update>),
    /// Apply this node's write-behind entries. Its mount knows of them already.
    WriteBehind(Vec<Update>),
    /// Apply a peer's updates, then merge its matrix.
    Reconcile {
        /// The updates.
        updates: Vec<Update>,
        /// The matrix.
        report: Report,
        /// Whether their bodies were left out.
        bodiless: bool,
    },
    /// Take a page of a peer's checkpoint.
    Stage {
        /// The page.
        page: CheckpointPage,
        /// The peer.
        sender: NodeId,
        /// Whether its bodies were left out.
        bodiless: bool,
    },
    /// Plan, mint and apply a write as the volume's home, with nothing in between.
    Decide(Box<(Read, StrongWrite)>),
    /// Validate and commit a transaction as the home, in one step. The flag says whether its bodies were fetched.
    Certify(Box<Submission>, bool),
    /// Drop some of the history that exceeds this retention.
    Expire(Retention),
    /// In each of these sections, mint an empty update that depends on everything here.
    Barrier(BTreeSet<SectionId>),
    /// Use another replica's witness to condense the causes that are stable there.
    Condense(Witness),
    /// Stop waiting for the causes that are lost.
    WriteOff(Box<Loss>),
    /// Register a client's GC hold.
    Hold(SectionId, Name),
    /// Release a client's GC hold, in every section.
    Release(Name),
    /// Note that the home holds everything that this replica has outside this scope.
    /// `None` withdraws that, so that the replica can take writes there again.
    Drained(Option<ReplicaScope>),
    /// Learn the volume's members.
    Members(Members),
    /// Serve what is here without catching up, because the operator says that nothing else is left.
    BeginEmpty,
    /// Take a step of collection.
    Collect,
}

impl Command {
    /// Whether it brings another replica's [`Barrier`](Self::Barrier).
    pub fn has_barrier(&self) -> bool {
        matches!(self, Self::Reconcile { updates, .. } if updates.iter().any(|it| it.changes.is_empty()))
    }
}

/// The result of a [`Command`].
#[derive(Debug, Default)]
pub struct Outcome {
    /// The update it minted. A write mints none if the replica lacks what it depends on.
    pub minted: Option<Update>,
    /// The empty updates it minted.
    pub barrier: Vector,
    /// The decision on a strong write. `None` if the replica lacks what the writer has seen.
    pub decision: Option<Decision>,
    /// What became of the transaction, unless the replica lacks its basis or its bodies.
    pub certified: Option<Certified>,
    /// An update it brought that can never apply, and why.
    pub rejected: Option<(Origin, Applied)>,
    /// Whether it applied every update that it brought or wrote, and so uses all their bodies.
    pub complete: bool,
}
