//! One start of one node, as the network sees it. It behaves as QUIC does: a message arrives or its connection is lost, and
//! a silent peer is given up after a few seconds.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pawl_protocol::message::{Refusal, Request, Response};
use pawl_runtime::{Contact, Handler, Identity, IdentityError, LinkStatus, Peer, Transport};
use pawl_storage::{
    codec,
    model::{NodeId, NodeName, VolumeId},
};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

pub type Network = crate::network::Network<Endpoint>;

/// A connection on which nothing arrives for this long is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Endpoint {
    identity: Identity,
    network: Arc<Network>,
    handler: OnceLock<Weak<dyn Handler>>,
    /// Cancelled when the process has ended.
    ended: CancellationToken,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Nobody is let in before these are known.
    barred: Option<BTreeSet<NodeId>>,
    dialled: BTreeSet<NodeId>,
    names: BTreeMap<NodeId, NodeName>,
    links: BTreeMap<NodeId, Link>,
}

#[derive(Default)]
struct Link {
    /// When anything last came from the peer.
    heard: Option<Instant>,
    received_bytes: u64,
    requests: u64,
}

tokio::task_local! {
    static REQUESTS: Cell<u64>;
}

/// Does `work`, and counts the requests that it sends to other nodes itself, and so waits for.
pub async fn count_requests<T>(work: impl Future<Output = T>) -> (T, u64) {
    REQUESTS.scope(Cell::new(0), async { (work.await, REQUESTS.with(Cell::get)) }).await
}

fn lost() -> Refusal {
    Refusal::Unreachable("connection lost".to_owned())
}

impl Endpoint {
    pub fn new(identity: Identity, network: Arc<Network>) -> Arc<Self> {
        let endpoint = Arc::new(Self {
            identity,
            network: network.clone(),
            handler: OnceLock::new(),
            ended: CancellationToken::new(),
            state: Mutex::default(),
        });
        network.attach(endpoint.identity.id, &endpoint);
        endpoint
    }

    /// From now on it sends nothing and answers nothing, whatever its tasks still do.
    pub fn fence(&self) {
        self.ended.cancel();
    }

    fn lets_in(&self, peer: NodeId) -> bool {
        !self.ended.is_cancelled()
            && self.state.lock().barred.as_ref().is_some_and(|barred| !barred.contains(&peer))
    }

    /// The endpoint of `peer`, if both run and one of them keeps a connection to the other. The network may be cut.
    fn partner(&self, peer: NodeId) -> Option<Arc<Self>> {
        let (me, other) = (self.identity.id, self.network.endpoint(peer)?);
        let dials = |from: &Self, to: &Self| {
            !from.ended.is_cancelled()
                && !from.is_barred(to.identity.id)
                && from.state.lock().dialled.contains(&to.identity.id)
                && to.lets_in(from.identity.id)
        };
        (peer != me && (dials(self, &other) || dials(&other, self))).then_some(other)
    }

    /// Whether this node takes itself to have a connection to `peer`.
    fn is_connected(&self, peer: NodeId) -> bool {
        let me = self.identity.id;
        let is_cut = self.network.cut_since(me, peer).or(self.network.cut_since(peer, me));
        match is_cut {
            None if self.partner(peer).is_some() => true,
            _ => {
                let heard = self.state.lock().links.get(&peer).and_then(|link| link.heard);
                let silent_since = [is_cut, heard].into_iter().flatten().min();
                heard.is_some() && silent_since.is_some_and(|it| it.elapsed() < IDLE_TIMEOUT)
            }
        }
    }

    /// Carries `message` from `self` to `to`, and says whether it has arrived.
    async fn send(&self, to: &Self, message: &Bytes) -> bool {
        let (me, peer) = (self.identity.id, to.identity.id);
        if self.ended.is_cancelled() || self.network.cut_since(me, peer).is_some() {
            return false;
        }
        self.network.trace.message(message);
        sleep(self.network.delay(me, peer)).await;
        let mut state = to.state.lock();
        let link = state.links.entry(me).or_default();
        link.heard = Some(Instant::now());
        link.received_bytes += message.len() as u64;
        !to.ended.is_cancelled()
    }

    /// The encoded reply to `request`, unless the caller has given up or this process has ended.
    async fn answer(
        &self,
        caller: &Self,
        request: &Bytes,
        given_up: impl Future<Output = ()>,
    ) -> Option<Bytes> {
        let (volume, request) = codec::decode(request).unwrap();
        let from = Peer { id: caller.identity.id, is_full: caller.identity.is_full() };
        let handler = self.handler.get()?.upgrade()?;
        let heard_of_that = async {
            given_up.await;
            sleep(self.network.latency(from.id, self.identity.id)).await;
        };
        tokio::select! {
            biased;
            () = self.ended.cancelled() => None,
            reply = handler.serve(from, volume, request) => {
                if let Ok(response) = &reply {
                    self.network.trace.sample(false, codec::encode(response));
                }
                Some(codec::encode(&reply))
            }
            () = heard_of_that => None,
        }
    }

    async fn exchange(&self, to: NodeId, request: Bytes) -> Result<Response, Refusal> {
        if !self.is_connected(to) {
            return Err(lost());
        }
        self.state.lock().links.entry(to).or_default().requests += 1;
        let (mut replier, reply) = oneshot::channel();
        let me = self.network.endpoint(self.identity.id).filter(|_| !self.ended.is_cancelled());
        if let Some((caller, callee)) = me.zip(self.partner(to)) {
            // The request is on its way, whatever becomes of the caller.
            tokio::spawn(async move {
                if caller.send(&callee, &request).await
                    && let Some(reply) = callee.answer(&caller, &request, replier.closed()).await
                    && !callee.network.loses_reply()
                    && callee.send(&caller, &reply).await
                {
                    replier.send(reply).ok();
                }
            });
        } else {
            drop(replier);
        }
        match reply.await {
            Ok(reply) => codec::decode(&reply).unwrap(),
            Err(_) => {
                self.network.trace.reach("request or reply lost");
                sleep(IDLE_TIMEOUT).await;
                Err(lost())
            }
        }
    }
}

impl Transport for Endpoint {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn renew(&self, _: &Identity) -> Result<(), IdentityError> {
        Ok(())
    }

    fn bar(&self, nodes: &BTreeSet<NodeId>) {
        self.state.lock().barred.get_or_insert_default().extend(nodes);
    }

    fn is_barred(&self, node: NodeId) -> bool {
        self.state.lock().barred.as_ref().is_some_and(|barred| barred.contains(&node))
    }

    /// A removed node is told so by any member that it can reach.
    fn is_expelled(&self) -> bool {
        let me = self.identity.id;
        let says_so = |peer| {
            let other = self.network.endpoint(peer).filter(|it| !it.ended.is_cancelled());
            other.is_some_and(|it| it.is_barred(me)) && self.network.cut_since(peer, me).is_none()
        };
        self.is_barred(me) || self.network.nodes().into_iter().any(says_so)
    }

    fn listen(self: Arc<Self>, handler: Weak<dyn Handler>) {
        self.handler.get_or_init(|| handler);
    }

    fn set_name(&self, node: NodeId, name: NodeName) {
        self.state.lock().names.insert(node, name);
    }

    fn name_of(&self, node: NodeId) -> String {
        self.state.lock().names.get(&node).map_or_else(|| node.to_string(), NodeName::to_string)
    }

    fn reach(self: Arc<Self>, contact: &Contact) {
        self.state.lock().dialled.insert(contact.id);
    }

    fn limit(self: Arc<Self>, _: NodeId, limit: Option<u64>) {
        assert_eq!(limit, None, "bandwidth is not simulated");
    }

    fn links(&self) -> BTreeMap<NodeId, LinkStatus> {
        let status = |peer: NodeId| {
            let connected = self.is_connected(peer);
            let is_full = self.network.endpoint(peer).is_none_or(|it| it.identity.is_full());
            let state = self.state.lock();
            let link = state.links.get(&peer);
            (connected || link.is_some() || state.dialled.contains(&peer)).then(|| LinkStatus {
                connected,
                failure: (!connected).then(|| "no answer".to_owned()),
                received_bytes: link.map_or(0, |link| link.received_bytes),
                requests: link.map_or(0, |link| link.requests),
                is_full: is_full && (connected || link.is_some()),
                ..LinkStatus::default()
            })
        };
        let peers = self.network.nodes().into_iter().filter(|&peer| !self.is_barred(peer));
        peers.filter_map(|peer| Some((peer, status(peer)?))).collect()
    }

    fn round_trip(&self, peer: NodeId) -> Duration {
        2 * self.network.latency(self.identity.id, peer)
    }

    fn received_from(&self, peer: NodeId) -> u64 {
        self.state.lock().links.get(&peer).map_or(0, |link| link.received_bytes)
    }

    fn call(
        &self,
        to: NodeId,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>> {
        REQUESTS.try_with(|count| count.set(count.get() + 1)).ok();
        self.network.trace.sample(true, codec::encode(&request));
        Box::pin(self.exchange(to, codec::encode(&(volume, request))))
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.fence();
        Box::pin(async {})
    }
}
