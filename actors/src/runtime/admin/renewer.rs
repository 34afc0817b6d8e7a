//! The renewer: it gets the node a new certificate, long before the old one expires.

use std::{
    sync::{Weak, atomic::Ordering},
    time::Duration,
};

use ractor::ActorProcessingErr;
use tracing::info;

use super::amending::TIMEOUT;
use crate::{
    protocol::message::Renew,
    runtime::{Host, blocking, tasks::supervisor::Job},
    transport::Identity,
};

const INTERVAL: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_secs(1);

pub struct Renewer {
    host: Weak<Host>,
    renewed: Option<Identity>,
}

impl Renewer {
    pub fn new(host: Weak<Host>) -> Self {
        Self { host, renewed: None }
    }
}

impl Job for Renewer {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let host = self.host.upgrade().ok_or("the node has stopped")?;
        let old = self.renewed.as_ref().unwrap_or(host.setup.network.identity());
        let new = match old.public_key()? {
            _ if !old.is_due() => return Ok(INTERVAL),
            key if old.is_full() => old.renewed(old.certify(&key, true)?),
            key => match host.ask_full_member(Renew(key.0), TIMEOUT).await {
                Ok(certificate) => old.renewed(certificate),
                Err(_) => return Ok(RETRY),
            },
        };
        host.setup.network.renew(&new)?;
        host.expiry.store(new.expires(), Ordering::Relaxed);
        let save = host.setup.save_identity.clone();
        self.renewed = Some(blocking(move || save(&new).map(|()| new)).await?);
        info!("renewed this node's certificate");
        Ok(INTERVAL)
    }
}
