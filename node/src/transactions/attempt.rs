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

use pawl_actors::runtime::{Access, Claim, Ending, Transaction, Volume, blocking};
use pawl_storage::{
    codec,
    model::{Attributes, Kind, Path, Permissions},
};

use super::{Policy, Terms, Transactions, clear};
use crate::{
    error::{Error, Explain, Result},
    launch::Place,
    mount::{self, Attached},
};

/// The names of the two sides of a repair. Each is a link to the transaction's directory in a mount.
const SIDES: [&str; 2] = ["local", "global"];

pub struct Attempt {
    pub claim: Claim,
    pub terms: Terms,
    /// Where its program starts.
    pub place: Place,
    transaction: Transaction,
    is_repair: bool,
    /// How many writes were made before its program started.
    prepared: u64,
    began: Instant,
    stage: Stage,
}

/// Its directory and mounts, which go when this is dropped.
struct Stage {
    directory: PathBuf,
    mounts: Vec<Attached>,
}

impl Drop for Stage {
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
        let (volume, access, directory) =
            (attempt.claim.volume().clone(), attempt.access(), attempt.terms.directory.clone());
        if attempt.terms.program.is_some() {
            if volume.stat(&access, directory.clone()).await.explain()?.kind() != Kind::Directory {
                return Err(Error::failed(format_args!(
                    "{directory} is not a directory of {}",
                    volume.name()
                )));
            }
            let root = self.mount(&mut attempt.stage, "root", &volume, access).await?.into();
            attempt.place = Place {
                root,
                directory: relative(&directory),
                covers: self.mounts.paths_of(volume.name()).await,
            };
        }
        Ok(attempt)
    }

    /// Begins an attempt that is to take the place of a failed or invalid one, beside the result of that.
    pub async fn repair(&self, claim: Claim, terms: Terms) -> Result<Attempt> {
        let mut attempt = self.open(claim, terms, true).await?;
        let (volume, Terms { access, directory, .. }) =
            (attempt.claim.volume().clone(), attempt.terms.clone());
        let result = attempt.claim.result(access, &directory).await.explain()?;
        // Its directory may have been removed meanwhile. It comes back as the result has it, or else private.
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
            let root = self.mount(&mut attempt.stage, &format!(".{side}"), &volume, access).await?;
            let link = attempt.stage.directory.join(side);
            symlink(root.join(relative(&directory)), &link).map_err(Error::io("create", &link))?;
        }
        attempt.place.root = attempt.stage.directory.clone().into();
        Ok(attempt)
    }

    async fn open(&self, claim: Claim, terms: Terms, is_repair: bool) -> Result<Attempt> {
        let transaction = claim.begin(terms.access.clone(), &terms.directory).await.explain()?;
        let stage =
            Stage { directory: self.place.join(claim.id().to_string()), mounts: Vec::new() };
        Ok(Attempt {
            claim,
            terms,
            place: Place::default(),
            transaction,
            is_repair,
            prepared: 0,
            began: Instant::now(),
            stage,
        })
    }

    async fn mount(
        &self,
        stage: &mut Stage,
        name: &str,
        volume: &Arc<Volume>,
        access: Access,
    ) -> Result<PathBuf> {
        let point = stage.directory.join(name);
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(&point)
            .map_err(Error::io("create", &point))?;
        stage.mounts.push(
            Attached::new(
                mount::filesystem(volume.clone(), access)?,
                (volume.name(), &point),
                self.metrics.clone(),
            )
            .await?,
        );
        Ok(point)
    }
}

impl Attempt {
    /// The terms of the accesses that belong to it.
    pub fn access(&self) -> Access {
        self.transaction.access()
    }

    /// Ends it as `ending` says, or as if it had never begun. A repair that fails leaves what was to be repaired.
    pub async fn end(self, ending: Option<Ending>) -> (Claim, Result) {
        let Self { claim, mut terms, transaction, is_repair, prepared, began, stage, .. } = self;
        let published = match stage.mounts.last().and_then(Attached::namespace) {
            Some(namespace) => namespace.publish_all().await,
            None => Ok(()),
        };

        blocking(move || drop(stage)).await;
        terms
            .program
            .iter_mut()
            .filter(|_| !is_repair)
            .for_each(|program| program.took = began.elapsed());
        let ending = match (ending, published) {
            (Some(Ending::Commit), Err(cause)) => {
                Some(Ending::Failed(format!("some of its writes could not be stored: {cause}")))
            }
            (ending, _) => ending,
        };
        // A person may only have looked around.
        let is_mended = terms.policy != Policy::Manual || transaction.writes() > prepared;
        let ended =
            match ending.filter(|it| !is_repair || (is_mended && matches!(it, Ending::Commit))) {
                Some(ending) => {
                    let is_expendable = terms.policy == Policy::Abort;
                    let ending = if is_repair { Ending::Repair } else { ending };
                    claim
                        .end(transaction, (codec::encode(&terms), is_expendable), ending)
                        .await
                        .explain()
                }
                None => Ok(()),
            };
        (claim, ended)
    }
}

/// `path` without its first slash.
pub fn relative(path: &Path) -> OsString {
    PathBuf::from_iter(path.names().iter().map(|name| OsStr::from_bytes(name.as_bytes()))).into()
}
