//! The README's first example does what it says.

use std::{
    fs,
    os::unix::fs::symlink,
    process::Command,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{Process, Run, eventually, report};

use crate::configured;

#[test]
fn the_first_example_shows_a_stale_replica_being_refused() {
    let checkout = configured("");
    fs::create_dir_all(checkout.path("target/release")).unwrap();
    symlink(checkout.program(), checkout.path("target/release/pawl")).unwrap();
    let example = include_str!("../../../README.md").split("```console\n").nth(1).unwrap();
    let lines = example.split("```").next().unwrap().lines();
    let script =
        Vec::from_iter(lines.clone().filter_map(|line| line.strip_prefix("$ "))).join("\n");
    let expected = Vec::from_iter(lines.filter(|line| !line.starts_with("$ "))).join("\n");
    assert!(expected.contains("older than"));

    // The second run finds the first one's cluster.
    for _ in 0..2 {
        let (start, log) = (Instant::now(), checkout.path("dev.log"));
        let mut dev = Command::new(checkout.program());
        dev.arg("dev").env_remove("PAWL_DIR").current_dir(checkout.path(""));
        let mut dev = Process(dev.stderr(fs::File::create(&log).unwrap()).spawn().unwrap());
        eventually("the cluster is ready", || {
            fs::read_to_string(&log).unwrap().contains("is ready")
        });

        let mut shell = Command::new("bash");
        shell.args(["-c", &format!("exec 2>&1\n{script}")]).current_dir(checkout.path(""));
        assert_eq!(Run::new("the example", shell.output().unwrap()).ok(), expected);
        report(format_args!("the example took {:.1?}", start.elapsed()));
        assert!(start.elapsed() < Duration::from_secs(60));
        assert!(dev.terminate().success());
    }
}
