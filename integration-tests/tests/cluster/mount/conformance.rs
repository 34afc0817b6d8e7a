//! Other people's suites, and a local directory, as judges of POSIX behaviour.

use std::{fs, time::Instant};

use pawl_integration_tests::{
    cluster::{Run, has_tools, is_root, report, size},
    model::{Comparison, Local, TimeWatch, USUAL_ERRORS},
};

use super::mounted;

/// The second file system is for the two tests of `EXDEV`.
const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
secondary_fs = "LOCAL"
[settings]
naptime = 0.02
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

const FSX: &str = "
flen = 1048576
[weights]
close_open = 1
read = 10
write = 10
mapread = 10
mapwrite = 10
invalidate = 1
truncate = 5
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
";

#[test]
fn pjdfstest_has_no_failure() {
    let can_run = is_root() && has_tools("pjdfstest");
    let Some(cluster) = can_run.then(|| mounted("a", "a")).flatten() else { return };
    let local = cluster.path("local");
    fs::create_dir(&local).unwrap();
    fs::write(cluster.path("pjdfstest.toml"), PJDFSTEST.replace("LOCAL", local.to_str().unwrap()))
        .unwrap();
    // It cannot build its longest path under a directory whose own has 9 bytes, modulo 127.
    let name = if cluster.path("mnt/a/t").as_os_str().len() % 127 == 9 { "tt" } else { "t" };
    let script =
        format!("mkdir mnt/a/{name}; pjdfstest -c pjdfstest.toml -p $PWD/mnt/a/{name} || true");
    let output = cluster.sh(&script);
    let summary = output.lines().find(|line| line.starts_with("Summary")).unwrap();
    report(summary);
    assert!(summary.contains(" 0 failed") && summary.contains(" 384 passed"), "{output}");
}

fn fsx(node: &str) {
    skip_unless!(has_tools("fsx"));
    let Some(cluster) = mounted("a,b,client", "a,b") else { return };
    let count = size(1500, 100_000);
    fs::write(cluster.path("fsx.toml"), FSX).unwrap();
    let (mut fsx, start) = (
        cluster.shell(&format!("fsx -f fsx.toml -N {count} -S 1 -P . mnt/{node}/f")),
        Instant::now(),
    );
    assert!(Run::new("fsx", fsx.output().unwrap()).ok().contains("A-OK"));
    report(format_args!("{count} operations of fsx on {node} took {:.0?}", start.elapsed()));
    cluster[node].ok("sync data");
    cluster.sh(&format!("cmp mnt/{node}/f mnt/b/f; test $(ls -A mnt/b) = f"));
}

#[test]
fn fsx_passes_on_a_replica() {
    fsx("a");
}

#[test]
fn fsx_passes_on_a_client() {
    fsx("client");
}

#[test]
fn random_operations_do_what_they_do_in_a_local_directory() {
    let Some(cluster) = mounted("a,b,client", "a,b") else { return };
    let mut errors = Vec::new();
    for (seed, node) in (0..4).zip(["a", "client"].into_iter().cycle()) {
        let local = |directory: &str| Local::new(cluster.path(&format!("{directory}/{seed}")));
        let mut both = Comparison::new(seed, local(&format!("mnt/{node}")), local("reference"));
        both.run(1500);
        cluster[node].ok("sync data");
        both.subject = local("mnt/b");
        both.compare_trees("");
        errors.extend(both.errors);
    }
    assert!(USUAL_ERRORS.iter().all(|errno| errors.contains(errno)), "{errors:?}");
}

#[test]
fn nodes_that_take_turns_give_the_results_and_change_the_times_that_one_local_directory_does() {
    let Some(cluster) = mounted("a,b,client", "a,b") else { return };
    let mut errors = Vec::new();
    for seed in 0..size(2, 20) {
        let path = |directory: &str| cluster.path(&format!("{directory}/{seed}"));
        let nodes = [["a", "b"], ["a", "client"]][seed % 2];
        let mut both =
            Comparison::new(seed as u64, Local::new(path("mnt/a")), Local::new(path("reference")));
        let [mut ours, mut theirs] = [(); 2].map(|()| TimeWatch::default());
        for node in nodes.into_iter().cycle().take(30) {
            let root = path(&format!("mnt/{node}"));
            cluster[node].ok("sync data");
            both.subject = Local::new(root.clone());
            // The first look of a turn shows that this node has the times that the other had.
            for step in 0..=20 {
                if step > 0 {
                    both.step();
                }
                if step == 20 {
                    both.close_all();
                }
                assert_eq!(
                    ours.look(&root),
                    theirs.look(&path("reference")),
                    "on {node}, after\n{}",
                    both.history()
                );
                theirs.await_tick();
            }
            cluster[node].ok("sync data");
        }
        both.compare_trees("");
        errors.extend(both.errors);
    }
    assert!(USUAL_ERRORS.iter().all(|errno| errors.contains(errno)), "{errors:?}");
}
