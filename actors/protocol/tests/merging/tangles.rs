//! Seeded work on what a merge has left: conflicts, revived files, and merged directories.
//!
//! In transactions and behind them, it must do what it would have done directly.

use pawl_protocol::seed::Seed;
use pawl_storage::replica::Query;

use crate::{
    node::Node,
    seeds::{below, seeds},
    site::{Site, path},
};

const PATHS: [&str; 7] = ["f", "g", "d", "e", "d/f", "e/f", "d/e"];

/// Runs `count` commands that succeed on `site`, and returns them.
fn act(site: &mut Site, count: usize, seed: &mut Seed) -> String {
    let mut commands = Vec::new();
    while commands.len() < count {
        let [from, to] = [(); 2].map(|()| PATHS[below(seed, PATHS.len())]);
        let exists = site.state.answer(&Query::at(path(from))).unwrap().target().is_some();
        let command = match below(seed, 16) {
            0..3 => format!("put {from} {}", below(seed, 1 << 20)),
            3 if !exists => format!("mkdir {from}"),
            4..7 => format!("rm {from}"),
            7..11 if from != to => format!("mv {from} {to}"),
            11 if from != to => format!("swap {from} {to}"),
            12 | 13 if exists => format!("ln {from} {to}"),
            14 if exists => format!("tag {from} {}", below(seed, 1 << 20)),
            15 => format!("keep {from} {}", ["a", "b"][below(seed, 2)]),
            _ => continue,
        };
        let before = site.state.knowledge.frontier();
        if site.try_run(&command).is_ok() && site.state.knowledge.frontier() != before {
            commands.push(command);
        }
    }
    commands.join("; ")
}

#[test]
fn pending_work_does_what_direct_writes_would() {
    for (number, mut seed) in seeds() {
        let (seed, mut home, mut other) = (&mut seed, Site::new("a", 1), Site::new("b", 2));
        let mut story = format!("seed {number}: [{}]", act(&mut home, below(seed, 4), seed));
        other.pull(&home);
        for site in [&mut home, &mut other] {
            story += &format!(" {}[{}]", site.author.node.clone(), act(site, below(seed, 4), seed));
        }
        home.pull(&other);

        let (mut node, mut direct) = (Node::of(&home), Node::of(&home).site);
        for _ in 0..=below(seed, 4) {
            let is_ordinary = !node.journal.is_empty() && below(seed, 2) == 0;
            let script = act(&mut direct, if is_ordinary { 1 } else { 1 + below(seed, 3) }, seed);
            story += &format!(" {}[{script}]", if is_ordinary { "" } else { "run" });
            _ = if is_ordinary { node.write(&script) } else { Some(node.transact(&script)) };
            assert_eq!(node.tree(), direct.tree(), "{story}");
        }
        assert_eq!((node.certify(&mut home), home.tree()), (vec![], direct.tree()), "{story}");
    }
}
