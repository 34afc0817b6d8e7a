//! Strong requests, which the volume's *home* puts into one order.
//!
//! The home answers a read from what it has committed, and plans, mints and applies a write in one step.
//! In a handover, the old home stops for good and names all that it holds, and the new home begins once it
//! has that. So at most one home serves at a time, and each has all that earlier homes had. A forced
//! handover gives up both guarantees, until the old home hears of the new epoch.

use pawl_storage::{
    Result,
    model::{Author, Body, Draft, NodeId, Timestamp, Update, Vector},
    replica::{Knowledge, State},
};
use serde::{Deserialize, Serialize};

use super::{
    plan::{Context, FileError, Operation},
    reading::{Read, Reading, Wanted},
    refusal::Refusal,
};

/// Who the home is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    /// How many handovers there have been.
    pub epoch: u64,
    /// The node.
    pub node: NodeId,
    /// What the previous home held when it stopped.
    pub inherited: Vector,
}

impl Home {
    /// The home of a new volume.
    pub fn first(node: NodeId) -> Self {
        Self { epoch: 0, node, inherited: Vector::default() }
    }

    /// The home that follows this one, on `node`.
    #[must_use]
    pub fn next(&self, node: NodeId, inherited: Vector) -> Self {
        Self { epoch: self.epoch.saturating_add(1), node, inherited }
    }

    /// Whether this home replaces `other`. Two forced handovers can reach one epoch; the higher node id wins.
    pub fn outranks(&self, other: &Self) -> bool {
        (self.epoch, self.node) > (other.epoch, other.node)
    }

    /// Checks that `me`, whose replica has `knowledge`, may serve as this home for a caller who knows of `epoch`.
    pub fn admit(&self, me: NodeId, knowledge: &Knowledge, epoch: u64) -> Result<(), Refusal> {
        if self.node != me || epoch > self.epoch {
            Err(Refusal::NotHome)
        } else if !knowledge.has_caught_up || !knowledge.holds(&self.inherited) {
            Err(Refusal::NotReady)
        } else {
            Ok(())
        }
    }
}

/// A strong request. It is never resent if it has a write, since the home would make the write twice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Strong {
    /// The epoch that the caller knows of.
    pub epoch: u64,
    /// What to read.
    pub read: Read,
    /// The write to plan from that reading, if any.
    pub write: Option<Box<StrongWrite>>,
}

/// A write that the home plans.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StrongWrite {
    /// Who writes.
    pub author: Author,
    /// The operation.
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
        self.operation.bodies()
    }

    /// Serves `read` and plans the write from it. Returns `None` if `state` lacks something that the writer has seen.
    pub(super) fn plan(
        &self,
        read: &Read,
        state: &State,
        now: Timestamp,
        seed: u128,
    ) -> Result<Option<Planned>> {
        let is_whole = matches!(&read.wanted, Wanted::Paths(queries) if queries.len() == self.operation.queries().len());
        if !is_whole || !state.knowledge.holds(&read.asked) {
            return Ok(None);
        }
        let reading = read.serve(state)?;
        let changes = self
            .operation
            .plan(&reading.answers, &Context { author: &self.author, now, seed, owner: None });
        let draft = |changes| Draft {
            lamport: self.lamport.max(reading.witness.lamport),
            ..reading.draft(changes)
        };
        let planned = changes.map(|changes| (!changes.is_empty()).then(|| draft(changes)));
        Ok(Some((reading, planned)))
    }
}
