//! Running many seeds at once.

use std::{collections::BTreeMap, thread};

use parking_lot::Mutex;

/// How often each rare path was taken.
pub type Reached = BTreeMap<&'static str, u64>;

/// Runs `seeds` on every core. After each failure, `goes_on` says whether to run the rest.
pub fn run_many<F>(
    seeds: impl Iterator<Item = u64> + Send,
    run: impl Fn(u64) -> Result<Reached, F> + Sync,
    goes_on: impl Fn(F) -> bool + Sync,
) -> Reached {
    let seeds = Mutex::new(Some(seeds));
    let total = Mutex::new(Reached::new());
    let next = || seeds.lock().as_mut()?.next();
    let work = || {
        while let Some(seed) = next() {
            match run(seed).map_err(&goes_on) {
                Ok(reached) => {
                    for (path, times) in reached {
                        *total.lock().entry(path).or_default() += times;
                    }
                }
                Err(true) => {}
                Err(false) => *seeds.lock() = None,
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    total.into_inner()
}
