//! The mediator's strong accesses.

use pawl_storage::{
    backend::Durability,
    model::{Author, NodeId, Vector},
};
use tokio::time::Instant;

use super::{Keep, attempts::Inquiry, writing::Written};
use crate::{
    protocol::{
        carried,
        home::{Decision, Strong, StrongWrite},
        message::{Read, Refusal},
        plan::Operation,
        reading::{Reading, Wanted},
        session::Purpose,
        view::{Verdict, View},
    },
    runtime::{Access, AccessError, LEAST_WAIT, Volume, deadline, uptime, views::sharing::Errand},
};

impl Volume {
    /// Reads at the home, and begins again if that changes meanwhile.
    pub(crate) async fn read_at_home(
        &self,
        inquiry: Inquiry<'_>,
    ) -> Result<(NodeId, Reading), AccessError> {
        let (mut homes, limit) = (self.server.home.subscribe(), deadline(inquiry.access.wait));
        loop {
            let home = homes.borrow_and_update().clone();
            if inquiry.access.replica.is_some()
                && self.router.usable(inquiry.access)? != [home.node]
            {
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

    /// Has the home plan and make `operation`, whose new body this node keeps meanwhile.
    pub(crate) async fn write_at_home(
        &self,
        access: &Access,
        operation: &Operation,
    ) -> Result<Written, AccessError> {
        let (limit, mut wanted) = (deadline(access.wait), Wanted::Paths(operation.queries()));
        let (horizon, _) =
            self.client.change(Durability::Buffered, |client| client.horizon(uptime()));
        let entity =
            if access.session.is_some() { carried::entity() } else { access.entity.clone() };
        let terms = (&entity, access.consistency);
        loop {
            // A read can be repeated and a write cannot, so a read finds a home that is new enough.
            let (home, _) =
                self.consult(access, &mut wanted, Some(&horizon), Keep::Nothing).await?;
            let (question, lamport) = self.client.read(|it| {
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
            let call = self.delivery.while_fetching(
                home,
                access.wait.max(LEAST_WAIT),
                self.router.ask(home, request),
            );
            let Decision { mut reading, minted } = match call.await.unwrap_or(Err(Refusal::Late)) {
                Ok(decision) if wanted.is_answered_by(&decision.reading) => decision,
                Err(Refusal::NotHome | Refusal::NotReady) if Instant::now() < limit => continue,
                other => {
                    let refusal = other.err().unwrap_or(Refusal::beside_the_point());
                    return Err(AccessError::Undecided(
                        self.router.name_obstacles(&[(home, refusal.into())].into()),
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
                self.client
                    .commit(|client| {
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
            let update = minted
                .map_err(|error| self.router.explain(reading.section(), error))?
                .map(|it| *it);
            return Ok(Written {
                answers: reading.answers,
                update,
                replica: home,
                undelivered: None,
            });
        }
    }
}
