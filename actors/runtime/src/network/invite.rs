//! Invites: counted, expiring tokens that pin the cluster's authority.

use std::{collections::BTreeSet, fmt, fs, io, path::PathBuf, str::FromStr};

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use pawl_protocol::message::Invite;
use pawl_storage::{
    Error,
    backend::{create_directory, write_file},
    codec::{self, CodecError},
    model::NodeId,
};
use serde::{Deserialize, Serialize};

use super::identity::{Contact, Identity, now};

const PREFIX: &str = "pawl_";
const CHECKSUM: usize = 4;

/// How long an expired invite is remembered, to tell its holder so.
const REMEMBERED: i64 = 7 * 24 * 3600;

type Result<T> = std::result::Result<T, InviteError>;

/// Why an invite cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum InviteError {
    /// The text is not a whole token.
    #[error(
        "this is not a Pawl invite, or part of it is missing; copy all that `pawl invite` printed"
    )]
    Garbled,
    /// It comes from a newer release.
    #[error("cannot read the invite: {0}")]
    Format(CodecError),
    /// The node that is asked has no record of it.
    #[error("this cluster did not issue the invite; get a new one with `pawl invite`")]
    Unknown,
    /// It is too old.
    #[error("the invite has expired; get a new one with `pawl invite`")]
    Expired,
    /// All its uses are spent.
    #[error("the invite has already been used; get a new one with `pawl invite`")]
    Used,
    /// The record of invites cannot be read or written.
    #[error(transparent)]
    Storage(#[from] Error),
}

/// All that a new node needs to find the cluster, recognise it, and be let in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    /// The node that has issued it.
    pub sponsor: Contact,
    /// The certificate of the cluster's authority.
    pub authority: Bytes,
    /// The secret by which the sponsor finds its record of the invite.
    pub secret: [u8; 16],
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = codec::encode(self);
        let token = [&body, &blake3::hash(&body).as_bytes()[..CHECKSUM]].concat();
        write!(f, "{PREFIX}{}", BASE64URL_NOPAD.encode(&token))
    }
}

impl FromStr for Invitation {
    type Err = InviteError;

    /// Whitespace is skipped, because mail and terminals wrap long lines.
    fn from_str(text: &str) -> Result<Self> {
        let text = String::from_iter(text.split_whitespace());
        let encoded = text.strip_prefix(PREFIX).ok_or(InviteError::Garbled)?;
        let token = BASE64URL_NOPAD.decode(encoded.as_bytes()).map_err(|_| InviteError::Garbled)?;
        match token.split_last_chunk::<CHECKSUM>() {
            Some((body, sum)) if blake3::hash(body).as_bytes().starts_with(sum) => {
                codec::decode(body).map_err(InviteError::Format)
            }
            _ => Err(InviteError::Garbled),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    expires: i64,
    terms: Invite,
    used_by: BTreeSet<NodeId>,
}

/// A node's record of the invites it has issued: a file for each, named by its secret's hash.
#[derive(Clone)]
pub struct Invites(pub PathBuf);

impl Invites {
    /// Issues an invite to join `sponsor`, which is at `address`.
    pub fn issue(&self, sponsor: &Identity, address: String, terms: Invite) -> Result<Invitation> {
        create_directory(&self.0)?;
        for file in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let is_old = |record: Record| record.expires.saturating_add(REMEMBERED) < now();
            if read(file.path()).is_ok_and(is_old) {
                // A record that cannot be removed now is tried again with the next invite.
                fs::remove_file(file.path()).ok();
            }
        }
        let secret = rand::random();
        let expires = now().saturating_add_unsigned(terms.lifetime.as_secs());
        let record = Record { expires, terms, used_by: BTreeSet::new() };
        write_file(&self.path(&secret), &codec::encode(&record))?;
        let authority = sponsor.authority.clone();
        Ok(Invitation { sponsor: Contact { id: sponsor.id, address }, authority, secret })
    }

    /// The terms on which `node` may join with `secret`. A node whose reply was lost may ask again.
    pub fn check(&self, secret: &[u8; 16], node: NodeId) -> Result<Invite> {
        let Record { expires, terms, used_by } = read(self.path(secret))?;
        if !used_by.contains(&node) && used_by.len() >= terms.uses as usize {
            return Err(InviteError::Used);
        }
        if expires < now() { Err(InviteError::Expired) } else { Ok(terms) }
    }

    /// Records that `node` has used the invite with `secret`.
    pub fn spend(&self, secret: &[u8; 16], node: NodeId) -> Result<()> {
        let mut record = read(self.path(secret))?;
        record.used_by.insert(node);
        Ok(write_file(&self.path(secret), &codec::encode(&record))?)
    }

    fn path(&self, secret: &[u8; 16]) -> PathBuf {
        self.0.join(blake3::hash(secret).to_string())
    }
}

fn read(path: PathBuf) -> Result<Record> {
    match fs::read(&path) {
        Ok(bytes) => Ok(codec::decode(&bytes).map_err(Error::from)?),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Err(InviteError::Unknown),
        Err(cause) => Err(Error::Io { path, cause }.into()),
    }
}
