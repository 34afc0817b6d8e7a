//! Keeping a node's catalog up to date. A full member reads its own replica of the system volume. A restricted one has none, and
//! is *briefed* on the volumes that it is granted.

use std::{sync::Weak, time::Duration};

use pawl_storage::{
    backend::Durability,
    codec,
    model::{NodeId, SectionId, Vector, VolumeId},
    table::{ClientTable, Space, Table, Tables},
};
use ractor::ActorProcessingErr;
use tokio::time::timeout;

use crate::{
    protocol::{
        catalog::{Catalog, Fact},
        message::{Brief, Briefing, Refusal},
    },
    runtime::{
        Host, blocking,
        tasks::{notifier::IDLE, supervisor::Job},
    },
};

/// The last briefing, with which a restricted node starts.
const BRIEFING: Table<(), Briefing> = Table::of_client(ClientTable::Briefing);

/// How long a request for one waits for news. After that it takes even an older catalog, since the newer may be lost.
const BRIEF_WAIT: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(200);

pub struct CatalogWatcher {
    host: Weak<Host>,
    /// What the system volume held when the catalog was last read from it, and whether it had caught up.
    read: Option<(Vector, bool)>,
}

impl Job for CatalogWatcher {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let host = self.host.upgrade().ok_or("the node has stopped")?;
        let news = if host.is_full() {
            self.read_replica(&host).await?
        } else {
            self.be_briefed(&host).await?
        };
        let Some((facts, read)) = news else { return Ok(RETRY) };
        let catalog = Catalog::of(facts, host.me(), read.1);
        host.setup.network.bar(&catalog.removed);
        host.heard.send_replace(Some(catalog.into()));
        self.read = Some(read);
        Ok(Duration::ZERO)
    }
}

type News = pawl_storage::Result<Option<(Vec<Fact>, (Vector, bool))>>;

impl CatalogWatcher {
    pub fn new(host: Weak<Host>) -> Self {
        Self { host, read: None }
    }

    async fn read_replica(&self, host: &Host) -> News {
        let position = |ledger: &pawl_storage::replica::Ledger| {
            (ledger.frontier(), ledger.ready.has(SectionId::ROOT))
        };
        let changed = host.system.until(|_, ledger| self.read != Some(position(ledger)));
        let Ok(running) = timeout(IDLE, changed).await else { return Ok(None) };
        let state = running.reader.state();
        let read = position(&state.ledger);
        Ok(Some((blocking(move || Fact::all(&state)).await?, read)))
    }

    async fn be_briefed(&self, host: &Host) -> News {
        let views = host.setup.backends.views.clone();
        let briefing = match &self.read {
            None => {
                blocking(move || {
                    Tables::new(VolumeId::SYSTEM, Space::Client, views.snapshot())
                        .get(&BRIEFING, &())
                })
                .await?
            }
            Some((known, _)) => {
                let Ok(briefing) = host.ask_full_member(Brief(known.clone()), 2 * BRIEF_WAIT).await
                else {
                    return Ok(None);
                };
                let mut tables = Tables::empty(VolumeId::SYSTEM, Space::Client);
                tables.put(&BRIEFING, &(), &briefing);
                blocking(move || views.commit(tables.take_writes(), Durability::Synced)).await?;
                Some(briefing)
            }
        };
        let (ready, (frontier, facts)) = (briefing.is_some(), briefing.unwrap_or_default());
        Ok(Some((facts.iter().filter_map(|bytes| Fact::read(bytes)).collect(), (frontier, ready))))
    }
}

impl Host {
    /// A full member's part.
    pub(crate) async fn brief(
        &self,
        node: NodeId,
        Brief(known): Brief,
    ) -> Result<Briefing, Refusal> {
        timeout(
            BRIEF_WAIT,
            self.system
                .until(|_, ledger| ledger.holds(&known) && !known.contains(&ledger.frontier())),
        )
        .await
        .ok();
        let state = self.system.running()?.reader.state();
        let frontier = Some(state.ledger.frontier())
            .filter(|_| state.ledger.ready.has(SectionId::ROOT))
            .ok_or(Refusal::NotReady)?;
        let facts = blocking(move || Fact::all(&state)).await?;
        Ok((frontier, Catalog::briefing(facts, node).iter().map(codec::encode).collect()))
    }
}
