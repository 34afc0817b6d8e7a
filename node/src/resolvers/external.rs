//! Merging with a program.

use std::{
    ffi::OsString,
    fs::{self, File, Permissions},
    io::{self, Read, Seek},
    os::unix::fs::{PermissionsExt, chown},
};

use bytes::Bytes;
use pawl_runtime::blocking;
use pawl_storage::model::Path;

use super::{MAX_BYTES, too_large};
use crate::{
    config::Resolver,
    error::{Error, Result, bail, failed},
    launch::{self, Place, User},
    transactions::relative,
};

const FILES: [&str; 3] = ["base", "winner", "loser"];

/// Runs the resolver's command in a directory that has `versions` as [`FILES`], and returns what it prints.
pub async fn merge(resolver: &Resolver, path: &Path, versions: [Bytes; 3]) -> Result<Bytes> {
    let name = resolver.user.clone().unwrap_or_default();
    let user = blocking(move || User::named(&name)).await.map_err(Error::failed)?;
    user.require_permitted().map_err(Error::failed)?;
    let owner = Some(user.id);
    let failed = |cause: io::Error| failed!("cannot use a temporary file: {cause}");
    let prepare = move || {
        let private = Permissions::from_mode(0o700);
        let directory = tempfile::Builder::new().permissions(private).tempdir()?;
        let output = tempfile::tempfile()?;
        for (file, bytes) in FILES.map(|name| directory.path().join(name)).iter().zip(versions) {
            fs::write(file, bytes).and_then(|()| chown(file, owner, None))?;
        }
        chown(directory.path(), owner, None)?;
        Ok((directory, output.try_clone()?, output))
    };
    let (directory, output, mut printed): (_, _, File) = blocking(prepare).await.map_err(failed)?;

    // With its slash, no path can be taken for an option.
    let whole = OsString::from_iter(["/".into(), relative(path)]);
    let place = Place { root: directory.path().into(), ..Place::default() };
    let arguments = resolver.arguments(&[("{path}", &whole)]);
    let mut command = launch::command(&arguments, &place, Some(&user));
    command.env_clear().envs(std::env::var_os("PATH").map(|value| ("PATH", value)));
    let ran = launch::run_unattended(command, Some(output), resolver.timeout).await;
    ran.map_err(|failure| failed!("the command {failure}"))?;

    let read = move || {
        let mut merged = Vec::new();
        printed.rewind()?;
        printed.take(MAX_BYTES + 1).read_to_end(&mut merged).map(|_| merged)
    };
    match blocking(read).await.map_err(failed)? {
        merged if merged.is_empty() => bail!("the command has printed nothing"),
        merged if merged.len() as u64 > MAX_BYTES => Err(too_large()),
        merged => Ok(merged.into()),
    }
}
