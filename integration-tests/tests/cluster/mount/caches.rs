//! The kernel's caches never show anything older than has been seen.

use std::{
    fs::{self, File},
    os::unix::fs::{DirEntryExt, MetadataExt},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{Noise, eventually};

use super::mounted;

#[test]
fn warm_caches_show_the_new_size_names_and_bytes_at_once() {
    let Some(cluster) = mounted("a,b,client", "a,b") else { return };
    let a = &cluster["a"];
    for (round, node) in cluster.nodes(["b", "client"]).into_iter().cycle().take(8).enumerate() {
        let path = |name: &str| node.mount_point().join(format!("{round}/{name}"));
        ["changed", "removed", "moved/inner", "open"]
            .iter()
            .for_each(|it| a.put(&format!("/{round}/{it}"), "old"));
        node.ok("sync data");
        for name in ["changed", "removed", "moved/inner", "new"] {
            assert_eq!(fs::read(path(name)).is_ok(), name != "new");
        }
        let mut open = File::open(path("open")).unwrap();

        // Through another node and a sync, or through a command on this one.
        let writer = if round % 4 < 2 { a } else { node };
        ["changed", "new", "open"]
            .iter()
            .for_each(|it| writer.put(&format!("/{round}/{it}"), "fresh"));
        writer.ok(&format!("rm data:/{round}/removed"));
        writer.ok(&format!("mv data:/{round}/moved data:/{round}/elsewhere"));
        if round % 4 < 2 {
            node.ok("sync data");
        }
        for name in ["changed", "new", "open"] {
            assert_eq!(fs::metadata(path(name)).unwrap().len(), 5, "{name} on {}", node.name);
            assert_eq!(fs::read(path(name)).unwrap(), b"fresh");
        }
        for name in ["removed", "moved/inner"] {
            assert_eq!(fs::metadata(path(name)).unwrap_err().kind(), std::io::ErrorKind::NotFound);
        }
        assert_ne!(open.metadata().unwrap().ino(), fs::metadata(path("open")).unwrap().ino());
        assert_eq!(std::io::read_to_string(&mut open).unwrap(), "old");
    }
}

#[test]
fn a_second_read_comes_from_the_kernel() {
    let Some(cluster) = mounted("a", "a") else { return };
    let (a, path, bytes) = (&cluster["a"], cluster.path("mnt/a/f"), Noise::bytes(1, 8 << 20));
    a.try_put("/f", &bytes[..]).ok();
    let requests = |op| {
        a.metric(&format!("pawl_request_duration_seconds_count{{interface=\"mount\",op=\"{op}\""))
    };
    assert!(fs::read(&path).unwrap() == bytes);
    let (reads, questions) = (requests("read"), requests("lookup") + requests("stat"));
    assert!(fs::read(&path).unwrap() == bytes);
    (0..10_000).for_each(|_| assert!(path.exists()));
    assert!(requests("read") < reads + 8.0);
    assert!(requests("lookup") + requests("stat") < questions + 1000.0);
}

#[test]
fn readers_of_a_file_saved_by_rename_never_miss_it_nor_go_back() {
    let Some(cluster) = mounted("a,b,client", "a,b") else { return };
    let save = |n: usize| {
        fs::write(cluster.path("mnt/a/draft"), format!("{n}\n").repeat(1 + n % 3 * 2000)).unwrap();
        fs::rename(cluster.path("mnt/a/draft"), cluster.path("mnt/a/file")).unwrap();
    };
    save(0);
    cluster["a"].ok("sync data");
    let (saving, last) = (AtomicBool::new(true), 300);
    let read = |node: &str| {
        let (path, mut seen) = (cluster.path(&format!("mnt/{node}/file")), vec![0]);
        eventually("the last save shows", || {
            for _ in 0..20 {
                assert!(fs::metadata(&path).unwrap().len() > 0);
                let text = fs::read_to_string(&path).unwrap();
                let n: usize = text.lines().next().unwrap().parse().unwrap();
                let is_whole = text == format!("{n}\n").repeat(1 + n % 3 * 2000);
                assert!(is_whole, "{node} read a torn file");
                assert!(Some(&n) >= seen.last(), "{node} went back to {n}");
                seen.extend((Some(&n) != seen.last()).then_some(n));
            }
            !saving.load(Relaxed) && seen.last() == Some(&last)
        });
        assert!(seen.len() > 10, "{node} fell behind, and saw only {seen:?}");
    };
    thread::scope(|scope| {
        ["a", "b", "client"].into_iter().for_each(|node| _ = scope.spawn(move || read(node)));
        (1..=last).for_each(save);
        saving.store(false, Relaxed);
    });
    assert_eq!(cluster.sh("ls -A mnt/b"), "file");
}

#[test]
fn a_working_directory_outlives_its_move_by_another_node() {
    let Some(cluster) = mounted("a,b", "a,b") else { return };
    let output = cluster.sh(
        "top=$PWD; mkdir -p mnt/a/old/in; echo here > mnt/a/old/in/f; pawl --dir a sync data
        cd mnt/b/old/in; cat f; mv $top/mnt/a/old/in $top/mnt/a/new; pawl --dir $top/b sync data
        cat f; echo written > g; cat $top/mnt/b/new/g",
    );
    assert_eq!(output, "here\nhere\nwritten");
}

#[test]
fn a_file_read_under_a_new_name_is_no_older_under_its_old_one() {
    let Some(cluster) = mounted("a,client", "a") else { return };
    for (name, verb) in [("moved", "mv"), ("linked", "ln")] {
        let output = cluster.sh(&format!(
            "cd mnt; echo the older one > a/{name}; pawl --dir ../a sync data; stat client/{name} > /dev/null
            {verb} a/{name} a/{name}2; echo new > a/{name}2; pawl --dir ../a sync data
            cat client/{name}2; stat -c %s client/{name} 2> /dev/null || echo gone"
        ));
        assert_eq!(output, if verb == "mv" { "new\ngone" } else { "new\n4" });
    }
}

#[test]
fn a_sync_on_another_node_waits_for_what_a_mount_has_just_closed() {
    let Some(cluster) = mounted("a,b", "a,b") else { return };
    for round in 0..10 {
        (0..20)
            .for_each(|n| fs::write(cluster.path(&format!("mnt/a/{round}.{n}")), "text").unwrap());
        cluster["b"].ok("sync data");
        assert_eq!(fs::read(cluster.path(&format!("mnt/b/{round}.19"))).unwrap(), b"text");
    }
}

#[test]
fn a_listing_of_more_files_than_are_kept_leaves_them_all_readable() {
    let Some(cluster) = mounted("a", "a") else { return };
    let path = |n: u32| cluster.path(&format!("mnt/a/{n}"));
    (0..40_000).for_each(|n| fs::write(path(n), n.to_string()).unwrap());
    let listed = fs::read_dir(cluster.path("mnt/a")).unwrap().map(|entry| entry.unwrap());
    assert_eq!(listed.filter(|it| it.ino() == it.metadata().unwrap().ino()).count(), 40_000);
    assert!((0..40_000).step_by(37).all(|n| fs::read_to_string(path(n)).unwrap() == n.to_string()));
}

#[test]
fn a_stream_of_writes_does_not_starve_a_listing() {
    let Some(cluster) = mounted("a", "a") else { return };
    let writing = AtomicBool::new(true);
    let listed = thread::scope(|scope| {
        let names =
            (0..).take_while(|_| writing.load(Relaxed)).map(|n| format!("mnt/a/{}", n % 100));
        scope.spawn(|| names.for_each(|name| fs::write(cluster.path(&name), name).unwrap()));
        let listed = Vec::from_iter((0..30).map(|_| cluster["a"].run("ls data:/ --wait 0s")));
        writing.store(false, Relaxed);
        listed
    });
    listed.into_iter().for_each(|run| drop(run.ok()));
}

#[test]
fn after_a_view_is_imported_warm_caches_show_all_that_it_has_seen() {
    let Some(cluster) = mounted("a,b,client", "a,b") else { return };
    let a = &cluster["a"];
    for node in cluster.nodes(["b", "client"]) {
        let shell = |script: &str| cluster.sh(&format!("n={}; {script}", node.name));
        shell("mkdir mnt/a/$n; echo old | tee mnt/a/$n/{changed,removed}; pawl --dir $n sync data");
        // b's replica never gets the change, so only the view can tell the mount of it.
        a.pause("b");
        let shown = shell(
            "echo the new one > mnt/a/$n/changed; echo added > mnt/a/$n/new; rm mnt/a/$n/removed
             token=$(pawl --dir a view export data); cd mnt/$n/$n
             ls -l > /dev/null; cat * > /dev/null; test -e new || true
             pawl --dir ../../../$n view import data $token
             stat -c %s changed; cat changed new; test ! -e removed; ls",
        );
        assert_eq!(shown, "12\nthe new one\nadded\nchanged\nnew");
        if node.name == "b" {
            assert_eq!(node.get("/b/changed --entity other"), "old");
        }
        a.resume("b");
    }
}

#[test]
fn a_directorys_mode_does_not_go_back_while_files_are_made_in_it() {
    let Some(cluster) = mounted("a,b", "a") else { return };
    let (directory, writing) = (cluster.path("mnt/a/d"), AtomicBool::new(true));
    fs::create_dir(&directory).unwrap();
    let modes = thread::scope(|scope| {
        let names = (0..20_000)
            .take_while(|_| writing.load(Relaxed))
            .map(|n: u32| directory.join(n.to_string()));
        scope.spawn(|| names.for_each(|name| fs::write(name, "").unwrap()));
        cluster.sh("until chmod 700 mnt/b/d; do :; done");
        // Each write from elsewhere has the mount look again.
        let modes = (0..50).map(|n| {
            fs::write(cluster.path("mnt/b/other"), n.to_string()).unwrap();
            fs::metadata(&directory).unwrap().mode() & 0o777
        });
        let modes = Vec::from_iter(modes);
        writing.store(false, Relaxed);
        modes
    });
    assert!(modes.is_sorted_by(|a, b| a >= b) && modes.contains(&0o700), "{modes:?}");
}

#[test]
fn an_older_view_does_not_take_a_directorys_mode_back() {
    let Some(cluster) = mounted("a,b,client", "a,b") else { return };
    let mode = cluster.sh("mkdir mnt/a/d; pawl --dir a sync data; pawl --dir a peer pause b
         chmod 777 mnt/b/d; old=$(pawl --dir b view export data)
         pawl --dir a peer resume b; pawl --dir a sync data; pawl --dir a peer pause b
         chmod 700 mnt/a/d; pawl --dir client stat data:/d --replica a > /dev/null
         pawl --dir client unmount mnt/client; pawl --dir client mount data mnt/client --replica b
         pawl --dir client view import data $old; stat -c %a mnt/client/d");
    assert_eq!(mode, "700");
}

#[test]
fn a_write_made_at_another_replica_does_not_hold_up_the_mounts_own() {
    let Some(cluster) = mounted("a,b,c", "a,b,c") else { return };
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    cluster.sh("mkdir mnt/a/{d,e}; pawl --dir a sync data");
    a.pause("b,c");
    b.pause("c");
    a.put("/e/f --replica b", "elsewhere");
    cluster.sh("ls mnt/a/d");
    b.resume("c");
    a.await_metric("pawl_outbox_updates", 0.0);
    [b, c].iter().for_each(|node| node.kill());
    cluster.sh("echo here > mnt/a/d/new");
    assert_eq!(a.get("/d/new --entity other"), "here");
}

#[test]
fn a_file_that_is_saved_by_rename_without_a_rest_keeps_arriving() {
    let Some(cluster) = mounted("a,b", "a,b") else { return };
    let saved = AtomicUsize::new(0);
    let save = |n: usize| {
        fs::write(cluster.path("mnt/a/draft"), n.to_string()).unwrap();
        fs::rename(cluster.path("mnt/a/draft"), cluster.path("mnt/a/file")).unwrap();
        saved.store(n, Relaxed);
    };
    save(0);
    cluster["a"].ok("sync data");
    let shown =
        || -> usize { fs::read_to_string(cluster.path("mnt/b/file")).unwrap().parse().unwrap() };
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for round in 1..=5 {
                eventually("more is saved", || saved.load(Relaxed) >= 60 * round);
                let newest = saved.load(Relaxed);
                eventually("b has that save", || shown() >= newest);
            }
        });
        (1..).take_while(|_| !reader.is_finished()).for_each(save);
    });
}
