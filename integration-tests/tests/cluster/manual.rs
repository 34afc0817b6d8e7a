//! The manual's examples do what they say.

use std::{
    fs,
    os::unix::fs::symlink,
    time::{Duration, Instant},
};

use pawl_integration_tests::cluster::{
    Cluster, Node, Process, can_mount, eventually, has_tools, report,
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
    assert!(checkout.mounts().is_empty());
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
    skip_unless!(can_mount());
    run_examples(&configured(""), include_str!("../../../docs/semantics.md"), "pawl-dev");
}

#[test]
fn locks_behave_as_their_page_says() {
    skip_unless!(can_mount() && has_tools("flock"));
    run_examples(&configured(""), include_str!("../../../docs/locks.md"), "pawl-dev");
}

#[test]
fn a_session_moves_between_nodes_as_the_page_on_http_says() {
    skip_unless!(can_mount() && has_tools("curl"));
    run_examples(&configured(""), include_str!("../../../docs/http.md"), "pawl-dev");
}

#[test]
fn a_replica_becomes_partial_as_its_page_says() {
    skip_unless!(can_mount());
    run_examples(&configured(""), include_str!("../../../docs/partial.md"), "pawl-dev");
}

#[test]
fn transactions_and_undo_work_as_their_page_says() {
    skip_unless!(can_mount());
    run_examples(&configured(""), include_str!("../../../docs/transactions.md"), "pawl-dev");
}

#[test]
fn a_backup_is_made_and_restored_as_its_page_says() {
    skip_unless!(can_mount());
    run_examples(&configured(""), include_str!("../../../docs/recovery.md"), "pawl-dev");
}

/// The commands of the first `sh` block of `page` that has `text`.
fn block<'a>(page: &'a str, text: &str) -> &'a str {
    let mut blocks = page.split("```").filter_map(|block| block.strip_prefix("sh"));
    blocks.find(|block| block.contains(text)).unwrap()
}

/// Gives `commands` as if on the machine of `node`, and returns what the last has printed. The test stands in for systemd.
fn follow(cluster: &Cluster, node: &Node, commands: &str) -> String {
    let commands = commands
        .replace("||\n", "|| ")
        .replace("/var/lib/pawl", node.directory.to_str().unwrap())
        .replace("/var/backups/pawl", "backups")
        .replace("/srv/uploads", &format!("srv-{}", node.name));
    let mut said = String::new();
    let lines = commands.lines().map(|line| line.split_once(" #").map_or(line, |it| it.0));
    for command in lines.flat_map(|line| line.split(';')).map(str::trim).filter(|it| !it.is_empty())
    {
        let run = |command| cluster.sh(&format!("export PAWL_DIR={}; {command}", node.name));
        match (command, command.split_once(" --name ")) {
            ("pawl serve &" | "systemctl enable --now pawl" | "systemctl start pawl", _) => {
                node.start()
            }
            ("systemctl stop pawl", _) => node.stop(),
            (_, Some((start, flags))) => {
                let input = flags.find(" < ").map_or("", |at| &flags[at..]);
                said = run(format!("{start} {}{input}", node.enrolment_flags()));
            }
            _ => said = run(command.to_owned()),
        }
    }
    said
}

/// Follows the block of `page` that says on which machine each command is given.
fn set_up_as_told(cluster: &Cluster, page: &str) -> Vec<Node> {
    let (block, mut token) = (block(page, "# On the first"), String::new());
    let names = &["a", "b", "c"][..if block.contains("third") { 3 } else { 2 }];
    let nodes = Vec::from_iter(names.iter().zip(0..).map(|(name, at)| cluster.place(name, at)));
    for step in block.split("\n# ").skip(1) {
        let (machines, commands) = step.split_once('\n').unwrap();
        let machines = match machines {
            "On the first:" | "On the first machine:" => &nodes[..1],
            "On each other machine:" | "On the second, and likewise on the third:" => &nodes[1..],
            "On any:" | "On any of them:" => &nodes[1..2],
            "On each:" | "Wherever it is needed:" => &nodes,
            other => panic!("{other}"),
        };
        for node in machines {
            let said = follow(cluster, node, &commands.replace("TOKEN", &token));
            token = if commands.contains("pawl invite") { said } else { token };
        }
    }
    cluster.sh("echo text > srv-a/f; pawl --dir a sync uploads");
    nodes.iter().for_each(|node| assert_mounted(cluster, node));
    nodes
}

fn assert_mounted(cluster: &Cluster, node: &Node) {
    assert_eq!(cluster.sh(&format!("cat srv-{}/f", node.name)), "text");
}

#[test]
fn a_cluster_is_set_up_as_the_page_on_operating_says() {
    let Some(cluster) = can_mount().then(|| configured("")) else { return };
    set_up_as_told(&cluster, include_str!("../../../docs/operating.md"))
        .iter()
        .for_each(Node::stop);
}

#[test]
fn a_fleet_is_set_up_restored_and_mended_as_the_page_on_deploying_says() {
    let Some(cluster) = can_mount().then(|| configured("")) else { return };
    let page = include_str!("../../../docs/deploying.md");
    let (nodes, client) = (set_up_as_told(&cluster, page), cluster.place("client", 3));
    let [a, b, c] = &nodes[..] else { panic!("it has not three sites") };

    follow(&cluster, a, block(page, "--uses 200"));
    follow(&cluster, &client, block(page, "< invite"));
    assert_mounted(&cluster, &client);

    b.ok("backup create backups/DATE");
    follow(&cluster, b, block(page, "backup restore"));
    assert_mounted(&cluster, b);

    a.ok("node remove c --yes");
    follow(&cluster, c, &block(page, "pawl.old").replace("TOKEN", &a.ok("invite")));
    assert_mounted(&cluster, c);
    nodes.iter().chain([&client]).for_each(Node::stop);
}
