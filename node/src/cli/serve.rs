//! `pawl serve`, and what any command that runs nodes needs of the process.

use std::{
    env,
    io::{self, IsTerminal},
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path,
    process::Command,
    sync::Arc,
    time::Duration,
};

use futures_util::StreamExt;
use pawl_storage::backend::Bucket;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::{sync::Notify, time::timeout};
use tracing::{info, warn};
use tracing_subscriber::EnvFilter;

use super::{log_writer::LogWriter, signals};
use crate::{
    Node,
    control::Restarts,
    directory::Directory,
    error::{Error, Result, failed},
    mount::{Handles, keeper::Custody},
    recovery, systemd,
};

/// The size of the blocking pool. Each thread may hold a few chunks, so this bounds memory.
const DISK_THREADS: usize = 32;
const STOP_TIMEOUT: Duration = Duration::from_secs(80);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// Makes the node exit and leave its mounts in place, for a service manager that starts it again at once.
const HAND_OVER: Signal = Signal::USR2;

pub fn run(directory: &Directory) -> Result {
    let stored_files = systemd::take_stored_files();
    log("warn,pawl=info")?;
    serve(directory, Custody::Keeper(stored_files)).map_err(|error| {
        if !logs_json().unwrap_or(false) {
            return error;
        }
        tracing::error!("{error}");
        Error::new(error.kind, "")
    })
}

fn serve(directory: &Directory, custody: Custody) -> Result {
    let program = env::current_exe().map_err(Error::failed)?;
    let home = path::absolute(directory.path()).map_err(Error::io("use", directory.path()))?;
    // fjall panics if the working directory has been removed, as it may have been since the last start.
    if env::current_dir().is_err() {
        env::set_current_dir("/").map_err(Error::failed)?;
    }
    let restarts = Arc::new(Restarts { program: program.clone(), wanted: Notify::new() });
    let mut must_restart = false;
    // Threads that wait for a bucket must leave those of the disk free. `Node::start` reports a bad pawl.toml.
    let has_bucket = directory.config().is_ok_and(|config| config.storage.s3.is_some());
    let threads = DISK_THREADS + if has_bucket { Bucket::MAX_WAITING } else { 0 };
    let stopped = on_runtime_with(threads, async {
        let stop = termination(&[HAND_OVER])?;
        let node = Node::launch(directory.clone(), custody, Some(restarts.clone())).await?;
        // This does not wait for the cluster, which may be cut off.
        systemd::notify("READY=1", None).unwrap_or_else(|cause| {
            warn!("cannot tell the service manager that the node is ready: {cause}")
        });
        let handover;
        (handover, must_restart) = tokio::select! {
            signal = stop => ((signal == Some(HAND_OVER)).then_some(Handles::Kept), false),
            () = restarts.wanted.notified() => (Some(Handles::Kept), true),
            () = recovery::watch(&node.host, directory) => (Some(Handles::Distrusted), true),
        };
        let end = async {
            match handover {
                Some(handles) => node.hand_over(handles).await,
                None => node.stop().await,
            }
        };
        let late = |_| failed!("the node could not stop in time; is its disk stalled?");
        timeout(STOP_TIMEOUT, end).await.map_err(late)?
    });
    if !must_restart {
        return stopped;
    }
    if let Err(error) = stopped {
        warn!("{error}");
    }
    // Only a new program is sure to have let go of the old one's files.
    let cause =
        Command::new(&program).arg("--dir").arg(home).arg("serve").env_remove(systemd::HEIR).exec();
    Err(Error::io("start again as", &program)(cause))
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

/// Completes with the first SIGTERM, SIGINT or signal in `also`.
///
/// From now on, SIGHUP does not kill the process, and nor does a log that has reached its limit of size.
pub fn termination(also: &[Signal]) -> Result<impl Future<Output = Option<Signal>> + use<>> {
    let stopping = [&[Signal::TERM, Signal::INT], also].concat();
    let all = [&stopping[..], &[Signal::HUP, Signal::XFSZ]].concat();
    let mut caught = signals::catch(&all).map_err(Error::failed)?;
    Ok(async move {
        loop {
            let signal = caught.next().await?;
            if stopping.contains(&signal) {
                return Some(signal);
            } else if signal == Signal::HUP {
                info!("ignored SIGHUP; restart the node to have it read pawl.toml again");
            }
        }
    })
}
