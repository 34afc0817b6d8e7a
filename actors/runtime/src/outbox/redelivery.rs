//! Redelivery: a job that learns who holds the outbox's updates so that they can be dropped, and delivers
//! the updates that nobody is waiting for, after a restart or when their only replica has gone.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_protocol::message::Holders;
use pawl_storage::model::NodeId;
use tokio::time::timeout;

use super::delivery::Delivery;
use crate::tasks::{
    notifier::Notifiers,
    supervisor::{Job, JobError},
};

const INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a delivery may go without progress.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Redelivery {
    pub delivery: Arc<Delivery>,
    pub notifiers: Arc<Notifiers>,
}

impl Job for Redelivery {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let delivery = &self.delivery;
        if !delivery.client.read(|client| client.outbox().is_empty()) {
            let reachable = poll_holders(delivery).await;
            for (entity, section) in delivery.client.read(|client| client.outbox().queues()) {
                for &replica in &reachable {
                    let last = delivery.client.read(|client| {
                        client.outbox().next_redelivery((&entity, section), replica, &reachable)
                    });
                    let Some(last) = last else { continue };
                    // After a failure, the next replica or the next round tries again.
                    delivery.send_within(STALL_TIMEOUT, &entity, replica, &last).await.ok();
                }
            }
        }
        delivery.client.commit(|_| ()).await?;
        if delivery.client.read(|client| client.outbox().is_empty()) {
            self.notifiers.redelivery.wait().await;
        }
        Ok(INTERVAL)
    }
}

/// Asks every replica who holds the outbox's updates, and returns the replicas that answered, best first.
pub(super) async fn poll_holders(delivery: &Delivery) -> Vec<NodeId> {
    let of = delivery.client.read(|client| client.outbox().vector());
    let replicas = delivery.router.order();
    let poll = async |replica| {
        let question = delivery.router.ask(replica, Holders { of: of.clone(), copies: 0 });
        delivery.note_holders(replica, &of, &timeout(TIMEOUT, question).await.ok()?.ok()?);
        Some(replica)
    };
    join_all(replicas.into_iter().map(poll)).await.into_iter().flatten().collect()
}
