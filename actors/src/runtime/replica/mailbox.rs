//! A bound for ractor's mailboxes, which have none of their own.

use std::sync::Arc;

use ractor::ActorRef;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The way to an actor. Senders wait while too many messages are unfinished.
pub struct Mailbox<M> {
    actor: ActorRef<M>,
    room: Arc<Semaphore>,
}

/// A message's place in a [`Mailbox`]. The actor drops it when it is done with the message.
pub type Place = OwnedSemaphorePermit;

impl<M: ractor::Message> Mailbox<M> {
    pub fn new(actor: ActorRef<M>, capacity: usize) -> Self {
        Self { actor, room: Arc::new(Semaphore::new(capacity)) }
    }

    /// Sends a message once there is room. It is dropped if the actor has stopped.
    pub async fn send(&self, message: impl FnOnce(Place) -> M) {
        if let Ok(place) = self.room.clone().acquire_owned().await {
            self.actor.cast(message(place)).ok();
        }
    }
}
