//! The file operations.

use std::{
    collections::BTreeSet,
    fs::File,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use pawl_fs::{Changes, Errno, Intent, New, Seek};
use pawl_integration_tests::{
    cluster::Noise,
    model::{Comparison, Local, USUAL_ERRORS},
};
use pawl_protocol::plan::{Extended, Onto, Removable};
use pawl_runtime::Access;
use pawl_storage::{
    Error, Result,
    backend::{ChunkBackend, MemoryChunks, Room},
    model::{ChunkHash, Kind, Object, Path},
};

use crate::mount::{Blocking, ME, Mount, ROOT};

const MIB: u64 = 1 << 20;

#[test]
fn random_operations_do_what_they_do_in_a_local_directory() {
    let mut errors = Vec::new();
    for seed in 0..30 {
        let directory = tempfile::tempdir().unwrap();
        let mut both = Comparison::new(seed, Blocking::new(), Local::new(directory.path().into()));
        both.run(1000);
        both.subject.mount = both.subject.mount.again("fresh");
        both.compare_trees("");
        errors.extend(both.errors);
    }
    assert!(USUAL_ERRORS.iter().all(|errno| errors.contains(errno)), "{errors:?}");
}

/// Counts what is asked of it, and can be full.
#[derive(Default)]
struct Disk {
    chunks: MemoryChunks,
    full: AtomicU64,
    written: AtomicU64,
    scratches: AtomicU64,
}

/// What `Disk::full` can be: it says so, or else only a write finds out.
const SAYS_FULL: u64 = 1;
const IS_FULL: u64 = 2;

impl ChunkBackend for Disk {
    fn get(&self, hash: ChunkHash) -> Result<Option<Bytes>> {
        self.chunks.get(hash)
    }

    fn put(&self, hash: ChunkHash, bytes: &[u8]) -> Result<()> {
        self.written.fetch_add(bytes.len() as u64, Relaxed);
        if self.full.load(Relaxed) == 0 { self.chunks.put(hash, bytes) } else { Err(Error::Full) }
    }

    fn sync(&self) -> Result<()> {
        self.chunks.sync()
    }

    fn remove(&self, hash: ChunkHash) -> Result<()> {
        self.chunks.remove(hash)
    }

    fn list(&self, first_byte: u8) -> Result<Vec<ChunkHash>> {
        self.chunks.list(first_byte)
    }

    fn room(&self) -> Result<Room> {
        let available = if self.full.load(Relaxed) == SAYS_FULL { 0 } else { 1 << 40 };
        Ok(Room { total: 1 << 40, available })
    }

    fn scratch(&self) -> Result<File> {
        self.scratches.fetch_add(1, Relaxed);
        self.chunks.scratch()
    }
}

async fn on_disk() -> (Mount, Arc<Disk>) {
    let disk = Arc::new(Disk::default());
    (Mount::on(disk.clone()).await, disk)
}

#[tokio::test]
async fn a_full_disk_refuses_growth_and_loses_nothing() {
    let (mount, disk) = on_disk().await;
    let (file, bytes) = (mount.create("f", 0o644).await.unwrap(), Noise::bytes(1, 100_000));
    mount.put("old", &bytes[1..]).await;
    disk.full.store(IS_FULL, Relaxed);
    mount.write(file, 0, &bytes).await.unwrap();
    assert_eq!(mount.close(file).await, Err(Errno::NOSPC));
    assert!(mount.host.status().await.problems[0].contains("not stored yet"));
    let older = mount.volume.stat(&Access::default(), Path::parse("f").unwrap()).await;
    assert!(older.unwrap_err().is_temporary());

    disk.full.store(SAYS_FULL, Relaxed);
    assert_eq!(mount.create("g", 0o644).await, Err(Errno::NOSPC));
    let old = mount.open("old").await.unwrap();
    assert_eq!(mount.write(old, 0, b"x").await, Err(Errno::NOSPC));
    mount.fs.set(ME, old.0, Changes { size: Some(0), ..Changes::default() }).await.unwrap();
    mount.close(old).await.unwrap();
    mount.fs.remove(ME, (ROOT, b"old"), Removable::File).await.unwrap();

    disk.full.store(0, Relaxed);
    mount.volume.sync(std::time::Duration::from_secs(60)).await.unwrap();
    assert!(mount.again("fresh").contents("f").await == bytes);
    assert_eq!(mount.host.status().await.problems, [""; 0]);
}

#[tokio::test]
async fn dirty_data_beyond_its_bound_goes_to_disk() {
    let (mount, disk) = on_disk().await;
    let mut files = Vec::new();
    for name in ["a", "b", "c", "d", "e", "f"] {
        // A file without a name is not published, so it stays dirty however slow the machine.
        let file = mount.create(name, 0o644).await.unwrap();
        mount.fs.remove(ME, (ROOT, name.as_bytes()), Removable::File).await.unwrap();
        files.push((file, Noise::bytes(files.len() as u64, 20 << 20)));
    }
    for offset in (0..20 * MIB).step_by(MIB as usize) {
        for (file, bytes) in &files {
            mount.write(*file, offset, &bytes[offset as usize..][..MIB as usize]).await.unwrap();
        }
    }
    assert!(disk.scratches.load(Relaxed) > 0);
    for (file, bytes) in files {
        assert!(mount.read(file).await == bytes);
    }
    assert_eq!(mount.again("fresh").list("").await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn a_small_write_to_a_large_file_stores_little_and_holes_nothing() {
    let (mount, disk) = on_disk().await;
    mount.put("f", &Noise::bytes(1, 64 << 20)).await;
    let (file, before) = (mount.open("f").await.unwrap(), disk.written.load(Relaxed));
    mount.write(file, 30 * MIB, b"middle").await.unwrap();
    mount.write(file, 1 << 50, b"end").await.unwrap();
    mount.fs.sync(ME, file.0).await.unwrap();
    assert!(disk.written.load(Relaxed) - before < 2 * MIB);
    assert!(mount.find("f").await.unwrap().1.data < 66 * MIB);

    let hole = mount.fs.seek(file.0, 0, Seek::Hole).await.unwrap();
    assert!((64 * MIB..65 * MIB).contains(&hole));
    let data = mount.fs.seek(file.0, hole, Seek::Data).await.unwrap();
    assert!(((1 << 50) - MIB..=1 << 50).contains(&data));
    assert_eq!(mount.fs.read(file.0, (1 << 50) - 1, 10).await.unwrap(), b"\0end");
    assert_eq!(mount.write(file, i64::MAX as u64, b"x").await, Err(Errno::FBIG));
}

#[tokio::test]
async fn a_listing_gives_each_name_that_stays_exactly_once() {
    let mount = Mount::new().await;
    let make = async |name: String| {
        mount.fs.make(ME, (ROOT, name.as_bytes()), New::Empty(Kind::Fifo, 0o644)).await.unwrap();
    };
    for n in 0..1500 {
        make(format!("{n:04}")).await;
    }
    let (directory, mut names) =
        ((ROOT, mount.fs.open(ME, ROOT, Intent::Read).await.unwrap()), vec![]);
    // The caller takes only some of each reply, and changes the directory on both sides of it.
    let mut offset = 0;
    while let page = mount.fs.list(ME, directory, offset, 20).await.unwrap()
        && !page.is_empty()
    {
        offset = page[..page.len().min(7)].last().unwrap().offset;
        let gone = page.last().unwrap().name.clone();
        names.extend(page.into_iter().take(7).map(|it| String::from_utf8(it.name).unwrap()));
        if gone.len() == 4 && gone.ends_with(b"1") {
            let removed = mount.fs.remove(ME, (ROOT, &gone), Removable::File).await;
            assert!(matches!(removed, Ok(()) | Err(Errno::NOENT)));
        }
        make(format!("{:04}+{}", names.len() * 7 % 1500, names.len())).await;
    }
    let distinct = BTreeSet::from_iter(names.iter().cloned());
    assert_eq!(distinct.len(), names.len());
    assert!((0..1500).all(|n| n % 10 == 1 || distinct.contains(&format!("{n:04}"))));
}

#[tokio::test]
async fn links_and_extended_attributes_have_limits() {
    let mount = Mount::new().await;
    let (id, _) = mount.create("f", 0o644).await.unwrap();
    let tag = |name: &'static str| {
        let value = Some(vec![1; 64 << 10].into());
        mount.fs.set_extended(ME, id, Extended { name: name.into(), value, exists: None })
    };
    let link = async |n: usize| mount.fs.link(ME, id, (ROOT, n.to_string().as_bytes())).await;
    for n in 1..Object::MAX_LINKS {
        assert_eq!(link(n).await.unwrap().stat.links as usize, n + 1);
    }
    assert_eq!(link(0).await.unwrap_err(), Errno::MLINK);
    assert_eq!(tag("user.first").await, Ok(()));
    assert_eq!(tag("user.second").await, Err(Errno::NOSPC));
    assert_eq!(tag("system.posix_acl_access").await, Err(Errno::INVAL));
    assert_eq!(tag("system.nfs4_acl").await, Err(Errno::OPNOTSUPP));
}

#[tokio::test]
async fn a_directory_counts_its_subdirectories_before_the_replica_has_them() {
    let mount = Mount::new().await;
    let mkdir = async |at, name| {
        mount.fs.make(ME, (at, name), New::Empty(Kind::Directory, 0o755)).await.unwrap().inode
    };
    let links =
        async || (mount.find("a").await.unwrap().1.links, mount.find("b").await.unwrap().1.links);
    let (a, b) = (mkdir(ROOT, b"a").await, mkdir(ROOT, b"b").await);
    for name in [b"x", b"y", b"z"] {
        mkdir(a, name).await;
    }
    assert_eq!(links().await, (5, 2));
    mount.fs.rename(ME, (a, b"x"), (b, b"x"), Onto::Anything).await.unwrap();
    assert_eq!(links().await, (4, 3));
    mount.fs.rename(ME, (a, b"y"), (a, b"z"), Onto::Anything).await.unwrap();
    mount.fs.remove(ME, (b, b"x"), Removable::Directory).await.unwrap();
    assert_eq!(links().await, (3, 2));
}

#[tokio::test]
async fn a_new_file_has_its_name_before_it_is_published() {
    let mount = Mount::new().await;
    assert_eq!(mount.find("f").await, Err(Errno::NOENT));
    let file = mount.create("f", 0o644).await.unwrap();
    assert_eq!(mount.find("f").await.unwrap().0, file.0);
    assert_eq!(mount.create("f", 0o644).await, Err(Errno::EXIST));
    mount.write(file, 0, b"ours").await.unwrap();
    mount.put("f", b"theirs").await;
    mount.close(file).await.unwrap();
    let mut texts = BTreeSet::new();
    for name in mount.list("").await.unwrap() {
        texts.insert(mount.contents(&name).await);
    }
    assert_eq!(texts, [b"ours".to_vec(), b"theirs".to_vec()].into());
}
