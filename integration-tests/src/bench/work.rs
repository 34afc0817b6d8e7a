//! What is done to a file system, and how it is timed.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{Read, Write},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use rand::{Rng, seq::SliceRandom};

use crate::cluster::{Noise, Run};

pub const MIB: u64 = 1 << 20;

/// How many seconds `work` takes.
pub fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Runs `command`, split at spaces and followed by `paths`. It must succeed.
#[track_caller]
pub fn run(command: &str, paths: &[&dyn AsRef<OsStr>]) {
    let mut words = command.split(' ');
    let mut program = Command::new(words.next().unwrap());
    program.args(words).args(paths).env("LC_ALL", "C").stdin(Stdio::null());
    Run::new(command, program.output().unwrap_or_else(|cause| panic!("{command}: {cause}"))).ok();
}

/// Waits until the disk is written and the machine has calmed down, so that nothing measured
/// pays for what came before. Work at a low priority does not count, since it gives way.
pub fn quiesce() {
    let busy = || {
        let stat = fs::read_to_string("/proc/stat").unwrap();
        let user_and_system = stat.split_whitespace().skip(1).step_by(2).take(2);
        user_and_system.map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
    };
    for _ in 0..100 {
        rustix::fs::sync();
        let before = busy();
        thread::sleep(Duration::from_millis(200));
        if busy() - before <= 3 {
            break;
        }
    }
}

/// Empties the kernel's caches, and lets the leases that servers have given run out. What servers
/// keep in their own memory stays.
pub fn chill() {
    thread::sleep(Duration::from_millis(1100));
    quiesce();
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
    // The programs themselves are not what is measured.
    ["find", "grep", "ls", "rm", "cp"].iter().for_each(|it| run(&format!("{it} --version"), &[]));
}

/// Makes a tree of header files at `path`, with their letters swapped at random, so that no byte
/// of it has been stored before.
pub fn fresh_tree(path: PathBuf) -> PathBuf {
    fs::create_dir(&path).unwrap();
    let system = format!("{}-linux-gnu", std::env::consts::ARCH);
    for part in ["linux", "c++", &system] {
        run("cp -rL", &[&Path::new("/usr/include").join(part), &path]);
    }
    let mut swapped: [u8; 256] = std::array::from_fn(|byte| byte as u8);
    swapped[usize::from(b'a')..=usize::from(b'z')].shuffle(&mut rand::rng());
    for file in files(&path) {
        let bytes =
            fs::read(path.join(&file)).unwrap().into_iter().map(|it| swapped[usize::from(it)]);
        fs::write(path.join(&file), Vec::from_iter(bytes)).unwrap();
    }
    path
}

/// The files below `root`, relative to it.
pub fn files(root: &Path) -> Vec<PathBuf> {
    let (mut files, mut pending) = (Vec::new(), vec![root.to_owned()]);
    while let Some(directory) = pending.pop() {
        for path in fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path()) {
            if path.is_dir() {
                pending.push(path);
            } else {
                files.push(path.strip_prefix(root).unwrap().to_owned());
            }
        }
    }
    files
}

/// The reads of a tree, by name.
pub const READS: [(&str, &str); 3] =
    [("find", "find"), ("ls -lR", "ls -lR"), ("grep -r", "grep -rc #")];

/// Random bytes that have not been stored before.
pub fn fresh_bytes(len: u64) -> Vec<u8> {
    Noise::bytes(rand::rng().random(), len as usize)
}

/// Writes `bytes` a mebibyte at a time, and syncs them.
pub fn write_synced(path: &Path, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    bytes.chunks(MIB as usize).for_each(|piece| file.write_all(piece).unwrap());
    file.sync_all().unwrap();
}

/// Reads a mebibyte at a time, and checks that those are `bytes`.
pub fn read_back(path: &Path, bytes: &[u8]) {
    let (mut file, mut buffer) = (File::open(path).unwrap(), vec![0; MIB as usize]);
    for piece in bytes.chunks(MIB as usize) {
        file.read_exact(&mut buffer[..piece.len()]).unwrap();
        assert!(buffer[..piece.len()] == *piece, "{path:?} has the wrong bytes");
    }
}

/// Creates and syncs `count` files of 4 KiB in a new directory, and gives their number a second.
pub fn create_rate(directory: &Path, count: u64) -> f64 {
    fs::create_dir(directory).unwrap();
    let bytes = fresh_bytes(count * 4096);
    let each = || bytes.chunks(4096).enumerate().map(|(n, it)| (directory.join(n.to_string()), it));
    let time = timed(|| each().for_each(|(path, bytes)| write_synced(&path, bytes)));
    each().step_by(10).for_each(|(path, bytes)| read_back(&path, bytes));
    count as f64 / time
}
