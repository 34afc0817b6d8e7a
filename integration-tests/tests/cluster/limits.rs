//! More than a node is meant to take, under a cap on its memory.

use std::{
    io::{self, Read},
    os::unix::net::UnixStream,
    thread,
    time::Instant,
};

use pawl::{Client, Commit};
use pawl_integration_tests::cluster::{
    Cluster, Http, Noise, can_mount, eventually, http_get, report, size,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::configured;

/// On what it has mapped for data, which counts the stacks of its threads in full.
const CAP: u64 = 1 << 30;

fn capped(settings: &str, nodes: &str, replicas: &str) -> Cluster {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cluster = configured(settings).with(nodes, replicas);
    nodes.split(',').for_each(|name| cluster[name].limit(Resource::Data, Some(CAP)));
    cluster
}

#[test]
fn connections_beyond_the_limits_are_turned_away_at_once() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    let answered =
        |mut http: Http| (http.send("GET /healthz", &[], &[]).status == 200).then_some(http);
    let idle = Vec::from_iter((0..1100).filter_map(|_| answered(Http::connect(a.http).unwrap())));
    assert!((1000..=1024).contains(&idle.len()));
    let refusal = Http::connect(a.http)
        .unwrap()
        .send("GET /healthz", &[], &[])
        .expect(503, "connections already");
    assert_eq!(refusal.headers["retry-after"], "1");
    drop(idle);
    eventually("there is room", || {
        http_get(a.http, "/healthz").is_ok_and(|(status, _)| status == 200)
    });

    let idle = Vec::from_iter(
        (0..520).map(|_| UnixStream::connect(a.directory.join("control.sock")).unwrap()),
    );
    a.run("ls data:/").fails(75, "commands already");
    drop(idle);
    a.await_ok("ls data:/");
    for interface in ["http", "cli"] {
        let labels = format!("volume=\"\",interface=\"{interface}\",reason=\"overloaded\"");
        assert!(a.metric(&format!("pawl_request_failures_total{{{labels}}}")) > 0.0);
    }
}

#[test]
fn sizes_and_depths_beyond_the_limits_are_refused() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    a.ok(&format!("mkdir -p data:{}", "/d".repeat(500)));
    a.run(&format!("mkdir -p data:{}", "/d".repeat(2049))).fails(2, "at most 4096 bytes");
    a.run(&format!("mkdir data:/{}", "n".repeat(256))).fails(2, "at most 255 bytes");
    a.feed("view import data -", io::repeat(b'x').take(64 << 20)).fails(1, "longer than any");
    let ask = |padding: usize| {
        let header = format!("Padding: {}", "x".repeat(padding));
        Http::connect(a.http).unwrap().try_send("GET /healthz", &[&header], &[])
    };
    assert_eq!(ask(127 << 10).unwrap().status, 200);
    // How a head is cut into reads differs from one try to the next, and must not matter.
    for padding in (128 << 10..200_000).step_by(1000) {
        assert_eq!(ask(padding).unwrap().status, 431, "{padding} bytes");
    }
    a.put("/f", "text");
}

#[test]
fn two_hundred_writers_at_once_take_little_memory() {
    let settings = "[client]\noutbox_size = \"4MiB\"\n[peers]\nbandwidth.a = \"16MiB\"";
    let cluster = capped(settings, "a,client", "a");
    let client = &cluster["client"];
    let token = client.ok("token create data");
    let write = |number: u64| {
        let mut http = Http::bearing(client.http, &token);
        eventually("it is written", || {
            match http.put(&format!("/{number}"), &Noise::bytes(number, 300_000)).status {
                503 => false,
                status => [201, 204].contains(&status) || panic!("{status}"),
            }
        });
    };
    thread::scope(|scope| (0..200).for_each(|number| _ = scope.spawn(move || write(number))));
    report(format_args!(
        "200 writers at once: at most {} MiB on their node",
        client.peak_memory() >> 20
    ));
    assert!(client.peak_memory() < 384 << 20);
    client.ok("sync data");
    assert_eq!(cluster["a"].ls("/").len(), 200);
}

/// The soak in CI is too short to show the growth that an arena for every thread causes.
#[test]
#[cfg(target_env = "gnu")]
fn threads_share_one_arena_of_memory_for_each_core() {
    let cluster = capped("", "a", "a");
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", cluster["a"].pid())).unwrap();
    // Each arena but the first has a heap of 64 MiB, aligned to that, of which the unused end cannot be touched.
    let is_end_of_heap = |line: &&str| {
        let address = |n| u64::from_str_radix(line.split(['-', ' ']).nth(n).unwrap(), 16).unwrap();
        let is_guard_of_stack = address(1) - address(0) < 1 << 20;
        line.contains(" ---p ") && !is_guard_of_stack && address(1) % (64 << 20) == 0
    };
    let arenas = 1 + maps.lines().filter(is_end_of_heap).count();
    assert!(arenas <= thread::available_parallelism().unwrap().get(), "{arenas} arenas");
}

#[test]
fn the_longest_path_works_and_the_node_itself_refuses_a_longer_one() {
    let cluster = capped("", "a", "a");
    let (a, name) = (&cluster["a"], format!("/{}", "n".repeat(255)));
    let (directory, file) = (name.repeat(15), "f".repeat(255));
    let longest = format!("{directory}/{file}");
    assert_eq!(longest.len(), 4096);
    a.put(&longest, "text");
    a.connect_http().put(&format!("/x{longest}"), &[]).expect(400, "at most 4096 bytes");

    // A rename can put it out of reach, but does not lose it.
    a.ok("mkdir data:/up");
    a.ok(&format!("mv data:{name} data:/up{name}"));
    if can_mount() {
        a.mount("");
        let said = cluster.sh(&format!(
            "cd mnt/a/up{directory}; cat {file} 2>&1 || true; touch {} 2>&1 || true",
            "g".repeat(255)
        ));
        assert_eq!(said.matches("File name too long").count(), 2, "{said}");
    }
    a.ok(&format!("mv data:/up{name} data:{name}"));
    assert_eq!(a.get(&longest), "text");
    a.ok("check data");
}

#[test]
fn the_deepest_tree_can_be_made_and_removed() {
    let cluster = capped("", "a", "a");
    let (a, depth, start) = (&cluster["a"], size(200, 2047), Instant::now());
    let path = format!("{}/f", "/d".repeat(depth));
    a.put(&path, "text");
    assert_eq!(a.get(&path), "text");
    a.ok("rm -r data:/d");
    assert!(a.ls("/").is_empty());
    report(format_args!("{depth} levels were made and removed in {:.1?}", start.elapsed()));
}

#[test]
#[ignore = "it takes thousands of commands"]
fn entities_beyond_the_limit_are_refused_also_after_a_restart() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    a.put("/f", "text");
    (1..4096).for_each(|n| drop(a.ok(&format!("stat data:/f --entity e{n}"))));
    let refused = || a.try_get("/f --entity late").fails(1, "4096 entities already have a view");
    refused();
    assert_eq!(a.json_list("view list").len(), 4096);
    // A session's view is in its token, and takes no room.
    a.connect_http().get("/f").expect(200, "text");

    a.kill_and_restart();
    a.limit(Resource::Data, Some(CAP));
    refused();
    assert_eq!(a.get("/f --entity e2"), "text");
    a.ok("view forget data --entity e1");
    assert_eq!(a.get("/f --entity late"), "text");
}

#[test]
fn sections_beyond_the_limit_are_refused() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    (0..128).for_each(|n| a.declare(&format!("/{n}")));
    a.ok("mkdir data:/more");
    a.run("volume section data:/more").fails(1, "can have 128 sections");
    a.put_each(&["/127/f", "/more/f"], "text");
}

#[test]
#[ignore = "it takes thousands of commands"]
fn volumes_beyond_the_limit_are_refused() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    (1..1024).for_each(|n| drop(a.ok(&format!("volume create v{n} --on a"))));
    a.run("volume create more --on a").fails(1, "can have 1024 volumes");
    a.feed("put - v1023:/f", &b"text"[..]).ok();
}

#[test]
#[ignore = "it takes thousands of commands"]
fn nodes_beyond_the_limit_are_refused_until_one_is_removed() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    // None is ever started, so all can have one address.
    let join = |n: usize| {
        let node = cluster.next_place(&format!("n{n}"));
        node.run(&format!("join {} {} --advertise none", a.ok("invite"), node.enrolment_flags()))
    };
    (1..1024).for_each(|n| drop(join(n).ok()));
    join(1024).fails(1, "can have 1024 nodes");
    a.put("/f", "text");
    a.ok("node remove n1 --yes");
    join(1025).ok();
}

#[test]
#[ignore = "it takes thousands of commands"]
fn a_transaction_beyond_its_size_is_refused_and_leaves_nothing() {
    let cluster = capped("", "a", "a");
    let mut transaction = Client::new(&cluster["a"].directory).begin("data", "/").unwrap();
    let mut put = |n: u64| transaction.put(format!("/{}/{n}", n % 100), Noise::stream(n, 4096));
    let refusal = (0..17_000).find_map(|n| put(n).err()).unwrap();
    assert!(refusal.to_string().contains("may take 64 MiB"), "{refusal}");
    transaction.abort();
    assert!(cluster["a"].ls("/").is_empty());
    cluster["a"].put("/f", "text");
}

#[test]
#[ignore = "it takes thousands of commands"]
fn pending_transactions_beyond_the_limit_are_refused_and_the_rest_commit() {
    let cluster = capped("", "a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.stop();
    b.await_metric("pawl_replica_up", 1.0);
    let commit = |n: usize| {
        let mut transaction = Client::new(&b.directory).begin("data", "/")?;
        transaction.put(format!("/{n}"), &b"text"[..])?;
        transaction.commit()
    };
    (0..1024).for_each(|n| assert!(matches!(commit(n).unwrap(), Commit::Pending { .. })));
    assert!(commit(1024).unwrap_err().to_string().contains("no room for more pending work"));
    a.start();
    b.await_metric("pawl_transactions_pending", 0.0);
    b.ok("sync data --timeout 2m");
    assert_eq!(a.ls("/").len(), 1024);
}

#[test]
#[ignore = "it takes thousands of commands"]
fn pending_work_beyond_its_bytes_is_refused() {
    let cluster = capped("", "a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.stop();
    b.await_metric("pawl_replica_up", 1.0);
    let commit = |directory: u64| {
        let mut transaction = Client::new(&b.directory).begin("data", "/")?;
        for n in 0..11_000 {
            transaction.put(format!("/{directory}/{}/{n}", n % 100), Noise::stream(n, 4096))?;
        }
        transaction.commit()
    };
    (0..2).for_each(|n| assert!(matches!(commit(n).unwrap(), Commit::Pending { .. })));
    assert!(commit(2).unwrap_err().to_string().contains("no room for more pending work"));
    report(format_args!("a full journal: at most {} MiB", b.peak_memory() >> 20));
    assert_eq!(b.ls("/"), ["0", "1"]);
}

#[test]
#[ignore = "it takes thousands of commands"]
fn small_writes_beyond_the_outbox_are_refused() {
    let cluster = capped("", "a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    let mut http = client.connect_http();
    b.stop();
    let mut put = |n: u64| http.put(&format!("/{}/{n}?wait=2s", n % 100), &Noise::bytes(n, 4096));
    let (count, refusal) = (0..8192).map(|n| (n, put(n))).find(|(_, it)| it.status != 201).unwrap();
    refusal.expect(503, "outbox");
    assert!(count > 6000, "it took only {count}");
    b.start();
    client.await_metric("pawl_outbox_updates", 0.0);
    a.ok("sync data --timeout 2m");
}

#[test]
#[ignore = "it takes thousands of commands"]
fn tokens_beyond_the_limit_are_refused() {
    let cluster = capped("", "a", "a");
    let a = &cluster["a"];
    let first = a.ok("token create data");
    // Concurrent commands share one read of the catalog.
    thread::scope(|scope| {
        for first in 1..=64 {
            let create = |_| drop(a.ok("token create data"));
            scope.spawn(move || (first..16_384).step_by(64).for_each(create));
        }
    });
    a.run("token create data").fails(1, "can have 16384 tokens");
    Http::bearing(a.http, &first).put("/f", b"text").expect(201, "");
}

#[test]
#[ignore = "it takes thousands of commands"]
fn pins_beyond_the_limit_are_refused() {
    let cluster = capped("", "a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    (0..=1024).for_each(|n| a.put(&format!("/{n}"), "text"));
    b.ok("volume add-replica data b --bodies on-demand --cache 64MiB");
    b.ok("sync data");
    (0..1024).for_each(|n| drop(b.ok(&format!("pin data:/{n}"))));
    b.run("pin data:/1024").fails(1, "1024 paths are pinned");
    b.ok("unpin data:/0");
    b.ok("pin data:/1024");
}

#[test]
fn writers_that_outrun_the_second_copy_are_slowed_and_the_outbox_does_not_grow() {
    let settings = "[client]\noutbox_size = \"1MiB\"\n[peers]\nbandwidth.b = \"2MiB\"";
    let cluster = capped(settings, "a,b,client", "a,b");
    let (client, each) = (&cluster["client"], size(8, 200) as u64);
    let token = client.ok("token create data");
    let write = |writer: u64| {
        let mut http = Http::bearing(client.http, &token);
        for number in (0..each).map(|n| writer * each + n) {
            let put = format!("PUT /v1/files/data/{number}?replica=a&wait=1m");
            http.send(&put, &[], &Noise::bytes(number, 256 << 10)).expect(201, "");
        }
    };
    let mut most = 0.0;
    thread::scope(|scope| {
        let writers = Vec::from_iter((0..4).map(|writer| scope.spawn(move || write(writer))));
        eventually("all is written", || {
            most = client.metric("pawl_outbox_updates").max(most);
            writers.iter().all(|writer| writer.is_finished())
        });
    });
    // Four writes fill the outbox, and each writer may have been let in just before that.
    assert!((4.0..=8.0).contains(&most), "the outbox had {most} writes");
    client.ok("sync data --timeout 2m");
    assert_eq!(cluster["b"].ls("/ --replica b").len() as u64, 4 * each);
}
