//! The courier: it learns who holds the outbox's updates so that they can be dropped, and delivers
//! those that nobody is waiting for, after a restart or when their only replica has gone.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use pawl_storage::model::NodeId;
use ractor::ActorProcessingErr;
use tokio::time::timeout;

use super::delivery::Delivery;
use crate::{
    protocol::message::Holders,
    runtime::tasks::{notifier::Notifiers, supervisor::Job},
};

const INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Courier {
    pub delivery: Arc<Delivery>,
    pub notifiers: Arc<Notifiers>,
}

impl Job for Courier {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let delivery = &self.delivery;
        if !delivery.client.read(|client| client.outbox().is_empty()) {
            let reachable = poll_holders(delivery).await;
            for (entity, section) in delivery.client.read(|client| client.outbox().lanes()) {
                for &replica in &reachable {
                    let last = delivery.client.read(|client| {
                        client.outbox().errand((&entity, section), replica, &reachable)
                    });
                    let Some(last) = last else { continue };
                    // An obstacle here is one for the next replica, or the next round.
                    delivery.send_within(PATIENCE, (&entity, &last), replica).await.ok();
                }
            }
        }
        delivery.client.commit(|_| ()).await?;
        if delivery.client.read(|client| client.outbox().is_empty()) {
            self.notifiers.courier.wait().await;
        }
        Ok(INTERVAL)
    }
}

/// Asks every replica what it knows, and returns those that answered, best first.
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
