//! The availability prober (thesis §5.1.2): it measures every replica of a volume at intervals,
//! all in the same way, so that their values can be compared.
//!
//! On a node with many volumes, those that nobody uses take turns. What one of them finds of a
//! node is likely true for the others, so it wakes them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use pawl_storage::model::{Interest, Name, NodeId};
use ractor::ActorProcessingErr;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::{
    protocol::{
        acknowledgement,
        lag::Lag,
        message::{Echo, Probe, Refusal},
    },
    runtime::{Volume, deadline, env, outbox::release, tasks::supervisor::Job, uptime},
};

/// A replica that takes longer than this is down.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// Bandwidth changes slowly and costs more to measure, so only one probe in this many does.
const BANDWIDTH_EVERY: u32 = 30;

/// How soon a replica that has never answered is asked again, at first.
const SOON: Duration = Duration::from_millis(200);
/// How often the directories on the way to a partial replica's sections are read anew.
const WAYS_INTERVAL: Duration = Duration::from_secs(10);
/// About how many idle volumes are probed in each interval.
const IDLE_PROBES: usize = 4;

/// What the probers of one node share.
#[derive(Default)]
pub struct Vigil {
    volumes: AtomicUsize,
    /// Some replica has gone down or come up.
    alarm: Notify,
}

impl Vigil {
    pub fn set_volumes(&self, count: usize) {
        self.volumes.store(count, Ordering::Relaxed);
    }
}

pub struct Prober {
    volume: Arc<Volume>,
    vigil: Arc<Vigil>,
    interval: Duration,
    /// When it started, or the replicas last changed.
    started: Instant,
    /// How many probes each replica has answered.
    answered: BTreeMap<NodeId, u32>,
    lags: BTreeMap<NodeId, Lag>,
    /// When the ways to the local sections were last read, since the replicas changed.
    walked: Option<Instant>,
}

impl Job for Prober {
    async fn round(&mut self) -> Result<Duration, ActorProcessingErr> {
        let members = self.volume.members();
        let (next, vigil, before) = (deadline(self.interval), self.vigil.clone(), self.states());
        let alarm = vigil.alarm.notified();
        let answers = join_all(members.iter().map(|&replica| self.probe(replica))).await;
        for (&replica, answered) in members.iter().zip(answers) {
            let count = self.answered.entry(replica).or_default();
            *count = count.wrapping_add(answered.into());
        }
        if before.iter().zip(self.states()).any(|(before, now)| before.is_some() && *before != now)
        {
            vigil.alarm.notify_waiters();
        }
        self.measure_lags();
        if self.walked.is_none_or(|walked| walked.elapsed() > WAYS_INTERVAL)
            && self.volume.refresh_ways().await
        {
            self.walked = Some(Instant::now());
        }
        self.volume.condense_causes().await;
        self.volume.server.expire_transfers();

        // A replica that is down may only be starting, so a young node looks again soon.
        let all_up = members.iter().all(|id| self.answered.get(id) != Some(&0));
        let soon = (!all_up && self.started.elapsed() < 2 * self.interval)
            .then(|| deadline(SOON.min(self.interval)));
        let (bells, rest) = (&self.volume.bells, self.rest(all_up));
        let pause = async {
            sleep_until(soon.unwrap_or(next)).await;
            tokio::select! {
            () = sleep(rest) => {}
            () = bells.used.wait() => {}
            () = alarm => {}
            }
        };
        tokio::select! {
        () = pause => {}
        () = bells.moved.wait() => (self.started, self.walked) = (Instant::now(), None),
        }
        Ok(Duration::ZERO)
    }
}

impl Prober {
    pub fn new(volume: Arc<Volume>, interval: Duration, vigil: Arc<Vigil>) -> Self {
        let (answered, lags) = Default::default();
        Self { volume, vigil, interval, started: Instant::now(), answered, lags, walked: None }
    }

    fn states(&self) -> Vec<Option<bool>> {
        let members = self.volume.members();
        let selector = self.volume.selector.lock();
        members.into_iter().map(|id| selector.estimate(id).up).collect()
    }

    /// How much longer than the interval the volume may go unprobed, if nobody uses it.
    fn rest(&self, all_have_answered: bool) -> Duration {
        let is_calm = all_have_answered
            && self.volume.lags.lock().values().all(Duration::is_zero)
            && self.volume.client(|client| client.outbox().is_empty());
        let turns = self.vigil.volumes.load(Ordering::Relaxed).saturating_sub(1) / IDLE_PROBES;
        self.interval.mul_f64(if is_calm {
            turns as f64 * env::random_range(0.5..1.5)
        } else {
            0.0
        })
    }

    async fn probe(&self, replica: NodeId) -> bool {
        let (latency, horizons) = match self.time(replica, false).await {
            Ok(answer) => answer,
            Err(refusal) => {
                self.volume.outages.note(replica, refusal);
                self.volume.select(|selector| selector.note(replica, false));
                return false;
            }
        };
        self.volume.outages.end(replica);
        // A node with a replica of its own uses that, whatever the others' bandwidth.
        let due = self.answered.get(&replica).is_none_or(|count| count % BANDWIDTH_EVERY == 0);
        let padded = if due && !self.volume.members().contains(&self.volume.server.me) {
            self.time(replica, true).await.ok().map(|(time, _)| time.saturating_sub(latency))
        } else {
            None
        };
        self.volume.select(|selector| selector.measure(replica, latency, padded));
        self.release_idle(replica, horizons).await;
        true
    }

    /// Releases those of this node's `horizons` at `replica` that protect nothing any more.
    async fn release_idle(&self, replica: NodeId, horizons: BTreeSet<Name>) {
        let volume = &self.volume;
        // Every replica lists those of its own sections, and one release reaches all that hold those.
        let (roster, order) = (volume.roster(), volume.selector.lock().order());
        let best_peer = order.into_iter().find(|&id| {
            id != volume.server.me && roster.of(id).interest.covers(&roster.of(replica).interest)
        });
        if best_peer.unwrap_or(volume.server.me) == replica {
            release::release_idle(volume, replica, horizons).await;
        }
    }

    async fn time(
        &self,
        replica: NodeId,
        padded: bool,
    ) -> Result<(Duration, BTreeSet<Name>), Refusal> {
        let (start, sent, local) = (
            Instant::now(),
            uptime(),
            self.volume.roster().of(self.volume.server.me).interest.clone(),
        );
        let sections = if local == Interest::NONE { Interest::All } else { local };
        let probe = self.volume.server.call(replica, Probe { padded, sections: sections.clone() });
        let echo = timeout(PROBE_TIMEOUT, probe).await.unwrap_or(Err(Refusal::Late))?;
        self.compare(replica, &echo);
        self.volume.outages.note_shortage(replica, echo.shortage);
        echo.frontier
            .into_iter()
            .for_each(|it| self.volume.freshness.lock().note(replica, sent, sections.clone(), it));
        Ok((start.elapsed(), echo.horizons))
    }

    /// Two replicas that hold the same dots must hold the same updates.
    fn compare(&self, replica: NodeId, echo: &Echo) {
        let (Some(frontier), Ok(running)) = (&echo.frontier, self.volume.server.running()) else {
            return;
        };
        let ledger = running.reader.ledger();
        let comparable = echo
            .fingerprints
            .iter()
            .filter(|&(&section, _)| frontier.within(section) == ledger.frontier().within(section));
        let differs = comparable
            .map(|(section, theirs)| ledger.fingerprints().get(section) != Some(theirs))
            .max();
        let mut forked = self.volume.forked.lock();
        match differs {
            Some(true) => _ = forked.insert(replica),
            Some(false) => _ = forked.remove(&replica),
            None => {}
        }
    }

    /// A replica lags by what it lacks of the local replica or, without one, of the outbox.
    fn measure_lags(&mut self) {
        let volume = &self.volume;
        let roster = volume.roster();
        let ledger = volume
            .server
            .running()
            .ok()
            .filter(|_| roster.0.contains_key(&volume.server.me))
            .map(|running| running.reader.ledger());
        volume.lags.lock().retain(|replica, _| roster.0.contains_key(replica));
        for replica in volume.members() {
            let (lag, interest) =
                (self.lags.entry(replica).or_default(), &roster.of(replica).interest);
            let lag = match &ledger {
                Some(_) if replica == volume.server.me => Duration::ZERO,
                Some(ledger) => lag.sample(uptime(), &ledger.frontier().among(interest), |mark| {
                    acknowledgement::has_acknowledged(
                        ledger,
                        replica,
                        &mark.among(interest).among(&ledger.ready),
                    )
                }),
                None => volume.client(|client| {
                    let (outbox, pending) =
                        (client.outbox(), client.outbox().vector().among(interest));
                    lag.sample(uptime(), &pending, |mark| {
                        outbox.is_held_by(replica, &mark.meet(&pending))
                    })
                }),
            };
            volume.lags.lock().insert(replica, lag);
        }
    }
}
