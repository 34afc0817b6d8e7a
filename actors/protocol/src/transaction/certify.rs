//! The home's part: global certification (Lu, §3.3), and committing once.
//!
//! Each commit sets a *stamp* for its node, which is replicated with it. A node has one commit under way at a
//! time, and resends it until it hears the result. So any home can tell a repeat from a new commit by the stamp.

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

/// Asks whether the home is ready to certify work with this basis. If this call fails, no commit is in doubt.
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
    /// Greater than the serial of any earlier commit of the node.
    pub serial: u64,
    /// The transaction. `None` records that the commit was refused, and must stay refused.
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
    /// These inputs had changed when the home held this vector.
    Invalid(Vec<Changed>, Vector),
    /// It is not committed, and needs a serial above this.
    Outdated(u64),
}

/// A [`Certify`] from a node, with its work.
#[derive(Debug)]
pub struct Submission(pub NodeId, pub Certify, pub Arc<Work>);

impl Submission {
    /// The earlier outcome of this submission, if the stamp shows that there is one.
    pub fn earlier_outcome(&self, state: &State) -> Result<Option<Certified>> {
        let Self(_, Certify { stamp, .. }, work) = self;
        let (commits, _) = state.object(work.section.commits())?;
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

    /// Validates the work, and mints its commit as one group of `writer`, with up to `part` objects in each update.
    pub(crate) fn certify(
        &self,
        state: &mut State,
        writer: &mut Writer,
        part: usize,
        time: Timestamp,
        has_bodies: bool,
    ) -> Result<Option<Certified>> {
        let Self(_, Certify { stamp, is_repeat, .. }, work) = self;
        if let Some(earlier_outcome) = self.earlier_outcome(state)? {
            return Ok(Some(earlier_outcome));
        }
        let frontier = state.knowledge.frontier();
        let lead = if work.is_ordinary { 0 } else { LEAD };
        let lamport = state.knowledge.lamport().saturating_add(lead);
        let depends = frontier.among(&work.sections().into_iter().chain([work.section]).collect());
        let follows =
            state.knowledge.causes().joined(&state.knowledge.heads().outside(work.section));
        let mut mint = |state: &mut State, changes, continues| {
            let draft = Draft {
                changes,
                section: work.section,
                depends: depends.clone(),
                follows: follows.clone(),
                lamport,
            };
            let update = writer.mint_in_group(draft, time, continues);
            match state.apply(&update, &Precision::default())? {
                Applied::Now => Ok(update.vector()),
                _ => Err(Error::Inconsistent("a commit cannot be applied")),
            }
        };

        if let Some(changed) = work.validate(state, |_| true)? {
            if *is_repeat {
                mint(state, self.set_stamp(state, Stamp { id: None, ..*stamp })?, false)?;
            }
            return Ok(Some(Certified::Invalid(changed, frontier)));
        } else if !has_bodies && work.bodies().next().is_some() {
            // The work was invalid a moment ago, so its bodies were not fetched.
            return Ok(None);
        }
        let mut next = 0;
        let mut last = Vector::default();
        while next < work.effects.len() {
            let mut changes = work.part(state, &mut next, part)?;
            let continues = next < work.effects.len();
            if !continues {
                changes.append(&mut self.set_stamp(state, *stamp)?);
            }
            last = mint(state, changes, continues)?;
        }
        Ok(Some(Certified::Committed(last)))
    }

    /// Whether an honest node could have made this work: its effects are sorted, and all in its section.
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

    fn set_stamp(&self, state: &State, stamp: Stamp) -> Result<BTreeMap<ObjectId, Change>> {
        let id = self.2.section.commits();
        let edit = state.object(id)?.0.extended.set(&self.key(), codec::encode(&stamp));
        let extended = [(self.key(), edit)].into();
        Ok([(id, Change { extended, ..Change::default() })].into())
    }
}
