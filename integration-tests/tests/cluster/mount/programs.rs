//! Unmodified programs. Each works through a client's mount, and is checked through a replica's.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
};

use pawl_integration_tests::cluster::{Cluster, Process, eventually, has_tools, is_root};

use super::mounted;

fn with_tools(tools: &str) -> Option<Cluster> {
    has_tools(tools).then(|| mounted("a,b,client", "a,b"))?
}

pub const GIT: &str = "export HOME=$PWD GIT_CONFIG_NOSYSTEM=1
    git config --global user.name test; git config --global user.email test@example.invalid";

#[test]
fn git_clones_commits_and_collects() {
    let Some(cluster) = with_tools("git") else { return };
    cluster.sh(&format!(
        r#"{GIT}
        git init -q origin
        for n in $(seq 20); do seq $((n * 500)) > origin/file$((n % 7)); git -C origin add .; git -C origin commit -qm $n; done
        git clone -q origin mnt/client/clone
        (cd mnt/client/clone; git mv file1 moved; echo more >> file2; git commit -qam change; git gc -q --prune=now; git fsck --strict)
        pawl --dir client sync data
        cd mnt/b/clone; git fsck --strict; test -z "$(git status --porcelain)"; test $(git rev-list --count HEAD) = 21"#
    ));
}

/// One of everything that a file system can hold, and a command that describes all of it.
const ZOO: &str = r#"
    mkdir -p zoo/deep/er; cd zoo
    seq 100000 > large; : > empty; ln large deep/hard; ln -s ../large deep/soft; mkfifo pipe
    mknod char c 1 3; mknod block b 259 70000; truncate -s 50M sparse; echo end >> sparse
    setfattr -n user.colour -v blue large; setfattr -n trusted.secret -v 0x00ff deep
    chown -h 1234:5678 large deep/soft; chmod 6751 large; chmod 1777 deep; chmod 2750 deep/er
    find . | xargs touch -h -d '2001-02-03 04:05:06.123456789'; touch -d 1960-01-01 empty
    cd ..
    describe() (
        cd $1; find . | sort | xargs stat -c '%N %F %a %u %g %h %t:%T %y'
        find . -type f | sort | xargs sha256sum; find . | sort | xargs getfattr -h -d -m '^(user|trusted)'
    )"#;

#[test]
fn rsync_and_tar_keep_everything() {
    skip_unless!(is_root());
    let Some(cluster) = with_tools("rsync tar setfattr") else { return };
    cluster.sh(&format!(
        r#"{ZOO}
        rsync -aHXS zoo/ mnt/client/rsync/
        mkdir mnt/client/tar
        pack="tar --format=posix --xattrs --xattrs-include=* --numeric-owner -S"
        $pack -C zoo -c . | $pack -C mnt/client/tar -x
        pawl --dir client sync data
        mkdir back; $pack -C mnt/b/tar -c . | $pack -C back -x
        for copy in mnt/{{client,b}}/{{rsync,tar}} back; do diff <(describe zoo) <(describe $copy) >&2; done
        test -z "$(rsync -aHXi zoo/ mnt/b/rsync/)"
        test $(stat -c %b mnt/b/rsync/sparse) -lt 4096
        test $(stat -c %i mnt/a/tar/large) = $(stat -c %i mnt/client/tar/deep/hard)
        pawl --dir a ls -l data:/tar | grep '^p.* pipe' >/dev/null
        if pawl --dir a get data:/tar/pipe - 2> said; then exit 1; fi; grep -q 'is a named pipe' said"#
    ));
}

#[test]
fn make_builds_a_program_that_runs_while_it_is_replaced() {
    let Some(cluster) = with_tools("make cc") else { return };
    let output = cluster.sh(
        r#"cd mnt/client
        for n in $(seq 8); do echo "int f$n(void) { return $n; }" > f$n.c; done
        echo '#include <stdio.h>
            int f1(void), f8(void);
            int main(void) { puts("up"); fflush(stdout); getchar(); printf("%d\n", f1() + f8()); }' > main.c
        printf 'main: $(patsubst %%.c,%%.o,$(wildcard *.c))\n' > Makefile
        make -s -j4; make -q; pawl --dir ../../client sync data
        coproc ../b/main; exec 3<&${COPROC[0]} 4>&${COPROC[1]}; read -r <&3
        echo 'int f1(void) { return 100; }' > f1.c; make -s -j4; pawl --dir ../../client sync data
        ../b/main < /dev/null | tail -1; echo >&4; cat <&3"#,
    );
    assert_eq!(output, "108\n9");
}

#[test]
fn sqlite_takes_concurrent_writers_in_both_modes() {
    let Some(cluster) = with_tools("sqlite3") else { return };
    for mode in ["delete", "wal"] {
        let output = cluster.sh(&format!(
            r#"db=mnt/client/{mode}.db
            sqlite3 $db 'pragma journal_mode={mode}; create table t(v)' > /dev/null
            write() {{ for n in $(seq 15); do echo 'insert into t values(randomblob(3000));'; done | sqlite3 -bail -cmd '.timeout 100000' $db; }}
            write & one=$!; write & two=$!; write; wait $one; wait $two
            pawl --dir client sync data
            sqlite3 mnt/b/{mode}.db 'pragma integrity_check; select count(*) from t'"#
        ));
        assert_eq!(output, "ok\n45");
    }
}

#[test]
fn an_editor_saves_in_place_and_by_rename() {
    let Some(cluster) = with_tools("vim") else { return };
    let output = cluster.sh(
        r#"echo one > mnt/a/note; chmod 640 mnt/a/note; pawl --dir client sync data
        for copy in yes no; do
            vim -u NONE -i NONE -es -c "set writebackup backupskip= backupcopy=$copy" -c "s/$/ $copy/" -c wq mnt/client/note
        done
        sed -i 's/$/ sed/' mnt/client/note; pawl --dir client sync data
        cat mnt/a/note; stat -c %a mnt/a/note; ls -A mnt/a"#,
    );
    assert_eq!(output, "one yes no sed\n640\nnote");
}

#[test]
fn tail_follows_a_log_that_another_node_keeps_open() {
    let Some(cluster) = with_tools("tail") else { return };
    let mut log =
        fs::File::options().create(true).append(true).open(cluster.path("mnt/a/log")).unwrap();
    cluster["a"].ok("sync data");
    let mut tails = ["b", "client"].map(|node| {
        let tail = format!("exec timeout 120 tail -s 0.1 -n +1 -f mnt/{node}/log");
        let mut tail = Process(cluster.shell(&tail).stdout(Stdio::piped()).spawn().unwrap());
        (BufReader::new(tail.0.stdout.take().unwrap()).lines(), tail)
    });
    for width in [10, 5000, 700_000, 10] {
        let line = Vec::from_iter((0..width / 5).map(|n| n.to_string())).join(" ");
        std::io::Write::write_all(&mut log, format!("{line}\n").as_bytes()).unwrap();
        tails.iter_mut().for_each(|(lines, _)| assert!(lines.next().unwrap().unwrap() == line));
    }
    tails.iter_mut().for_each(|(_, tail)| _ = tail.terminate());
}

#[test]
fn flock_excludes_and_its_wait_ends_at_a_signal() {
    let Some(cluster) = has_tools("flock").then(|| mounted("a", "a")).flatten() else { return };
    let held = fs::File::create(cluster.path("mnt/a/lock")).unwrap();
    held.lock().unwrap();
    cluster["a"].put("/lock", "a new version");
    cluster.sh("if flock -n mnt/a/lock true || flock -w 0.2 mnt/a/lock true; then exit 1; fi");
    let [mut killed, mut patient] = [0, 1].map(|_| cluster.spawn("exec flock mnt/a/lock true"));
    eventually("it waits", || {
        let wait = fs::read_to_string(format!("/proc/{}/syscall", killed.0.id())).unwrap();
        fs::read_to_string(format!("/proc/{}/comm", killed.0.id())).unwrap() == "flock\n"
            && !wait.starts_with("running")
    });
    assert!(!killed.terminate().success());
    drop(held);
    eventually("the lock is free", || patient.0.try_wait().unwrap().is_some_and(|it| it.success()));
}

#[test]
fn a_signal_for_a_process_ends_the_wait_of_the_thread_that_gets_it_and_of_no_other() {
    const PROGRAM: &str = r#"
        #define _GNU_SOURCE
        #include <errno.h>
        #include <fcntl.h>
        #include <pthread.h>
        #include <signal.h>
        #include <sys/file.h>
        #include <sys/prctl.h>
        #include <unistd.h>
        volatile int other;
        void handle(int signal) {}
        int wait_for_lock(void) {
            prctl(PR_SET_NAME, "\xff\xfe");
            return flock(open("mnt/a/lock", O_RDONLY), LOCK_EX) ? errno : 0;
        }
        void *waiter(void *_) { return (void *)(long)wait_for_lock(); }
        /* It is given the signal while it cannot take it, so that stays pending for a while. */
        void *sleeper(void *held) {
            other = gettid();
            if (!vfork()) { usleep(100000); kill(other, SIGUSR1); usleep(300000); _exit(0); }
            close((long)held);
        }
        int main() {
            sigset_t set; pthread_t thread; void *error;
            long held = open("mnt/a/lock", O_RDONLY | O_CREAT, 0644);
            flock(held, LOCK_EX);
            sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handle}, 0);
            sigemptyset(&set); sigaddset(&set, SIGUSR1);
            alarm(60);

            pthread_create(&thread, 0, waiter, 0);
            pthread_sigmask(SIG_BLOCK, &set, 0);
            while (pthread_tryjoin_np(thread, &error)) { usleep(100000); kill(getpid(), SIGUSR1); }
            if ((long)error != EINTR) return 1;

            pthread_sigmask(SIG_UNBLOCK, &set, 0);
            pthread_create(&thread, 0, sleeper, (void *)held);
            return wait_for_lock() ? 2 : 0;
        }"#;
    let Some(cluster) = has_tools("cc").then(|| mounted("a", "a")).flatten() else { return };
    fs::write(cluster.path("signals.c"), PROGRAM).unwrap();
    cluster.sh("cc -w -pthread signals.c -o signals; ./signals");
}

#[test]
fn a_mapped_page_does_not_undo_a_write_beside_it() {
    const PROGRAM: &str = r"
        #include <fcntl.h>
        #include <pthread.h>
        #include <sys/mman.h>
        #include <unistd.h>
        void *count(void *page) { for (;;) { ++*(volatile long *)page; usleep(20); } }
        int main(int argc, char **names) {
            int both = open(names[1], O_RDWR | O_CREAT, 0644), writer = open(names[1], O_WRONLY);
            pthread_t thread;
            ftruncate(both, 4096);
            pthread_create(&thread, 0, count, mmap(0, 4096, PROT_WRITE, MAP_SHARED, both, 0));
            for (long n = 1, found; n < 2000; n++)
                if (pwrite(writer, &n, 8, 2048) != 8 || pread(both, &found, 8, 2048) != 8 || found != n)
                    return 1;
        }";
    let Some(cluster) = has_tools("cc").then(|| mounted("a", "a")).flatten() else { return };
    std::fs::write(cluster.path("race.c"), PROGRAM).unwrap();
    cluster.sh("cc -w -pthread race.c -o race; ./race mnt/a/f");
}
