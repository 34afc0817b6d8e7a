//! The operator's commands. Each checks the catalog, records a fact there, and waits until this node has applied the fact.

pub(crate) mod bearers;
pub(crate) mod enrolment;
pub(crate) mod grafts;
pub(crate) mod handover;
pub(crate) mod membership;
pub(crate) mod removal;
pub(crate) mod reshaping;
pub(crate) mod sections;
pub(crate) mod sharing;

use std::sync::Arc;

use pawl_protocol::message::Refusal;

use crate::{
    catalog::CatalogStore,
    server::{Served, pauses::Pauses},
    setup::Setup,
    volumes::Volumes,
};

/// Changes the cluster, from one node.
#[derive(Clone)]
pub struct Admin {
    pub(crate) setup: Arc<Setup>,
    pub(crate) catalog: Arc<CatalogStore>,
    pub(crate) volumes: Arc<Volumes>,
    pub(crate) pauses: Arc<Pauses>,
}

/// Runs `work` to its end even if the caller leaves, so that it is never half done.
async fn uninterrupted(work: impl Future<Output = Served<()>> + Send + 'static) -> Served<()> {
    tokio::spawn(work).await.unwrap_or(Err(Refusal::NoReplica))
}
