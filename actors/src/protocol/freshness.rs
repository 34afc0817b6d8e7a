//! Bounded staleness: what each replica held, and by when.
//!
//! A *sounding* is dated by the moment at which its question was sent, on the asker's own monotonic clock. The replica
//! answered later than that, so it named all that it had by then. No two clocks are ever compared.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use pawl_storage::model::{Interest, NodeId, SectionId, Vector};
use serde::{Deserialize, Serialize};

/// For each replica. With more, the older ones are thinned out.
const MAX_SOUNDINGS: usize = 32;

/// Asks a replica what it holds of a section, and what some others do that the caller cannot reach.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Survey {
    /// The section.
    pub section: SectionId,
    /// How old an answer about another replica may be.
    pub within: Duration,
    /// The others.
    pub wanted: BTreeSet<NodeId>,
    /// The nodes that are being asked already, and that the question must not be passed on to.
    pub asked: BTreeSet<NodeId>,
}

/// The reply to a [`Survey`]: what each replica held, and how long before the question arrived.
pub type Findings = BTreeMap<NodeId, (Duration, Vector)>;

struct Sounding {
    time: Duration,
    sections: Interest,
    frontier: Vector,
}

/// One node's soundings of one volume, oldest first.
#[derive(Default)]
pub struct Freshness {
    soundings: BTreeMap<NodeId, VecDeque<Sounding>>,
    began: Duration,
}

impl Freshness {
    /// Counts nothing from before `now`, when the replicas have changed. One that has left may have handed an old write to another.
    pub fn begin_anew(&mut self, now: Duration) {
        *self = Self { began: now, ..Self::default() };
    }

    /// Notes that by `time`, `replica` had no more than `frontier` in `sections`.
    pub fn note(&mut self, replica: NodeId, time: Duration, sections: Interest, frontier: Vector) {
        if time < self.began {
            return;
        }
        let soundings = self.soundings.entry(replica).or_default();
        soundings
            .retain(|old| old.time > time || old.sections != sections || old.frontier != frontier);
        soundings.insert(
            soundings.partition_point(|old| old.time <= time),
            Sounding { time, sections, frontier },
        );
        if soundings.len() > MAX_SOUNDINGS {
            // The one whose neighbours are closest, for its age.
            let newest = soundings[MAX_SOUNDINGS].time;
            let gap = |&at: &usize| {
                let (before, after) = (soundings[at - 1].time, soundings[at + 1].time);
                (after - before).as_nanos() * 1000 / (newest - before).as_nanos().max(1)
            };
            soundings.remove((1..MAX_SOUNDINGS).min_by_key(gap).unwrap_or(0));
        }
    }

    /// Takes the reply to a survey of `section` that was `sent` then.
    pub fn take(&mut self, section: SectionId, sent: Duration, findings: Findings) {
        for (replica, (age, frontier)) in findings {
            if let Some(time) = sent.checked_sub(age) {
                self.note(replica, time, Interest::from_iter([section]), frontier);
            }
        }
    }

    /// For each of `replicas` that has been sounded `since` then, the oldest such sounding, with its age by `now`. That
    /// asks the least of whoever must hold it.
    pub fn since(
        &self,
        section: SectionId,
        replicas: &BTreeSet<NodeId>,
        since: Duration,
        now: Duration,
    ) -> Findings {
        let find = |replica: &NodeId| {
            let found = self
                .soundings
                .get(replica)?
                .iter()
                .find(|it| it.time >= since && it.sections.has(section))?;
            Some((*replica, (now.saturating_sub(found.time), found.frontier.within(section))))
        };
        replicas.iter().filter_map(find).collect()
    }
}
