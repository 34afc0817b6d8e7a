//! `pawl run`, around real programs.

mod connected;
mod crashes;
mod pending;

use pawl_integration_tests::cluster::{Cluster, Node, Run, can_mount};

use crate::cluster;

/// Like [`cluster`], with the directory `/w`.
fn working(nodes: &str, replicas: &str) -> Option<Cluster> {
    let cluster = can_mount().then(|| cluster(nodes, replicas))?;
    cluster["a"].ok("mkdir data:/w --copies all");
    Some(cluster)
}

/// Runs `script` as a transaction in `/w`, with `$OUTSIDE` for where the test's own files are.
fn run(node: &Node, flags: &str, script: &str) -> Run {
    let mut command = node.command(&format!("run data:/w {flags} -- bash -ec"));
    let output = command
        .arg(script)
        .env("OUTSIDE", node.directory.parent().unwrap())
        .env("PAWL", command_path(node))
        .output();
    Run::new(script, output.unwrap())
}

fn command_path(node: &Node) -> std::ffi::OsString {
    node.command("").get_program().to_owned()
}

/// One field of each of the node's transactions.
fn listed(node: &Node, field: &str) -> Vec<String> {
    node.json("txn list")
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it[field].as_str().unwrap_or_default().to_owned())
        .collect()
}
