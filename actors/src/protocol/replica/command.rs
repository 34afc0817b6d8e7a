//! What a replica can be told to do.

use std::collections::BTreeSet;

use pawl_storage::{
    model::{Draft, EntityName, Name, NodeId, Origin, SectionId, Update, Vector},
    replica::{Applied, CheckpointPage, Retention},
};

use crate::protocol::{
    acknowledgement::{Members, Report},
    home::{Decision, StrongWrite},
    loss::Loss,
    reading::{Read, Witness},
    roster::Portion,
    transaction::{Certified, Submission},
};

/// A change to a replica. Every body that it refers to must already be durable.
#[derive(Debug)]
pub enum Command {
    /// Mint and apply a write of a local entity.
    Write(EntityName, Draft),
    /// Apply updates from an outbox.
    Deliver(Vec<Update>),
    /// The same, for writes that this node's mount has posted, and so knows of.
    Post(Vec<Update>),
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
    /// Validate and commit a transaction as the volume's home, likewise. The flag says whether any bodies were fetched for it.
    Certify(Box<Submission>, bool),
    /// Forget some of the history that is beyond this.
    Expire(Retention),
    /// In each of these sections, mint an empty update that depends on everything here.
    Barrier(BTreeSet<SectionId>),
    /// Take another replica's word for which of the causes here are stable.
    Condense(Witness),
    /// Stop waiting for the causes that are lost.
    WriteOff(Box<Loss>),
    /// Register a client's horizon.
    Hold(SectionId, Name),
    /// Release a client's horizon, in every section.
    Release(Name),
    /// Note that the home has all that is here beyond this portion.
    Drained(Portion),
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

/// What a [`Command`] came to.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The update it minted. A write mints none if the replica lacks what it depends on.
    pub minted: Option<Update>,
    /// The empty updates it minted.
    pub barrier: Vector,
    /// What it decided, unless the replica lacks what the writer has seen.
    pub decision: Option<Decision>,
    /// What became of the transaction, unless the replica lacks its basis or its bodies.
    pub certified: Option<Certified>,
    /// An update it brought that can never apply, and why.
    pub rejected: Option<(Origin, Applied)>,
    /// Whether it applied every update that it brought or wrote, and so uses all their bodies.
    pub complete: bool,
}
