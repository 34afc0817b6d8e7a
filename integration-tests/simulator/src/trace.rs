//! The record of a run: its events, the paths that it has taken, and the first promise that it has broken.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::{Debug, Display, Write},
    sync::{Arc, Once},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{Event, Level, Metadata, Subscriber, field::Field, subscriber::DefaultGuard};
use tracing_subscriber::{Layer, layer::Context, prelude::*};

use crate::seeds::Reached;

/// What a run can break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// No user is shown anything older than it has read or written.
    NeverBackwards,
    /// What was acknowledged stays readable, until a write or removal that has seen it.
    NothingLost,
    /// Every read gives the bytes that someone has written.
    Integrity,
    /// Once the faults end, every replica has the same tree, and every member the same catalog.
    Convergence,
    /// Nobody is shown a write without the writes that led to it.
    CausalCuts,
    /// A node with a replica serves every call, and sends no request for it.
    AlwaysWritable,
    /// Once the faults end, logs, tombstones, views and outboxes empty, and no problem is left.
    Bounded,
    /// No merge opens a file, and a node does only what it is entitled to.
    NoWiderAccess,
    /// A `bounded` read misses nothing that was on a replica before its bound.
    BoundedStaleness,
    /// A `same-version` reader finds the bytes that it first found.
    SameVersion,
    /// The `strong` requests have one order, which agrees with their times.
    Linearizability,
    /// The committed transactions have a serial order, and each node is told the truth about its own.
    Serializability,
    /// An exclusive lock has one holder, who is told if it is broken.
    MutualExclusion,
    /// Whoever gets a lock sees all that its earlier holders have written.
    HolderSeesAll,
    /// A log has each acknowledged line once, and in its writer's order.
    AppendsMerge,
    /// A restore brings back what was there.
    History,
    /// Nothing panics, and no actor fails.
    NoFailure,
}

/// A run in which every promise was kept.
#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    /// A hash of every message, system call and line of the log, with its time.
    pub digest: blake3::Hash,
    /// How often it took each path of interest.
    pub reached: Reached,
    /// A few encoded messages of each kind, for fuzzers to start from. Requests are marked `true`.
    pub samples: Vec<(bool, Bytes)>,
}

pub struct Trace {
    start: Instant,
    is_printed: bool,
    has_rot: bool,
    state: Mutex<State>,
    broken: CancellationToken,
}

#[derive(Default)]
struct State {
    digest: blake3::Hasher,
    reached: Reached,
    /// By direction, variant and order of size.
    samples: BTreeMap<(bool, u8, u32), Bytes>,
    violation: Option<(Promise, String)>,
}

thread_local! {
    /// The run that a panic on this thread belongs to. tokio and the supervisors would swallow it.
    static RUNNING: RefCell<Option<Arc<Trace>>> = const { RefCell::new(None) };
}

/// Until this is dropped, the thread's log and its panics go to a trace.
pub struct Capture {
    _log: DefaultGuard,
}

impl Trace {
    pub fn new(is_printed: bool, has_rot: bool) -> Self {
        let broken = CancellationToken::new();
        Self { start: Instant::now(), is_printed, has_rot, state: Mutex::default(), broken }
    }

    pub fn event(&self, event: impl Display) {
        let line = format!("{:9.3} {event}", self.start.elapsed().as_secs_f64());
        self.state.lock().digest.update(line.as_bytes());
        if self.is_printed {
            println!("{line}");
        }
    }

    /// Messages are too many to print, but they count towards the digest.
    pub fn message(&self, bytes: &[u8]) {
        let time = self.start.elapsed().as_nanos().to_le_bytes();
        self.state.lock().digest.update(&time).update(bytes);
    }

    /// Keeps an encoded request or response, unless one like it is kept.
    pub fn sample(&self, is_request: bool, bytes: Bytes) {
        self.state
            .lock()
            .samples
            .entry((is_request, bytes[1], bytes.len().ilog2()))
            .or_insert(bytes);
    }

    pub fn reach(&self, path: &'static str) {
        *self.state.lock().reached.entry(path).or_default() += 1;
    }

    pub fn violate(&self, promise: Promise, detail: String) {
        self.event(format_args!("{promise:?} is broken: {detail}"));
        self.state.lock().violation.get_or_insert((promise, detail));
        self.broken.cancel();
    }

    /// Breaks `promise` unless it `holds`.
    pub fn require(&self, holds: bool, promise: Promise, detail: impl Display) {
        if !holds {
            self.violate(promise, detail.to_string());
        }
    }

    /// Returns once a promise is broken.
    pub async fn broken(&self) {
        self.broken.cancelled().await;
    }

    /// The summary, or else the first promise that was broken, and how.
    pub fn outcome(&self) -> Result<Summary, (Promise, String)> {
        let State { digest, reached, samples, violation } = std::mem::take(&mut *self.state.lock());
        let samples = samples.into_iter().map(|(key, bytes)| (key.0, bytes)).collect();
        violation.map_or(Ok(Summary { digest: digest.finalize(), reached, samples }), Err)
    }

    pub fn capture_logs_and_panics(self: &Arc<Self>) -> Capture {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let earlier = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                if let Some(trace) = RUNNING.with_borrow(Clone::clone) {
                    trace.violate(Promise::NoFailure, panic.to_string());
                }
                earlier(panic);
            }));
        });
        RUNNING.set(Some(self.clone()));
        let subscriber = tracing_subscriber::registry().with(Log(self.clone()));
        Capture { _log: tracing::subscriber::set_default(subscriber) }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        RUNNING.set(None);
    }
}

/// Makes an event of each line that a node logs.
struct Log(Arc<Trace>);

impl<S: Subscriber> Layer<S> for Log {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        let level = if self.0.is_printed { Level::DEBUG } else { Level::INFO };
        metadata.is_event() && metadata.target().starts_with("pawl") && *metadata.level() <= level
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(line, " {value:?}").unwrap());
        // These two cannot go on past a rotten chunk until it is repaired.
        let needs_chunks = ["the sweeper", "a reconciler"].iter().any(|job| line.contains(job));
        let is_rot = self.0.has_rot && needs_chunks && line.contains("is damaged");
        if line.contains("failed, and is being restarted") && !is_rot {
            self.0.violate(Promise::NoFailure, line);
        } else {
            self.0.event(line);
        }
    }
}
