use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use rustix::{
    fs::statfs,
    process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit},
};
use serde_json::Value;

use super::{Http, Noise, Run, disk_usage, eventually, http_get, write_tree};

/// A child process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    /// Sends it `signal`.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Asks it to stop, and waits until it has.
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        eventually("a process exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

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
    process: Mutex<Option<Process>>,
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

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        self.run(arguments).ok()
    }

    /// The output of a command with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{arguments} --json"))).unwrap()
    }

    /// The output of a command with `--json`, which must be an array.
    #[track_caller]
    pub fn json_list(&self, arguments: &str) -> Vec<Value> {
        serde_json::from_value(self.json(arguments)).unwrap()
    }

    /// The string `field` of each object in that array.
    pub fn json_column(&self, arguments: &str, field: &str) -> Vec<String> {
        self.json_list(arguments).iter().map(|it| it[field].as_str().unwrap().to_owned()).collect()
    }

    /// Tries to write `input` to a path in `data`, which flags may follow.
    pub fn try_put(&self, path: &str, input: impl Read + Send) -> Run {
        self.feed(&format!("put - data:{path}"), input)
    }

    /// Writes `text` to a path in `data`, which flags may follow.
    #[track_caller]
    pub fn put(&self, path: &str, text: &str) {
        self.try_put(path, text.as_bytes()).ok();
    }

    /// Writes `text` to each of `paths`, in order.
    pub fn put_each(&self, paths: &[&str], text: &str) {
        paths.iter().for_each(|path| self.put(path, text));
    }

    /// The same, but each write waits until every replica has it.
    pub fn put_each_everywhere(&self, paths: &[&str], text: &str) {
        paths.iter().for_each(|path| self.put(&format!("{path} --copies all"), text));
    }

    /// Writes `len` bytes of [`Noise`] to a path in `data`, which flags may follow.
    #[track_caller]
    pub fn put_noise(&self, path: &str, seed: u64, len: u64) {
        self.try_put(path, Noise::stream(seed, len)).ok();
    }

    /// Asserts that a path in `data`, which flags may follow, holds exactly that [`Noise`].
    #[track_caller]
    pub fn assert_noise(&self, path: &str, seed: u64, len: usize) {
        let read = self.try_get(path);
        assert!(read.stdout == Noise::bytes(seed, len), "{path} on {}: {}", self.name, read.stderr);
    }

    /// Creates `files` in the local directory `tree`, and copies that to `/tree` in `data`.
    #[track_caller]
    pub fn put_tree<P: AsRef<Path>>(&self, files: impl IntoIterator<Item = (P, Vec<u8>)>) {
        write_tree(&self.directory.with_file_name("tree"), files);
        self.ok("put -r tree data:/tree");
    }

    /// Asserts that `pawl check` fails, and names `path` as damaged on this node.
    #[track_caller]
    pub fn assert_damaged(&self, path: &str) {
        let check = self.run("check data");
        let line = format!("Damaged on {}: data:{path}", self.name);
        let is_named = String::from_utf8_lossy(&check.stdout).contains(&line);
        assert!(check.code == Some(1) && is_named, "{check:?}");
    }

    /// Tries to read a path in `data`, which flags may follow.
    pub fn try_get(&self, path: &str) -> Run {
        let (path, flags) = path.split_once(' ').unwrap_or((path, ""));
        self.run(&format!("get data:{path} - {flags}"))
    }

    /// Reads a path in `data`, which flags may follow.
    #[track_caller]
    pub fn get(&self, path: &str) -> String {
        self.try_get(path).ok()
    }

    /// The names in a directory of `data`, which flags may follow.
    #[track_caller]
    pub fn ls(&self, path: &str) -> Vec<String> {
        self.ok(&format!("ls data:{path}")).lines().map(str::to_owned).collect()
    }

    /// Makes a section of `data` at each of the `paths`, which are separated by commas.
    #[track_caller]
    pub fn declare(&self, paths: &str) {
        for path in paths.split(',') {
            self.ok(&format!("mkdir -p data:{path}"));
            self.ok(&format!("volume section data:{path}"));
        }
    }

    /// Pauses replication with `peers`, which are separated by commas.
    pub fn pause(&self, peers: &str) {
        peers.split(',').for_each(|peer| drop(self.ok(&format!("peer pause {peer}"))));
    }

    /// Resumes replication with `peers`.
    pub fn resume(&self, peers: &str) {
        peers.split(',').for_each(|peer| drop(self.ok(&format!("peer resume {peer}"))));
    }

    /// Begins a partition from `peers`, with the same files on both sides.
    #[track_caller]
    pub fn sync_and_pause(&self, peers: &str) {
        self.ok("sync data");
        self.pause(peers);
    }

    /// Ends a partition from `peers`, and waits until both sides have merged.
    #[track_caller]
    pub fn resume_and_sync(&self, peers: &str) {
        self.resume(peers);
        self.ok("sync data");
    }

    /// Repeats a command until it succeeds.
    #[track_caller]
    pub fn await_ok(&self, arguments: &str) {
        let what = format!("`{arguments}` succeeds on {}", self.name);
        eventually(&what, || self.run(arguments).code == Some(0));
    }

    /// Repeats `pawl sync` until it succeeds.
    #[track_caller]
    pub fn await_in_step(&self) {
        self.await_ok("sync data");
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

    /// Waits until its own replica has `text` at a path in `data`.
    #[track_caller]
    pub fn await_text(&self, path: &str, text: &str) {
        let own = format!("{path} --consistency eventual --replica {} --wait 0s", self.name);
        eventually(&format!("{} has {text:?} at {path}", self.name), || {
            self.try_get(&own).stdout == text.as_bytes()
        });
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

    /// Starts it, and waits until it serves.
    pub fn start(&self) {
        self.start_with(&[]);
    }

    /// Appends `settings` to its `pawl.toml`, and starts it.
    pub fn start_configured(&self, settings: &str) {
        self.configure(settings);
        self.start();
    }

    /// Starts it with these environment variables, and waits until it serves.
    pub fn start_with(&self, environment: &[(&str, &str)]) {
        let log = File::options().create(true).append(true).open(self.log_path()).unwrap();
        let child = self.command("serve").envs(environment.iter().copied()).stderr(log).spawn();
        let mut process = Process(child.unwrap());
        eventually("the node serves", || {
            assert_eq!(process.0.try_wait().unwrap(), None, "{} exited: {}", self.name, self.log());
            self.run("status").code == Some(0)
        });
        *self.process.lock() = Some(process);
    }

    /// Waits until it knows of a volume. A founder that has lost its catalog serves without any
    /// volume until a peer connects.
    pub fn await_volume(&self) {
        eventually("the node knows a volume", || !self.json("volume list")[0].is_null());
    }

    /// Stops it with SIGTERM, on which it must exit 0.
    pub fn stop(&self) {
        assert!(self.process.lock().take().unwrap().terminate().success());
    }

    /// Stops it with SIGKILL.
    pub fn kill(&self) {
        drop(self.process.lock().take().unwrap());
    }

    /// Stops it cleanly, and starts it again.
    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// Kills it, and starts it again.
    pub fn kill_and_restart(&self) {
        self.kill();
        self.start();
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

    /// Sends it `signal`.
    pub fn signal(&self, signal: Signal) {
        self.process.lock().as_ref().unwrap().signal(signal);
    }

    /// How many requests it has sent to other nodes.
    pub fn requests(&self) -> f64 {
        self.metric("pawl_peer_requests_total")
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.lock().as_ref().unwrap().0.id()
    }

    /// How long it has kept a processor busy, in the kernel or not.
    pub fn processor_time(&self) -> Duration {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid())).unwrap();
        let ticks = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2);
        Duration::from_millis(10 * ticks.map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>())
    }

    /// The most memory that it has had resident, in bytes.
    pub fn peak_memory(&self) -> u64 {
        self.memory("VmHWM")
    }

    /// One of the sizes that the kernel keeps of it, in bytes.
    pub fn memory(&self, which: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(which)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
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

    /// Has strace follow it with `flags`, until the result is terminated. The trace goes to `NAME.trace`.
    pub fn trace(&self, flags: &str) -> Process {
        let (pid, mut strace) = (self.pid(), Command::new("strace"));
        strace
            .args(["-f", "-qq", "-p", &pid.to_string(), "-o"])
            .arg(self.directory.with_extension("trace"));
        let tracer = Process(strace.args(flags.split(' ')).spawn().unwrap());
        eventually("strace has attached", || {
            let mut threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
            threads.all(|it| {
                !fs::read_to_string(it.path().join("status"))
                    .unwrap_or_default()
                    .contains("TracerPid:\t0")
            })
        });
        tracer
    }

    /// Sets a soft limit of its process.
    pub fn limit(&self, resource: Resource, limit: Option<u64>) {
        let maximum = getrlimit(resource).maximum;
        prlimit(
            Pid::from_raw(self.pid() as i32),
            resource,
            Rlimit { current: limit.or(maximum), maximum },
        )
        .unwrap();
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

    fn log_path(&self) -> PathBuf {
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
