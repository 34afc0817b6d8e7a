//! One node's endpoint: dialling, accepting, calling and answering.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    path::PathBuf,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pawl_protocol::message::{Refusal, Request, Response};
use pawl_runtime::{
    Contact, FULL_MEMBER, Handler, Identity, IdentityError, LinkStatus, Peer, Transport,
};
use pawl_storage::{
    backend::write_file,
    codec,
    model::{NodeId, NodeName, VolumeId},
};
use quinn::{Connection, Endpoint, RecvStream, SendStream};
use tokio::{sync::watch, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    TransportError,
    frame::{self, FrameError, MAX_FRAME},
    link::{Direction, Link},
    tls,
};

/// How long a request, or a reply, may take to cross once it has begun.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(300);

/// The [`Transport`] over QUIC.
pub struct Network {
    identity: Identity,
    pub(crate) endpoint: Mutex<Endpoint>,
    /// A random number that identifies this run of the node.
    pub(crate) start: u64,
    /// The nodes that have been removed. Nobody is let in before these are known.
    pub(crate) barred: watch::Sender<Option<BTreeSet<NodeId>>>,
    /// Whether a full member has said that this node has been removed.
    is_expelled: AtomicBool,
    /// The marker file that records the removal across restarts.
    expulsion: OnceLock<PathBuf>,
    handler: OnceLock<Weak<dyn Handler>>,
    links: Mutex<BTreeMap<NodeId, Arc<Link>>>,
    /// What the nodes are called, for messages.
    names: Mutex<BTreeMap<NodeId, NodeName>>,
    closing: CancellationToken,
}

impl Network {
    /// Binds `address`. All traffic is sent from there too.
    pub fn bind(identity: Identity, address: SocketAddr) -> Result<Arc<Self>, TransportError> {
        let endpoint = tls::endpoint(address, &identity.authority, Some(&identity))?;
        endpoint.set_server_config(Some(tls::server_config(&identity)?));
        Ok(Arc::new(Self {
            identity,
            endpoint: endpoint.into(),
            start: rand::random(),
            barred: Default::default(),
            is_expelled: false.into(),
            expulsion: OnceLock::new(),
            handler: OnceLock::new(),
            links: Mutex::default(),
            names: Mutex::default(),
            closing: CancellationToken::new(),
        }))
    }

    /// Sets the marker file that records this node's removal from the cluster. If it exists, the node is expelled.
    pub fn keep_expulsion_in(&self, path: PathBuf) {
        self.is_expelled.fetch_or(path.exists(), Ordering::Relaxed);
        self.expulsion.get_or_init(|| path);
    }

    pub(crate) async fn note_expulsion(&self) {
        if let Some(path) = self.expulsion.get().filter(|path| !path.exists()).cloned() {
            // If that fails, it is tried again at the next refusal.
            tokio::task::spawn_blocking(move || write_file(&path, &[])).await.ok();
        }
        self.is_expelled.store(true, Ordering::Relaxed);
    }

    async fn exchange(
        &self,
        to: NodeId,
        volume: VolumeId,
        request: Request,
    ) -> Result<Response, Refusal> {
        let link = self.links.lock().get(&to).cloned();
        let link = link.ok_or(Refusal::Unreachable("its address is not known".to_owned()))?;
        let connection = link.connection().await.map_err(Refusal::Unreachable)?;
        link.requests.fetch_add(1, Ordering::Relaxed);
        let both_ways = async {
            let (mut send, mut receive) = connection.open_bi().await?;
            send.set_priority(priority(&request)).ok();
            frame::write(&mut send, &(volume, request)).await?;
            send.finish().ok();
            Ok::<_, TransportError>(frame::read(&mut receive, MAX_FRAME).await?)
        };
        let reply: Result<_, _> =
            both_ways.await.map_err(|error| Refusal::Unreachable(error.to_string()))?;
        // Delaying the reply limits inbound traffic, since the caller asks for more only after it.
        if is_bulk(&reply) {
            link.inward.pass(|| codec::size(&reply)).await;
        }
        reply
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.closing.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn link(self: &Arc<Self>, peer: NodeId) -> Arc<Link> {
        let create = || {
            let link = Arc::new(Link::default());
            self.spawn(self.clone().keep_dialled(peer, link.clone()));
            link
        };
        let mut links = self.links.lock();
        if self.is_barred(peer) {
            return Arc::default();
        }
        links.entry(peer).or_insert_with(create).clone()
    }

    pub(crate) fn handler(&self) -> Option<Arc<dyn Handler>> {
        self.handler.get()?.upgrade()
    }

    /// Uses `connection` for calls to the node `id`, and answers the calls that arrive on it.
    pub(crate) fn adopt(
        self: &Arc<Self>,
        id: NodeId,
        connection: Connection,
        direction: Direction,
        start: u64,
    ) {
        let network = self.clone();
        let link = self.link(id);
        let address = connection.remote_address();
        tls::trust(&connection);
        let from = Peer { id, is_full: tls::is_certified(&connection, FULL_MEMBER) };
        link.open(connection.clone(), direction, start, from.is_full);
        if self.is_barred(id) {
            link.bar();
        }
        info!(peer = %self.name_of(id), %address, "connected");
        self.spawn(async move {
            let reason = loop {
                match connection.accept_bi().await {
                    Ok((send, recv)) => network.spawn(network.clone().answer(from, send, recv)),
                    Err(error) => break TransportError::from(error),
                }
            };
            info!(peer = %network.name_of(id), %address, "{reason}");
            link.closed(&connection, reason.to_string());
        });
    }

    async fn answer(self: Arc<Self>, from: Peer, mut send: SendStream, mut receive: RecvStream) {
        let request = timeout(TRANSFER_TIMEOUT, frame::read(&mut receive, MAX_FRAME)).await;
        let (Ok(request), Some(handler)) = (request, self.handler()) else { return };
        let reply = match request {
            Ok((volume, request)) => {
                send.set_priority(priority(&request)).ok();
                tokio::select! {
                    reply = handler.serve(from, volume, request) => reply,
                    _ = send.stopped() => return,
                }
            }
            Err(error) => {
                if !matches!(error, FrameError::Io(_)) {
                    warn!(peer = %self.name_of(from.id), "rejected a request: {error}");
                }
                Err(Refusal::Malformed(error.to_string()))
            }
        };
        if is_bulk(&reply) {
            self.link(from.id).outward.pass(|| codec::size(&reply)).await;
        }
        let respond = async {
            let written = frame::write(&mut send, &reply).await;
            if let Err(error @ FrameError::Oversized { .. }) = written {
                let refusal = Err::<Response, _>(Refusal::Failed(error.to_string()));
                frame::write(&mut send, &refusal).await.ok();
            }
        };
        // A caller that has gone needs no reply, and one that gets half of it can tell.
        timeout(TRANSFER_TIMEOUT, respond).await.ok();
    }
}

impl Transport for Network {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn renew(&self, identity: &Identity) -> Result<(), IdentityError> {
        let mut endpoint = self.endpoint.lock();
        endpoint
            .set_default_client_config(tls::client_config(&identity.authority, Some(identity))?);
        endpoint.set_server_config(Some(tls::server_config(identity)?));
        Ok(())
    }

    fn bar(&self, nodes: &BTreeSet<NodeId>) {
        self.barred.send_modify(|barred| barred.get_or_insert_default().extend(nodes));
        self.is_expelled.fetch_or(nodes.contains(&self.identity.id), Ordering::Relaxed);
        let mut links = self.links.lock();
        links.extract_if(.., |id, _| nodes.contains(id)).for_each(|(_, link)| link.bar());
    }

    fn is_barred(&self, node: NodeId) -> bool {
        self.barred.borrow().as_ref().is_some_and(|barred| barred.contains(&node))
    }

    fn is_expelled(&self) -> bool {
        self.is_expelled.load(Ordering::Relaxed)
    }

    fn listen(self: Arc<Self>, handler: Weak<dyn Handler>) {
        if self.handler.set(handler).is_ok() {
            self.spawn(self.clone().accept());
        }
    }

    fn set_name(&self, node: NodeId, name: NodeName) {
        self.names.lock().insert(node, name);
    }

    fn name_of(&self, node: NodeId) -> String {
        self.names.lock().get(&node).map_or_else(|| node.to_string(), NodeName::to_string)
    }

    fn reach(self: Arc<Self>, contact: &Contact) {
        self.link(contact.id).set_address(&contact.address);
    }

    fn limit(self: Arc<Self>, peer: NodeId, limit: Option<u64>) {
        let link = self.link(peer);
        [&link.inward, &link.outward].iter().for_each(|pacer| pacer.set_limit(limit));
    }

    fn links(&self) -> BTreeMap<NodeId, LinkStatus> {
        self.links.lock().iter().map(|(&id, link)| (id, link.status())).collect()
    }

    fn round_trip(&self, peer: NodeId) -> Duration {
        self.links.lock().get(&peer).and_then(|link| link.round_trip()).unwrap_or_default()
    }

    fn received_from(&self, peer: NodeId) -> u64 {
        self.links.lock().get(&peer).map_or(0, |link| link.status().received_bytes)
    }

    fn call(
        &self,
        to: NodeId,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>> {
        Box::pin(self.exchange(to, volume, request))
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.closing.cancel();
            let endpoint = self.endpoint.lock().clone();
            endpoint.close(0u32.into(), b"the node is stopping");
            timeout(Duration::from_millis(500), endpoint.wait_idle()).await.ok();
        })
    }
}

/// The stream priority of `request`: metadata first, then bodies that a reader waits for, then replication's bodies.
fn priority(request: &Request) -> i32 {
    match request {
        Request::Fetch(fetch) => i32::from(!fetch.reading.is_empty()),
        Request::Checkpoint(_) => 0,
        _ => 2,
    }
}

/// Whether the bandwidth limit applies to `reply`. Acknowledgements and lookups are never delayed.
fn is_bulk(reply: &Result<Response, Refusal>) -> bool {
    match reply {
        Ok(Response::Fetch(chunks)) => !chunks.is_empty(),
        Ok(Response::Pull(offer)) => !offer.updates.is_empty(),
        other => matches!(other, Ok(Response::Checkpoint(_))),
    }
}
