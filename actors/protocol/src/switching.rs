//! Replica switching (thesis ch. 5): which replica to try first.
//!
//! *Accessibility* leaves a replica that has failed at once. *Optimality* moves to a faster one
//! only when it is clearly faster. Neither looks at consistency: a replica that is too old for one
//! file is passed over for that access alone, and keeps the rest of the volume.

use std::{collections::BTreeMap, time::Duration};

use pawl_storage::model::NodeId;
use serde::{Deserialize, Serialize};

/// The weight of the past in a moving average, when a replica seems to get faster.
const WEIGHT_IF_FASTER: f64 = 0.8;
/// The weight of the past when it seems to get slower.
const WEIGHT_IF_SLOWER: f64 = 0.66;

/// Differences smaller than this are scheduling noise, whatever their ratio.
const NOISE: Duration = Duration::from_millis(2);

/// Why the selected replica changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Switch {
    /// It has failed, or has stopped answering.
    Down,
    /// Another is faster.
    Faster,
    /// This node's own replica has begun to serve.
    Local,
    /// It is no longer a replica of the volume.
    Removed,
}

/// What is known of one replica.
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    /// Whether it answered last time, if it has been asked.
    pub up: Option<bool>,
    /// Whether it was too old for the last access that went to it.
    pub was_stale: bool,
    /// Whether a read has waited for it in vain, and it has answered nothing since.
    is_overdue: bool,
    latency: Option<Duration>,
    transfer: Option<Duration>,
}

impl Estimate {
    /// The smoothed time of a small read: a round trip, and its bytes at the measured bandwidth.
    pub fn availability(&self) -> Option<Duration> {
        Some(self.latency? + self.transfer.unwrap_or_default())
    }

    /// Whether it failed to answer last time.
    pub fn is_down(&self) -> bool {
        self.up == Some(false)
    }
}

fn smooth(mean: &mut Option<Duration>, sample: Duration) {
    let past = mean.unwrap_or(sample);
    let weight = if sample > past { WEIGHT_IF_SLOWER } else { WEIGHT_IF_FASTER };
    *mean = Some(past.mul_f64(weight) + sample.mul_f64(1.0 - weight));
}

/// One node's choice among one volume's replicas.
pub struct Selector {
    me: NodeId,
    factor: f64,
    estimates: BTreeMap<NodeId, Estimate>,
    selected: Option<NodeId>,
}

impl Selector {
    /// Switches when the selected replica is `factor` times slower than the fastest.
    pub fn new(me: NodeId, factor: f64) -> Self {
        Self { me, factor, estimates: BTreeMap::new(), selected: None }
    }

    /// Sets the replicas to choose from.
    pub fn set_members(&mut self, members: &[NodeId]) -> Option<Switch> {
        let known = |id| self.estimates.get(id).copied().unwrap_or_default();
        self.estimates = members.iter().map(|id| (*id, known(id))).collect();
        self.selected.take_if(|selected| !members.contains(selected))?;
        self.select();
        Some(Switch::Removed)
    }

    /// What is known of `replica`.
    pub fn estimate(&self, replica: NodeId) -> Estimate {
        self.estimates.get(&replica).copied().unwrap_or_default()
    }

    /// The replica that accesses go to.
    pub fn selected(&self) -> Option<NodeId> {
        self.selected
    }

    /// The replicas in the order to try them: the local one, which costs nothing to ask, then the
    /// selected one, then the rest from fastest to down.
    pub fn order(&self) -> Vec<NodeId> {
        let mut order = Vec::from_iter(self.estimates.keys().copied());
        order.sort_by_key(|&id| {
            let estimate = self.estimate(id);
            let speed = estimate.availability().unwrap_or(Duration::MAX);
            (id != self.me, Some(id) != self.selected, estimate.is_down(), speed)
        });
        order
    }

    /// Notes whether `replica` answered a request.
    pub fn note(&mut self, replica: NodeId, up: bool) -> Option<Switch> {
        let estimate = self.estimates.get_mut(&replica)?;
        estimate.up = Some(up);
        estimate.is_overdue = false;
        self.select()
    }

    /// Notes that `replica` should have answered a read by now. A switch away from it before it answers again
    /// counts as [`Switch::Down`], not as [`Switch::Faster`].
    pub fn note_overdue(&mut self, replica: NodeId) {
        self.estimates.entry(replica).and_modify(|estimate| estimate.is_overdue = true);
    }

    /// Notes whether `replica` was too old for an access. That does not change the selected replica.
    pub fn note_stale(&mut self, replica: NodeId, stale: bool) {
        self.estimates.entry(replica).and_modify(|estimate| estimate.was_stale = stale);
    }

    /// Notes that `replica` has not answered a read in the time that was `waited`.
    pub fn note_late(&mut self, replica: NodeId, waited: Duration) -> Option<Switch> {
        let latency = &mut self.estimates.get_mut(&replica)?.latency;
        smooth(latency, waited.max(latency.unwrap_or_default()));
        self.select()
    }

    /// Records the round trip of a probe or small read, and the extra time of a padded probe if one was sent.
    pub fn measure(
        &mut self,
        replica: NodeId,
        latency: Duration,
        transfer: Option<Duration>,
    ) -> Option<Switch> {
        let estimate = self.estimates.get_mut(&replica)?;
        smooth(&mut estimate.latency, latency);
        if let Some(transfer) = transfer {
            smooth(&mut estimate.transfer, transfer);
        }
        self.note(replica, true)
    }

    fn select(&mut self) -> Option<Switch> {
        let speed = |id| self.estimate(id).availability().unwrap_or(Duration::MAX);
        let up = self.estimates.iter().filter(|(_, estimate)| estimate.up == Some(true));
        let best = up.map(|(&id, _)| id).min_by_key(|&id| (id != self.me, speed(id)))?;
        let switch = match self.selected {
            None => None,
            Some(selected) if selected == best => return None,
            Some(selected) if self.estimate(selected).is_down() => Some(Switch::Down),
            Some(_) if best == self.me => Some(Switch::Local),
            Some(selected) => {
                let fast = self.estimate(best).availability()?;
                let slow = self.estimate(selected).availability()?;
                if slow <= fast.mul_f64(self.factor).max(fast + NOISE) {
                    return None;
                }
                Some(if self.estimate(selected).is_overdue { Switch::Down } else { Switch::Faster })
            }
        };
        self.selected = Some(best);
        switch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeId = NodeId([1; 8]);
    const B: NodeId = NodeId([2; 8]);
    const CLIENT: NodeId = NodeId([9; 8]);

    fn selector(me: NodeId, a: u64, b: u64) -> Selector {
        let mut selector = Selector::new(me, 1.3);
        selector.set_members(&[A, B]);
        probe(&mut selector, A, a);
        probe(&mut selector, B, b);
        selector
    }

    fn probe(selector: &mut Selector, replica: NodeId, millis: u64) -> Option<Switch> {
        selector.measure(replica, Duration::from_millis(millis), None)
    }

    #[test]
    fn a_dead_replica_is_left_at_once_and_tried_last() {
        let mut selector = selector(CLIENT, 10, 50);
        assert_eq!(selector.order(), [A, B]);
        assert_eq!(selector.note(A, false), Some(Switch::Down));
        assert_eq!(selector.order(), [B, A]);
        assert_eq!(probe(&mut selector, A, 10), Some(Switch::Faster));
    }

    #[test]
    fn a_replica_that_falls_silent_or_is_removed_is_not_left_for_its_speed() {
        let mut selector = selector(CLIENT, 10, 11);
        selector.note_overdue(A);
        assert_eq!(selector.note_late(A, Duration::from_millis(150)), Some(Switch::Down));
        assert_eq!(selector.set_members(&[A]), Some(Switch::Removed));
        assert_eq!(selector.selected(), Some(A));
    }

    #[test]
    fn equal_replicas_do_not_flap() {
        let mut selector = selector(CLIENT, 50, 50);
        for round in 0..100 {
            let (a, b) = if round % 6 < 3 { (57, 43) } else { (43, 57) };
            assert_eq!((probe(&mut selector, A, a), probe(&mut selector, B, b)), (None, None));
        }
    }

    #[test]
    fn slowing_down_counts_sooner_than_speeding_up() {
        let mut selector = selector(CLIENT, 100, 100);
        probe(&mut selector, A, 200);
        probe(&mut selector, B, 0);
        let millis = |id| (selector.estimate(id).availability().unwrap().as_micros() + 500) / 1000;
        assert_eq!((millis(A), millis(B)), (134, 80));
        assert_eq!(selector.selected(), Some(B));
    }

    #[test]
    fn low_bandwidth_outweighs_low_latency() {
        let mut selector = selector(CLIENT, 10, 20);
        selector.measure(A, Duration::from_millis(10), Some(Duration::from_millis(200)));
        assert_eq!(selector.selected(), Some(B));
    }

    #[test]
    fn a_local_replica_comes_first_however_slow() {
        assert_eq!(selector(B, 1, 500).selected(), Some(B));
    }
}
