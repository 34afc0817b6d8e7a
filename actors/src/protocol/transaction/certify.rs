//! The home's part: global certification (Lu, §3.3), and committing once.
//!
//! Each commit sets a *stamp* for its node, which is replicated along with it. A node has one commit under way at a time, and
//! sends it until it hears what became of it. So the stamp tells a repeat from a new one, at whichever home.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use pawl_storage::{
    Error, Result, codec,
    model::{
        Author, Change, Content, Draft, NodeId, ObjectId, Precision, Timestamp, Vector, Writer,
    },
    replica::{Applied, State},
};
use serde::{Deserialize, Serialize};

use super::{Changed, TransactionId, Work};

/// What a commit adds to the Lamport number, so that it wins against the ordinary writes that the home has not seen.
const LEAD: u64 = 1 << 20;

/// Asks whether the home would certify a work with this basis. Nothing is in doubt if that fails.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepare {
    /// The epoch that the caller knows of.
    pub epoch: u64,
    /// See [`Record::basis`](super::Record::basis).
    pub basis: Vector,
}

/// Tells one node's commits apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Greater than that of any earlier one.
    pub serial: u64,
    /// The transaction. `None` stands for one that was refused, and must stay so.
    pub id: Option<TransactionId>,
    /// The home's epoch.
    pub epoch: u64,
}

/// Asks the home to validate a work and commit it. The network must not repeat it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Certify {
    /// Its stamp.
    pub stamp: Stamp,
    /// Whether an earlier request with that serial may still be on its way.
    pub is_repeat: bool,
    /// Who has made it.
    pub author: Author,
    /// The encoded [`Work`], as a body.
    pub work: Content,
    /// See [`Record::basis`](super::Record::basis).
    pub basis: Vector,
}

/// The reply to a [`Certify`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Certified {
    /// It is committed, now or earlier, as these updates.
    Committed(Vector),
    /// These inputs have changed, by the time that the home held this.
    Invalid(Vec<Changed>, Vector),
    /// It is not committed, and needs a serial above this.
    Outdated(u64),
}

/// A [`Certify`] from a node, with its work.
#[derive(Debug)]
pub struct Submission(pub NodeId, pub Certify, pub Arc<Work>);

impl Submission {
    /// What has become of it already, if anything.
    pub fn precedent(&self, state: &State) -> Result<Option<Certified>> {
        let (Self(_, Certify { stamp, .. }, work), (commits, _)) =
            (self, state.object(self.2.section.commits())?);
        let Some(last) = commits.extended.get(&self.key()).and_then(|cell| cell.winner()) else {
            return Ok(None);
        };
        Ok(match codec::decode::<Stamp>(&last.value)? {
            last if last.serial < stamp.serial => None,
            Stamp { serial, id, .. } if (serial, id) != (stamp.serial, stamp.id) => {
                Some(Certified::Outdated(serial))
            }
            _ => Some(Certified::Committed(Vector::of(work.section, last.origin.dot))),
        })
    }

    /// Validates it, and mints its commit as one group of `writer`, with up to `part` objects in each update.
    pub(in crate::protocol) fn certify(
        &self,
        state: &mut State,
        (writer, part, time): (&mut Writer, usize, Timestamp),
        has_bodies: bool,
    ) -> Result<Option<Certified>> {
        let Self(_, Certify { stamp, is_repeat, .. }, work) = self;
        if let Some(precedent) = self.precedent(state)? {
            return Ok(Some(precedent));
        }
        let (frontier, lamport) = (
            state.ledger.frontier(),
            state.ledger.lamport().saturating_add(if work.is_ordinary { 0 } else { LEAD }),
        );
        let depends = frontier.among(&work.sections().into_iter().chain([work.section]).collect());
        let follows = state.ledger.causes().joined(&state.ledger.heads().outside(work.section));
        let mut mint = |state: &mut State, changes, continues| {
            let draft = Draft {
                changes,
                section: work.section,
                depends: depends.clone(),
                follows: follows.clone(),
                lamport,
            };
            let update = writer.mint_in_group(draft, time, continues);
            let is_applied = state.apply(&update, &Precision::default())? == Applied::Now;
            is_applied
                .then(|| update.vector())
                .ok_or(Error::Inconsistent("a commit cannot be applied"))
        };

        if let Some(changed) = work.validate(state, |_| true)? {
            if *is_repeat {
                mint(state, self.mark(state, Stamp { id: None, ..*stamp })?, false)?;
            }
            return Ok(Some(Certified::Invalid(changed, frontier)));
        } else if !has_bodies && work.bodies().next().is_some() {
            // It was invalid a moment ago.
            return Ok(None);
        }
        let (mut next, mut last) = (0, Vector::default());
        while next < work.effects.len() {
            let mut changes = work.part(state, &mut next, part)?;
            let continues = next < work.effects.len();
            if !continues {
                changes.append(&mut self.mark(state, *stamp)?);
            }
            last = mint(state, changes, continues)?;
        }
        Ok(Some(Certified::Committed(last)))
    }

    /// Whether any writer could have made it.
    pub fn is_well_formed(&self) -> bool {
        let Work { effects, section, .. } = &*self.2;
        let all = effects
            .iter()
            .flat_map(|effect| [effect].into_iter().chain(effect.fallback.as_deref()));
        let mut ids =
            all.flat_map(|effect| effect.slots().map(|slot| slot.directory).chain([effect.id]));
        effects.is_sorted_by(|a, b| a.id < b.id) && ids.all(|id| id.section == *section)
    }

    fn key(&self) -> Bytes {
        self.0.0.to_vec().into()
    }

    fn mark(&self, state: &State, stamp: Stamp) -> Result<BTreeMap<ObjectId, Change>> {
        let id = self.2.section.commits();
        let extended =
            [(self.key(), state.object(id)?.0.extended.set(&self.key(), codec::encode(&stamp)))]
                .into();
        Ok([(id, Change { extended, ..Change::default() })].into())
    }
}
