//! Reading the history: after users have gone on for a while, each replica can still show the plain files as they were.

use std::{rc::Rc, time::Duration};

use pawl_storage::{
    body::Chunks,
    model::{Content, Path},
    replica::{Query, Route},
};
use tokio::time::sleep;

use super::{Checker, faults::YEAR, workload, world::World};

pub async fn look_back(world: &Rc<World>) {
    let section = world.layout.plain;
    let nodes = Vec::from_iter(
        (0..world.machines.len()).filter(|_| world.undoes).filter_map(|index| world.node(index)),
    );
    let Some(first) = nodes.first() else { return };
    // A history goes by its writers' clocks, so those are first put right, and ahead of all that any has said.
    let set_clocks = |skew| world.machines.iter().for_each(|machine| machine.skew.set(skew));
    set_clocks(2 * YEAR);
    let (then, state) = (first.wall_clock(), first.state().unwrap());
    let bytes = |chunks: &Chunks, content: Option<Content>| content.map(|it| chunks.read(&it).ok());
    let read = |path: Path| {
        let answer =
            state.answer(&Query::at(Route { base: section.top(), path: path.clone() })).unwrap();
        let found = answer.target();
        (path, bytes(&first.chunks, found.and_then(|(_, item)| item.content)))
    };
    let files = Vec::from_iter(workload::plain_files().map(read));
    set_clocks(3 * YEAR);
    world.remembers.set(true);
    world.troubled.set(true);
    nodes.iter().for_each(workload::start);
    sleep(Duration::from_secs(3)).await;
    world.troubled.set(false);
    sleep(Duration::from_secs(8)).await;
    for node in nodes.iter().filter(|node| node.portion().keeps(section)) {
        for (path, before) in &files {
            let relics = node.state().unwrap().relics((section, path), then, None).unwrap();
            // Only a checkpoint leaves a gap.
            if relics.since > then && world.log_limit < u64::MAX {
                continue;
            }
            world.reach("file read from the history");
            if bytes(&node.chunks, relics.target.and_then(|it| it.item.content)) != *before {
                world.violate(
                    Checker::History,
                    format!("{} does not have {path} as it was", node.machine().name),
                );
            }
        }
    }
    world.remembers.set(false);
    world.settle().await;
}
