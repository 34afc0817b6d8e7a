//! A new node's side of joining. Its private key never leaves it.

use std::net::SocketAddr;

use bytes::Bytes;
use pawl_storage::model::NodeName;
use quinn::Connection;
use rcgen::{KeyPair, SigningKey as _};
use serde::{Deserialize, Serialize};

use super::{
    Identity, Invitation, TransportError,
    handshake::{self, Caller, Hello, VERSIONS},
    identity::PublicKey,
    tls,
};

/// A request to join. It holds a secret, so has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Application {
    /// The invite's secret.
    pub secret: [u8; 16],
    /// The name it wants.
    pub name: NodeName,
    /// Where it will be reachable.
    pub address: String,
    /// The key to certify.
    pub key: PublicKey,
    /// That key's signature of the connection. Without it, anyone with an invite could pass for a full member.
    pub proof: Bytes,
}

impl Application {
    /// The proof of the holder of the private `key`, which is good on `connection` alone.
    fn prove(key: &[u8], connection: &Connection) -> Result<Bytes, TransportError> {
        let pair = KeyPair::try_from(key).map_err(TransportError::tls)?;
        Ok(pair.sign(&tls::challenge(connection)?).map_err(TransportError::tls)?.into())
    }

    pub(super) fn is_proven(&self, connection: &Connection) -> bool {
        tls::challenge(connection).is_ok_and(|it| tls::is_signed(&it, &self.key, &self.proof))
    }
}

/// Redeems `invitation` from `listen`, for a node with the private `key`.
pub async fn join(
    invitation: Invitation,
    key: Bytes,
    name: NodeName,
    listen: SocketAddr,
    address: String,
) -> Result<Identity, TransportError> {
    let Invitation { sponsor, authority, secret } = invitation;
    let public_key = PublicKey::of(&key)?;

    let endpoint = tls::endpoint(listen, &authority, None)?;
    let apply = async {
        let connection = sponsor.dial(&endpoint).await?;
        let proof = Application::prove(&key, &connection)?;
        let application =
            Application { secret, name: name.clone(), address, key: public_key, proof };
        Hello { versions: VERSIONS, caller: Caller::Applicant(application) }.send(&connection).await
    };
    let welcome = tokio::time::timeout(2 * handshake::TIMEOUT, apply).await;
    let welcome = welcome.map_err(|_| TransportError::Silent(sponsor.address.clone()))??;
    let (certificate, seal, authority_key) =
        welcome.membership.ok_or(TransportError::tls("no certificate came back"))?;
    endpoint.close(0u32.into(), b"joined");
    drop(endpoint);
    tls::released(listen).await;
    let id = public_key.node_id();
    Ok(Identity { id, name, sponsor, seal, authority, authority_key, certificate, key })
}

/// Redeems `invitation` for a new certificate of a member, whose own may have expired.
pub async fn rejoin(
    invitation: Invitation,
    member: &Identity,
    listen: SocketAddr,
    address: String,
) -> Result<Identity, TransportError> {
    if invitation.authority != member.authority {
        return Err(TransportError::Refused("the invite is for another cluster".to_owned()));
    }
    join(invitation, member.key.clone(), member.name.clone(), listen, address).await
}
