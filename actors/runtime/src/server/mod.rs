//! Answers the requests about one volume, from peers and from this node's own mediator alike.

mod bodies;
pub(crate) mod catch_up;
pub(crate) mod gathering;
mod home;
mod local_replica;
pub(crate) mod pauses;
mod peers;
mod reads;
pub(crate) mod reconciliation;
mod repair;
mod snapshots;
mod transfers;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pawl_protocol::{
    acknowledgement, gc_hold,
    home::Home,
    message::{
        Call, Deliver, FindObject, Holders, Holding, Probe, ProbeReply, ReadPast, Refusal, Release,
        Request, Response, Shortage, Summarize, Versions,
    },
    reading::ConflictCursors,
    reconciliation::Checkpoints,
    replica::Command,
    seed::Seed,
};
use pawl_storage::{
    Error,
    body::{Cache, Chunks},
    model::{Interest, NodeId, Update, Vector, VolumeId},
    replica::State,
};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use self::{
    catch_up::CatchUp, local_replica::LocalReplica, pauses::Pauses, peers::Peers, repair::Damage,
    snapshots::Snapshots, transfers::Transfers,
};
use crate::{
    env::{self, uptime},
    network::Transport,
    replica::Running,
    tasks::threads::blocking,
};

/// A replica is far if a round trip takes this long.
pub const FAR: Duration = Duration::from_millis(10);
/// How long a question about holders is kept waiting for more of them.
pub const HOLDERS_WAIT: Duration = Duration::from_millis(500);
/// A node whose delivery is refused tries again well within this time.
const REFUSAL_MEMORY: Duration = Duration::from_secs(5);
/// How many objects that no path reaches are named.
const MAX_UNREACHED: usize = 100;
const CHECKPOINT_PAGE: usize = 1 << 20;

pub(crate) type Served<T> = Result<T, Refusal>;

/// One volume's server. Its parts keep the state; the other files of this module answer one kind of request each.
pub struct Server {
    pub volume: VolumeId,
    pub me: NodeId,
    pub replica: LocalReplica,
    pub peers: Peers,
    pub transfers: Transfers,
    pub catch_up: CatchUp,
    pub damage: Damage,
    pub chunks: Chunks,
    /// Opened once the local replica fetches bodies on demand.
    pub cache: OnceLock<Cache>,
    pub home: watch::Sender<Home>,
    /// Held by each strong write, and exclusively by a handover.
    strong_writes: tokio::sync::RwLock<()>,
    checkpoints: Mutex<Checkpoints>,
    conflict_cursors: Arc<ConflictCursors>,
    snapshots: Mutex<Snapshots>,
    /// When a delivery was last refused for lack of room.
    lacked_room: Mutex<Option<Instant>>,
    /// The last replica that had chunks which this one was asked for and lacked.
    supplier: Mutex<Option<NodeId>>,
}

impl Server {
    pub fn new(
        volume: VolumeId,
        chunks: Chunks,
        network: Arc<dyn Transport>,
        pauses: Option<Arc<Pauses>>,
        home: Home,
    ) -> Arc<Self> {
        Arc::new(Self {
            volume,
            me: network.identity().id,
            replica: LocalReplica::default(),
            peers: Peers::new(volume, network, pauses),
            transfers: Transfers::default(),
            catch_up: CatchUp::default(),
            damage: Damage::default(),
            chunks,
            cache: OnceLock::new(),
            home: watch::Sender::new(home),
            strong_writes: tokio::sync::RwLock::default(),
            checkpoints: Mutex::new(Checkpoints::new(Seed::new(env::random()), CHECKPOINT_PAGE)),
            conflict_cursors: Arc::default(),
            snapshots: Mutex::default(),
            lacked_room: Mutex::default(),
            supplier: Mutex::default(),
        })
    }

    /// Asks `node`, which may be this one. The caller sets the deadline.
    pub async fn call<C: Call>(self: &Arc<Self>, node: NodeId, call: C) -> Served<C::Reply> {
        let response = if node == self.me {
            self.serve(node, call.into()).await
        } else {
            self.peers.call(node, call.into()).await
        };
        C::reply(response?).ok_or(Refusal::mismatched_reply())
    }

    /// Answers `request` from the node `from`. The future is boxed because serving one request can make another.
    pub fn serve<'a>(
        self: &'a Arc<Self>,
        from: NodeId,
        request: Request,
    ) -> BoxFuture<'a, Served<Response>> {
        Box::pin(self.dispatch(from, request))
    }

    async fn dispatch(self: &Arc<Self>, from: NodeId, request: Request) -> Served<Response> {
        Ok(match request {
            Request::Read(read) => Response::Read(self.read_for(from, read).await?),
            Request::ReadWithQueued(read) => {
                Response::ReadWithQueued(self.read_with_queued(read).await?)
            }
            Request::FindObject(FindObject(prefix)) => {
                Response::FindObject(self.find_object(prefix).await?)
            }
            Request::Fetch(fetch) => Response::Fetch(self.fetch(from, fetch).await?),
            Request::Deliver(deliver) => {
                let delivered = self.deliver(from, deliver).await;
                if delivered.as_ref().is_err_and(|it| *it == Error::Full.into()) {
                    *self.lacked_room.lock() = Some(Instant::now());
                }
                Response::Deliver(delivered?)
            }
            Request::Holders(holders) => Response::Holders(self.holders(holders).await?),
            Request::Probe(probe) => Response::Probe(self.probe(from, probe).await?),
            Request::Release(Release(name)) if gc_hold::belongs_to(&name, from) => {
                self.replica.running()?.submit(Command::Release(name), None).await?;
                Response::Release(())
            }
            Request::Pull(pull) => Response::Pull(self.pull(from, pull).await?),
            Request::Checkpoint(call) => {
                self.peers.check_unpaused(from)?;
                let server = self.clone();
                let state = self.replica.state()?;
                let page = move || server.checkpoints.lock().serve(from, call, state, uptime());
                Response::Checkpoint(blocking(page).await?)
            }
            Request::Barrier(barrier) => Response::Barrier(self.barrier(barrier).await?),
            Request::Strong(strong) => Response::Strong(self.decide(from, strong).await?),
            Request::ConfirmHeld(confirmation) => {
                Response::ConfirmHeld(self.confirm_held(confirmation).await?)
            }
            Request::Prepare(prepare) => Response::Prepare(self.prepare(from, prepare).await?),
            Request::Certify(certify) => Response::Certify(self.certify(from, certify).await?),
            Request::ReadSnapshot(read) => {
                Response::ReadSnapshot(self.read_snapshot(from, read).await?)
            }
            Request::Versions(Versions(section, path)) => {
                let look = move |state: &State| state.versions(section, &path);
                Response::Versions(self.replica.look_into(section, look).await?)
            }
            Request::ReadPast(ReadPast(section, path, time, after)) => {
                let look =
                    move |it: &State| it.past_listing((section, &path), time, after.as_ref());
                Response::ReadPast(self.replica.look_into(section, look).await?)
            }
            Request::Scrub(scrub) => Response::Scrub(self.scrub(scrub).await?),
            Request::Summarize(Summarize(section)) => Response::Summarize(
                self.replica.look_into(section, move |state| state.digest(section)).await?,
            ),
            Request::Unreached(_) => {
                let state = self.replica.ready()?.reader.state();
                Response::Unreached(blocking(move || state.unreachable(MAX_UNREACHED)).await?)
            }
            Request::MeasureCheckpoint(measure) => {
                let state = self.replica.state()?;
                Response::MeasureCheckpoint(blocking(move || measure.serve(&state)).await?)
            }
            Request::HolderPoll(_)
            | Request::LockCall(_)
            | Request::Flush(_)
            | Request::Renew(_)
            | Request::FetchExcerpt(_)
            | Request::ProxiedWrite(_)
            | Request::Release(_)
            | Request::Invite(_)
            | Request::Share(_)
            | Request::Retain(_)
            | Request::FreshnessPoll(_)
            | Request::HandOver(_)
            | Request::Reshape(_) => {
                return Err(Refusal::Malformed("that is not for this caller or volume".to_owned()));
            }
        })
    }

    /// Fetches the bodies of updates from the outbox of `from`, and commits the updates. Returns who holds them now.
    async fn deliver(self: &Arc<Self>, from: NodeId, deliver: Deliver) -> Served<Holding> {
        let Deliver { mut updates, of } = deliver;
        let knowledge = self.replica.ready()?.reader.knowledge();
        updates.retain(|update| !knowledge.holds(&update.vector()));
        if from != self.me {
            self.replica.require_room(&updates)?;
        }
        let lease = match (knowledge.bodiless, from == self.me) {
            (false, _) => {
                self.gather(from, updates.iter().flat_map(Update::bodies).collect()).await?
            }
            (true, true) => self.sync_bodies(&updates).await.map(|()| None)?,
            (true, false) => return Err(Refusal::NotHeld),
        };
        self.replica.running()?.submit(Command::Deliver(updates), lease).await?;
        self.holding(&of)
    }

    /// Commits write-behind entries that were made since the node started, so that their bodies are known to be whole here.
    pub async fn take_write_behind(&self, Deliver { updates, of }: Deliver) -> Served<Holding> {
        self.sync_bodies(&updates).await?;
        self.replica.running()?.submit(Command::WriteBehind(updates), None).await?;
        self.holding(&of)
    }

    async fn sync_bodies(&self, updates: &[Update]) -> Served<()> {
        if updates.iter().any(|update| update.roots().next().is_some()) {
            let chunks = self.chunks.clone();
            blocking(move || chunks.sync()).await?;
        }
        Ok(())
    }

    /// Returns who holds `of`, after a short wait for it to have `copies` on replicas with bodies.
    async fn holders(&self, Holders { of, copies }: Holders) -> Served<Holding> {
        self.replica.running()?;
        let enough = self.replica.until(|now, knowledge| {
            let parts = acknowledgement::parts(self.me, knowledge, &of);
            let counts =
                |member| member == self.me || now.notice.members.others.of(member).cache.is_none();
            parts.iter().filter(|&(&member, part)| *part == of && counts(member)).count() >= copies
        });
        timeout(HOLDERS_WAIT, enough).await.ok();
        self.holding(&of)
    }

    fn holding(&self, of: &Vector) -> Served<Holding> {
        let running = self.replica.running()?;
        let sections = of.sections();
        let parts = acknowledgement::parts(self.me, &running.reader.knowledge(), of);
        let is_awaited = |peer| {
            let scope = running.notice.members.others.of(peer);
            parts.get(&peer) != Some(of) && sections.iter().any(|&section| scope.keeps(section))
        };
        let progress = self.transfers.progress(is_awaited);
        Ok(Holding { progress, intake: self.transfers.intake(), parts })
    }

    /// Why the replica cannot store new bytes, if it cannot.
    fn shortage(&self, Running { reader, notice, .. }: &Running) -> Option<Shortage> {
        let is_full = reader.room().available == 0
            || self.chunks.room().is_ok_and(|room| room.available == 0)
            || self.lacked_room.lock().is_some_and(|at| at.elapsed() < REFUSAL_MEMORY)
            || self.catch_up.backlog(&reader.knowledge(), &notice.members).needs_room;
        if is_full {
            Some(Shortage::Disk)
        } else if self.chunks.remote().is_some_and(|bucket| bucket.refuses_writes()) {
            Some(Shortage::Bucket)
        } else {
            None
        }
    }

    async fn probe(&self, from: NodeId, Probe { padded, sections }: Probe) -> Served<ProbeReply> {
        // This reads the disk, so a replica whose disk is slow or broken probes that way.
        let write_behind = self.replica.expected_write_behind();
        let running = self.replica.running()?;
        let state = running.reader.state();
        if state.knowledge.ready == Interest::NONE {
            let backlog = self.catch_up.backlog(&state.knowledge, &running.notice.members);
            return Err(Refusal::CatchingUp(backlog));
        }
        let has_write_behind =
            state.knowledge.holds(&write_behind.among(&running.notice.members.scope.interest));
        let frontier = has_write_behind.then(|| state.knowledge.frontier().among(&sections));
        let mut fingerprints = state.knowledge.fingerprints().clone();
        fingerprints.retain(|&section, _| sections.has(section));
        let gc_holds = blocking(move || gc_hold::registered_by(&state, from)).await?;
        let padding = vec![0; if padded { Probe::PADDING } else { 0 }].into();
        let shortage = self.shortage(&running);
        Ok(ProbeReply { gc_holds, frontier, fingerprints, shortage, padding })
    }
}
