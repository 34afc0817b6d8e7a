//! What view consistency costs, on the seven workloads of the thesis's §7.1.

use std::fs;

use super::{
    Options, Table,
    work::{self, chill, run, timed},
};

/// After the modified Andrew benchmark: make directories, copy, examine, read, and compile.
const ANDREW: &str = r#"mkdir -p andrew/{a,b,c}/{d,e,f}; cp -r "$0"/linux/{netfilter,usb} andrew/a
    ls -lR andrew; grep -rc '#' andrew; cd andrew/b
    for n in $(seq 10); do echo "int f$n(void) { return $n; }" > $n.c; cc -c $n.c; done; ar r all.a *.o"#;

/// Each runs in the mount, and `$0` is a local tree.
const WORKLOADS: [(&str, &str); 7] = [
    ("Andrew", ANDREW),
    ("`cp -r` in", r#"cp -r "$0" tree"#),
    ("`cp -r` out", r#"cp -r tree "$0.out""#),
    ("`grep -r`", "grep -rc '#' tree"),
    ("`find`", "find tree"),
    ("`ls -lR`", "ls -lR tree"),
    ("`rm -r`", "rm -r tree andrew"),
];

/// Measures each workload under `eventual` and `view`, from cold, on a replica and on a client.
pub fn views(options: &Options) -> Table {
    let (cluster, mut table) = (options.cluster("a,b,c,client", "a,b,c"), Table::new("Work"));
    for number in 0..options.runs {
        for (node, place) in
            cluster.nodes(["a", "client"]).into_iter().zip(["on a replica", "on a client"])
        {
            // Whichever comes second finds more in the logs, so they take turns.
            let mut levels = ["eventual", "view"];
            levels.rotate_left(number as usize % 2);
            for level in levels {
                let tree = work::fresh_tree(cluster.path("tree"));
                let mount = node.mount(&format!("--consistency {level}"));
                for (name, script) in WORKLOADS {
                    node.ok("sync data");
                    chill();
                    run("grep -rc #", &[&tree]);
                    let script = format!("cd {}; {script}", mount.display());
                    let before = node.requests();
                    let time = timed(|| run("bash -ec", &[&script, &tree]));
                    table.add(&format!("{name} {place}, s"), level, time);
                    if node.name == "client" {
                        table.add(
                            &format!("{name} {place}, requests"),
                            level,
                            node.requests() - before,
                        );
                    }
                }
                run("diff -r", &[&tree, &tree.with_extension("out")]);
                [tree.with_extension("out"), tree]
                    .iter()
                    .for_each(|it| fs::remove_dir_all(it).unwrap());
                node.ok(&format!("unmount {}", mount.display()));
            }
        }
    }
    table
}
