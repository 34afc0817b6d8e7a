//! The [episodes](crate::episodes) about locks.

use std::time::Duration;

use pawl_fs::{Errno, LockKind, Position};
use tokio::time::sleep;

use crate::{
    calamities,
    commands::{entity, path},
    episodes::{CLIENT, heal, read},
    mount::{File, Mount},
    trace::Promise,
    transport::count_requests,
    world::World,
};

const PATIENCE: Option<Duration> = Some(Duration::from_secs(10));

pub async fn play(world: &World) {
    readers(world).await;
    rivals(world).await;
    cut_off_owner(world).await;
    restored_owner(world).await;
}

/// Opens the file at `at` through a new mount on `machine`, and makes it if need be.
async fn open(world: &World, machine: usize, at: &str) -> (Mount, File) {
    let mount = world.mount(machine, entity("locker")).await;
    let file = mount.open_or_create(at).await.unwrap();
    (mount, file)
}

async fn require_refusal(world: &World, file: &File, what: &str) {
    let outcome = file.flock(LockKind::Exclusive, None).await;
    let detail = format_args!("a lock {what} gives {outcome:?}");
    world.trace.require(outcome == Err(Errno::AGAIN), Promise::MutualExclusion, detail);
}

/// Two nodes have a shared lock for longer than a lease lasts. The owner must wait for both.
async fn readers(world: &World) {
    let (_mount, owner) = open(world, 0, "/lock-shared").await;
    owner.flush().await.unwrap();
    heal(world).await;
    let readers = [open(world, 1, "/lock-shared").await, open(world, CLIENT, "/lock-shared").await];
    for (_, reader) in &readers {
        reader.flock(LockKind::Shared, None).await.unwrap();
    }
    sleep(Duration::from_secs(10)).await;
    for (_mount, reader) in readers {
        require_refusal(world, &owner, "beside a reader").await;
        reader.close().await.unwrap();
    }
    owner.flock(LockKind::Exclusive, PATIENCE).await.unwrap();
}

/// Two nodes make a lock file at the same moment.
async fn rivals(world: &World) {
    let both = [open(world, 0, "/lock-new").await, open(world, 1, "/lock-new").await];
    let [one, other] = both.each_ref().map(|(_, file)| file.flock(LockKind::Exclusive, None));
    let outcomes = tokio::join!(biased; one, other);
    let is_exclusive = outcomes != (Ok(()), Ok(()));
    world.trace.require(
        is_exclusive,
        Promise::MutualExclusion,
        "both makers of a file have locked it",
    );
}

/// An owner that is cut off goes on locking, until it hears of a break. The others then have the better version.
async fn cut_off_owner(world: &World) {
    let (_mount, owner) = open(world, 0, "/lock-owned").await;
    owner.flock(LockKind::Exclusive, None).await.unwrap();
    owner.flock(LockKind::Unlock, None).await.unwrap();
    heal(world).await;
    let (_mount, other) = open(world, 2, "/lock-owned").await;
    world.partition(&[0]);
    sleep(Duration::from_secs(10)).await;
    let outcome = count_requests(owner.flock(LockKind::Exclusive, None)).await;
    let detail = format_args!("an owner that is cut off gets {outcome:?}");
    world.trace.require(outcome == (Ok(()), 0), Promise::AlwaysWritable, detail);
    require_refusal(world, &other, "without its owner").await;

    world.volume(2).await.locks.break_at(path("/lock-owned"), false).await.unwrap();
    other.flock(LockKind::Exclusive, None).await.unwrap();
    for (file, bytes) in [(&other, "breaker"), (&owner, "deposed")] {
        file.write(Position::At(0), bytes.into()).await.unwrap();
        file.sync().await.unwrap();
        sleep(Duration::from_secs(1)).await;
    }
    heal(world).await;
    sleep(Duration::from_secs(3)).await;
    let outcome = owner.flock(LockKind::Unlock, None).await;
    let detail = format_args!("the holder of a broken lock is told {outcome:?}");
    world.trace.require(outcome == Err(Errno::IO), Promise::MutualExclusion, detail);
    let shown = read(world, 1, &entity("reader"), "/lock-owned").await;
    let is_right = shown.as_deref() == Some(b"breaker");
    world.trace.require(is_right, Promise::HolderSeesAll, "a deposed owner's version has won");
}

/// A node is restored from a backup in which it owns a file that it has since handed on.
async fn restored_owner(world: &World) {
    let (mount, file) = open(world, 1, "/lock-restored").await;
    file.flock(LockKind::Exclusive, None).await.unwrap();
    file.close().await.unwrap();
    drop(mount);
    heal(world).await;
    let backup = world.machines[1].disks().copy();
    let (_mount, holder) = open(world, 2, "/lock-restored").await;
    holder.flock(LockKind::Exclusive, PATIENCE).await.unwrap();
    heal(world).await;

    world.kill(1);
    world.partition(&[1]);
    calamities::mark_restored(&backup);
    world.machines[1].end_process(backup);
    world.machines[1].start().await;
    let (_mount, file) = open(world, 1, "/lock-restored").await;
    require_refusal(world, &file, "on a restored node").await;
    heal(world).await;
    holder.close().await.unwrap();
    file.flock(LockKind::Exclusive, PATIENCE).await.unwrap();
}
