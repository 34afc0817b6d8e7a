//! The postman: it delivers the writes that were acknowledged from the outbox.
//!
//! The first few go at once, so that other nodes see a lone write without delay. A stream of them
//! goes in batches, each of which costs every replica one commit and one sync.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use ractor::ActorProcessingErr;
use tokio::time::Instant;

use super::delivery::Delivery;
use crate::{
    protocol::session::Purpose,
    runtime::{
        Access, LEAST_WAIT,
        tasks::{notifier::Notifiers, supervisor::Job},
    },
};

/// Rounds are this far apart on average, and a few can come at once.
const INTERVAL: Duration = Duration::from_millis(40);
const BURST: u32 = 3;

pub struct Postman {
    delivery: Arc<Delivery>,
    notifiers: Arc<Notifiers>,
    /// When the next round would be due if none came early.
    due: Instant,
}

impl Postman {
    pub fn new(delivery: Arc<Delivery>, notifiers: Arc<Notifiers>) -> Self {
        Self { delivery, notifiers, due: Instant::now() }
    }
}

impl Job for Postman {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        self.notifiers.postman.wait().await;
        let (delivery, now) = (&self.delivery, Instant::now());
        self.due = self.due.max(now) + INTERVAL;
        let lanes = delivery.client.read(|client| client.outbox().lanes());
        // A far replica must not keep posts from the local one.
        let each = lanes.into_iter().map(async |(entity, section)| {
            let last = delivery.client.read(|it| it.outbox().last_of(&entity, section))?;
            let best = *delivery
                .router
                .candidates(&Access::default(), section, Purpose::Write)
                .ok()?
                .first()?;
            // What fails here is left to the courier.
            delivery.send_within(LEAST_WAIT, (&entity, &last), best).await.ok()
        });
        join_all(each).await;
        Ok(self.due.duration_since(Instant::now()).saturating_sub(BURST * INTERVAL))
    }
}
