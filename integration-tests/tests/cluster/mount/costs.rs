//! What operations cost, in counts that do not depend on how fast the machine is.

use std::{fs, time::Instant};

use pawl_integration_tests::cluster::{
    Cluster, Node, Noise, can_mount, eventually, has_tools, report, write_tree,
};

use super::mounted;

const FILES: u64 = 200;

fn fill(cluster: &Cluster, directory: &str, size: usize) {
    let seed = |n| n + (size as u64) * FILES;
    let files = (0..FILES).map(|n| (n.to_string(), Noise::bytes(seed(n), size)));
    write_tree(&cluster.path(directory), files);
}

/// How often `node` syncs while `work` is done, and how many seconds that takes.
fn syncs(cluster: &Cluster, node: &Node, work: impl FnOnce()) -> (u64, f64) {
    let trace = format!("exec strace -f -e fsync,fdatasync -o trace -p {} 2> attached", node.pid());
    fs::write(cluster.path("attached"), "").unwrap();
    let mut strace = cluster.spawn(&trace);
    eventually("strace is there", || {
        fs::read_to_string(cluster.path("attached")).unwrap().contains("attached")
    });
    let start = Instant::now();
    work();
    let time = start.elapsed().as_secs_f64();
    strace.terminate();
    (fs::read_to_string(cluster.path("trace")).unwrap().matches("sync(").count() as u64, time)
}

#[test]
fn a_file_costs_one_update_and_no_sync_that_it_does_not_need() {
    skip_unless!(has_tools("strace"));
    let Some(cluster) = mounted("a,b", "a,b") else { return };
    let a = &cluster["a"];
    // With the other replica away, the log counts the updates and nothing is collected.
    a.pause("b");
    // Whatever the load, there is a batch every 40 ms, which syncs chunks and metadata.
    let check = |what: &str, each: u64, work: &dyn Fn()| {
        let (count, time) = syncs(&cluster, a, work);
        report(format_args!("{what}: {count} syncs for {FILES} files, in {time:.1} s"));
        let allowed = each * FILES..=each * FILES + 50 + (60.0 * time) as u64;
        assert!(allowed.contains(&count), "{what}");
    };
    let before = a.metric("pawl_log_updates");
    check("small files", 0, &|| fill(&cluster, "mnt/a/small", 1000));
    a.ls("/");
    assert!(a.metric("pawl_log_updates") - before < 1.1 * FILES as f64);
    check("files of a chunk or two", 0, &|| fill(&cluster, "mnt/a/medium", 50_000));
    check("larger files", 1, &|| fill(&cluster, "mnt/a/larger", 100_000));
    check("reads", 0, &|| drop(cluster.sh("cat mnt/a/*/* > /dev/null")));
    check("removals", 0, &|| drop(cluster.sh("rm -r mnt/a/larger")));
    let synced = |n: u64| {
        let mut file = fs::File::create(cluster.path(&format!("mnt/a/{n}"))).unwrap();
        std::io::Write::write_all(&mut file, &Noise::bytes(n, 4096 << (n % 4)))
            .and_then(|()| file.sync_all())
            .unwrap();
    };
    check("small files with fsync", 1, &|| (0..FILES).for_each(synced));
}

#[test]
fn a_client_lists_without_a_request_for_each_file_and_views_add_none() {
    let Some(cluster) = mounted("a,client", "a") else { return };
    let client = &cluster["client"];
    fill(&cluster, "mnt/a/tree", 100);
    cluster["a"].ok("sync data");
    let [view, eventual] = ["view", "eventual"].map(|level| {
        client.ok("unmount mnt/client");
        client.mount(&format!("--consistency {level}"));
        // Probes and collection go on meanwhile, at a few requests a second.
        let count = |script: &str| {
            let (before, start) = (client.requests(), Instant::now());
            cluster.sh(script);
            (client.requests() - before, 10.0 + 10.0 * start.elapsed().as_secs_f64())
        };
        let (listing, noise) = count("ls -f mnt/client/tree");
        assert!(listing < noise, "a listing took {listing} requests");
        count("cat mnt/client/tree/*")
    });
    report(format_args!(
        "reading {FILES} files took {} requests, and {} without a view",
        view.0, eventual.0
    ));
    assert!(view.0 < 2.0 * FILES as f64 + view.1);
}

#[test]
fn a_small_file_crosses_the_network_once_for_each_replica() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    let traffic = || cluster.nodes(["a", "b", "c"]).iter().map(|it| it.received()).sum::<f64>();
    let before = traffic();
    fill(&cluster, "mnt/a/tree", 20_000);
    cluster["a"].ok("sync data");
    let copies = (traffic() - before) / (FILES * 20_000) as f64;
    report(format_args!("two copies took the traffic of {copies:.2}"));
    assert!(copies < 3.0);
}

#[test]
fn a_far_client_makes_far_fewer_requests_than_it_has_files() {
    skip_unless!(can_mount());
    let (cluster, relay) = crate::configured("").with_relay("b");
    let client = &cluster["a"];
    (0..5).for_each(|n| fill(&cluster, &format!("tree/{n}"), 1000 + 3000 * n));
    client.await_metric("pawl_replica_up", 1.0);
    relay.set_delay(10);
    eventually("the replica is far", || {
        client.json("volume list")[0]["replicas"][0]["availability_seconds"].as_f64() > Some(0.012)
    });
    client.mount("");
    let check = |what: &str, script: &str| {
        let (before, start) = (client.requests(), Instant::now());
        cluster.sh(script);
        let (count, time) = (client.requests() - before, start.elapsed().as_secs_f64());
        report(format_args!("{what} of {} files: {count} requests, in {time:.1} s", 5 * FILES));
        // A slow machine sends smaller batches, and has more to read again.
        assert!(count < 50.0 + 50.0 * time && count < 2.5 * FILES as f64, "{what}");
    };
    check("untar", "tar -c tree | tar -xC mnt/a; pawl --dir a sync data");
    client.stop();
    client.erase(&["chunks"]);
    client.start();
    client.await_metric("pawl_replica_up", 1.0);
    check("a search", "diff -r tree mnt/a/tree");
}

#[test]
fn idle_volumes_share_their_probes_and_still_notice_a_failure() {
    let cluster = crate::configured("[switching]\nprobe_interval = \"100ms\"").with("a,b", "a,b");
    let a = &cluster["a"];
    (1..40).for_each(|n| drop(a.ok(&format!("volume create v{n} --on a,b"))));
    a.await_metric("pawl_replica_up", 80.0);
    let (before, start) = (a.requests(), Instant::now());
    eventually("there have been probes", || a.requests() > before + 100.0);
    let rate = (a.requests() - before) / start.elapsed().as_secs_f64();
    assert!(rate < 120.0, "{rate} requests a second, where probing each volume takes 400");
    cluster["b"].kill();
    a.await_metric("pawl_replica_up", 40.0);
}

#[test]
fn listing_the_names_of_one_file_does_not_send_all_of_them_with_each() {
    const NAMES: usize = 300;
    let Some(cluster) = mounted("a,client", "a") else { return };
    let [a, client] = cluster.nodes(["a", "client"]);
    let path = |number: usize| a.mount_point().join(number.to_string());
    fs::write(path(0), "text").unwrap();
    (1..NAMES).for_each(|number| fs::hard_link(path(0), path(number)).unwrap());
    a.ok("sync data");
    let before = client.received();
    assert_eq!(cluster.sh("stat -c %h mnt/client/* | uniq -c"), format!("{NAMES} {NAMES}"));
    let each = (client.received() - before) / NAMES as f64;
    report(format_args!("each of a file's {NAMES} names took {each:.0} bytes to list"));
    assert!(each < 8000.0, "all its names take 25,000");

    // A write still knows of the other names, and a conflict shows beside each.
    cluster.sh("cd mnt/client; rm 0; mv 1 moved; exec 3<> 2; echo other > ../a/3; echo edit >&3");
    client.ok("sync data");
    assert_eq!(cluster.sh("stat -c %h mnt/a/moved"), (NAMES - 1).to_string());
    a.await_metric("pawl_conflicts", (NAMES - 1) as f64);
    // A new name makes an ordinary file of the loser.
    assert_eq!(cluster.sh("cd mnt/a; ln 2 new; sort new .*.conflict-* | xargs"), "edit other");
    a.await_metric("pawl_conflicts", 0.0);
}
