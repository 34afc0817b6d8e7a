//! The simulator: that its runs can be replayed, that nodes keep their promises in them, and that its checkers can fail.

use pawl_simulator::{BUGS, Options, THEMES, run, run_many, seeds_for};

#[test]
fn a_seed_gives_the_same_trace_twice() {
    for seed in 0..THEMES.len() as u64 {
        assert_eq!(run(seed, Options::default()), run(seed, Options::default()), "seed {seed}");
    }
}

#[test]
fn nodes_keep_their_promises() {
    let run = |seed| run(seed, Options::default()).map(|summary| summary.reached);

    let reached = run_many(0..13 * THEMES.len() as u64, run, |failure| panic!("{failure}"));
    let paths = [
        "bounded read served",
        "call refused",
        "clone started",
        "conflict kept",
        "fixed version shown",
        "home moved",
        "rare calls made",
        "replica added",
        "replica emptied",
        "replica removed",
        "replica reshaped",
        "replica restored",
        "replica salvaged",
        "request or reply lost",
        "strong write made",
        "token revoked",
        "transaction committed",
        "transaction invalid",
        "view carried to another node",
        "write on a pending result",
    ];
    for path in paths {
        assert!(reached.contains_key(path), "no seed has reached: {path}");
    }
}

#[test]
fn every_planted_bug_is_caught() {
    for (bug, _, promise) in BUGS {
        let options = Options { bug: Some(bug), ..Options::default() };
        let mut failures =
            seeds_for(Some(bug), 0).take(300).filter_map(|seed| run(seed, options).err());
        let Some(failure) = failures.find(|failure| failure.promise == promise) else {
            panic!("no seed finds that {bug:?} breaks {promise:?}");
        };
        println!("{failure}");
        assert!(failure.to_string().ends_with(&format!("--seed {} --bug {bug:?}", failure.seed)));
        assert!(run(failure.seed, Options::default()).is_ok(), "it fails without {bug:?} too");
    }
}
