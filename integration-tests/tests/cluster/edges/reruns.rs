//! `pawl run --on-conflict reexec` runs a command again only if it can run it just as before, and is still wanted.

use std::{
    fs,
    io::Write,
    os::{fd::OwnedFd, unix::net::UnixStream},
};

use pawl_integration_tests::cluster::{Cluster, Process, Run, can_mount, eventually, has_tools};
use rustix::process::Signal;

use crate::cluster;

const RUN: &str = "pawl --dir a run data:/ --on-conflict reexec -- sh -c";
/// Counts the attempt, and changes an input behind its back.
const COLLIDE: &str =
    "echo >> $TOP/attempts; cat in > /dev/null; date +%N | pawl --dir $TOP/a put - data:/in";
/// The same, for the first attempt alone.
const COLLIDE_ONCE: &str = "echo >> $TOP/attempts; cat in > /dev/null; test $(wc -l < $TOP/attempts) -gt 1 || date +%N | pawl --dir $TOP/a put - data:/in";

fn prepared(nodes: &str, replicas: &str) -> Option<Cluster> {
    let cluster = can_mount().then(|| cluster(nodes, replicas))?;
    cluster["a"].put("/in --copies all", "0");
    Some(cluster)
}

fn shell(cluster: &Cluster, script: &str) -> std::process::Command {
    cluster.shell(&format!("export TOP=$PWD; : > attempts; {script}"))
}

fn attempts(cluster: &Cluster) -> usize {
    fs::read(cluster.path("attempts")).map_or(0, |lines| lines.len())
}

/// Waits until the node has left its one transaction to a person, and drops that.
fn require_left_to_a_person(cluster: &Cluster) {
    let a = &cluster["a"];
    eventually("it is left to a person", || a.json("txn list")[0]["state"] == "invalid");
    a.try_get("/out").fails(1, "does not exist");
    let id = a.json("txn list")[0]["id"].as_str().unwrap().to_owned();
    a.await_ok(&format!("txn abort {id}"));
}

#[test]
fn a_signal_between_attempts_ends_the_run_for_good() {
    let Some(cluster) = prepared("a", "a") else { return };
    for (signal, code) in [(Signal::TERM, Some(143)), (Signal::KILL, None)] {
        let script = format!(
            "exec {RUN} 'echo > out; test -e $TOP/cancelled || {{ {COLLIDE}; }}' 2> /dev/null"
        );
        let mut run = Process(shell(&cluster, &script).spawn().unwrap());
        let waiting_in = format!("/proc/{}/wchan", run.0.id());
        eventually("it is in a pause", || {
            attempts(&cluster) >= 6
                && fs::read_to_string(&waiting_in).unwrap().contains("nanosleep")
        });
        run.signal(signal);
        fs::write(cluster.path("cancelled"), "").unwrap();
        assert_eq!(run.0.wait().unwrap().code(), code);
        require_left_to_a_person(&cluster);
        cluster.sh("rm cancelled attempts");
    }
}

#[test]
fn a_command_that_exits_0_on_a_signal_is_not_run_again() {
    let Some(cluster) = prepared("a", "a") else { return };
    let command = format!(
        "trap \"exit 0\" TERM; echo > out; {COLLIDE_ONCE}; kill $PPID; while :; do sleep 0.01; done"
    );
    let run = shell(&cluster, &format!("{RUN} '{command}'")).output().unwrap();
    Run::new("run", run).fails(75, "was told to stop");
    require_left_to_a_person(&cluster);
    assert_eq!(attempts(&cluster), 1);
}

#[test]
fn a_command_that_has_read_its_input_is_not_run_again() {
    let Some(cluster) = prepared("a", "a").filter(|_| has_tools("script")) else { return };
    let run = format!("{RUN} 'head -n 1 > out; {COLLIDE_ONCE}'");
    fs::write(cluster.path("run.sh"), &run).unwrap();
    for script in [
        format!("echo text | {run}"),
        format!("echo text > file; {run} < file"),
        "echo text | script -qec 'sh run.sh' /dev/null >&2".to_owned(),
    ] {
        Run::new(&script, shell(&cluster, &script).output().unwrap())
            .fails(75, "has read its standard input");
        require_left_to_a_person(&cluster);
        assert_eq!(attempts(&cluster), 1);
    }

    let (mut ours, theirs) = UnixStream::pair().unwrap();
    ours.write_all(b"text\n").unwrap();
    let output = shell(&cluster, &run).stdin(OwnedFd::from(theirs)).output().unwrap();
    Run::new("from a socket", output).fails(75, "has read its standard input");
}

#[test]
fn a_command_gets_all_of_its_input_and_what_it_does_not_read_is_left_for_the_next() {
    let Some(cluster) = prepared("a", "a") else { return };
    let script = format!(
        "seq 200000 | {{ {RUN} '{COLLIDE_ONCE}'; {RUN} 'read first; echo $first > first'; {RUN} 'cat > rest'; }}"
    );
    Run::new(&script, shell(&cluster, &script).output().unwrap()).ok();
    assert_eq!((attempts(&cluster), &*cluster["a"].get("/first")), (2, "1"));
    assert!(cluster["a"].get("/rest") == cluster.sh("seq 2 200000"));
}

#[test]
fn the_node_does_not_run_a_pending_command_again_without_its_input() {
    let Some(cluster) = prepared("a,home", "home,a") else { return };
    let [a, home] = cluster.nodes(["a", "home"]);
    a.pause("home");
    cluster.sh(&format!("echo text | {RUN} 'cat in - > out' 2> /dev/null"));
    home.put("/in", "changed");
    a.resume("home");
    require_left_to_a_person(&cluster);
}
