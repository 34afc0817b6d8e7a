//! Starting, stopping and measuring a node's process.

use std::{
    fs::{self, File},
    process::{Child, Command, ExitStatus},
    time::Duration,
};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};

use super::{Node, eventually};

/// A child process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    /// Sends it `signal`.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Asks it to stop, and waits until it has.
    pub fn terminate(&mut self) -> ExitStatus {
        self.end_with(Signal::TERM)
    }

    /// Sends it `signal`, and waits until it has exited.
    pub fn end_with(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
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

impl Node {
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

    /// Stops it with SIGTERM, on which it must exit 0.
    pub fn stop(&self) {
        self.stop_with(Signal::TERM);
    }

    /// Stops it with `signal`, on which it must exit 0.
    pub fn stop_with(&self, signal: Signal) {
        assert!(self.process.lock().take().unwrap().end_with(signal).success());
    }

    /// Stops it with SIGKILL.
    pub fn kill(&self) {
        drop(self.process.lock().take().unwrap());
    }

    /// Kills it and its keeper, which leaves its mounts dead.
    pub fn kill_with_keeper(&self) {
        self.kill();
        self.kill_keeper();
    }

    /// Kills the process that keeps its mounts, and waits until that has ended.
    pub fn kill_keeper(&self) {
        let keeper = self.keeper().unwrap();
        kill_process(keeper, Signal::KILL).unwrap();
        eventually("the keeper ends", || self.keeper() != Some(keeper));
    }

    /// The process that keeps its mounts, if there is one.
    pub fn keeper(&self) -> Option<Pid> {
        let command = format!("pawl-keeper\0--dir\0{}\0keep-mounts\0", self.directory.display());
        let mut processes = fs::read_dir("/proc").unwrap().flatten();
        let keeper = processes.find(|it| {
            fs::read(it.path().join("cmdline")).is_ok_and(|it| it == command.as_bytes())
        })?;
        Pid::from_raw(keeper.file_name().to_str()?.parse().ok()?)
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

    /// Sends it `signal`.
    pub fn signal(&self, signal: Signal) {
        self.process.lock().as_ref().unwrap().signal(signal);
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
}
