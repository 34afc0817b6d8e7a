//! Renews the node's certificate, long before it expires.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::Duration,
};

use pawl_protocol::message::Renew;
use tracing::info;

use crate::{
    catalog::{CatalogStore, TIMEOUT},
    network::identity::Identity,
    setup::SaveIdentity,
    tasks::{
        supervisor::{Job, JobError},
        threads::blocking,
    },
};

const INTERVAL: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct CertificateRenewer {
    pub catalog: Arc<CatalogStore>,
    pub save_identity: Arc<SaveIdentity>,
    /// The second in which the node's certificate expires.
    pub expiry: Arc<AtomicI64>,
    /// The identity with the newest certificate, after the first renewal.
    pub renewed: Option<Identity>,
}

impl Job for CertificateRenewer {
    async fn round(&mut self) -> Result<Duration, JobError> {
        let old = self.renewed.as_ref().unwrap_or(self.catalog.network.identity());
        let new = match old.public_key()? {
            _ if !old.is_due() => return Ok(INTERVAL),
            key if old.is_full() => old.renewed(old.certify(&key, true)?),
            key => match self.catalog.ask_full_member(Renew(key.0), TIMEOUT).await {
                Ok(certificate) => old.renewed(certificate),
                Err(_) => return Ok(RETRY),
            },
        };
        self.catalog.network.renew(&new)?;
        self.expiry.store(new.expires(), Ordering::Relaxed);
        let save = self.save_identity.clone();
        self.renewed = Some(blocking(move || save(&new).map(|()| new)).await?);
        info!("renewed this node's certificate");
        Ok(INTERVAL)
    }
}
