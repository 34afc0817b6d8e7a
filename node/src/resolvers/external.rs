//! Merging with a program.

use std::{
    ffi::OsString,
    fs::{self, File, Permissions},
    io::{self, Read, Seek},
    os::unix::fs::{PermissionsExt, chown},
};

use bytes::Bytes;
use pawl_actors::runtime::blocking;
use pawl_storage::model::Path;

use super::{MAX_BYTES, too_large};
use crate::{
    config::Resolver,
    error::{Error, Result},
    launch::{self, Place, User},
    transactions::relative,
};

const FILES: [&str; 3] = ["base", "winner", "loser"];

/// What the resolver's command prints, in a directory that has `versions` as [`FILES`].
pub async fn merge(resolver: &Resolver, path: &Path, versions: [Bytes; 3]) -> Result<Bytes> {
    let name = resolver.user.clone().unwrap_or_default();
    let user = blocking(move || User::named(&name))
        .await
        .and_then(|user| user.require_reach().map(|()| user))
        .map_err(Error::failed)?;
    let (owner, failed) = (Some(user.id), |cause: io::Error| {
        Error::failed(format_args!("cannot use a temporary file: {cause}"))
    });
    let prepare = move || {
        let (directory, output) = (
            tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?,
            tempfile::tempfile()?,
        );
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
    let mut command =
        launch::command(&resolver.arguments(&[("{path}", &whole)]), &place, Some(&user));
    command.env_clear().envs(std::env::var_os("PATH").map(|value| ("PATH", value)));
    launch::run_unattended(command, Some(output), resolver.timeout)
        .await
        .map_err(|failure| Error::failed(format_args!("the command {failure}")))?;

    let mut merged = Vec::new();
    let read = move || {
        printed
            .rewind()
            .and_then(|()| printed.take(MAX_BYTES + 1).read_to_end(&mut merged))
            .map(|_| merged)
    };
    match blocking(read).await.map_err(failed)? {
        merged if merged.is_empty() => Err(Error::failed("the command has printed nothing")),
        merged if merged.len() as u64 > MAX_BYTES => Err(too_large()),
        merged => Ok(merged.into()),
    }
}
