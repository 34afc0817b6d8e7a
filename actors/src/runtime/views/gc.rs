//! The view GC (thesis §6.2): it asks replicas which of the versions seen are stable by their
//! matrix, and deletes those entries. Any one replica's word is enough, where the node has none. It also drops ceilings, and
//! the views of transient entities that have ended.

use std::{sync::Arc, time::Duration};

use pawl_storage::backend::Durability;
use ractor::ActorProcessingErr;
use tokio::time::timeout;

use crate::{
    protocol::{
        client::Client,
        reading::{Read, Wanted},
    },
    runtime::{Volume, has_ended, is_transient, tasks::supervisor::Job},
};

const INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(3);

pub struct ViewGc(pub Arc<Volume>);

impl Job for ViewGc {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let has_transients = self.retire_ended().await?;
        let volume = &self.0;
        volume.saved(volume.change_client(Durability::Buffered, Client::drop_ceilings).1).await?;
        let asked = volume.client(|client| client.uncollected());
        if asked.is_empty() {
            if !has_transients {
                volume.bells.view_gc.wait().await;
            }
            return Ok(INTERVAL);
        }
        let read = Read { wanted: Wanted::Paths(Vec::new()), asked, horizon: None };
        let replicas = volume.selector.lock().order();
        for replica in replicas {
            if let Ok(Ok(reading)) = timeout(TIMEOUT, volume.ask(replica, read.clone())).await {
                let collect = |client: &mut Client| {
                    volume
                        .metrics
                        .collected
                        .increment(client.collect(replica, &reading.witness) as u64);
                };
                volume.commit_client(collect).await?;
                // One that has not even got the updates is cut off from those that know more.
                if reading.witness.held.contains(&read.asked) {
                    break;
                }
            }
        }
        Ok(INTERVAL)
    }
}

impl ViewGc {
    /// Says whether there were transient entities at all.
    async fn retire_ended(&mut self) -> pawl_storage::Result<bool> {
        let mut entities = self.0.client(|client| Vec::from_iter(client.views().keys().cloned()));
        entities.retain(is_transient);
        for entity in entities.iter().filter(|entity| has_ended(entity)) {
            let (_, ticket) =
                self.0.change_client(Durability::Buffered, |client| client.retire(entity));
            self.0.saved(ticket).await?;
        }
        Ok(!entities.is_empty())
    }
}
