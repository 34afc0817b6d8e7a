//! Answers the requests about one volume, from peers and from this node's own mediator alike.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use pawl_storage::{
    body::{Chunks, Gather, Lease, MAX_BATCH},
    model::{Body, NodeId, Update, Vector, VolumeId},
    replica::Ledger,
};
use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::{
    blocking, deadline,
    pauses::Pauses,
    replica::{Published, Running},
    threads::{Patience, waiting},
    uptime,
};
use crate::{
    protocol::{
        acknowledgement, horizon,
        message::{
            Barrier, Call, Deliver, Echo, Fetch, Holders, Holding, Offer, Probe, Pull, Read,
            Reading, Refusal, Release, Request, Response,
        },
        reading::Wanted,
        reconciliation::Checkpoints,
        replica::Command,
        seed::Seed,
    },
    transport::Network,
};

/// How long a pull is kept waiting when there is no news.
pub const PULL_WAIT: Duration = Duration::from_secs(20);
/// How long a question about holders is kept waiting for more of them.
pub const HOLDERS_WAIT: Duration = Duration::from_millis(500);
/// How long a batch of chunks may take: 4 MiB at about a quarter of a megabit a second.
const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
/// Fetches that take longer than this ask for less at a time. The sender sees progress only when
/// it is asked for more.
const QUICK_ROUND: Duration = Duration::from_millis(500);
/// News that is not urgent waits this long for company.
const GOSSIP_DELAY: Duration = Duration::from_millis(100);
/// How long the chunks of an interrupted transfer are kept from the sweeper.
const RESUME_WITHIN: Duration = Duration::from_secs(3600);
const POSTS_WAIT: Duration = Duration::from_secs(5);
const CHECKPOINT_PAGE: usize = 1 << 20;

type Served<T> = Result<T, Refusal>;

pub struct Server {
    pub volume: VolumeId,
    pub me: NodeId,
    pub chunks: Chunks,
    pub replica: Published,
    /// The writes that this node has posted for its replica. Sending wakes the postman.
    pub posted: watch::Sender<Vector>,
    network: Arc<Network>,
    /// `None` for the system volume: a paused peer still learns of new nodes and volumes.
    pauses: Option<Arc<Pauses>>,
    checkpoints: Mutex<Checkpoints>,
    /// How many batches of chunks each peer has fetched, other than for a reader.
    fetches: Mutex<BTreeMap<NodeId, u64>>,
    /// The chunks that had come from each peer when its link failed, and when that was.
    interrupted: Mutex<BTreeMap<NodeId, (Duration, Lease)>>,
}

impl Server {
    pub fn new(
        volume: VolumeId,
        chunks: Chunks,
        network: Arc<Network>,
        pauses: Option<Arc<Pauses>>,
    ) -> Arc<Self> {
        let checkpoints = Mutex::new(Checkpoints::new(Seed::new(rand::random()), CHECKPOINT_PAGE));
        let (me, (replica, posted, fetches, interrupted)) =
            (network.identity().id, Default::default());
        Arc::new(Self {
            volume,
            me,
            chunks,
            replica,
            posted,
            network,
            pauses,
            checkpoints,
            fetches,
            interrupted,
        })
    }

    /// Asks `node`, which may be this one. The caller sets the deadline.
    pub async fn call<C: Call>(self: &Arc<Self>, node: NodeId, call: C) -> Served<C::Reply> {
        let response = if node == self.me {
            Box::pin(self.serve(node, call.into())).await
        } else {
            self.call_peer(node, call.into()).await
        };
        C::reply(response?).ok_or(Refusal::Failed("it answered another question".to_owned()))
    }

    pub async fn call_peer(&self, peer: NodeId, request: Request) -> Served<Response> {
        self.network.call(peer, self.volume, request).await
    }

    pub async fn serve(self: &Arc<Self>, from: NodeId, request: Request) -> Served<Response> {
        Ok(match request {
            Request::Read(read) => Response::Read(self.read(read).await?),
            Request::Fetch(fetch) => Response::Fetch(self.fetch(from, fetch).await?),
            Request::Deliver(deliver) => Response::Deliver(self.deliver(from, deliver).await?),
            Request::Holders(holders) => Response::Holders(self.holders(holders).await?),
            Request::Probe(probe) => Response::Probe(self.probe(from, probe).await?),
            Request::Release(Release(name)) if horizon::belongs_to(&name, from) => {
                self.running()?.submit(Command::Release(name), None).await?;
                Response::Release(())
            }
            Request::Pull(pull) => Response::Pull(self.pull(from, pull).await?),
            Request::Checkpoint(call) => {
                self.check_unpaused(from)?;
                let (server, state) = (self.clone(), self.running()?.reader.state());
                let page = move || server.checkpoints.lock().serve(from, call, state, uptime());
                Response::Checkpoint(blocking(page).await?)
            }
            Request::Barrier(barrier) => Response::Barrier(self.barrier(barrier).await?),
            Request::Release(_) | Request::Invite(_) => {
                return Err(Refusal::Malformed("that is not for this caller or volume".to_owned()));
            }
        })
    }

    pub fn running(&self) -> Served<Running> {
        self.replica.borrow().clone().ok_or(Refusal::NoReplica)
    }

    fn ready(&self) -> Served<Running> {
        let running = self.running()?;
        if running.reader.ledger().ready { Ok(running) } else { Err(Refusal::NotReady) }
    }

    /// Waits until the replica runs and meets `condition`. The caller sets the deadline.
    pub async fn until(&self, condition: impl Fn(&Running, &Ledger) -> bool) -> Running {
        let mut changes = self.replica.subscribe();
        loop {
            let running = changes.borrow_and_update().clone();
            if let Some(running) = running.filter(|now| condition(now, &now.reader.ledger())) {
                return running;
            }
            // This server holds the sender, so the channel cannot close.
            changes.changed().await.ok();
        }
    }

    pub fn check_unpaused(&self, peer: NodeId) -> Served<()> {
        let paused = self.pauses.as_ref().is_some_and(|pauses| pauses.contains(peer));
        if paused { Err(Refusal::Paused) } else { Ok(()) }
    }

    pub async fn resumed(&self, peer: NodeId) {
        if let Some(pauses) = &self.pauses {
            pauses.resumed(peer).await;
        }
    }

    /// A number that grows while any of the `peers` is fetching bodies from this node.
    pub fn progress(&self, peers: impl Fn(NodeId) -> bool) -> u64 {
        self.fetches.lock().iter().filter(|(id, _)| peers(**id)).map(|(_, count)| count).sum()
    }

    /// Lets go of what was kept for transfers that nobody has resumed.
    pub fn expire_transfers(&self) {
        if let Some(mut checkpoints) = self.checkpoints.try_lock() {
            checkpoints.expire(uptime());
        }
        self.interrupted.lock().retain(|_, (since, _)| uptime() - *since < RESUME_WITHIN);
    }

    /// Makes `bodies` whole and durable here, with the chunks that `from` has.
    pub async fn gather(
        self: &Arc<Self>,
        from: NodeId,
        bodies: Vec<Body>,
    ) -> Served<Option<Lease>> {
        if bodies.is_empty() {
            return Ok(None);
        }
        let (reader, chunks) = (self.running().ok().map(|now| now.reader), self.chunks.clone());
        let begin = move || match reader {
            Some(reader) => reader.gather(&chunks, bodies),
            None => Ok(Gather::new(&chunks, bodies)),
        };
        let (mut gather, mut fetched) = (blocking(begin).await?, Vec::new());
        loop {
            let hashes;
            (hashes, gather) = blocking(move || (gather.advance(fetched), gather)).await;

            let Some(hashes) = hashes? else {
                self.interrupted.lock().remove(&from);
                return Ok(Some(gather.into_lease()));
            };
            // One is sent even if it is empty: a fetch is how the other side sees progress.
            let batches = hashes.chunks(MAX_BATCH).chain(hashes.is_empty().then_some(&[][..]));
            let fetch = |hashes: &[_]| {
                let fetch = Fetch { hashes: hashes.to_vec(), reading: Vec::new() };
                async {
                    if from == self.me {
                        return self.fetch(from, fetch).await;
                    }
                    Ok(Fetch::reply(self.call_peer(from, fetch.into()).await?).unwrap_or_default())
                }
            };
            let start = Instant::now();
            let all = timeout(
                FETCH_TIMEOUT * batches.clone().count() as u32,
                try_join_all(batches.map(fetch)),
            );
            fetched = match all.await.unwrap_or(Err(Refusal::Late)) {
                Ok(fetched) => {
                    gather.pace(start.elapsed() < QUICK_ROUND);
                    fetched.concat()
                }
                Err(refusal) => {
                    self.interrupted.lock().insert(from, (uptime(), gather.into_lease()));
                    return Err(refusal);
                }
            };
        }
    }

    async fn read(&self, mut read: Read) -> Served<Reading> {
        let (running, chunks) = (self.ready()?, self.chunks.clone());
        if let Some(name) = read.horizon.take() {
            let (state, wanted) = (running.reader.state(), name.clone());
            if !blocking(move || horizon::is_registered(&state, &wanted)).await? {
                running.submit(Command::Hold(name), None).await?;
            }
        }
        let needs = (!matches!(read.wanted, Wanted::Conflicts { .. })).then_some(Patience::Brief);
        let reading = waiting(needs, move || read.serve(&running.reader.state())).await?;
        let entries = reading.answers.iter().filter_map(|answer| answer.target()?.0);
        let found = entries.flat_map(|entry| &entry.occupants).flat_map(|it| it.object.bodies());
        found.for_each(|body| chunks.protect(body));
        Ok(reading)
    }

    async fn fetch(self: &Arc<Self>, from: NodeId, fetch: Fetch) -> Served<Vec<Bytes>> {
        if fetch.hashes.len() > MAX_BATCH {
            return Err(Refusal::Malformed(format!("ask for at most {MAX_BATCH} chunks at once")));
        }
        fetch.reading.iter().for_each(|&body| self.chunks.protect(body));
        if fetch.reading.is_empty() {
            *self.fetches.lock().entry(from).or_default() += 1;
        }
        let server = self.clone();
        blocking(move || {
            server.checkpoints.lock().keep(from, uptime());
            fetch.hashes.iter().map(|&hash| Ok(server.chunks.get(hash)?.bytes().clone())).collect()
        })
        .await
    }

    async fn deliver(self: &Arc<Self>, from: NodeId, deliver: Deliver) -> Served<Holding> {
        let Deliver { mut updates, of } = deliver;
        let ledger = self.ready()?.reader.ledger();
        updates.retain(|update| !ledger.holds(&update.vector()));
        let lease = self.gather(from, updates.iter().flat_map(Update::bodies).collect()).await?;
        self.take(Deliver { updates, of }, lease).await
    }

    /// Has the replica apply updates whose bodies are whole and durable here.
    pub async fn take(
        &self,
        Deliver { updates, of }: Deliver,
        lease: Option<Lease>,
    ) -> Served<Holding> {
        self.running()?.submit(Command::Deliver(updates), lease).await?;
        self.holding(&of)
    }

    /// Waits a moment for the replica to have what this node has posted for it.
    pub async fn await_posts(&self) {
        let posted = self.posted.borrow().clone();
        let held = self.until(|_, ledger| ledger.holds(&posted));
        if !posted.is_empty() && timeout(POSTS_WAIT, held).await.is_err() {
            // They are stuck, and must not hold up everything else again.
            self.posted.send_modify(|now| *now = now.beyond(&posted));
        }
    }

    async fn holders(&self, Holders { of, copies }: Holders) -> Served<Holding> {
        self.running()?;
        let enough = self.until(|_, ledger| {
            let parts = acknowledgement::parts(self.me, ledger, &of);
            parts.values().filter(|part| **part == of).count() >= copies
        });
        timeout(HOLDERS_WAIT, enough).await.ok();
        self.holding(&of)
    }

    fn holding(&self, of: &Vector) -> Served<Holding> {
        let parts = acknowledgement::parts(self.me, &self.running()?.reader.ledger(), of);
        Ok(Holding { progress: self.progress(|peer| parts.get(&peer) != Some(of)), parts })
    }

    async fn probe(&self, from: NodeId, Probe { padded }: Probe) -> Served<Echo> {
        // This reads the disk, so a replica whose disk is slow or broken probes that way.
        let state = self.ready()?.reader.state();
        let horizons = blocking(move || horizon::registered_by(&state, from)).await?;
        Ok(Echo { horizons, padding: vec![0; if padded { Probe::PADDING } else { 0 }].into() })
    }

    async fn pull(self: &Arc<Self>, from: NodeId, pull: Pull) -> Served<Offer> {
        let limit = deadline(PULL_WAIT);
        timeout_at(limit, self.resumed(from)).await.map_err(|_| Refusal::Paused)?;
        let mut running = self.running()?;
        let heard = pull.heard.filter(|&heard| !running.news.is_urgent(from, heard));
        let waits = heard.is_some();
        if let Some(heard) = heard {
            timeout_at(limit, self.until(|now, _| now.news.revision != heard)).await.ok();
            timeout(GOSSIP_DELAY, self.until(|now, _| now.news.is_urgent(from, heard))).await.ok();
            running = self.running()?;
        }
        let server = self.clone();
        let offer = blocking(move || {
            server.checkpoints.lock().end(from);
            let (state, news) = (running.reader.state(), &running.news);
            let upto = if waits { &news.firsthand } else { state.ledger.recent() };
            pull.serve(server.me, &state, upto, news.revision)
        });
        let offer = offer.await?;
        // Checked last, so that nothing written after a pause began can slip through.
        self.check_unpaused(from)?;
        Ok(offer)
    }

    /// When a first empty update is stable, this replica holds all that any member held when it
    /// got that update. A second one depends on all that; when it is stable, so do the others.
    async fn barrier(&self, Barrier { members, timeout }: Barrier) -> Served<()> {
        let limit = deadline(timeout);
        self.running()?;
        let knows =
            |now: &Running, id: &NodeId| *id == self.me || now.news.members.others.contains(id);
        let informed = self.until(|now, _| members.iter().all(|id| knows(now, id)));
        let running = timeout_at(limit, informed).await.map_err(|_| Refusal::Late)?;
        self.await_posts().await;
        for _ in 0..2 {
            let outcome = timeout_at(limit, running.submit(Command::Barrier, None)).await;
            let barrier = outcome.ok().transpose()?.and_then(|done| done.minted);
            let barrier = barrier.ok_or(Refusal::Late)?.vector();
            let stable = self.until(|_, ledger| ledger.stable().contains(&barrier));
            if timeout_at(limit, stable).await.is_err() {
                let ledger = running.reader.ledger();
                let lags = |id: &NodeId| !acknowledgement::has_acknowledged(&ledger, *id, &barrier);
                let others = running.news.members.others.iter().copied();
                return Err(Refusal::Unacknowledged(others.filter(lags).collect()));
            }
        }
        Ok(())
    }
}
