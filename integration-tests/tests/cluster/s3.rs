//! A node whose chunks are in a bucket.

#[path = "../../../storage/tests/conformance/moto.rs"]
pub mod moto;

use std::net::SocketAddr;

use pawl_integration_tests::cluster::{Cluster, Noise, assert_same_tree, can_mount, eventually};

use self::moto::Moto;
use crate::{QUICK_SWEEPS, configured};

pub fn settings(bucket: SocketAddr) -> String {
    format!(
        "chunks = \"s3\"\n[storage.s3]\nendpoint = \"http://{bucket}\"\nbucket = \"bucket\"\naccess_key_id = \"id\"\nsecret_access_key = \"hunter2\""
    )
}

/// The running node `a`, which has its chunks in the bucket at `address`.
pub fn with_bucket(address: SocketAddr) -> Cluster {
    let mut cluster = configured(QUICK_SWEEPS);
    cluster.add("a", "").start_configured(&settings(address));
    cluster
}

#[test]
fn a_replica_keeps_its_bodies_in_a_bucket_across_a_crash() {
    let Some(moto) = Moto::start(None) else { return };
    let cluster = with_bucket(moto.address).with("b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.put_tree(
        (0..100).map(|n| (n.to_string(), Noise::bytes(n, if n == 0 { 12 << 20 } else { 9000 }))),
    );
    b.ok("sync data");
    b.kill();
    a.put_noise("/own", 100, 100_000);
    a.kill_and_restart();
    a.ok("get -r data:/tree copy");
    assert_same_tree(&cluster.path("tree"), &cluster.path("copy"));
    a.assert_noise("/own", 100, 100_000);
    assert!(moto.sizes().iter().sum::<u64>() > 12 << 20 && a.chunk_bytes() == 0);
    if can_mount() {
        a.mount("");
        cluster.sh("echo more | tee -a tree/0 >> mnt/a/tree/0; cmp tree/0 mnt/a/tree/0");
    }

    b.start();
    a.ok("rm -r data:/tree");
    a.ok("rm data:/own");
    eventually("the bucket is empty", || moto.sizes().is_empty());
    for _ in 0..2 {
        moto.empty();
        a.put_noise("/lost", 101, 9000);
    }
    a.assert_noise("/lost --replica a", 101, 9000);
    a.stop();
    a.edit_config(|config| config.replace(&settings(moto.address), ""));
    a.run("serve").fails(1, "has its chunks on s3://bucket");
}

#[test]
fn a_node_with_wrong_credentials_or_none_does_not_start() {
    let Some(moto) = Moto::start(Some(0)) else { return };
    let mut cluster = configured("[storage]");
    cluster.add("a", "").configure(&settings(moto.address));
    let refused = cluster["a"].run("serve");
    assert!(!refused.stderr.contains("hunter2"));
    refused.fails(1, "refuses these credentials");

    cluster["a"].edit_config(|config| config.split("access_key_id").next().unwrap().to_owned());
    let serve = cluster["a"].command("serve").env_remove("AWS_ACCESS_KEY_ID").output().unwrap();
    assert!(String::from_utf8_lossy(&serve.stderr).contains("has no credentials"));
}
