//! Keys and certificates.
//!
//! Certificates are valid at any date, so a wrong clock cannot cut a node off.

use bytes::Bytes;
use pawl_storage::model::{NodeId, NodeName};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ED25519, PublicKeyData, SignatureAlgorithm,
};
use serde::{Deserialize, Serialize};

use super::TransportError;
use crate::protocol::seal::Seal;

/// How to reach a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// Its id.
    pub id: NodeId,
    /// `HOST:PORT`.
    pub address: String,
}

/// What makes a node a member of its cluster. It holds private keys, so has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    /// The node's id.
    pub id: NodeId,
    /// The node's name.
    pub name: NodeName,
    /// The node that created the cluster, and signs for new members.
    pub founder: Contact,
    /// Marks the cluster's tokens.
    pub seal: Seal,
    pub(super) authority: Bytes,
    /// Only the founder has it.
    pub(super) authority_key: Option<Bytes>,
    pub(super) certificate: Bytes,
    pub(super) key: Bytes,
}

/// An Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey([u8; 32]);

impl PublicKeyData for PublicKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ED25519
    }
}

impl PublicKey {
    pub(super) fn of(private_key: &[u8]) -> Result<Self, TransportError> {
        let pair = KeyPair::try_from(private_key).map_err(TransportError::tls)?;
        pair.public_key_raw().try_into().map(Self).map_err(TransportError::tls)
    }

    /// The id of the node that joins with this key.
    pub fn node_id(&self) -> NodeId {
        let hash = blake3::hash(&self.0);
        NodeId(std::array::from_fn(|i| hash.as_bytes()[i]))
    }
}

impl Identity {
    /// A new private key.
    pub fn generate_key() -> Result<Bytes, TransportError> {
        let pair = KeyPair::generate_for(&PKCS_ED25519).map_err(TransportError::tls)?;
        Ok(pair.serialize_der().into())
    }

    /// Creates a cluster, with this node as its founder.
    pub fn found(name: NodeName, address: String) -> Result<Self, TransportError> {
        let (authority_key, key) = (Self::generate_key()?, Self::generate_key()?);
        let signer = KeyPair::try_from(&*authority_key).map_err(TransportError::tls)?;
        let authority = authority_params().self_signed(&signer).map_err(TransportError::tls)?;
        let public_key = PublicKey::of(&key)?;
        let id = public_key.node_id();
        Ok(Self {
            id,
            name,
            founder: Contact { id, address },
            seal: Seal(rand::random()),
            authority: authority.der().to_vec().into(),
            certificate: sign(&authority_key, &public_key)?,
            authority_key: Some(authority_key),
            key,
        })
    }

    /// Whether this node can admit others.
    pub fn is_founder(&self) -> bool {
        self.authority_key.is_some()
    }

    pub(super) fn certify(&self, key: &PublicKey) -> Result<Bytes, TransportError> {
        let missing = || TransportError::tls("only the node that ran `pawl init` can admit others");
        sign(self.authority_key.as_ref().ok_or_else(missing)?, key)
    }
}

/// The name in a node's certificate. It is never looked up.
pub(super) fn server_name(node: NodeId) -> String {
    format!("n{node}.pawl.invalid")
}

fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Pawl cluster authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn sign(authority_key: &[u8], key: &PublicKey) -> Result<Bytes, TransportError> {
    let sign = || {
        let name = server_name(key.node_id());
        let mut params = CertificateParams::new([name.clone()])?;
        params.distinguished_name.push(DnType::CommonName, name);
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.signed_by(key, &Issuer::new(authority_params(), KeyPair::try_from(authority_key)?))
    };
    Ok(sign().map_err(TransportError::tls)?.der().to_vec().into())
}
