//! Sessions that their users carry as tokens. A node stores nothing for them, and they share its writers.

use std::ops::Bound;

use pawl_storage::{
    codec,
    model::{Draft, EntityName, Name, NodeId, ObjectId, Path, Update, Vector, VolumeId},
    replica::Answer,
};
use serde::{Deserialize, Serialize};

use super::{
    consistency::{Consistency, Guarantees},
    outbox::Outbox,
    reading::{Reading, Witness},
    seal::{Seal, SealError, Sealed},
    session::{Purpose, Session},
};

/// How many writers carried sessions can have for one replica.
const MAX_WRITERS: usize = 16;

/// A token that encodes to more bytes than this could be longer than 850 characters. A reply has it twice,
/// as a header and as a cookie, and nginx takes 4 KiB of headers.
const MAX_TOKEN_BYTES: usize = 600;

/// The contents of a session token.
///
/// A session has at least one dot for each section, which is too much for a header in a volume of many
/// sections. So a token can name a *marker* instead: an empty update that follows those dots. A replica that
/// has applied the marker has them among its stable heads and its causes. It therefore holds them in each
/// section in which it is precise, and each of its readings gives the session a vector that stands for them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Token {
    /// What has been read and written, apart from what the markers stand for.
    pub session: Session,
    /// Everything that these markers follow counts as both read and written.
    markers: Vector,
}

impl Sealed for Token {
    const PREFIX: &str = "v2";
    const MAX_LEN: usize = Session::MAX_LEN;
}

impl Token {
    /// Verifies and decodes the text that [`close`](Self::close) returned.
    pub fn open(seal: &Seal, volume: VolumeId, text: &str) -> Result<Self, SealError> {
        if text.trim_start().starts_with(Self::PREFIX) {
            return seal.open(volume, text);
        }
        Ok(Self { session: seal.open(volume, text)?, markers: Vector::default() })
    }

    /// Encodes the token as sealed text. A token without markers is encoded as a plain session.
    pub fn close(&self, seal: &Seal, volume: VolumeId) -> String {
        if self.markers.is_empty() {
            seal.close(volume, &self.session)
        } else {
            seal.close(volume, self)
        }
    }

    /// Adds all that `other` has read and written.
    pub fn join(&mut self, other: &Self) {
        self.session.join(&other.session);
        self.markers.join(&other.markers);
    }

    /// What to ask a replica about.
    pub fn frontier(&self) -> Vector {
        self.session.frontier().joined(&self.markers)
    }

    /// Whether markers stand for part of the session.
    pub fn has_markers(&self) -> bool {
        !self.markers.is_empty()
    }

    /// Whether it is too long for a header, and should be [shortened](Self::fold).
    pub fn is_oversized(&self) -> bool {
        codec::size(self) > MAX_TOKEN_BYTES
    }

    /// Replaces every dot that `marker` depends on or follows by `marker` itself.
    pub fn replace_by_marker(&mut self, marker: &Update) {
        let covered = marker.follows.joined(&marker.depends).joined(&marker.vector());
        self.session.rewrite(|vector| vector.beyond(&covered), 0);
        self.markers.join(&marker.vector());
    }

    /// Returns whether `reading` satisfies the session and holds `fresh`, and records it if so.
    pub fn admit(
        &mut self,
        terms: (Consistency, Purpose),
        fresh: &Vector,
        reading: &Reading,
    ) -> bool {
        self.are_markers_met(terms, reading) && self.session.admit_carried(terms, fresh, reading)
    }

    /// Replaces the markers that a replica holds by that replica's heads and causes.
    pub fn expand_markers(&mut self, Witness { held, heads, causes, .. }: &Witness) {
        let lacked = self.markers.beyond(held);
        if lacked != self.markers {
            let covered = self.markers.beyond(&lacked).joined(heads).joined(causes);
            self.session.rewrite(|vector| vector.joined(&covered), 0);
            self.markers = lacked;
        }
    }

    /// Whether the replica of `reading` holds what the markers stand for, as far as the access needs that.
    fn are_markers_met(
        &self,
        (consistency, purpose): (Consistency, Purpose),
        reading: &Reading,
    ) -> bool {
        let Witness { held, precision, .. } = &reading.witness;
        let wanted = guarantees(consistency).unwrap_or_default();
        let (is_needed, is_precise) = match purpose {
            Purpose::Read => (
                wanted.read_your_writes || wanted.monotonic_reads,
                !precision.imprecise.contains(&reading.section()),
            ),
            Purpose::Write => (
                wanted.monotonic_writes || wanted.writes_follow_reads,
                precision.imprecise.is_empty(),
            ),
        };
        self.markers.is_empty() || !is_needed || (is_precise && held.contains(&self.markers))
    }
}

/// The answer of a replica that holds only part of a session.
///
/// Requests that were made at once can leave a session with writes that no one replica has yet. A replica
/// that holds all the versions in another's answer gives an answer that is at least as new. So for that one
/// read, it counts as holding all that the other holds.
#[derive(Debug, PartialEq)]
pub struct PartialAnswer {
    subjects: Vec<Subject>,
    /// The part of the session that the replica holds.
    held: Vector,
    /// The versions in its answer.
    pub shown: Vector,
}

/// What an answer is about.
#[derive(Debug, PartialEq)]
struct Subject {
    top: ObjectId,
    path: Path,
    page: Option<(Bound<Name>, Bound<Name>)>,
}

impl PartialAnswer {
    /// Returns `None` if the replica lacks causes in the section, and so may not hold what a marker stands for.
    pub fn of(reading: &Reading) -> Option<Self> {
        if reading.witness.precision.imprecise.contains(&reading.section()) {
            return None;
        }
        let mut reader = Session::default();
        reader.record_read(reading);
        Some(Self {
            subjects: subjects(reading),
            held: reading.witness.held.clone(),
            shown: reader.frontier().within(reading.section()),
        })
    }

    /// What the replica of `reading` counts as holding because of this answer, if anything.
    pub fn credit_for(&self, reading: &Reading) -> Option<&Vector> {
        let is_as_new =
            self.subjects == subjects(reading) && reading.witness.held.contains(&self.shown);
        is_as_new.then_some(&self.held)
    }
}

fn subjects(reading: &Reading) -> Vec<Subject> {
    let subject = |answer: &Answer| Subject {
        top: answer.root.id,
        path: answer.path.clone(),
        page: answer.page.as_ref().map(|page| page.range.clone()),
    };
    reading.answers.iter().map(subject).collect()
}

impl Session {
    /// Returns whether `reading` satisfies the session and holds `fresh`, and records it if so.
    pub fn admit_carried(
        &mut self,
        (consistency, purpose): (Consistency, Purpose),
        fresh: &Vector,
        reading: &Reading,
    ) -> bool {
        let Some(guarantees) = guarantees(consistency) else { return true };
        let mut required = self.required(guarantees, purpose);
        required.vector.join(fresh);
        let is_met = required.is_met(reading.section(), &reading.witness);
        if is_met {
            self.record_read(reading);
        }
        is_met
    }

    /// Puts `draft`, which was planned from `reading`, after all that it must follow.
    pub fn order_carried(&self, consistency: Consistency, draft: &mut Draft, reading: &Reading) {
        self.order(draft, &reading.witness.held);
        if let Some(guarantees) = guarantees(consistency) {
            let required = self.required(guarantees, Purpose::Write);
            draft.follows.join(&required.vector.outside(draft.section));
        }
    }
}

/// The guarantees that a level needs. A token has no entries for single objects, so `view` needs all four.
fn guarantees(consistency: Consistency) -> Option<Guarantees> {
    (consistency != Consistency::Eventual)
        .then(|| consistency.guarantees().unwrap_or(Guarantees::ALL))
}

/// The entity that carried sessions write as, when they need no outbox.
pub fn entity() -> EntityName {
    #[expect(clippy::expect_used, reason = "the name is a constant")]
    "session".parse().expect("a valid entity name")
}

/// The entity that carried sessions write as at another node's `replica`. Skips entities that are held up.
pub fn entity_at(replica: NodeId, outbox: &Outbox) -> EntityName {
    let mut names = (0..MAX_WRITERS).filter_map(|n| format!("session.{replica}.{n}").parse().ok());
    let free = names.clone().find(|name| !outbox.is_held_up(name, replica));
    free.or(names.next()).unwrap_or_else(entity)
}
