//! Changing the catalog, and waiting for it to change.

use std::{sync::Arc, time::Duration};

use pawl_storage::{
    codec,
    model::{Author, Draft, EntityName, Vector},
};
use tokio::time::timeout;

use super::Done;
use crate::{
    protocol::{
        acknowledgement::has_acknowledged,
        catalog::{Catalog, CatalogChange},
        message::{Call, Petition, Refusal},
        plan::Context,
        reading::{Read, Wanted},
        replica::Command,
    },
    runtime::{AccessError, AdminError, Host, env, wall_clock},
};

/// How long a change waits for the reachable nodes to learn of it, and how long a name that is
/// not in the catalog gets to arrive there.
const SPREAD: Duration = Duration::from_secs(1);
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);

impl Host {
    /// Asks each full member that is connected, until one has answered or said no.
    pub(crate) async fn ask_full_member<C: Call + Clone>(
        &self,
        call: C,
        patience: Duration,
    ) -> Result<C::Reply, Refusal> {
        let mut last = Refusal::Unreachable("none is connected".to_owned());
        for (id, _) in self
            .setup
            .network
            .links()
            .into_iter()
            .filter(|(_, link)| link.connected && link.is_full)
        {
            match timeout(patience, self.system.call(id, call.clone()))
                .await
                .unwrap_or(Err(Refusal::Late))
            {
                Err(refusal) if !matches!(refusal, Refusal::Declined(_)) => last = refusal,
                answered => return answered,
            }
        }
        Err(last)
    }

    /// The catalog, after giving it a moment to meet `condition`.
    pub(crate) async fn catalog_with(
        &self,
        condition: impl Fn(&Catalog) -> bool,
    ) -> Done<Arc<Catalog>> {
        let mut changes = self.catalog.subscribe();
        if timeout(TIMEOUT, changes.wait_for(|catalog| catalog.ready)).await.is_err() {
            return Err(AdminError::NotReady);
        }
        timeout(SPREAD, changes.wait_for(|catalog| condition(catalog))).await.ok();
        Ok(self.catalog.borrow().clone())
    }

    /// Makes `change`, waits until this node has acted on it, and gives the connected nodes a
    /// moment to get it, so that a script can go on at any of them.
    pub(crate) async fn announce(
        &self,
        change: CatalogChange,
        acted: impl Fn(&Catalog) -> bool,
    ) -> Done {
        let written = self.amend(change).await?;
        let mut changes = self.catalog.subscribe();
        let followed = timeout(TIMEOUT, changes.wait_for(|catalog| acted(catalog))).await.is_ok();
        let links = self.setup.network.links();
        let connected =
            || links.iter().filter(|(_, link)| link.connected && link.is_full).map(|(&id, _)| id);
        let spread = self
            .system
            .until(|_, ledger| connected().all(|id| has_acknowledged(ledger, id, &written)));
        timeout(if self.is_full() { SPREAD } else { Duration::ZERO }, spread).await.ok();
        if followed { Ok(()) } else { Err(AdminError::Catalog(Refusal::Late)) }
    }

    pub(crate) async fn amend(&self, change: CatalogChange) -> Done<Vector> {
        match change {
            _ if self.setup.network.is_expelled() => return Err(AccessError::Expelled.into()),
            _ if self.is_full() => {}
            CatalogChange::Record(fact) => {
                let petition = self.ask_full_member(Petition(codec::encode(&fact)), TIMEOUT);
                return petition.await.map(|()| Vector::default()).map_err(AdminError::Petition);
            }
            CatalogChange::Retract(_) => return Err(AdminError::Restricted),
        }
        let invalid = |error: &dyn ToString| Refusal::Failed(error.to_string());
        let record = async {
            let operation = change.operation().map_err(|error| invalid(&error))?;
            let wanted = Wanted::Paths(operation.queries());
            let read = Read { wanted, asked: Vector::default(), horizon: None };
            let reading = self.system.call(self.me(), read).await?;

            let (node, entity) =
                (self.setup.network.identity().name.clone(), EntityName::machine());
            let author = Author { node, entity: entity.clone() };
            let context = Context { author: &author, now: wall_clock(), seed: env::random() };
            let changes = operation.plan(&reading.answers, &context).map_err(|e| invalid(&e))?;
            // A fact depends on all known before it: a volume, on the nodes that it names.
            let running = self.system.running()?;
            let ledger = running.reader.ledger();
            let draft = Draft {
                changes,
                depends: ledger.frontier(),
                lamport: ledger.lamport(),
                ..Draft::default()
            };
            let outcome = running.submit(Command::Write(entity, draft), None).await?;
            outcome.minted.map(|update| update.vector()).ok_or(Refusal::NotReady)
        };
        record.await.map_err(AdminError::Catalog)
    }
}
