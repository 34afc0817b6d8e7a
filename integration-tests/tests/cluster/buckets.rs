//! Buckets that are slow, away or shared with a copy of the node.

#[expect(dead_code, reason = "the storage's own tests use the rest")]
#[path = "../../../storage/tests/conformance/proxy.rs"]
pub mod proxy;

use std::{fs, thread};

use pawl_integration_tests::cluster::{Cluster, Node, Noise, can_mount, eventually};

use self::proxy::{Fate, OUTAGE, Proxy, REFUSAL, is_about_pack};
use crate::{
    QUICK_SWEEPS, configured,
    s3::{moto::Moto, settings, with_bucket},
};

const SIZE: u64 = 20_000;
const SHARED: &str = "another directory of this node";

fn store(node: &Node, number: u64) {
    node.put_noise(&format!("/{number}"), number, SIZE);
}

#[track_caller]
fn assert_has(node: &Node, number: u64) {
    node.assert_noise(&format!("/{number}"), number, SIZE as usize);
}

fn problems(node: &Node) -> String {
    node.json("status")["problems"].to_string()
}

/// Waits until `node` names `problem` in its status and in its log.
#[track_caller]
fn await_reported(node: &Node, problem: &str) {
    node.await_problem(problem);
    node.await_log(problem);
}

/// The running node `a`, which is the only replica of `data` and has its chunks in `moto`.
fn lone(moto: &Moto) -> Cluster {
    let cluster = with_bucket(moto.address);
    cluster["a"].ok("volume create data --on a");
    cluster
}

/// `a` has its chunks behind `proxy`, and `b` on its disk. Both have the first `files` files, and `a` has none in memory.
pub fn pair(proxy: &Proxy, files: u64) -> Cluster {
    let cluster = with_bucket(proxy.address).with("b", "a,b");
    (0..files).for_each(|number| store(&cluster["b"], number));
    cluster["b"].ok("sync data");
    cluster
}

#[test]
fn a_copy_that_starts_first_deletes_nothing_until_it_takes_the_bucket() {
    let Some(moto) = Moto::start(None) else { return };
    let cluster = lone(&moto);
    let (a, copy) = (&cluster["a"], cluster.place("copy", 0));
    [0, 1].into_iter().for_each(|number| store(a, number));
    a.stop();
    cluster.sh("cp -a a copy");

    copy.start();
    await_reported(&copy, SHARED);
    copy.ok("rm data:/0");
    store(&copy, 2);
    copy.await_collected();
    copy.stop();

    a.start();
    await_reported(a, SHARED);
    assert_has(a, 0);
    a.ok("rm data:/1");
    store(a, 3);
    a.await_collected();
    a.run("node take-bucket --yes").fails(1, "already running");
    a.stop();
    assert_eq!(moto.sizes().len(), 4);

    copy.run("node take-bucket").fails(2, "--yes");
    copy.ok("node take-bucket --yes");
    copy.start();
    eventually("only the copy's files are in the bucket", || moto.sizes().len() == 2);
    [1, 2].into_iter().for_each(|number| assert_has(&copy, number));
    assert_eq!((problems(&copy).as_str(), moto.claims().len()), ("[]", 1));
}

#[test]
fn a_restore_and_its_running_original_leave_each_other_their_bodies() {
    let Some(moto) = Moto::start(None) else { return };
    let cluster = lone(&moto);
    let (a, restored) = (&cluster["a"], cluster.place("restored", 1));
    store(a, 0);
    a.ok("backup create backup");
    store(a, 1);

    restored.ok("backup restore backup");
    restored.move_from(a);
    restored.start();
    await_reported(&restored, SHARED);
    store(&restored, 2);

    a.ok("rm data:/0");
    await_reported(a, SHARED);
    for (node, files) in [(a, &[1][..]), (&restored, &[0, 2])] {
        node.kill_and_restart();
        files.iter().for_each(|&number| assert_has(node, number));
    }
    assert_eq!(moto.sizes().len(), 4);
}

#[test]
fn a_stalled_bucket_delays_only_what_needs_it() {
    const FILES: u64 = 40;
    let Some(moto) = Moto::start(None) else { return };
    let proxy = Proxy::start(moto.address);
    let cluster = pair(&proxy, FILES);
    let a = &cluster["a"];
    proxy.set(|_| Fate::Stall);
    thread::scope(|scope| {
        let writers = Vec::from_iter((FILES..2 * FILES).map(|n| scope.spawn(move || store(a, n))));
        thread::scope(|scope| (0..FILES).for_each(|n| _ = scope.spawn(move || assert_has(a, n))));
        a.put("/small", "inline");
        assert_eq!(a.get("/small"), "inline");
        a.ok("status");
        a.metric("pawl_problems");
        a.try_get("/0 --replica a --wait 1s").fails(75, "bucket");
        assert!(writers.iter().all(|writer| !writer.is_finished()));
        proxy.set(|_| Fate::Pass);
    });
}

#[test]
fn a_node_starts_and_reads_from_its_peer_while_its_bucket_is_away() {
    let Some(moto) = Moto::start(None) else { return };
    let proxy = Proxy::start(moto.address);
    let cluster = pair(&proxy, 1);
    let a = &cluster["a"];
    a.stop();
    proxy.set(|_| OUTAGE);
    a.start();
    await_reported(a, "is unavailable");
    assert_has(a, 0);
    a.try_get("/0 --replica a --wait 0s").fails(75, "503");
    a.try_put("/again", Noise::stream(0, SIZE)).fails(75, "503");
    a.put("/small", "inline");

    proxy.set(|_| Fate::Pass);
    eventually("the problem has passed", || problems(a) == "[]");
    store(a, 1);
}

#[test]
fn a_file_that_a_mount_takes_during_an_outage_outlives_a_crash_and_closes_no_volume() {
    let Some(moto) = Moto::start(None).filter(|_| can_mount()) else { return };
    let proxy = Proxy::start(moto.address);
    let cluster = pair(&proxy, 1);
    let [a, b] = cluster.nodes(["a", "b"]);
    let mount = a.mount("");
    proxy.set(|_| OUTAGE);
    fs::write(mount.join("1"), Noise::bytes(1, SIZE as usize)).unwrap();
    a.kill_and_restart();
    a.await_metric("pawl_outbox_updates", 1.0);
    a.assert_noise("/0 --consistency eventual", 0, SIZE as usize);

    proxy.set(|_| Fate::Pass);
    a.await_metric("pawl_outbox_updates", 0.0);
    a.kill_and_restart();
    a.ok("sync data");
    [a, b].into_iter().for_each(|node| assert_has(node, 1));
}

#[test]
fn an_unreadable_object_is_repaired_from_a_peer() {
    let Some(moto) = Moto::start(None) else { return };
    let proxy = Proxy::start(moto.address);
    let cluster = pair(&proxy, 1);
    let (a, pack) = (&cluster["a"], moto.packs().pop().unwrap().0);
    let is_read = format!("GET /bucket/{pack}");
    proxy.set(move |head| if head.starts_with(&is_read) { REFUSAL } else { Fate::Pass });
    assert_has(a, 0);
    a.ok("check data");
    cluster["b"].kill();
    assert_has(a, 0);
    eventually("the object has gone", || moto.packs().iter().all(|(key, _)| *key != pack));
}

#[test]
fn a_bucket_that_refuses_is_reported_with_the_cause() {
    let Some(moto) = Moto::start(None) else { return };
    let proxy = Proxy::start(moto.address);
    let cluster = pair(&proxy, 0);
    let a = &cluster["a"];
    let mut http = a.connect_http();
    for (refusal, cause) in [
        (Fate::Answer(400, "<Error><Code>ExpiredToken</Code></Error>"), "token has expired"),
        (Fate::Answer(403, "<Error><Code>RequestTimeTooSkewed</Code></Error>"), "set the clock"),
    ] {
        proxy.set(move |_| refusal);
        a.try_put("/refused", Noise::stream(0, SIZE)).fails(1, cause);
        http.put("/refused", &Noise::bytes(0, SIZE as usize)).expect(500, cause);
        eventually("it is a problem", || problems(a).contains(cause));
        await_reported(a, cause);
        proxy.set(|_| Fate::Pass);
        eventually("the problem has passed", || problems(a) == "[]");
    }
    assert_eq!(["cli", "http"].map(|interface| a.failures(interface, "bucket")), [2.0; 2]);
    assert_eq!(a.log().matches("a request has failed").count(), 2);
}

/// The proxy plays each source of keys, the metadata service included, so that nothing else can be asked.
#[test]
fn keys_come_from_the_platform_and_plain_http_needs_no_root_certificates() {
    const STS: &str = "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
        <AccessKeyId>from-sts</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>\
        <Expiration>2999-01-01T00:00:00Z</Expiration>\
        </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>";
    const AGENT: &str = r#"{"AccessKeyId": "from-agent", "SecretAccessKey": "s", "Token": "t", "Expiration": "2999-01-01T00:00:00Z"}"#;
    let Some(moto) = Moto::start(None) else { return };
    let proxy = Proxy::start(moto.address);
    let mut cluster = configured(QUICK_SWEEPS);
    let without_keys = settings(proxy.address).split("access_key_id").next().unwrap().to_owned();
    cluster.add("a", "").configure(&format!("{without_keys}instance_credentials = true"));
    let a = &cluster["a"];
    fs::write(cluster.path("token"), "open-sesame").unwrap();
    fs::create_dir(cluster.path("no-certificates")).unwrap();
    let [metadata, sts, agent] =
        ["metadata", "sts", "agent"].map(|path| format!("http://{}/{path}", proxy.address));
    let common = [
        ("AWS_EC2_METADATA_SERVICE_ENDPOINT", metadata.as_str()),
        ("AWS_ENDPOINT_URL_STS", &sts),
        ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", ""),
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &agent),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token"),
        ("AWS_ROLE_ARN", "role"),
        ("SSL_CERT_FILE", "/dev/null"),
        ("SSL_CERT_DIR", "no-certificates"),
    ];
    for (number, token_file, key) in [(0, "token", "from-sts"), (1, "", "from-agent")] {
        proxy.set(|head| match head.contains("open-sesame") {
            true if head.starts_with("POST /sts?") => Fate::Answer(200, STS),
            true if head.starts_with("GET /agent ") => Fate::Answer(200, AGENT),
            _ if head.contains(" /bucket") => Fate::Pass,
            _ => REFUSAL,
        });
        a.start_with(&[&common[..], &[("AWS_WEB_IDENTITY_TOKEN_FILE", token_file)]].concat());
        if number == 0 {
            a.ok("volume create data --on a");
        }
        store(a, number);
        a.stop();
        assert!(proxy.requests().iter().any(|head| is_about_pack(head) && head.contains(key)));
    }
}
