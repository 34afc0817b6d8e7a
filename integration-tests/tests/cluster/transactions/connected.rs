//! Transactions that reach the home.

use std::{fs, process::Stdio, thread};

use pawl::{Client, Commit};
use pawl_integration_tests::cluster::{Noise, Process, eventually, is_root, report, size};
use rustix::process::Signal;

use super::{listed, run, working};

/// Does something on `b` in the middle of a script.
const MEANWHILE: &str =
    r#"on_b() { (unset PAWL_TRANSACTION; "$PAWL" --dir "$OUTSIDE/b" "$@"); }; "#;

#[test]
fn three_nodes_that_each_add_one_to_a_counter_lose_no_step() {
    let Some(cluster) = working("a,b,c", "a,b") else { return };
    let rounds = size(15, 100);
    cluster["a"].put("/w/counter --copies all", "0");
    thread::scope(|scope| {
        for node in cluster.nodes(["a", "b", "c"]) {
            scope.spawn(move || {
                for _ in 0..rounds {
                    run(node, "--on-conflict reexec", "n=$(<counter); echo $((n + 1)) > counter")
                        .ok();
                }
            });
        }
    });
    cluster["c"].ok("sync data");
    assert_eq!(cluster["b"].get("/w/counter"), (3 * rounds).to_string());
    assert_eq!((cluster["b"].ls("/w").len(), cluster.mounts().len()), (1, 0));
}

#[test]
fn write_skew_and_phantoms_are_caught_and_unrelated_work_is_not() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.put_each_everywhere(&["/w/x", "/w/y", "/w/d/one"], "on\n");
    let attempt = |script: &str| run(a, "--on-conflict abort", &format!("{MEANWHILE}{script}"));

    attempt("grep -q on y; on_b run data:/w -- sh -c 'grep -q on x && echo off > y'; echo off > x")
        .fails(75, "/w/y was changed on b");
    attempt("n=$(ls d | wc -l); on_b mkdir data:/w/d/two --copies all; echo $n > count")
        .fails(75, "the names in /w/d were changed on b");
    attempt("test ! -e lock; on_b mkdir data:/w/lock --copies all; touch mine")
        .fails(75, "/w/lock was changed on b");
    let removed = attempt("cat d/one; on_b rm data:/w/d/one --copies all; cat d/one > copy");
    assert!(removed.stderr.contains("/w/d/one was changed on b"));
    assert_eq!(b.ls("/w"), ["d", "lock", "x", "y"]);
    assert_eq!(b.get("/w/x"), "on");

    // It does not see the other's write, and a name that it has only listed can have new bytes.
    attempt("ls d; echo new | on_b put - data:/w/other --copies all; cp x mine").ok();
    attempt("ls; echo newer | on_b put - data:/w/other --copies all; cp x mine").ok();
    assert!(listed(a, "id").is_empty() && a.get("/w/mine") == "on");
}

#[test]
fn input_output_signals_and_exit_status_pass_through_and_a_failure_commits_nothing() {
    let Some(cluster) = working("a,client", "a") else { return };
    let [a, client] = cluster.nodes(["a", "client"]);
    let echoed = client.feed("run data:/w -- tee big", Noise::stream(1, 3 << 20));
    assert!(echoed.stdout == Noise::bytes(1, 3 << 20));
    let nested = r#"echo outer > f; "$PAWL" run data:/ -- sh -c 'cat w/f; echo inner > w/g'; cat g; "$PAWL" ls data:/w"#;
    assert_eq!(run(client, "", nested).ok(), "outer\ninner\nbig");
    run(client, "", "echo more >> big; ln big link; mkdir -p d/e; mv f d/e; rm g; chmod 700 d; touch gone; rm gone").ok();
    let shown = run(a, "", "ls -R; stat -c '%h %s' link; stat -c %a d").ok();
    assert_eq!(shown, ".:\nbig\nd\nlink\n\n./d:\ne\n\n./d/e:\nf\n2 3145733\n700");

    run(a, "", "exit 3").fails(3, "");
    a.run("run data:/w -- no-such-program").fails(127, "cannot run");
    a.run("run data:/absent -- true").fails(1, "does not exist");
    a.run("run data:/w --on-conflict resolver:nobody -- true").fails(1, "has no resolver");
    run(a, "", "echo precious > work; exit 4").fails(4, "pawl txn repair");
    a.try_get("/w/work").fails(1, "does not exist");
    let id = listed(a, "id").remove(0);
    a.run(&format!("txn repair {id} -- test -e global/work")).fails(1, "");
    a.ok(&format!("txn repair {id} -- cp local/work global"));
    assert_eq!((client.get("/w/work"), listed(a, "id").len()), ("precious".to_owned(), 0));

    for (signal, code) in [(Signal::TERM, Some(7)), (Signal::KILL, None)] {
        let script = "trap 'exit 7' TERM; echo text > unfinished; echo > $0; while kill -0 $PPID; do sleep 0.05; done";
        let mut command = a.command("run data:/w -- bash -c");
        let mut process = Process(
            command.arg(script).arg(cluster.path("begun")).stderr(Stdio::null()).spawn().unwrap(),
        );
        eventually("it has begun", || fs::remove_file(cluster.path("begun")).is_ok());
        process.signal(signal);
        assert_eq!(process.0.wait().unwrap().code(), code);
    }
    eventually("the work of both is kept", || {
        listed(a, "state") == ["failed", "failed"] && cluster.mounts().is_empty()
    });
}

#[test]
fn an_absolute_path_through_a_mount_stays_inside() {
    let Some(cluster) = working("a", "a").filter(|_| is_root()) else { return };
    let (a, mount) = (&cluster["a"], cluster["a"].mount(""));
    run(a, "", r#"test "$PWD" = "$OUTSIDE/mnt/a/w"; echo text > "$OUTSIDE/mnt/a/f"; exit 9"#)
        .fails(9, "nothing was committed");
    assert!(!mount.join("f").exists());
    run(a, "", r#"echo text > "$OUTSIDE/mnt/a/f""#).ok();
    assert!(mount.join("f").exists());
}

#[test]
fn one_section_is_written_and_any_is_read() {
    let Some(cluster) = working("a,b", "a") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    a.declare("/w,/lib");
    a.put("/lib/f", "text");
    a.ok("volume add-replica data b --only /w");
    b.ok("sync data");
    let copied = run(b, "", "cp ../lib/f f; ! touch ../lib/g");
    assert!(copied.stderr.contains("Read-only file system"));
    copied.ok();
    assert_eq!(a.get("/w/f"), "text");
    let changed = r#"cp ../lib/f g; echo new | "$PAWL" --dir "$OUTSIDE/a" put - data:/lib/f"#;
    run(b, "--on-conflict abort", changed).fails(75, "/lib/f was changed on a");
}

#[test]
fn a_program_begins_commits_and_aborts() {
    let cluster = crate::cluster("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]).map(|node| Client::new(&node.directory));
    let [mut first, mut second, mut third] =
        [&a, &b, &b].map(|client| client.begin("data", "/").unwrap());
    for transaction in [&mut first, &mut second, &mut third] {
        assert!(transaction.read("/d/f").unwrap_err().is_not_found());
        transaction.put("/d/f", Noise::stream(1, 100_000)).unwrap();
        assert_eq!(transaction.list("/d").unwrap()[0].size, 100_000);
    }
    third.abort();
    assert_eq!(cluster["b"].ls("/").len(), 0);
    let outcomes = [second, first].map(|it| it.commit().unwrap());
    assert_eq!(outcomes, [Commit::Committed, Commit::Invalid]);

    cluster["a"].stop();
    let mut offline = b.begin("data", "/").unwrap();
    offline.rename("/d/f", "/g").unwrap();
    let Commit::Pending { id, .. } = offline.commit().unwrap() else { panic!() };
    assert_eq!(listed(&cluster["b"], "id"), [id]);
    cluster["a"].start();
    cluster["b"].ok("sync data");
    cluster["a"].assert_noise("/g", 1, 100_000);
}

#[test]
fn many_files_commit_as_one_in_little_memory() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let (nodes @ [a, b], files) = (cluster.nodes(["a", "b"]), size(8000, 100_000));
    let script = format!("for ((n = 0; n < {files}; n++)); do printf %100d $n > $n; done");
    thread::scope(|scope| {
        let running = scope.spawn(|| run(b, "", &script).ok());
        let has = |name: usize| b.run(&format!("stat data:/w/{name} --replica b")).code == Some(0);
        while !running.is_finished() {
            assert!(!has(0) || has(files - 1) && has(files / 2));
            thread::sleep(std::time::Duration::from_millis(100));
        }
    });
    b.ok("sync data --timeout 5m");
    let counts = [a, b].map(|node| node.ls(&format!("/w --replica {}", node.name)).len());
    assert_eq!(counts, [files; 2]);
    for node in nodes {
        report(format_args!(
            "with {files} files in one transaction, {} peaked at {} MiB",
            node.name,
            node.peak_memory() >> 20
        ));
        assert!(node.peak_memory() < 512 << 20);
    }
}

#[test]
fn work_outlasts_a_rerun_that_fails_and_a_repair_that_only_looks() {
    let Some(cluster) = working("a,b", "a,b") else { return };
    let a = &cluster["a"];
    a.put("/w/in --copies all", "ok");
    let script = "grep -q ok in || exit 3; echo precious > out; echo bad | on_b put - data:/w/in --copies all";
    run(a, "--on-conflict reexec", &format!("{MEANWHILE}{script}")).fails(3, "pawl txn repair");
    let id = listed(a, "id").remove(0);
    a.run(&format!("txn repair {id} -- test -s local/out")).fails(75, "repair or abort it");
    a.ok(&format!("txn repair {id} -- cp local/out global"));
    assert_eq!(a.get("/w/out"), "precious");
}
