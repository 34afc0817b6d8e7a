//! `pawl mount` and `pawl unmount`.

use std::path::Path;

use crate::{
    control::{Link, Request},
    error::{Error, ErrorKind, Result},
    mount::{self, Terms},
};

pub fn mount(mut link: Link, path: &Path, terms: Terms) -> Result {
    link.call(&Request::Mount(mount::resolve(path)?.into(), terms)).map(drop)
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
