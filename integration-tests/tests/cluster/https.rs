//! Nodes with a certificate for HTTPS, as monitoring finds them.

use std::net::{SocketAddr, TcpListener};

use pawl_integration_tests::cluster::{Cluster, eventually, faketime, has_tools, http_get};

use crate::{cluster, prometheus::Prometheus};

/// The running node `a`, which speaks HTTP, and the stopped node `b`, which has a certificate.
fn pair() -> Cluster {
    let mut cluster = cluster("a", "a");
    cluster.add("b", "").configure("[tls]\ncertificate = \"chain.pem\"\nkey = \"key.pem\"");
    cluster
}

/// Gives `b` a new certificate, which is also in `authority.pem`.
fn certify(cluster: &Cluster, days: u32, names: &str) {
    cluster.sh(&format!(
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=b -days {days} -addext 'subjectAltName={names}' \
             -keyout b/key.pem -out b/chain.pem 2> /dev/null
         cp b/chain.pem authority.pem"
    ));
}

#[test]
fn discovery_lists_a_node_under_a_name_that_its_certificate_has() {
    let Some(cluster) = has_tools("openssl").then(pair) else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    let expect = |host: &str| {
        b.start();
        let target = format!("[\"{host}:{}\"]", b.http.port());
        eventually(&target, || http_get(a.http, "/v1/targets").unwrap().1.contains(&target));
        b.stop();
    };
    let ip = b.http.ip().to_string();
    for (names, host) in [
        (format!("DNS:files.pawl.test,IP:{ip}"), ip.as_str()),
        ("DNS:localhost,DNS:*.pawl.test,DNS:files.pawl.test".to_owned(), "files.pawl.test"),
        ("DNS:a.pawl.test,DNS:b.pawl.test".to_owned(), "b.pawl.test"),
    ] {
        certify(&cluster, 90, &names);
        expect(host);
    }
    b.configure("name = \"second.pawl.test\"");
    b.run("serve").fails(1, "change `tls.name`");
    certify(&cluster, 90, "DNS:*.pawl.test");
    expect("second.pawl.test");
}

#[test]
fn prometheus_accepts_the_certificate_and_warns_before_it_expires() {
    let Some(later) = faketime("+8d").filter(|_| has_tools("openssl prometheus")) else { return };
    let cluster = pair();
    let b = &cluster["b"];
    // This is the one name that resolves without a name server.
    let local: SocketAddr = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    b.edit_config(|config| config.replace(&b.http.to_string(), &local.to_string()));
    certify(&cluster, 7, "DNS:localhost");
    b.start();
    b.await_problem("Warning: this node's HTTPS certificate expires in");
    b.await_log("HTTPS certificate expires in");

    let prometheus = Prometheus::start(&cluster, "a");
    let alert = r#"ALERTS{alertstate="firing", alertname="PawlHttpsCertificateExpiry", node="b"}"#;
    eventually("the alert fires", || !prometheus.ask(alert).is_empty());
    let days = "round((pawl_https_certificate_expiry_timestamp_seconds - time()) / 86400) == 7";
    assert_eq!(prometheus.ask(days).len(), 1);

    b.stop();
    b.start_with(&later);
    b.await_problem("Problem: this node's HTTPS certificate has expired");
    b.stop();
    certify(&cluster, 90, "DNS:localhost");
    b.start();
    eventually("the alert clears", || {
        prometheus.ask("up == 1").len() == 2
            && prometheus
                .ask("pawl_https_certificate_expiry_timestamp_seconds - time() > 89 * 86400")
                .len()
                == 1
            && prometheus.ask(alert).is_empty()
    });
    assert!(!b.ok("status").contains("HTTPS"));
}
