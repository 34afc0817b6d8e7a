//! A node's process: its log, its signals, and a kill while it is set up.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    process::Stdio,
};

use pawl_integration_tests::cluster::{Node, Noise, Process, has_tools};
use rustix::process::Signal;

use crate::{cluster, configured};

fn serve(node: &Node, filter: &str, log: impl Into<Stdio>) -> Process {
    let process =
        Process(node.command("serve").env("PAWL_LOG", filter).stderr(log).spawn().unwrap());
    node.await_ok("status");
    process
}

#[test]
fn a_node_whose_log_is_closed_or_full_goes_on_serving_its_peers() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.stop();
    let (_, closed) = io::pipe().unwrap();
    let full = File::options().write(true).open("/dev/full").unwrap();
    for (name, log) in [("closed", Stdio::from(closed)), ("full", full.into())] {
        let mut serving = serve(a, "info", log);
        b.restart();
        b.put("/f", name);
        a.await_text("/f", name);
        assert!(serving.terminate().success());
    }
}

#[test]
fn a_node_whose_log_is_not_read_goes_on_and_says_later_what_it_has_dropped() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.stop();
    let (reader, writer) = io::pipe().unwrap();
    // At this level each packet takes several lines, which soon fill the pipe and the queue.
    let _serving = serve(a, "trace", writer);
    fs::write(cluster.path("large"), Noise::bytes(1, 4 << 20)).unwrap();
    b.ok("put large data:/f --copies all --wait 60s");
    a.put("/g", "text");
    let mut lines = BufReader::new(reader).lines().map(Result::unwrap).take(20_000);
    assert!(lines.any(|line| line.contains("lines of this log could not be written")));
}

#[test]
fn a_node_outlives_sighup() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    a.signal(Signal::HUP);
    a.await_log("ignored SIGHUP");
    a.put("/f", "text");
    a.stop();
}

#[test]
fn init_and_join_can_be_run_again_after_a_kill_at_any_step() {
    skip_unless!(has_tools("strace"));
    let mut cluster = configured("");
    cluster.add("a", "").start();
    let mut nodes = 0;
    // Each file is synced before it gets its name, and its directory afterwards.
    for (command, call) in
        [("init", "fdatasync"), ("init", "fsync"), ("join", "fdatasync"), ("join", "fsync")]
    {
        for step in 1.. {
            nodes += 1;
            let node = cluster.place(&format!("n{nodes}"), nodes);
            let invite = if command == "join" { cluster["a"].ok("invite") } else { String::new() };
            let arguments = format!("{command} {invite} {}", node.enrolment_flags());
            let killed = format!(
                "strace -f -o /dev/null -e trace={call} -e inject={call}:signal=KILL:when={step} pawl --dir n{nodes} {arguments}"
            );
            if cluster.shell(&killed).output().unwrap().status.success() {
                assert!(step > 2, "{command} was killed at too few calls of {call}");
                break;
            }
            let again = node.run(&arguments);
            if again.code != Some(0) {
                again.fails(1, "already holds a node; start it");
            }
            node.start();
        }
    }
}
