//! What a transaction costs.

use std::fs;

use super::{
    Options, Table,
    work::{quiesce, run, timed},
};
use crate::cluster::{Cluster, write_tree};

const UNITS: usize = 60;
const HEADERS: usize = 20;
const TRIVIAL_RUNS: usize = 20;

/// Does the same work on an ordinary mount and inside `pawl run`, on a replica that is not the home.
pub fn transactions(options: &Options) -> Table {
    let mut table = Table::new("Work");
    let cluster = Cluster::empty(&options.pawl, "").with("a,b,c", "a,b,c");
    let (node, sources) = (&cluster["b"], cluster.path("sources"));
    let mount = node.mount("");
    write_tree(&sources, program());
    for number in 0..options.runs {
        let mut columns = ["mount", "`pawl run`"];
        columns.rotate_left(number as usize % 2);
        for column in columns {
            let name = format!("{number}-{}", column.len());
            let directory = mount.join(&name);
            run("cp -r", &[&sources, &directory]);
            let time = |script: &str| {
                node.ok("sync data");
                let mut command = cluster.shell(&format!("cd {}; {script}", directory.display()));
                if column != "mount" {
                    command = node.command(&format!("run data:/{name} -- bash -c"));
                    command.arg(script);
                }
                timed(|| assert!(command.status().unwrap().success()))
            };
            quiesce();
            table.add("`make -j2`, s", column, time("make -sj2"));
            run("env", &[&directory.join("program")]);
            for round in 0..TRIVIAL_RUNS {
                table.add(
                    "one small file written, ms",
                    column,
                    1e3 * time(&format!("echo {round} > f")),
                );
                assert_eq!(fs::read_to_string(directory.join("f")).unwrap(), format!("{round}\n"));
            }
        }
    }
    table
}

/// A program in C, whose every unit includes every header.
fn program() -> impl Iterator<Item = (String, Vec<u8>)> {
    let includes = String::from_iter((0..HEADERS).map(|n| format!("#include \"h{n}.h\"\n")));
    let header = |n| (format!("h{n}.h"), format!("#include <stdio.h>\n#define STEP{n} {n}\n"));
    let unit = move |n| {
        let function = |f| {
            format!("void f{n}_{f}(int x) {{ while (x-- > STEP{f}) printf(\"%d\", x * {n}); }}\n")
        };
        (format!("u{n}.c"), includes.clone() + &String::from_iter((0..HEADERS).map(function)))
    };
    let rest = [
        ("main.c", "int main(void) { return 0; }\n"),
        ("Makefile", "CFLAGS = -O2\nprogram: $(patsubst %.c,%.o,$(wildcard *.c))\n\tcc -o $@ $^\n"),
    ];
    let files = (0..HEADERS).map(header).chain((0..UNITS).map(unit));
    let files = files.chain(rest.map(|(name, text)| (name.to_owned(), text.to_owned())));
    files.map(|(name, text)| (name, text.into_bytes()))
}
