//! The record of a run: its events, the paths that it has taken, and the first promise that it has broken.

use std::{
    cell::RefCell,
    fmt::{Debug, Display, Write},
    sync::{Arc, Once},
};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{Event, Level, Metadata, Subscriber, field::Field, subscriber::DefaultGuard};
use tracing_subscriber::{Layer, layer::Context, prelude::*};

use super::{Failure, Promise, Summary};
use crate::seeds::Reached;

pub struct Trace {
    start: Instant,
    is_printed: bool,
    state: Mutex<State>,
    broken: CancellationToken,
}

#[derive(Default)]
struct State {
    digest: blake3::Hasher,
    reached: Reached,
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
    pub fn new(is_printed: bool) -> Self {
        let broken = CancellationToken::new();
        Self { start: Instant::now(), is_printed, state: Mutex::default(), broken }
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

    pub fn reach(&self, path: &'static str) {
        *self.state.lock().reached.entry(path).or_default() += 1;
    }

    pub fn violate(&self, promise: Promise, detail: String) {
        self.event(format_args!("{promise:?} is broken: {detail}"));
        self.state.lock().violation.get_or_insert((promise, detail));
        self.broken.cancel();
    }

    /// Returns once a promise is broken.
    pub async fn broken(&self) {
        self.broken.cancelled().await;
    }

    pub fn outcome(&self, seed: u64) -> Result<Summary, Failure> {
        let state = self.state.lock();
        match state.violation.clone() {
            Some((promise, detail)) => Err(Failure { seed, promise, detail }),
            None => Ok(Summary { digest: state.digest.finalize(), reached: state.reached.clone() }),
        }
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
        metadata.is_event()
            && metadata.target().starts_with("pawl")
            && *metadata.level() <= Level::INFO
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(line, " {value:?}").unwrap());
        if line.contains("failed, and is being restarted") {
            self.0.violate(Promise::NoFailure, line);
        } else {
            self.0.event(line);
        }
    }
}
