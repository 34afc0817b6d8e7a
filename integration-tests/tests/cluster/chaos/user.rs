//! A user who writes files of its own and reads everyone's, through one interface, and checks each thing that it is shown.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{ErrorKind, Write},
    os::fd::AsRawFd,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pawl_integration_tests::cluster::{Http, Node, Noise, Reply};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

/// Longer than any deadline, with a freeze on top.
const HANG: Duration = Duration::from_secs(90);

/// What a file is taken to hold once it has been removed.
pub const REMOVED: u64 = u64::MAX;

/// A file that one user writes, with ever higher versions, and then removes.
#[derive(Debug, Default)]
pub struct Register {
    pub name: String,
    pub acknowledged: u64,
    /// The last version that its user has tried to write. After a failure it writes no other.
    pub tried: u64,
}

pub type Registers = Mutex<Vec<Arc<Mutex<Register>>>>;

#[derive(Clone, Copy, Debug)]
pub enum Interface {
    Mount,
    Command,
    /// Each request goes to any node, with the session's token.
    Http,
}

pub struct User<'a> {
    pub interface: Interface,
    pub node: &'a Node,
    pub nodes: &'a [&'a Node],
    pub bearer: &'a str,
    pub registers: &'a Registers,
    pub rng: ChaCha8Rng,
    pub tally: Tally,
}

#[derive(Default)]
pub struct Tally {
    pub writes: u64,
    pub reads: u64,
    pub failures: u64,
    pub longest: Duration,
    pub token: Option<String>,
    seen: BTreeMap<String, u64>,
    own: Option<Arc<Mutex<Register>>>,
}

enum Call<'a> {
    Get,
    Put(&'a [u8]),
    Remove,
}

pub fn bytes(version: u64) -> Vec<u8> {
    [
        &version.to_be_bytes()[..],
        &Noise::bytes(version, [10, 3000, 20_000, 10, 200_000][version as usize % 5]),
    ]
    .concat()
}

/// The version of a file's bytes, which must be whole.
pub fn version_of(found: &[u8]) -> u64 {
    let version = u64::from_be_bytes(found[..8].try_into().unwrap());
    assert!(found == bytes(version), "version {version} is torn");
    version
}

impl User<'_> {
    pub fn act(&mut self) {
        if self.rng.random_bool(0.4) { self.write() } else { self.read() }
    }

    /// Reads, replaces or removes one of twenty files of its own, and says whether it has written.
    pub fn churn(&mut self) -> bool {
        let number = self.rng.random_range(0..20);
        let (name, bytes) =
            (format!("{}-{:?}-{number}", self.node.name, self.interface), bytes(self.rng.random()));
        let call = match self.rng.random_range(0..4) {
            0 => Call::Get,
            1 => Call::Remove,
            _ => Call::Put(&bytes),
        };
        let is_write = !matches!(call, Call::Get);
        self.call(&name, call).flatten().is_some() && is_write
    }

    /// Names this user in a failure.
    fn label(&self) -> String {
        format!("{:?} on {}", self.interface, self.node.name)
    }

    fn write(&mut self) {
        let own = self.tally.own.take().unwrap_or_else(|| {
            let mut all = self.registers.lock();
            let new = Arc::new(Mutex::new(Register {
                name: all.len().to_string(),
                ..Register::default()
            }));
            all.push(new.clone());
            new
        });
        let (name, version) = {
            let register = &mut *own.lock();
            // Versions are drawn from afar, so that no two files have the same bytes.
            let next = register.tried + self.rng.random_range(1..1 << 32);
            register.tried =
                if register.tried > 0 && self.rng.random_bool(0.1) { REMOVED } else { next };
            (register.name.clone(), register.tried)
        };
        let done = if version == REMOVED {
            self.call(&name, Call::Remove)
        } else {
            self.call(&name, Call::Put(&bytes(version)))
        };
        assert!(done != Some(None), "{} has lost its own {name}", self.label());
        if done.is_some() {
            self.tally.writes += 1;
            self.tally.seen.insert(name, version);
            own.lock().acknowledged = version;
            self.tally.own = (version != REMOVED).then_some(own);
        }
    }

    fn read(&mut self) {
        let Some(register) = ({
            let all = self.registers.lock();
            all.iter().rev().nth(self.rng.random_range(0..30)).cloned()
        }) else {
            return;
        };
        let name = register.lock().name.clone();
        let Some(found) = self.call(&name, Call::Get) else { return };
        let (seen, tried) =
            (self.tally.seen.get(&name).copied().unwrap_or(0), register.lock().tried);
        let version = found
            .map_or(if seen > 0 && tried == REMOVED { REMOVED } else { 0 }, |bytes| {
                version_of(&bytes)
            });
        let is_allowed = (seen..=tried).contains(&version);
        assert!(is_allowed, "{} read {version} of {name}, after {seen}", self.label());
        self.tally.reads += 1;
        self.tally.seen.insert(name, version);
    }

    /// `None` if it has failed, and `Some(None)` if the file is not there.
    fn call(&mut self, name: &str, call: Call<'_>) -> Option<Option<Vec<u8>>> {
        let start = Instant::now();
        let outcome = match self.interface {
            Interface::Mount => through_mount(&self.node.mount_point(), name, &call),
            Interface::Command => through_command(self.node, name, &call),
            Interface::Http => self.through_http(name, &call),
        };
        self.tally.longest = self.tally.longest.max(start.elapsed());
        assert!(start.elapsed() < HANG, "{} hung", self.label());
        self.tally.failures += u64::from(outcome.is_none());
        outcome
    }

    fn through_http(&mut self, name: &str, call: &Call<'_>) -> Option<Option<Vec<u8>>> {
        let (method, body) = match call {
            Call::Get => ("GET", &[][..]),
            Call::Put(bytes) => ("PUT", *bytes),
            Call::Remove => ("DELETE", &[][..]),
        };
        let node = self.nodes[self.rng.random_range(0..self.nodes.len())];
        let headers = Vec::from_iter(self.tally.token.as_deref());
        let reply = send_as(node, self.bearer, (method, &format!("w/{name}")), &headers, body)?;
        if reply.headers.contains_key("pawl-view") {
            self.tally.token = Some(reply.view());
        }
        match reply.status {
            200..300 => Some(Some(reply.body)),
            404 => Some(None),
            503 | 507 => None,
            status => panic!("{method} on {} gave {status}: {}", node.name, reply.text()),
        }
    }
}

/// Sends a request about a path in the volume. `None` if there is no reply.
pub fn send_as(
    node: &Node,
    bearer: &str,
    (method, path): (&str, &str),
    headers: &[&str],
    body: &[u8],
) -> Option<Reply> {
    let authorization = format!("Authorization: Bearer {bearer}");
    let (request, headers) =
        (format!("{method} /v1/files/data/{path}"), [&[&*authorization], headers].concat());
    Http::connect(node.http).ok()?.try_send(&request, &headers, body).ok()
}

fn through_command(node: &Node, name: &str, call: &Call<'_>) -> Option<Option<Vec<u8>>> {
    let run = match call {
        Call::Get => node.run(&format!("get data:/w/{name} - --entity commands")),
        Call::Put(bytes) => node.try_put(&format!("/w/{name} --entity commands"), *bytes),
        Call::Remove => node.run(&format!("rm data:/w/{name} --entity commands")),
    };
    match run.code {
        Some(0) => Some(Some(run.stdout)),
        Some(1) if run.stderr.contains("does not exist") => Some(None),
        Some(1) if run.stderr.contains("disk is full") => None,
        Some(75) => None,
        _ => (!run.stderr.contains("no node is running") && !run.stderr.contains("cannot reach"))
            .then(|| panic!("{run:?}")),
    }
}

/// While its node is down, a mount point is an empty directory. So the work is done in one that is open already.
fn through_mount(mount: &Path, name: &str, call: &Call<'_>) -> Option<Option<Vec<u8>>> {
    let directory = File::open(mount.join("w")).ok()?;
    let path = Path::new("/proc/self/fd").join(directory.as_raw_fd().to_string()).join(name);
    let save = |bytes| {
        let mut draft = File::create(path.with_extension("draft"))?;
        draft.write_all(bytes).and_then(|()| draft.sync_all())?;
        fs::rename(path.with_extension("draft"), &path)
    };
    let done = match call {
        Call::Get => fs::read(&path),
        Call::Put(bytes) => save(bytes).and_then(|()| directory.sync_all()).map(|()| Vec::new()),
        Call::Remove => {
            fs::remove_file(&path).and_then(|()| directory.sync_all()).map(|()| Vec::new())
        }
    };
    done.map(Some)
        .or_else(|error| (error.kind() == ErrorKind::NotFound).then_some(None).ok_or(()))
        .ok()
}
