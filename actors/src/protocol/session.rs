//! Session guarantees (Terry et al., 1994): what a session has read and written, as two vectors.

use std::{fmt, str::FromStr};

use pawl_storage::model::{Draft, SectionId, Update, Vector};
use serde::{Deserialize, Serialize};

use super::{
    consistency::UnknownLevel,
    reading::{Reading, Witness, passing_version},
    seal::Sealed,
};

/// With more dots than this, a token could be longer than 512 characters.
const MAX_DOTS: usize = 16;

/// Any choice of the four guarantees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guarantees {
    /// Reads show the session's earlier writes.
    pub read_your_writes: bool,
    /// Reads show all that its earlier reads did.
    pub monotonic_reads: bool,
    /// Everywhere, its writes come after those that it had read.
    pub writes_follow_reads: bool,
    /// Everywhere, its writes come in the order in which it made them.
    pub monotonic_writes: bool,
}

impl Guarantees {
    /// All four.
    pub const ALL: Self = Self {
        read_your_writes: true,
        monotonic_reads: true,
        writes_follow_reads: true,
        monotonic_writes: true,
    };

    fn named(&mut self) -> [(&'static str, &mut bool); 4] {
        [
            ("ryw", &mut self.read_your_writes),
            ("mr", &mut self.monotonic_reads),
            ("wfr", &mut self.writes_follow_reads),
            ("mw", &mut self.monotonic_writes),
        ]
    }
}

impl FromStr for Guarantees {
    type Err = UnknownLevel;

    fn from_str(text: &str) -> Result<Self, UnknownLevel> {
        let mut chosen = Self::default();
        for word in text.split(',').map(str::trim) {
            *chosen.named().into_iter().find(|(name, _)| *name == word).ok_or(UnknownLevel)?.1 =
                true;
        }
        Ok(chosen)
    }
}

impl fmt::Display for Guarantees {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut all = *self;
        let chosen = all.named().into_iter().filter(|(_, is_chosen)| **is_chosen);
        f.write_str(&Vec::from_iter(chosen.map(|(name, _)| name)).join(","))
    }
}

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
    /// Whether it must not be shown an effect without its cause.
    is_causal: bool,
}

impl Requirement {
    /// Whether a replica may serve `section`. A read needs only what is in that section. A write comes after all that
    /// is in any of the replica's sections, and follows the rest.
    pub fn is_met(&self, section: SectionId, Witness { held, precision, .. }: &Witness) -> bool {
        let required = match self.purpose {
            Purpose::Read => self.vector.within(section),
            Purpose::Write => self.vector.among(&precision.ready),
        };
        held.contains(&required) && !(self.is_causal && precision.imprecise.contains(&section))
    }
}

/// All that must be remembered of a session. A dot stands for what it depends on, so this follows
/// the number of writers that are active, and not that of files or restarts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    read: Vector,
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

    /// Records a reading for which the [`frontier`](Self::frontier) was asked about. Says whether that was news.
    pub fn record_read(&mut self, Reading { answers, witness }: &Reading) -> bool {
        let mut read =
            self.read.beyond(&witness.settled).joined(&witness.heads).joined(&witness.causes);
        for answer in answers {
            read.join(&answer.shown().map(|occupant| &occupant.version).sum());
            read.join(&answer.entries().map(passing_version).sum());
        }
        std::mem::replace(&mut self.read, read) != self.read
    }

    /// Puts `draft` after those of its earlier writes that are `held`, and above the rest.
    pub fn order(&self, draft: &mut Draft, held: &Vector) {
        draft.depends.join(&self.written.meet(held));
        draft.lamport = draft.lamport.max(self.lamport);
    }

    /// Records one of its writes.
    pub fn record_write(&mut self, update: &Update) {
        self.written = self.written.beyond(&update.depends).joined(&update.vector());
        self.outrank(update);
    }

    /// Has its later writes win any conflict with `update`.
    pub fn outrank(&mut self, update: &Update) {
        self.lamport = self.lamport.max(update.origin.lamport);
    }

    /// No less than the Lamport number of any of its writes.
    pub fn lamport(&self) -> u64 {
        self.lamport
    }

    /// Adds another's history. Says whether that was news.
    pub fn join(&mut self, other: &Self) -> bool {
        self.lamport = self.lamport.max(other.lamport);
        self.read.join(&other.read) | self.written.join(&other.written)
    }

    /// Has the stable heads stand for what `witness` shows to be stable. Says whether that changed anything.
    pub fn settle(&mut self, Witness { settled, heads, .. }: &Witness) -> bool {
        let before = self.clone();
        for vector in
            [&mut self.read, &mut self.written].into_iter().filter(|it| it.len() > heads.len())
        {
            *vector = vector.beyond(settled).joined(heads);
        }
        before != *self
    }

    /// Changes both its vectors, to ones with Lamport numbers of up to `lamport`.
    pub(super) fn rewrite(&mut self, change: impl Fn(&Vector) -> Vector, lamport: u64) {
        *self = Self {
            read: change(&self.read),
            written: change(&self.written),
            lamport: self.lamport.max(lamport),
        };
    }

    /// The section in which it should be [condensed](Self::condense), if it is too large.
    pub fn crowded(&self) -> Option<SectionId> {
        let count = |section| self.read.within(section).len() + self.written.within(section).len();
        let sections = self
            .frontier()
            .sections()
            .into_iter()
            .filter(|_| self.read.len() + self.written.len() > MAX_DOTS);
        sections
            .max_by_key(|&section| count(section))
            .filter(|&section| count(section) > MAX_DOTS / 4)
    }

    /// Has an update that depends on all of it in one section stand for that.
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
    use crate::protocol::seal::Seal;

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
        assert!(
            session.crowded().is_none()
                && Seal([0; 32]).close(VolumeId::SYSTEM, &session).len() < 512
        );
    }
}
