//! A replica that cannot read one of its rows, and starts again with what can be saved.

use std::sync::Arc;

use bytes::Bytes;
use pawl_actors::protocol::outbox::Outbox;
use pawl_storage::{
    Error, Result,
    backend::{Batch, Durability, MetadataBackend, Rows, Snapshot},
    model::{Dot, Update},
    replica::salvage,
};
use rand::seq::IteratorRandom;

use super::{
    Bug,
    disk::MetadataDisk,
    faults,
    history::holds,
    node::{Node, VOLUME},
    world::World,
};

/// Rows of which one is damaged.
#[derive(Clone)]
struct Remains {
    rows: Arc<dyn Snapshot>,
    damaged: Vec<u8>,
}

/// What is not stable need be nowhere else, as long as the log still has it.
pub fn damage(world: &World, index: usize) {
    let (machine, rows) = (&world.machines[index], world.machines[index].replica_disk.snapshot());
    let keys = rows.range(&[], &[u8::MAX]).map(|row| row.unwrap().0);
    let Some(damaged) = keys.choose(&mut *world.rng()) else { return };
    let fresh = MetadataDisk::default();
    let log = salvage(VOLUME, Some(&Remains { rows, damaged }), &fresh).unwrap();
    let held = machine.ledger.borrow().frontier();
    if !faults::is_elsewhere(
        world,
        index,
        &held.beyond(&log.iter().map(Update::vector).sum()).joined(machine.ledger.borrow().heads()),
    ) {
        return;
    }
    world.log(format_args!("{} is salvaged, with {} updates", machine.name, log.len()));
    world.reach(if faults::is_elsewhere(world, index, &held) {
        "replica salvaged"
    } else {
        "only copy salvaged"
    });
    Node::stop(world, index);
    machine.replica_disk.restore(fresh.image());
    machine.view_disk.fail_after(None);
    if !world.has_bug(Bug::AbandonLogs) {
        machine.view_disk.commit(Outbox::adopt(VOLUME, log), Durability::Synced).unwrap();
    }
    machine.set_back(world.now());
    // What is now only in an outbox has yet to be applied, as far as a bounded access is concerned.
    let is_held = |dot: &Dot| world.machines.iter().any(|it| holds(&it.ledger.borrow(), *dot));
    world.history.borrow_mut().applied.retain(|dot, _| is_held(dot));
}

impl Remains {
    fn check(&self, key: &[u8]) -> Result<()> {
        (key != self.damaged)
            .then_some(())
            .ok_or_else(|| Error::Damaged("a bit has flipped".to_owned()))
    }
}

impl MetadataBackend for Remains {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(self.clone())
    }

    fn commit(&self, _: Batch, _: Durability) -> Result<()> {
        unreachable!("what is damaged is only read")
    }
}

impl Snapshot for Remains {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.check(key).and_then(|()| self.rows.get(key))
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        Box::new(
            self.rows
                .range(start, end)
                .map(|row| row.and_then(|row| self.check(&row.0).map(|()| row))),
        )
    }
}
