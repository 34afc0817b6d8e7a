//! What destroys one machine's data. Each is as the manual describes it, and so loses no more than the manual allows.
//!
//! | Calamity | The victim |
//! |---|---|
//! | rot | has bits flipped in chunks that another replica has too |
//! | restore | gets its replicas back from an earlier backup, or loses them |
//! | damage | cannot read a row of its replica, and rescues its log |
//! | clone | takes turns with a copy of itself; each has a user of its own |
//! | destruction | is cut off, and in the end destroyed and removed |

use std::{rc::Rc, sync::Arc, time::Duration};

use bytes::Bytes;
use pawl_fs::Errno;
use pawl_protocol::{outbox::Outbox, plan::FileError};
use pawl_runtime::{Access, AccessError};
use pawl_storage::{
    Error, Result,
    backend::{Batch, Durability, MetadataBackend, Rows, Snapshot},
    model::{Path, VolumeId},
    replica::salvage,
};

use crate::{
    check::Assurance,
    commands::{entity, get_section, path},
    disk::MetadataDisk,
    disks::{Disks, volume_name},
    plan::{Calamity, VICTIM},
    rest,
    trace::Promise,
    workloads::{self, REGIONS},
    world::World,
};

pub fn prepare(world: &World) {
    if world.plan.calamity() == Some(Calamity::Clone) {
        world.spare_disks.replace(Some(world.machines[VICTIM].disks().copy()));
    }
}

pub async fn strike(world: &World, calamity: Calamity) {
    let victim = &world.machines[VICTIM];
    if calamity != Calamity::Destruction {
        victim.has_sound_replica.set(false);
    }
    match calamity {
        Calamity::Rot => {
            victim
                .disks()
                .chunks
                .rot(&world.machines[0].disks().chunks, &mut *world.surroundings.rng());
        }
        Calamity::Restore if world.surroundings.chance(0.5) => back_up(world).await,
        Calamity::Restore => restore(world).await,
        Calamity::Damage => damage(world),
        Calamity::Clone => swap(world),
        Calamity::Destruction => (0..world.plan.replicas).for_each(|it| world.cut(VICTIM, it)),
    }
}

async fn back_up(world: &World) {
    let (Some(host), backup) = (world.machines[VICTIM].host(), Disks::default()) else { return };
    if host.back_up(backup.backends(), &|_| ()).await.is_ok() {
        world.spare_disks.replace(Some(backup));
    }
}

async fn restore(world: &World) {
    // It cannot catch up at once then, so that users meet it as it is.
    if let Some(host) = world.machines[VICTIM].host() {
        for other in &world.machines {
            host.admin.pause(other.name(), true).await.ok();
        }
    }
    world.kill(VICTIM);
    let backup = world.spare_disks.take();
    world.trace.reach(if backup.is_some() { "replica restored" } else { "replica emptied" });
    let (backup, disks) =
        (backup.unwrap_or_default(), &mut *world.machines[VICTIM].disks.borrow_mut());
    (disks.replicas, disks.chunks) = (backup.replicas, backup.chunks);
    mark_restored(disks);
}

/// Leaves the mark that `pawl backup` and `pawl salvage` leave.
pub fn mark_restored(disks: &Disks) {
    pawl_runtime::mark_restored(&*disks.views, &[VolumeId::of(&volume_name())]).ok();
}

fn damage(world: &World) {
    world.kill(VICTIM);
    let disks = &mut *world.machines[VICTIM].disks.borrow_mut();
    let (volume, rows) = (VolumeId::of(&volume_name()), disks.replicas.snapshot());
    let Some(first) = rows.range(&volume.0, &[&volume.0[..], &[u8::MAX]].concat()).next() else {
        return;
    };
    let remains = Damaged { rows: rows.clone(), key: first.unwrap().0 };
    let fresh = MetadataDisk::default();
    salvage(VolumeId::SYSTEM, Some(&remains), &fresh).unwrap();
    let log = salvage(volume, Some(&remains), &fresh).unwrap();
    disks.views.commit(Outbox::adopt(volume, log), Durability::Synced).unwrap();
    disks.replicas = fresh.into();
    mark_restored(disks);
    world.trace.reach("replica salvaged");
}

fn swap(world: &World) {
    world.kill(VICTIM);

    let spare = world.spare_disks.take().unwrap();
    spare.set_room(None);
    world.spare_disks.replace(Some(world.machines[VICTIM].disks.replace(spare)));
    world.swaps.set(world.swaps.get() + 1);
    world.trace.reach("clone started");
}

/// Switches `machine` off for good. What its users have written may be lost with it.
pub fn destroy(world: &World, machine: usize) {
    world.trace.event(format_args!("n{machine} is destroyed"));
    world.kill(machine);
    world.machines[machine].is_retired.set(true);
    world.reassess(|author| author.machine == machine, |_| Assurance::Attempted);
}

/// Has a new entity look at the replica of a node that has just started. It may be refused, but not shown an empty volume.
pub fn check_start(world: &Rc<World>, index: usize) {
    if world.plan.calamity().is_none() || index != VICTIM {
        return;
    }
    let world = world.clone();
    world.clone().machines[index].spawn(async move {
        let replica = Some(world.machines[index].name().clone());
        let access = Access { replica, ..entity(&format!("newcomer{}", world.new_number())) };
        let found = world.volume(index).await.stat(&access, path(REGIONS[0])).await;
        let is_missing = matches!(found, Err(AccessError::File(FileError::NotFound(_))));
        world.trace.require(!is_missing, Promise::NothingLost, "a replica shows an empty volume");
    });
}

/// Does what the manual asks of an operator after the calamity.
pub async fn conclude(world: &Rc<World>) {
    rest::resume_peers(world).await;
    match world.plan.calamity() {
        Some(Calamity::Destruction) => {
            let remove =
                async || world.host(0).admin.remove_node(world.machines[VICTIM].name(), true).await;
            rest::eventually(world, Promise::Convergence, 0, remove).await;
        }
        // A write in the outbox of either may depend on one that only the other has.
        Some(Calamity::Clone) => {
            for _ in 0..3 {
                world.volume(VICTIM).await.sync(Duration::from_secs(10)).await.ok();
                swap(world);
                world.machines[VICTIM].start().await;
                rest::resume_peers(world).await;
            }
        }
        // Every write arrives unaided. But an entity may have seen an update that the replica has made by itself, and lost.
        Some(Calamity::Restore) => {
            for machine in world.in_service().repeat(2) {
                let sync = async || match world
                    .volume(machine)
                    .await
                    .sync(Duration::from_secs(10))
                    .await
                {
                    // Such an entity cannot publish its open files either, until its view is forgotten.
                    Err(AccessError::Unpublished(Errno::STALE)) => Ok(()),
                    synced => synced,
                };
                rest::eventually(world, Promise::Convergence, machine, sync).await;
            }
            for &user in &world.users {
                let volume = world.volume(user.machine).await;
                let access = workloads::access_of(world, user);
                let mut is_refused = false;
                for top in ["/"].into_iter().chain(workloads::REGIONS) {
                    is_refused |= matches!(
                        get_section(&volume, &access, top).await,
                        Err(AccessError::Stale(..))
                    );
                }
                if is_refused {
                    volume.forget(&access.entity, &Path::default()).await.unwrap();
                    world.trace.reach("view forgotten");
                }
            }
        }
        // Space must be freed again without anyone running `pawl check`.
        Some(Calamity::Rot) => {
            let sweeps = async || {
                let problems = world.host(VICTIM).status().await.problems;
                problems.into_iter().find(|it| it.contains("the sweeper")).map_or(Ok(()), Err)
            };
            rest::eventually(world, Promise::Bounded, VICTIM, sweeps).await;
        }
        Some(Calamity::Damage) | None => {}
    }
}

/// A store in which one row cannot be read.
#[derive(Clone)]
struct Damaged {
    rows: Arc<dyn Snapshot>,
    key: Vec<u8>,
}

impl Damaged {
    fn check(&self, key: &[u8]) -> Result<()> {
        if key == self.key { Err(Error::Damaged("a bit has flipped".to_owned())) } else { Ok(()) }
    }
}

impl MetadataBackend for Damaged {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(self.clone())
    }

    fn commit(&self, _: Batch, _: Durability) -> Result<()> {
        unreachable!("what is damaged is only read")
    }
}

impl Snapshot for Damaged {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.check(key).and_then(|()| self.rows.get(key))
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        let rows = self.rows.range(start, end);
        Box::new(rows.map(|row| row.and_then(|row| self.check(&row.0).map(|()| row))))
    }
}
