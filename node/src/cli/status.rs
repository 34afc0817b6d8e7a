//! `pawl status`.

use pawl_actors::runtime::NodeStatus;
use pawl_storage::model::VolumeName;

use super::{arguments::Format, output};
use crate::{
    control::{Link, Reply, Request, unexpected},
    error::{Error, ErrorKind, Result},
    report,
};

pub fn fetch(link: &mut Link) -> Result<NodeStatus> {
    match link.call(&Request::Status)? {
        Reply::Status(status) => Ok(status),
        _ => Err(unexpected()),
    }
}

/// Fails if a listing of volumes, or of what is in them, has left some out.
pub fn require_all_open(unopened: &[VolumeName]) -> Result {
    if unopened.is_empty() {
        return Ok(());
    }
    Err(Error::failed(format_args!(
        "this leaves out {}, which the node cannot open; `pawl status` says why",
        report::comma_separated(unopened)
    )))
}

pub fn show(mut link: Link, format: Format) -> Result {
    let status = fetch(&mut link)?;
    if format.json {
        output::json(&status)?;
    } else {
        report::of(&status).into_iter().try_for_each(output::block)?;
    }
    let starting = || Error::new(ErrorKind::Temporary, "the node is not serving yet; try again");
    (status.ready || status.removed).then_some(()).ok_or_else(starting)
}
