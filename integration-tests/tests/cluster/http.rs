//! Files over HTTP.

use std::fs;

use pawl_integration_tests::cluster::{Cluster, Http, Noise, eventually, has_tools};
use serde_json::Value;

use crate::{cluster, configured};

fn connect(cluster: &Cluster, node: &str) -> Http {
    Http::bearing(cluster[node].http, &cluster["a"].ok("token create data"))
}

#[test]
fn files_go_in_and_come_out_whole_or_in_part() {
    let cluster = cluster("a,client", "a");
    let mut http = connect(&cluster, "client");
    let sparse = [Noise::bytes(1, 700_000), vec![0; 3 << 20], Noise::bytes(2, 2 << 20)].concat();
    for (bytes, status) in [(b"0123456789".to_vec(), 201), (sparse, 204)] {
        let put = http.put("/new/f", &bytes).expect(status, "");
        let (got, head) = (http.get("/new/f"), http.send("HEAD /v1/files/data/new/f", &[], &[]));
        assert!(got.body == bytes && cluster["a"].try_get("/new/f").stdout == bytes);
        assert_eq!([&got.headers["etag"], &head.headers["etag"]], [&put.headers["etag"]; 2]);
        assert_eq!(head.headers["content-length"], bytes.len().to_string());
        assert_eq!(got.headers["pawl-replica"], "a");
        let len = bytes.len();
        for (first, last) in
            [(0, 0), (3, len / 2), (len / 3, len / 2), (len / 2, len - 1), (len - 2, len - 1)]
        {
            let part = http.get_with("/new/f", &[&format!("Range: bytes={first}-{last}")]);
            assert_eq!(part.status, 206);
            assert_eq!(part.headers["content-range"], format!("bytes {first}-{last}/{len}"));
            assert!(part.body == bytes[first..=last]);
        }
        http.get_with("/new/f", &[&format!("Range: bytes={len}-")]).expect(416, "bytes");
        assert!(http.get_with("/new/f", &["Range: bytes=1-2", "If-Range: \"0\""]).body == bytes);
    }
    http.send("DELETE /v1/files/data/new/f/", &[], &[]).expect(409, "not a directory");
    http.send("PUT /v1/files/data/new/", &["If-None-Match: *"], &[]).expect(400, "conditions");
    http.put("/new", b"file").expect(409, "is a directory");
    http.send("DELETE /v1/files/data/new", &[], &[]).expect(409, "not empty");
    http.send("DELETE /v1/files/data/new?recursive", &[], &[]).expect(204, "");
    http.get("/new/f").expect(404, "does not exist");
    let puts = "pawl_request_duration_seconds_count{interface=\"http\",op=\"put\"}";
    assert_eq!(cluster["client"].metric(puts), 4.0);
}

#[test]
fn of_conditional_writes_that_race_on_one_node_one_succeeds() {
    let cluster = cluster("a", "a");
    let mut http = connect(&cluster, "a");
    http.send("PUT /v1/files/data/d/f", &["If-Match: *"], b"0").expect(412, "condition");
    assert_eq!(cluster["a"].ls("/"), [""; 0]);
    let created = http.send("PUT /v1/files/data/d/f", &["If-None-Match: *"], b"0").expect(201, "");
    let tag = &created.headers["etag"];
    http.send("PUT /v1/files/data/d/f", &["If-None-Match: *"], b"1").expect(412, "");
    http.get_with("/d/f", &[&format!("If-None-Match: \"1\", W/{tag}")]).expect(304, "");
    let (condition, racers) =
        (format!("If-Match: {tag}"), Vec::from_iter((1..9).map(|_| connect(&cluster, "a"))));
    let mut statuses = std::thread::scope(|scope| {
        let condition = &condition;
        let race = |(n, mut http): (u8, Http)| {
            scope.spawn(move || http.send("PUT /v1/files/data/d/f", &[condition], &[n]).status)
        };
        Vec::from_iter(
            Vec::from_iter((1..).zip(racers).map(race)).into_iter().map(|it| it.join().unwrap()),
        )
    });
    statuses.sort();
    assert_eq!(statuses, [204, 412, 412, 412, 412, 412, 412, 412]);
    for request in ["GET", "DELETE"] {
        http.send(&format!("{request} /v1/files/data/d/f"), &[&condition], &[]).expect(412, "");
    }
}

#[test]
fn a_listing_comes_in_pages_and_names_stay_text() {
    let cluster = cluster("a", "a");
    let mut http = connect(&cluster, "a");
    fs::create_dir(cluster.path("d")).unwrap();
    (0..600).for_each(|n| fs::write(cluster.path(&format!("d/{n} &%é")), "").unwrap());
    cluster["a"].ok("put -r d data:/d");
    let hostile = "%3Cscript%3E%22%0D%0ASet-Cookie%3A%20x%FF.html";
    http.put(&format!("/d/{hostile}"), b"<script>alert(1)</script>").expect(201, "");
    let page = http.get(&format!("/d/{hostile}")).expect(200, "<script>");
    let disposition = &page.headers["content-disposition"];
    assert_eq!(*disposition, format!("attachment; filename*=UTF-8''{hostile}"));
    let types = [&page.headers["content-type"], &page.headers["x-content-type-options"]];
    assert_eq!(types, ["application/octet-stream", "nosniff"]);
    assert!(page.headers["content-security-policy"].starts_with("sandbox;"));

    let (mut pages, mut query) = (Vec::new(), Some(String::new()));
    while let Some(after) = query {
        let page: Value = serde_json::from_slice(&http.get(&format!("/d{after}")).body).unwrap();
        query = page["next"].as_str().map(|next| format!("?after={next}"));
        pages.push(page["entries"].as_array().unwrap().clone());
    }
    assert_eq!((pages.len(), pages.concat().len()), (2, 601));
    assert!(pages[1].last().unwrap()["name"].as_str().unwrap().starts_with("<script>\"\r\n"));
}

#[test]
fn only_a_bearer_token_in_force_opens_its_volume() {
    let cluster = cluster("a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/f", "text");
    a.ok("volume create other --on a");
    let [full, reader, other] =
        ["data", "data --read-only", "other"].map(|it| a.ok(&format!("token create {it}")));
    let send = |token: &str, request: &str| {
        Http::bearing(b.http, token).send(&format!("{request} /v1/files/data/f"), &[], &[])
    };
    let view = send(&reader, "GET").expect(200, "text").headers["pawl-view"].clone();
    ["PUT", "DELETE"]
        .into_iter()
        .for_each(|write| drop(send(&reader, write).expect(403, "read-only")));
    send(&other, "GET").expect(403, "another volume");
    send(&full, "POST").expect(405, "GET, HEAD");
    send(&view, "GET").expect(401, "unknown");
    let cookies = format!("Cookie: Pawl-View={view}; Authorization={full}");
    Http::connect(b.http).unwrap().get_with("/f", &[&cookies]).expect(401, "pawl token create");

    let listed = b.json("token list data");
    assert_eq!((listed.as_array().unwrap().len(), &listed[1]["read_only"]), (2, &true.into()));
    assert!(!b.ok("token list").contains(&full[8..]));
    a.ok(&format!("token revoke {}", listed[1]["id"].as_str().unwrap()));
    b.ok(&format!("token revoke {full}"));
    eventually("b has heard", || send(&reader, "GET").status == 401);
    send(&full, "GET").expect(401, "revoked");
    a.run(&format!("token revoke {reader}")).fails(1, "there is no token");
    a.run("token create missing").fails(1, "there is no volume");
}

#[test]
fn bad_paths_parameters_and_views_are_refused() {
    let (ours, theirs) = (cluster("a", "a"), cluster("a", "a"));
    let mut http = connect(&ours, "a");
    for path in [
        "..",
        "d/%2e%2e/f",
        "%2E%2E%2Ff",
        "a%2Fb",
        "a%00b",
        &"n".repeat(256),
        "f?wait=soon",
        "f?consistency=rw",
        "f?copies=2",
        "f?replica=z",
        "f?x",
    ] {
        http.put(&format!("/{path}"), &[]).expect(400, "");
    }
    let get = |http: &mut Http, header: &str| http.get_with("/", &[header]);
    let (view, foreign) =
        (get(&mut http, "A: b").view(), get(&mut connect(&theirs, "a"), "A: b").view());
    ours["a"].ok("volume create other --on a");
    let mut other = Http::bearing(ours["a"].http, &ours["a"].ok("token create other"));
    get(&mut http, &other.send("GET /v1/files/other", &[], &[]).view())
        .expect(400, "another volume");
    for token in
        [&view[..view.len() - 1], &foreign, &view.replace("v1", "v1AAAA"), "Pawl-View: \u{e9}"]
    {
        get(&mut http, token).expect(400, "was changed");
    }
    get(&mut http, &format!("{view}{}", "A".repeat(20_000))).expect(400, "longer than any");
    let stale = get(&mut http, "Cookie: Pawl-View=stale").expect(400, "");
    assert!(stale.headers["set-cookie"].contains("Max-Age=0"));
    let mut stranger = Http::connect(ours["a"].http).unwrap();
    assert_eq!(get(&mut stranger, &view).expect(401, "").view(), view);
    assert!(!get(&mut http, &foreign).headers.contains_key("set-cookie"));
    get(&mut http, &view).expect(200, "\"entries\":[]");
}

#[test]
fn an_upload_that_breaks_off_or_stalls_leaves_the_old_file() {
    let cluster = cluster("a", "a");
    cluster["a"].put("/f", "old");
    let begin = |header: &str, bytes: &[u8]| {
        let mut http = connect(&cluster, "a");
        http.begin("PUT /v1/files/data/f", &[header], bytes).map(|()| http).unwrap()
    };
    let mut stalled = begin("Content-Length: 2000000", &Noise::bytes(1, 1 << 20));
    let mut short = begin("Content-Length: 2000000", &Noise::bytes(2, 1 << 20));
    short.hang_up();
    assert!(short.reply(false).map_or(true, |reply| reply.status == 400));
    begin("Transfer-Encoding: chunked", b"3\r\nnew\r\nzz\r\n")
        .reply(false)
        .unwrap()
        .expect(400, "broke off");
    assert_eq!(cluster["a"].get("/f"), "old");
    stalled.reply(false).unwrap().expect(408, "nothing was written");
    assert_eq!(cluster["a"].get("/f"), "old");
}

#[test]
fn with_a_certificate_it_speaks_only_tls() {
    skip_unless!(has_tools("openssl curl"));
    let mut cluster = configured("[tls]\ncertificate = \"chain.pem\"\nkey = \"key.pem\"");
    cluster.add("a", "").run("serve").fails(1, "chain.pem");
    let address = cluster["a"].http;
    cluster.sh(&format!(
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=a -addext subjectAltName=IP:{} -keyout a/key.pem -out a/chain.pem 2> /dev/null",
        address.ip()
    ));
    cluster["a"].start();
    cluster["a"].ok("volume create data --on a");
    let shown = cluster.sh(&format!(
        "key=$(pawl --dir a token create data); call() {{ curl -sS --noproxy '*' --cacert a/chain.pem -c jar -H \"Authorization: Bearer $key\" \"$@\"; }}
         echo secret | call -T - https://{address}/v1/files/data/f; call https://{address}/v1/files/data/f
         grep -c 'HttpOnly.*/v1/files/data.TRUE.*Pawl-View' jar; call http://{address}/healthz 2> /dev/null || echo refused"
    ));
    let lines = shown.lines().map(|line| line.trim_start_matches(|c: char| !c.is_alphanumeric()));
    assert_eq!(Vec::from_iter(lines), ["secret", "1", "refused"]);
}

#[test]
fn copies_are_handed_to_replicas_that_do_not_meet() {
    let cluster = cluster("a,b,client", "a,b");
    cluster["a"].pause("b");
    connect(&cluster, "client").put("/f?copies=all", b"text").expect(201, "");
    assert_eq!(["a", "b"].map(|node| cluster[node].get("/f")), ["text"; 2]);
}

#[test]
fn reading_what_many_have_written_keeps_the_token_small_and_the_log_still() {
    let cluster = cluster("a,away", "a,away");
    let (a, mut http) = (&cluster["a"], connect(&cluster, "a"));
    cluster["away"].stop();
    (0..40).for_each(|n| a.put(&format!("/{n} --entity e{n}"), "text"));
    let (mut view, before) = ("Pawl-View:".to_owned(), a.metric("pawl_log_updates"));
    for _ in 0..20 {
        view = http.get_with("/", &[&view]).expect(200, "/39").view();
        assert!(view.len() < 512);
    }
    assert_eq!(a.metric("pawl_log_updates"), before + 1.0);
}
