//! Transactions on a node that is cut off.

use std::{collections::BTreeSet, fs};

use pawl_integration_tests::cluster::{Cluster, Noise, Run, can_mount, eventually, has_tools};

use super::{listed, run, working};
use crate::configured;

fn apart<T>(cluster: &Cluster, work: impl FnOnce() -> T) -> T {
    cluster["b"].sync_and_pause("a");
    let result = work();
    cluster["b"].resume("a");
    cluster["b"].ok("sync data --timeout 2m");
    result
}

/// Lu's example 7.
#[test]
fn a_build_is_run_again_only_if_its_library_has_changed() {
    skip_unless!(has_tools("make cc ar"));
    let Some(cluster) = working("a,b,c", "a,b,c") else { return };
    let nodes @ [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/w/Makefile", "cfs: cfs.c ../lib/libutil.a\n\tcc -o $@ $^\n\techo $$GREETING $$(umask) >> $$OUTSIDE/runs\n");
    a.put("/w/cfs.c", "int util(void);\nint main(void) { return util(); }\n");
    let release = |version: i32| {
        cluster.sh(&format!("echo 'int util(void) {{ return {version}; }}' > util.c; cc -c util.c; ar rcs libutil.a util.o"));
        a.ok("put libutil.a data:/lib/libutil.a");
    };
    let built = |name: &str| {
        cluster.sh(&format!("rm -f cfs; pawl --dir {name} get data:/w/cfs cfs; ./cfs || echo $?"))
    };
    release(1);
    for (change, version, runs) in [(false, "1", 1), (true, "2", 3)] {
        b.ok("sync data");
        [a, c].iter().for_each(|node| node.stop());
        let make = cluster.sh("umask 027; export GREETING=hello OUTSIDE=$PWD; pawl --dir b run data:/w --on-conflict reexec -- make -sB 2>&1");
        assert!(make.contains("is pending"), "{make}");
        b.kill_and_restart();
        assert_eq!((built("b"), b.metric("pawl_transactions_pending")), ("1".to_owned(), 1.0));
        b.kill();
        [a, c].iter().for_each(|node| node.start());
        if change {
            release(2);
        }
        b.start();
        b.ok("sync data --timeout 2m");
        nodes.iter().for_each(|node| assert_eq!(built(&node.name), version));
        assert_eq!(fs::read_to_string(cluster.path("runs")).unwrap(), "hello 0027\n".repeat(runs));
    }
}

#[test]
fn an_invalid_transaction_holds_up_only_those_that_have_read_from_it() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/w/source", "old");
    apart(&cluster, || {
        ["cp source first", "cp first second", "echo text > apart", "cp apart after"]
            .iter()
            .for_each(|script| drop(run(b, "", script).ok()));
        assert_eq!(b.get("/w/second"), "old");
        assert_eq!(b.ls("/w").len(), 5);
        assert_eq!(a.ls("/w").len(), 1);
        b.run("sync data --timeout 100ms").fails(75, "pending transactions");
        a.put("/w/source", "new");
    });
    let ids = listed(b, "id");
    assert_eq!(listed(b, "state"), ["invalid", "pending"]);
    assert_eq!(listed(b, "waits_for")[1], ids[0]);
    assert!(b.ok(&format!("txn show {}", ids[0])).contains("/w/source was changed on a"));
    assert_eq!([a.ls("/w"), b.ls("/w")], [["after", "apart", "source"]; 2]);
    assert_eq!(b.metric("pawl_transactions_invalid"), 1.0);
    b.run(&format!("txn repair {} -- true", ids[1])).fails(1, "nothing to repair");

    let repair = format!(
        "pawl --dir b txn repair {} -- sh -c 'cat local/first global/source; cp global/source global/first'",
        ids[0]
    );
    assert_eq!(cluster.sh(&repair), "oldnew");
    eventually("the second is invalid in its turn", || listed(b, "state") == ["invalid"]);
    b.ok(&format!("txn abort {}", ids[1]));
    b.run(&format!("txn abort {}", ids[1])).fails(1, "there is no transaction");
    assert_eq!(a.get("/w/first"), "new");
}

#[test]
fn transactions_that_are_cut_off_are_serializable_among_themselves() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let (b, increment) = (&cluster["b"], "n=$(<counter); sleep 0.1; echo $((n + 1)) > counter");
    b.put("/w/counter", "0");
    apart(&cluster, || {
        std::thread::scope(|scope| {
            (0..4)
                .for_each(|_| drop(scope.spawn(|| run(b, "--on-conflict reexec", increment).ok())))
        });
        assert_eq!(b.get("/w/counter"), "4");
        cluster["a"].put("/w/counter", "10");
    });
    assert_eq!(cluster["a"].get("/w/counter"), "14");
}

#[test]
fn ordinary_writes_on_top_of_a_pending_result_are_never_lost() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    let mount = b.mount("").join("w");
    for (policy, disturbs, names) in
        [("manual", false, 2), ("manual", true, 2), ("abort", true, 2), ("reexec", true, 3)]
    {
        a.put("/w/source", "old");
        apart(&cluster, || {
            run(b, &format!("--on-conflict {policy}"), "mkdir out; cp source out/result").ok();
            fs::write(mount.join("out/result"), "by hand").unwrap();
            fs::write(mount.join("out/notes"), Noise::bytes(1, 100_000)).unwrap();
            b.put("/w/source", "edited");
            b.put("/elsewhere", "as usual");
            b.try_put("/w/out/f --copies 2", &b""[..]).fails(75, "pending transaction");
            b.kill_and_restart();
            let texts = [b.get("/w/out/result"), b.get("/w/source --replica b --entity other")];
            assert_eq!(texts, ["by hand", "old"]);
            disturbs.then(|| a.put("/w/source", "new"));
        });
        assert_eq!([a.get("/w/out/result"), a.get("/w/source")], ["by hand", "edited"], "{policy}");
        a.assert_noise("/w/out/notes", 1, 100_000);
        assert_eq!(a.ls("/w/out").len(), names);
        assert_eq!(listed(b, "id").len(), usize::from(disturbs && policy == "manual"));
        listed(b, "id").iter().for_each(|id| drop(b.ok(&format!("txn abort {id}"))));
        a.ok("rm -r data:/w");
        a.ok("mkdir data:/w");
        b.ok("sync data");
        assert!(!mount.join("out").exists());
    }
}

#[test]
fn an_obsolete_transaction_is_cancelled_unless_its_result_was_used() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put_each(&["/w/old", "/w/new", "/w/log"], "text\n");
    apart(&cluster, || {
        let count = |script: &str| (run(b, "", script).ok(), listed(b, "id").len()).1;
        assert_eq!(["mkdir d", "rmdir d"].map(count), [1, 0]);
        assert_eq!(["cp old out", "rm out; cp new out", "cat new new > out"].map(count), [1, 1, 1]);
        let pending = ["echo 1 >> log", "echo 2 >> log", "cp out copy", "cp new out"].map(count);
        assert_eq!(pending, [2, 3, 4, 5]);
        a.put("/w/old", "only the cancelled one has read this");
    });
    let texts = ["out", "copy", "log"].map(|name| a.get(&format!("/w/{name}")));
    assert_eq!(texts, ["text", "text\ntext", "text\n1\n2"]);
    assert_eq!((listed(b, "id").len(), a.ls("/w").len()), (0, 5));
}

#[test]
fn a_resolver_sees_both_sides_and_what_fails_is_left_to_a_person() {
    let settings = r#"
        [resolvers.both]
        command = ["sh", "-c", "cat global/f local/f > merged && cp merged global/f"]
        [resolvers.broken]
        command = ["sh", "-c", "echo junk > global/g; echo sorry; false"]
    "#;
    skip_unless!(can_mount());
    let cluster = configured(settings).with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    a.ok("mkdir data:/w");
    apart(&cluster, || {
        run(b, "--on-conflict resolver:both", "echo local > f").ok();
        run(b, "--on-conflict resolver:broken", "echo local > g").ok();
        run(b, "--on-conflict reexec", "mkdir h").ok();
        a.put_each(&["/w/f", "/w/g", "/w/h"], "global\n");
    });
    assert_eq!([a.get("/w/f"), a.get("/w/g")], ["global\nlocal", "global"]);
    let reasons = listed(b, "reason");
    assert_eq!(reasons.len(), 2, "{reasons:?}");
    assert!(reasons[0].contains("sorry"), "{reasons:?}");
    assert!(reasons[1].contains("File exists"), "{reasons:?}");
}

#[test]
fn what_was_done_to_a_result_that_has_not_committed_destroys_nothing() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    b.mount("");
    a.put_each(&["/w/only", "/w/source"], "old");
    apart(&cluster, || {
        run(b, "--on-conflict abort", "mv only backup; cat backup source > only").ok();
        run(b, "--on-conflict reexec", "cp source rebuilt").ok();
        run(b, "", "printf valid > kept").ok();
        run(b, "--on-conflict abort", "cat source > kept; cp source dropped").ok();
        cluster.sh("cd mnt/b/w; rm backup; chmod 751 rebuilt dropped");
        a.put("/w/source", "new");
    });
    assert_eq!(a.ls("/w"), ["kept", "only", "rebuilt", "source"]);
    let texts = ["/w/only", "/w/rebuilt", "/w/kept"].map(|path| a.get(path));
    assert_eq!(texts, ["old", "new", "valid"]);
    assert_eq!(cluster.sh("stat -c %a mnt/b/w/rebuilt"), "751");
}

#[test]
fn a_name_whose_removal_is_aborted_outlives_the_removal_of_another_and_keeps_an_edit() {
    let Some(cluster) = working("a,b,c", "a,b,c") else { return };
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    b.mount("");
    cluster.sh(
        "cd mnt/b/w; printf old > source; printf old > f; ln f g; pawl --dir ../../../b sync data",
    );
    c.pause("a,b");
    c.ok("rm data:/w/f");
    b.put("/w/f --copies 2", "edited");
    b.pause("a");
    run(b, "--on-conflict abort", "cat source; rm f").ok();
    b.ok("rm data:/w/g");
    a.put("/w/source", "new");
    b.resume("a");
    eventually("only the second removal has landed", || a.ls("/w") == ["f", "source"]);
    c.resume_and_sync("a,b");
    assert_eq!(a.get("/w/f"), "edited");
}

#[test]
fn a_link_that_comes_and_goes_does_not_make_an_earlier_write_obsolete() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put("/w/f", "old");
    apart(&cluster, || {
        run(b, "", "printf new > f").ok();
        run(b, "", "ln f g; rm g").ok();
    });
    assert_eq!((a.ls("/w"), a.get("/w/f")), (vec!["f".to_owned()], "new".to_owned()));
}

#[test]
fn a_removal_that_has_waited_leaves_a_concurrent_rename_of_another_link() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    b.mount("");
    cluster.sh("cd mnt/b/w; printf text > f; ln f g");
    apart(&cluster, || {
        a.ok("mv data:/w/f data:/w/x");
        // These have the removal outrank the rename.
        (0..3).for_each(|_| b.put("/elsewhere", "text"));
        b.ok("rm data:/w/f");
        run(b, "", "cat g").ok();
        b.ok("rm data:/w/g");
    });
    assert_eq!(a.ls("/w"), ["x"]);
}

#[test]
fn a_removal_that_has_waited_is_in_the_history_though_another_has_overtaken_it() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    b.mount("");
    cluster.sh("cd mnt/b/w; printf text > f; ln f g; ln f h; rm f");
    apart(&cluster, || {
        run(b, "", "cat g").ok();
        b.ok("rm data:/w/g");
        a.ok("rm data:/w/h");
    });
    let history = a.ok("history data:/w/g");
    assert!(history.contains("removed"), "{history}");
}

#[test]
fn a_version_that_a_pending_removal_hides_is_not_replaced_by_a_later_write() {
    let Some(cluster) = working("a,b,c", "a,b,c") else { return };
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/w/f --copies all", "old");
    c.pause("a,b");
    a.put("/w/f --copies 2", "hidden");
    c.put("/w/f", "concurrent");
    a.stop();
    b.await_metric("pawl_replica_up", 2.0);
    run(b, "--on-conflict abort", "rm f").ok();
    c.resume("a,b");
    eventually("the other version shows", || b.try_get("/w/f").stdout == b"concurrent");
    b.put("/w/f", "mine");
    a.start();
    b.ok("sync data --timeout 2m");
    let texts = a.ls("/w").into_iter().map(|name| a.get(&format!("/w/{name}")));
    assert_eq!(BTreeSet::from_iter(texts), ["hidden", "mine"].map(String::from).into());
}

#[test]
fn a_write_that_waits_behind_a_transaction_is_not_overtaken_or_unseen() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put_each(&["/w/data", "/w/other"], "old");
    apart(&cluster, || {
        run(b, "", "echo ran > data").ok();
        b.put("/w/data", "new");
        b.put("/flag", "ready");
        b.try_get("/flag --replica b --entity other").fails(1, "does not exist");
        for terms in ["--replica b", "--consistency same-version"] {
            b.try_get(&format!("/w/data {terms}")).fails(75, "pending transaction");
            b.try_put(&format!("/w/data {terms}"), &b""[..]).fails(75, "pending transaction");
            assert_eq!(b.get(&format!("/w/other {terms}")), "old");
        }
    });
    let texts = [a.get("/flag"), a.get("/w/data"), b.get("/w/data --replica b")];
    assert_eq!(texts, ["ready", "new", "new"]);
}

#[test]
fn a_write_over_a_result_that_is_aborted_also_replaces_what_that_had_replaced() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    ["source", "removed", "replaced"].iter().for_each(|name| a.put(&format!("/w/{name}"), name));
    apart(&cluster, || {
        run(b, "--on-conflict abort", "cat source > removed; cat source > replaced").ok();
        b.ok("rm data:/w/removed");
        b.put("/w/replaced", "mine");
        a.put("/w/source", "new");
    });
    assert_eq!(a.ls("/w"), ["replaced", "source"]);
    assert_eq!((a.get("/w/replaced").as_str(), a.metric("pawl_conflicts")), ("mine", 0.0));
}

#[test]
fn a_repair_has_the_original_work_after_an_invalid_repair_and_without_its_directory() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    let repair = |script: &str| {
        let mut command = b.command(&format!("txn repair {} -- bash -ec", listed(b, "id")[0]));
        Run::new(script, command.arg(script).output().unwrap())
    };
    a.put("/w/source", "old");
    apart(&cluster, || {
        run(b, "--on-conflict manual", "cat source > first; cat source > second").ok();
        a.put("/w/source", "new");
    });
    apart(&cluster, || {
        repair("cat global/source > global/first").ok();
        a.ok("rm -r data:/w");
    });
    [a, b].iter().for_each(|node| node.await_collected());
    b.kill_and_restart();
    repair("cp .local/lost+found/*/second global/").ok();
    b.ok("sync data");
    assert_eq!(a.get("/w/second"), "old");
}

#[test]
fn a_transaction_that_another_node_has_overtaken_is_not_cancelled_into_a_valid_one() {
    let Some(cluster) = working("a,b,c", "a,b,c") else { return };
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put("/w/f --copies all", "old");
    a.stop();
    b.await_metric("pawl_replica_up", 2.0);
    run(b, "--on-conflict manual", "echo pending > f").ok();
    c.put("/w/f --copies 2", "theirs");
    run(b, "--on-conflict manual", "rm f").ok();
    assert_eq!(listed(b, "id").len(), 2);
    a.start();
    eventually("the first is invalid", || listed(b, "state")[0] == "invalid");
    c.ok("sync data");
    assert_eq!((a.ls("/w"), a.get("/w/f")), (vec!["f".to_owned()], "theirs".to_owned()));
}

#[test]
fn a_replica_that_lacks_the_cause_of_an_own_write_still_runs_transactions_alone() {
    let Some(cluster) = working("a,relay,c", "a,c") else { return };
    let [a, relay, c] = cluster.nodes(["a", "relay", "c"]);
    a.declare("/effect");
    a.ok("volume add-replica data relay --only /effect");
    a.sync_and_pause("c");
    a.put("/cause", "text");
    a.put("/effect/theirs", "text");
    c.await_text("/effect/theirs", "text");
    [a, relay].iter().for_each(|node| node.kill());
    // This write follows `/cause`, which c has only heard of.
    c.put("/effect/own", "text");
    run(c, "", "echo text > result");
    assert_eq!(c.get("/w/result"), "text");
}
