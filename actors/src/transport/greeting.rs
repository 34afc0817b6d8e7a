//! Making connections: dialling peers, and deciding whom to let in.

use std::{sync::Arc, time::Duration};

use pawl_storage::model::NodeId;
use quinn::{Connection, Incoming};
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};
use tracing::{debug, warn};

use super::{
    Contact, Network, Transport, TransportError,
    dialler::Dialler,
    frame,
    handshake::{self, Caller, Hello, Rebuff, VERSION, VERSIONS, Welcome},
    identity::{FULL_MEMBER, server_name},
    link::{Direction, Link},
    tls,
};
use crate::protocol::backoff::Backoff;

const REDIAL: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
const MAX_HANDSHAKES: usize = 128;

impl Network {
    pub(super) async fn keep_dialled(self: Arc<Self>, id: NodeId, link: Arc<Link>) {
        let (mut redial, me) = (REDIAL, self.identity().id);
        let mut dialler = Dialler::new(Contact { id, address: String::new() });
        while let Some(address) = link.wanted().await {
            let contact = Contact { id, address };
            if dialler.contact != contact {
                dialler = Dialler::new(contact.clone());
            }
            let caller = Caller::Member { node: me, start: self.start };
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

    pub(super) async fn accept(self: Arc<Self>) {
        let (handshakes, endpoint) =
            (Arc::new(Semaphore::new(MAX_HANDSHAKES)), self.endpoint.lock().clone());
        while let Some(incoming) = endpoint.accept().await {
            let Ok(permit) = handshakes.clone().try_acquire_owned() else {
                incoming.refuse();
                continue;
            };
            let (network, from) = (self.clone(), incoming.remote_address());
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
            Err(error) => Err(error.to_string().into()),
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
        match hello.caller {
            Caller::Member { node, .. } if !tls::is_certified(connection, &server_name(node)) => {
                return Err("the caller has no certificate for the node it claims to be"
                    .to_owned()
                    .into());
            }
            Caller::Member { node, .. } if node == identity.id => {
                return Err("the caller has this node's own identity".to_owned().into());
            }
            Caller::Member { node, .. } if self.is_barred(node) => return Err(Rebuff::Removed),
            Caller::Member { node, start } => {
                self.adopt(node, connection.clone(), Direction::Accepted, start)
            }
            Caller::Applicant(application) if !application.is_proven(connection) => {
                return Err("the caller does not have the key that it shows".to_owned().into());
            }
            Caller::Applicant(application) if self.is_barred(application.key.node_id()) => {
                return Err(Rebuff::Removed);
            }
            Caller::Applicant(application) => {
                let (key, handler) =
                    (application.key, self.handler().ok_or("the node is stopping".to_owned())?);
                let is_full = handler.admit(application).await?;
                let certificate =
                    identity.certify(&key, is_full).map_err(|error| error.to_string())?;
                welcome.membership = Some((
                    certificate,
                    identity.seal,
                    identity.authority_key.clone().filter(|_| is_full),
                ));
            }
        }
        Ok(welcome)
    }
}
