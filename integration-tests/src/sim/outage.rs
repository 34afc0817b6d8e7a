//! A crash straight after reads that a ceiling has spared their sync, and then the same reads at other replicas.
//! Left to chance, some write nearly always syncs the view in between.

use std::rc::Rc;

use pawl_actors::protocol::reading::Wanted;
use pawl_storage::{model::NodeId, replica::Query};

use super::{access::Access, faults, node::Node, workload, world::World};

/// Does nothing else, so all that it reads is news.
const ONLOOKER: &str = "onlooker";

pub async fn interrupt_reads(world: &Rc<World>) {
    for index in (0..world.founders).filter(|_| world.has_outage) {
        let Some(node) = world.node(index) else { continue };
        look(&node, node.id()).await;
        faults::crash(world, index);
        faults::revive(world, index);
        let Some(node) = world.node(index) else { continue };
        world.weather.borrow_mut().cut.clear();
        for other in world.machines[..world.founders].iter().filter(|it| it.id != node.id()) {
            look(&node, other.id).await;
        }
    }
}

async fn look(node: &Rc<Node>, replica: NodeId) {
    let (layout, access) =
        (&node.world.layout, Access { replica: Some(replica), ..Access::of(node, ONLOOKER) });
    let files = workload::plain_files().map(|it| layout.sections.whole_path(layout.plain, &it));
    for path in files.flat_map(|file| [file.parent(), file]) {
        node.read(&access, Wanted::Paths(vec![Query::at(path)]), None).await;
    }
}
