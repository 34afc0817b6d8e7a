//! `pawl mount` and `pawl unmount`.

use std::{
    ffi::OsString,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use clap::{
    Args,
    builder::{OsStringValueParser, TypedValueParser},
};
use rustix::mount::mount_bind;

use super::{
    location::{Location, directory},
    terms::WriteTerms,
};
use crate::{
    control::{Link, Request},
    error::{Error, ErrorKind, Result},
    mount::{self, Lifetime, Restrictions, Terms},
};

#[derive(Args)]
pub struct Mount {
    /// The volume, or one directory of it
    #[arg(value_name = "VOLUME[:/DIR]", value_parser = OsStringValueParser::new().try_map(source))]
    source: Location,
    /// An empty directory
    #[arg(value_parser = directory())]
    path: PathBuf,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
    /// Refuse to run the programs in it
    #[arg(long)]
    noexec: bool,
    /// For an automounter's helper: the node forgets the mount once it is unmounted
    #[arg(long, hide = true)]
    on_demand: bool,
    #[command(flatten)]
    terms: WriteTerms,
}

fn source(mut text: OsString) -> Result<Location, String> {
    if !text.as_bytes().contains(&b':') {
        text.push(":/");
    }
    Location::parse(text)
}

pub fn mount(mut link: Link, arguments: Mount) -> Result {
    let Mount { source, path, read_only, noexec, on_demand, terms } = arguments;
    let restrictions = Restrictions { read_only, noexec };
    let terms =
        Terms { volume: source.volume, directory: source.path, access: terms.into(), restrictions };
    let lifetime = if on_demand { Lifetime::OnDemand } else { Lifetime::Persistent };
    let path = mount::resolve(&path)?;
    link.call(&Request::Mount(path.clone().into(), terms, lifetime))?;
    if on_demand {
        move_mount(&mount::staging_path(link.directory(), &path)?, &path)
    } else {
        Ok(())
    }
}

/// The kernel refuses to move a mount whose parent is shared, as most are. So it is bound, and then unmounted.
fn move_mount(from: &Path, to: &Path) -> Result {
    let bound = mount_bind(from, to).map_err(Error::io("mount on", to));
    mount::detach_by_force(from)?;
    fs::remove_dir(from).ok();
    bound
}

pub fn unmount(mut link: Link, path: &Path) -> Result {
    let path = mount::resolve(path)?;
    match link.call(&Request::Unmount(path.clone().into())) {
        Err(error) if error.kind == ErrorKind::NoNode => {
            mount::unmount_without_node(link.directory(), &path)
        }
        Err(error) if error.is_temporary() && mount::detach_by_force(&path)? => {
            Err(Error::temporary(format_args!(
                "{path:?} is unmounted, but may come back at the next start, so run this again: {error}"
            )))
        }
        done => done.map(drop),
    }
}
