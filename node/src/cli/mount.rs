//! `pawl mount` and `pawl unmount`.

use std::path::Path;

use super::output::note;
use crate::{
    control::{Request, Session},
    error::{ErrorKind, Result},
    mount::{self, Terms},
};

pub fn mount(mut session: Session, path: &Path, terms: Terms) -> Result {
    session.call(&Request::Mount(mount::resolve(path)?.into(), terms)).map(drop)
}

pub fn unmount(mut session: Session, path: &Path) -> Result {
    let path = mount::resolve(path)?;
    match session.call(&Request::Unmount(path.clone().into())) {
        Err(error) if error.kind == ErrorKind::NoNode => {
            mount::unmount_without_node(session.directory(), &path)
        }
        Err(error) if error.is_temporary() && mount::detach_by_force(&path)? => {
            note(format_args!(
                "{path:?} is unmounted, but may come back at the next start: {error}"
            ));
            Ok(())
        }
        done => done.map(drop),
    }
}
