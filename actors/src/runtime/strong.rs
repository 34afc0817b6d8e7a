//! The mediator's strong accesses, and handing the home over.

use std::time::Duration;

use pawl_storage::{
    backend::Durability,
    model::{Author, Interest, NodeId, NodeName, Vector, VolumeName},
};
use tokio::time::{Instant, timeout};

use super::{
    Access, AccessError, AdminError, Host, Volume,
    attempts::Inquiry,
    carried,
    catalog::Catalog,
    deadline,
    fact::Fact,
    mediator::{Keep, LEAST_WAIT},
    sharing::Errand,
    uptime,
    writing::Written,
};
use crate::protocol::{
    home::{Decision, Home, Strong, StrongWrite},
    message::{HandOver, Read, Refusal},
    plan::Operation,
    reading::{Reading, Wanted},
    roster::Portion,
    session::Purpose,
    view::{Verdict, View},
};

const HANDOVER_TIMEOUT: Duration = Duration::from_secs(15);

impl Volume {
    /// Reads at the home, and begins again if that changes meanwhile.
    pub(super) async fn read_at_home(
        &self,
        inquiry: Inquiry<'_>,
    ) -> Result<(NodeId, Reading), AccessError> {
        let (mut homes, limit) = (self.server.home.subscribe(), deadline(inquiry.access.wait));
        loop {
            let home = homes.borrow_and_update().clone();
            if inquiry.access.replica.is_some() && self.usable(inquiry.access)? != [home.node] {
                return Err(AccessError::NotTheHome);
            }
            let access = &Access {
                wait: limit.saturating_duration_since(Instant::now()),
                ..inquiry.access.clone()
            };
            let inquiry = Inquiry { access, home: Some(home), fresh: Vector::default(), ..inquiry };
            tokio::select! {
                found = self.try_replicas(&inquiry) => return found,
                _ = homes.changed(), if Instant::now() < limit => {}
            }
        }
    }

    /// Agrees to be the next home, and so gives up nothing for a while.
    async fn become_heir(&self) -> Result<(), Refusal> {
        let (_turn, running) = (self.reshaping.lock().await, self.server.running()?);
        if *self.roster().of(self.server.me) != Portion::FULL
            || running.news.members.open != Interest::All
        {
            return Err(Refusal::NotHeld);
        }
        *self.heir.lock() = Some((self.server.home.borrow().epoch, std::time::Instant::now()));
        (running.reader.ledger().ready == Interest::All).then_some(()).ok_or(Refusal::NotReady)
    }

    pub(super) fn is_heir(&self) -> bool {
        self.heir.lock().is_some_and(|(epoch, since)| {
            epoch == self.server.home.borrow().epoch && since.elapsed() < 2 * HANDOVER_TIMEOUT
        })
    }

    /// Has the home plan and make `operation`, whose new body this node keeps meanwhile.
    pub(super) async fn write_at_home(
        &self,
        access: &Access,
        operation: &Operation,
    ) -> Result<Written, AccessError> {
        let (limit, mut wanted) = (deadline(access.wait), Wanted::Paths(operation.queries()));
        let (horizon, _) =
            self.change_client(Durability::Buffered, |client| client.horizon(uptime()));
        let entity =
            if access.session.is_some() { carried::entity() } else { access.entity.clone() };
        let terms = (&entity, access.consistency);
        loop {
            // A read can be repeated and a write cannot, so a read finds a home that is new enough.
            let (home, _) =
                self.consult(access, &mut wanted, Some(&horizon), Keep::Nothing).await?;
            let (question, lamport) = self.client(|it| {
                (
                    it.question(terms, Purpose::Write),
                    it.views().get(&entity).map_or(0, View::lamport),
                )
            });
            let (asked, lamport) = access
                .session
                .as_ref()
                .map_or((question.asked.clone(), lamport), |it| (it.asked(), it.lamport()));
            let author = Author { node: self.node.clone(), entity: entity.clone() };
            let write = Some(StrongWrite { author, operation: operation.clone(), lamport }.into());
            let request = Strong {
                epoch: self.server.home.borrow().epoch,
                read: Read { wanted: wanted.clone(), asked, horizon: None },
                write,
            };
            let call =
                self.while_fetching(home, access.wait.max(LEAST_WAIT), self.ask(home, request));
            let Decision { mut reading, minted } = match call.await.unwrap_or(Err(Refusal::Late)) {
                Ok(decision) if wanted.is_answered_by(&decision.reading) => decision,
                Err(Refusal::NotHome | Refusal::NotReady) if Instant::now() < limit => continue,
                other => {
                    let refusal = other
                        .err()
                        .unwrap_or(Refusal::Failed("it answered another question".to_owned()));
                    return Err(AccessError::Undecided(
                        self.name_obstacles(&[(home, refusal.into())].into()),
                    ));
                }
            };
            let update = minted.as_ref().ok().and_then(Option::as_deref);
            if let Some(carried) = &access.session {
                carried.admit(
                    (access.consistency, Purpose::Write),
                    &Vector::default(),
                    home,
                    &reading,
                );
                update.into_iter().for_each(|update| carried.record_write(Some(home), update));
            } else {
                self.commit_client(|client| {
                    let verdict =
                        client.admit(terms, (home, None), (&question, &wanted), &mut reading);
                    debug_assert_eq!(verdict, Verdict::Consistent);
                    update.into_iter().for_each(|update| {
                        client.record_write(home, (&reading, access.consistency), update)
                    });
                })
                .await?;
                self.coordinate(access, Errand::Report).await?;
            }
            let update =
                minted.map_err(|error| self.explain(reading.section(), error))?.map(|it| *it);
            return Ok(Written {
                answers: reading.answers,
                update,
                replica: home,
                undelivered: None,
            });
        }
    }
}

impl Host {
    /// Makes `node` the home of a volume. Unless that is by `force`, the old home must take part.
    pub async fn move_home(
        &self,
        name: VolumeName,
        node: &NodeName,
        force: bool,
    ) -> Result<(), AdminError> {
        let (volume, id) = (self.volume(&name).await?, self.node(node).await?);
        let home = volume.server.home.borrow().clone();
        if *volume.roster().of(id) != Portion::FULL {
            return Err(AdminError::PartialHome(node.clone()));
        } else if force {
            return self.record_home(name, home.next(id, Vector::default())).await;
        } else if home.node == id {
            return Ok(());
        }
        let handed = timeout(HANDOVER_TIMEOUT, volume.call(home.node, HandOver(id))).await;
        handed.unwrap_or(Err(Refusal::Late)).map_err(|refusal| match refusal {
            Refusal::Postponed(_) => AdminError::Heir(refusal),
            _ => AdminError::Handover(refusal),
        })?;
        self.catalog_with(|catalog| {
            catalog.volumes.get(&name).is_some_and(|it| it.home().epoch > home.epoch)
        })
        .await
        .map(drop)
    }

    /// The old home's part, and the new one's when that asks it.
    pub(super) async fn hand_over(
        &self,
        volume: &Volume,
        HandOver(node): HandOver,
    ) -> Result<(), Refusal> {
        if node == self.me() {
            return volume.become_heir().await;
        }
        let accepted =
            timeout(HANDOVER_TIMEOUT / 3, volume.server.call(node, HandOver(node))).await;
        accepted
            .unwrap_or(Err(Refusal::Late))
            .map_err(|refusal| Refusal::Postponed(format!("the new home {refusal}")))?;
        let next = volume.server.resign(node).await?;
        self.record_home(volume.name.clone(), next)
            .await
            .map_err(|error| Refusal::Failed(error.to_string()))
    }

    async fn record_home(&self, name: VolumeName, home: Home) -> Result<(), AdminError> {
        let has_acted = |catalog: &Catalog| {
            catalog.volumes.get(&name).is_some_and(|it| !home.outranks(&it.home()))
        };
        self.announce(Fact::Home(name.clone(), home.clone()).record(), has_acted).await
    }
}
