//! What the kernel is allowed to cache, and what open files see of writes from elsewhere.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use pawl_fs::{Caller, Changes, Errno, Intent, Position};
use pawl_integration_tests::cluster::Noise;
use pawl_protocol::plan::{Onto, Removable};
use pawl_runtime::Access;
use pawl_storage::model::{Attributes, Path};

use crate::mount::{ME, Mount, ROOT};

#[tokio::test]
async fn a_name_that_the_kernel_has_cached_is_refused_once_it_is_stale() {
    let (mount, invalidated) = (Mount::new().await, Arc::new(Mutex::new(Vec::new())));
    let kernel = invalidated.clone();
    mount.fs.on_invalidation(move |id| kernel.lock().push(id));
    mount.put("f", b"one").await;
    let start = Instant::now();
    let old = mount.fs.lookup(ME, ROOT, b"f").await.unwrap();
    let (_, lease) = mount.fs.stat(ME, old.inode).await.unwrap();

    mount.put("next", b"2").await;
    mount
        .volume
        .rename(&Access::default(), Path::parse("/next").unwrap(), Path::parse("/f").unwrap())
        .await
        .unwrap();
    let (stat, was_invalidated) =
        (mount.fs.stat(ME, old.inode).await, invalidated.lock().contains(&old.inode));
    // On a machine that has stalled, the leases have run out by themselves.
    if start.elapsed() < lease.min(old.lease) || start.elapsed().as_millis() < 500 {
        assert_eq!((stat, was_invalidated), (Err(Errno::STALE), true));
    }
    let new = mount.fs.lookup(ME, ROOT, b"f").await.unwrap();
    assert_ne!(new.inode, old.inode);
    assert_eq!(new.stat.size, 1);

    // A file that is not open keeps its inode through an edit.
    mount.put("f", b"three").await;
    assert_eq!(mount.fs.stat(ME, new.inode).await.unwrap().0.size, 5);
    assert!(!mount.fs.keeps_pages(new.inode));
}

#[tokio::test]
async fn an_open_file_keeps_its_version_and_takes_appends() {
    let mount = Mount::new().await;
    let log = Noise::bytes(1, 3 << 20);
    mount.put("f", b"").await;
    let file = mount.open_to("f", Intent::Read).await.unwrap();
    for len in [10, 5000, 2 << 20, 3 << 20] {
        mount.put("f", &log[..len]).await;
        assert_eq!(mount.fs.stat(ME, file.0).await.unwrap().0.size, len as u64);
        assert!(mount.read(file).await == log[..len]);
    }

    let mut rewritten = [&log[..], b"longer"].concat();
    rewritten[1 << 20] ^= 1;
    mount.put("f", &rewritten).await;
    assert_eq!(mount.fs.stat(ME, file.0).await.unwrap().0.size, 3 << 20);
    assert!(mount.read(file).await == log);
    assert!(mount.contents("f").await == rewritten);
}

#[tokio::test]
async fn a_write_through_an_old_handle_keeps_the_other_write_as_a_conflict() {
    let mount = Mount::new().await;
    let mut ours = Noise::bytes(1, 3 << 20);
    mount.put("f", &ours).await;
    let file = mount.open("f").await.unwrap();
    mount.put("f", b"theirs").await;
    assert_eq!(mount.contents("f").await, b"theirs");
    mount.write(file, 0, b"ours").await.unwrap();
    mount.close(file).await.unwrap();

    ours[..4].copy_from_slice(b"ours");
    assert!(mount.contents("f").await == ours);
    let loser = mount.list("").await.unwrap().remove(0);
    assert_eq!(mount.contents(&loser).await, b"theirs");
    assert_eq!(mount.open(&loser).await, Err(Errno::PERM));
    mount.fs.rename(ME, (ROOT, loser.as_bytes()), (ROOT, b"f"), Onto::Anything).await.unwrap();
    assert_eq!(mount.list("").await.unwrap(), ["f"]);
    assert_eq!(mount.contents("f").await, b"theirs");
}

#[tokio::test]
async fn a_write_brings_back_a_file_that_was_deleted_elsewhere_but_not_here() {
    let mount = Mount::new().await;
    let (here, there) =
        (mount.create("here", 0o600).await.unwrap(), mount.create("there", 0o640).await.unwrap());
    mount.fs.remove(ME, (ROOT, b"here"), Removable::File).await.unwrap();
    mount.volume.remove(&Access::default(), Path::parse("there").unwrap()).await.unwrap();
    // Even the tombstones go.
    while mount.host.status().await.volumes[0].local.as_ref().unwrap().tombstones > 0 {
        tokio::task::yield_now().await;
    }
    for file in [here, there] {
        mount.write(file, 0, b"late").await.unwrap();
        mount.close(file).await.unwrap();
    }
    let fresh = mount.again("fresh");
    assert_eq!(fresh.list("").await.unwrap(), ["there"]);
    assert_eq!(fresh.find("there").await.unwrap().1.mode, 0o640);
    assert_eq!(fresh.contents("there").await, b"late");
}

#[tokio::test]
async fn two_mounts_that_append_in_turn_lose_no_line() {
    let first = Mount::new().await;
    let second = first.again("second");
    first.put("log", b"").await;
    let logs = [
        (&first, first.open_to("log", Intent::Append).await.unwrap()),
        (&second, second.open_to("log", Intent::Append).await.unwrap()),
    ];
    for (line, (mount, (id, handle))) in ["a", "b", "c", "d"].into_iter().zip(logs.iter().cycle()) {
        mount.fs.write(ME, *id, Position::NewestEnd, line.into()).await.unwrap();
        mount.fs.flush(ME, *id, *handle).await.unwrap();
    }
    assert_eq!(first.list("").await.unwrap(), ["log"]);
    assert_eq!(first.contents("log").await, b"abcd");
}

#[tokio::test]
async fn a_command_sees_what_its_entity_has_written_to_a_file_that_is_still_open() {
    let mount = Mount::new().await;
    mount.write(mount.create("f", 0o644).await.unwrap(), 0, b"unclosed").await.unwrap();
    let item = mount.volume.stat(&Access::default(), Path::parse("f").unwrap()).await.unwrap();
    assert_eq!(item.size(), 8);
}

#[tokio::test]
async fn two_mounts_of_one_entity_show_what_either_has() {
    let mount = Mount::new().await;
    let twin = mount.again("machine");
    assert!(mount.fs.stat(ME, ROOT).await.unwrap().1.is_zero());
    mount.write(mount.create("f", 0o644).await.unwrap(), 0, b"unclosed").await.unwrap();
    assert_eq!(twin.contents("f").await, b"unclosed");
}

#[tokio::test]
async fn a_writer_does_not_overwrite_an_append_that_it_never_saw() {
    let mount = Mount::new().await;
    mount.put("f", b"first ").await;
    let file = mount.open("f").await.unwrap();
    mount.put("f", b"first theirs").await;
    assert_eq!(mount.find("f").await.unwrap().1.size, 12);
    mount.write(file, 6, b"ours").await.unwrap();
    mount.close(file).await.unwrap();
    assert_eq!(mount.contents("f").await, b"first ours");
    assert_eq!(mount.contents(&mount.list("").await.unwrap()[0]).await, b"first theirs");
}

#[tokio::test]
async fn a_writer_whose_file_lost_a_conflict_is_not_cut_off_by_its_resolution() {
    let mount = Mount::new().await;
    mount.put("f", b"").await;
    let winner = mount.open("f").await.unwrap();
    mount.fs.rename(ME, (ROOT, b"f"), (ROOT, b"g"), Onto::Anything).await.unwrap();
    let loser = mount.create("f", 0o644).await.unwrap();
    mount.write(loser, 0, b"one").await.unwrap();
    mount.fs.sync(ME, loser.0).await.unwrap();
    // The first file comes back, to a name that the second has taken meanwhile.
    let (access, [f, g, h]) =
        (Access::default(), ["f", "g", "h"].map(|it| Path::parse(it).unwrap()));
    mount.volume.rename(&access, f.clone(), h.clone()).await.unwrap();
    mount.volume.rename(&access, g, f.clone()).await.unwrap();
    mount.volume.rename(&access, h, f).await.unwrap();
    mount.write(winner, 0, b"winner").await.unwrap();
    mount.close(winner).await.unwrap();

    let name = mount.list("").await.unwrap().remove(0);
    mount.fs.rename(ME, (ROOT, name.as_bytes()), (ROOT, b"f"), Onto::Anything).await.unwrap();
    mount.write(loser, 3, b" two").await.unwrap();
    mount.close(loser).await.unwrap();
    assert_eq!(mount.again("fresh").contents("f").await, b"one two");
}

#[tokio::test]
async fn a_chmod_of_a_file_that_was_deleted_elsewhere_is_refused_or_kept() {
    let mount = Mount::new().await;
    let (open, closed) =
        (mount.create("open", 0o644).await.unwrap(), mount.create("closed", 0o644).await.unwrap());
    mount.close(closed).await.unwrap();
    for name in ["open", "closed"] {
        mount.volume.remove(&Access::default(), Path::parse(name).unwrap()).await.unwrap();
    }
    let attributes = Attributes { mode: Some(0o600), ..Attributes::default() };
    let chmod = |id| mount.fs.set(ME, id, Changes { attributes, size: None });
    assert_eq!(chmod(closed.0).await, Err(Errno::STALE));
    chmod(open.0).await.unwrap();
    mount.fs.sync(ME, open.0).await.unwrap();
    mount.write(open, 0, b"secret").await.unwrap();
    mount.close(open).await.unwrap();
    assert_eq!(mount.again("fresh").find("open").await.unwrap().1.mode, 0o600);
}

#[tokio::test]
async fn a_working_directory_that_has_moved_is_refused_once_for_each_thread() {
    let mount = Mount::new().await;
    mount.put("d/f", b"").await;
    let (id, _) = mount.find("d").await.unwrap();
    let [from, to] = ["d", "e"].map(|it| Path::parse(it).unwrap());
    mount.volume.rename(&Access::default(), from, to).await.unwrap();
    let mut refused = Vec::new();
    for thread in [1, 2, 1, 2, 1, 2] {
        let opened = mount.fs.open(Caller { thread, ..ME }, id, Intent::Read).await;
        refused.extend(opened.is_err().then_some(thread));
    }
    assert!(refused == [1, 2] || refused == [1], "{refused:?}");
}
