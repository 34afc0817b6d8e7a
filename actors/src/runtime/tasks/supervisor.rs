//! Restarting actors that fail. Each has a supervisor of its own, so none takes another down.

use std::{marker::PhantomData, sync::Arc, time::Duration};

use parking_lot::Mutex;
use ractor::{Actor, ActorProcessingErr, ActorRef, ActorRuntime, SupervisionEvent};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::error;

use crate::protocol::backoff::Backoff;

const RESTART: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(10));

/// An actor that has run for this long has recovered.
const RECOVERED: Duration = Duration::from_secs(5);

/// An actor that is kept running until this is dropped.
pub struct Supervised {
    failure: Failure,
    _stop: DropGuard,
}

/// The last failure, and when the actor was started again after it.
type Failure = Arc<Mutex<Option<(String, Option<Instant>)>>>;

impl Supervised {
    /// Runs the actor that `create` gives, and a new one whenever it fails.
    pub fn actor<A: Actor>(
        name: String,
        create: impl Fn() -> (A, A::Arguments) + Send + Sync + 'static,
    ) -> Self {
        let (failure, stop) = (Failure::default(), CancellationToken::new());
        let supervisor = Supervisor { name, create: Box::new(create), failure: failure.clone() };
        let stopped = stop.clone();
        tokio::spawn(async move {
            if let Ok((supervisor, _)) = Actor::spawn(None, supervisor, ()).await {
                stopped.cancelled().await;
                // A linked child dies with its supervisor.
                supervisor.kill();
            }
        });
        Self { failure, _stop: stop.drop_guard() }
    }

    /// Runs the job that `create` gives as an actor.
    pub fn job<J: Job>(name: String, create: impl Fn() -> J + Send + Sync + 'static) -> Self {
        Self::actor(name, move || (Worker(PhantomData), create()))
    }

    /// What is wrong, if the actor has failed lately.
    pub fn problem(&self) -> Option<String> {
        let (problem, restarted) = self.failure.lock().clone()?;
        restarted.is_none_or(|since| since.elapsed() < RECOVERED).then_some(problem)
    }
}

struct Supervisor<A: Actor> {
    name: String,
    create: Box<dyn Fn() -> (A, A::Arguments) + Send + Sync>,
    failure: Failure,
}

struct Start;

impl<A: Actor> Supervisor<A> {
    fn restart_later(&self, myself: &ActorRef<Start>, backoff: &mut Backoff, cause: String) {
        let problem = format!("{} failed, and is being restarted: {cause}", self.name);
        let previous = self.failure.lock().replace((problem.clone(), None));
        // An actor that keeps failing is logged once. The status has its latest cause.
        if previous.is_none_or(|(_, since)| since.is_some_and(|it| it.elapsed() > RECOVERED)) {
            error!("{problem}");
            backoff.reset();
        }
        myself.send_after(backoff.delay(), || Start);
    }
}

impl<A: Actor> Actor for Supervisor<A> {
    type Msg = Start;
    type State = Backoff;
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<Start>,
        (): (),
    ) -> Result<Backoff, ActorProcessingErr> {
        myself.cast(Start)?;
        Ok(RESTART)
    }

    async fn handle(
        &self,
        myself: ActorRef<Start>,
        Start: Start,
        backoff: &mut Backoff,
    ) -> Result<(), ActorProcessingErr> {
        let (actor, arguments) = (self.create)();
        // Started on a task of its own, so that a panic while starting is a failure like any other.
        let start = ActorRuntime::spawn_linked(None, actor, arguments, myself.get_cell());
        match tokio::spawn(start).await {
            Ok(Ok(_)) => {
                if let Some((_, restarted)) = &mut *self.failure.lock() {
                    *restarted = Some(Instant::now());
                }
            }
            Ok(Err(ractor::SpawnErr::StartupFailed(cause))) => {
                self.restart_later(&myself, backoff, cause.to_string());
            }
            Ok(Err(cause)) => self.restart_later(&myself, backoff, cause.to_string()),
            Err(panic) => self.restart_later(&myself, backoff, panic.to_string()),
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Start>,
        event: SupervisionEvent,
        backoff: &mut Backoff,
    ) -> Result<(), ActorProcessingErr> {
        if let SupervisionEvent::ActorFailed(_, cause) = event {
            self.restart_later(&myself, backoff, cause.to_string());
        }
        Ok(())
    }
}

/// Work that is done in rounds. Its actor's mailbox only ever holds the call for the next one.
pub trait Job: Send + 'static {
    /// Does one round, and says how long to rest. An error restarts the job.
    fn round(&mut self) -> impl Future<Output = Result<Duration, ActorProcessingErr>> + Send;
}

struct Worker<J>(PhantomData<fn() -> J>);

impl<J: Job> Actor for Worker<J> {
    type Msg = Start;
    type State = J;
    type Arguments = J;

    async fn pre_start(&self, myself: ActorRef<Start>, job: J) -> Result<J, ActorProcessingErr> {
        myself.cast(Start)?;
        Ok(job)
    }

    async fn handle(
        &self,
        myself: ActorRef<Start>,
        Start: Start,
        job: &mut J,
    ) -> Result<(), ActorProcessingErr> {
        match job.round().await? {
            Duration::ZERO => myself.cast(Start)?,
            rest => drop(myself.send_after(rest, || Start)),
        }
        Ok(())
    }
}
