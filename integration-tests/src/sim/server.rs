//! A node's answers to requests.

use std::{rc::Rc, time::Duration};

use pawl_actors::protocol::{
    acknowledgement, horizon,
    message::{
        Checkpoint, Deliver, Echo, Fetch, Holding, Pull, Refusal, Release, Request, Response,
    },
    replica::{Command, News},
};
use pawl_storage::{
    body::Lease,
    model::{Body, NodeId, Update, Vector},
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
                self.ready()?;
                if let Some(name) = read.horizon.take() {
                    self.submit(Command::Hold(name))?;
                }
                Response::Read(read.serve(&self.ready()?)?)
            }
            Request::Fetch(Fetch { hashes, .. }) => {
                let chunks = hashes.iter().map(|&hash| Ok(self.chunks.get(hash)?.bytes().clone()));
                Response::Fetch(chunks.collect::<Result<_, Refusal>>()?)
            }
            Request::Deliver(Deliver { mut updates, of }) => {
                let ledger = self.ready()?.ledger;
                updates.retain(|update| !ledger.holds(&update.vector()));
                let lease =
                    self.gather(from, updates.iter().flat_map(Update::bodies).collect()).await?;
                if self.submit(Command::Deliver(updates))?.complete {
                    lease.commit();
                }
                Response::Deliver(self.holding(&of)?)
            }
            Request::Holders(holders) => Response::Holders(self.holding(&holders.of)?),
            Request::Probe(_) => {
                let horizons = horizon::registered_by(&self.ready()?, from)?;
                Response::Probe(Echo { horizons, padding: Default::default() })
            }
            Request::Release(Release(name)) => {
                Response::Release(self.submit(Command::Release(name)).map(drop)?)
            }
            Request::Pull(pull) => self.offer(from, pull).await?,
            Request::Checkpoint(call @ Checkpoint(_)) => {
                let (state, now) = (self.state()?, self.world.now());
                Response::Checkpoint(self.checkpoints.borrow_mut().serve(from, call, state, now)?)
            }
            Request::Share(share) => {
                Response::Share(self.change_client(|client| client.coordinate(share))?)
            }
            Request::Barrier(_) | Request::Invite(_) | Request::Retain(_) => {
                unreachable!("no simulated node asks that")
            }
        };
        Ok((response, self.machine().ledger.borrow().clone()))
    }

    fn ready(&self) -> Result<State, Refusal> {
        Some(self.state()?).filter(|state| state.ledger.ready).ok_or(Refusal::NotReady)
    }

    fn news(&self) -> Result<News, Refusal> {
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
        })
    }

    async fn offer(&self, from: NodeId, pull: Pull) -> Result<Response, Refusal> {
        self.checkpoints.borrow_mut().end(from);
        let can_wait = |news: News| pull.heard.is_some_and(|heard| !news.is_urgent(from, heard));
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
        Ok(Response::Pull(pull.serve(self.id(), &state, upto, news.revision)?))
    }

    pub async fn gather(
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
            let Some(extents) = gather.advance(fetched, 1 << 20)? else {
                return Ok(gather.into_lease());
            };
            let hashes = extents.iter().map(|extent| extent.hash).collect();
            (fetched, _) = self.call(from, Fetch { hashes, reading: Vec::new() }).await?;
        }
    }
}
