//! A bound for ractor's mailboxes, which have none of their own.

use std::sync::Arc;

use ractor::ActorRef;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The way to an actor. Senders wait while the unfinished messages weigh too much.
pub struct Mailbox<M> {
    actor: ActorRef<M>,
    room: Arc<Semaphore>,
    capacity: u32,
}

/// A message's place in a [`Mailbox`]. The actor drops it when it is done with the message.
pub type Place = OwnedSemaphorePermit;

impl<M: ractor::Message> Mailbox<M> {
    pub fn new(actor: ActorRef<M>, capacity: u32) -> Self {
        Self { actor, room: Arc::new(Semaphore::new(capacity as usize)), capacity }
    }

    /// Sends a message once there is room for its `weight`. A message heavier than the capacity goes alone.
    /// The message is dropped if the actor has stopped.
    pub async fn send(&self, weight: usize, message: impl FnOnce(Place) -> M) {
        let weight = weight.min(self.capacity as usize) as u32;
        if let Ok(place) = self.room.clone().acquire_many_owned(weight).await {
            self.actor.cast(message(place)).ok();
        }
    }
}
