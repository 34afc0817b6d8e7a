//! Users who count under locks. One counter is in the locked file itself, and two are in other files.

use std::time::Duration;

use pawl_fs::{Errno, Intent, LockKind, Position};
use tokio::time::sleep;

use super::goes_on;
use crate::{
    commands::{Tree, entity},
    mount::{File, Mount, Result},
    rest,
    trace::Promise,
    world::World,
};

pub struct Counter {
    pub lock: &'static str,
    pub file: &'static str,
    /// Whether each holder removes the lock file.
    is_removed: bool,
}

pub const COUNTERS: [Counter; 3] = [
    Counter { lock: "/misc/count", file: "/misc/count", is_removed: false },
    Counter { lock: "/misc/lock", file: "/eu/count", is_removed: false },
    Counter { lock: "/us/lock", file: "/us/count", is_removed: true },
];

/// Whether `path` is one of this workload's files, or a conflict copy of one.
pub fn is_own(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap().trim_start_matches('.');
    name.starts_with("count") || name.starts_with("lock")
}

/// Makes the files, and takes each lock once.
pub async fn prepare(world: &World) {
    let mount = world.mount(0, entity("locker0")).await;
    for (index, counter) in COUNTERS.iter().enumerate() {
        mount.write_new(counter.file, encode(0)).await.unwrap();
        count(world, &mount, 0, index).await.unwrap();
        mount.open(counter.file, Intent::Write).await.unwrap().sync().await.unwrap();
    }
    mount.namespace.store_all().await.unwrap();
}

/// Runs three programs, of which two share a mount.
pub async fn run(world: &World, machine: usize) {
    let one = world.mount(machine, entity("locker0")).await;
    let other = world.mount(machine, entity("locker1")).await;
    let work = async |mount| {
        while goes_on(world).await {
            let index = world.surroundings.below(COUNTERS.len());
            let outcome = count(world, mount, machine, index).await;
            world
                .trace
                .event(format_args!("n{machine}: counts in {}: {outcome:?}", COUNTERS[index].file));
            sleep(world.surroundings.millis(0..1500)).await;
        }
    };
    tokio::join!(biased; work(&one), work(&one), work(&other));
    for mount in [one, other] {
        mount.namespace.store_all().await.unwrap();
    }
}

async fn count(world: &World, mount: &Mount, machine: usize, index: usize) -> Result {
    let counter = &COUNTERS[index];
    let lock = take(world, mount, counter).await?;
    let holder = world.new_number();
    world.trace.event(format_args!("n{machine} has {}", counter.lock));
    world.guarded[index].borrow_mut().enter(holder, machine, &world.trace);
    let outcome = add_one(world, mount, &lock, machine, index).await;
    world.guarded[index].borrow_mut().leave(holder);
    if counter.is_removed {
        mount.remove(counter.lock).await?;
    }
    let is_intact = lock.inode.filesystem.require_intact(lock.inode.id, lock.handle).is_ok();
    let is_excused = world.guarded[index].borrow().may_be_broken;
    world.trace.require(
        is_intact || is_excused,
        Promise::MutualExclusion,
        "a lock that nobody has broken gives EIO",
    );
    if world.surroundings.chance(0.5) {
        lock.flock(LockKind::Unlock, None).await?;
    }
    outcome.and(lock.close().await)
}

/// Opens the lock file, which it makes if need be, and locks it. As on a disk, it then makes sure that the file still has its name.
async fn take(world: &World, mount: &Mount, counter: &Counter) -> Result<File> {
    let patience = world.surroundings.chance(0.7).then_some(Duration::from_secs(4));
    for _ in 0..10 {
        let file = mount.open_or_create(counter.lock).await?;
        if world.surroundings.chance(0.2) {
            file.flock(LockKind::Shared, patience).await?;
            sleep(world.surroundings.millis(0..300)).await;
        }
        file.flock(LockKind::Exclusive, patience).await?;
        if !counter.is_removed || mount.is_at(&file, counter.lock).await? {
            return Ok(file);
        }
    }
    Err(Errno::AGAIN)
}

async fn add_one(
    world: &World,
    mount: &Mount,
    lock: &File,
    machine: usize,
    index: usize,
) -> Result {
    let (counter, guarded) = (&COUNTERS[index], &world.guarded[index]);
    let opened = match counter.file == counter.lock {
        true => None,
        false => Some(mount.open(counter.file, Intent::ReadWrite).await?),
    };
    let file = opened.as_ref().unwrap_or(lock);
    let count = decode(&file.read().await?);
    world.trace.event(format_args!("n{machine} reads {count} in {}", counter.file));
    guarded.borrow().check_read(count, &world.trace);
    let longest = world.surroundings.pick(&[1, 20, 20, 1000]);
    sleep(world.surroundings.millis(0..longest)).await;
    guarded.borrow_mut().begin_write(count + 1);
    file.write(Position::At(0), encode(count + 1)).await?;
    let is_synced = world.surroundings.chance(0.3);
    if is_synced {
        file.sync().await?
    } else {
        file.flush().await?
    }
    guarded.borrow_mut().note_written(count + 1, machine, is_synced);
    Ok(())
}

fn encode(count: u64) -> Vec<u8> {
    count.to_be_bytes().into()
}

fn decode(bytes: &[u8]) -> u64 {
    bytes.try_into().map_or(u64::MAX, u64::from_be_bytes)
}

/// No count is lost, and only a break has led to a conflict.
pub fn check_counts(world: &World, tree: &Tree) {
    for (counter, guarded) in COUNTERS.iter().zip(&world.guarded) {
        let guarded = guarded.borrow();
        guarded.check_read(decode(&tree[counter.file].0), &world.trace);
        let copies = counter.file.replace("/count", "/.count.conflict-");
        let copy = tree.keys().find(|path| path.starts_with(&copies));
        let detail = format_args!("two holders have written at once: {copy:?}");
        world.trace.require(
            copy.is_none() || guarded.may_be_broken,
            Promise::MutualExclusion,
            detail,
        );
    }
}

/// Once the faults have ended, every node can have every lock, and then keeps the others out.
pub async fn check_usable(world: &World) {
    for machine in world.in_service() {
        let mount = world.mount(machine, entity("last-locker")).await;
        for (index, guarded) in world.guarded.iter().enumerate() {
            guarded.borrow_mut().note_exit(machine);
            let count = async || count(world, &mount, machine, index).await;
            rest::eventually(world, Promise::Bounded, machine, count).await;
            guarded.borrow_mut().may_be_broken = false;
        }
        mount.namespace.store_all().await.unwrap();
    }
}
