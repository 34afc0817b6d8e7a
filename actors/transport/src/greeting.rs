//! Making connections: dialling peers, and deciding whom to let in.

use std::{sync::Arc, time::Duration};

use pawl_protocol::backoff::Backoff;
use pawl_runtime::{Contact, FULL_MEMBER, Transport, server_name};
use pawl_storage::model::NodeId;
use quinn::{Connection, Incoming};
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};
use tracing::{debug, warn};

use crate::{
    Dialler, Network, TransportError, frame,
    handshake::{self, Caller, Hello, Rebuff, VERSION, VERSIONS, Welcome},
    join::is_proven,
    link::{Direction, Link},
    tls,
};

const REDIAL: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
const MAX_HANDSHAKES: usize = 128;

impl Network {
    pub(crate) async fn keep_dialled(self: Arc<Self>, id: NodeId, link: Arc<Link>) {
        let mut redial = REDIAL;
        let mut dialler = Dialler::new(Contact { id, address: String::new() });
        while let Some(address) = link.wanted().await {
            let contact = Contact { id, address };
            if dialler.contact != contact {
                dialler = Dialler::new(contact.clone());
            }
            let caller = Caller::Member { node: self.identity().id, start: self.start };
            let dial = async {
                let endpoint = self.endpoint.lock().clone();
                let connection = dialler.dial(&endpoint).await?;
                let welcome = Hello { versions: VERSIONS, caller }.send(&connection).await;
                if matches!(welcome, Err(TransportError::Removed))
                    && tls::is_certified(&connection, FULL_MEMBER)
                {
                    self.note_expulsion().await;
                }
                Ok((connection, welcome?.start))
            };
            let silent = |_| Err(TransportError::Silent(contact.address.clone()));
            let outcome = tokio::select! {
                outcome = timeout(handshake::TIMEOUT, dial) => outcome.unwrap_or_else(silent),
                () = link.connected() => continue,
            };
            if let Err(TransportError::Incompatible(how)) = outcome {
                link.note_incompatible(how);
            }
            match outcome {
                Ok((connection, start)) => {
                    redial.reset();
                    self.adopt(id, connection, Direction::Dialled, start);
                }
                Err(error) if link.fail(error.to_string()) => {
                    warn!(peer = %self.name_of(id), address = %contact.address, "cannot connect: {error}");
                }
                Err(_) => {}
            }
            // The jitter keeps a fleet that lost one node from redialling it in step.
            sleep(redial.delay().mul_f64(rand::random_range(0.5..1.0))).await;
        }
    }

    pub(crate) async fn accept(self: Arc<Self>) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        let endpoint = self.endpoint.lock().clone();
        while let Some(incoming) = endpoint.accept().await {
            let Ok(permit) = handshakes.clone().try_acquire_owned() else {
                incoming.refuse();
                continue;
            };
            let network = self.clone();
            let from = incoming.remote_address();
            self.spawn(async move {
                match timeout(2 * handshake::TIMEOUT, network.greet(incoming)).await {
                    Ok(Ok(())) => {}
                    Ok(Err(
                        error @ (TransportError::Lost(_)
                        | TransportError::Removed
                        | TransportError::Incompatible(_)),
                    )) => debug!(%from, "{error}"),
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
            Err(error) => Err(Rebuff::Other(error.to_string())),
        };
        frame::write(&mut send, &reply).await?;
        // Dropping the connection now could discard the reply.
        send.finish().ok();
        send.stopped().await.ok();
        Ok(reply.map(drop)?)
    }

    async fn welcome(
        self: &Arc<Self>,
        connection: &Connection,
        hello: Hello,
    ) -> Result<Welcome, Rebuff> {
        let identity = self.identity();
        let mut welcome = Welcome { version: VERSION, start: self.start, membership: None };
        self.barred.subscribe().wait_for(Option::is_some).await.ok();
        if let Some(how) = hello.incompatibility() {
            if let Caller::Member { node, .. } = hello.caller
                && tls::is_certified(connection, &server_name(node))
                && !self.is_barred(node)
                && self.link(node).note_incompatible(how)
            {
                warn!(peer = %self.name_of(node), from = %connection.remote_address(), "turned a caller away: {how}");
            }
            return Err(hello.refusal());
        }
        let refuse = |reason: &str| Err(Rebuff::Other(reason.to_owned()));
        match hello.caller {
            Caller::Member { node, .. } if !tls::is_certified(connection, &server_name(node)) => {
                return refuse("the caller has no certificate for the node it claims to be");
            }
            Caller::Member { node, .. } if node == identity.id => {
                return refuse("the caller has this node's own identity");
            }
            Caller::Member { node, .. } if self.is_barred(node) => return Err(Rebuff::Removed),
            Caller::Member { node, start } => {
                self.adopt(node, connection.clone(), Direction::Accepted, start)
            }
            Caller::Applicant(application) if !is_proven(&application, connection) => {
                return refuse("the caller does not have the key that it shows");
            }
            Caller::Applicant(application) if self.is_barred(application.key.node_id()) => {
                return Err(Rebuff::Removed);
            }
            Caller::Applicant(application) => {
                let key = application.key;
                let Some(handler) = self.handler() else { return refuse("the node is stopping") };
                let is_full = handler.admit(application).await?;
                let certificate =
                    identity.certify(&key, is_full).map_err(|error| error.to_string())?;
                let authority_key = if is_full { identity.authority_key.clone() } else { None };
                welcome.membership = Some((certificate, identity.seal, authority_key));
            }
        }
        Ok(welcome)
    }
}
