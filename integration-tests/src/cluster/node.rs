use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
};

use parking_lot::Mutex;
use rustix::fs::statfs;

use super::{Http, Process, Run, disk_usage, eventually, http_get};

/// One node of a [`Cluster`](super::Cluster).
pub struct Node {
    /// Its name.
    pub name: String,
    /// Its directory.
    pub directory: PathBuf,
    /// Its QUIC address.
    pub listen: SocketAddr,
    /// Its HTTP address.
    pub http: SocketAddr,
    /// Its network namespace, and the address that it advertises from there.
    pub(super) namespace: Option<(PathBuf, SocketAddr)>,
    program: PathBuf,
    pub(super) process: Mutex<Option<Process>>,
}

impl Node {
    pub(super) fn new(program: &Path, root: &Path, name: &str, ip: Ipv4Addr, offset: u16) -> Self {
        Self {
            name: name.to_owned(),
            directory: root.join(name),
            listen: (ip, 17_000 + offset).into(),
            http: (ip, 19_000 + offset).into(),
            namespace: None,
            program: program.to_owned(),
            process: Mutex::new(None),
        }
    }

    /// The flags that `init` and `join` need.
    pub fn enrolment_flags(&self) -> String {
        let advertise = self
            .namespace
            .as_ref()
            .map(|(_, address)| format!(" --advertise {address}"))
            .unwrap_or_default();
        format!("--name {} --listen {} --http {}{advertise}", self.name, self.listen, self.http)
    }

    /// Appends to its `pawl.toml`.
    pub fn configure(&self, settings: &str) {
        let file = File::options().append(true).open(self.directory.join("pawl.toml"));
        writeln!(file.unwrap(), "{settings}").unwrap();
    }

    /// Replaces its `pawl.toml` with what `edit` makes of the text.
    pub fn edit_config(&self, edit: impl FnOnce(&str) -> String) {
        let path = self.directory.join("pawl.toml");
        fs::write(&path, edit(&fs::read_to_string(&path).unwrap())).unwrap();
    }

    /// Puts its own IP address into a `pawl.toml` that was copied from `original`.
    pub fn move_from(&self, original: &Self) {
        let [old, new] = [original, self].map(|node| node.listen.ip().to_string());
        self.edit_config(|config| config.replace(&old, &new));
    }

    /// `pawl` for this node, with `arguments` split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.program);
        if let Some((path, _)) = self
            .namespace
            .as_ref()
            .filter(|_| ["serve", "join"].iter().any(|it| arguments.starts_with(it)))
        {
            command = Command::new("nsenter");
            command.arg(format!("--net={}", path.display())).arg(&self.program);
        }
        command.args(arguments.split_whitespace()).env("PAWL_DIR", &self.directory);
        command.env_remove("MALLOC_ARENA_MAX");
        command.current_dir(self.directory.parent().unwrap()).stdin(Stdio::null());
        command
    }

    /// Runs a command.
    pub fn run(&self, arguments: &str) -> Run {
        Run::new(arguments, self.command(arguments).output().unwrap())
    }

    /// Runs a command with `input` as its standard input.
    pub fn feed(&self, arguments: &str, mut input: impl Read + Send) -> Run {
        let mut command = self.command(arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        thread::scope(|scope| {
            // A command that fails early stops reading, and its exit code tells.
            scope.spawn(move || io::copy(&mut input, &mut stdin).ok());
            Run::new(arguments, child.wait_with_output().unwrap())
        })
    }

    /// Connects to its HTTP address, with a new token for `data`.
    pub fn connect_http(&self) -> Http {
        Http::bearing(self.http, &self.ok("token create data"))
    }

    /// The bytes that its chunks take on disk.
    pub fn chunk_bytes(&self) -> u64 {
        disk_usage(&self.directory.join("chunks"))
    }

    /// Removes these subdirectories of its directory.
    pub fn erase(&self, parts: &[&str]) {
        parts.iter().for_each(|part| fs::remove_dir_all(self.directory.join(part)).unwrap());
    }

    /// The bytes that have come from all other nodes.
    pub fn received(&self) -> f64 {
        self.metric("pawl_peer_received_bytes_total")
    }

    /// Where [`mount`](Self::mount) mounts: `mnt/NAME`, from where commands run.
    pub fn mount_point(&self) -> PathBuf {
        self.directory.with_file_name("mnt").join(&self.name)
    }

    /// Mounts `data`, with `flags`.
    #[track_caller]
    pub fn mount(&self, flags: &str) -> PathBuf {
        fs::create_dir_all(self.mount_point()).unwrap();
        self.ok(&format!("mount data mnt/{} {flags}", self.name));
        self.mount_point()
    }

    /// Waits until it knows of a volume. A founder that has lost its catalog serves without any
    /// volume until a peer connects.
    pub fn await_volume(&self) {
        eventually("the node knows a volume", || !self.json("volume list")[0].is_null());
    }

    /// Takes all the room on the disk that it was [given](super::Cluster::give_disk), as another program might.
    pub fn fill_disk(&self) {
        const TMPFS: i64 = 0x0102_1994;
        assert_eq!(statfs(&self.directory).unwrap().f_type, TMPFS, "it shares the machine's disk");
        let mut filler = File::create(self.directory.join("filler")).unwrap();
        let refusal = io::copy(&mut io::repeat(0), &mut filler).unwrap_err();
        assert_eq!(refusal.kind(), io::ErrorKind::StorageFull);
    }

    /// Gives that room back.
    pub fn free_disk(&self) {
        fs::remove_file(self.directory.join("filler")).unwrap();
    }

    /// How many requests it has sent to other nodes.
    pub fn requests(&self) -> f64 {
        self.metric("pawl_peer_requests_total")
    }

    /// The sum of the series whose name and labels start with `series`. There must be one.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, body) = http_get(self.http, "/metrics").unwrap();
        let is_wanted = |line: &&str| {
            line.strip_prefix(series).is_some_and(|rest| rest.starts_with([' ', '{', ',', '}']))
        };
        let values = body.lines().filter(is_wanted).map(|line| line.rsplit(' ').next().unwrap());
        let sum = values.map(|value| value.parse::<f64>().unwrap()).reduce(|a, b| a + b);
        sum.unwrap_or_else(|| panic!("{} has no {series}", self.name))
    }

    /// Waits until [`metric`](Self::metric) gives `value`.
    #[track_caller]
    pub fn await_metric(&self, series: &str, value: f64) {
        eventually(&format!("{} has {series} {value}", self.name), || self.metric(series) == value);
    }

    /// Waits until its status names `problem`.
    #[track_caller]
    pub fn await_problem(&self, problem: &str) {
        eventually(&format!("{} reports {problem:?}", self.name), || {
            String::from_utf8_lossy(&self.run("status").stdout).contains(problem)
        });
    }

    /// Waits until its log has `text`.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("{} logs {text:?}", self.name), || self.log().contains(text));
    }

    /// Waits until `/readyz`, with `query`, gives `status` and says `text`.
    #[track_caller]
    pub fn await_readiness(&self, query: &str, status: u16, text: &str) {
        eventually(&format!("/readyz{query} of {} gives {status} {text:?}", self.name), || {
            let (code, body) = http_get(self.http, &format!("/readyz{query}")).unwrap();
            code == status && body.contains(text)
        });
    }

    /// How many requests for `data` have come by `interface`, and failed for `reason`.
    #[track_caller]
    pub fn failures(&self, interface: &str, reason: &str) -> f64 {
        self.metric(&format!(
            "pawl_request_failures_total{{volume=\"data\",interface=\"{interface}\",reason=\"{reason}\"}}"
        ))
    }

    /// Waits until it has nothing left to collect but chunks.
    #[track_caller]
    pub fn await_collected(&self) {
        let left =
            ["pawl_outbox_updates", "pawl_tombstones", "pawl_log_updates", "pawl_view_entries"];
        eventually(&format!("{} has collected everything", self.name), || {
            left.iter().all(|series| self.metric(series) == 0.0)
        });
    }

    /// What it has logged, in all its starts.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log_path()).unwrap_or_default()
    }

    pub(super) fn log_path(&self) -> PathBuf {
        self.directory.with_extension("log")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- the log of {} ---\n{}", self.name, self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{} panicked: {}", self.name, self.log());
        }
    }
}
