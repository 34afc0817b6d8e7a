//! Conflicts that nodes resolve by themselves.

use pawl_integration_tests::cluster::{Cluster, eventually, is_root};

use crate::configured;

/// Has `a` and `b` write each file while they are apart. It had the first text before, unless that is empty.
fn diverge(cluster: &Cluster, files: &[(&str, [&str; 3])]) {
    let [a, b] = cluster.nodes(["a", "b"]);
    for (path, [base, ..]) in files.iter().filter(|(_, [base, ..])| !base.is_empty()) {
        a.put(path, base);
    }
    a.sync_and_pause("b");
    for (path, [_, on_a, on_b]) in files {
        a.put(path, "on the way");
        a.put(path, on_a);
        // As an editor saves.
        b.put("/draft", on_b);
        b.ok(&format!("mv data:/draft data:{path}"));
    }
    a.resume_and_sync("b");
}

fn conflicts(cluster: &Cluster) -> Vec<String> {
    let listed = cluster["b"].ok("conflicts list data");
    listed.lines().map(|line| line.split('\t').next().unwrap().to_owned()).collect()
}

#[test]
fn edits_of_different_lines_merge_and_others_are_left() {
    let settings = "[resolvers.text]\npaths = [\"*.txt\"]\nmerge = \"text\"\n[resolvers.logs]\npaths = [\"/logs/*\"]\nmerge = \"lines\"";
    let cluster = configured(settings).with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let apart = ["1\n2\n3\n4\n", "one\n2\n3\n4\n", "1\n2\n3\nfour\n"];
    let appended = ["x\n", "x\nfrom a\n", "x\nfrom b\n"];
    diverge(
        &cluster,
        &[
            ("/d/f.txt", apart),
            ("/f.bin", apart),
            ("/logs/l", appended),
            ("/new.txt", ["", "a", "b"]),
            ("/same.txt", ["1", "a", "b"]),
        ],
    );
    eventually("what can be merged is", || {
        conflicts(&cluster) == ["/f.bin", "/new.txt", "/same.txt"]
    });
    a.ok("sync data");
    for node in [a, b] {
        assert_eq!(node.get("/d/f.txt"), "one\n2\n3\nfour");
        assert!(["x\nfrom a\nfrom b", "x\nfrom b\nfrom a"].contains(&node.get("/logs/l").as_str()));
        node.await_collected();
    }

    // The next conflict is merged against the merge, so a line that was deleted since stays so.
    diverge(&cluster, &[("/d/f.txt", ["", "2\n3\nfour\n", "one\n2\n3\nfour\nfive\n"])]);
    a.await_text("/d/f.txt", "2\n3\nfour\nfive\n");
}

#[test]
fn a_command_runs_as_its_user_within_its_time_and_two_results_come_to_rest() {
    skip_unless!(is_root());
    let resolver = |name: &str, script: &str| {
        format!(
            "[resolvers.{name}]\npaths = [\"*.{name}\"]\nuser = \"nobody\"\ntimeout = \"1s\"\ncommand = [\"sh\", \"-c\", '{script}', \"sh\", \"{{path}}\"]\n"
        )
    };
    let scripts = [
        ("all", r#"id -un; echo "$1"; sort base winner loser"#),
        ("fail", "sleep 1000 & echo sorry $! >&2; false"),
        ("slow", "sleep 100"),
        ("random", "sleep 0.7; echo $$"),
    ];
    let cluster =
        configured(&String::from_iter(scripts.map(|(name, script)| resolver(name, script))))
            .with("a,b", "a,b");
    let texts = ["0\n", "1\n", "2\n"];
    diverge(&cluster, &[("/$(id);x.all", texts), ("/f.fail", texts), ("/f.slow", texts)]);
    cluster["a"].await_text("/$(id);x.all", "nobody\n/$(id);x.all\n0\n1\n2\n");
    eventually("the others have failed", || {
        ["sorry", "took more than 1s"].iter().all(|it| cluster["a"].log().contains(it))
    });
    let log = cluster["a"].log();
    let child = log.split("sorry ").nth(1).unwrap().split(|it: char| !it.is_ascii_digit()).next();
    let command = format!("/proc/{}/cmdline", child.unwrap().parse::<u32>().unwrap());
    eventually("its child has ended", || std::fs::read(&command).unwrap_or_default().is_empty());
    eventually("only those are left", || conflicts(&cluster) == ["/f.fail", "/f.slow"]);

    diverge(&cluster, &[("/f.random", texts)]);
    eventually("both have merged, and stopped", || {
        cluster["a"].log().contains("between the results of resolvers")
            || conflicts(&cluster).len() == 2
    });
    cluster.nodes(["a", "b"]).iter().for_each(|node| node.await_collected());
}
