//! The postman: it delivers the writes that were acknowledged from the outbox.
//!
//! The first few go at once, so that other nodes see a lone write without delay. A stream of them
//! goes in batches, each of which costs every replica one commit and one sync.

use std::{sync::Arc, time::Duration};

use ractor::ActorProcessingErr;
use tokio::time::Instant;

use super::{Volume, mediator::LEAST_WAIT, supervisor::Job};

/// Rounds are this far apart on average, and a few can come at once.
const INTERVAL: Duration = Duration::from_millis(40);
const BURST: u32 = 3;

pub struct Postman {
    volume: Arc<Volume>,

    /// When the next round would be due if none came early.
    due: Instant,
}

impl Postman {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, due: Instant::now() }
    }
}

impl Job for Postman {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        self.volume.bells.postman.wait().await;
        let (volume, now) = (&self.volume, Instant::now());
        self.due = self.due.max(now) + INTERVAL;
        let best = volume.selector.lock().order().first().copied();
        for entity in volume.client(|client| client.outbox().entities()) {
            if let Some((last, replica)) =
                volume.client(|it| it.outbox().last_of(&entity)).zip(best)
            {
                // What fails here is left to the courier.
                volume.hand_over_within(LEAST_WAIT, (&entity, &last), replica).await.ok();
            }
        }
        Ok(self.due.duration_since(Instant::now()).saturating_sub(BURST * INTERVAL))
    }
}
