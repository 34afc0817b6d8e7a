//! `pawl status`.

use pawl_actors::runtime::NodeStatus;

use super::{arguments::Format, output, remote::unexpected};
use crate::{
    control::{Reply, Request, Session},
    error::{Error, ErrorKind, Result},
    report,
};

pub fn fetch(session: &mut Session) -> Result<NodeStatus> {
    match session.call(&Request::Status)? {
        Reply::Status(status) => Ok(status),
        _ => Err(unexpected()),
    }
}

pub fn show(mut session: Session, format: Format) -> Result {
    let status = fetch(&mut session)?;
    if format.json {
        output::json(&status)?;
    } else {
        report::of(&status, |_| Vec::new()).into_iter().try_for_each(output::block)?;
    }
    let starting = || Error::new(ErrorKind::Temporary, "the node is not serving yet; try again");
    status.ready.then_some(()).ok_or_else(starting)
}
