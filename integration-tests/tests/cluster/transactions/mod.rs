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
    command.arg(script).env("OUTSIDE", node.directory.parent().unwrap());
    let output = command.env("PAWL", node.command("").get_program()).output();
    Run::new(script, output.unwrap())
}

/// One field of each of the node's transactions.
fn listed(node: &Node, field: &str) -> Vec<String> {
    let transactions = node.json_list("txn list");
    transactions.iter().map(|it| it[field].as_str().unwrap_or_default().to_owned()).collect()
}
