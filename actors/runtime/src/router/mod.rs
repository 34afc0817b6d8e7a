//! The router: which replicas a volume has, which section a path is in, and which replica a request should go to.

mod outages;
mod switches;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use pawl_protocol::{
    membership::Membership,
    message::{Call, Refusal},
    plan::{FileError, Operation},
    planted::Bug,
    reading::Wanted,
    sections::Sections,
    session::Purpose,
    switching::{Estimate, Selector, Switch},
};
use pawl_storage::model::{NodeId, NodeName, SectionId, VolumeName};
use tokio::time::{Instant, sleep};

use self::{outages::Outages, switches::SwitchLog};
use crate::{
    access::Access,
    error::access::{AccessError, Obstacle, Obstacles},
    network::Transport,
    report::metrics::Metrics,
    server::{FAR, Server},
};

/// A read that is this much later than expected is also sent to the next replica.
pub const HEDGE: Duration = Duration::from_millis(150);

pub struct Router {
    /// Why each replica has last failed.
    pub outages: Outages,
    /// When and why requests have moved to another replica.
    pub switches: SwitchLog,
    name: VolumeName,
    server: Arc<Server>,
    /// The nodes with a replica, the home first.
    replicas: Mutex<Vec<(NodeId, NodeName)>>,
    membership: Mutex<Arc<Membership>>,
    sections: Mutex<Sections>,
    selector: Mutex<Selector>,
}

impl Router {
    pub fn new(
        name: VolumeName,
        server: Arc<Server>,
        selector: Selector,
        network: &Arc<dyn Transport>,
        metrics: &Metrics,
    ) -> Self {
        Self {
            outages: Outages::new(name.clone(), network.clone()),
            switches: SwitchLog::new(name.clone(), network.clone(), metrics),
            name,
            server,
            replicas: Mutex::default(),
            membership: Mutex::default(),
            sections: Mutex::default(),
            selector: Mutex::new(selector),
        }
    }

    /// Adopts the catalog's list of replicas. Returns whether the nodes with a replica have changed.
    pub fn set_replicas(&self, replicas: Vec<(NodeId, NodeName)>, membership: Membership) -> bool {
        *self.membership.lock() = Arc::new(membership);
        if *self.replicas.lock() == replicas {
            return false;
        }
        let members = Vec::from_iter(replicas.iter().map(|(id, _)| *id));
        self.select(|selector| selector.set_members(&members));
        self.outages.keep_only(&members);
        *self.replicas.lock() = replicas;
        true
    }

    /// The nodes with a replica, the home first.
    pub fn replicas(&self) -> Vec<(NodeId, NodeName)> {
        self.replicas.lock().clone()
    }

    /// The ids of the nodes with a replica.
    pub fn members(&self) -> BTreeSet<NodeId> {
        self.replicas.lock().iter().map(|(id, _)| *id).collect()
    }

    /// Which replica holds what.
    pub fn membership(&self) -> Arc<Membership> {
        self.membership.lock().clone()
    }

    /// Whether this node has a replica of `section`.
    pub fn is_held_here(&self, section: SectionId) -> bool {
        self.membership().of(self.server.me).interest.has(section)
    }

    /// The sections that this node knows of. The client's lock comes before this one, and no other comes after it.
    pub fn sections(&self) -> MutexGuard<'_, Sections> {
        self.sections.lock()
    }

    /// Rewrites each route of `wanted` so that it begins at the top of its section.
    pub fn direct(&self, wanted: &mut Wanted) -> Result<(), FileError> {
        self.sections.lock().direct(wanted)
    }

    /// The section that `operation` is in, as far as this node knows.
    pub fn section_of(&self, operation: &Operation) -> Result<SectionId, FileError> {
        let mut wanted = Wanted::Paths(operation.queries());
        self.direct(&mut wanted).map(|()| wanted.section())
    }

    /// Turns the path in `error`, which is relative to `section`, into a path of the whole volume.
    pub fn explain(&self, section: SectionId, error: FileError) -> AccessError {
        error.with_path(|path| self.sections.lock().whole_path(section, path)).into()
    }

    /// The replicas, best first.
    pub fn order(&self) -> Vec<NodeId> {
        self.selector.lock().order()
    }

    /// The replica that requests go to first.
    pub fn selected(&self) -> Option<NodeId> {
        self.selector.lock().selected()
    }

    /// The replicas that `access` may use, best first.
    pub fn usable(&self, access: &Access) -> Result<Vec<NodeId>, AccessError> {
        let Some(only) = &access.replica else { return Ok(self.selector.lock().order()) };
        let replicas = self.replicas.lock();
        let found = replicas.iter().find(|(_, name)| name == only).map(|(id, _)| vec![*id]);
        found.ok_or_else(|| AccessError::NotAReplica(only.clone(), self.name.clone()))
    }

    /// The replicas that `access` may use and that can serve `section`, best first. Fails if it names one that cannot.
    pub fn candidates(
        &self,
        access: &Access,
        section: SectionId,
        purpose: Purpose,
    ) -> Result<Vec<NodeId>, AccessError> {
        let mut replicas = self.usable(access)?;
        if Bug::PreferRemote.is_planted() {
            replicas.reverse();
        }
        let first = replicas.first().copied();
        let membership = self.membership();
        replicas.retain(|&replica| match purpose {
            Purpose::Read => membership.of(replica).interest.has(section),
            Purpose::Write => membership.takes(replica, self.server.me, section),
        });
        let Some(only) = &access.replica else { return Ok(replicas) };
        if !replicas.is_empty() {
            Ok(replicas)
        } else if first.is_some_and(|it| membership.of(it).interest.has(section)) {
            Err(AccessError::Bodiless(only.clone()))
        } else {
            Err(AccessError::NotHeld(only.clone(), self.sections.lock().path(section)))
        }
    }

    /// The first of the [`candidates`](Self::candidates) for an access on default terms.
    pub fn best_for(&self, section: SectionId, purpose: Purpose) -> Option<NodeId> {
        self.candidates(&Access::default(), section, purpose).ok()?.first().copied()
    }

    /// Labels each obstacle with the name of its replica, for an error message.
    pub fn name_obstacles(&self, obstacles: &BTreeMap<NodeId, Obstacle>) -> Obstacles {
        let named =
            |(id, name): &(NodeId, NodeName)| Some((name.clone(), obstacles.get(id)?.clone()));
        Obstacles(self.replicas.lock().iter().filter_map(named).collect())
    }

    /// Asks `replica`, and lets the outcome tell whether it is up. The caller sets the deadline.
    pub async fn ask<C: Call>(&self, replica: NodeId, call: C) -> Result<C::Reply, Refusal> {
        let reply = self.server.call(replica, call).await;
        let is_up = match &reply {
            // These say nothing about whether the replica is up.
            Err(Refusal::Failed(_) | Refusal::Missing(_) | Refusal::Malformed(_)) => return reply,
            Ok(_) | Err(Refusal::Late | Refusal::Unacknowledged(_)) => true,
            Err(Refusal::NotHome | Refusal::NotHeld) => true,
            Err(refusal) => {
                self.outages.note(replica, refusal.clone());
                false
            }
        };
        self.select(|selector| selector.note(replica, is_up));
        reply
    }

    /// What probes and requests have shown of `replica`.
    pub fn estimate(&self, replica: NodeId) -> Estimate {
        self.selector.lock().estimate(replica)
    }

    pub fn is_down(&self, replica: NodeId) -> bool {
        self.selector.lock().estimate(replica).is_down()
    }

    /// How long a small read from `replica` takes, or zero if that is not known.
    pub fn round_trip(&self, replica: NodeId) -> Duration {
        self.selector.lock().estimate(replica).availability().unwrap_or_default()
    }

    /// Whether `replica` is too many milliseconds away to be asked about every name.
    pub fn is_far(&self, replica: NodeId) -> bool {
        // A probe alone would take a near replica for a far one while it is busy.
        replica != self.server.me
            && self.round_trip(replica) >= FAR
            && self.server.peers.round_trip(replica) >= FAR
    }

    /// Returns once nothing at all has come from `replica` for as long as a read may be late.
    pub async fn silence(&self, replica: NodeId) {
        let mut heard = self.server.peers.heard_from(replica);
        let mut since = Instant::now();
        while replica == self.server.me || since.elapsed() < 2 * self.round_trip(replica) + HEDGE {
            sleep(HEDGE / 8).await;
            if std::mem::replace(&mut heard, self.server.peers.heard_from(replica)) != heard {
                since = Instant::now();
            }
        }
    }

    /// Notes that `replica` should have answered a read by now.
    pub fn note_overdue(&self, replica: NodeId) {
        self.selector.lock().note_overdue(replica);
    }

    /// Applies `change` to the selector, and logs the switch of replicas that it may cause.
    pub fn select(&self, change: impl FnOnce(&mut Selector) -> Option<Switch>) {
        let mut selector = self.selector.lock();
        let (Some(from), Some(switch)) = (selector.selected(), change(&mut selector)) else {
            return;
        };
        let to = selector.selected();
        let is_down = selector.estimate(from).is_down();
        drop(selector);
        let refusal = if is_down { self.outages.refusal(from) } else { None };
        self.switches.record(from, to, switch, refusal);
    }
}
