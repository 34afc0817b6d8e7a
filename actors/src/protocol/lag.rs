//! Replication lag, measured on one node's monotonic clock.

use std::{collections::VecDeque, time::Duration};

use pawl_storage::model::Vector;

const MAX_MARKS: usize = 64;

/// How long one replica has been missing something that this node has.
#[derive(Default)]
pub struct Lag {
    /// What this node had at a few moments, none of which the replica has reached. Oldest first.
    marks: VecDeque<(Duration, Vector)>,
}

impl Lag {
    /// Notes what this node has `now`, and returns the age of the oldest such note that the
    /// replica has not `reached`.
    pub fn sample(
        &mut self,
        now: Duration,
        here: &Vector,
        reached: impl Fn(&Vector) -> bool,
    ) -> Duration {
        if self.marks.back().is_none_or(|(_, last)| last != here) {
            if self.marks.len() == MAX_MARKS {
                self.marks.pop_back();
            }
            self.marks.push_back((now, here.clone()));
        }
        while self.marks.pop_front_if(|(_, mark)| reached(mark)).is_some() {}
        self.marks.front().map_or(Duration::ZERO, |&(since, _)| now.saturating_sub(since))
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
