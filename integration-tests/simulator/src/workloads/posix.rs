//! A user who makes the rarer system calls on files of its own, and compares what it reads with what it has done.

use bytes::Bytes;
use pawl_fs::{Allocation, Changes, Errno, Intent, Lock, LockKind, New, Position, Seek};
use pawl_protocol::plan::{Extended, Onto};
use pawl_storage::model::Attributes;

use super::{RARE_CALLS, goes_on};
use crate::{
    commands::entity,
    mount::{CALLER, File, Mount, Result, request},
    trace::Promise,
    world::World,
};

pub async fn run(world: &World, machine: usize) {
    let mount = world.mount(machine, entity("posix")).await;
    while goes_on(world).await {
        let directory = format!("{RARE_CALLS}{}", world.new_number());
        let outcome = work_in(world, &mount, &directory).await;
        world.trace.event(format_args!("n{machine}: {directory}: {outcome:?}"));
    }
    mount.namespace.store_all().await.unwrap();
}

async fn work_in(world: &World, mount: &Mount, directory: &str) -> Result {
    let require = |holds, what| {
        world.trace.require(holds, Promise::Integrity, format_args!("{directory}: {what}"))
    };
    let [first, second, link] =
        ["first", "second", "link"].map(|name| format!("{directory}/{name}"));
    mount.mkdir(directory).await?;
    let (file, mut bytes) = (mount.create(&first, 0o644).await?, Vec::new());
    for _ in 0..6 {
        change(world, &file, &mut bytes).await?;
        require(file.read().await? == bytes, "an open file has other bytes");
    }
    let (filesystem, id) = (&file.inode.filesystem, file.inode.id);
    let (name, value) = (Bytes::from("user.note"), Bytes::from(directory.to_owned()));
    let note = Extended { name: name.clone(), value: Some(value.clone()), exists: None };
    request(&file.inode, filesystem.set_extended(CALLER, id, note)).await?;
    mount.link(&file.inode, &second).await?;
    let symlink = mount.make(&link, New::Symlink(b"first".to_vec())).await?;
    mount.rename(&first, &link, Onto::Exchange).await?;
    require(mount.list(directory).await? == ["first", "link", "second"], "the listing is wrong");
    require(mount.read(&link).await?.as_ref() == Some(&bytes), "a link has other bytes");
    require(filesystem.read_link(CALLER, symlink.id).await? == "first", "the target is wrong");
    require(filesystem.extended(CALLER, id, &name).await? == value, "the attribute is wrong");
    require(filesystem.extended_names(CALLER, id).await? == [name], "the attributes are wrong");
    let data = filesystem.seek(id, 0, Seek::Data).await.unwrap_or(0) as usize;
    require(bytes[..data].iter().all(|&byte| byte == 0), "a hole has data");
    require(
        excludes(&file, mount.open(&second, Intent::Write).await?).await?,
        "a lock excludes nobody",
    );
    require(
        copy(mount, &file, directory).await?.is_none_or(|copied| copied == bytes),
        "a copy has other bytes",
    );
    for path in [&first, &second, &link, directory] {
        mount.remove(path).await?;
    }
    change(world, &file, &mut bytes).await?;
    require(file.read().await? == bytes, "a removed file has other bytes");
    world.trace.reach("rare calls made");
    file.close().await
}

/// Copies `file` into a file without a name, names that, and returns what it then has. `None` if the kernel would copy the bytes.
async fn copy(mount: &Mount, file: &File, directory: &str) -> Result<Option<Vec<u8>>> {
    let (filesystem, at) = (&file.inode.filesystem, mount.walk(directory).await?);
    let (shared, unnamed) = (format!("{directory}/shared"), format!("{directory}/unnamed"));
    let target = mount.create(&shared, 0o644).await?;
    let copied = request(
        &at,
        filesystem.copy_range(CALLER, (file.inode.id, 0), (target.inode.id, 0), u64::MAX),
    )
    .await;
    let bytes = target.read().await?;
    target.close().await?;
    mount.remove(&shared).await?;
    if copied.is_err() {
        return Ok(None);
    }
    let target = mount.create_unnamed(&at).await?;
    target.write(Position::At(0), bytes).await?;
    mount.link(&target.inode, &unnamed).await?;
    target.close().await?;
    let bytes = mount.read(&unnamed).await?;
    mount.remove(&unnamed).await.map(|()| Some(bytes.unwrap_or_default()))
}

/// Makes one change to `file`, and the same to `bytes`.
async fn change(world: &World, file: &File, bytes: &mut Vec<u8>) -> Result {
    let (filesystem, id) = (&file.inode.filesystem, file.inode.id);
    let reach = world.surroundings.pick(&[3000, 3000, 300_000]);
    let start = world.surroundings.below(reach);
    let new = vec![world.new_number() as u8 | 1; 1 + world.surroundings.below(reach)];
    let end = start + new.len();
    match world.surroundings.below(6) {
        0 => {
            let attributes = Attributes { mode: Some(0o4640), ..Attributes::default() };
            let truncate =
                filesystem.set(CALLER, id, Changes { attributes, size: Some(start as u64) });
            request(&file.inode, truncate).await?;
            bytes.resize(start, 0);
        }
        1 => {
            let how = Allocation { zero: true, grow: true };
            request(&file.inode, filesystem.allocate(CALLER, id, start as u64..end as u64, how))
                .await?;
            bytes.resize(end.max(bytes.len()), 0);
            bytes[start..end].fill(0);
        }
        2 => {
            request(&file.inode, filesystem.drop_privileges(id)).await?;
            file.write(Position::NewestEnd, new.clone()).await?;
            bytes.extend(new);
        }
        3 => file.sync().await?,
        _ => {
            file.write(Position::At(start as u64), new.clone()).await?;
            bytes.resize(end.max(bytes.len()), 0);
            bytes[start..end].copy_from_slice(&new);
        }
    }
    Ok(())
}

/// Whether a lock through `one` keeps out a lock through `other`, until it is released.
async fn excludes(one: &File, other: File) -> Result<bool> {
    let (filesystem, id) = (&one.inode.filesystem, one.inode.id);
    let lock = |owner, file: &File, kind, range| Lock {
        is_flock: false,
        owner,
        handle: file.handle,
        process: 1,
        kind,
        range,
    };
    let wanted = lock(2, &other, LockKind::Shared, 8..=20);
    filesystem.try_lock(CALLER, id, &lock(1, one, LockKind::Exclusive, 0..=10)).await?;
    filesystem.try_lock(CALLER, id, &lock(1, one, LockKind::Unlock, 3..=5)).await?;
    let is_excluded = filesystem.test_lock(other.inode.id, &wanted).await?.is_some()
        && filesystem.lock(CALLER, other.inode.id, &wanted, &|| true).await.is_err();
    filesystem.unlock_owner(id, 1);
    match filesystem.try_lock(CALLER, other.inode.id, &wanted).await {
        Err(Errno::AGAIN) => Ok(false),
        locked => locked.map(|()| is_excluded),
    }
}
