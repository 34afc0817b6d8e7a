//! Reaching a node by its name, when name servers may be silent and some of its addresses dead.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    thread,
    time::Duration,
};

use futures_util::future::select_ok;
use pawl_runtime::{Contact, server_name};
use quinn::{Connection, Endpoint};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use crate::TransportError;

/// How long a dial waits for a lookup, if an earlier lookup has left addresses to try.
const LOOKUP_WAIT: Duration = Duration::from_millis(250);
/// The head start of each address over the next (RFC 8305, section 5).
const STAGGER: Duration = Duration::from_millis(250);
/// However many addresses there are, each is tried within this time.
const MAX_DELAY: Duration = Duration::from_secs(2);

/// Dials one node, and remembers its addresses from one dial to the next.
pub struct Dialler {
    /// The node.
    pub contact: Contact,
    /// What the last successful lookup gave.
    addresses: Vec<SocketAddr>,
    /// A lookup cannot be cancelled. It outlives a dial that gives up, and the next dial waits for it.
    lookup: Option<oneshot::Receiver<Vec<SocketAddr>>>,
}

impl Dialler {
    /// Makes a dialler for the node `contact`.
    pub fn new(contact: Contact) -> Self {
        Self { contact, addresses: Vec::new(), lookup: None }
    }

    /// Tries every address of the node, and returns the first connection. The caller sets the deadline.
    pub async fn dial(&mut self, endpoint: &Endpoint) -> Result<Connection, TransportError> {
        if self.addresses.is_empty() {
            self.resolve().await;
        } else {
            timeout(LOOKUP_WAIT, self.resolve()).await.ok();
        }
        let unresolved = || TransportError::Resolve(self.contact.address.clone());
        let local = endpoint.local_addr().map_err(|_| unresolved())?;
        // A socket on the IPv6 wildcard reaches both families.
        let is_dual = local.is_ipv6() && local.ip().is_unspecified();
        let reachable =
            self.addresses.iter().filter(|address| is_dual || address.is_ipv4() == local.is_ipv4());

        let name = &server_name(self.contact.id);
        let attempts = Vec::from_iter(reachable.zip(0..).map(|(&address, position)| {
            Box::pin(async move {
                sleep((STAGGER * position).min(MAX_DELAY)).await;
                let connecting = endpoint.connect(address, name);
                Ok(connecting.map_err(|error| TransportError::Lost(error.to_string()))?.await?)
            })
        }));
        if attempts.is_empty() {
            return Err(unresolved());
        }
        select_ok(attempts).await.map(|(connection, _others)| connection)
    }

    /// Updates `addresses`. A lookup that fails leaves them as they are.
    async fn resolve(&mut self) {
        if let Ok(literal) = self.contact.address.parse() {
            self.addresses = vec![literal];
            return;
        }
        let found = self.lookup.get_or_insert_with(|| look_up(self.contact.address.clone())).await;
        self.lookup = None;
        if let Ok(addresses) = found {
            self.addresses = addresses;
        }
    }
}

/// Looks `name` up on a thread of its own. On tokio's blocking pool, silent name servers would take the
/// threads that the disk needs. A failure closes the channel.
fn look_up(name: String) -> oneshot::Receiver<Vec<SocketAddr>> {
    let (sender, receiver) = oneshot::channel();
    let work = move || {
        if let Ok(addresses) = name.to_socket_addrs() {
            sender.send(addresses.collect()).ok();
        }
    };
    thread::Builder::new().name("pawl-lookup".to_owned()).spawn(work).ok();
    receiver
}
