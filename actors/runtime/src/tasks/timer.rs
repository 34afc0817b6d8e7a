//! The one message that an actor has arranged to get later.

use std::time::Duration;

use ractor::ActorRef;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

/// A task that ends with the actor's state, or when another takes its place.
pub type Subtask = AbortOnDropHandle<()>;

pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Subtask {
    AbortOnDropHandle::new(tokio::spawn(task))
}

#[derive(Default)]
pub struct Timer(Option<Subtask>);

impl Timer {
    /// Sends `message` to `actor` after `delay`. This cancels the earlier message, unless that has been sent already.
    pub fn set<M: ractor::Message>(&mut self, actor: &ActorRef<M>, delay: Duration, message: M) {
        let actor = actor.clone();
        self.0 = Some(spawn(async move {
            if !delay.is_zero() {
                sleep(delay).await;
            }
            actor.cast(message).ok();
        }));
    }

    pub fn cancel(&mut self) {
        self.0 = None;
    }
}
