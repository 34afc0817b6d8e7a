//! How a job or an actor is told that it has work, so that an idle volume costs nothing. Telling it again before it has
//! looked has no effect, so nothing piles up.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use ractor::ActorRef;
use tokio::{sync::Notify, time::timeout};

/// How long a job waits to be notified before it looks for work itself.
pub const IDLE: Duration = Duration::from_secs(300);

/// Wakes one job. A notification is kept until the job next waits.
#[derive(Default)]
pub struct Notifier(Notify);

impl Notifier {
    /// Wakes the job.
    pub fn notify(&self) {
        self.0.notify_one();
    }

    /// Waits to be notified, for five minutes at most.
    pub async fn wait(&self) {
        timeout(IDLE, self.0.notified()).await.ok();
    }
}

/// Sends one message to an actor, and no second until the actor has [rearmed](Self::rearm) it.
#[derive(Default)]
pub struct Signal {
    cast: Mutex<Option<Box<dyn Fn() + Send>>>,
    is_sent: AtomicBool,
}

impl Signal {
    /// Makes the signal send `message` to `actor` from now on. An actor that has just started must not count on earlier signals.
    pub fn connect<M: ractor::Message>(&self, actor: ActorRef<M>, message: fn() -> M) {
        *self.cast.lock() = Some(Box::new(move || drop(actor.cast(message()))));
        self.rearm();
    }

    pub fn send(&self) {
        if !self.is_sent.swap(true, Ordering::SeqCst)
            && let Some(cast) = &*self.cast.lock()
        {
            cast();
        }
    }

    /// Call it before looking at what the signal is about, so that no change goes unnoticed.
    pub fn rearm(&self) {
        self.is_sent.store(false, Ordering::SeqCst);
    }
}

/// The notifiers and signals of one volume's jobs and actors.
#[derive(Default)]
pub struct Notifiers {
    pub certifier: Notifier,
    pub redelivery: Notifier,
    pub read_lease_renewer: Notifier,
    pub write_behind: Notifier,
    pub loss_recovery: Notifier,
    pub pin_prefetcher: Notifier,

    /// For the view GC.
    pub views_changed: Signal,
    /// For the prober.
    pub replicas_changed: Signal,
    /// For the prober: the volume is being used, or another volume has found a node down or up.
    pub probe_wanted: Signal,
}
