//! Replication lag, measured on one node's monotonic clock.

use std::{collections::VecDeque, time::Duration};

use pawl_storage::model::Vector;

const MAX_SAMPLES: usize = 64;

/// How long one replica has been missing something that this node has.
#[derive(Default)]
pub struct Lag {
    /// What this node had at a few moments, none of which the replica has reached. Oldest first.
    samples: VecDeque<(Duration, Vector)>,
}

impl Lag {
    /// Records that this node has `here` at time `now`. Returns the age of the oldest sample that the
    /// replica has not `reached`.
    pub fn sample(
        &mut self,
        now: Duration,
        here: &Vector,
        reached: impl Fn(&Vector) -> bool,
    ) -> Duration {
        if self.samples.back().is_none_or(|(_, last)| last != here) {
            if self.samples.len() == MAX_SAMPLES {
                self.samples.pop_back();
            }
            self.samples.push_back((now, here.clone()));
        }
        while self.samples.pop_front_if(|(_, sample)| reached(sample)).is_some() {}
        self.samples.front().map_or(Duration::ZERO, |&(since, _)| now.saturating_sub(since))
    }
}

#[cfg(test)]
mod tests {
    use pawl_storage::model::{Dot, SectionId, WriterId};

    use super::*;

    fn at(counter: u64) -> Vector {
        Vector::of(SectionId::ROOT, Dot { writer: WriterId([1; 8]), counter })
    }

    #[test]
    fn lag_is_the_age_of_the_oldest_thing_missing() {
        let mut lag = Lag::default();
        let mut sample = |second, here, there| {
            lag.sample(Duration::from_secs(second), &at(here), |v| at(there).contains(v)).as_secs()
        };
        assert_eq!(sample(0, 1, 0), 0);
        assert_eq!(sample(5, 2, 0), 5);
        assert_eq!(sample(7, 3, 1), 2);
        assert_eq!(sample(9, 3, 3), 0);
    }
}
