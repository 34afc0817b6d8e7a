//! A node's answers to callers that do not keep to the protocol.

use std::{fs, time::Duration};

use pawl_integration_tests::cluster::{Node, eventually};
use pawl_protocol::{
    home::{Strong, StrongWrite},
    message::{Deliver, Invite, Probe, Read, Refusal, Request, Response},
    plan::{Condition, Operation, Removable},
    reading::Wanted,
};
use pawl_runtime::{Application, Contact, Identity, PublicKey};
use pawl_storage::{
    codec::{self, Format},
    model::{
        AttributeCells, Attributes, Author, Change, Draft, EntityName, Interest, ObjectId, Path,
        Timestamp, Vector, VolumeId, Writer, WriterId,
    },
};
use pawl_transport::{
    Dialler, TransportError, client_endpoint,
    frame::{self, MAX_FRAME},
    handshake::{Caller, Hello, VERSIONS},
};
use quinn::Connection;

use crate::cluster;

pub fn identity(node: &Node) -> Identity {
    // The file also says whether the directory has been migrated.
    let stored = Format::<(Identity, u8)>::new(2);
    stored.decode(&fs::read(node.directory.join("identity")).unwrap()).unwrap().0
}

fn hello(identity: &Identity) -> Hello {
    Hello { versions: VERSIONS, caller: Caller::Member { node: identity.id, start: 1 } }
}

async fn connect(
    target: &Node,
    caller: &Identity,
    hello: Hello,
) -> Result<Connection, TransportError> {
    let endpoint = client_endpoint((target.listen.ip(), 0).into(), &identity(target), caller)?;
    let contact = Contact { id: identity(target).id, address: target.listen.to_string() };
    let connection = Dialler::new(contact).dial(&endpoint).await?;
    hello.send(&connection).await.map(|_| connection)
}

#[tokio::test]
async fn only_a_member_that_is_who_it_says_and_speaks_our_version_gets_in() {
    let mut cluster = cluster("a", "a");
    let (member, other) = (identity(cluster.add("b", "")), identity(cluster.add("c", "")));
    let a = &cluster["a"];
    let refusal = async |caller, hello| connect(a, caller, hello).await.unwrap_err().to_string();

    let foreign = Identity::found("b".parse().unwrap(), a.listen.to_string()).unwrap();
    assert!(refusal(&foreign, hello(&foreign)).await.contains("not in the same cluster"));
    a.await_log("turned a caller away: the two sides are not");
    assert!(refusal(&member, hello(&other)).await.contains("no certificate for the node"));
    let future = Hello { versions: 7..=9, ..hello(&member) };
    assert!(refusal(&member, future).await.contains("upgraded"));
    connect(a, &member, hello(&member)).await.unwrap();
}

#[tokio::test]
async fn a_peer_of_another_version_is_named_for_an_upgrade_and_not_for_removal() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    b.stop();
    let (member, series) = (identity(b), "pawl_peer_incompatible{peer=\"b\"}");
    for (version, advice) in
        [(1, "older release of Pawl, and must be upgraded"), (900, "newer release")]
    {
        let hello = Hello { versions: version..=version, ..hello(&member) };
        assert!(matches!(connect(a, &member, hello).await, Err(TransportError::Incompatible(_))));
        let status = a.ok("status");
        assert!(status.contains(advice) && !status.contains("node remove"), "{status}");
        assert_eq!(a.metric(series), 1.0);
    }
    assert!(a.run("node remove b --dry-run").stderr.contains("need not be removed"));
    a.put("/f", "text");
    b.start();
    b.await_text("/f", "text");
    assert_eq!(a.metric(series), 0.0);
}

#[tokio::test]
async fn an_oversized_or_malformed_message_is_refused_and_the_node_goes_on() {
    let mut cluster = cluster("a", "a");
    let member = identity(cluster.add("b", ""));
    let a = &cluster["a"];
    a.put("/f", "text");
    let connection = connect(a, &member, hello(&member)).await.unwrap();

    for (bytes, complaint) in [
        (&[0xff; 4][..], "over the limit"),
        (&[0, 0, 0, 3, 1, 2, 3], "malformed"),
        (&[0, 0, 0, 1, 2], "upgrade Pawl"),
        (&[0, 0, 1, 0, 1], "before a whole message"),
    ] {
        let (mut send, mut receive) = connection.open_bi().await.unwrap();
        send.write_all(bytes).await.unwrap();
        send.finish().unwrap();
        let reply: Result<Response, Refusal> = frame::read(&mut receive, MAX_FRAME).await.unwrap();
        assert!(reply.unwrap_err().to_string().contains(complaint), "{complaint}");
    }
    assert_eq!(a.get("/f"), "text");
}

async fn ask(
    connection: &Connection,
    volume: VolumeId,
    request: impl Into<Request>,
) -> Result<Response, Refusal> {
    let (mut send, mut receive) = connection.open_bi().await.unwrap();
    frame::write(&mut send, &(volume, request.into())).await.unwrap();
    frame::read(&mut receive, MAX_FRAME).await.unwrap()
}

fn volume(name: &str) -> VolumeId {
    VolumeId::of(&name.parse().unwrap())
}

#[tokio::test]
async fn grants_and_removals_are_enforced_by_the_node_that_is_asked() {
    let mut cluster = cluster("a", "a");
    cluster["a"].ok("volume create secret --on a");
    let invite = cluster["a"].ok("invite --only data");
    let edge = identity(cluster.join("edge", &invite));
    let a = &cluster["a"];
    assert!(!edge.is_full());
    let connection = connect(a, &edge, hello(&edge)).await.unwrap();
    let probe = || Probe { padded: false, sections: Interest::All };
    ask(&connection, volume("data"), probe()).await.unwrap();
    let invite = Invite { lifetime: Duration::from_secs(60), uses: 1, only: None };
    for (volume, request) in [
        (volume("secret"), Request::from(probe())),
        (volume("nowhere"), probe().into()),
        (VolumeId::SYSTEM, probe().into()),
        (VolumeId::SYSTEM, invite.into()),
    ] {
        assert!(matches!(ask(&connection, volume, request).await, Err(Refusal::Declined(_))));
    }

    a.ok("node remove edge --yes");
    connection.closed().await;
    assert!(matches!(connect(a, &edge, hello(&edge)).await, Err(TransportError::Removed)));
}

#[tokio::test]
async fn two_machines_that_went_on_as_one_writer_are_reported() {
    let mut cluster = cluster("a,b", "a,b");
    let clone = identity(cluster.add("clone", ""));
    let [a, b] = cluster.nodes(["a", "b"]);
    a.pause("b");
    for (node, mode) in [(a, 0o700), (b, 0o750)] {
        let attributes =
            AttributeCells::default().set(Attributes { mode: Some(mode), ..Attributes::default() });
        let draft = Draft {
            changes: [(ObjectId::ROOT, Change { attributes, ..Change::default() })].into(),
            ..Draft::default()
        };
        let author = Author { node: clone.name.clone(), entity: EntityName::machine() };
        let updates = vec![Writer::new(WriterId([7; 8]), author).mint(draft, Timestamp::default())];
        let connection = connect(node, &clone, hello(&clone)).await.unwrap();
        ask(&connection, volume("data"), Deliver { updates, of: Vector::default() }).await.unwrap();
    }
    a.resume("b");
    a.await_problem("cloned while it ran");
    let check = b.run("check data");
    let report = String::from_utf8_lossy(&check.stdout);
    assert_eq!(check.code, Some(1), "{check:?}");
    assert!(report.contains("Different under data:/: a against b"), "{check:?}");
}

#[tokio::test]
async fn an_applicant_must_have_the_key_that_it_shows() {
    let cluster = cluster("a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    let application = Application {
        secret: [0; 16],
        name: identity(b).name,
        address: String::new(),
        key: PublicKey([7; 32]),
        proof: vec![0; 64].into(),
    };
    let hello = Hello { versions: VERSIONS, caller: Caller::Applicant(application) };
    let refusal = connect(a, &identity(b), hello).await.unwrap_err().to_string();
    assert!(refusal.contains("does not have the key"), "{refusal}");
}

#[tokio::test]
async fn a_removed_node_is_shut_out_by_one_that_was_down_meanwhile_and_has_restarted_since() {
    let mut cluster = cluster("a,b", "a,b");
    let gone = identity(cluster.add("gone", ""));
    let [a, b] = cluster.nodes(["a", "b"]);
    let count = || b.json_list("node list").len();
    eventually("b knows it", || count() == 3);
    connect(b, &gone, hello(&gone)).await.unwrap();
    b.stop();
    a.ok("node remove gone --yes");
    b.start();
    eventually("b has heard", || count() == 2);

    [a, b].iter().for_each(|node| node.kill());
    b.start();
    assert!(matches!(connect(b, &gone, hello(&gone)).await, Err(TransportError::Removed)));
}

#[tokio::test]
async fn a_message_that_is_nested_without_end_is_refused() {
    let mut cluster = cluster("a", "a");
    let member = identity(cluster.add("b", ""));
    let a = &cluster["a"];
    let connection = connect(a, &member, hello(&member)).await.unwrap();
    let request = |levels: usize| {
        let remove = Operation::Remove(Path::default().into(), Removable::File);
        let operation = (0..levels)
            .fold(remove, |inner, _| Operation::Provided(Condition::default(), inner.into()));
        let read = Read {
            wanted: Wanted::Paths(operation.queries()),
            asked: Vector::default(),
            gc_hold: None,
        };
        let author = Author { node: member.name.clone(), entity: EntityName::machine() };
        let write = Some(StrongWrite { author, operation, lamport: 0 }.into());
        codec::encode(&(volume("data"), Request::from(Strong { epoch: 0, read, write })))
    };
    let (one, two) = (request(1), request(2));
    let at = one.iter().zip(&two[..]).take_while(|(one, two)| one == two).count();
    let level = &two[at..at + two.len() - one.len()];
    let deep = [&one[..at], &level.repeat(1_000_000), &one[at..]].concat();
    let (mut send, mut receive) = connection.open_bi().await.unwrap();
    send.write_all(&[&(deep.len() as u32).to_be_bytes()[..], &deep].concat()).await.unwrap();
    let reply: Result<Response, Refusal> = frame::read(&mut receive, MAX_FRAME).await.unwrap();
    assert!(matches!(reply, Err(Refusal::Malformed(_))), "{reply:?}");
    a.put("/f", "text");
}
