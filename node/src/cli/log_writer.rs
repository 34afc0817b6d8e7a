//! The log's writer. A node goes on serving even if nobody reads standard error, or it cannot be written.

use std::{
    fs::File,
    io::{self, Write},
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{self, Receiver, SyncSender},
    },
    thread,
    time::Duration,
};

use tracing::warn;

/// How many lines wait while standard error takes none. Further lines are dropped.
const MAX_LINES: usize = 1024;
/// A line that takes longer than this means that standard error is stalled.
const STALL_TIMEOUT: Duration = Duration::from_millis(500);

/// Writes lines to standard error, on a thread of its own.
///
/// Callers wait for their line, so that a crash loses none. Once a caller has waited for [`STALL_TIMEOUT`], no caller
/// waits until the thread has caught up.
#[derive(Clone)]
pub struct LogWriter {
    lines: SyncSender<Line>,
    backlog: Arc<Backlog>,
}

struct Line {
    text: Vec<u8>,
    /// Its caller waits until this is dropped.
    _written: SyncSender<()>,
}

#[derive(Default)]
struct Backlog {
    is_stalled: AtomicBool,
    dropped: AtomicU64,
}

impl LogWriter {
    pub fn start() -> io::Result<Self> {
        let output = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let (lines, queue) = mpsc::sync_channel(MAX_LINES);
        let backlog = Arc::<Backlog>::default();
        let writer = Self { lines, backlog: backlog.clone() };
        let thread = thread::Builder::new().name("pawl-log".to_owned());
        thread.spawn(move || write_lines(&queue, output, &backlog)).map(|_| writer)
    }
}

impl Write for LogWriter {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let (written, wait) = mpsc::sync_channel(0);
        if self.lines.try_send(Line { text: text.to_vec(), _written: written }).is_err() {
            self.backlog.dropped.fetch_add(1, Relaxed);
        } else if !self.backlog.is_stalled.load(Relaxed)
            && wait.recv_timeout(STALL_TIMEOUT) == Err(mpsc::RecvTimeoutError::Timeout)
        {
            self.backlog.is_stalled.store(true, Relaxed);
        }
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_lines(queue: &Receiver<Line>, mut output: File, backlog: &Backlog) {
    while let Ok(first) = queue.recv() {
        let mut is_writable = true;
        for line in [first].into_iter().chain(queue.try_iter()) {
            is_writable = output.write_all(&line.text).is_ok();
            backlog.dropped.fetch_add(u64::from(!is_writable), Relaxed);
        }
        if is_writable && let dropped @ 1.. = backlog.dropped.swap(0, Relaxed) {
            // This thread must not wait for its own line.
            backlog.is_stalled.store(true, Relaxed);
            warn!("{dropped} lines of this log could not be written");
        }
        backlog.is_stalled.store(false, Relaxed);
    }
}
