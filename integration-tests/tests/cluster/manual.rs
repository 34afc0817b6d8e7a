//! The manual's examples do what they say.

use std::{
    fs,
    os::unix::fs::symlink,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Process, can_mount, eventually, has_tools, mounts_under, report,
};

use crate::{DEV_PORTS, configured};

/// Runs the `console` blocks of `page` in `directory`, beside `pawl dev`.
fn run_examples(checkout: &Cluster, page: &str, directory: &str) {
    let blocks = page.split("```console\n").skip(1);
    let lines = blocks.flat_map(|block| block.split("```").next().unwrap().lines());
    let script =
        Vec::from_iter(lines.clone().filter_map(|line| line.strip_prefix("$ "))).join("\n");
    let expected = Vec::from_iter(lines.filter(|line| !line.starts_with("$ "))).join("\n");
    assert!(!expected.is_empty());

    let (_ports, log) = (DEV_PORTS.lock(), checkout.path("dev.log"));
    let dev = checkout.shell("exec pawl dev").stderr(fs::File::create(&log).unwrap()).spawn();
    let (mut dev, start) = (Process(dev.unwrap()), Instant::now());
    eventually("the cluster is ready", || fs::read_to_string(&log).unwrap().contains("is ready"));
    assert_eq!(checkout.sh(&format!("set +e; exec 2>&1; cd {directory}\n{script}")), expected);
    report(format_args!("the examples took {:.1?}", start.elapsed()));
    assert!(start.elapsed() < Duration::from_secs(60));
    assert!(dev.terminate().success());
    assert!(mounts_under(&checkout.path("")).is_empty());
}

#[test]
fn the_first_example_shows_a_stale_replica_being_refused() {
    let Some(checkout) = can_mount().then(|| configured("")) else { return };
    fs::create_dir_all(checkout.path("target/release")).unwrap();
    symlink(checkout.program(), checkout.path("target/release/pawl")).unwrap();
    // The second run finds the first one's cluster.
    for _ in 0..2 {
        run_examples(&checkout, include_str!("../../../README.md"), ".");
    }
}

#[test]
fn a_mount_behaves_as_the_semantics_say() {
    if can_mount() {
        run_examples(&configured(""), include_str!("../../../docs/semantics.md"), "pawl-dev");
    }
}

#[test]
fn a_session_moves_between_nodes_as_the_page_on_http_says() {
    if can_mount() && has_tools("curl") {
        run_examples(&configured(""), include_str!("../../../docs/http.md"), "pawl-dev");
    }
}

#[test]
fn a_replica_becomes_partial_as_its_page_says() {
    if can_mount() {
        run_examples(&configured(""), include_str!("../../../docs/partial.md"), "pawl-dev");
    }
}

#[test]
fn transactions_and_undo_work_as_their_page_says() {
    if can_mount() {
        run_examples(&configured(""), include_str!("../../../docs/transactions.md"), "pawl-dev");
    }
}

#[test]
fn a_backup_is_made_and_restored_as_its_page_says() {
    if can_mount() {
        run_examples(&configured(""), include_str!("../../../docs/recovery.md"), "pawl-dev");
    }
}

/// Follows the `sh` block of `page` that says on which machine each command is given, with three nodes on loopback.
fn set_up_as_told(page: &str) {
    let cluster = configured("");
    let block = page
        .split("```")
        .find(|block| block.starts_with("sh\n") && block.contains("# On the first"))
        .unwrap();
    let (nodes, mut token) = (
        [("a", 0), ("b", 1), ("c", 2)].map(|(name, index)| cluster.place(name, index)),
        String::new(),
    );
    let used = if block.contains("third") { &nodes[..] } else { &nodes[..2] };
    for step in block.split("\n# ").skip(1) {
        let (machines, commands) = step.split_once('\n').unwrap();
        let machines = match machines {
            "On the first:" | "On the first machine:" => &used[..1],
            "On each other machine:" | "On the second, and likewise on the third:" => &used[1..],
            "On any:" | "On any of them:" => &used[1..2],
            "On each:" | "Wherever it is needed:" => used,
            other => panic!("{other}"),
        };
        for (node, command) in
            machines.iter().flat_map(|node| commands.lines().map(move |it| (node, it)))
        {
            let mut command = command
                .replace("TOKEN", &token)
                .replace("/srv/uploads", &format!("srv-{}", node.name));
            if let Some((start, _)) = command.split_once(" --name ") {
                command = format!("{start} {}", node.enrolment_flags());
            }
            if ["pawl serve &", "systemctl enable --now pawl"].contains(&&*command) {
                node.start();
            } else {
                let said = cluster.sh(&format!("export PAWL_DIR={}; {command}", node.name));
                token = if command.starts_with("pawl invite") { said } else { token };
            }
        }
    }
    cluster.sh("echo text > srv-a/f; pawl --dir a sync uploads");
    used.iter()
        .for_each(|node| assert_eq!(cluster.sh(&format!("cat srv-{}/f", node.name)), "text"));
    used.iter().for_each(Node::stop);
}

#[test]
fn a_cluster_is_set_up_as_the_pages_on_operating_and_deploying_say() {
    if can_mount() {
        set_up_as_told(include_str!("../../../docs/operating.md"));
        set_up_as_told(include_str!("../../../docs/deploying.md"));
    }
}
