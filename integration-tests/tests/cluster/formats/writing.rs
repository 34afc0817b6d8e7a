//! Writes the samples of this release: `cargo test --test cluster write_the_samples -- --ignored`.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    fs,
    io::{Read, Write},
    net::Shutdown,
    os::unix::net::{UnixListener, UnixStream},
    thread,
    time::{Duration, UNIX_EPOCH},
};

use bytes::Bytes;
use data_encoding::BASE64;
use pawl::{Client, Commit};
use pawl_integration_tests::cluster::{Cluster, Http};
use pawl_protocol::{
    catalog::{Bearer, Fact, Graft, Member},
    home::Home,
    membership::{Membership, ReplicaScope},
    message::*,
    seal::Seal,
    sections::Section,
};
use pawl_runtime::{Application, PublicKey};
use pawl_simulator::Options;
use pawl_storage::{
    backend::{MemoryChunks, MemoryMetadata},
    body::Chunks,
    codec,
    model::{
        ChunkHash, Dot, Extent, Name, NodeId, ObjectId, Path, SectionId, Timestamp, Vector,
        VolumeId, WriterId,
    },
    replica::{Position, Store},
};
use pawl_transport::handshake::{Caller, Hello, Rebuff, VERSIONS, Welcome};
use serde::Serialize;

use super::{DESCRIBE_VOLUME, SAMPLES, SETTINGS, name_of};
use crate::configured;

/// The commands whose exchange with the node is kept as a sample.
pub const COMMANDS: [&str; 9] = [
    "status --json",
    "ls data:/tree --json",
    "get data:/tree/small - --consistency bounded:1m",
    "stat data:/nowhere",
    "rm data:/removed",
    "history data:/undone --json",
    "token list --json",
    "check data --json",
    "txn list --json",
];

#[test]
#[ignore = "it writes a new release's samples"]
fn write_the_samples() {
    if fs::exists(SAMPLES).unwrap() {
        panic!("the samples of a release are never written again");
    }
    let mut cluster = configured(SETTINGS).with("a,b,client", "a,b");
    cluster.add_restricted("edge").start();
    fs::create_dir(cluster.path("texts")).unwrap();
    fill(&cluster);
    COMMANDS.iter().enumerate().for_each(|(number, command)| overhear(&cluster, number, command));
    leave_work_undone(&cluster);
    fs::create_dir_all(SAMPLES).unwrap();
    cluster.sh(&format!("tar -cSJf '{SAMPLES}/nodes.tar.xz' --exclude ballast --exclude '*.sock' --owner 0 --group 0 a b client edge backup texts"));
    fs::write(format!("{SAMPLES}/messages.txt"), String::from_iter(messages().into_values()))
        .unwrap();
}

fn keep(cluster: &Cluster, name: &str, text: impl AsRef<[u8]>) {
    fs::write(cluster.path("texts").join(name), text).unwrap();
}

fn fill(cluster: &Cluster) {
    let [a, b] = cluster.nodes(["a", "b"]);
    a.mount("--entity mounted");
    cluster.sh("mkdir -p mnt/a/tree/d; cd mnt/a/tree; echo text > small; seq 100000 > large; truncate -s 1M hole; ln small d/link
        ln -s small symlink; echo bytes > $'\\xff'; chmod 640 small; setfattr -n user.tag -v value small; echo > gone; rm gone");
    a.declare("/section");
    a.ok("volume create inner --on a");
    a.ok("volume graft inner data:/inner");
    a.put_each(&["/section/f", "/inner/f", "/removed", "/undone"], "first");
    a.ok("volume add-replica data edge --only /section --bodies on-demand --cache 64MiB");
    a.ok("put mnt/a/tree/large data:/section/pinned");
    a.ok("sync data");
    cluster["edge"].ok("pin data:/section/pinned");
    keep(cluster, "time", format!("@{}", UNIX_EPOCH.elapsed().unwrap().as_secs_f64()));
    a.put("/undone", "second");
    a.sync_and_pause("b");
    [a, b].iter().for_each(|node| node.put("/tree/contested", &node.name));
    a.resume_and_sync("b");

    let bearer = a.ok("token create data");
    let reply = Http::bearing(a.http, &bearer).send("HEAD /v1/files/data/tree/large", &[], &[]);
    let texts = [
        ("etag", reply.headers["etag"].clone()),
        ("session", reply.view()),
        ("bearer", bearer),
        ("view", a.ok("view export data")),
        ("invite", a.ok("invite")),
        ("survey", cluster.sh(DESCRIBE_VOLUME)),
    ];
    texts.iter().for_each(|(name, text)| keep(cluster, name, text));
    a.ok("backup create backup");
}

/// Leaves a write in an outbox, a view that a replica is too old for, and a pending transaction.
fn leave_work_undone(cluster: &Cluster) {
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    a.ok("sync data");
    cluster["edge"].stop();
    a.pause("b");
    client.put("/sent --replica a", "sent");
    b.get("/sent --entity reader --replica a");
    client.stop();
    b.stop();
    a.resume("b");
    a.stop();
    b.start();
    let mut transaction = Client::new(&b.directory).begin("data", "/").unwrap();
    transaction.put("/pending", &b"pending"[..]).unwrap();
    assert!(matches!(transaction.commit().unwrap(), Commit::Pending { .. }));
    b.stop();
}

/// Runs `command` by way of a socket that keeps what passes.
fn overhear(cluster: &Cluster, number: usize, command: &str) {
    let ear = cluster.next_place(&format!("ear{number}"));
    fs::create_dir(&ear.directory).unwrap();
    let socket = UnixListener::bind(ear.directory.join("control.sock")).unwrap();
    let pass = |mut from: &UnixStream, mut to: &UnixStream, part: &str| {
        let (mut all, mut buffer) = (Vec::new(), [0; 4096]);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            to.write_all(&buffer[..len]).unwrap();
            all.extend(&buffer[..len]);
        }
        to.shutdown(Shutdown::Write).ok();
        keep(cluster, &format!("{number}.{part}"), all);
    };
    thread::scope(|scope| {
        let run = scope.spawn(|| ear.run(command));
        let (caller, node) = (
            socket.accept().unwrap().0,
            UnixStream::connect(cluster.path("a/control.sock")).unwrap(),
        );
        thread::scope(|scope| {
            scope.spawn(|| pass(&caller, &node, "request"));
            pass(&node, &caller, "reply");
        });
        let run = run.join().unwrap();
        assert_eq!(run.code, Some(command.contains("nowhere").into()), "{run:?}");
        keep(cluster, &format!("{number}.output"), [run.stdout, run.stderr.into()].concat());
    });
}

/// A line for each kind of message, in each of a few sizes.
fn messages() -> BTreeMap<(String, u32), String> {
    fn line(kind: &str, message: &(impl Serialize + Debug)) -> ((String, u32), String) {
        named(format!("{kind} {}", name_of(message)), message)
    }
    fn named(name: String, message: &impl Serialize) -> ((String, u32), String) {
        let bytes = codec::encode(message);
        let line = format!("{name} {}\n", BASE64.encode(&bytes));
        ((name, bytes.len().ilog(6)), line)
    }
    let mut lines = BTreeMap::new();
    for (is_request, bytes) in (0..60)
        .flat_map(|seed| pawl_simulator::run(seed, Options::default()).unwrap().samples)
        .filter(|(_, it)| it.len() < 3000)
    {
        lines.extend([match is_request {
            true => line("request", &codec::decode::<Request>(&bytes).unwrap()),
            false => line("response", &codec::decode::<Response>(&bytes).unwrap()),
        }]);
    }
    lines.extend(
        unsimulated()
            .iter()
            .flat_map(|(request, response)| [line("request", request), line("response", response)]),
    );

    let (text, node, bytes) = (|| "text".to_owned(), NodeId([1; 8]), Bytes::from_static(b"bytes"));
    let refusals = [
        Refusal::Unreachable(text()),
        Refusal::Malformed(text()),
        Refusal::NoReplica,
        Refusal::NotReady,
        Refusal::Paused,
        Refusal::Late,
        Refusal::Unacknowledged(vec![node]),
        Refusal::Failed(text()),
        Refusal::Missing(ChunkHash([2; 32])),
        Refusal::NotHome,
        Refusal::NotHeld,
        Refusal::Declined(text()),
        Refusal::Postponed(text()),
    ];
    lines.extend(facts().iter().map(|it| line("fact", it)));
    lines.extend(refusals.iter().map(|it| line("refusal", it)));
    let application = Application {
        secret: [3; 16],
        name: "b".parse().unwrap(),
        address: text(),
        key: PublicKey([4; 32]),
        proof: bytes.clone(),
    };
    lines.extend(
        [Caller::Member { node, start: 5 }, Caller::Applicant(application)]
            .map(|caller| named("hello -".to_owned(), &Hello { versions: VERSIONS, caller })),
    );
    lines.extend([named(
        "welcome -".to_owned(),
        &Welcome { version: 1, start: 6, membership: Some(((bytes, 7), Seal([8; 32]), None)) },
    )]);
    lines.extend([Rebuff::Removed, Rebuff::Other(text())].iter().map(|it| line("rebuff", it)));
    lines
}

fn facts() -> [Fact; 11] {
    let (name, node) = (|| "data".parse().unwrap(), NodeId([1; 8]));
    let member = Member {
        name: "a".parse().unwrap(),
        address: "host:1".to_owned(),
        http: Some("http://host:2".to_owned()),
        is_restricted: true,
    };
    [
        Fact::Node(node, member),
        Fact::Volume(name(), vec![node]),
        Fact::Replica(name(), node, ReplicaScope { cache: Some(2), ..ReplicaScope::FULL }),
        Fact::Bearer(Bearer::issue([3; 24], name(), true, Timestamp::default()).1),
        Fact::Shared(name(), "entity".parse().unwrap(), vec![node]),
        Fact::Graft(Graft {
            outer: name(),
            inner: "inner".parse().unwrap(),
            point: ObjectId::ROOT,
        }),
        Fact::Reshaped(name(), node, ReplicaScope::NONE),
        Fact::Section(
            name(),
            Section {
                id: SectionId(5),
                path: Path::parse("d").unwrap(),
                way: vec![ObjectId::ROOT],
            },
        ),
        Fact::Home(name(), Home::first(node)),
        Fact::Removed(node),
        Fact::Grant(name(), node),
    ]
}

/// The calls that the simulator does not make.
fn unsimulated() -> Vec<(Request, Response)> {
    let (section, node, path, bytes) =
        (SectionId(3), NodeId([1; 8]), Path::parse("d/f").unwrap(), Bytes::from_static(b"bytes"));
    let (vector, second, volumes) = (
        Vector::of(section, Dot { writer: WriterId([2; 8]), counter: 4 }),
        Duration::from_secs(1),
        vec!["data".parse().unwrap()],
    );
    let state = Store::open(VolumeId::SYSTEM, std::sync::Arc::new(MemoryMetadata::default()))
        .unwrap()
        .reader()
        .state();
    let extent: Extent = Chunks::new(std::sync::Arc::new(MemoryChunks::default()))
        .write(&[5; 5000])
        .unwrap()
        .0
        .root()
        .unwrap();
    let scrubbed = Scrubbed {
        next: Some(Position::START),
        bytes: 6,
        repaired: 7,
        damaged: [(section, path.clone())].into(),
        loss: Some("lost".to_owned()),
    };
    vec![
        (
            Barrier {
                members: Membership([(node, ReplicaScope::FULL)].into()),
                sections: [section].into(),
                timeout: second,
            }
            .into(),
            Response::Barrier(()),
        ),
        (
            Invite { lifetime: second, uses: 8, only: Some(volumes.clone()) }.into(),
            Response::Invite("token".to_owned()),
        ),
        (Retain(vec![extent]).into(), Response::Retain(())),
        (HandOver(node).into(), Response::HandOver(())),
        (
            Reshape(ReplicaScope { cache: Some(9), ..ReplicaScope::FULL }).into(),
            Response::Reshape(()),
        ),
        (ConfirmHeld(vector.clone()).into(), Response::ConfirmHeld(())),
        (Prepare { epoch: 10, basis: vector.clone() }.into(), Response::Prepare(())),
        (
            ReadSnapshot::Rows(11, bytes.clone(), Bytes::new()).into(),
            Response::ReadSnapshot((vec![(bytes.clone(), Bytes::new())], true)),
        ),
        (
            Versions(section, path.clone()).into(),
            Response::Versions(state.versions(section, &path).unwrap()),
        ),
        (
            ReadPast(section, path.clone(), Timestamp::default(), Some(Name::least())).into(),
            Response::ReadPast(
                state
                    .past_listing((section, &Path::default()), Timestamp::default(), None)
                    .unwrap(),
            ),
        ),
        (Scrub(Position::START).into(), Response::Scrub(scrubbed)),
        (Summarize(section).into(), Response::Summarize(state.digest(section).unwrap())),
        (Flush.into(), Response::Flush(volumes)),
        (Renew([12; 32]).into(), Response::Renew((bytes.clone(), 13))),
        (
            FetchExcerpt(vector.clone()).into(),
            Response::FetchExcerpt((vector, vec![bytes.clone()])),
        ),
        (ProxiedWrite(bytes).into(), Response::ProxiedWrite(())),
    ]
}
