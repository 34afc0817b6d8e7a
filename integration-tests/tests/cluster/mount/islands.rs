//! What a mount can still do when one part of what it needs is out of reach.

use pawl_integration_tests::cluster::{can_mount, eventually};

use crate::cluster;

#[test]
fn a_file_that_only_a_dead_replica_has_fails_alone() {
    skip_unless!(can_mount());
    let cluster = cluster("b,a,client", "a,b");
    let [a, b, client] = cluster.nodes(["a", "b", "client"]);
    a.put_each(&["/app/conf", "/app/other", "/logs/old"], "old");
    a.sync_and_pause("b");
    b.stop();
    client.mount("--wait 1s");
    a.put("/app/conf", "new");
    assert_eq!(
        cluster.sh("cd mnt/client; echo mine > logs/mine; sync logs/mine; cat app/conf"),
        "new"
    );

    a.stop();
    b.start();
    client.await_ok("get data:/logs/old - --entity other");
    let output = cluster.sh("cd mnt/client; cat logs/mine; ls . logs | xargs; echo more > new; mkdir directory; cat new app/other");
    assert_eq!(output, "mine\n.: app logs logs: mine old\nmore\nold");
    cluster.try_sh("cat mnt/client/app/conf").fails(1, "Stale file handle");
}

#[test]
fn editing_the_input_of_a_pending_transaction_holds_back_nothing_else() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b,c", "a,b,c");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put_each(&["/p/source", "/other/f"], "1");
    a.ok("sync data");
    b.mount("");
    a.stop();
    cluster.sh("pawl --dir b run data:/p --wait 1s -- cp source result; cd mnt/b; printf 2 > p/source; printf kept > other/important");
    c.await_text("/other/important", "kept");
    c.await_text("/p/source", "2");
    assert_eq!(c.ls("/p"), ["source"]);
}

#[test]
fn a_client_that_reaches_only_a_partial_replica_uses_that_section() {
    skip_unless!(can_mount());
    let cluster = cluster("a,partial,client", "a");
    let [a, partial, client] = cluster.nodes(["a", "partial", "client"]);
    a.declare("/eu,/us");
    a.ok("volume add-replica data partial --only /eu");
    a.put_each(&["/eu/f", "/us/f"], "text");
    a.await_in_step();
    client.mount("--wait 1s");
    cluster.sh("cd mnt/client; ls -l . eu us; cat eu/f us/f");
    client.await_metric("pawl_view_entries", 0.0);

    a.stop();
    eventually("the other section is refused", || {
        cluster.try_sh("ls mnt/client/us").code != Some(0)
    });
    assert_eq!(
        cluster.sh("echo mine > mnt/client/eu/g; ls mnt/client/eu; cat mnt/client/eu/f"),
        "f\ng\ntext"
    );
    partial.await_text("/eu/g", "mine\n");
}
