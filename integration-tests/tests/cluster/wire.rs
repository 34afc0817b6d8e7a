//! A node's answers to callers that do not keep to the protocol.

use std::fs;

use pawl_actors::{
    protocol::message::{Refusal, Response},
    transport::{
        Contact, Identity, TransportError, client_endpoint,
        frame::{self, MAX_FRAME},
        handshake::{Caller, Hello, VERSIONS},
    },
};
use pawl_integration_tests::cluster::{Node, eventually};
use pawl_storage::codec;
use quinn::Connection;

use crate::cluster;

fn identity(node: &Node) -> Identity {
    codec::decode(&fs::read(node.directory.join("identity")).unwrap()).unwrap()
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
    let connection = contact.dial(&endpoint).await?;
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
    eventually("a logs it", || a.log().contains("turned a caller away: the two sides are not"));
    assert!(refusal(&member, hello(&other)).await.contains("no certificate for the node"));
    let future = Hello { versions: 7..=9, ..hello(&member) };
    assert!(refusal(&member, future).await.contains("protocol versions 7..=9"));
    connect(a, &member, hello(&member)).await.unwrap();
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
