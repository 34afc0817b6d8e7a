//! What one node keeps in memory for one volume.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use pawl_storage::{
    backend::Durability,
    model::{EntityName, Extent, NodeId, NodeName, Update, Vector, VolumeName},
    replica::Route,
};
use tokio::{sync::watch, time::Instant};

use super::{
    Entitlement, Failures, Host,
    actors::prober::ProbeReport,
    bodies::pin_prefetcher::Stock,
    client::ClientStore,
    freshness::FreshnessPoller,
    fs::Mounts,
    outbox::delivery::Delivery,
    room::RoomWaiters,
    router::Router,
    server::Server,
    status::{metrics::VolumeMetrics, single_copies::SingleCopyClock},
    tasks::{locks::Locks, notifier::Notifiers},
    transactions::Transactions,
};
use crate::{
    protocol::{
        client::Client,
        message::{Call, Refusal, Request, Response},
        roster::Roster,
        switching::Selector,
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
    pub(crate) router: Arc<Router>,
    pub(crate) client: Arc<ClientStore>,
    pub(crate) delivery: Arc<Delivery>,
    pub(crate) freshness: Arc<FreshnessPoller>,
    pub(crate) notifiers: Arc<Notifiers>,
    pub(crate) probe_report: watch::Sender<ProbeReport>,
    pub(crate) metrics: VolumeMetrics,
    /// Puts changes of the local replica's portion and pins in order.
    pub(crate) reshaping: tokio::sync::Mutex<()>,
    /// The epoch after which this node has agreed to be the home, and when it did.
    pub(crate) heir: Mutex<Option<(u64, Instant)>>,
    pub(crate) stock: tokio::sync::Mutex<Stock>,
    pub(crate) single_copies: SingleCopyClock,
    pub(crate) failures: Arc<Failures>,
    /// The nodes that were removed while they had a replica.
    pub(crate) lost: Mutex<BTreeSet<NodeId>>,
    /// The number of conflicts in the local replica, and what it held when they were counted.
    pub(crate) conflict_count: Mutex<(Vector, usize)>,
    /// Puts this node's writes of one path in order, so that they do not conflict with each other.
    /// Those for the local replica have locks of their own, and so never wait for the network.
    pub(crate) paths: Locks<(Route, bool)>,
    /// The bodies that are being read from other nodes.
    pub(crate) kept: Mutex<Vec<Weak<Extent>>>,
    /// The last updates that were made to stand for a session.
    pub(crate) marks: Mutex<VecDeque<Update>>,
    /// The entities that this node shares, each with its nodes, the coordinator first.
    pub(crate) shared: Mutex<BTreeMap<EntityName, Vec<(NodeId, NodeName)>>>,
    /// For the volumes that are grafted into this one.
    pub(crate) host: Weak<Host>,
    pub(crate) transactions: Transactions,
    pub(crate) mounts: Mounts,
    pub(crate) room_waiters: RoomWaiters,
}

impl Volume {
    /// Its name.
    pub fn name(&self) -> &VolumeName {
        &self.name
    }

    pub(crate) fn new(
        host: &Arc<Host>,
        name: VolumeName,
        server: Arc<Server>,
        client: Client,
    ) -> Self {
        let (network, metrics) = (&host.setup.network, &host.setup.metrics);
        let notifiers = Arc::<Notifiers>::default();
        let selector = Selector::new(server.me, host.setup.settings.switching_factor);
        let router =
            Arc::new(Router::new(name.clone(), server.clone(), selector, network, metrics));
        let client = Arc::new(ClientStore::new(client, host.commits.clone(), notifiers.clone()));
        Self {
            entitlement: Entitlement::new(name.clone(), network.clone()),
            node: network.identity().name.clone(),
            delivery: Arc::new(Delivery::new(server.clone(), router.clone(), client.clone())),
            freshness: Arc::new(FreshnessPoller::new(server.clone(), router.clone())),
            metrics: metrics.of_volume(&name),
            name,
            server,
            router,
            client,
            notifiers,
            probe_report: watch::Sender::default(),
            reshaping: tokio::sync::Mutex::default(),
            heir: Mutex::default(),
            stock: tokio::sync::Mutex::default(),
            single_copies: SingleCopyClock::default(),
            failures: host.failures.clone(),
            lost: Mutex::default(),
            conflict_count: Mutex::default(),
            paths: Locks::default(),
            kept: Mutex::default(),
            marks: Mutex::default(),
            shared: Mutex::default(),
            host: Arc::downgrade(host),
            transactions: Transactions::default(),
            mounts: Mounts::default(),
            room_waiters: RoomWaiters::default(),
        }
    }

    /// Takes over what the catalog says of its replicas.
    pub(crate) fn set_replicas(&self, replicas: Vec<(NodeId, NodeName)>, roster: Roster) {
        let holds_other_sections = *self.router.roster() != roster;
        if holds_other_sections {
            _ = self.client.change(Durability::Buffered, |it| it.set_roster(roster.clone()));
        }
        let has_other_nodes = self.router.set_replicas(replicas, roster);
        if holds_other_sections {
            self.freshness.begin_anew();
            self.notifiers.pin_prefetcher.notify();
            self.notifiers.courier.notify();
        }
        if holds_other_sections || has_other_nodes {
            self.notifiers.replicas_changed.send();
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
            Request::Survey(survey) => self.freshness.serve(survey).await.map(Response::Survey),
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
}
