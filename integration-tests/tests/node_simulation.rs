//! The node simulator: that its runs can be replayed, that nodes keep their promises in them, and that its checkers can fail.

use pawl_integration_tests::{
    node_sim::{self, Bug, Options, Promise},
    seeds,
};

#[test]
fn a_seed_gives_the_same_trace_twice() {
    for seed in 0..10 {
        let [first, second] = [(); 2].map(|()| node_sim::run(seed, Options::default()));
        assert_eq!(first, second, "seed {seed}");
    }
}

#[test]
fn nodes_keep_their_promises() {
    let run = |seed| node_sim::run(seed, Options::default()).map(|summary| summary.reached);
    let reached = seeds::run_many(0..150, run, |failure| panic!("{failure}"));
    for path in [
        "call refused",
        "conflict kept",
        "request or reply lost",
        "restart",
        "replica added",
        "replica removed",
        "home moved",
    ] {
        assert!(reached.contains_key(path), "no seed has reached: {path}");
    }
}

#[track_caller]
fn assert_caught(bug: Bug, promise: Promise) {
    let options = Options { bug: Some(bug), ..Options::default() };
    let is_caught = |seed| node_sim::run(seed, options).is_err_and(|it| it.promise == promise);
    assert!((0..500).any(is_caught), "no seed finds that {bug:?} breaks {promise:?}");
}

#[test]
fn skipping_the_view_check_is_caught() {
    assert_caught(Bug::SkipViewCheck, Promise::NeverBackwards);
}

#[test]
fn skipping_syncs_is_caught() {
    assert_caught(Bug::SkipSyncs, Promise::NothingLost);
}
