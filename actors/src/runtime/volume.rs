//! What one node keeps in memory for one volume.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use pawl_storage::{
    Error, Result,
    backend::{Durability, GroupCommit, STALL, Ticket},
    model::{EntityName, Extent, NodeId, NodeName, SectionId, Update, Vector, VolumeName},
    replica::Route,
};
use tokio::time::{Instant, timeout};

use super::{
    Access, AccessError, Entitlement, Failures, Host,
    access::{Obstacle, Obstacles},
    bodies::stocker::Stock,
    fs::Mounts,
    room::RoomWaiters,
    server::Server,
    status::{
        metrics::VolumeMetrics, outages::Outages, single_copies::SingleCopyClock,
        switches::SwitchLog,
    },
    tasks::{
        bell::Bells,
        locks::Locks,
        threads::{Patience, waiting},
    },
    transactions::Transactions,
    uptime,
};
use crate::{
    protocol::{
        client::Client,
        freshness::Freshness,
        message::{Call, Refusal, Request, Response},
        roster::Roster,
        sections::Sections,
        session::Purpose,
        switching::{Selector, Switch},
    },
    transport::{Handler, Peer},
};

/// A volume, as the users of one node reach it.
pub struct Volume {
    /// Whether this node may still serve it.
    pub entitlement: Entitlement,
    pub(crate) name: VolumeName,
    pub(crate) node: NodeName,
    pub(crate) server: Arc<Server>,
    pub(crate) metrics: VolumeMetrics,
    /// The nodes with a replica, the home first.
    pub(crate) replicas: Mutex<Vec<(NodeId, NodeName)>>,
    /// If the client's lock is held too, that is taken first. No other is taken while this is held.
    pub(crate) sections: Mutex<Sections>,
    pub(crate) selector: Mutex<Selector>,
    pub(crate) freshness: Mutex<Freshness>,
    /// Puts changes of the local replica's portion and pins in order.
    pub(crate) reshaping: tokio::sync::Mutex<()>,
    /// The epoch after which this node has agreed to be the home, and when it did.
    pub(crate) heir: Mutex<Option<(u64, Instant)>>,
    pub(crate) stock: tokio::sync::Mutex<Stock>,
    pub(crate) switches: SwitchLog,
    pub(crate) outages: Outages,
    pub(crate) single_copies: SingleCopyClock,
    pub(crate) failures: Arc<Failures>,
    /// The nodes that were removed while they had a replica.
    pub(crate) lost: Mutex<BTreeSet<NodeId>>,
    /// The replicas that hold other updates than the local one, under the same dots.
    pub(crate) forked: Mutex<BTreeSet<NodeId>>,
    pub(crate) lags: Mutex<BTreeMap<NodeId, Duration>>,
    /// The number of conflicts in the local replica, and what it held when they were counted.
    pub(crate) conflict_count: Mutex<(Vector, usize)>,
    /// Puts this node's writes of one path in order, so that they do not conflict with each other.
    /// Those for the local replica have locks of their own, and so never wait for the network.
    pub(crate) paths: Locks<(Route, bool)>,
    /// Lets one delivery carry all that an entity has waiting for a replica.
    pub(crate) lanes: Locks<(EntityName, NodeId)>,
    /// The bodies that are being read from other nodes.
    pub(crate) kept: Mutex<Vec<Weak<Extent>>>,
    /// The last updates that were made to stand for a session.
    pub(crate) marks: Mutex<VecDeque<Update>>,
    /// The bodies of fixed versions that the replicas are yet to be told of.
    pub(crate) to_retain: Mutex<BTreeSet<Extent>>,
    /// The entities that this node shares, each with its nodes, the coordinator first.
    pub(crate) shared: Mutex<BTreeMap<EntityName, Vec<(NodeId, NodeName)>>>,
    /// For the volumes that are grafted into this one.
    pub(crate) host: Weak<Host>,
    pub(crate) transactions: Transactions,
    pub(crate) mounts: Mounts,
    pub(crate) bells: Bells,
    pub(crate) room_waiters: RoomWaiters,
    client: Mutex<Client>,
    pub(crate) commits: Arc<GroupCommit>,
}

impl Volume {
    /// Its name.
    pub fn name(&self) -> &VolumeName {
        &self.name
    }

    pub(crate) fn new(
        (name, node): (VolumeName, NodeName),
        server: Arc<Server>,
        (client, commits): (Client, Arc<GroupCommit>),
        selector: Selector,
        host: &Arc<Host>,
    ) -> Self {
        let (replicas, lags, conflict_count, paths, lanes, kept, mounts, bells) =
            Default::default();
        let (client, selector) = (Mutex::new(client), Mutex::new(selector));
        let metrics = host.setup.metrics.of_volume(&name);
        let network = &host.setup.network;
        Self {
            entitlement: Entitlement::new(name.clone(), network.clone()),
            switches: SwitchLog::new(name.clone(), network.clone(), &host.setup.metrics),
            outages: Outages::new(name.clone(), network.clone()),
            single_copies: SingleCopyClock::default(),
            failures: host.failures.clone(),
            name,
            node,
            server,
            metrics,
            replicas,
            selector,
            marks: Mutex::default(),
            sections: Mutex::default(),
            freshness: Mutex::default(),
            reshaping: Default::default(),
            stock: Default::default(),
            heir: Mutex::default(),
            lost: Mutex::default(),
            forked: Mutex::default(),
            to_retain: Mutex::default(),
            transactions: Transactions::default(),
            shared: Mutex::default(),
            host: Arc::downgrade(host),
            lags,
            conflict_count,
            paths,
            lanes,
            kept,
            mounts,
            bells,
            room_waiters: RoomWaiters::default(),
            client,
            commits,
        }
    }

    /// Asks `node`, which may be this one, something that its server alone cannot answer. The caller sets the deadline.
    pub(crate) async fn call<C: Call>(&self, node: NodeId, call: C) -> Result<C::Reply, Refusal> {
        if node != self.server.me {
            return self.server.call(node, call).await;
        }
        let host = self.host.upgrade().ok_or(Refusal::NoReplica)?;
        C::reply(
            host.serve(Peer { id: node, is_full: true }, self.server.volume, call.into()).await?,
        )
        .ok_or(Refusal::NoReplica)
    }

    /// Answers a node.
    pub(crate) async fn serve(
        self: Arc<Self>,
        from: NodeId,
        request: Request,
    ) -> Result<Response, Refusal> {
        let host = self.host.upgrade().ok_or(Refusal::NoReplica)?;
        let stopped = |_| Err(Refusal::NoReplica);
        match request {
            // These go on to their end even if the caller leaves, so they are never half done.
            Request::HandOver(call) => {
                tokio::spawn(async move { host.hand_over(&self, call).await })
                    .await
                    .unwrap_or_else(stopped)
                    .map(Response::HandOver)
            }
            Request::Reshape(call) => tokio::spawn(async move { host.reshape(&self, call).await })
                .await
                .unwrap_or_else(stopped)
                .map(Response::Reshape),
            Request::Share(share) => self.serve_share(share).await.map(Response::Share),
            Request::Retain(retain) => self.retain(retain).await.map(Response::Retain),
            Request::Census(census) => self.count(&census).map(Response::Census),
            Request::Survey(survey) => self.serve_survey(survey).await.map(Response::Survey),
            Request::Scrub(scrub) => {
                let mut step = self.server.scrub(scrub).await?;
                if step.next.is_none() {
                    step.loss = self.sole_loss();
                }
                Ok(Response::Scrub(step))
            }
            request => self.server.serve(from, request).await,
        }
    }

    /// Which replica holds what.
    pub(crate) fn roster(&self) -> Roster {
        self.client(|client| client.outbox().roster().clone())
    }

    pub(crate) fn set_replicas(&self, replicas: Vec<(NodeId, NodeName)>, roster: Roster) {
        if self.roster() != roster {
            self.client.lock().set_roster(roster);
            self.freshness.lock().begin_anew(uptime());
            [&self.bells.stocker, &self.bells.courier, &self.bells.moved]
                .iter()
                .for_each(|bell| bell.ring());
        }
        if *self.replicas.lock() != replicas {
            let members = Vec::from_iter(replicas.iter().map(|(id, _)| *id));
            self.select(|selector| selector.set_members(&members));
            self.outages.keep_only(&members);
            *self.replicas.lock() = replicas;
            self.bells.moved.ring();
        }
    }

    pub(crate) fn members(&self) -> BTreeSet<NodeId> {
        self.replicas.lock().iter().map(|(id, _)| *id).collect()
    }

    /// The replicas that `access` may use, best first.
    pub(crate) fn usable(&self, access: &Access) -> Result<Vec<NodeId>, AccessError> {
        let Some(only) = &access.replica else { return Ok(self.selector.lock().order()) };
        let found =
            self.replicas.lock().iter().find(|(_, name)| name == only).map(|(id, _)| vec![*id]);
        found.ok_or_else(|| AccessError::NotAReplica(only.clone(), self.name.clone()))
    }

    /// Those of them that can serve `section`.
    pub(crate) fn candidates(
        &self,
        access: &Access,
        section: SectionId,
        purpose: Purpose,
    ) -> Result<Vec<NodeId>, AccessError> {
        let mut replicas = self.usable(access)?;
        let first = replicas.first().copied();
        self.client(|client| {
            let roster = client.outbox().roster();
            replicas.retain(|&replica| match purpose {
                Purpose::Read => roster.of(replica).interest.has(section),
                Purpose::Write => roster.takes(replica, self.server.me, section),
            });
        });
        match &access.replica {
            Some(only)
                if replicas.is_empty()
                    && first.is_some_and(|it| self.roster().of(it).interest.has(section)) =>
            {
                Err(AccessError::Bodiless(only.clone()))
            }
            Some(only) if replicas.is_empty() => {
                Err(AccessError::NotHeld(only.clone(), self.sections.lock().path(section)))
            }
            _ => Ok(replicas),
        }
    }

    pub(crate) fn name_obstacles(&self, obstacles: &BTreeMap<NodeId, Obstacle>) -> Obstacles {
        let named =
            |(id, name): &(NodeId, NodeName)| Some((name.clone(), obstacles.get(id)?.clone()));
        Obstacles(self.replicas.lock().iter().filter_map(named).collect())
    }

    /// Asks `replica`, and lets the outcome tell whether it is up. The caller sets the deadline.
    pub(crate) async fn ask<C: Call>(&self, replica: NodeId, call: C) -> Result<C::Reply, Refusal> {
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

    pub(crate) fn is_down(&self, replica: NodeId) -> bool {
        self.selector.lock().estimate(replica).is_down()
    }

    /// How long a small read from `replica` takes, if that is known.
    pub(crate) fn round_trip(&self, replica: NodeId) -> Duration {
        self.selector.lock().estimate(replica).availability().unwrap_or_default()
    }

    pub(crate) fn select(&self, change: impl FnOnce(&mut Selector) -> Option<Switch>) {
        let mut selector = self.selector.lock();
        let (Some(from), Some(switch)) = (selector.selected(), change(&mut selector)) else {
            return;
        };
        let (to, is_down) = (selector.selected(), selector.estimate(from).is_down());
        drop(selector);
        let refusal = if is_down { self.outages.refusal(from) } else { None };
        self.switches.record(from, to, switch, refusal);
    }

    pub(crate) fn client<T>(&self, look: impl FnOnce(&Client) -> T) -> T {
        look(&self.client.lock())
    }

    /// Changes the client's state. The result must not be shown until the ticket is
    /// [`saved`](Self::saved), even if this call wrote nothing: an earlier one may have.
    pub(crate) fn change_client<T>(
        &self,
        durability: Durability,
        change: impl FnOnce(&mut Client) -> T,
    ) -> (T, Ticket) {
        let mut client = self.client.lock();
        let result = change(&mut client);
        let (writes, durability) = client.take_writes(durability);
        self.have_retained(client.take_to_retain());
        if !writes.is_empty() {
            self.bells.courier.ring();
            self.bells.view_gc.ring();
        }
        (result, self.commits.submit(writes, durability))
    }

    pub(crate) async fn saved(&self, ticket: Ticket) -> Result<()> {
        if self.commits.is_durable(ticket) {
            return Ok(());
        }
        let commits = self.commits.clone();
        let needs = if commits.needs_sync(ticket) { Patience::Sync } else { Patience::Brief };
        timeout(STALL, waiting(Some(needs), move || commits.wait(ticket)))
            .await
            .unwrap_or(Err(Error::Stalled))
    }

    /// Changes the client's state, and syncs that with all that came before.
    pub(crate) async fn commit_client<T>(
        &self,
        change: impl FnOnce(&mut Client) -> T,
    ) -> Result<T> {
        let (result, ticket) = self.change_client(Durability::Synced, change);
        self.saved(ticket.synced()).await.map(|()| result)
    }
}
