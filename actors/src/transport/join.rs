//! A new node's side of joining. Its private key never leaves it.

use std::net::SocketAddr;

use bytes::Bytes;
use pawl_storage::model::NodeName;
use serde::{Deserialize, Serialize};

use super::{
    Identity, Invitation, TransportError,
    handshake::{self, Caller, Hello, VERSIONS},
    identity::PublicKey,
    tls,
};

/// A request to join.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Application {
    /// The invite's secret.
    pub secret: [u8; 16],
    /// The name it wants.
    pub name: NodeName,
    /// Where it will be reachable.
    pub address: String,
    /// The key to certify.
    pub key: PublicKey,
}

/// Redeems `invitation` from `listen`, for a node with the private `key`.
pub async fn join(
    invitation: Invitation,
    key: Bytes,
    name: NodeName,
    listen: SocketAddr,
    address: String,
) -> Result<Identity, TransportError> {
    let Invitation { founder, authority, secret } = invitation;
    let public_key = PublicKey::of(&key)?;
    let application = Application { secret, name: name.clone(), address, key: public_key };
    let hello = Hello { versions: VERSIONS, caller: Caller::Applicant(application) };

    let endpoint = tls::endpoint(listen, &authority, None)?;
    let apply = async { hello.send(&founder.dial(&endpoint).await?).await };
    let welcome = tokio::time::timeout(2 * handshake::TIMEOUT, apply).await;
    let welcome = welcome.map_err(|_| TransportError::Silent(founder.address.clone()))??;
    let (certificate, seal) =
        welcome.membership.ok_or(TransportError::tls("no certificate came back"))?;
    endpoint.close(0u32.into(), b"joined");
    drop(endpoint);
    tls::released(listen).await;
    let id = public_key.node_id();
    Ok(Identity { id, name, founder, seal, authority, authority_key: None, certificate, key })
}
