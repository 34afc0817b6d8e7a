//! The availability prober (thesis §5.1.2). It measures every replica of a volume at intervals, all in the same way, so that
//! the router can compare them.
//!
//! On a node with many volumes, the idle volumes take turns. If one volume finds a node down or up again, that is likely true
//! for the other volumes too, so it wakes their probers.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use pawl_protocol::{
    acknowledgement::has_acknowledged,
    lag::Lag,
    message::{Probe, ProbeReply},
};
use pawl_storage::model::{Interest, Name, NodeId};
use ractor::{Actor, ActorRef};
use tokio::{sync::watch, time::Instant};

use crate::{
    client::ClientStore,
    env::{self, uptime},
    freshness::FreshnessPoller,
    router::Router,
    server::{Served, Server},
    tasks::{
        ActorResult,
        notifier::Notifiers,
        timer::{self, Subtask, Timer},
    },
    timing::{deadline, within},
};

/// A replica that takes longer than this is down.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// Bandwidth changes slowly and costs more to measure, so only one probe in this many does.
const BANDWIDTH_EVERY: u32 = 30;
/// How soon a replica that has never answered is asked again, at first.
const SOON: Duration = Duration::from_millis(200);
/// About how many idle volumes are probed in each interval.
const IDLE_PROBES: usize = 4;

#[derive(Clone)]
pub struct Prober {
    pub server: Arc<Server>,
    pub router: Arc<Router>,
    pub client: Arc<ClientStore>,
    pub freshness: Arc<FreshnessPoller>,
    pub notifiers: Arc<Notifiers>,
    pub group: Arc<ProberGroup>,
    pub interval: Duration,
    /// Where it publishes what each round has found.
    pub report: watch::Sender<ProbeReport>,
}

pub enum Message {
    /// From its timer: it is time for a round.
    BeginRound,
    /// From a probe: how `replica` has answered.
    Answered { replica: NodeId, outcome: Served<Box<Measurement>> },
    /// From the mediator or another volume's prober: the next round should not be put off.
    ProbeWanted,
    /// From the catalog: the replicas have changed.
    ReplicasChanged,
}

/// What the last round has found, besides what the router is told.
#[derive(Clone, Default)]
pub struct ProbeReport {
    /// For how long each replica has lacked something that this node has.
    pub lags: BTreeMap<NodeId, Duration>,
    /// The replicas that hold other updates than the local one, under the same dots.
    pub forked: BTreeSet<NodeId>,
    /// The GC holds of this node that each replica has registered.
    pub gc_holds: BTreeMap<NodeId, BTreeSet<Name>>,
    /// When the replicas have last changed.
    pub replicas_changed: Option<Instant>,
}

/// The answer to one probe.
pub struct Measurement {
    reply: ProbeReply,
    /// The uptime at which the probe was sent, and the sections that it asked about.
    sent: Duration,
    sections: Interest,
    latency: Duration,
    /// How much longer a padded answer took, if one was asked for.
    transfer: Option<Duration>,
}

pub struct State {
    timer: Timer,
    /// The probes of this round that are still unanswered. A round is under way while there are any.
    probes: BTreeMap<NodeId, Subtask>,
    /// The earliest time for the next round.
    next_round: Instant,
    /// Whether the next round should come at that time, even if the volume is idle.
    is_wanted: bool,
    /// When the actor started, or the replicas last changed.
    started: Instant,
    /// Whether each replica was up at the end of the last round.
    was_up: BTreeMap<NodeId, bool>,
    /// How many probes each replica has answered.
    answered: BTreeMap<NodeId, u32>,
    lags: BTreeMap<NodeId, Lag>,
    report: ProbeReport,
}

/// The probers of one node.
#[derive(Default)]
pub struct ProberGroup(Mutex<Vec<Weak<Notifiers>>>);

impl ProberGroup {
    pub fn add(&self, volume: &Arc<Notifiers>) {
        self.0.lock().push(Arc::downgrade(volume));
    }

    fn wake_all(&self) {
        self.0.lock().iter().filter_map(Weak::upgrade).for_each(|it| it.probe_wanted.send());
    }

    /// How many intervals an idle volume leaves to the others.
    fn turns(&self) -> usize {
        self.0.lock().len().saturating_sub(1) / IDLE_PROBES
    }
}

impl Actor for Prober {
    type Msg = Message;
    type State = State;
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Message>, (): ()) -> ActorResult<State> {
        self.notifiers.probe_wanted.connect(myself.clone(), || Message::ProbeWanted);
        self.notifiers.replicas_changed.connect(myself.clone(), || Message::ReplicasChanged);
        myself.cast(Message::BeginRound)?;
        Ok(State {
            timer: Timer::default(),
            probes: BTreeMap::new(),
            next_round: Instant::now(),
            is_wanted: false,
            started: Instant::now(),
            was_up: BTreeMap::new(),
            answered: BTreeMap::new(),
            lags: BTreeMap::new(),
            report: ProbeReport::default(),
        })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        state: &mut State,
    ) -> ActorResult {
        match message {
            Message::BeginRound if state.probes.is_empty() => self.begin_round(&myself, state),
            Message::BeginRound => {}
            Message::Answered { replica, outcome } => {
                self.note_answer(replica, outcome, state);
                state.probes.remove(&replica);
                if state.probes.is_empty() {
                    self.end_round(&myself, state);
                }
            }
            Message::ProbeWanted => {
                state.is_wanted = true;
                self.set_timer(&myself, state);
            }
            Message::ReplicasChanged => {
                self.notifiers.replicas_changed.rearm();
                let now = Instant::now();
                (state.started, state.next_round, state.is_wanted) = (now, now, true);
                state.report.replicas_changed = Some(now);
                self.set_timer(&myself, state);
            }
        }
        Ok(())
    }
}

impl Prober {
    fn begin_round(&self, myself: &ActorRef<Message>, state: &mut State) {
        self.notifiers.probe_wanted.rearm();
        state.timer.cancel();
        (state.next_round, state.is_wanted) = (deadline(self.interval), false);
        state.report.gc_holds.clear();

        let members = self.router.members();
        let me = self.server.me;
        let local = self.router.membership().of(me).interest.clone();
        let sections = if local == Interest::NONE { Interest::All } else { local };
        for &replica in &members {
            let answered = *state.answered.entry(replica).or_default();
            // A node with a replica of its own uses that, whatever the others' bandwidth.
            let with_bandwidth = answered.is_multiple_of(BANDWIDTH_EVERY) && !members.contains(&me);
            let measured = measure(self.server.clone(), replica, sections.clone(), with_bandwidth);
            let myself = myself.clone();
            let probe = async move {
                myself.cast(Message::Answered { replica, outcome: measured.await }).ok();
            };
            state.probes.insert(replica, timer::spawn(probe));
        }
        if members.is_empty() {
            self.end_round(myself, state);
        }
    }

    fn note_answer(&self, replica: NodeId, outcome: Served<Box<Measurement>>, state: &mut State) {
        let Measurement { reply, sent, sections, latency, transfer } = match outcome {
            Ok(measurement) => *measurement,
            Err(refusal) => {
                self.router.outages.note(replica, refusal);
                return self.router.select(|selector| selector.note(replica, false));
            }
        };
        self.router.outages.end(replica);
        self.router.outages.note_shortage(replica, reply.shortage);
        self.router.select(|selector| selector.measure(replica, latency, transfer));
        state.answered.entry(replica).and_modify(|count| *count = count.wrapping_add(1));
        match self.has_forked(&reply) {
            Some(true) => _ = state.report.forked.insert(replica),
            Some(false) => _ = state.report.forked.remove(&replica),
            None => {}
        }
        state.report.gc_holds.insert(replica, reply.gc_holds);
        if let Some(frontier) = reply.frontier {
            self.freshness.note(replica, sent, sections, frontier);
        }
    }

    /// Two replicas that hold the same dots must hold the same updates. Returns `None` if no section can be compared.
    fn has_forked(&self, reply: &ProbeReply) -> Option<bool> {
        let theirs = reply.frontier.as_ref()?;
        let knowledge = self.server.replica.knowledge().ok()?;
        let ours = knowledge.frontier();
        let comparable =
            reply.fingerprints.iter().filter(|&(&it, _)| theirs.within(it) == ours.within(it));
        comparable.map(|(it, theirs)| knowledge.fingerprints().get(it) != Some(theirs)).max()
    }

    fn end_round(&self, myself: &ActorRef<Message>, state: &mut State) {
        let members = self.router.members();
        let known = members.iter().filter_map(|&id| Some((id, self.router.estimate(id).up?)));
        let is_up = BTreeMap::from_iter(known);
        if is_up.iter().any(|(id, now)| state.was_up.get(id).is_some_and(|then| then != now)) {
            self.group.wake_all();
        }
        state.was_up = is_up;

        state.lags.retain(|replica, _| members.contains(replica));
        let lag = |&replica: &NodeId| {
            (replica, self.lag_of(replica, state.lags.entry(replica).or_default()))
        };
        state.report.lags = members.iter().map(lag).collect();
        self.report.send_replace(state.report.clone());

        let has_silent = members.iter().any(|id| state.answered.get(id) == Some(&0));
        // A replica that is down may only be starting, so a young node looks again soon.
        if has_silent && state.started.elapsed() < 2 * self.interval {
            state.next_round = state.next_round.min(deadline(SOON));
        }
        state.is_wanted |= has_silent
            || state.report.lags.values().any(|lag| !lag.is_zero())
            || !self.client.read(|client| client.outbox().is_empty());
        self.set_timer(myself, state);
    }

    /// Arranges the next round, unless one is under way.
    fn set_timer(&self, myself: &ActorRef<Message>, state: &mut State) {
        if !state.probes.is_empty() {
            return;
        }
        let mut delay = state.next_round.saturating_duration_since(Instant::now());
        if !state.is_wanted {
            delay += self.interval.mul_f64(self.group.turns() as f64 * env::random_range(0.5..1.5));
        }
        state.timer.set(myself, delay, Message::BeginRound);
    }

    /// A replica lags by what it lacks of the local replica or, without one, of the outbox.
    fn lag_of(&self, replica: NodeId, lag: &mut Lag) -> Duration {
        let membership = self.router.membership();
        let interest = &membership.of(replica).interest;
        if membership.0.contains_key(&self.server.me)
            && let Ok(knowledge) = self.server.replica.knowledge()
        {
            if replica == self.server.me {
                return Duration::ZERO;
            }
            return lag.sample(uptime(), &knowledge.frontier().among(interest), |sample| {
                let wanted = sample.among(interest).among(&knowledge.ready);
                has_acknowledged(&knowledge, replica, &wanted)
            });
        }
        self.client.read(|client| {
            let outbox = client.outbox();
            let pending = outbox.vector().among(interest);
            lag.sample(uptime(), &pending, |it| outbox.is_held_by(replica, &it.meet(&pending)))
        })
    }
}

async fn measure(
    server: Arc<Server>,
    replica: NodeId,
    sections: Interest,
    with_bandwidth: bool,
) -> Served<Box<Measurement>> {
    let time = async |padded| {
        let start = Instant::now();
        let probe = server.call(replica, Probe { padded, sections: sections.clone() });
        within(PROBE_TIMEOUT, probe).await.map(|reply| (reply, start.elapsed()))
    };
    let sent = uptime();
    let (reply, latency) = time(false).await?;
    let padded = if with_bandwidth { time(true).await.ok() } else { None };
    let transfer = padded.map(|(_, time)| time.saturating_sub(latency));
    Ok(Box::new(Measurement { reply, sent, sections, latency, transfer }))
}
