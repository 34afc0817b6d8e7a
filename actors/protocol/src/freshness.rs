//! Bounded staleness: what each replica held, and by when.
//!
//! A *freshness report* is dated by when its poll was sent, on the asker's own monotonic clock. The replica
//! answered later than that, so it named all that it had by then. No two clocks are ever compared.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use pawl_storage::model::{Interest, NodeId, SectionId, Vector};
use serde::{Deserialize, Serialize};

/// The most reports kept for each replica. Beyond that, the older reports are thinned out.
const MAX_REPORTS: usize = 32;

/// Asks a replica what it holds of a section, and what the replicas hold that the caller cannot reach.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FreshnessPoll {
    /// The section.
    pub section: SectionId,
    /// How old an answer about another replica may be.
    pub within: Duration,
    /// The other replicas to report on.
    pub wanted: BTreeSet<NodeId>,
    /// The nodes that are being asked already, and that the question must not be passed on to.
    pub asked: BTreeSet<NodeId>,
}

/// The reply to a [`FreshnessPoll`]: what each replica held, and how long before the question arrived.
pub type FreshnessReports = BTreeMap<NodeId, (Duration, Vector)>;

struct FreshnessReport {
    time: Duration,
    sections: Interest,
    frontier: Vector,
}

/// The freshness reports that one node has of each replica of one volume, oldest first.
#[derive(Default)]
pub struct Freshness {
    reports: BTreeMap<NodeId, VecDeque<FreshnessReport>>,
    began: Duration,
}

impl Freshness {
    /// Discards all reports from before `now`. Call it when the replicas change, since a replica that has
    /// left may have handed an old write to another.
    pub fn reset(&mut self, now: Duration) {
        *self = Self { began: now, ..Self::default() };
    }

    /// Notes that by `time`, `replica` had no more than `frontier` in `sections`.
    pub fn note(&mut self, replica: NodeId, time: Duration, sections: Interest, frontier: Vector) {
        if time < self.began {
            return;
        }
        let reports = self.reports.entry(replica).or_default();
        reports
            .retain(|old| old.time > time || old.sections != sections || old.frontier != frontier);
        let index = reports.partition_point(|old| old.time <= time);
        reports.insert(index, FreshnessReport { time, sections, frontier });
        if reports.len() > MAX_REPORTS {
            // Drop the report whose neighbours are closest together, relative to its age.
            let newest = reports[MAX_REPORTS].time;
            let gap = |&at: &usize| {
                let (before, after) = (reports[at - 1].time, reports[at + 1].time);
                (after - before).as_nanos() * 1000 / (newest - before).as_nanos().max(1)
            };
            reports.remove((1..MAX_REPORTS).min_by_key(gap).unwrap_or(0));
        }
    }

    /// Records the reply to a poll about `section` that was sent at time `sent`.
    pub fn take(&mut self, section: SectionId, sent: Duration, findings: FreshnessReports) {
        for (replica, (age, frontier)) in findings {
            if let Some(time) = sent.checked_sub(age) {
                self.note(replica, time, Interest::from_iter([section]), frontier);
            }
        }
    }

    /// Returns each replica's oldest report that is dated `since` or later, with its age at `now`. The oldest
    /// report asks the least of the replica that must hold it. Replicas without such a report are left out.
    pub fn since(
        &self,
        section: SectionId,
        replicas: &BTreeSet<NodeId>,
        since: Duration,
        now: Duration,
    ) -> FreshnessReports {
        let find = |replica: &NodeId| {
            let mut reports = self.reports.get(replica)?.iter();
            let found = reports.find(|it| it.time >= since && it.sections.has(section))?;
            Some((*replica, (now.saturating_sub(found.time), found.frontier.within(section))))
        };
        replicas.iter().filter_map(find).collect()
    }
}
