//! Adding replicas, and changing what they hold.
//!
//! The home always holds everything. A replica gives up a section, or its bodies, only after it has stopped taking writes
//! there and the home has confirmed that it has all that the replica does. So nobody's only copy is ever dropped.

use std::{sync::Arc, time::Duration};

use pawl_storage::model::{Interest, NodeId, NodeName, Path, Vector, VolumeName};
use tokio::time::timeout;

use super::removal::HEIR_WAIT;
use crate::{
    protocol::{
        catalog::{Catalog, Fact},
        message::{Custody, Refusal, Reshape},
        replica::Command,
        roster::Portion,
    },
    runtime::{AccessError, AdminError, Host, Volume},
};

const TIMEOUT: Duration = Duration::from_secs(15);

impl Host {
    /// Has `node` hold the sections at the paths in `only`, or all, and fetch bodies on demand if it is given a `cache`. It serves
    /// what is new to it once it has caught up.
    pub async fn add_replica(
        &self,
        name: VolumeName,
        node: &NodeName,
        only: Option<&[Path]>,
        cache: Option<u64>,
    ) -> Result<(), AdminError> {
        let volume = self.volume(&name).await?;
        let find = |path: &Path| {
            let route = volume.router.sections().route(path.clone().into());
            route
                .path
                .names()
                .is_empty()
                .then_some(route.base.section)
                .ok_or_else(|| AdminError::NotASection(path.clone()))
        };
        self.catalog_with(|_| only.into_iter().flatten().all(|path| find(path).is_ok())).await?;
        let interest = only
            .map(|paths| paths.iter().map(find).collect())
            .transpose()?
            .unwrap_or(Interest::All);
        self.set_portion(&volume, node, Portion { interest, cache }).await
    }

    /// Has `node` give up its replica of a volume.
    pub async fn remove_replica(
        &self,
        name: VolumeName,
        node: &NodeName,
    ) -> Result<(), AdminError> {
        let volume = self.volume(&name).await?;
        if !volume.router.members().contains(&self.node(node).await?) {
            return Err(AccessError::NotAReplica(node.clone(), name).into());
        }
        self.set_portion(&volume, node, Portion::NONE).await
    }

    /// Has this node's replica of a volume serve although it has not caught up, unless another full replica has.
    pub async fn begin_empty(&self, name: VolumeName) -> Result<(), AdminError> {
        let (volume, me) = (self.volume(&name).await?, self.me());
        if *volume.router.roster().of(me) != Portion::FULL {
            return Err(AdminError::NoFullReplica(name));
        }
        let running = volume.server.running().map_err(AccessError::Local)?;
        if running.reader.ledger().ready == Interest::All
            || volume.has_heir(me, Vector::default(), HEIR_WAIT).await
        {
            return Err(AdminError::StillServed(name));
        }
        Ok(running.submit(Command::BeginEmpty, None).await.map(drop).map_err(AccessError::Local)?)
    }

    async fn set_portion(
        &self,
        volume: &Volume,
        node: &NodeName,
        portion: Portion,
    ) -> Result<(), AdminError> {
        let id = self.node(node).await?;
        if portion != Portion::NONE {
            self.see_granted(&volume.name, id).await?;
        }
        let has_acted = |_: &Catalog| *volume.router.roster().of(id) == portion;
        if !self
            .catalog
            .borrow()
            .volumes
            .get(&volume.name)
            .is_some_and(|it| it.replicas.contains(&id))
        {
            return self
                .announce(
                    Fact::Replica(volume.name.clone(), id, portion.clone()).record(),
                    has_acted,
                )
                .await;
        } else if *volume.router.roster().of(id) == portion {
            return Ok(());
        }
        let reshaped = timeout(2 * TIMEOUT, volume.call(id, Reshape(portion.clone()))).await;
        reshaped
            .unwrap_or(Err(Refusal::Late))
            .map_err(|refusal| AdminError::Reshape(node.clone(), refusal))?;
        self.catalog_with(has_acted).await.map(drop)
    }

    /// The replica's own part. Nobody else records a change of its portion.
    pub(crate) async fn reshape(
        &self,
        volume: &Arc<Volume>,
        Reshape(new): Reshape,
    ) -> Result<(), Refusal> {
        let (_turn, me) = (volume.reshaping.lock().await, self.me());
        let (roster, home) = (volume.router.roster(), volume.server.home.borrow().node);
        if home == me && new != Portion::FULL {
            let has_other =
                roster.0.iter().any(|(&id, portion)| id != me && *portion == Portion::FULL);
            let remedy = if has_other {
                "is the home; `pawl volume home` hands that over"
            } else {
                "has the last full copy; add another first"
            };
            return Err(Refusal::Declined(format!("it {remedy}")));
        }
        if new != Portion::FULL && volume.is_heir() {
            return Err(Refusal::Postponed("it is becoming the home".to_owned()));
        }
        if let Some(cache) = new.cache {
            let pins = volume.client.read(|client| client.pins().clone());
            volume
                .pinned_within(cache, pins, new.interest.clone())
                .await
                .map_err(|error| Refusal::Declined(error.to_string()))?;
        }
        let old = roster.of(me);
        let stays = if old.cache.is_some() == new.cache.is_some() {
            new.interest.clone()
        } else {
            Interest::NONE
        };
        if !stays.covers(&old.interest) {
            volume.publish(None).await.ok();
            self.open_only(volume, stays.clone());
            self.drain(volume, home, (&stays, &new))
                .await
                .inspect_err(|_| self.open_only(volume, Interest::All))?;
        }
        // If this fails it may yet take effect, so what is closed stays closed.
        let fact = Fact::Reshaped(volume.name.clone(), me, new.clone());
        self.announce(fact.record(), |_| *volume.router.roster().of(me) == new)
            .await
            .map_err(|error| Refusal::Failed(error.to_string()))?;
        self.open_only(volume, Interest::All);
        Ok(())
    }

    async fn drain(
        &self,
        volume: &Volume,
        home: NodeId,
        (stays, new): (&Interest, &Portion),
    ) -> Result<(), Refusal> {
        let running = volume.server.running()?;
        // The replica hears of what is closed before any command.
        running.submit(Command::Collect, None).await?;
        let frontier = running.reader.ledger().frontier();
        let custody = timeout(
            TIMEOUT,
            volume.server.call(home, Custody(frontier.beyond(&frontier.among(stays)))),
        );
        custody.await.unwrap_or(Err(Refusal::Late)).map_err(|refusal| {
            Refusal::Postponed(format!(
                "the home must first confirm that it has all that is given up, and {refusal}"
            ))
        })?;
        running.submit(Command::Drained(new.clone()), None).await.map(drop)
    }

    fn open_only(&self, volume: &Volume, open: Interest) {
        if let Some(Ok(hosted)) = self.actors.lock().volumes.get(&volume.server.volume) {
            hosted.replication.iter().for_each(|replication| replication.open_only(open.clone()));
        }
    }
}
