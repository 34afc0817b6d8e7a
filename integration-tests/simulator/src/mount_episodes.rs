//! The [episodes](crate::episodes) about what programs on a mount rely on.

use std::{
    fs,
    io::{Seek, copy},
    time::Duration,
};

use bytes::Bytes;
use pawl_fs::{Errno, Namespace, Position};
use pawl_runtime::Ending;
use pawl_storage::model::Path;
use rustix::fs::{MemfdFlags, memfd_create};
use tokio::time::sleep;

use crate::{
    commands::{entity, path},
    episodes::{CLIENT, heal, read, write},
    mount::{CALLER, File, Mount},
    rest,
    trace::Promise,
    world::World,
};

/// Each side of a partition adds a name to one directory. On both, the directory's times must then advance.
pub async fn deliveries(world: &World) {
    write(world, 0, "/inbox/first").await;
    rest::sync(world).await;
    world.partition(&[1]);
    let times = async |machine| {
        let inbox =
            world.volume(machine).await.stat(&entity("writer"), path("/inbox")).await.unwrap();
        [inbox.attributes.modified, inbox.attributes.changed]
    };
    let mut before = Vec::new();
    for machine in [0, 1] {
        write(world, machine, &format!("/inbox/{machine}")).await;
        before.push((machine, times(machine).await));
        sleep(Duration::from_secs(1)).await;
    }
    heal(world).await;
    for (machine, before) in before {
        let has_advanced = times(machine).await.into_iter().zip(before).all(|(new, old)| new > old);
        world.trace.require(
            has_advanced,
            Promise::Integrity,
            "a directory has a new name and its old times",
        );
    }
}

/// The only replica that has a client's write dies. The client must go on reading and writing there.
pub async fn bereavement(world: &World) {
    world.partition(&[0, CLIENT]);
    sleep(Duration::from_secs(5)).await;
    let mount = world.mount(CLIENT, entity("writer")).await;
    let bytes = world.new_version(None).bytes();
    // The write depends on this one, so no other replica can take it.
    write(world, 0, "/eu/theirs").await;
    mount.read("/eu/theirs").await.unwrap().unwrap();
    mount.write_new("/eu/mine", bytes.clone()).await.unwrap();
    world.stop(0).await;
    world.network.heal();
    sleep(Duration::from_secs(15)).await;
    let outcome = (mount.read("/eu/mine").await, mount.mkdir("/eu/more").await);
    let detail = format_args!("a client cannot use its own writes: {outcome:?}");
    // A view that has overflowed no longer knows which files need the missing update, and may refuse them all.
    let has_overflowed =
        world.host(CLIENT).status().await.volumes[0].views.iter().any(|it| it.overflowed);
    let is_allowed = |errno| has_overflowed && errno == Errno::STALE;
    let is_right = outcome.0.clone().map_or_else(is_allowed, |read| read == Some(bytes))
        && outcome.1.err().is_none_or(is_allowed);
    world.trace.require(is_right, Promise::AlwaysWritable, detail);
    world.machines[0].start().await;
}

/// The input of a pending transaction is edited on its own node. The edit must replicate at once, and the transaction commit.
pub async fn afterthought(world: &World) {
    let source = write(world, 0, "/eu/source").await;
    rest::sync(world).await;
    world.partition(&[0]);
    let claim = world.volume(1).await.transactions.claim_new().unwrap();
    let transaction = claim.begin(entity("writer"), &path("/eu")).await.unwrap();
    let mount = world.mount(1, transaction.access()).await;
    mount.write_new("/eu/result", mount.read("/eu/source").await.unwrap().unwrap()).await.unwrap();
    claim.end(transaction, (Bytes::new(), false), Ending::Commit).await.unwrap();
    drop((mount, claim));

    let edited = write(world, 1, "/eu/source").await;
    sleep(Duration::from_secs(5)).await;
    let has_spread = read(world, 2, &entity("reader"), "/eu/source").await == Some(edited);
    world.trace.require(
        has_spread,
        Promise::Convergence,
        "a pending transaction holds back an edit",
    );
    heal(world).await;
    sleep(Duration::from_secs(10)).await;
    rest::sync(world).await;
    let has_committed = read(world, 0, &entity("reader"), "/eu/result").await == Some(source);
    world.trace.require(
        has_committed,
        Promise::Convergence,
        "a later edit has made a transaction invalid",
    );
}

/// A node is restarted or killed under open files. Each must have all its bytes afterwards, or after a kill give an error.
pub async fn handover(world: &World) {
    let machine = world.surroundings.pick(&[0, CLIENT]);
    let is_planned = world.surroundings.chance(0.5);
    let (mut log, mut kept_log) = (memory_file(), memory_file());
    let (volumes, root) =
        (world.host(machine).volumes.clone(), (world.volume(machine).await, Path::default()));
    let namespace =
        Namespace::of_directory(volumes, root, entity("writer"), CALLER, log.try_clone().ok());
    let mount = Mount::of(namespace.await.unwrap());
    let mut files: Vec<(&str, File, Vec<u8>)> = Vec::new();
    for name in ["/synced", "/unsynced", "/removed"] {
        let (file, bytes) =
            (mount.create(name, 0o644).await.unwrap(), world.new_version(None).bytes());
        file.write(Position::At(0), bytes.clone()).await.unwrap();
        match name {
            "/synced" => file.sync().await.unwrap(),
            "/removed" => mount.remove(name).await.unwrap(),
            _ => {}
        }
        files.push((name, file, bytes));
    }
    if is_planned {
        if world.surroundings.chance(0.5) {
            world.partition(&[machine]);
        }
        mount.namespace.expect_handover();
        world.stop(machine).await;
    } else {
        world.kill(machine);
    }
    // The tasks of a simulated node outlive it, and must not reach the next node's log.
    log.rewind().and_then(|()| copy(&mut log, &mut kept_log)).unwrap();

    world.machines[machine].start().await;
    let resumed =
        Namespace::resume(world.host(machine).volumes.clone(), entity("writer"), CALLER, kept_log);
    let namespace = resumed.await.unwrap().unwrap();
    heal(world).await;
    for (name, File { inode, handle }, bytes) in
        files.iter().map(|(name, file, bytes)| (*name, file, bytes))
    {
        let filesystem = namespace.of(inode.id);
        let outcome = async {
            filesystem.require_intact(inode.id, *handle)?;
            filesystem.read(inode.id, 0, 1 << 30).await
        };
        let outcome = outcome.await.map(|read| read == *bytes);
        let may_fail = !is_planned && name != "/synced";
        let is_right = outcome == Ok(true) || (may_fail && outcome == Err(Errno::IO));
        world.trace.require(
            is_right,
            Promise::NothingLost,
            format_args!("reading the open file {name} gives {outcome:?}"),
        );
        filesystem.release(inode.id, *handle);
    }
    // After a kill it may be there, and empty.
    Mount::of(namespace.clone()).remove("/unsynced").await.ok();
    namespace.store_all().await.unwrap();
}

fn memory_file() -> fs::File {
    memfd_create("log", MemfdFlags::CLOEXEC).unwrap().into()
}
