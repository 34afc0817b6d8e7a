//! Which directories use a node's prefix. Copies and restored backups of one node share the prefix, and none of them
//! knows what the others refer to. So a directory deletes packs only while no other has a claim.
//!
//! A *claim* is an object under `claims/` with a random name, its *token*. A directory records its tokens in a local file
//! before it uses them, so a kill at any step leaves no claim that it would take for another's. It has a claim before it
//! uploads anything, and it lists the claims before it deletes anything. Of two directories, at least the second to
//! list therefore sees the other. That needs no conditional put, which some services ignore.
//!
//! A copy starts with the original's token, and must not retire that as its own. Three things tell the two apart:
//! - The record names the directory that it was written in. No copy of the files has the same birth time.
//! - A snapshot of the disk does. But the original takes a new token at each start, before each round of deletions, and
//!   whenever it finds its claim gone.
//! - A pack that a complete index does not know was uploaded by another directory, and a claim is made on its behalf.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::UNIX_EPOCH,
};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::objects::Objects;
use crate::{Error, Result, backend::write_file, codec};

const DIRECTORY: &str = "claims";
/// The token of a directory that is known only by its packs.
const UNKNOWN_OWNER: &str = "unknown";

/// What a directory remembers of its claims.
#[derive(Clone, Serialize, Deserialize)]
struct Record {
    /// The [`identify`] of the directory that wrote this.
    directory: u128,
    /// Every token that may have a claim, the newest last.
    tokens: Vec<String>,
}

/// How far the renewal of the claim has come.
enum Stage {
    Due,
    /// This token is in the record, and may or may not be in the bucket.
    Recorded(String),
    Held(String),
}

struct Own {
    record: Record,
    stage: Stage,
}

/// This directory's claim, and whether there are others.
pub(super) struct Claims {
    path: PathBuf,
    /// Held during calls to the bucket.
    own: Mutex<Own>,
    has_others: AtomicBool,
}

impl Claims {
    /// Reads the record at `path`. A damaged record counts as another directory's, which can only prevent deletions.
    pub fn load(path: &Path) -> Result<Self> {
        let directory = identify(path.with_file_name("."))?;
        let stored = match fs::read(path) {
            Ok(bytes) => codec::decode::<Record>(&bytes).ok(),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
            Err(cause) => return Err(Error::io(path)(cause)),
        };
        let record = match stored {
            Some(record) if record.directory == directory => record,
            _ => Record { directory, tokens: Vec::new() },
        };
        let own = Mutex::new(Own { record, stage: Stage::Due });
        Ok(Self { path: path.to_owned(), own, has_others: AtomicBool::new(false) })
    }

    /// Whether the last listing had another directory's claim.
    pub fn has_others(&self) -> bool {
        self.has_others.load(Relaxed)
    }

    /// The token of this directory's claim, which is made first if need be.
    pub fn token(&self, objects: &Objects) -> Result<String> {
        self.finish_renewal(&mut self.own.lock(), objects)
    }

    /// Replaces this directory's claim. Even if that fails, [`token`](Self::token) never gives the old token again.
    pub fn renew(&self, objects: &Objects) -> Result<()> {
        let mut own = self.own.lock();
        if matches!(own.stage, Stage::Held(_)) {
            own.stage = Stage::Due;
        }
        self.finish_renewal(&mut own, objects).map(drop)
    }

    fn finish_renewal(&self, own: &mut Own, objects: &Objects) -> Result<String> {
        let token = match &own.stage {
            Stage::Held(token) => return Ok(token.clone()),
            Stage::Recorded(token) => token.clone(),
            Stage::Due => {
                let token = new_token()?;
                let mut record = own.record.clone();
                record.tokens.push(token.clone());
                write_file(&self.path, &codec::encode(&record))?;
                *own = Own { record, stage: Stage::Recorded(token.clone()) };
                token
            }
        };
        put_claim(objects, &token)?;
        for old in own.record.tokens.iter().filter(|old| **old != token) {
            objects.delete(&key(old))?;
        }
        // The file keeps the old tokens until the next renewal. No directory uses a token twice, so that does no harm.
        own.record.tokens = vec![token.clone()];
        own.stage = Stage::Held(token.clone());
        Ok(token)
    }

    /// Lists the claims, and returns whether this directory has the only one.
    pub fn is_sole_owner(&self, objects: &Objects) -> Result<bool> {
        let mut own = self.own.lock();
        let claims = objects.list(DIRECTORY)?;
        let own_claims = claims.iter().filter(|(it, _)| own.record.tokens.contains(it)).count();
        if own_claims == 0 && matches!(own.stage, Stage::Held(_)) {
            own.stage = Stage::Due;
        }
        self.has_others.store(claims.len() > own_claims, Relaxed);
        Ok(own_claims > 0 && claims.len() == own_claims)
    }

    /// Makes a claim for a directory that has uploaded packs, and may have no claim of its own.
    pub fn add_unknown_owner(&self, objects: &Objects) -> Result<()> {
        let _own = self.own.lock();
        put_claim(objects, UNKNOWN_OWNER)?;
        self.has_others.store(true, Relaxed);
        Ok(())
    }

    /// Deletes every claim but this directory's.
    pub fn remove_others(&self, objects: &Objects) -> Result<()> {
        let mut own = self.own.lock();
        let token = self.finish_renewal(&mut own, objects)?;
        for (other, _) in objects.list(DIRECTORY)?.iter().filter(|(it, _)| *it != token) {
            objects.delete(&key(other))?;
        }
        self.has_others.store(false, Relaxed);
        Ok(())
    }
}

fn key(token: &str) -> String {
    format!("{DIRECTORY}/{token}")
}

fn put_claim(objects: &Objects, token: &str) -> Result<()> {
    objects.put(&key(token), Bytes::from_static(b"pawl"))
}

/// A random token. It comes from the kernel, since two clones of a running process would share the state of a generator.
fn new_token() -> Result<String> {
    const SOURCE: &str = "/dev/urandom";
    let mut bytes = [0; 16];
    let mut source = File::open(SOURCE).map_err(Error::io(SOURCE))?;
    source.read_exact(&mut bytes).map_err(Error::io(SOURCE))?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}

/// A number that `directory` keeps when it is renamed, and that a copy does not get: its birth time, or its inode
/// number on a file system that has no birth times.
fn identify(directory: PathBuf) -> Result<u128> {
    let metadata = fs::metadata(&directory).map_err(Error::io(directory))?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(born.map_or(metadata.ino().into(), |born| born.as_nanos()))
}
