//! Answers the requests about one volume, from peers and from this node's own mediator alike.

mod bodies;
mod home;
mod reconciliation;
mod repair;
mod snapshots;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pawl_storage::{
    Error,
    body::{Cache, Chunks, Lease},
    model::{Interest, NodeId, SectionId, Update, Vector, VolumeId},
    replica::{Ledger, State},
};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

pub use self::reconciliation::PULL_WAIT;
use self::snapshots::Snapshots;
use super::{
    actors::replica::{Published, Running},
    blocking,
    bodies::gathering::Window,
    replica::{catch_up::CatchUp, pauses::Pauses},
    tasks::threads::{Patience, waiting},
    uptime,
};
use crate::{
    protocol::{
        acknowledgement,
        home::Home,
        horizon,
        message::{
            Call, Deliver, Echo, Holders, Holding, Probe, Read, Reading, Refusal, Release, Request,
            Response, Shortage, Summarize, Unearth, Versions,
        },
        reading::{ConflictCursors, Wanted},
        reconciliation::Checkpoints,
        replica::Command,
        seal::Seal,
        seed::Seed,
    },
    runtime::env,
    transport::Transport,
};

/// A replica is far if a round trip takes this long.
pub const FAR: Duration = Duration::from_millis(10);
/// How long a question about holders is kept waiting for more of them.
pub const HOLDERS_WAIT: Duration = Duration::from_millis(500);
/// A node whose delivery is refused tries again well within this time.
const REFUSAL_MEMORY: Duration = Duration::from_secs(5);
const POSTS_WAIT: Duration = Duration::from_secs(5);
/// How many objects that no path reaches are named.
const MAX_UNREACHED: usize = 100;
const CHECKPOINT_PAGE: usize = 1 << 20;

type Served<T> = Result<T, Refusal>;

pub struct Server {
    pub volume: VolumeId,
    pub me: NodeId,
    pub chunks: Chunks,
    /// Opened once the local replica fetches bodies on demand.
    pub cache: OnceLock<Cache>,
    pub replica: Published,
    pub catch_up: CatchUp,
    pub damage: repair::Damage,
    pub home: watch::Sender<Home>,
    /// Held by each strong write, and exclusively by a handover.
    strong_writes: tokio::sync::RwLock<()>,
    /// The posts that are worth waiting for. Those that are stuck stay only in the outbox.
    posted: Mutex<Vector>,
    network: Arc<dyn Transport>,
    /// `None` for the system volume: a paused peer still learns of new nodes and volumes.
    pauses: Option<Arc<Pauses>>,
    checkpoints: Mutex<Checkpoints>,
    conflict_cursors: Arc<ConflictCursors>,
    snapshots: Mutex<Snapshots>,
    /// How many batches of chunks each peer has fetched, other than for a reader.
    fetches: Mutex<BTreeMap<NodeId, u64>>,
    /// How many this node has fetched likewise.
    intake: AtomicU64,
    /// When a delivery was last refused for lack of room.
    lacked_room: Mutex<Option<Instant>>,
    /// The last replica that had chunks which this one was asked for and lacked.
    supplier: Mutex<Option<NodeId>>,
    windows: Mutex<BTreeMap<NodeId, Arc<Window>>>,
    /// The chunks that had come from each peer when its link failed, and when that was.
    interrupted: Mutex<BTreeMap<NodeId, (Duration, Lease)>>,
}

impl Server {
    pub fn new(
        volume: VolumeId,
        chunks: Chunks,
        network: Arc<dyn Transport>,
        pauses: Option<Arc<Pauses>>,
        home: Home,
    ) -> Arc<Self> {
        let checkpoints = Mutex::new(Checkpoints::new(Seed::new(env::random()), CHECKPOINT_PAGE));
        let (me, (replica, posted, fetches, windows, interrupted)) =
            (network.identity().id, Default::default());
        Arc::new(Self {
            volume,
            me,
            chunks,
            cache: OnceLock::new(),
            catch_up: CatchUp::default(),
            damage: Default::default(),
            replica,
            home: watch::Sender::new(home),
            strong_writes: Default::default(),
            intake: AtomicU64::new(0),
            lacked_room: Mutex::default(),
            supplier: Mutex::default(),
            conflict_cursors: Arc::default(),
            snapshots: Mutex::default(),
            posted,
            network,
            pauses,
            checkpoints,
            fetches,
            windows,
            interrupted,
        })
    }

    /// Asks `node`, which may be this one. The caller sets the deadline.
    pub async fn call<C: Call>(self: &Arc<Self>, node: NodeId, call: C) -> Served<C::Reply> {
        let response = if node == self.me {
            self.serve(node, call.into()).await
        } else {
            self.call_peer(node, call.into()).await
        };
        C::reply(response?).ok_or(Refusal::beside_the_point())
    }

    pub async fn call_peer(&self, peer: NodeId, request: Request) -> Served<Response> {
        self.network.call(peer, self.volume, request).await
    }

    pub fn round_trip(&self, peer: NodeId) -> Duration {
        self.network.round_trip(peer)
    }

    /// A number that grows whenever anything comes from `peer`.
    pub fn heard_from(&self, peer: NodeId) -> u64 {
        self.network.received_from(peer)
    }

    /// What to call `node` in a message.
    pub fn name_of(&self, node: NodeId) -> String {
        self.network.name_of(node)
    }

    pub fn seal(&self) -> Seal {
        self.network.identity().seal
    }

    /// It is boxed because serving one request can make another.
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
            Request::Strong(strong) => Response::Strong(self.decide(from, strong).await?),
            Request::Custody(custody) => Response::Custody(self.take_custody(custody).await?),
            Request::Prepare(prepare) => Response::Prepare(self.prepare(from, prepare).await?),
            Request::Certify(certify) => Response::Certify(self.certify(from, certify).await?),
            Request::Peek(peek) => Response::Peek(self.peek(from, peek).await?),
            Request::Versions(Versions(section, path)) => Response::Versions(
                self.look_into(section, move |state| state.versions(section, &path)).await?,
            ),
            Request::Unearth(Unearth(section, path, time, after)) => Response::Unearth(
                self.look_into(section, move |state| {
                    state.relics((section, &path), time, after.as_ref())
                })
                .await?,
            ),
            Request::Scrub(scrub) => Response::Scrub(self.scrub(scrub).await?),
            Request::Summarize(Summarize(section)) => Response::Summarize(
                self.look_into(section, move |state| state.digest(section)).await?,
            ),
            Request::Unreached(_) => {
                let state = self.ready()?.reader.state();
                Response::Unreached(blocking(move || state.unreachable(MAX_UNREACHED)).await?)
            }
            Request::Weigh(weigh) => {
                let state = self.running()?.reader.state();
                Response::Weigh(blocking(move || weigh.serve(&state)).await?)
            }
            Request::Census(_)
            | Request::Flush(_)
            | Request::Renew(_)
            | Request::Brief(_)
            | Request::Petition(_)
            | Request::Release(_)
            | Request::Invite(_)
            | Request::Share(_)
            | Request::Retain(_)
            | Request::Survey(_)
            | Request::HandOver(_)
            | Request::Reshape(_) => {
                return Err(Refusal::Malformed("that is not for this caller or volume".to_owned()));
            }
        })
    }

    pub fn running(&self) -> Served<Running> {
        self.replica.borrow().clone().ok_or(Refusal::NoReplica)
    }

    fn ready(&self) -> Served<Running> {
        let running = self.running()?;
        if running.reader.ledger().ready != Interest::NONE {
            Ok(running)
        } else {
            Err(Refusal::NotReady)
        }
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
        let paused = self.pauses.as_ref().is_some_and(|pauses| pauses.stops(peer));
        if paused { Err(Refusal::Paused) } else { Ok(()) }
    }

    /// Whether an operator has cut this node off from `peer`.
    pub fn is_paused(&self, peer: NodeId) -> bool {
        self.pauses.as_ref().is_some_and(|pauses| pauses.contains(peer))
    }

    pub async fn resumed(&self, peer: NodeId) {
        if let Some(pauses) = &self.pauses {
            pauses.resumed(peer).await;
        }
    }

    /// Another node plans a write only from a read with a horizon. For any other, listing a file's names must not send all of
    /// them with each.
    async fn read_for(&self, from: NodeId, read: Read) -> Served<Reading> {
        let is_only_shown = from != self.me && read.horizon.is_none();
        let mut reading = self.read(read).await?;
        for answer in reading.answers.iter_mut().filter(|_| is_only_shown) {
            let page = answer.page.iter_mut().flat_map(|page| &mut page.entries);
            let entries = answer.steps.iter_mut().chain(page);
            entries.flat_map(|entry| &mut entry.occupants).for_each(|it| it.drop_other_names());
        }
        Ok(reading)
    }

    async fn read(&self, mut read: Read) -> Served<Reading> {
        let (running, chunks) = (self.ready()?, self.chunks.clone());
        if let Some(name) = read.horizon.take() {
            let (state, section, wanted) =
                (running.reader.state(), read.wanted.section(), name.clone());
            read.admit(&state.ledger, &running.news.members)?;
            if !blocking(move || horizon::is_registered(&state, section, &wanted)).await? {
                let held = running.submit(Command::Hold(section, name), None).await?;
                held.complete.then_some(()).ok_or(Refusal::NotHeld)?;
            }
        }
        let needs = (!matches!(read.wanted, Wanted::Conflicts { .. })).then_some(Patience::Brief);
        let cursors = self.conflict_cursors.clone();
        let reading = waiting(needs, move || {
            let state = running.reader.state();
            read.admit(&state.ledger, &running.news.members)?;
            Ok::<_, Refusal>(read.serve_with(&state, &cursors, uptime())?)
        })
        .await?;
        let entries = reading.answers.iter().filter_map(|answer| answer.target()?.0);
        let found = entries.flat_map(|entry| &entry.occupants).flat_map(|it| it.object.bodies());
        found.for_each(|body| chunks.protect(body));
        Ok(reading)
    }

    /// Looks into `section`, if the replica has caught up with it.
    pub async fn look_into<T: Send + 'static>(
        &self,
        section: SectionId,
        look: impl FnOnce(&State) -> pawl_storage::Result<T> + Send + 'static,
    ) -> Served<T> {
        let state = Some(self.running()?.reader.state())
            .filter(|state| state.ledger.ready.has(section))
            .ok_or(Refusal::NotReady)?;
        Ok(blocking(move || look(&state)).await?)
    }

    async fn deliver(self: &Arc<Self>, from: NodeId, deliver: Deliver) -> Served<Holding> {
        let Deliver { mut updates, of } = deliver;
        let ledger = self.ready()?.reader.ledger();
        updates.retain(|update| !ledger.holds(&update.vector()));
        if from != self.me {
            self.require_room(&updates)?;
        }
        let lease = match (ledger.bodiless, from == self.me) {
            (false, _) => {
                self.gather(from, updates.iter().flat_map(Update::bodies).collect()).await?
            }
            (true, true) => self.sync_bodies(&updates).await.map(|()| None)?,
            (true, false) => return Err(Refusal::NotHeld),
        };
        self.running()?.submit(Command::Deliver(updates), lease).await?;
        self.holding(&of)
    }

    /// On a full disk, a replica takes only updates that bring no content, such as deletions.
    pub fn require_room(&self, updates: &[Update]) -> Served<()> {
        let adds = updates
            .iter()
            .flat_map(|update| update.changes.values())
            .any(|change| change.content.value.as_ref().is_some_and(|it| it.size() > 0));
        if adds { Ok(self.running()?.reader.room().require_some()?) } else { Ok(()) }
    }

    /// Has the replica apply posts of this start, whose bodies are whole here.
    pub async fn take_posts(&self, Deliver { updates, of }: Deliver) -> Served<Holding> {
        self.sync_bodies(&updates).await?;
        self.running()?.submit(Command::Post(updates), None).await?;
        self.holding(&of)
    }

    async fn sync_bodies(&self, updates: &[Update]) -> Served<()> {
        if updates.iter().any(|update| update.roots().next().is_some()) {
            let chunks = self.chunks.clone();
            blocking(move || chunks.sync()).await?;
        }
        Ok(())
    }

    /// Notes that `posts` are on their way to the replica.
    pub fn expect_posts(&self, posts: &Vector) {
        self.posted.lock().join(posts);
    }

    /// Waits a moment for the replica to have what this node has posted for it.
    pub async fn await_posts(&self) {
        let posted = self.posted.lock().clone();
        let held = self
            .until(|now, ledger| ledger.holds(&posted.among(&now.news.members.portion.interest)));
        if !posted.is_empty() && timeout(POSTS_WAIT, held).await.is_err() {
            // They are stuck, and must not hold up everything else again.
            let mut now = self.posted.lock();
            *now = now.beyond(&posted);
        }
    }

    async fn holders(&self, Holders { of, copies }: Holders) -> Served<Holding> {
        self.running()?;
        let enough = self.until(|now, ledger| {
            let parts = acknowledgement::parts(self.me, ledger, &of);
            let counts =
                |member| member == self.me || now.news.members.others.of(member).cache.is_none();
            parts.iter().filter(|&(&member, part)| *part == of && counts(member)).count() >= copies
        });
        timeout(HOLDERS_WAIT, enough).await.ok();
        self.holding(&of)
    }

    fn holding(&self, of: &Vector) -> Served<Holding> {
        let (running, sections) = (self.running()?, of.sections());
        let parts = acknowledgement::parts(self.me, &running.reader.ledger(), of);
        let is_awaited = |peer| {
            let portion = running.news.members.others.of(peer);
            parts.get(&peer) != Some(of) && sections.iter().any(|&section| portion.keeps(section))
        };
        Ok(Holding {
            progress: self.progress(is_awaited),
            intake: self.intake.load(Relaxed),
            parts,
        })
    }

    /// Why the replica cannot store new bytes, if it cannot.
    fn shortage(&self, running: &Running) -> Option<Shortage> {
        let is_full = running.reader.room().available == 0
            || self.chunks.room().is_ok_and(|room| room.available == 0)
            || self.lacked_room.lock().is_some_and(|at| at.elapsed() < REFUSAL_MEMORY)
            || self.catch_up.backlog(&running.reader.ledger(), &running.news.members).needs_room;
        if is_full {
            Some(Shortage::Disk)
        } else if self.chunks.remote().is_some_and(|bucket| bucket.refuses_writes()) {
            Some(Shortage::Bucket)
        } else {
            None
        }
    }

    async fn probe(&self, from: NodeId, Probe { padded, sections }: Probe) -> Served<Echo> {
        // This reads the disk, so a replica whose disk is slow or broken probes that way.
        let (posted, running) = (self.posted.lock().clone(), self.running()?);
        let state = running.reader.state();
        if state.ledger.ready == Interest::NONE {
            let backlog = self.catch_up.backlog(&state.ledger, &running.news.members);
            return Err(Refusal::CatchingUp(backlog));
        }
        let has_posts = state.ledger.holds(&posted.among(&running.news.members.portion.interest));
        let frontier = has_posts.then(|| state.ledger.frontier().among(&sections));
        let fingerprints = state
            .ledger
            .fingerprints()
            .clone()
            .extract_if(.., |&section, _| sections.has(section))
            .collect();
        let horizons = blocking(move || horizon::registered_by(&state, from)).await?;
        Ok(Echo {
            horizons,
            frontier,
            fingerprints,
            shortage: self.shortage(&running),
            padding: vec![0; if padded { Probe::PADDING } else { 0 }].into(),
        })
    }
}
