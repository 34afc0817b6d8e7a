//! One node's endpoint: dialling, accepting, calling and answering.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pawl_storage::{
    codec,
    model::{NodeId, VolumeId},
};
use quinn::{Connection, Endpoint, Incoming, RecvStream, SendStream};
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use super::{
    Application, Contact, Identity, LinkStatus, TransportError,
    frame::{self, FrameError, MAX_FRAME},
    handshake::{self, Caller, Hello, VERSIONS, Welcome},
    link::{Direction, Link},
    tls,
};
use crate::protocol::{
    backoff::Backoff,
    message::{Refusal, Request, Response},
};

const REDIAL: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
const MAX_HANDSHAKES: usize = 128;

/// How long a request, or a reply, may take to cross once it has begun.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(300);

/// Answers what arrives.
pub trait Handler: Send + Sync {
    /// Answers a member's request. The future is dropped if the caller gives up.
    fn serve(
        &self,
        from: NodeId,
        volume: VolumeId,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, Refusal>>;

    /// Lets an applicant into the cluster, or says why not.
    fn admit(&self, application: Application) -> BoxFuture<'_, Result<(), String>>;
}

/// A node's connections to the rest of its cluster.
pub struct Network {
    identity: Identity,
    endpoint: Endpoint,
    start: u64,
    handler: OnceLock<Weak<dyn Handler>>,
    links: Mutex<BTreeMap<NodeId, Arc<Link>>>,
    closing: CancellationToken,
}

impl Network {
    /// Binds `address`. All traffic is sent from there too.
    pub fn bind(identity: Identity, address: SocketAddr) -> Result<Arc<Self>, TransportError> {
        let endpoint = tls::endpoint(address, &identity.authority, Some(&identity))?;
        endpoint.set_server_config(Some(tls::server_config(&identity)?));
        let (handler, links, closing) = Default::default();
        Ok(Arc::new(Self { identity, endpoint, start: rand::random(), handler, links, closing }))
    }

    /// Who this node is.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Starts accepting connections. Only the first call has any effect.
    pub fn listen(self: &Arc<Self>, handler: Weak<dyn Handler>) {
        if self.handler.set(handler).is_ok() {
            self.spawn(self.clone().accept());
        }
    }

    /// Keeps a connection to `contact` from now on.
    pub fn reach(self: &Arc<Self>, contact: &Contact) {
        self.link(contact.id).set_address(&contact.address);
    }

    /// Keeps the updates and bodies that go to `peer`, and those that come from it, to `limit` bytes a second.
    pub fn limit(self: &Arc<Self>, peer: NodeId, limit: Option<u64>) {
        let link = self.link(peer);
        [&link.inward, &link.outward].iter().for_each(|pacer| pacer.set_limit(limit));
    }

    /// Every peer that has been dialled or has called.
    pub fn links(&self) -> BTreeMap<NodeId, LinkStatus> {
        self.links.lock().iter().map(|(&id, link)| (id, link.status())).collect()
    }

    /// The time of a round trip to `peer`, as QUIC estimates it.
    pub fn round_trip(&self, peer: NodeId) -> Duration {
        self.links.lock().get(&peer).and_then(|link| link.round_trip()).unwrap_or_default()
    }

    /// The UDP payload that has come from `peer`.
    pub fn received_from(&self, peer: NodeId) -> u64 {
        self.links.lock().get(&peer).map_or(0, |link| link.status().received_bytes)
    }

    /// Sends a request and waits for its reply. The caller sets the deadline.
    pub async fn call(
        &self,
        to: NodeId,
        volume: VolumeId,
        request: Request,
    ) -> Result<Response, Refusal> {
        let link = self.links.lock().get(&to).cloned();
        let link = link.ok_or(Refusal::Unreachable("its address is not known".to_owned()))?;
        let connection = link.connection().await.map_err(Refusal::Unreachable)?;
        link.count_request();
        let exchange = async {
            let (mut send, mut receive) = connection.open_bi().await?;
            send.set_priority(priority(&request)).ok();
            frame::write(&mut send, &(volume, request)).await?;
            send.finish().ok();
            Ok::<_, TransportError>(frame::read(&mut receive, MAX_FRAME).await?)
        };
        let reply: Result<_, _> =
            exchange.await.map_err(|error| Refusal::Unreachable(error.to_string()))?;
        // A caller asks for more only when it has this.
        if is_bulk(&reply) {
            link.inward.pass(|| codec::size(&reply)).await;
        }
        reply
    }

    /// Tells every peer that this node is going, and stops.
    pub async fn close(&self) {
        self.closing.cancel();
        self.endpoint.close(0u32.into(), b"the node is stopping");
        timeout(Duration::from_millis(500), self.endpoint.wait_idle()).await.ok();
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.closing.clone().run_until_cancelled_owned(task));
    }

    fn link(self: &Arc<Self>, peer: NodeId) -> Arc<Link> {
        let create = || {
            let link = Arc::new(Link::default());
            self.spawn(self.clone().keep_dialled(peer, link.clone()));
            link
        };
        self.links.lock().entry(peer).or_insert_with(create).clone()
    }

    async fn keep_dialled(self: Arc<Self>, id: NodeId, link: Arc<Link>) {
        let mut redial = REDIAL;
        while let Some(address) = link.wanted().await {
            let contact = Contact { id, address };
            let caller = Caller::Member { node: self.identity.id, start: self.start };
            let dial = async {
                let connection = contact.dial(&self.endpoint).await?;
                let welcome = Hello { versions: VERSIONS, caller }.send(&connection).await?;
                Ok((connection, welcome.start))
            };
            let silent = |_| Err(TransportError::Silent(contact.address.clone()));
            let outcome = tokio::select! {
                outcome = timeout(handshake::TIMEOUT, dial) => outcome.unwrap_or_else(silent),
                () = link.connected() => continue,
            };
            match outcome {
                Ok((connection, start)) => {
                    redial.reset();
                    self.adopt(id, connection, Direction::Dialled, start);
                }
                Err(error) if link.fail(error.to_string()) => {
                    warn!(peer = contact.address, "cannot connect: {error}");
                }
                Err(_) => {}
            }
            // The jitter keeps a fleet that lost one node from redialling it in step.
            sleep(redial.delay().mul_f64(rand::random_range(0.5..1.0))).await;
        }
    }

    async fn accept(self: Arc<Self>) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Some(incoming) = self.endpoint.accept().await {
            let Ok(permit) = handshakes.clone().try_acquire_owned() else {
                incoming.refuse();
                continue;
            };
            let (network, from) = (self.clone(), incoming.remote_address());
            self.spawn(async move {
                match timeout(2 * handshake::TIMEOUT, network.greet(incoming)).await {
                    Ok(Ok(())) => {}
                    Ok(Err(error @ TransportError::Lost(_))) => debug!(%from, "{error}"),
                    Ok(Err(error)) => warn!(%from, "turned a caller away: {error}"),
                    Err(_) => debug!(%from, "a caller did not finish its handshake"),
                }
                drop(permit);
            });
        }
    }

    async fn greet(self: &Arc<Self>, incoming: Incoming) -> Result<(), TransportError> {
        let connection = incoming.await?;
        let (mut send, mut receive) = connection.accept_bi().await?;
        let reply = match frame::read(&mut receive, handshake::MAX_MESSAGE).await {
            Ok(hello) => self.welcome(&connection, hello).await,
            Err(error) => Err(error.to_string()),
        };
        frame::write(&mut send, &reply).await?;
        // Dropping the connection now could discard the reply.
        send.finish().ok();
        send.stopped().await.ok();
        reply.map(drop).map_err(TransportError::Refused)
    }

    async fn welcome(
        self: &Arc<Self>,
        connection: &Connection,
        hello: Hello,
    ) -> Result<Welcome, String> {
        let mut welcome = Welcome { version: hello.agree()?, start: self.start, membership: None };
        match hello.caller {
            Caller::Member { node, .. } if !tls::is_certified(connection, node) => {
                return Err("the caller has no certificate for the node it claims to be".to_owned());
            }
            Caller::Member { node, .. } if node == self.identity.id => {
                return Err("the caller has this node's own identity".to_owned());
            }
            Caller::Member { node, start } => {
                self.adopt(node, connection.clone(), Direction::Accepted, start);
            }
            Caller::Applicant(application) => {
                let certificate = self.identity.certify(&application.key);
                welcome.membership =
                    Some((certificate.map_err(|error| error.to_string())?, self.identity.seal));
                self.handler().ok_or("the node is stopping")?.admit(application).await?;
            }
        }
        Ok(welcome)
    }

    fn handler(&self) -> Option<Arc<dyn Handler>> {
        self.handler.get()?.upgrade()
    }

    /// Uses `connection` for calls to `peer`, and answers the calls that arrive on it.
    fn adopt(
        self: &Arc<Self>,
        id: NodeId,
        connection: Connection,
        direction: Direction,
        start: u64,
    ) {
        let (network, link, peer) = (self.clone(), self.link(id), connection.remote_address());
        tls::trust(&connection);
        link.open(connection.clone(), direction, start);
        info!(%peer, "connected");
        self.spawn(async move {
            let reason = loop {
                match connection.accept_bi().await {
                    Ok(streams) => network.spawn(network.clone().answer(id, streams)),
                    Err(error) => break TransportError::from(error),
                }
            };
            info!(%peer, "{reason}");
            link.closed(&connection, reason.to_string());
        });
    }

    async fn answer(
        self: Arc<Self>,
        from: NodeId,
        (mut send, mut receive): (SendStream, RecvStream),
    ) {
        let (Ok(request), Some(handler)) =
            (timeout(TRANSFER_TIMEOUT, frame::read(&mut receive, MAX_FRAME)).await, self.handler())
        else {
            return;
        };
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
                    warn!(node = %from, "rejected a request: {error}");
                }
                Err(Refusal::Malformed(error.to_string()))
            }
        };
        if is_bulk(&reply) {
            self.link(from).outward.pass(|| codec::size(&reply)).await;
        }
        let respond = async {
            if let Err(error @ FrameError::Oversized { .. }) = frame::write(&mut send, &reply).await
            {
                let refusal = Err::<Response, _>(Refusal::Failed(error.to_string()));
                frame::write(&mut send, &refusal).await.ok();
            }
        };
        // A caller that has gone needs no reply, and one that gets half of it can tell.
        timeout(TRANSFER_TIMEOUT, respond).await.ok();
    }
}

/// Metadata goes before the bodies that a reader waits for, and those before replication's.
fn priority(request: &Request) -> i32 {
    match request {
        Request::Fetch(fetch) => i32::from(!fetch.reading.is_empty()),
        Request::Checkpoint(_) => 0,
        _ => 2,
    }
}

/// Whether a limit on bandwidth applies to it. Acknowledgements and lookups never wait for one.
fn is_bulk(reply: &Result<Response, Refusal>) -> bool {
    match reply {
        Ok(Response::Fetch(chunks)) => !chunks.is_empty(),
        Ok(Response::Pull(offer)) => !offer.updates.is_empty(),
        other => matches!(other, Ok(Response::Checkpoint(_))),
    }
}
