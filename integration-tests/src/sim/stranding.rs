//! A client that changes a part of a file through a replica that is then destroyed, and stays away while the others delete the file.
//! Left to chance, all of that hardly ever happens in one run.

use std::{rc::Rc, time::Duration};

use pawl_actors::protocol::plan::{Operation, Removable};
use pawl_storage::model::{Attributes, Kind, Path};
use tokio::time::sleep;

use super::{
    access::Access,
    editor, faults, reckoning,
    workload::{self, LARGE},
    world::World,
};

/// Does nothing else, so no earlier write holds it up.
const ENTITY: &str = "stranded";
const DOOMED: usize = 1;

/// `None` if the run is not one for it, or some access on the way was refused.
pub async fn strand_an_outbox(world: &Rc<World>) -> Option<()> {
    let (client, doomed) = (world.machines.len() - 1, &world.machines[DOOMED]);
    world.has_stranding.then_some(())?;
    faults::heal(world);
    let (first, path) = (world.node(0)?, Path::parse("large").unwrap());
    let (access, mut lease) = (Access::of(&first, ENTITY), None);
    let content = workload::body_of_size(&first, LARGE, &mut lease);
    let put = Operation::Put(path.clone(), Kind::File, content, Attributes::default());
    first.write(&access, &put, &mut lease).await?;
    sleep(Duration::from_secs(3)).await;

    let others = (0..client).filter(|&other| other != DOOMED);
    let pairs = others.flat_map(|other| [(other, DOOMED), (other, client)]);
    world.weather.borrow_mut().cut =
        pairs.flat_map(|(one, other)| [(one, other), (other, one)]).collect();
    let writer = world.node(client)?;
    let through_doomed = Access { replica: Some(doomed.id), ..Access::of(&writer, ENTITY) };
    editor::edit(&writer, &through_doomed, path.clone()).await?;
    faults::crash(world, client);
    reckoning::destroy(world, DOOMED);

    world.weather.borrow_mut().cut.clear();
    (0..client).for_each(|index| faults::revive(world, index));
    first.write(&access, &Operation::Remove(path.into(), Removable::File), &mut None).await?;
    sleep(Duration::from_secs(10)).await;
    world.reach("outbox stranded by a lost replica");
    Some(())
}
