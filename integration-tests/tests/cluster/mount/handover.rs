//! Mounts that outlive the node's process.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{
    Cluster, Http, Node, Noise, can_mount, eventually, has_tools, report, size, write_tree,
};
use rustix::{io::Errno, process::Signal};

use super::{compile, mounted};
use crate::{QUICK_SWEEPS, configured};

fn read_all(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn open_files_working_directories_and_locks_outlive_a_planned_restart() {
    skip_unless!(can_mount() && has_tools("flock"));
    let cluster = configured(QUICK_SWEEPS).with("a,client", "a");
    for node in cluster.nodes(["a", "client"]) {
        let directory = node.mount("").join(&node.name);
        fs::create_dir(&directory).unwrap();
        let create = |name| File::create_new(directory.join(name)).unwrap();
        let [mut named, mut removed, locked] = ["named", "removed", "lock"].map(create);
        fs::remove_file(directory.join("removed")).unwrap();
        locked.lock().unwrap();
        let mut waiter =
            cluster.spawn(&format!("cd {}; flock lock touch unlocked", directory.display()));
        let mut bytes = Vec::new();

        let restarts: [fn(&Node); 2] = [
            |node| drop(node.ok("restart")),
            |node| {
                node.stop_with(Signal::USR2);
                node.start();
            },
        ];
        for (seed, restart) in (0..).zip(restarts) {
            let piece = Noise::bytes(seed, 300_000);
            named.write_all(&piece).and_then(|()| removed.write_all(&piece)).unwrap();
            bytes.extend(piece);
            restart(node);
            assert!(matches!(
                File::open(directory.join("lock")).unwrap().try_lock(),
                Err(TryLockError::WouldBlock)
            ));
            for file in [&named, &removed] {
                rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                assert!(read_all(file) == bytes);
            }
        }
        assert!(!directory.join("unlocked").exists());
        locked.unlock().unwrap();
        eventually("the waiter gets the lock", || waiter.0.try_wait().unwrap().is_some());
        node.ok("sync data");
        assert_eq!(cluster["a"].ls(&format!("/{}", node.name)), ["lock", "named", "unlocked"]);
    }
}

#[test]
fn after_a_kill_only_a_descriptor_that_has_lost_writes_gives_errors() {
    let Some(cluster) = mounted("a", "a") else { return };
    let (a, path) = (&cluster["a"], |name| cluster["a"].mount_point().join(name));
    a.put("/read", "text");
    let reader = File::open(path("read")).unwrap();
    let [mut synced, mut unsynced] =
        ["synced", "unsynced"].map(|name| File::create_new(path(name)).unwrap());
    for file in [&mut synced, &mut unsynced] {
        file.write_all(b"one").and_then(|()| file.sync_all()).unwrap();
    }
    synced.lock().unwrap();
    unsynced.lock().unwrap();
    unsynced.write_all(b" two").unwrap();
    a.kill_and_restart();

    assert_eq!(read_all(&reader), b"text");
    synced.write_all(b" two").and_then(|()| synced.sync_all()).unwrap();
    assert_eq!(a.get("/synced"), "one two");
    assert!(
        ["synced", "unsynced"]
            .iter()
            .all(|name| File::open(path(name)).unwrap().try_lock().is_err())
    );
    // On a slow machine, the write may have been published before the kill.
    match rustix::fs::fsync(&unsynced) {
        Ok(()) => assert_eq!(a.get("/unsynced"), "one two"),
        Err(errno) => {
            assert_eq!([Err(errno), rustix::io::write(&unsynced, b"!")], [Err(Errno::IO); 2]);
            assert!(["one", "one two"].contains(&&*cluster.sh("cat mnt/a/unsynced")));
        }
    }
}

#[test]
fn a_restart_that_could_not_succeed_is_refused_and_a_killed_keeper_is_replaced() {
    let Some(cluster) = mounted("a", "a") else { return };
    let a = &cluster["a"];
    let mut file = File::create(cluster.path("mnt/a/f")).unwrap();
    a.configure("nonsense = 1");
    a.run("restart").fails(1, "nonsense");
    a.edit_config(|config| config.replace("nonsense = 1", ""));

    a.kill_keeper();
    a.ok("restart");
    file.write_all(b"text").unwrap();
    a.stop();
    eventually("the keeper ends with the node", || a.keeper().is_none());
    a.run("restart").fails(1, "no node is running");
}

#[test]
fn a_restart_runs_the_program_that_has_replaced_the_old_one() {
    let mut cluster = configured("");
    cluster.add("a", "");
    let _node = cluster.spawn("cp -L bin/pawl installed; top=$PWD; mkdir gone; cd gone; exec $top/installed --dir $top/a serve 2> $top/a.log");
    cluster["a"].await_ok("status");
    let upgrade = |script: &str| {
        cluster.try_sh(&format!("printf '#!/bin/sh\\n{script}' > new; chmod +x new; mv new installed; pawl --dir a restart"))
    };
    // Its working directory does not matter.
    cluster.sh("rmdir gone");
    upgrade(r#"top=${0%%/*}; touch $top/upgraded; cp -L $top/bin/pawl $0.new; mv $0.new $0; exec $0 "$@""#).ok();
    assert!(cluster.path("upgraded").exists());
    upgrade("exit 1").fails(1, "could not start again");
}

/// Runs a copy, a compile and nginx on the mount of `a`, and meanwhile has `interrupt` end and start the node again and again.
/// Whatever reports success must be right. Returns how many copies and compiles have failed.
fn work_through(cluster: &Cluster, interrupt: impl Fn(&Node)) -> usize {
    let content = |number: u64| Noise::bytes(number, 1 << (number % 21));
    write_tree(
        &cluster.path("tree"),
        (0..42).map(|number| (format!("{}/{number}", number % 3), content(number))),
    );
    fs::write(
        cluster.path("main.c"),
        "#include <stdio.h>\nint answer(void);\nint main(void) { printf(\"%d\", answer()); }",
    )
    .unwrap();
    cluster.sh("cp -r tree mnt/a/www; cp main.c mnt/a");
    let (_nginx, address) =
        cluster.nginx("open_file_cache max=20; sendfile on;", "root mnt/a/www;");

    let failures = AtomicUsize::new(0);
    let succeeds = |script: String| {
        let run = cluster.try_sh(&script);
        if run.code != Some(0) {
            eprintln!("{}", run.stderr);
            failures.fetch_add(1, Relaxed);
        }
        run.code == Some(0)
    };
    let copy = |round: usize| {
        if succeeds(format!("cp -a tree mnt/a/copy{round}")) {
            cluster.sh(&format!("diff -r tree mnt/a/copy{round}"));
        }
        cluster.sh(&format!("rm -rf mnt/a/copy{round}"));
    };
    let build = |round: usize| {
        let source = format!("int answer(void) {{ return {round}; }}");
        if succeeds(format!(
            "cd mnt/a; echo '{source}' | dd of=answer.c status=none; TMPDIR=. cc -c main.c answer.c; cc main.o answer.o -o program"
        )) {
            assert_eq!(cluster.sh("mnt/a/program"), round.to_string());
        }
    };
    let browse = |_: usize| {
        let mut http = Http::connect(address).unwrap();
        for number in 0..42 {
            let reply = http.send(&format!("GET /{}/{number}", number % 3), &[], &[]);
            assert!(reply.body == content(number), "{number} gives {}", reply.status);
        }
    };

    let programs: [&(dyn Fn(usize) + Sync); 3] = [&copy, &build, &browse];
    let rounds = programs.map(|_| AtomicUsize::new(0));
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let workers = Vec::from_iter(programs.iter().zip(&rounds).map(|(program, rounds)| {
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    program(rounds.load(Relaxed));
                    rounds.fetch_add(1, Relaxed);
                }
            })
        }));
        let interrupter = || {
            for _ in 0..size(5, 50) {
                interrupt(&cluster["a"]);
                let before = rounds.each_ref().map(|it| it.load(Relaxed));
                let has_moved =
                    |at: usize| rounds[at].load(Relaxed) > before[at] || workers[at].is_finished();
                eventually("every program goes on", || (0..3).all(has_moved));
            }
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(interrupter));
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
    report(format_args!(
        "{} times: {rounds:?} copies, compiles and visits, of which {failures:?} failed",
        size(5, 50)
    ));
    failures.into_inner()
}

#[test]
fn a_copy_a_compile_and_nginx_run_through_planned_restarts_without_an_error() {
    let Some(cluster) = has_tools("cc nginx").then(|| mounted("a,b", "a,b")).flatten() else {
        return;
    };
    assert_eq!(work_through(&cluster, |node| drop(node.ok("restart"))), 0);
}

#[test]
fn a_copy_a_compile_and_nginx_run_through_kills_without_a_wrong_byte_or_a_hang() {
    let Some(cluster) = has_tools("cc nginx").then(|| mounted("a,b", "a,b")).flatten() else {
        return;
    };
    work_through(&cluster, Node::kill_and_restart);
}

#[test]
fn a_mapping_that_has_lost_writes_neither_goes_back_nor_spoils_the_file() {
    const PROGRAM: &str = r#"
        #include <fcntl.h>
        #include <stdio.h>
        #include <stdlib.h>
        #include <sys/mman.h>
        #include <unistd.h>
        int main(int argc, char **commands) {
            int file = open("mnt/a/f", O_RDWR | O_CLOEXEC);
            char *bytes = mmap(0, 3, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
            lockf(file, F_LOCK, 1);
            pwrite(file, bytes[0] == 'o' ? "new" : "", 3, 0);
            kill(atoi(commands[1]), 9);
            system("touch killed; until pawl --dir a status > /dev/null 2>&1; do sleep 0.05; done; cat mnt/a/f > /dev/null");
            bytes[0] = 'N';
            int is_kept = msync(bytes, 3, MS_SYNC) == 0;
            dprintf(1, "%.3s %d ", bytes, is_kept);
            if (!fork()) return dprintf(1, "%d ", (lseek(file = open("mnt/a/f", O_RDWR), 2, SEEK_SET), lockf(file, F_TLOCK, 1)));
            wait(0);
            system("cat mnt/a/f");
        }"#;
    let Some(cluster) = has_tools("cc").then(|| mounted("a", "a")).flatten() else { return };
    let a = &cluster["a"];
    a.put("/f", "old");
    compile(&cluster, "mapper", PROGRAM);
    let mut mapper = cluster.spawn(&format!("./mapper {} > said", a.pid()));
    eventually("the node is killed", || cluster.path("killed").exists());
    a.kill_and_restart();
    mapper.0.wait().unwrap();
    // On a slow machine, the write may have been published before the kill.
    let said = cluster.sh("cat said");
    assert!(["New 0 -1 old", "New 1 0 New"].contains(&&*said), "{said}");
}
