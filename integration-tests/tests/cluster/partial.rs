//! Replicas that hold some sections only.

use pawl_integration_tests::{
    bench::received_by_replicas,
    cluster::{Noise, eventually, report, write_tree},
};

use crate::{QUICK_SWEEPS, cluster, configured};

#[test]
fn a_replica_with_a_hundredth_of_the_files_receives_a_fiftieth_of_the_bytes_or_less() {
    let [full, bodies, both] = received_by_replicas(configured(""), 10);
    report(format_args!(
        "at 1% interest: {full} bytes in full, {bodies} with partial bodies, {both} with partial both"
    ));
    assert!(full > 50.0 * both && full > 3.0 * bodies);
}

#[test]
fn a_palmtop_and_a_laptop_sync_without_the_office() {
    let cluster = cluster("office,laptop,palmtop", "office");
    let [office, laptop, palmtop] = cluster.nodes(["office", "laptop", "palmtop"]);
    office.declare("/ann,/ann/notes,/bob");
    office.put("/bob/f", "not ann's");
    office.ok("volume add-replica data laptop --only /ann,/ann/notes");
    office.ok("volume add-replica data palmtop --only /ann/notes");
    office.ok("sync data");
    office.kill();

    laptop.put("/ann/report", "draft");
    laptop.put("/ann/notes/todo", "land");
    palmtop.put_noise("/ann/notes/photo --copies 2", 1, 1 << 20);
    palmtop.await_text("/ann/notes/todo", "land");
    palmtop.kill();
    laptop.assert_noise("/ann/notes/photo", 1, 1 << 20);
    laptop.try_get("/bob/f --wait 0s").fails(75, "no replica can serve /bob/f: office");
    laptop.try_get("/bob/f --replica laptop").fails(1, "laptop does not hold /bob");

    // The laptop carries the palmtop's work to the office, where the rest is collected without the palmtop.
    office.start();
    office.await_text("/ann/report", "draft");
    office.await_text("/ann/notes/todo", "land");
    office.ok("rm data:/bob/f");
    eventually("the office has collected the deletion", || office.metric("pawl_tombstones") == 0.0);
    office.assert_noise("/ann/notes/photo", 1, 1 << 20);
    palmtop.start();
    palmtop.ok("sync data");
    [office, laptop, palmtop].iter().for_each(|node| node.await_collected());
}

#[test]
fn a_session_never_sees_a_relayed_effect_without_its_cause() {
    let cluster = cluster("a,relay,c", "a,c");
    let [a, c] = cluster.nodes(["a", "c"]);
    a.declare("/cause,/effect");
    a.put_each(&["/cause/f", "/effect/f", "/other"], "old");
    a.ok("volume add-replica data relay --only /effect");
    a.sync_and_pause("c");
    a.put("/cause/f", "new");
    a.put("/effect/f", "new");
    c.await_text("/effect/f", "new");
    assert_eq!(c.json("volume list")[0]["local"]["imprecise"], serde_json::json!(["/cause"]));
    assert_eq!(c.metric("pawl_imprecise_sections"), 1.0);

    for (entity, source) in [("first", "c"), ("second", "relay")] {
        let session = format!("--entity {entity} --consistency session --wait 0s");
        assert_eq!(c.get(&format!("/effect/f {session} --replica {source}")), "new");
        c.try_get(&format!("/cause/f {session} --replica c")).fails(75, "c is older");
        assert_eq!(c.get(&format!("/cause/f {session}")), "new");
        assert_eq!(c.get(&format!("/other {session} --replica c")), "old");
    }
    // Whoever asks for less is served at once.
    assert_eq!([c.get("/effect/f"), c.get("/cause/f")], ["new", "old"]);

    a.resume("c");
    c.await_metric("pawl_imprecise_sections", 0.0);
    assert_eq!(c.get("/cause/f"), "new");
}

#[test]
fn a_replica_changes_its_interest_and_drops_no_only_copy() {
    let cluster = configured(QUICK_SWEEPS).with("a,b", "a");
    let [a, b] = cluster.nodes(["a", "b"]);
    let used = || b.chunk_bytes() >> 20;
    a.declare("/s,/t");
    a.put_noise("/t/f", 1, 2 << 20);
    a.ok("volume add-replica data b --only /s");
    a.ok("sync data");
    a.run("volume remove-replica data a").fails(1, "has the last full copy");
    a.run("volume add-replica data a --cache 1GiB").fails(1, "has the last full copy");
    a.run("volume home data b").fails(1, "b has no full replica");
    a.run("put a.log data:/t/g --copies 2").fails(1, "cannot make 2 copies");

    a.pause("b");
    b.put_noise("/s/f", 2, 4 << 20);
    a.run("volume add-replica data b --only /t").fails(75, "the home must first confirm");
    b.put("/s/g", "still writable");
    a.resume("b");
    a.ok("volume add-replica data b --only /t");
    a.ok("sync data");
    eventually("b has only the other section's bytes", || used() == 2);
    b.assert_noise("/s/f", 2, 4 << 20);

    a.ok("volume add-replica data b");
    a.ok("sync data");
    a.run("volume remove-replica data a").fails(1, "is the home");
    a.ok("volume home data b");
    a.ok("volume remove-replica data a");
    eventually("a has no bytes", || a.chunk_bytes() == 0);
    assert_eq!(a.get("/s/g"), "still writable");
    a.kill();
    b.assert_noise("/t/f", 1, 2 << 20);
    b.ok("rm data:/s/f");
    b.await_collected();
}

#[test]
fn a_replica_that_is_behind_the_log_catches_up_and_keeps_its_own_writes() {
    let cluster = configured("[storage]\nlog_updates = 50").with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.declare("/s");
    a.put_each(&["/s/doomed", "/doomed"], "text");
    a.sync_and_pause("b");
    b.put("/s/own", "text");
    ["/s/doomed", "/doomed"].iter().for_each(|path| drop(a.ok(&format!("rm data:{path}"))));
    let files =
        (0..200).map(|n| (format!("{}/{n}", ["s", "d"][n as usize % 2]), Noise::bytes(n, 5000)));
    write_tree(&cluster.path("tree"), files);
    a.ok("put -r tree data:/");
    assert!(a.metric("pawl_log_updates") <= 50.0);
    assert_eq!(b.ls("/s"), ["doomed", "own"]);

    a.resume_and_sync("b");
    for node in [a, b] {
        assert_eq!(node.ls("/"), ["d", "s"]);
        assert_eq!(node.ls("/d").len(), 100);
        assert_eq!(node.ls("/s").len(), 101);
        node.await_collected();
    }
    a.kill();
    b.assert_noise("/s/198", 198, 5000);
}
