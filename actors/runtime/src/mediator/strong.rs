//! The mediator's strong accesses, which only the volume's home may serve.

use pawl_protocol::{
    carried,
    home::{Decision, Strong, StrongWrite},
    message::{Read, Refusal},
    plan::Operation,
    reading::{Reading, Wanted},
    session::Purpose,
    view::{Verdict, View},
};
use pawl_storage::model::{Author, NodeId, Vector};
use tokio::time::Instant;

use super::{Caching, Mediator, Result, attempts::ReadRequest};
use crate::{
    access::{Access, Written},
    env::uptime,
    error::access::AccessError,
    sharing::Exchange,
    timing::{LEAST_WAIT, deadline},
};

impl Mediator {
    /// Reads at the home, and begins again if the home moves meanwhile.
    pub async fn read_at_home(&self, request: ReadRequest<'_>) -> Result<(NodeId, Reading)> {
        let access = request.access;
        let mut homes = self.server.home.subscribe();
        let limit = deadline(access.wait);
        loop {
            let home = homes.borrow_and_update().clone();
            if access.replica.is_some() && self.router.usable(access)? != [home.node] {
                return Err(AccessError::NotTheHome);
            }
            let wait = limit.saturating_duration_since(Instant::now());
            let access = &Access { wait, ..access.clone() };
            let request =
                ReadRequest { access, home: Some(home), fresh: Vector::default(), ..request };
            tokio::select! {
                found = self.try_replicas(&request) => return found,
                _ = homes.changed(), if Instant::now() < limit => {}
            }
        }
    }

    /// Asks the home to plan and commit `operation`. The caller keeps its new body until this returns.
    pub async fn write_at_home(&self, access: &Access, operation: &Operation) -> Result<Written> {
        let limit = deadline(access.wait);
        let mut wanted = Wanted::Paths(operation.queries());
        let gc_hold = self.client.change_buffered(|client| client.gc_hold(uptime()));
        let entity =
            if access.session.is_some() { carried::entity() } else { access.entity.clone() };
        let terms = (&entity, access.consistency);
        loop {
            // A read can be repeated and a write cannot, so a read finds a home that is new enough.
            let (home, _) = self.consult(access, &mut wanted, Some(&gc_hold), Caching::Off).await?;
            let (question, lamport) = self.client.read(|client| {
                let question = client.question(terms, Purpose::Write);
                (question, client.views().get(&entity).map_or(0, View::lamport))
            });
            let (asked, lamport) = match &access.session {
                Some(carried) => (carried.asked(), carried.lamport()),
                None => (question.asked.clone(), lamport),
            };
            let author = Author { node: self.node.clone(), entity: entity.clone() };
            let write = Some(StrongWrite { author, operation: operation.clone(), lamport }.into());
            let read = Read { wanted: wanted.clone(), asked, gc_hold: None };
            let strong = Strong { epoch: self.server.home.borrow().epoch, read, write };
            let time_limit = access.wait.max(LEAST_WAIT);
            let call =
                self.delivery.while_fetching(home, time_limit, self.router.ask(home, strong));
            let Decision { mut reading, minted } = match call.await.unwrap_or(Err(Refusal::Late)) {
                Ok(decision) if wanted.is_answered_by(&decision.reading) => decision,
                Err(Refusal::NotHome | Refusal::NotReady) if Instant::now() < limit => continue,
                other => {
                    let refusal = other.err().unwrap_or(Refusal::mismatched_reply());
                    let obstacles = [(home, refusal.into())].into();
                    return Err(AccessError::Undecided(self.router.name_obstacles(&obstacles)));
                }
            };
            let update = minted.as_ref().ok().and_then(Option::as_deref);
            if let Some(carried) = &access.session {
                let terms = (access.consistency, Purpose::Write);
                carried.admit(terms, &Vector::default(), home, &reading);
                if let Some(update) = update {
                    carried.record_write(Some(home), update);
                }
            } else {
                let record = self.client.commit(|client| {
                    let verdict =
                        client.admit(terms, (home, None), (&question, &wanted), &mut reading);
                    debug_assert_eq!(verdict, Verdict::Consistent);
                    if let Some(update) = update {
                        client.record_write(home, (&reading, access.consistency), update);
                    }
                });
                record.await?;
                self.sharing.coordinate(access, Exchange::Report).await?;
            }
            let minted = minted.map_err(|error| self.router.explain(reading.section(), error))?;
            let update = minted.map(|update| *update);
            let answers = reading.answers;
            return Ok(Written { answers, update, replica: home, undelivered: None });
        }
    }
}
