//! `pawl serve`, and what any command that runs nodes needs of the process.

use std::{
    env,
    io::{self, IsTerminal},
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
            process::CommandExt,
        },
    },
    process::Command,
    time::Duration,
};

use futures_util::StreamExt;
use pawl_storage::backend::Bucket;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::time::timeout;
use tracing::{info, warn};
use tracing_subscriber::EnvFilter;

use super::{log_writer::LogWriter, signals};
use crate::{
    Node,
    directory::Directory,
    error::{Error, Result, failed},
    recovery,
};

/// The size of the blocking pool. Each thread may hold a few chunks, so this bounds memory.
const DISK_THREADS: usize = 32;
const STOP_TIMEOUT: Duration = Duration::from_secs(80);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

pub fn run(directory: &Directory) -> Result {
    // fuser warns of each optional request that is declined.
    log("warn,pawl=info,fuser=error")?;
    serve(directory).map_err(|error| {
        if !logs_json().unwrap_or(false) {
            return error;
        }
        tracing::error!("{error}");
        Error::new(error.kind, "")
    })
}

fn serve(directory: &Directory) -> Result {
    let program = env::current_exe().map_err(Error::failed)?;
    let mut must_restart = false;
    // Threads that wait for a bucket must leave those of the disk free. `Node::start` reports a bad pawl.toml.
    let has_bucket = directory.config().is_ok_and(|config| config.storage.s3.is_some());
    let threads = DISK_THREADS + if has_bucket { Bucket::MAX_WAITING } else { 0 };
    let stopped = on_runtime_with(threads, async {
        let stop = termination(&[])?;
        let node = Node::start(directory.path()).await?;
        notify_ready().unwrap_or_else(|cause| {
            warn!("cannot tell the service manager that the node is ready: {cause}")
        });
        tokio::select! {
            () = stop => {}
            () = recovery::watch(&node.host, directory) => must_restart = true,
        }
        let late = |_| failed!("the node could not stop in time; is its disk stalled?");
        timeout(STOP_TIMEOUT, node.stop()).await.map_err(late)?
    });
    if !must_restart {
        return stopped;
    }
    // Only a new program is sure to have let go of the old one's files.
    let cause = Command::new(&program).args(env::args_os().skip(1)).exec();
    Err(Error::io("start again as", &program)(cause))
}

/// Tells systemd, if that has started the node. It does not wait for the cluster, which may be cut off.
fn notify_ready() -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SHUTDOWN_TIMEOUT))?;
    socket.send_to_addr(b"READY=1", &address).map(drop)
}

/// Sends the log to standard error, filtered by `PAWL_LOG` or else by `default`, and as `PAWL_LOG_FORMAT` says.
pub fn log(default: &str) -> Result {
    let filter = EnvFilter::try_from_env("PAWL_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    let writer = LogWriter::start().map_err(|cause| failed!("cannot start the log: {cause}"))?;
    // The subscriber would report its own errors with `eprintln!`, which panics if standard error is closed.
    let log = log.with_writer(move || writer.clone()).log_internal_errors(false);
    match logs_json()? {
        true => log.json().flatten_event(true).init(),
        false => log.with_ansi(io::stderr().is_terminal()).init(),
    }
    Ok(())
}

fn logs_json() -> Result<bool> {
    match env::var_os("PAWL_LOG_FORMAT").unwrap_or_default().as_bytes() {
        b"" | b"text" => Ok(false),
        b"json" => Ok(true),
        _ => Err(Error::usage("PAWL_LOG_FORMAT must be text or json")),
    }
}

pub fn on_runtime(work: impl Future<Output = Result>) -> Result {
    on_runtime_with(DISK_THREADS, work)
}

fn on_runtime_with(blocking_threads: usize, work: impl Future<Output = Result>) -> Result {
    // The usual soft limit of 1,024 descriptors exists for select(), which nothing here calls.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    #[cfg(target_env = "gnu")]
    limit_arenas();

    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.enable_all().max_blocking_threads(blocking_threads).build();
    let runtime = runtime.map_err(|cause| failed!("cannot start: {cause}"))?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    result
}

/// Limits glibc to one arena of memory for each core, unless `MALLOC_ARENA_MAX` is set.
///
/// By default it keeps eight for each core, and each stays as large as it has ever been. As disk work wanders among the threads, one
/// arena after another comes to hold a memtable, and a node of constant work keeps growing.
#[cfg(target_env = "gnu")]
fn limit_arenas() {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    if let (None, Ok(arenas)) = (env::var_os("MALLOC_ARENA_MAX"), cores.try_into()) {
        #[expect(unsafe_code, reason = "the allocator has no other interface")]
        // SAFETY: it takes two numbers, and no other thread has been started that could be allocating.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, arenas);
        }
    }
}

/// Completes at the first SIGTERM, SIGINT or signal in `also`.
///
/// From now on, SIGHUP does not kill the process, and nor does a log that has reached its limit of size.
pub fn termination(also: &[Signal]) -> Result<impl Future<Output = ()> + use<>> {
    let stopping = [&[Signal::TERM, Signal::INT], also].concat();
    let all = [&stopping[..], &[Signal::HUP, Signal::XFSZ]].concat();
    let mut caught = signals::catch(&all).map_err(Error::failed)?;
    Ok(async move {
        while let Some(signal) = caught.next().await.filter(|it| !stopping.contains(it)) {
            if signal == Signal::HUP {
                info!("ignored SIGHUP; restart the node to have it read pawl.toml again");
            }
        }
    })
}
