//! Sequences of events that chance would hardly ever produce. Each is played on a calm cluster, before the faults begin.
//! Machines 0, 1 and 2 have a replica, and machine 3 is a client.

use std::{rc::Rc, time::Duration};

use pawl_fs::{Changes, Errno, Intent, Position};
use pawl_protocol::{
    consistency::Consistency,
    plan::{Keep, Onto},
    session::Guarantees,
};
use pawl_runtime::{Access, Last, wall_clock};
use pawl_storage::model::{Attributes, CopyAttributes, Kind, Path, VolumeName};
use tokio::time::sleep;

use crate::{
    calamities,
    check::{Assurance, User},
    commands::{entity, get, get_section, path, put, upload},
    content::{FIRST_LARGE, Version},
    disks::volume_name,
    lock_episodes,
    mount::CALLER,
    mount_episodes,
    plan::Episode,
    rest,
    trace::Promise,
    workloads::{LISTS, lists},
    world::World,
};

pub const CLIENT: usize = 3;
/// Long enough for a connection to be given up, and for several sweeps.
const A_WHILE: Duration = Duration::from_secs(25);

pub async fn play(world: &Rc<World>, episode: Episode) {
    match episode {
        Episode::Relay => relay(world).await,
        Episode::Amnesia => amnesia(world).await,
        Episode::Secret => secret(world).await,
        Episode::Undo => undo(world).await,
        Episode::Conflicts => conflicts(world).await,
        Episode::Graft => graft(world).await,
        Episode::Departure => departure(world).await,
        Episode::Removal => removal(world).await,
        Episode::Stranding => stranding(world).await,
        Episode::WriteSkew => write_skew(world).await,
        Episode::Republishing => republishing(world).await,
        Episode::Narrowing => narrowing(world).await,
        Episode::Deliveries => mount_episodes::deliveries(world).await,
        Episode::Bereavement => mount_episodes::bereavement(world).await,
        Episode::Afterthought => mount_episodes::afterthought(world).await,
        Episode::Handover => mount_episodes::handover(world).await,
        Episode::Locking => lock_episodes::play(world).await,
    }
    heal(world).await;
}

pub async fn heal(world: &World) {
    world.network.heal();
    rest::resume_peers(world).await;
    rest::sync(world).await;
}

/// Puts a new file at `at`, on `machine`, and gives its bytes.
pub async fn write(world: &World, machine: usize, at: &str) -> Vec<u8> {
    let bytes = world.new_version(None).bytes();
    put(&*world.volume(machine).await, &entity("writer"), at, &bytes).await.unwrap();
    bytes
}

pub async fn read(world: &World, machine: usize, access: &Access, at: &str) -> Option<Vec<u8>> {
    get(&world.volume(machine).await, access, at).await.unwrap()
}

/// A write reaches machine 2 only by way of machine 1, which has made another write on seeing it.
async fn relay(world: &World) {
    let session =
        |name| Access { consistency: Consistency::Session(Guarantees::ALL), ..entity(name) };
    world.cut(0, 2);
    world.network.set_latency(
        world.machines[1].id(),
        world.machines[2].id(),
        Duration::from_millis(20),
    );
    let cause = write(world, 0, "/eu/cause").await;
    while read(world, 1, &session("relay"), "/eu/cause").await.is_none() {
        sleep(Duration::from_millis(1)).await;
    }
    put(&*world.volume(1).await, &session("relay"), "/us/effect", &cause).await.unwrap();
    while read(world, 2, &session("observer"), "/us/effect").await.is_none() {
        sleep(Duration::from_millis(1)).await;
    }
    let has_cause = read(world, 2, &session("observer"), "/eu/cause").await.is_some();
    world.trace.require(has_cause, Promise::CausalCuts, "an effect is shown without its cause");
}

/// A reader loses power straight after its reads, and then asks a replica that lacks what it has read.
async fn amnesia(world: &World) {
    let (files, laggard) = (["/eu/one", "/eu/two", "/eu/three"], world.machines[1].name());
    for other in [0, 2] {
        world.host(other).admin.pause(laggard, true).await.unwrap();
    }
    for file in files {
        write(world, 0, file).await;
    }
    let machine = world.surroundings.pick(&[0, 0, CLIENT]);
    let at = |replica: usize| Access {
        replica: Some(world.machines[replica].name().clone()),
        ..entity("reader")
    };
    for file in files {
        read(world, machine, &at(0), file).await.unwrap();
    }
    world.cut_power(machine);
    world.machines[machine].start().await;
    for file in files {
        let found = get(&world.volume(machine).await, &at(1), file).await;
        let detail = format_args!("{file} is gone after a power cut");
        world.trace.require(!matches!(found, Ok(None)), Promise::NeverBackwards, detail);
    }
}

/// One side of a partition opens a private file to everyone, while the other writes a secret into it.
async fn secret(world: &World) {
    let (opener, writer) =
        (world.mount(0, entity("opener")).await, world.mount(1, entity("writer")).await);
    let public = world.new_version(None);
    let file = opener.create("/private", 0o600).await.unwrap();
    file.write(Position::At(0), public.bytes()).await.unwrap();
    file.close().await.unwrap();
    rest::sync(world).await;
    world.partition(&[1]);
    let inode = opener.walk("/private").await.unwrap();
    let attributes = Attributes { mode: Some(0o644), ..Attributes::default() };
    inode.filesystem.set(CALLER, inode.id, Changes { attributes, size: None }).await.unwrap();
    let secret = world.new_version(Some(public));
    let file = writer.open("/private", Intent::Write).await.unwrap();
    file.write(Position::At(0), secret.header()).await.unwrap();
    file.close().await.unwrap();
    heal(world).await;
    let tree = get_section(&world.volume(2).await, &entity("reader"), "/").await.unwrap();
    let mode = tree.values().find(|(bytes, _)| *bytes == secret.bytes()).map(|(_, mode)| *mode);
    world.trace.require(
        mode == Some(0o600),
        Promise::NoWiderAccess,
        format_args!("the mode is {mode:?}"),
    );
}

/// A tree is changed and removed, and brought back after several sweeps.
async fn undo(world: &World) {
    let (volume, access) =
        (world.volume(world.surroundings.pick(&[0, CLIENT])).await, entity("writer"));
    let private = |kind| CopyAttributes::without_original(kind, 0o077);
    volume.copy_directory_in(&access, path("/old"), private(Kind::Directory)).await.unwrap();
    for file in ["/old/a", "/old/b", "/old/deep/c"] {
        let body = upload(&volume, &world.new_version(None).bytes()).unwrap();
        volume.copy_in(&access, (path(file), Kind::File), body, private(Kind::File)).await.unwrap();
    }
    rest::sync(world).await;
    let (before, then) = (get_section(&volume, &access, "/old").await.unwrap(), wall_clock());
    sleep(Duration::from_secs(2)).await;
    write(world, 1, "/old/a").await;
    rest::sync(world).await;
    volume.rename(&access, path("/old/b"), path("/old/deep/b")).await.unwrap();
    volume.remove_all(&access, path("/old")).await.unwrap();
    sleep(A_WHILE).await;
    let versions = volume.history(&access, path("/old/a")).await.map(|it| it.len());
    let restored = volume.restore(&access, path("/old"), then).await;
    let is_back = get_section(&volume, &access, "/old").await.is_ok_and(|after| after == before);
    let detail = format_args!("{versions:?} versions; {restored:?}");
    world.trace.require(is_back && matches!(versions, Ok(3..)), Promise::History, detail);
}

/// A link flaps while two nodes write one file, until versions are set aside. Then an operator keeps one node's.
async fn conflicts(world: &World) {
    for _ in 0..world.surroundings.pick(&[1, 7]) {
        world.partition(&[1]);
        write(world, 0, "/disputed").await;
        write(world, 1, "/disputed").await;
        heal(world).await;
    }
    let (volume, access, at) = (world.volume(2).await, entity("operator"), path("/disputed"));
    let listed = volume.conflicts(&access, Path::default()).await.unwrap();
    let conflict = volume.conflict(&access, at.clone()).await.unwrap();
    assert_eq!((listed.len(), volume.local_conflicts().await.unwrap().len()), (1, 1));
    assert_eq!(listed[0].versions.len(), conflict.versions.len());
    let node = world.surroundings.pick(&conflict.nodes()).clone();
    let is_its = |(_, item): &&(Path, pawl_storage::model::Item)| {
        item.origin.as_ref().unwrap().author.node == node
    };
    let chosen =
        read(world, 2, &access, &conflict.versions.iter().find(is_its).unwrap().0.to_string())
            .await;
    let (content, lease) = upload(&volume, chosen.as_ref().unwrap()).unwrap();
    let keep =
        if world.surroundings.chance(0.5) { Keep::Node(node) } else { Keep::Content(content) };
    volume.resolve(&access, at, keep, Some(lease)).await.unwrap();
    let is_resolved = volume.conflicts(&access, Path::default()).await.unwrap().is_empty();
    let is_kept = read(world, 2, &access, "/disputed").await == chosen;
    world.trace.require(
        is_resolved && is_kept,
        Promise::NothingLost,
        "the chosen version is not kept",
    );
}

/// A second volume appears inside the first, is written through a mount, and is taken out again.
async fn graft(world: &World) {
    let (host, inner) = (world.host(0), "inner".parse::<VolumeName>().unwrap());
    host.admin.create_volume(inner.clone(), &[world.machines[1].name().clone()]).await.unwrap();
    let volume = host.volumes.named(&inner).await.unwrap();
    host.admin.graft(inner.clone(), volume_name(), path("/grafted")).await.unwrap();
    let (mount, access) = (world.mount(0, entity("writer")).await, entity("writer"));
    let bytes = world.new_version(None).bytes();
    mount.write_new("/grafted/file", bytes.clone()).await.unwrap();
    assert_eq!(mount.rename("/grafted/file", "/file", Onto::Anything).await, Err(Errno::XDEV));
    let located = host
        .volumes
        .locate(world.volume(0).await, &access, path("/grafted/file"), Last::Enter)
        .await;
    assert_eq!(located.unwrap().1, path("/file"));
    host.admin.ungraft(inner, volume_name()).await.unwrap();
    let is_gone = mount.read("/grafted/file").await == Ok(None);
    let is_kept = get(&volume, &access, "/file").await.unwrap() == Some(bytes);
    world.trace.require(
        is_gone && is_kept,
        Promise::NothingLost,
        "ungrafting has not left the volume as it was",
    );
}

/// A client writes, and is stopped. The replicas must go on collecting while it is away.
async fn departure(world: &World) {
    write(world, CLIENT, "/farewell").await;
    world.stop(CLIENT).await;
    world.machines[CLIENT].is_retired.set(true);
    rest::sync(world).await;
    world.volume(0).await.remove(&entity("writer"), path("/farewell")).await.unwrap();
    rest::check_leftovers(world, &[0, 1, 2]).await;
    world.machines[CLIENT].is_retired.set(false);
    world.machines[CLIENT].start().await;
}

/// A running node is removed, or loses its grant. Its last write is kept, and its mount serves nothing afterwards.
async fn removal(world: &World) {
    let machine =
        if world.plan.has_restricted { CLIENT } else { world.surroundings.pick(&[2, CLIENT]) };
    let (admin, name) = (&world.host(0).admin, world.machines[machine].name());
    let (mount, bytes) =
        (world.mount(machine, entity("writer")).await, world.new_version(None).bytes());
    mount.write_new("/last", bytes.clone()).await.unwrap();
    assert_eq!(admin.prepare_removal(name).await.unwrap().unflushed, Some(Vec::new()));
    if world.plan.has_restricted {
        admin.grant(volume_name(), name, false).await.unwrap();
        sleep(Duration::from_secs(3)).await;
        let is_refused = mount.read("/last").await == Err(Errno::ACCESS);
        world.trace.require(is_refused, Promise::NoWiderAccess, "a node without a grant serves");
    }
    admin.remove_node(name, false).await.unwrap();
    sleep(Duration::from_secs(3)).await;
    let is_refused = mount.read("/last").await == Err(Errno::ACCESS)
        && world.host(machine).status().await.removed;
    world.trace.require(is_refused, Promise::NoWiderAccess, "a removed node serves");
    calamities::destroy(world, machine);
    heal(world).await;
    let is_kept = read(world, 0, &entity("reader"), "/last").await == Some(bytes);
    world.trace.require(is_kept, Promise::NothingLost, "a removed node's last write is gone");
}

/// A client changes a part of a large file through a replica that is then destroyed. It stays away while the others
/// delete the file and sweep. Its write must still bring the whole file back.
async fn stranding(world: &World) {
    let first = FIRST_LARGE + world.new_number();
    let (old, access) = (Version { number: first, first }, entity("writer"));
    put(&*world.volume(0).await, &access, "/large", &old.bytes()).await.unwrap();
    rest::sync(world).await;
    world.partition(&[1, CLIENT]);
    let new = world.new_version(Some(old));
    world.edits.borrow_mut().begin(User { machine: CLIENT, number: usize::MAX }, new, None);
    let doomed = Some(world.machines[1].name().clone());
    let mount = world.mount(CLIENT, Access { replica: doomed, ..entity("stranded") }).await;
    let file = mount.open("/large", Intent::Write).await.unwrap();
    file.write(Position::At(0), new.header()).await.unwrap();
    file.sync().await.unwrap();
    world.edits.borrow_mut().assure(new, Assurance::Synced);
    world.kill(CLIENT);
    calamities::destroy(world, 1);
    world.host(0).admin.remove_node(world.machines[1].name(), true).await.unwrap();
    world.volume(0).await.remove(&access, path("/large")).await.unwrap();
    sleep(A_WHILE).await;
    world.machines[CLIENT].start().await;
}

/// Each side of a partition reads the list that the other appends to, so only one may commit. A later transaction, which has
/// used the pending result, must not make the node forget what that was built from.
async fn write_skew(world: &Rc<World>) {
    let [one, other, ..] = LISTS;
    world.partition(&[1]);
    let steps = [
        (1, &[(one, false), (other, true)][..]),
        (1, &[(other, true)]),
        (0, &[(other, false), (one, true)]),
    ];
    for (machine, lists) in steps {
        let claim = world.volume(machine).await.transactions.claim_new().unwrap();
        lists::transact(world, machine, &claim, lists).await.unwrap();
    }
    world.machines[1].spawn(lists::resolve_invalid(world.clone(), 1));
}

/// A restricted node is cut off, and perhaps restarted, while it gives up a section. What it then writes there must stay.
async fn narrowing(world: &Rc<World>) {
    let (host, node) = (world.host(0), world.machines[CLIENT].name().clone());
    host.admin.add_replica(volume_name(), &node, None, None).await.unwrap();
    rest::sync(world).await;
    for other in &world.machines[..CLIENT] {
        world.network.set_latency(
            other.id(),
            world.machines[CLIENT].id(),
            Duration::from_millis(50),
        );
    }

    world.machines[0].spawn(async move {
        host.admin.add_replica(volume_name(), &node, Some(&[path("/eu")]), None).await.ok();
    });
    sleep(world.surroundings.millis(100..300)).await;
    world.partition(&[CLIENT]);
    if world.surroundings.chance(0.5) {
        world.kill(CLIENT);
        world.machines[CLIENT].start().await;
    }
    sleep(2 * A_WHILE).await;
    let bytes = world.new_version(None).bytes();
    let written = put(&*world.volume(CLIENT).await, &entity("writer"), "/us/late", &bytes).await;
    heal(world).await;
    let is_kept =
        written.is_err() || read(world, 0, &entity("reader"), "/us/late").await == Some(bytes);
    world.trace.require(is_kept, Promise::NothingLost, "a write has gone with its section");
}

/// A client is killed just as a replica takes a write that it had saved. That write is replaced before the client is back.
async fn republishing(world: &World) {
    let (mount, reader) = (world.mount(CLIENT, entity("writer")).await, entity("reader"));
    let (file, saved) = (mount.create("/saved", 0o644).await.unwrap(), world.new_version(None));
    file.sync().await.unwrap();
    world.partition(&[CLIENT]);
    file.write(Position::At(0), saved.bytes()).await.unwrap();
    sleep(Duration::from_secs(2)).await;
    world.network.heal();
    while read(world, 0, &reader, "/saved").await != Some(saved.bytes()) {
        sleep(Duration::from_millis(1)).await;
    }
    world.kill(CLIENT);
    let newer = write(world, 0, "/saved").await;
    world.machines[CLIENT].start().await;
    heal(world).await;
    let is_kept = read(world, 0, &reader, "/saved").await == Some(newer);
    world.trace.require(is_kept, Promise::NeverBackwards, "a saved write is published twice");
}
