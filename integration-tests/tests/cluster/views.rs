//! Promise 1: never backwards.

use pawl_integration_tests::cluster::eventually;

use crate::{cluster, configured};

const STALE: &str = "is older than what this entity has already seen";

#[test]
fn a_killed_client_still_refuses_the_past_until_the_newer_replica_returns() {
    let cluster = cluster("a,b,c,client", "a,b,c");
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put_each(&["/d/changed", "/d/deleted", "/d/other"], "v1");
    a.sync_and_pause("b,c");
    a.put("/d/changed", "v2");
    a.ok("rm data:/d/deleted");

    assert_eq!(client.get("/d/changed --replica a"), "v2");
    client.try_get("/d/deleted --replica a").fails(1, "does not exist");
    a.kill();
    client.kill_and_restart();

    client.try_get("/d/changed --wait 1s").fails(75, STALE);
    client.try_get("/d/deleted --wait 1s").fails(75, STALE);
    client.run("ls data:/d --wait 0s").fails(75, STALE);
    assert_eq!(client.metric("pawl_view_refusals_total"), 3.0);
    assert_eq!(client.get("/d/other"), "v1");
    assert_eq!(client.get("/d/changed --entity another"), "v1");
    assert_eq!(client.get("/d/deleted --entity another"), "v1");
    assert_eq!(client.get("/d/changed --consistency eventual"), "v1");
    let entries = client.metric("pawl_view_entries");
    assert!(entries >= 2.0);

    a.start();
    assert_eq!(client.get("/d/changed"), "v2");
    client.try_get("/d/deleted").fails(1, "does not exist");

    // Two of three is not enough. An entry that is seen later and collected shows that the
    // collector is running, and has passed these over.
    cluster["b"].pause("c");
    a.resume("b");
    eventually("b has v2", || client.try_get("/d/changed --replica b --wait 0s").code == Some(0));
    a.ok("volume create control --on a,b");
    client.feed("put - control:/file", &b"text"[..]).ok();
    client.await_metric("pawl_view_entries{volume=\"control\"}", 0.0);
    assert_eq!(client.metric("pawl_view_entries{volume=\"data\"}"), entries);
    assert_eq!(client.metric("pawl_view_entries_collected_total{volume=\"data\"}"), 0.0);

    a.resume("c");
    client.await_metric("pawl_view_entries", 0.0);
    assert_eq!(client.metric("pawl_view_entries_collected_total{volume=\"data\"}"), entries);
    assert_eq!(client.get("/d/changed --replica c"), "v2");
}

#[test]
fn what_was_read_from_a_dead_replica_is_never_followed_by_an_older_version() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put("/f --copies all", "v1");
    a.pause("b");
    a.put("/f", "v2");
    assert_eq!(client.get("/f --replica a"), "v2");
    a.kill();
    for command in
        ["get data:/f -", "stat data:/f", "ls data:/", "rm data:/f", "mv data:/f data:/g"]
    {
        client.run(&format!("{command} --wait 0s")).fails(75, STALE);
    }
}

#[test]
fn attributes_and_listings_do_not_go_back_either() {
    let cluster = cluster("a,b,c", "a,b,c");
    let a = &cluster["a"];
    a.put_each(&["/listed/old", "/moved/file", "/untouched/file"], "v1");
    a.sync_and_pause("b,c");
    a.put("/listed/new --entity writer", "v1");
    a.ok("mv data:/moved data:/arrived --entity writer");

    assert_eq!(a.ls("/listed --entity reader"), ["new", "old"]);
    a.run("ls data:/listed --entity reader --replica b --wait 0s").fails(75, STALE);
    a.run("stat data:/listed/new --entity reader --replica b --wait 0s").fails(75, STALE);
    assert_eq!(a.get("/listed/old --entity reader --replica b"), "v1");
    assert_eq!(a.ls("/untouched --entity reader --replica b"), ["file"]);

    for path in ["/moved/file", "/arrived/file"] {
        a.try_get(&format!("{path} --entity writer --replica b --wait 0s")).fails(75, STALE);
    }
}

#[test]
fn a_concurrent_deletion_does_not_hide_an_edit_that_was_seen() {
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/d/f", "v1");
    a.sync_and_pause("b,c");
    a.put("/d/f", "v2");
    b.ok("rm -r data:/d");
    a.try_get("/d/f --replica b --wait 0s").fails(75, STALE);
}

#[test]
fn eventual_reads_leave_no_trace_and_forgetting_lets_go() {
    let cluster = cluster("a,b,c", "a,b,c");
    let a = &cluster["a"];
    a.put_each(&["/d/one", "/d/two"], "v1");
    a.sync_and_pause("b,c");
    a.put_each(&["/d/one", "/d/two"], "v2");

    assert_eq!(a.get("/d/one --entity casual --consistency eventual"), "v2");
    assert_eq!(a.get("/d/one --entity casual --replica b"), "v1");

    let views = a.json("view list --entity machine");
    assert_eq!((&views[0]["volume"], &views[0]["seen_at"][0]), (&"data".into(), &"a".into()));
    a.ok("view forget data:/d/one");
    assert_eq!(a.get("/d/one --replica b"), "v1");
    a.try_get("/d/two --replica b --wait 0s").fails(75, STALE);
    a.ok("view forget data");
    a.kill_and_restart();
    assert_eq!(a.get("/d/two --replica b"), "v1");
}

#[test]
fn a_full_view_refuses_more_but_never_less() {
    let cluster = configured("[client]\nview_entries = 4").with("a,b,c", "a,b,c");
    let a = &cluster["a"];
    let paths = Vec::from_iter((0..10).map(|number| format!("/{number}")));
    paths.iter().for_each(|path| a.put(path, "v1"));
    a.sync_and_pause("b,c");
    paths.iter().for_each(|path| a.put(path, "v2"));
    a.kill_and_restart();

    assert!(a.metric("pawl_view_entries") <= 4.0);
    paths
        .iter()
        .for_each(|path| a.try_get(&format!("{path} --replica b --wait 0s")).fails(75, STALE));
    a.resume("b,c");
    eventually("the overflow dissolves", || a.json("view list")[0]["overflowed"] == false);
}

#[test]
fn an_emptied_replica_is_refused_after_the_entries_are_collected() {
    let cluster = cluster("a,b,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    a.put("/f", "v1");
    assert_eq!(client.get("/f --replica a"), "v1");
    client.await_collected();
    a.await_collected();

    a.pause("b");
    b.stop();
    b.erase(&["replicas"]);
    b.start();
    eventually("b is refused", || {
        let read = client.try_get("/f --replica b --wait 1s");
        assert_eq!(read.code, Some(75));
        read.stderr.contains("catching up")
    });

    a.resume("b");
    assert_eq!(client.get("/f --replica b --wait 1m"), "v1");
    assert_eq!(a.get("/f --entity new"), "v1");
}

#[test]
fn an_imported_view_adds_to_what_was_seen_and_outlasts_a_restart() {
    for settings in ["", "[client]\nview_entries = 2"] {
        let cluster = configured(settings).with("a,b,c,client", "a,b,c");
        let [a, b, client] = cluster.nodes(["a", "b", "client"]);
        a.put_each(&["/x/theirs", "/x/gone", "/y/ours", "/z/other"], "v1");
        a.sync_and_pause("b,c");
        b.pause("c");
        a.put("/x/theirs --entity user", "v2");
        a.ok("rm data:/x/gone --entity user");
        b.put("/y/ours", "v2");
        assert_eq!(client.get("/y/ours --replica b"), "v2");

        let token = a.ok("view export data --entity user");
        client.feed("view import data -", token.as_bytes()).ok();
        client.kill_and_restart();
        for path in ["/x/theirs", "/x/gone", "/y/ours"] {
            client.try_get(&format!("{path} --replica c --wait 0s")).fails(75, STALE);
        }

        assert_eq!(client.get("/x/theirs --replica c --entity other"), "v1");
        if settings.is_empty() {
            assert_eq!(client.get("/z/other --replica c"), "v1");
        } else {
            // Merged into one entry, the two views are satisfied only by a replica that has both.
            a.resume("b");
        }
        assert_eq!(client.get("/x/theirs --wait 1m"), "v2");
        assert_eq!(client.get("/y/ours"), "v2");
    }
}

#[test]
fn a_token_that_is_not_a_view_of_this_volume_is_refused() {
    let (ours, theirs) = (cluster("a", "a"), cluster("a", "a"));
    let a = &ours["a"];
    a.put("/f", "text");
    a.ok("volume create other --on a");
    let token = a.ok("view export data");
    let import = |token: &str| a.feed("view import data - --entity new", token.as_bytes());
    import(&token[..token.len() - 3]).fails(1, "is cut short");
    import(&theirs["a"].ok("view export data")).fails(1, "another cluster");
    import(&a.ok("view export other")).fails(1, "another volume");
    import(&token.repeat(100_000)).fails(1, "longer than any");
    assert_eq!(a.json("view list --entity new"), serde_json::json!([]));
    import(&format!("{token}\r\n")).ok();
}
