//! The router: which replicas a volume has, which section a path is in, and which replica a request should go to.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use pawl_storage::model::{NodeId, NodeName, SectionId, VolumeName};
use tokio::time::{Instant, sleep};

use super::{
    Access, AccessError, Metrics,
    access::{Obstacle, Obstacles},
    server::{FAR, Server},
    status::{outages::Outages, switches::SwitchLog},
};
use crate::{
    protocol::{
        message::{Call, Refusal},
        plan::{FileError, Operation},
        reading::Wanted,
        roster::Roster,
        sections::Sections,
        session::Purpose,
        switching::{Estimate, Selector, Switch},
    },
    transport::Transport,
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
    roster: Mutex<Arc<Roster>>,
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
            roster: Mutex::default(),
            sections: Mutex::default(),
            selector: Mutex::new(selector),
        }
    }

    /// Takes over what the catalog says, and returns whether the nodes with a replica have changed.
    pub fn set_replicas(&self, replicas: Vec<(NodeId, NodeName)>, roster: Roster) -> bool {
        *self.roster.lock() = Arc::new(roster);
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

    /// Their ids.
    pub fn members(&self) -> BTreeSet<NodeId> {
        self.replicas.lock().iter().map(|(id, _)| *id).collect()
    }

    /// Which replica holds what.
    pub fn roster(&self) -> Arc<Roster> {
        self.roster.lock().clone()
    }

    /// The sections that this node knows of. The client's lock comes before this one, and no other comes after it.
    pub fn sections(&self) -> MutexGuard<'_, Sections> {
        self.sections.lock()
    }

    /// Has each route of `wanted` begin in its section.
    pub fn direct(&self, wanted: &mut Wanted) -> Result<(), FileError> {
        self.sections.lock().direct(wanted)
    }

    /// The section that `operation` is in, as far as this node knows.
    pub fn section_of(&self, operation: &Operation) -> Result<SectionId, FileError> {
        let mut wanted = Wanted::Paths(operation.queries());
        self.direct(&mut wanted).map(|()| wanted.section())
    }

    /// `error`, which is about a path in `section`, in terms of the whole volume.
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
        let found =
            self.replicas.lock().iter().find(|(_, name)| name == only).map(|(id, _)| vec![*id]);
        found.ok_or_else(|| AccessError::NotAReplica(only.clone(), self.name.clone()))
    }

    /// Those of them that can serve `section`.
    pub fn candidates(
        &self,
        access: &Access,
        section: SectionId,
        purpose: Purpose,
    ) -> Result<Vec<NodeId>, AccessError> {
        let mut replicas = self.usable(access)?;
        let first = replicas.first().copied();
        let roster = self.roster();
        replicas.retain(|&replica| match purpose {
            Purpose::Read => roster.of(replica).interest.has(section),
            Purpose::Write => roster.takes(replica, self.server.me, section),
        });
        match &access.replica {
            Some(only)
                if replicas.is_empty()
                    && first.is_some_and(|it| roster.of(it).interest.has(section)) =>
            {
                Err(AccessError::Bodiless(only.clone()))
            }
            Some(only) if replicas.is_empty() => {
                Err(AccessError::NotHeld(only.clone(), self.sections.lock().path(section)))
            }
            _ => Ok(replicas),
        }
    }

    pub fn name_obstacles(&self, obstacles: &BTreeMap<NodeId, Obstacle>) -> Obstacles {
        let named =
            |(id, name): &(NodeId, NodeName)| Some((name.clone(), obstacles.get(id)?.clone()));
        Obstacles(self.replicas.lock().iter().filter_map(named).collect())
    }

    /// Asks `replica`, and lets the outcome tell whether it is up. The caller sets the deadline.
    pub async fn ask<C: Call>(&self, replica: NodeId, call: C) -> Result<C::Reply, Refusal> {
        let reply = self.server.call(replica, call).await;
        if !matches!(reply, Err(Refusal::Failed(_) | Refusal::Missing(_) | Refusal::Malformed(_))) {
            let up = matches!(
                reply,
                Ok(_)
                    | Err(Refusal::Late
                        | Refusal::Unacknowledged(_)
                        | Refusal::NotHome
                        | Refusal::NotHeld)
            );
            if let (false, Err(refusal)) = (up, &reply) {
                self.outages.note(replica, refusal.clone());
            }
            self.select(|selector| selector.note(replica, up));
        }
        reply
    }

    /// What probes and requests have shown of `replica`.
    pub fn estimate(&self, replica: NodeId) -> Estimate {
        self.selector.lock().estimate(replica)
    }

    pub fn is_down(&self, replica: NodeId) -> bool {
        self.selector.lock().estimate(replica).is_down()
    }

    /// How long a small read from `replica` takes, if that is known.
    pub fn round_trip(&self, replica: NodeId) -> Duration {
        self.selector.lock().estimate(replica).availability().unwrap_or_default()
    }

    pub fn is_far(&self, replica: NodeId) -> bool {
        // A probe alone would take a near replica for a far one while it is busy.
        replica != self.server.me
            && self.round_trip(replica) >= FAR
            && self.server.round_trip(replica) >= FAR
    }

    /// Returns once nothing at all has come from `replica` for as long as a read may be late.
    pub async fn silence(&self, replica: NodeId) {
        let (mut heard, mut since) = (self.server.heard_from(replica), Instant::now());
        while replica == self.server.me || since.elapsed() < 2 * self.round_trip(replica) + HEDGE {
            sleep(HEDGE / 8).await;
            if std::mem::replace(&mut heard, self.server.heard_from(replica)) != heard {
                since = Instant::now();
            }
        }
    }

    /// Tells the selector something, and logs the switch that this may cause.
    pub fn select(&self, change: impl FnOnce(&mut Selector) -> Option<Switch>) {
        let mut selector = self.selector.lock();
        let (Some(from), Some(switch)) = (selector.selected(), change(&mut selector)) else {
            return;
        };
        let (to, is_down) = (selector.selected(), selector.estimate(from).is_down());
        drop(selector);
        let refusal = if is_down { self.outages.refusal(from) } else { None };
        self.switches.record(from, to, switch, refusal);
    }
}
