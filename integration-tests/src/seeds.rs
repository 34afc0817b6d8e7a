//! Running many seeds of a simulator.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use parking_lot::Mutex;

/// How often each rare path was taken.
pub type Reached = BTreeMap<&'static str, u64>;

/// Runs `seeds` on every core. After each failure, `goes_on` says whether to.
pub fn run_many<F>(
    seeds: Range<u64>,
    run: impl Fn(u64) -> Result<Reached, F> + Sync,
    goes_on: impl Fn(F) -> bool + Sync,
) -> Reached {
    let (next, total) = (AtomicU64::new(seeds.start), Mutex::new(Reached::new()));
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < seeds.end
        {
            match run(seed).map_err(&goes_on) {
                Ok(reached) => reached
                    .into_iter()
                    .for_each(|(path, times)| *total.lock().entry(path).or_default() += times),
                Err(true) => {}
                Err(false) => next.store(seeds.end, Relaxed),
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
