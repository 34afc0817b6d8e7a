//! Keys and certificates.
//!
//! A *full* member has the authority's key, and can sign for itself and for others. A *restricted* node cannot. Certificates are
//! valid from long ago and are renewed early, so a clock must be wrong by nearly two years to cut a node off.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use pawl_protocol::seal::Seal;
use pawl_storage::model::{NodeId, NodeName, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ED25519, PublicKeyData, SignatureAlgorithm,
};
use serde::{Deserialize, Serialize};

const DAY: i64 = 24 * 3600;
const LIFETIME: i64 = 730 * DAY;
/// A certificate is renewed once it is this old.
const RENEWAL: i64 = 30 * DAY;

/// The second name in a full member's certificate.
pub const FULL_MEMBER: &str = "full.pawl.invalid";

/// A node's certificate, and the second in which it expires.
pub type Certificate = (Bytes, i64);

type Result<T> = std::result::Result<T, IdentityError>;

/// A key or certificate could not be made or used.
#[derive(Debug, thiserror::Error)]
#[error("cannot set up TLS: {0}")]
pub struct IdentityError(String);

impl IdentityError {
    /// Wraps the `cause` of a failure.
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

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
    /// The node that let this node in. The cluster's founder is its own sponsor.
    pub sponsor: Contact,
    /// The secret that authenticates the cluster's tokens.
    pub seal: Seal,
    /// The certificate of the cluster's authority.
    pub authority: Bytes,
    /// The authority's private key. Only a full member has it.
    pub authority_key: Option<Bytes>,
    /// The node's certificate.
    pub certificate: Certificate,
    /// The node's private key.
    pub key: Bytes,
}

/// An Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKeyData for PublicKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ED25519
    }
}

impl PublicKey {
    /// The public half of `private_key`.
    pub fn of(private_key: &[u8]) -> Result<Self> {
        let pair = KeyPair::try_from(private_key).map_err(IdentityError::new)?;
        pair.public_key_raw().try_into().map(Self).map_err(IdentityError::new)
    }

    /// The id of the node that joins with this key.
    pub fn node_id(&self) -> NodeId {
        let hash = blake3::hash(&self.0);
        NodeId(std::array::from_fn(|i| hash.as_bytes()[i]))
    }
}

impl Identity {
    /// A new private key.
    pub fn generate_key() -> Result<Bytes> {
        let pair = KeyPair::generate_for(&PKCS_ED25519).map_err(IdentityError::new)?;
        Ok(pair.serialize_der().into())
    }

    /// Creates a cluster, with this node as its founder.
    pub fn found(name: NodeName, address: String) -> Result<Self> {
        Self::found_with_key(Self::generate_key()?, name, address)
    }

    /// Like [`found`](Self::found), with a given private `key` for the node.
    pub fn found_with_key(key: Bytes, name: NodeName, address: String) -> Result<Self> {
        let authority_key = Self::generate_key()?;
        let signer = KeyPair::try_from(&*authority_key).map_err(IdentityError::new)?;
        let authority = authority_params().self_signed(&signer).map_err(IdentityError::new)?;
        let public_key = PublicKey::of(&key)?;
        let id = public_key.node_id();
        Ok(Self {
            id,
            name,
            sponsor: Contact { id, address },
            seal: Seal(rand::random()),
            authority: authority.der().to_vec().into(),
            certificate: sign(&authority_key, &public_key, true)?,
            authority_key: Some(authority_key),
            key,
        })
    }

    /// Whether this node created the cluster.
    pub fn is_founder(&self) -> bool {
        self.sponsor.id == self.id
    }

    /// Whether it is a full member.
    pub fn is_full(&self) -> bool {
        self.authority_key.is_some()
    }

    /// Its public key.
    pub fn public_key(&self) -> Result<PublicKey> {
        PublicKey::of(&self.key)
    }

    /// The second in which its certificate expires.
    pub fn expires(&self) -> i64 {
        self.certificate.1
    }

    /// Whether its certificate is due to be renewed.
    pub fn is_due(&self) -> bool {
        self.expires().saturating_sub(now()) < LIFETIME - RENEWAL
    }

    /// Returns this identity with a new certificate.
    #[must_use]
    pub fn renewed(&self, certificate: Certificate) -> Self {
        Self { certificate, ..self.clone() }
    }

    /// Signs a certificate for `key`.
    pub fn certify(&self, key: &PublicKey, is_full: bool) -> Result<Certificate> {
        let missing = || IdentityError::new("a restricted node cannot sign certificates");
        sign(self.authority_key.as_ref().ok_or_else(missing)?, key, is_full)
    }
}

pub(super) fn now() -> i64 {
    Timestamp::from(SystemTime::now()).seconds
}

/// The name in a node's certificate. It is never looked up.
pub fn server_name(node: NodeId) -> String {
    format!("n{node}.pawl.invalid")
}

/// Certificates name their issuer by these parameters, and not by the stored authority, so they must never change.
fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Pawl cluster authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn sign(authority_key: &[u8], key: &PublicKey, is_full: bool) -> Result<Certificate> {
    let expires = now().saturating_add(LIFETIME).clamp(0, 1 << 35);
    let sign = || {
        let name = server_name(key.node_id());
        let mut names = vec![name.clone()];
        names.extend(is_full.then(|| FULL_MEMBER.to_owned()));
        let mut params = CertificateParams::new(names)?;
        params.not_after = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(expires as u64);
        params.distinguished_name.push(DnType::CommonName, name);
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.signed_by(key, &Issuer::new(authority_params(), KeyPair::try_from(authority_key)?))
    };
    Ok((sign().map_err(IdentityError::new)?.der().to_vec().into(), expires))
}
