//! `pawl status`.

use pawl_runtime::NodeStatus;
use pawl_storage::model::VolumeName;

use super::output::{self, Format};
use crate::{
    control::{Link, Reply, Request, payload},
    error::{Error, Result, bail},
    report,
};

pub fn fetch(link: &mut Link) -> Result<NodeStatus> {
    payload!(link.call(&Request::Status)?, Reply::Status)
}

/// Fails if a listing of volumes, or of what is in them, has left some out.
pub fn require_all_open(unopened: &[VolumeName]) -> Result {
    if unopened.is_empty() {
        return Ok(());
    }
    let unopened = report::comma_separated(unopened);
    bail!("this leaves out {unopened}, which the node cannot open; `pawl status` says why")
}

pub fn show(mut link: Link, format: Format) -> Result {
    let status = fetch(&mut link)?;
    if format.json {
        output::json(&status)?;
    } else {
        report::of(&status).into_iter().try_for_each(output::block)?;
    }
    if !status.ready && !status.removed {
        return Err(Error::temporary("the node is not serving yet; try again"));
    }
    Ok(())
}
