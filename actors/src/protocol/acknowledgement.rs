//! The matrix of acknowledgements (thesis §6.4 and §6.5).
//!
//! Each replica keeps a row for every other member: what that member is known to hold durably.
//! Rows are passed on whole, so two members that never meet still learn of each other. What is in
//! every row is stable.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result,
    model::{NodeId, Vector},
    replica::{Ledger, State},
};
use serde::{Deserialize, Serialize};

/// A volume's members, as one of them knows them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Members {
    /// The member whose knowledge this is.
    pub me: NodeId,
    /// The others.
    pub others: BTreeSet<NodeId>,
    /// Whether this member was there when the volume was created, so had nothing to catch up on.
    pub founder: bool,
}

/// One replica's matrix. Its size follows the writers that are active, not all there have been.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Who reports.
    pub from: NodeId,
    /// The heads of its stable vector, which is part of every row.
    pub heads: Vector,
    /// The rest of each row, its own included.
    pub rows: BTreeMap<NodeId, Vector>,
    /// Whether it has the volume's contents.
    pub ready: bool,
}

impl Report {
    /// The matrix of `me`, whose ledger is `ledger`.
    pub fn of(me: NodeId, ledger: &Ledger) -> Self {
        let mut rows = ledger.rows.clone();
        rows.insert(me, ledger.recent().clone());
        Self { from: me, heads: ledger.heads().clone(), rows, ready: ledger.ready }
    }

    /// Whether `ledger` holds everything that the reporter does.
    pub fn is_held_by(&self, ledger: &Ledger) -> bool {
        ledger.holds(&self.heads) && self.rows.values().all(|row| ledger.holds(row))
    }

    /// Merges this matrix into that of `state`, unless the reporter's updates are not all there.
    ///
    /// That order, updates before timestamps, is what makes collection safe: a replica that
    /// knows a member to hold a deletion also holds all that the member wrote before it did.
    pub fn merge_into(&self, state: &mut State, members: &Members) -> Result<()> {
        if !self.is_held_by(&state.ledger) {
            return Ok(());
        }
        let base = state.expand(&self.heads)?;
        let ledger = &mut state.ledger;
        for (member, row) in self.rows.iter().filter(|(node, _)| members.others.contains(node)) {
            let row = base.joined(row);
            // A row that lacks what is stable is old news, or a new member's first steps.
            if row.contains(ledger.heads()) {
                let news = row.beyond(ledger.stable());
                ledger.rows.entry(*member).or_default().join(&news);
            }
        }
        ledger.ready |= self.ready;
        Ok(())
    }
}

/// What every member holds beyond the stable vector. Nothing is, while any member has no row.
pub fn acknowledged(ledger: &Ledger, members: &Members) -> Vector {
    let meet = |common: Vector, member| Some(common.meet(ledger.rows.get(member)?));
    members.others.iter().try_fold(ledger.recent().clone(), meet).unwrap_or_default()
}

/// The part of `vector` that each member with a row holds.
pub fn parts(me: NodeId, ledger: &Ledger, vector: &Vector) -> BTreeMap<NodeId, Vector> {
    let rows = ledger.rows.iter().chain([(&me, ledger.recent())]);
    rows.map(|(&member, row)| (member, ledger.part_in(row, vector))).collect()
}

/// Whether `member` is known to hold all of `vector`.
pub fn has_acknowledged(ledger: &Ledger, member: NodeId, vector: &Vector) -> bool {
    ledger.rows.get(&member).is_some_and(|row| ledger.part_in(row, vector) == *vector)
}
