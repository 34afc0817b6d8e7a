//! Clusters of real `pawl` processes, each on loopback addresses of its own.

mod commands;
mod files;
mod http;
mod lan;
mod mounts;
mod nginx;
mod node;
mod process;
mod relay;
mod run;

use std::{
    collections::BTreeMap,
    fs,
    io::Write,
    net::{Ipv4Addr, SocketAddr},
    ops::Index,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::atomic::{AtomicU8, Ordering},
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

pub use self::{
    files::{Noise, assert_same_tree, disk_usage, write_tree},
    http::{Http, Reply, http_get},
    lan::{Lan, Weather},
    mounts::{can_mount, faketime, has_tools, is_root, make_writable},
    node::Node,
    process::Process,
    relay::Relay,
    run::Run,
};

/// Far longer than anything should take, so that a busy machine fails no test.
const PATIENCE: Duration = Duration::from_secs(120);

/// Nodes that stop when this is dropped. The first is the founder.
pub struct Cluster {
    nodes: BTreeMap<String, Node>,
    founder: Option<String>,
    program: PathBuf,
    subnet: [u8; 3],
    settings: String,
    lan: Option<Lan>,
    root: TempDir,
}

impl Cluster {
    /// A cluster without nodes. `PAWL_BIN` overrides `program`, and `settings` are added to each
    /// node's `pawl.toml`.
    pub fn empty(program: &str, settings: &str) -> Self {
        static CLUSTERS: AtomicU8 = AtomicU8::new(0);
        let [high, low] = (std::process::id() as u16).to_be_bytes();
        Self {
            nodes: BTreeMap::new(),
            founder: None,
            program: std::env::var_os("PAWL_BIN").map_or(program.into(), PathBuf::from),
            subnet: [high % 250 + 1, low, CLUSTERS.fetch_add(1, Ordering::Relaxed)],
            settings: settings.to_owned(),
            lan: None,
            root: TempDir::new().unwrap(),
        }
    }

    /// Gives each of the next `count` nodes a network namespace. That needs root.
    #[must_use]
    pub fn on_lan(mut self, count: usize) -> Self {
        self.lan = Some(Lan::new(count, self.address_of(0).port()));
        self
    }

    /// Gives the node that will be called `name` a disk of its own, in memory. That needs root.
    pub fn give_disk(&self, name: &str, mebibytes: usize) {
        self.sh(&format!("mkdir {name}; mount -t tmpfs -o size={mebibytes}m,mode=700 none {name}"));
    }

    /// Like [`give_disk`](Self::give_disk), for use before [`with`](Self::with).
    #[must_use]
    pub fn with_disk(self, name: &str, mebibytes: usize) -> Self {
        self.give_disk(name, mebibytes);
        self
    }

    /// Changes the size of that disk. It cannot be made smaller than what is on it.
    pub fn resize_disk(&self, name: &str, mebibytes: u64) {
        self.sh(&format!("mount -o remount,size={mebibytes}m {name}"));
    }

    /// Its [`Lan`].
    pub fn lan(&self) -> &Lan {
        self.lan.as_ref().unwrap()
    }

    /// Adds and starts the nodes in `names`, and creates the volume `data` on `replicas`. Both
    /// lists are separated by commas.
    #[must_use]
    pub fn with(mut self, names: &str, replicas: &str) -> Self {
        names.split(',').for_each(|name| self.add(name, "").start());
        self.founder().ok(&format!("volume create data --on {replicas}"));
        for node in self.nodes.values() {
            node.ok("sync data");
            replicas.split(',').for_each(|replica| node.await_metric(&replica_up(replica), 1.0));
        }
        self
    }

    /// Adds and starts `a` and `b`, which reach each other only through the relay, and creates the
    /// volume `data` on `replicas`.
    pub fn with_relay(mut self, replicas: &str) -> (Self, Relay) {
        self.add("hub", "").start();
        let relay = Relay::new(self.address_of(1), self.address_of(2));
        self.add("a", &format!("--advertise {}:9", self.address_of(1).ip())).start();
        self.add("b", &format!("--advertise {}", relay.address)).start();
        self["a"].ok(&format!("volume create data --on {replicas}"));
        self["a"].ok("sync data --timeout 2m");
        (self, relay)
    }

    /// Adds and starts `replicas` of the volume `data`, which has the file `/f`, and a node `client` that
    /// reaches each only through its relay. Once the file is on all of them, the replicas never meet.
    pub fn with_relays<const N: usize>(mut self, replicas: [&str; N]) -> (Self, [Relay; N]) {
        self.add("hub", "").start();
        self.add("client", &format!("--advertise {}:9", self.address_of(1).ip()));
        replicas.iter().for_each(|name| self.add(name, "").start());
        self["hub"].ok(&format!("volume create data --on {}", replicas.join(",")));
        self[replicas[0]].put("/f", "text");
        self[replicas[0]].ok("sync data");
        self.nodes(replicas).iter().for_each(|node| node.await_collected());
        let relays = self.nodes(replicas).map(|node| {
            replicas.iter().filter(|name| **name != node.name).for_each(|name| node.pause(name));
            node.stop();
            let relay = Relay::new(self["client"].listen, node.listen);
            node.edit_config(|config| format!("advertise = \"{}\"\n{config}", relay.address));
            relay
        });
        self.nodes(replicas).iter().for_each(|node| node.start());
        let is_known =
            |relay: &Relay| self["hub"].ok("node list").contains(&relay.address.to_string());
        eventually("the relays are in the catalog", || relays.iter().all(is_known));
        self["client"].start();

        self["client"].await_metric("pawl_replica_up", N as f64);
        (self, relays)
    }

    /// The QUIC address that the node added as number `index`, from 0, has or will have.
    pub fn address_of(&self, index: u8) -> SocketAddr {
        self.place("unnamed", index).listen
    }

    /// The directory `name`, with the addresses of the node added as number `index`.
    pub fn place(&self, name: &str, index: u8) -> Node {
        let [a, b, c] = self.subnet;
        let ip = self
            .lan
            .as_ref()
            .map_or(Ipv4Addr::new(127, a, b, index + 1), |_| Lan::address(index.into()));
        let mut node = Node::new(&self.program, self.root.path(), name, ip, c.into());
        node.namespace =
            self.lan.as_ref().map(|lan| (lan.path(index.into()), Lan::advertised(index.into())));
        node
    }

    /// The directory `name` with the next free addresses, before `init` or `join`.
    pub fn next_place(&self, name: &str) -> Node {
        self.place(name, self.nodes.len() as u8)
    }

    /// Adds a node with extra `flags` for `init` or `join`, without starting it.
    pub fn add(&mut self, name: &str, flags: &str) -> &Node {
        let enrol = self
            .founder
            .as_ref()
            .map_or("init".to_owned(), |_| format!("join {}", self.founder().ok("invite")));
        self.enrol(name, &format!("{enrol} {flags}"))
    }

    /// Adds a node with `invite`, without starting it.
    pub fn join(&mut self, name: &str, invite: &str) -> &Node {
        self.enrol(name, &format!("join {invite}"))
    }

    /// Adds a node that is restricted to the volume `data`, without starting it.
    pub fn add_restricted(&mut self, name: &str) -> &Node {
        self.join(name, &self.founder().ok("invite --only data"))
    }

    fn enrol(&mut self, name: &str, command: &str) -> &Node {
        let node = self.next_place(name);
        node.ok(&format!("{command} {}", node.enrolment_flags()));
        node.configure(&self.settings);
        self.founder.get_or_insert(name.to_owned());
        self.nodes.entry(name.to_owned()).or_insert(node)
    }

    fn founder(&self) -> &Node {
        &self[self.founder.as_deref().unwrap()]
    }

    /// The nodes in `names`.
    pub fn nodes<const N: usize>(&self, names: [&str; N]) -> [&Node; N] {
        names.map(|name| &self[name])
    }

    /// The `pawl` program.
    pub fn program(&self) -> &Path {
        &self.program
    }

    /// Bash, running `script` where commands run, with `pawl` on its path. It stops at the first
    /// failure.
    pub fn shell(&self, script: &str) -> Command {
        let bin = self.path("bin");
        if fs::create_dir(&bin).is_ok() {
            symlink(&self.program, bin.join("pawl")).unwrap();
        }
        let path = format!("{}:{}", bin.display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", script]).env("PATH", path).env("LC_ALL", "C");
        shell.current_dir(self.root.path()).env_remove("PAWL_DIR").stdin(Stdio::null());
        shell
    }

    /// The output of a [`shell`](Self::shell) script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).ok()
    }

    /// Runs a [`shell`](Self::shell) script that may fail.
    pub fn try_sh(&self, script: &str) -> Run {
        Run::new(script, self.shell(script).output().unwrap())
    }

    /// Starts a [`shell`](Self::shell) script in the background.
    pub fn spawn(&self, script: &str) -> Process {
        Process(self.shell(script).spawn().unwrap())
    }

    /// The mount points in its directory, in the order of their mounting.
    pub fn mounts(&self) -> Vec<PathBuf> {
        mounts::mounts_under(self.root.path())
    }

    /// A path that is removed with the cluster. Commands run in its parent, so `name` alone works too.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        mounts::detach_under(self.root.path());
        self.nodes.clear();
        mounts::detach_under(self.root.path());
        mounts::make_writable(self.root.path());
    }
}

impl Index<&str> for Cluster {
    type Output = Node;

    fn index(&self, name: &str) -> &Node {
        &self.nodes[name]
    }
}

/// The series that says whether `replica` of `data` is up.
pub fn replica_up(replica: &str) -> String {
    format!("pawl_replica_up{{volume=\"data\",replica=\"{replica}\"}}")
}

/// Waits for `condition`, and says how long that took.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
    start.elapsed()
}

/// `full` if `PAWL_FULL_SIZE` is set, and otherwise `quick`.
pub fn size(quick: usize, full: usize) -> usize {
    if std::env::var_os("PAWL_FULL_SIZE").is_some() { full } else { quick }
}

/// Tells the person running the tests, past the harness's capture of output.
pub fn report(message: impl std::fmt::Display) {
    std::io::stderr().write_all(format!("    [{message}]\n").as_bytes()).unwrap();
}

/// Whether a test that needs `what` can run. If not, it says so, and under CI it fails.
#[track_caller]
pub fn available(what: &str, present: bool) -> bool {
    if !present {
        assert!(std::env::var_os("CI").is_none(), "{what} is missing");
        report(format_args!("SKIPPED {}: it needs {what}", thread::current().name().unwrap()));
    }
    present
}
