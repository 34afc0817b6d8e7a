//! Strong requests, which the volume's *home* puts into one order.
//!
//! It answers a read from what it has committed, and plans, mints and applies a write in one step. A home that hands over
//! first stops for good, and names all that it holds; the next begins once it has that. So at most one serves at a time,
//! and each has all that the others did. A forced handover gives up both, until the old home hears of the new epoch.

use pawl_storage::{
    Result,
    model::{Author, Body, Draft, NodeId, Timestamp, Update, Vector},
    replica::{Ledger, State},
};
use serde::{Deserialize, Serialize};

use super::{
    message::Refusal,
    plan::{Context, FileError, Operation},
    reading::{Read, Reading, Wanted},
};

/// Who the home is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    /// How many handovers there have been.
    pub epoch: u64,
    /// The node.
    pub node: NodeId,
    /// What the one before it held when it stopped.
    pub inherited: Vector,
}

impl Home {
    /// The home of a new volume.
    pub fn first(node: NodeId) -> Self {
        Self { epoch: 0, node, inherited: Vector::default() }
    }

    /// The one that follows it.
    #[must_use]
    pub fn next(&self, node: NodeId, inherited: Vector) -> Self {
        Self { epoch: self.epoch.saturating_add(1), node, inherited }
    }

    /// Whether it replaces `other`. Two forced handovers can come to one epoch.
    pub fn outranks(&self, other: &Self) -> bool {
        (self.epoch, self.node) > (other.epoch, other.node)
    }

    /// Whether `me`, which takes this for the home and has `ledger`, may serve a caller who knows of `epoch`.
    pub fn admit(&self, me: NodeId, ledger: &Ledger, epoch: u64) -> Result<(), Refusal> {
        match (
            self.node == me && epoch <= self.epoch,
            ledger.has_met && ledger.holds(&self.inherited),
        ) {
            (false, _) => Err(Refusal::NotHome),
            (true, false) => Err(Refusal::NotReady),
            (true, true) => Ok(()),
        }
    }
}

/// A strong request. One with a write is sent once and never again, since the home would make the write twice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Strong {
    /// The epoch that the caller knows of.
    pub epoch: u64,
    /// What to read.
    pub read: Read,
    /// What to plan from that.
    pub write: Option<Box<StrongWrite>>,
}

/// A write that the home plans.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StrongWrite {
    /// Who writes.
    pub author: Author,
    /// What.
    pub operation: Operation,
    /// No less than the Lamport number of the author's earlier writes.
    pub lamport: u64,
}

/// The reply to a [`Strong`] request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Decision {
    /// What the home had, before any write.
    pub reading: Reading,
    /// The write's update if it needed one, or why the tree does not allow it.
    pub minted: Result<Option<Box<Update>>, FileError>,
}

/// A reading, and the write that was planned from it, if any is needed and allowed.
type Planned = (Reading, Result<Option<Draft>, FileError>);

impl StrongWrite {
    /// The bodies that the home must fetch first.
    pub fn bodies(&self) -> Vec<Body> {
        Vec::from_iter(self.operation.body())
    }

    /// `None` if `state` lacks something that the writer has seen.
    pub(super) fn plan(
        &self,
        read: &Read,
        state: &State,
        now: Timestamp,
        seed: u128,
    ) -> Result<Option<Planned>> {
        let is_whole = matches!(&read.wanted, Wanted::Paths(queries) if queries.len() == self.operation.queries().len());
        if !is_whole || !state.ledger.holds(&read.asked) {
            return Ok(None);
        }
        let reading = read.serve(state)?;
        let changes =
            self.operation.plan(&reading.answers, &Context { author: &self.author, now, seed });
        let draft = |changes| Draft {
            lamport: self.lamport.max(reading.witness.lamport),
            ..reading.draft(changes)
        };
        let planned = changes.map(|changes| (!changes.is_empty()).then(|| draft(changes)));
        Ok(Some((reading, planned)))
    }
}
