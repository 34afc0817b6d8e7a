//! Servers and containers on one node, while another node writes.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::MetadataExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use pawl_integration_tests::cluster::{Http, eventually, has_tools, is_root, size};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::mounted;

#[test]
fn nginx_with_an_open_file_cache_serves_the_bytes_that_its_etag_stands_for() {
    let Some(cluster) = has_tools("nginx").then(|| mounted("a,b", "a,b")).flatten() else { return };
    cluster.sh("printf old > mnt/a/page; pawl --dir a sync data");
    let (_nginx, address) =
        cluster.nginx("open_file_cache max=10; open_file_cache_valid 1s;", "root mnt/b;");
    let mut http = Http::connect(address).unwrap();
    let mut page = || http.send("GET /page", &[], &[]);
    for text in ["new", "a longer page", "tiny"] {
        let etag = page().headers["etag"].clone();
        // An ETag has the time in seconds.
        cluster.sh(&format!(
            "printf '{text}' > mnt/a/page; touch -d @{} mnt/a/page; pawl --dir a sync data",
            text.len()
        ));
        eventually("the ETag changes", || page().headers["etag"] != etag);
        assert_eq!(page().text(), text);
    }
}

#[test]
fn a_name_from_another_node_changes_the_times_of_its_directory_even_if_it_is_older() {
    let Some(cluster) = has_tools("git").then(|| mounted("a,b", "a,b")).flatten() else { return };
    cluster.sh("git init -q mnt/a/repo; cd mnt/a/repo; git config core.untrackedCache true; mkdir src; touch src/old; git add .
        git -c user.name=test -c user.email=test@example.com commit -qm one");
    cluster["a"].sync_and_pause("b");
    cluster.sh("touch mnt/a/repo/src/from-a mnt/b/repo/src/from-b");
    let times = |node: &str| {
        let stat = fs::metadata(cluster.path(&format!("mnt/{node}/repo/src"))).unwrap();
        [(stat.mtime(), stat.mtime_nsec()), (stat.ctime(), stat.ctime_nsec())]
    };
    // Each node has an index of its own, so that only the directory is shared.
    let untracked = |node: &str| {
        cluster.sh(&format!(
        "export GIT_INDEX_FILE=$PWD/index-{node}; cd mnt/{node}/repo; test -e $GIT_INDEX_FILE || git read-tree HEAD; git status --porcelain"
    ))
    };
    let before = ["a", "b"].map(|node| (node, times(node), untracked(node)));

    cluster["a"].resume_and_sync("b");
    for (node, [modified, changed], _) in before {
        eventually("the times advance", || times(node)[0] > modified && times(node)[1] > changed);
        assert_eq!(untracked(node), "?? src/from-a\n?? src/from-b");
    }
}

#[test]
fn a_bind_mount_of_one_file_shows_the_edits_of_another_node() {
    let Some(cluster) = is_root().then(|| mounted("a,b,client", "a,b")).flatten() else { return };
    for node in ["b", "client"] {
        cluster.sh(&format!("echo first > mnt/a/f; pawl --dir a sync data; touch {node}.bound; mount --bind mnt/{node}/f {node}.bound"));
        for text in ["the second", "3"] {
            cluster.sh(&format!("echo {text} > mnt/a/f; pawl --dir a sync data"));
            eventually("the edit shows", || cluster.sh(&format!("cat mnt/{node}/f")) == text);
            assert_eq!(cluster.sh(&format!("cat {node}.bound")), text);
        }
    }
}

#[test]
fn mounts_watches_and_working_directories_outlive_remote_edits_and_refusals() {
    let Some(cluster) = is_root().then(|| mounted("a,b", "a,b")).flatten() else { return };
    cluster.sh("mkdir mnt/a/app; echo shared > mnt/a/app/conf; touch mnt/a/app/watched; pawl --dir a sync data
        echo override > override; mount --bind override mnt/b/app/conf");
    let watcher = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&watcher, cluster.path("mnt/b/app/watched"), WatchFlags::MODIFY).unwrap();
    let output = cluster.sh("top=$PWD; cd mnt/b/app; echo edited | tee $top/mnt/a/app/{conf,watched} > $top/mnt/a/app/new
        pawl --dir $top/a sync data; cat conf watched new; /bin/pwd > /dev/null; echo local >> watched");
    assert_eq!(output, "override\nedited\nedited");
    let mut event = [0; 16];
    assert_eq!(rustix::io::read(&watcher, &mut event), Ok(16));
    assert_eq!(event[4..8], WatchFlags::MODIFY.bits().to_ne_bytes());

    let cluster = crate::cluster("a,client", "a");
    cluster["client"].mount("--wait 200ms");
    cluster.sh("mkdir -p mnt/client/new/cache; mount -t tmpfs none mnt/client/new/cache; touch mnt/client/new/cache/local");
    cluster["client"].ok("sync data");
    cluster["a"].stop();
    eventually("the client refuses", || cluster.try_sh("ls mnt/client/new/cache").code != Some(0));
    cluster["a"].start();
    eventually("the client serves", || cluster.try_sh("ls mnt/client/new").code == Some(0));
    assert_eq!(cluster.sh("ls mnt/client/new/cache"), "local");
}

#[test]
fn opening_never_fails_while_another_node_appends_and_renames() {
    let Some(cluster) = mounted("a,b", "a,b") else { return };
    cluster.sh("touch mnt/a/log mnt/a/swapped; pawl --dir a sync data");
    let is_writing = AtomicBool::new(true);
    thread::scope(|scope| {
        for name in ["mnt/b/log", "mnt/b/swapped"] {
            let (path, is_writing) = (cluster.path(name), &is_writing);
            scope.spawn(move || {
                while is_writing.load(Relaxed) {
                    fs::read(&path).unwrap();
                }
            });
        }
        let script = format!(
            "cd mnt/a; for n in $(seq {}); do echo $n >> log; echo $n > next; mv next swapped; done",
            size(500, 20_000)
        );
        let run = cluster.try_sh(&script);
        is_writing.store(false, Relaxed);
        run.ok();
    });
}

#[test]
fn logrotate_truncates_a_log_that_a_service_on_another_node_keeps_open() {
    let Some(cluster) = has_tools("logrotate").then(|| mounted("a,b", "a,b")).flatten() else {
        return;
    };
    let mut log =
        File::options().create(true).append(true).open(cluster.path("mnt/a/log")).unwrap();
    fs::write(
        cluster.path("rotate.conf"),
        format!("{} {{\ncopytruncate\nrotate 5\n}}\n", cluster.path("mnt/b/log").display()),
    )
    .unwrap();
    for day in ["one", "two", "three"] {
        writeln!(log, "{day}").and_then(|()| log.sync_all()).unwrap();
        cluster.sh("pawl --dir a sync data; logrotate -f -s rotate.state rotate.conf; pawl --dir b sync data");
    }
    writeln!(log, "last").unwrap();
    drop(log);
    assert_eq!(cluster.sh("cd mnt/a; grep . *"), "log:last\nlog.1:three\nlog.2:two\nlog.3:one");
}
