//! The write-behind flusher: it delivers the writes that were acknowledged from the outbox.
//!
//! The first few go at once, so that other nodes see a lone write without delay. A stream of them
//! goes in batches, each of which costs every replica one commit and one sync.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_protocol::session::Purpose;
use tokio::time::Instant;

use super::delivery::Delivery;
use crate::{
    tasks::{
        notifier::Notifiers,
        supervisor::{Job, JobError},
    },
    timing::LEAST_WAIT,
};

/// Rounds are this far apart on average, and a few can come at once.
const INTERVAL: Duration = Duration::from_millis(40);
const BURST: u32 = 3;

#[derive(Clone)]
pub struct WriteBehindFlusher {
    delivery: Arc<Delivery>,
    notifiers: Arc<Notifiers>,
    /// When the next round would be due if none came early.
    due: Instant,
}

impl WriteBehindFlusher {
    pub fn new(delivery: Arc<Delivery>, notifiers: Arc<Notifiers>) -> Self {
        Self { delivery, notifiers, due: Instant::now() }
    }
}

impl Job for WriteBehindFlusher {
    async fn round(&mut self) -> Result<Duration, JobError> {
        self.notifiers.write_behind.wait().await;
        self.due = self.due.max(Instant::now()) + INTERVAL;
        let delivery = &self.delivery;
        let queues = delivery.client.read(|client| client.outbox().queues());
        // A far replica must not hold up the entries for the local replica.
        let each = queues.into_iter().map(async |(entity, section)| {
            let last = delivery.client.last_in_outbox(&entity, section)?;
            let best = delivery.router.best_for(section, Purpose::Write)?;
            // What fails here is left to redelivery.
            delivery.send_within(LEAST_WAIT, &entity, best, &last).await.ok()
        });
        join_all(each).await;
        Ok(self.due.duration_since(Instant::now()).saturating_sub(BURST * INTERVAL))
    }
}
