//! `kill -9` in the middle of a commit.

use std::{thread, time::Duration};

use pawl_integration_tests::cluster::{can_mount, report, size};

use super::{listed, run};
use crate::configured;

/// The node and the home are 40 ms apart, so each of a commit's three round trips is hit, in both directions. A repeat of one
/// that has committed would be found invalid and run again, and so would show as a second line.
#[test]
fn killing_the_node_or_the_home_at_any_step_gives_one_commit_or_none() {
    skip_unless!(can_mount());
    let (cluster, relay) = configured("").with_relay("a,b");
    let [home, node] = cluster.nodes(["a", "b"]);
    home.put("/w/log --copies all", "");
    relay.set_delay(20);
    let (steps, mut acknowledged) = (size(8, 32), Vec::new());
    for (step, victim) in (0..steps).flat_map(|step| [(step, home), (step, node)]) {
        let name = format!("{}{step}", victim.name);
        let script = format!(
            "echo {name} >> log; head -c 9000 /dev/urandom > {name}; touch $OUTSIDE/{name}"
        );
        let code = thread::scope(|scope| {
            let running = scope.spawn(|| run(node, "--on-conflict reexec", &script).code);
            while !cluster.path(&name).exists() && !running.is_finished() {
                thread::sleep(Duration::from_millis(1));
            }
            thread::sleep(Duration::from_millis((200 * step / steps) as u64));
            victim.kill_and_restart();
            running.join().unwrap()
        });
        acknowledged.extend((code == Some(0)).then_some(name));
        node.await_in_step();
    }

    let mut lines = Vec::from_iter(home.get("/w/log").lines().chain(["log"]).map(str::to_owned));
    lines.sort();
    report(format_args!(
        "of {} killed commits, {} were made and {} acknowledged",
        2 * steps,
        lines.len() - 1,
        acknowledged.len()
    ));
    assert_eq!([home.ls("/w"), node.ls("/w")], [lines.clone(), lines.clone()]);
    assert!(acknowledged.iter().all(|name| lines.contains(name)) && listed(node, "id").is_empty());
    assert!(
        lines.len() - 1 > acknowledged.len(),
        "no kill came between a commit's start and its end"
    );
}
