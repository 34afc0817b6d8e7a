//! Random file operations, which must do to any file system what they do to a local directory.

mod local;
mod times;

use pawl_protocol::plan::Onto;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::io::Errno;

pub use self::{
    local::Local,
    times::{TimeChange, TimeWatch},
};
use crate::cluster::Noise;

/// How many files can be open at once.
pub const SLOTS: usize = 4;

/// A system call on a path. None of them follows a symbolic link at its end.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each is the system call of that name")]
pub enum Call {
    Mkdir(u32),
    Symlink,
    Readlink,
    Stat,
    List,
    Unlink,
    Rmdir,
    Link(String),
    Rename(String, Onto),
    /// Into a slot that is free, for reading and writing; or else `O_CREAT | O_EXCL`.
    Open(usize),
    Create(usize, u32),
}

/// A system call on an open file.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each is the system call of that name")]
pub enum FileCall {
    Read(u64, usize),
    Write(u64, Vec<u8>),
    Truncate(u64),
    Punch(u64, u64),
    Allocate(u64, u64),
    Chmod(u32),
    Stat,
    Sync,
    /// With whether it must be there already, or must not.
    SetAttribute(&'static str, Vec<u8>, Option<bool>),
    GetAttribute(&'static str),
    RemoveAttribute(&'static str),
    Close,
}

/// What a call gives.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    /// Nothing.
    Result,
    /// The hash of some bytes, and their number.
    Bytes(blake3::Hash, usize),
    /// Sorted names, less `.` and `..`.
    Names(Vec<String>),
    /// The type and mode; and the size and the number of links, unless it is a directory.
    Stat(u32, Option<(u64, u32)>),
}

impl Outcome {
    /// The outcome of reading `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self::Bytes(blake3::hash(bytes), bytes.len())
    }
}

/// What every symbolic link points to. It is never there.
pub const TARGET: &str = "nowhere";

/// A file system under test.
pub trait Subject {
    /// Makes `call` on a relative path.
    fn call(&mut self, path: &str, call: &Call) -> Result<Outcome, Errno>;

    /// Makes `call` on the file that is open in `slot`.
    fn call_file(&mut self, slot: usize, call: &FileCall) -> Result<Outcome, Errno>;
}

/// Runs the same calls on `subject` and on a local directory.
pub struct Comparison<S> {
    /// The file system under test.
    pub subject: S,
    reference: Local,
    rng: ChaCha8Rng,
    open: [bool; SLOTS],
    log: Vec<String>,
    /// The errors that both have given.
    pub errors: Vec<Errno>,
}

impl<S: Subject> Comparison<S> {
    /// Both must be empty.
    pub fn new(seed: u64, subject: S, reference: Local) -> Self {
        let (rng, log) = (ChaCha8Rng::seed_from_u64(seed), vec![format!("seed {seed}")]);
        Self { subject, reference, rng, open: [false; SLOTS], log, errors: Vec::new() }
    }

    /// Makes `count` random calls, closes every file, and compares the whole trees.
    pub fn run(&mut self, count: usize) {
        (0..count).for_each(|_| self.step());
        self.close_all();
        self.compare_trees("");
    }

    /// Makes one random call.
    pub fn step(&mut self) {
        let slot = self.rng.random_range(0..SLOTS);
        if self.open[slot] && self.rng.random() {
            let call = self.any_file_call();
            self.call_file(slot, call);
        } else {
            let (path, call) = (self.any_path(), self.any_call(slot));
            self.call(&path, call).ok();
        }
    }

    /// Closes every file.
    pub fn close_all(&mut self) {
        (0..SLOTS).for_each(|slot| self.call_file(slot, FileCall::Close));
    }

    /// The calls so far, each with its outcome.
    pub fn history(&self) -> String {
        self.log.join("\n")
    }

    /// Compares all that is at and below `path`.
    pub fn compare_trees(&mut self, path: &str) {
        if let Ok(Outcome::Names(names)) = self.call(path, Call::List) {
            for name in names {
                let path = format!("{path}/{name}").trim_start_matches('/').to_owned();
                self.call(&path, Call::Stat).unwrap();
                self.compare_trees(&path);
            }
        } else if self.call(path, Call::Open(0)).is_ok() {
            let attributes = ATTRIBUTES.map(FileCall::GetAttribute);
            let calls = [FileCall::Read(0, 4 << 20)].into_iter().chain(attributes);
            calls.chain([FileCall::Close]).for_each(|call| self.call_file(0, call));
        }
    }

    fn call(&mut self, path: &str, call: Call) -> Result<Outcome, Errno> {
        let outcomes = (self.subject.call(path, &call), self.reference.call(path, &call));
        if let (Call::Open(slot) | Call::Create(slot, _), Ok(_)) = (&call, &outcomes.1) {
            self.open[*slot] = true;
        }
        self.agree(format!("{path}: {call:?}"), outcomes)
    }

    fn call_file(&mut self, slot: usize, call: FileCall) {
        if self.open[slot] {
            self.open[slot] = !matches!(call, FileCall::Close);
            let outcomes =
                (self.subject.call_file(slot, &call), self.reference.call_file(slot, &call));
            let what = match call {
                FileCall::Write(offset, bytes) => format!("Write({offset}, {} bytes)", bytes.len()),
                call => format!("{call:?}"),
            };
            self.agree(format!("slot {slot}: {what}"), outcomes).ok();
        }
    }

    fn agree<T: PartialEq + std::fmt::Debug>(
        &mut self,
        what: String,
        (got, expected): (Result<T, Errno>, Result<T, Errno>),
    ) -> Result<T, Errno> {
        self.log.push(format!("{what} -> {expected:?}"));
        assert_eq!(got, expected, "after\n{}", self.history());
        self.errors.extend(got.as_ref().err().filter(|errno| !self.errors.contains(errno)));
        got
    }

    fn any_path(&mut self) -> String {
        if self.rng.random_ratio(1, 100) {
            return "n".repeat(256);
        }
        let depth = [1, 1, 1, 2, 2, 3][self.rng.random_range(0..6)];
        Vec::from_iter((0..depth).map(|_| ["a", "b", "c", "d"][self.rng.random_range(0..4)]))
            .join("/")
    }

    fn any_call(&mut self, slot: usize) -> Call {
        let mode = self.any_mode();
        match self.rng.random_range(0..22) {
            0..3 => Call::Mkdir(mode | 0o100),
            3 => Call::Symlink,
            4 => Call::Readlink,
            5 => Call::List,
            6..8 => Call::Unlink,
            8 => Call::Rmdir,
            9..11 => Call::Link(self.any_path()),
            11..13 => Call::Rename(self.any_path(), Onto::Anything),
            13 => Call::Rename(self.any_path(), Onto::Nothing),
            14 => Call::Rename(self.any_path(), Onto::Exchange),
            15..18 if !self.open[slot] => Call::Open(slot),
            18..21 if !self.open[slot] => Call::Create(slot, mode),
            _ => Call::Stat,
        }
    }

    /// One that the usual umask leaves alone, and that lets the owner read and write.
    fn any_mode(&mut self) -> u32 {
        self.rng.random::<u32>() & 0o140 | 0o600
    }

    fn any_file_call(&mut self) -> FileCall {
        let scale = [100, 10_000, 1_000_000][self.rng.random_range(0..3)];
        let [offset, len] = [0, 1].map(|least| self.rng.random_range(least..scale));
        let (name, seed) = (ATTRIBUTES[self.rng.random_range(0..2)], self.rng.random());
        match self.rng.random_range(0..20) {
            0..5 => FileCall::Write(offset, Noise::bytes(seed, len as usize)),
            5..8 => FileCall::Read(offset, len as usize),
            8 => FileCall::Truncate(offset),
            9 => FileCall::Punch(offset, len),
            10 => FileCall::Allocate(offset, len),
            11 => FileCall::Chmod(self.any_mode()),
            12 => FileCall::Sync,
            13 => {
                let exists = [None, Some(true), Some(false)][self.rng.random_range(0..3)];
                // Local file systems differ in whether setting the same value again changes `ctime`.
                let least = if exists == Some(false) { 0 } else { 8 };
                FileCall::SetAttribute(name, Noise::bytes(seed, least + len as usize % 20), exists)
            }
            14 => FileCall::GetAttribute(name),
            15 => FileCall::RemoveAttribute(name),
            16 => FileCall::Stat,
            _ => FileCall::Close,
        }
    }
}

const ATTRIBUTES: [&str; 2] = ["user.one", "user.two"];

/// The errors that any long run must have met, or it has not tested much.
pub const USUAL_ERRORS: [Errno; 9] = [
    Errno::NOENT,
    Errno::EXIST,
    Errno::NOTDIR,
    Errno::ISDIR,
    Errno::NOTEMPTY,
    Errno::INVAL,
    Errno::PERM,
    Errno::NAMETOOLONG,
    Errno::NODATA,
];
