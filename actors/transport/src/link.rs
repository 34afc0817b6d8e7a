//! The connections to one peer.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

use pawl_runtime::{Incompatible, LinkStatus};
use quinn::Connection;
use tokio::sync::watch;

use crate::pacer::Pacer;

/// How many runs of a peer are remembered, and for how long a twin (a second node with the same identity) is reported.
const STARTS: usize = 8;
const TWIN_MEMORY: Duration = Duration::from_secs(60);
/// A peer of another version is refused every few seconds. After this long without a refusal, it counts as just down.
const INCOMPATIBLE_MEMORY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Dialled,
    Accepted,
}

#[derive(Default)]
pub(crate) struct Link {
    state: watch::Sender<State>,
    received_by_closed: AtomicU64,
    pub requests: AtomicU64,
    pub inward: Pacer,
    pub outward: Pacer,
}

#[derive(Default)]
struct State {
    address: Option<String>,
    /// At most one in each direction, newest last. Two nodes that dial at once keep both.
    open: Vec<Open>,
    failure: Option<String>,
    is_full: bool,
    /// The peer's last runs, newest last. If an earlier run connects again, two copies of the node are running.
    starts: VecDeque<u64>,
    twin_seen: Option<Instant>,
    incompatible_seen: Option<(Incompatible, Instant)>,
    is_barred: bool,
}

struct Open {
    connection: Connection,
    direction: Direction,
    /// Which run of the peer is at the other end.
    start: u64,
}

impl State {
    fn incompatible(&self) -> Option<Incompatible> {
        let (how, seen) = self.incompatible_seen?;
        (self.open.is_empty() && seen.elapsed() < INCOMPATIBLE_MEMORY).then_some(how)
    }

    /// Why there is no connection.
    fn cause(&self) -> Option<String> {
        self.incompatible().map(|how| how.to_string()).or_else(|| self.failure.clone())
    }
}

impl Link {
    pub fn set_address(&self, address: &str) {
        let is_new = |old: Option<String>| old.as_deref() != Some(address);
        self.state.send_if_modified(|state| is_new(state.address.replace(address.to_owned())));
    }

    /// Adopts `connection`, and closes those it makes obsolete.
    pub fn open(&self, connection: Connection, direction: Direction, start: u64, is_full: bool) {
        self.state.send_modify(|state| {
            if state.starts.back() != Some(&start) {
                if state.starts.contains(&start) {
                    state.twin_seen = Some(Instant::now());
                }
                state.starts.drain(..state.starts.len().saturating_sub(STARTS));
                state.starts.push_back(start);
            }
            state.is_full = is_full;
            let obsolete = |old: &&Open| old.direction == direction || old.start != start;
            for old in state.open.iter().filter(obsolete) {
                old.connection.close(0u32.into(), b"replaced by a newer connection");
            }
            state.open.push(Open { connection, direction, start });
            state.failure = None;
            state.incompatible_seen = None;
        });
    }

    /// Closes the connections to the peer, and stops dialling it.
    pub fn bar(&self) {
        self.state.send_modify(|state| {
            state.is_barred = true;
            state.failure = Some("it has been removed".to_owned());
            for open in &state.open {
                open.connection.close(0u32.into(), b"removed from the cluster");
            }
        });
    }

    pub fn closed(&self, connection: &Connection, reason: String) {
        self.state.send_modify(|state| {
            state.open.retain(|open| open.connection.stable_id() != connection.stable_id());
            self.received_by_closed.fetch_add(connection.stats().udp_rx.bytes, Ordering::Relaxed);
        });
        self.fail(reason);
    }

    /// Notes why there is no connection. Returns whether the reason is new, and so worth logging.
    pub fn fail(&self, reason: String) -> bool {
        self.state.send_if_modified(|state| {
            state.open.is_empty() && state.failure.replace(reason.clone()) != Some(reason)
        })
    }

    /// Notes that the peer speaks another version. Returns whether that is new, and so worth logging.
    pub fn note_incompatible(&self, how: Incompatible) -> bool {
        let is_new = self.state.borrow().incompatible() != Some(how);
        self.state.send_modify(|state| state.incompatible_seen = Some((how, Instant::now())));
        is_new
    }

    /// The newest connection. Only the outcome of the first attempt to dial is waited for: after
    /// that, a peer that is down fails every call at once.
    pub async fn connection(&self) -> Result<Connection, String> {
        let decided = |state: &State| {
            !state.open.is_empty() || state.failure.is_some() || state.address.is_none()
        };
        let mut changes = self.state.subscribe();
        let state = changes.wait_for(decided).await.map_err(|closed| closed.to_string())?;
        let failure = || state.cause().unwrap_or("its address is not known".to_owned());
        state.open.last().map(|open| open.connection.clone()).ok_or_else(failure)
    }

    /// Waits until the peer should be dialled, and returns its address. Returns `None` once the peer is barred.
    pub async fn wanted(&self) -> Option<String> {
        let is_unconnected = |state: &State| state.open.is_empty() && state.address.is_some();
        let mut changes = self.state.subscribe();
        let state =
            changes.wait_for(|state| state.is_barred || is_unconnected(state)).await.ok()?;
        if state.is_barred { None } else { state.address.clone() }
    }

    pub async fn connected(&self) {
        self.state.subscribe().wait_for(|state| !state.open.is_empty()).await.ok();
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.state.borrow().open.last().map(|open| open.connection.rtt())
    }

    pub fn status(&self) -> LinkStatus {
        let state = self.state.borrow();
        let open = state.open.iter().map(|open| open.connection.stats().udp_rx.bytes);
        LinkStatus {
            connected: !state.open.is_empty(),
            failure: state.cause(),
            incompatible: state.incompatible(),
            received_bytes: open.sum::<u64>() + self.received_by_closed.load(Ordering::Relaxed),
            requests: self.requests.load(Ordering::Relaxed),
            is_full: state.is_full,
            has_twin: state.twin_seen.is_some_and(|seen| seen.elapsed() < TWIN_MEMORY),
        }
    }
}
