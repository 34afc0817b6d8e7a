//! Session guarantees (Terry et al., 1994): what a session has read and written, as two vectors.

use pawl_storage::model::{Draft, SectionId, Update, Vector};
use serde::{Deserialize, Serialize};

pub use super::consistency::Guarantees;
use super::{
    reading::{Reading, Witness, passing_version},
    seal::Sealed,
};

/// With more dots than this, a token could be longer than 512 characters.
const MAX_DOTS: usize = 16;

/// Whether a reading is shown, or a write is planned from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It is shown.
    Read,
    /// A write is planned from it, and depends on all that its replica was found to hold.
    Write,
}

/// What a session asks of a replica, for one access.
#[derive(Clone, Debug)]
pub struct Requirement {
    /// The updates that must come before the access.
    pub vector: Vector,
    purpose: Purpose,
    /// Whether the session must not be shown an effect without its cause.
    is_causal: bool,
}

impl Requirement {
    /// Whether a replica may serve `section`. A read needs only the required updates in that section. A write
    /// needs those in all of the replica's sections, and names the rest as what it follows.
    pub fn is_met(&self, section: SectionId, Witness { held, precision, .. }: &Witness) -> bool {
        let required = match self.purpose {
            Purpose::Read => self.vector.within(section),
            Purpose::Write => self.vector.among(&precision.ready),
        };
        held.contains(&required) && !(self.is_causal && precision.imprecise.contains(&section))
    }
}

/// The state of a session. A dot stands for what it depends on, so the size depends on the number of
/// active writers, and not on the number of files or restarts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub(crate) read: Vector,
    /// These stay when they are stable, because a replica that is new or restored may lack them.
    pub(super) written: Vector,
    pub(super) lamport: u64,
}

impl Sealed for Session {
    const PREFIX: &str = "v1";
    const MAX_LEN: usize = 16 << 10;
}

impl Session {
    /// Everything that it has read and written.
    pub fn frontier(&self) -> Vector {
        self.read.joined(&self.written)
    }

    /// What it asks of a replica.
    pub fn required(&self, guarantees: Guarantees, purpose: Purpose) -> Requirement {
        let (reads, writes) = match purpose {
            Purpose::Read => (guarantees.monotonic_reads, guarantees.read_your_writes),
            Purpose::Write => (guarantees.writes_follow_reads, guarantees.monotonic_writes),
        };
        let vector =
            reads.then_some(&self.read).into_iter().chain(writes.then_some(&self.written)).sum();
        Requirement { vector, purpose, is_causal: reads && purpose == Purpose::Read }
    }

    /// Records a reading whose request asked about the [`frontier`](Self::frontier). Returns whether that
    /// changed the session.
    pub fn record_read(&mut self, Reading { answers, witness }: &Reading) -> bool {
        let mut read =
            self.read.beyond(&witness.settled).joined(&witness.heads).joined(&witness.causes);
        for answer in answers {
            read.join(&answer.shown().map(|occupant| &occupant.version).sum());
            read.join(&answer.entries().map(passing_version).sum());
        }
        std::mem::replace(&mut self.read, read) != self.read
    }

    /// Makes `draft` depend on the session's earlier writes that are `held`, and outrank the rest.
    pub fn order(&self, draft: &mut Draft, held: &Vector) {
        draft.depends.join(&self.written.meet(held));
        draft.lamport = draft.lamport.max(self.lamport);
    }

    /// Records one of its writes.
    pub fn record_write(&mut self, update: &Update) {
        self.written = self.written.beyond(&update.depends).joined(&update.vector());
        self.outrank(update);
    }

    /// Makes the session's later writes win any conflict with `update`.
    pub fn outrank(&mut self, update: &Update) {
        self.lamport = self.lamport.max(update.origin.lamport);
    }

    /// No less than the Lamport number of any of its writes.
    pub fn lamport(&self) -> u64 {
        self.lamport
    }

    /// Merges `other` into this session. Returns whether this session changed.
    pub fn join(&mut self, other: &Self) -> bool {
        self.lamport = self.lamport.max(other.lamport);
        self.read.join(&other.read) | self.written.join(&other.written)
    }

    /// Replaces what `witness` shows to be stable by the stable heads. Returns whether the session changed.
    pub fn settle(&mut self, Witness { settled, heads, .. }: &Witness) -> bool {
        let before = self.clone();
        for vector in
            [&mut self.read, &mut self.written].into_iter().filter(|it| it.len() > heads.len())
        {
            *vector = vector.beyond(settled).joined(heads);
        }
        before != *self
    }

    /// Applies `change` to both vectors, whose new dots have Lamport numbers of up to `lamport`.
    pub(super) fn rewrite(&mut self, change: impl Fn(&Vector) -> Vector, lamport: u64) {
        self.read = change(&self.read);
        self.written = change(&self.written);
        self.lamport = self.lamport.max(lamport);
    }

    /// The section in which the session should be [condensed](Self::condense), if it is too large.
    pub fn section_to_condense(&self) -> Option<SectionId> {
        if self.read.len() + self.written.len() <= MAX_DOTS {
            return None;
        }
        let count = |section| self.read.within(section).len() + self.written.within(section).len();
        let largest = self.frontier().sections().into_iter().max_by_key(|&it| count(it))?;
        (count(largest) > MAX_DOTS / 4).then_some(largest)
    }

    /// Replaces the session's dots in one section by `last`, which must depend on all of them.
    pub fn condense(&mut self, last: &Update) {
        for vector in [&mut self.read, &mut self.written] {
            *vector = vector.outside(last.section).joined(&last.vector());
        }
    }
}

#[cfg(test)]
mod tests {
    use pawl_storage::model::{Dot, SectionId, VolumeId, WriterId};

    use super::*;
    use crate::seal::Seal;

    #[test]
    fn guarantees_are_written_as_they_are_read() {
        for text in ["ryw", "mr,mw", "ryw,mr,wfr,mw"] {
            assert_eq!(text.parse::<Guarantees>().unwrap().to_string(), text);
        }
        assert!(["", "ryw,", "ryw,all"].iter().all(|text| text.parse::<Guarantees>().is_err()));
    }

    #[test]
    fn the_largest_session_that_is_left_as_it_is_fits_512_characters() {
        let dot = |n| (SectionId::ROOT, Dot { writer: WriterId([n; 8]), counter: u64::MAX });
        let session = Session {
            read: (0..MAX_DOTS as u8).map(dot).collect(),
            written: Vector::default(),
            lamport: u64::MAX,
        };
        assert!(session.section_to_condense().is_none());
        assert!(Seal([0; 32]).close(VolumeId::SYSTEM, &session).len() < 512);
    }
}
