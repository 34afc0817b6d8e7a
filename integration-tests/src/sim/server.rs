//! A node's answers to requests.

use std::{rc::Rc, time::Duration};

use bytes::Bytes;
use pawl_actors::protocol::{
    acknowledgement,
    freshness::Survey,
    horizon,
    message::{
        Checkpoint, Deliver, Echo, Fetch, Holding, Pull, Refusal, Release, Request, Response,
    },
    replica::{Command, News},
};
use pawl_storage::{
    body::Lease,
    model::{Body, Interest, NodeId, Update, Vector},
    replica::State,
};
use tokio::time::timeout;

use super::{Bug, network::Observed, node::Node};

/// News that is not urgent waits as long as none at all.
const PULL_WAIT: Duration = Duration::from_millis(600);

impl Node {
    pub async fn serve(self: &Rc<Self>, from: NodeId, request: Request) -> Observed<Response> {
        let response = match request {
            Request::Read(mut read) => {
                read.admit(&self.ready()?.ledger, &self.news()?.members)?;
                if let Some(name) = read.horizon.take() {
                    self.submit(Command::Hold(read.wanted.section(), name))?;
                }
                Response::Read(read.serve(&self.ready()?)?)
            }
            Request::Fetch(fetch) => Response::Fetch(self.fetch(from, fetch).await?),
            Request::Strong(strong) => Response::Strong(self.decide(strong)?),
            Request::Certify(certify) => {
                Response::Certify(self.serve_certify(from, certify).await?)
            }
            Request::Survey(Survey { section, .. }) => Response::Survey(
                [(self.id(), (Duration::ZERO, self.state()?.ledger.frontier().within(section)))]
                    .into(),
            ),
            Request::Deliver(Deliver { mut updates, of }) => {
                let ledger = self.ready()?.ledger;
                updates.retain(|update| !ledger.holds(&update.vector()));
                if ledger.bodiless && from != self.id() {
                    return Err(Refusal::NotHeld);
                }
                if ledger.bodiless {
                    self.chunks.sync()?;
                }
                let lease = self
                    .gather(
                        from,
                        updates
                            .iter()
                            .flat_map(Update::bodies)
                            .filter(|_| !ledger.bodiless)
                            .collect(),
                    )
                    .await?;
                if self.state()?.ledger.bodiless != ledger.bodiless {
                    return Err(Refusal::NotHeld);
                }
                if self.submit(Command::Deliver(updates))?.complete {
                    lease.commit();
                }
                Response::Deliver(self.holding(&of)?)
            }
            Request::Holders(holders) => Response::Holders(self.holding(&holders.of)?),
            Request::Probe(_) => {
                let horizons = horizon::registered_by(&self.ready()?, from)?;
                Response::Probe(Echo {
                    horizons,
                    frontier: Some(self.state()?.ledger.frontier()),
                    fingerprints: self.state()?.ledger.fingerprints().clone(),
                    shortage: None,
                    padding: Default::default(),
                })
            }
            Request::Release(Release(name)) => {
                Response::Release(self.submit(Command::Release(name)).map(drop)?)
            }
            Request::Pull(pull) => self.offer(from, pull).await?,
            Request::Checkpoint(call @ Checkpoint(..)) => {
                let (state, now) = (self.state()?, self.world.now());
                Response::Checkpoint(self.checkpoints.borrow_mut().serve(from, call, state, now)?)
            }
            Request::Share(share) => {
                Response::Share(self.change_client(|client| client.coordinate(share))?)
            }
            Request::Census(census) => {
                let count = census.serve(self.client.borrow().outbox(), || {
                    Some(self.state().ok()?.ledger.into())
                });
                Response::Census(count.ok_or(Refusal::NotReady)?)
            }
            Request::Scrub(_)
            | Request::Summarize(_)
            | Request::Flush(_)
            | Request::Renew(_)
            | Request::Brief(_)
            | Request::Petition(_)
            | Request::Barrier(_)
            | Request::Invite(_)
            | Request::Retain(_)
            | Request::HandOver(_)
            | Request::Reshape(_)
            | Request::Custody(_)
            | Request::Prepare(_)
            | Request::Peek(_)
            | Request::Versions(_)
            | Request::Unreached(_)
            | Request::Weigh(_)
            | Request::Unearth(_) => {
                unreachable!("no simulated node asks that")
            }
        };
        Ok((response, self.machine().ledger.borrow().clone()))
    }

    fn ready(&self) -> Result<State, Refusal> {
        Some(self.state()?)
            .filter(|state| state.ledger.ready != Interest::NONE)
            .ok_or(Refusal::NotReady)
    }

    async fn fetch(self: &Rc<Self>, from: NodeId, fetch: Fetch) -> Result<Vec<Bytes>, Refusal> {
        let here =
            |&hash| self.chunks.get(hash).map(|chunk| chunk.bytes().clone()).unwrap_or_default();
        let mut found = Vec::from_iter(fetch.hashes.iter().map(here));
        for other in self.news().map(|news| fetch.relays(from, &news.members)).unwrap_or_default() {
            if let Some(onward) = fetch.passed_on(from, &found)
                && let Ok((fetched, _)) = self.call(other, onward).await
                && !fetch.fill(&mut found, fetched).is_empty()
            {
                self.world.reach("chunks relayed");
            }
        }
        fetch.conclude(found)
    }

    pub fn news(&self) -> Result<News, Refusal> {
        self.replica
            .borrow()
            .as_ref()
            .map(|replica| replica.news().clone())
            .ok_or(Refusal::NoReplica)
    }

    fn holding(&self, of: &Vector) -> Result<Holding, Refusal> {
        Ok(Holding {
            parts: acknowledgement::parts(self.id(), &self.state()?.ledger, of),
            progress: 0,
            intake: 0,
        })
    }

    async fn offer(&self, from: NodeId, pull: Pull) -> Result<Response, Refusal> {
        self.checkpoints.borrow_mut().end(from);
        let can_wait = |news: News| {
            pull.heard.is_some_and(|heard| !news.is_urgent(from, &pull.interest, heard))
        };
        let is_old_news = || self.news().is_ok_and(can_wait);
        let waits = is_old_news();
        let news = async {
            while is_old_news() {
                self.changed.notified().await;
            }
        };
        timeout(PULL_WAIT, news).await.ok();
        let (state, news) = (self.state()?, self.news()?);
        let upto = if waits { &news.firsthand } else { state.ledger.recent() };
        let mut offer = pull.serve(self.id(), &state, upto, news.revision)?;
        // As if the rest did not fit.
        if let Some(last) = offer
            .updates
            .iter()
            .position(|update| update.continues)
            .filter(|_| self.world.chance(0.5))
        {
            offer.updates.truncate(last + 1);
            self.world.reach("group sent in parts");
        }
        Ok(Response::Pull(offer))
    }

    pub async fn gather(
        self: &Rc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Result<Lease, Refusal> {
        match self.fetch_whole(from, bodies.clone()).await {
            Err(Refusal::Missing(_)) if self.news()?.members.is_bereft() => {
                self.gather_remains(from, bodies).await
            }
            gathered => gathered,
        }
    }

    pub async fn fetch_whole(
        self: &Rc<Self>,
        from: NodeId,
        mut bodies: Vec<Body>,
    ) -> Result<Lease, Refusal> {
        if self.world.has_bug(Bug::SkipBodies) {
            bodies.clear();
        }
        let reader = self.replica.borrow().as_ref().map(|replica| replica.reader().clone());
        let mut gather = reader.ok_or(Refusal::NoReplica)?.gather(&self.chunks, bodies)?;
        let mut fetched = Vec::new();
        loop {
            let advanced = gather.advance(fetched, 1 << 20);
            let Some(extents) =
                advanced.inspect_err(|_| self.world.reach("transfer stopped by a full disk"))?
            else {
                return Ok(gather.into_lease());
            };
            let hashes = extents.iter().map(|extent| extent.hash).collect();
            (fetched, _) = self.call(from, Fetch::new(hashes, Vec::new())).await?;
        }
    }
}
