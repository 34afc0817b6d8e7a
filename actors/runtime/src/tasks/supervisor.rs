//! Restarting actors and jobs that fail. Each has a supervisor of its own, so none takes another down.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pawl_protocol::backoff::Backoff;
use ractor::{Actor, ActorRef, ActorRuntime, SupervisionEvent};
use tokio::{
    task::yield_now,
    time::{Instant, sleep},
};
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::error;

use super::ActorResult;

const RESTART: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(10));

/// An actor or job that has run for this long has recovered.
const RECOVERED: Duration = Duration::from_secs(5);

/// Why a job has failed.
pub type JobError = Box<dyn std::error::Error + Send + Sync>;

/// Work that is done in rounds, by a plain task. It takes no messages.
pub trait Job: Send + 'static {
    /// Does one round, and returns how long to rest. An error restarts the job.
    fn round(&mut self) -> impl Future<Output = Result<Duration, JobError>> + Send;
}

/// An actor or job that is kept running until this is dropped.
pub struct Supervised {
    record: Arc<Record>,
    _stop: DropGuard,
}

impl Supervised {
    /// Runs a copy of `actor`, and a fresh copy whenever that fails.
    pub(crate) fn actor<A: Actor<Arguments = ()> + Clone>(name: String, actor: A) -> Self {
        let record = Record::new(name);
        let stop = CancellationToken::new();
        let supervisor = Supervisor { actor, record: record.clone() };
        let stopped = stop.clone();
        tokio::spawn(async move {
            if let Ok((supervisor, _)) = Actor::spawn(None, supervisor, ()).await {
                stopped.cancelled().await;
                // A linked child dies with its supervisor.
                supervisor.kill();
            }
        });
        Self { record, _stop: stop.drop_guard() }
    }

    /// Runs the job that `create` gives, and a new one whenever it fails.
    pub fn job_from<J: Job>(name: String, create: impl Fn() -> J + Send + Sync + 'static) -> Self {
        let record = Record::new(name);
        let stop = CancellationToken::new();
        let supervised = Self { record: record.clone(), _stop: stop.clone().drop_guard() };
        let keep_running = async move {
            loop {
                let job = run_until_failure(create());
                let cause = AssertUnwindSafe(job).catch_unwind().await.unwrap_or_else(describe);
                sleep(record.note_failure(&cause)).await;
                record.note_restart();
            }
        };
        tokio::spawn(async move {
            // In this order, or a job could begin a round after its owner has gone.
            tokio::select! {
                biased;
                () = stop.cancelled() => {}
                () = keep_running => {}
            }
        });
        supervised
    }

    /// Runs a copy of `job`, and a fresh copy whenever that fails.
    pub fn job<J: Job + Clone + Sync>(name: String, job: J) -> Self {
        Self::job_from(name, move || job.clone())
    }

    /// What is wrong, if it has failed lately.
    pub fn problem(&self) -> Option<String> {
        let failure = self.record.last_failure.lock();
        failure.as_ref().filter(|it| !it.has_passed()).map(|it| it.problem.clone())
    }
}

async fn run_until_failure(mut job: impl Job) -> String {
    loop {
        match job.round().await {
            Ok(Duration::ZERO) => yield_now().await,
            Ok(rest) => sleep(rest).await,
            Err(error) => return error.to_string(),
        }
    }
}

fn describe(panic: Box<dyn std::any::Any + Send>) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("it panicked").to_owned()
}

/// How one actor or job has fared.
struct Record {
    name: String,
    last_failure: Mutex<Option<Failure>>,
}

struct Failure {
    problem: String,
    restarted: Option<Instant>,
    backoff: Backoff,
}

impl Failure {
    fn has_passed(&self) -> bool {
        self.restarted.is_some_and(|since| since.elapsed() >= RECOVERED)
    }
}

impl Record {
    fn new(name: String) -> Arc<Self> {
        Arc::new(Self { name, last_failure: Mutex::default() })
    }

    /// Returns how long to wait before the restart.
    fn note_failure(&self, cause: &str) -> Duration {
        let problem = format!("{} failed, and is being restarted: {cause}", self.name);
        let mut last = self.last_failure.lock();
        // An actor or job that keeps failing is logged once. The status has its latest cause.
        let mut backoff = match last.take().filter(|it| !it.has_passed()) {
            Some(earlier) => earlier.backoff,
            None => {
                error!("{problem}");
                RESTART
            }
        };
        let delay = backoff.delay();
        *last = Some(Failure { problem, restarted: None, backoff });
        delay
    }

    fn note_restart(&self) {
        if let Some(failure) = &mut *self.last_failure.lock() {
            failure.restarted = Some(Instant::now());
        }
    }
}

/// The parent of one actor.
struct Supervisor<A> {
    actor: A,
    record: Arc<Record>,
}

struct StartChild;

impl<A> Supervisor<A> {
    fn restart_later(&self, myself: &ActorRef<StartChild>, cause: impl ToString) {
        myself.send_after(self.record.note_failure(&cause.to_string()), || StartChild);
    }
}

impl<A: Actor<Arguments = ()> + Clone> Actor for Supervisor<A> {
    type Msg = StartChild;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<StartChild>, (): ()) -> ActorResult {
        Ok(myself.cast(StartChild)?)
    }

    async fn handle(&self, myself: ActorRef<StartChild>, _: StartChild, _: &mut ()) -> ActorResult {
        // Started on a task of its own, so that a panic while starting is a failure like any other.
        let start = ActorRuntime::spawn_linked(None, self.actor.clone(), (), myself.get_cell());
        match tokio::spawn(start).await {
            Ok(Ok(_)) => self.record.note_restart(),
            Ok(Err(ractor::SpawnErr::StartupFailed(cause))) => self.restart_later(&myself, cause),
            Ok(Err(cause)) => self.restart_later(&myself, cause),
            Err(panic) => self.restart_later(&myself, panic),
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<StartChild>,
        event: SupervisionEvent,
        (): &mut (),
    ) -> ActorResult {
        if let SupervisionEvent::ActorFailed(_, cause) = event {
            self.restart_later(&myself, cause);
        }
        Ok(())
    }
}
