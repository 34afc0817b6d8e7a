//! One attempt at a transaction, with its mounts.

use std::{
    ffi::{OsStr, OsString},
    fs,
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, symlink},
    },
    path::PathBuf,
    sync::Arc,
    time::Instant,
};

use pawl_runtime::{Access, Claim, Ending, Transaction, Volume, blocking};
use pawl_storage::{
    codec,
    model::{Attributes, Kind, Path, Permissions},
};

use super::{Policy, Terms, Transactions, clear};
use crate::{
    error::{Error, Explain, Result, bail, failed},
    launch::Place,
    mount::{self, Attached},
};

/// The names of the two sides of a repair. Each is a link to the transaction's directory in a mount.
const SIDES: [&str; 2] = ["local", "global"];

pub struct Attempt {
    pub claim: Claim,
    pub volume: Arc<Volume>,
    pub terms: Terms,
    /// Where the program starts.
    pub place: Place,
    transaction: Transaction,
    is_repair: bool,
    /// How many writes the node made to prepare a repair, before the program started.
    prepared: u64,
    began: Instant,
    sandbox: Sandbox,
}

/// An attempt's directory and mounts, which are removed when this is dropped.
struct Sandbox {
    directory: PathBuf,
    mounts: Vec<Attached>,
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.mounts.drain(..).for_each(Attached::abandon);
        clear(&self.directory);
    }
}

impl Transactions {
    /// Begins an attempt to run what `terms` say.
    pub async fn begin(&self, claim: Claim, terms: Terms) -> Result<Attempt> {
        if let Policy::Resolver(name) = &terms.policy {
            self.resolver(name)?;
        }
        let mut attempt = self.open(claim, terms, false).await?;
        if attempt.terms.program.is_none() {
            return Ok(attempt);
        }
        let access = attempt.access();
        let directory = attempt.terms.directory.clone();
        let volume = attempt.volume.clone();
        if volume.stat(&access, directory.clone()).await.explain()?.kind() != Kind::Directory {
            bail!("{directory} is not a directory of {}", volume.name());
        }
        let root = self.mount(&mut attempt, "root", access).await?.into();
        let mounted = attempt.sandbox.mounts.last().and_then(Attached::namespace);
        let covers = self
            .mounts
            .covers_for(&*mounted.ok_or_else(|| failed!("its mount has ended"))?)
            .await?;
        attempt.place = Place { root, directory: relative(&directory), covers };
        Ok(attempt)
    }

    /// Begins an attempt that replaces a failed or invalid transaction. The old result is mounted beside it.
    pub async fn repair(&self, claim: Claim, terms: Terms) -> Result<Attempt> {
        let mut attempt = self.open(claim, terms, true).await?;
        let volume = attempt.volume.clone();
        let Terms { access, directory, .. } = attempt.terms.clone();
        let result = attempt.claim.result(access, &directory).await.explain()?;
        // The transaction's directory may have been removed meanwhile. It is recreated with the permissions that it
        // has in the old result, or else as private.
        for at in (1..=directory.names().len()).map(|depth| directory.prefix(depth)) {
            if volume.stat(&attempt.access(), at.clone()).await.is_err() {
                let old = volume.stat(&result.access(), at.clone()).await;
                let permissions = old.map_or(Permissions::PRIVATE_DIRECTORY, |it| it.permissions());
                let attributes = Attributes::default().with_permissions(permissions);
                volume.mkdir_all(&attempt.access(), at, attributes).await.ok();
            }
        }
        attempt.prepared = attempt.transaction.writes();
        for (side, access) in SIDES.into_iter().zip([result.access(), attempt.access()]) {
            let root = self.mount(&mut attempt, &format!(".{side}"), access).await?;
            let link = attempt.sandbox.directory.join(side);
            symlink(root.join(relative(&directory)), &link).map_err(Error::io("create", &link))?;
        }
        attempt.place.root = attempt.sandbox.directory.clone().into();
        Ok(attempt)
    }

    async fn open(&self, claim: Claim, terms: Terms, is_repair: bool) -> Result<Attempt> {
        let volume = self.host.volumes.named(claim.volume()).await.explain()?;
        let transaction = claim.begin(terms.access.clone(), &terms.directory).await.explain()?;
        let directory = self.mount_root.join(claim.id().to_string());
        Ok(Attempt {
            claim,
            volume,
            terms,
            place: Place::default(),
            transaction,
            is_repair,
            prepared: 0,
            began: Instant::now(),
            sandbox: Sandbox { directory, mounts: Vec::new() },
        })
    }

    /// Mounts the attempt's volume with `access`, under `name` in its sandbox. Returns the mount point.
    async fn mount(&self, attempt: &mut Attempt, name: &str, access: Access) -> Result<PathBuf> {
        let Attempt { volume, sandbox, .. } = attempt;
        let point = sandbox.directory.join(name);
        let created = fs::DirBuilder::new().recursive(true).mode(0o755).create(&point);
        created.map_err(Error::io("create", &point))?;

        let metrics = self.metrics.clone();
        sandbox
            .mounts
            .push(mount::mount_transaction(&self.host, volume, access, &point, metrics).await?);
        Ok(point)
    }
}

impl Attempt {
    /// Returns the [`Access`] with which to read and write inside this attempt.
    pub fn access(&self) -> Access {
        self.transaction.access()
    }

    /// Ends the attempt as `ending` says, or discards it for `None`. A failed repair leaves the original transaction
    /// as it was.
    pub async fn end(self, ending: Option<Ending>) -> (Claim, Result) {
        let Self { claim, mut terms, transaction, is_repair, prepared, began, sandbox, .. } = self;
        let published = match sandbox.mounts.last().and_then(Attached::namespace) {
            Some(namespace) => namespace.publish_all().await,
            None => Ok(()),
        };

        blocking(move || drop(sandbox)).await;
        if !is_repair && let Some(program) = &mut terms.program {
            program.took = began.elapsed();
        }
        let ending = match (ending, published) {
            (Some(Ending::Commit), Err(cause)) => {
                Some(Ending::Failed(format!("some of its writes could not be stored: {cause}")))
            }
            (ending, _) => ending,
        };
        // A person may only have looked around.
        let is_repaired = terms.policy != Policy::Manual || transaction.writes() > prepared;
        let ending = match ending {
            Some(ending) if !is_repair => ending,
            Some(Ending::Commit) if is_repaired => Ending::Repair,
            _ => return (claim, Ok(())),
        };
        let is_expendable = terms.policy == Policy::Abort;
        let ended = claim.end(transaction, (codec::encode(&terms), is_expendable), ending).await;
        (claim, ended.explain())
    }
}

/// `path` without its first slash.
pub fn relative(path: &Path) -> OsString {
    PathBuf::from_iter(path.names().iter().map(|name| OsStr::from_bytes(name.as_bytes()))).into()
}
