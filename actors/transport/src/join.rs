//! A new node's side of joining. Its private key never leaves it.

use std::net::SocketAddr;

use bytes::Bytes;
use pawl_runtime::{Application, Identity, Invitation, PublicKey};
use pawl_storage::model::NodeName;
use quinn::Connection;
use rcgen::{KeyPair, SigningKey as _};

use crate::{
    Dialler, TransportError,
    handshake::{self, Caller, Hello, VERSIONS},
    tls,
};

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
        let connection = Dialler::new(sponsor.clone()).dial(&endpoint).await?;
        let proof = prove(&key, &connection)?;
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

/// Signs the challenge of `connection` with the private `key`. The proof is valid on no other connection.
fn prove(key: &[u8], connection: &Connection) -> Result<Bytes, TransportError> {
    let pair = KeyPair::try_from(key).map_err(TransportError::tls)?;
    Ok(pair.sign(&tls::challenge(connection)?).map_err(TransportError::tls)?.into())
}

/// Whether the applicant has shown that it holds its key.
pub(crate) fn is_proven(application: &Application, connection: &Connection) -> bool {
    tls::challenge(connection)
        .is_ok_and(|it| tls::is_signed(&it, &application.key, &application.proof))
}
