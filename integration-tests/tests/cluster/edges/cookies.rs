//! Sessions whose requests overlap, and sessions in many sections.

use std::collections::{BTreeMap, BTreeSet};

use pawl_integration_tests::{
    cluster::{Cluster, Http, Node, eventually, report},
    fuzzing::mutations,
};

use super::exchange::{self, Head};
use crate::cluster;

/// A browser's cookies.
#[derive(Clone, Default)]
struct Jar(BTreeMap<String, String>);

impl Jar {
    fn header(&self) -> String {
        let pairs = self.0.iter().map(|(name, value)| format!("{name}={value}"));
        format!("Cookie: {}", Vec::from_iter(pairs).join("; "))
    }

    fn take(&mut self, reply: &Head) {
        for line in reply.all("Set-Cookie") {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            if line.contains("Max-Age=0") {
                self.0.remove(name);
            } else {
                self.0.insert(name.to_owned(), value.to_owned());
            }
        }
    }
}

/// A bearer token that all `nodes` know.
fn bearer(cluster: &Cluster, nodes: &[&Node]) -> String {
    let token = cluster["a"].ok("token create data");
    for node in nodes {
        eventually("the token is known", || node.json("token list")[0].is_object());
    }
    token
}

/// Sends `request` for a path in `data`. A `PUT` writes its own path.
fn send(node: &Node, bearer: &str, request: &str, header: &str) -> Head {
    let (method, path) = request.split_once(' ').unwrap();
    let body = if method == "PUT" { path.as_bytes() } else { &[] };
    let mut stream = exchange::begin(node, bearer, request, &[header], body.len());
    std::io::Write::write_all(stream.get_mut(), body).unwrap();
    Head::read(&mut stream)
}

#[test]
fn a_browser_sees_both_of_two_uploads_that_it_made_at_once_on_nodes_that_have_not_met_since() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let (bearer, mut jar) = (bearer(&cluster, &[a, b]), Jar::default());
    jar.take(&send(a, &bearer, "PUT /old", &jar.header()));
    a.sync_and_pause("b");

    let replies = [(a, "PUT /one"), (b, "PUT /two"), (b, "DELETE /old")]
        .map(|(node, request)| send(node, &bearer, request, &jar.header()));
    replies.iter().rev().for_each(|reply| jar.take(reply));
    let views = replies.iter().flat_map(|reply| reply.all("Pawl-View"));
    let in_one_header = format!("Pawl-View: {}", Vec::from_iter(views).join(", "));
    for (node, header) in [(a, &jar.header()), (b, &jar.header()), (b, &in_one_header)] {
        let statuses =
            ["GET /one", "GET /two", "GET /old"].map(|it| send(node, &bearer, it, header).status);
        assert_eq!(statuses, [200, 200, 404]);
    }
    // Neither replica has a listing with both.
    assert_eq!(send(a, &bearer, "GET /?wait=100ms", &jar.header()).status, 503);

    jar.take(&send(a, &bearer, "GET /one", &jar.header()));
    assert_eq!(jar.0.len(), 1);
    b.kill();
    for path in ["two", "old"] {
        assert_eq!(send(a, &bearer, &format!("GET /{path}?wait=0s"), &jar.header()).status, 503);
    }
}

#[test]
fn a_hundred_uploads_at_once_leave_few_cookies_and_none_is_forgotten() {
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let (bearer, mut jar) = (bearer(&cluster, &[a, b]), Jar::default());
    a.pause("b");
    let mut replies =
        Vec::from_iter((0..100).map(|n| send(a, &bearer, &format!("PUT /{n}"), &jar.header())));
    // Replies overtake each other.
    replies.chunks_mut(4).for_each(<[Head]>::reverse);
    replies.iter().for_each(|reply| jar.take(reply));
    assert!(jar.header().len() < 2048, "{} cookies", jar.0.len());
    assert_eq!(send(b, &bearer, "GET /99", &jar.header()).status, 200);
}

#[test]
fn a_session_in_every_section_of_a_volume_keeps_its_headers_small_and_its_guarantees() {
    const SECTIONS: usize = 127;
    let cluster = cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    (0..SECTIONS).for_each(|n| a.declare(&format!("/{n}")));
    let (bearer, mut jar, mut longest) = (bearer(&cluster, &[a, b]), Jar::default(), 0);
    let mut call = |node: &Node, request: &str| {
        let reply = send(node, &bearer, request, &jar.header());
        jar.take(&reply);
        longest = longest.max(reply.text.len());
        reply.status
    };
    a.ok("sync data");
    for n in 0..SECTIONS {
        assert_eq!(call([a, b][n % 2], &format!("PUT /{n}/both")), 201);
    }
    a.sync_and_pause("b");
    for n in 0..SECTIONS {
        assert_eq!(call(a, &format!("PUT /{n}/alone")), 201);
    }
    assert_eq!(call(b, "GET /0/alone"), 200);
    assert_eq!(call(b, "GET /0/alone?replica=b&wait=0s"), 503);
    assert_eq!(call(b, "PUT /0/alone?replica=b&wait=0s"), 503);

    a.resume("b");
    assert_eq!(call(b, "PUT /0/alone?replica=b&wait=60s"), 204);
    a.ok("sync data");
    assert_eq!(a.ok("conflicts list data"), "");

    // Each new mark would change the token. With `b` cut off again, no stable head changes it.
    a.pause("b");
    let mut cookies = BTreeSet::new();
    for _ in 0..20 {
        jar.take(&send(a, &bearer, "GET /0/alone", &jar.header()));
        cookies.insert(jar.header());
    }
    assert!(cookies.len() <= 5, "reading keeps making marks");
    report(format_args!("the longest head of a reply had {longest} bytes"));
    assert!(longest < 2600);
}

#[test]
fn changed_cookies_are_used_or_refused() {
    let cluster = cluster("a", "a");
    let a = &cluster["a"];
    let (bearer, mut jar) = (bearer(&cluster, &[a]), Jar::default());
    jar.take(&send(a, &bearer, "PUT /f", &jar.header()));
    let cookie = jar.header().replace("Cookie: ", "");
    let mut http = Http::bearing(a.http, &bearer);
    for bytes in mutations(&[format!("{cookie}; other=1; {cookie}")], 500) {
        let text = String::from_utf8_lossy(&bytes).replace(char::is_control, "");
        let reply = http.get_with("/f", &[&format!("Cookie: {text}")]);
        assert!([200, 400].contains(&reply.status), "{text}: {}", reply.text());
    }
}
