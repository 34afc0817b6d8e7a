//! `pawl check`.

use bytesize::ByteSize;
use pawl_actors::runtime::Checked;
use pawl_storage::model::VolumeName;

use super::{
    arguments::Format,
    output::{self, line, progress, table},
};
use crate::{
    control::{Link, Reply, Request, unexpected},
    error::{Error, ErrorKind, Result},
    report::comma_separated,
};

pub fn run(mut link: Link, volume: VolumeName, format: Format) -> Result {
    link.progress = Some(progress(None));
    let Reply::Checked(checked) = link.call(&Request::Check(volume.clone()))? else {
        return Err(unexpected());
    };
    drop(link);
    if format.json {
        output::json(&checked)?
    } else {
        show(&volume, &checked)?
    }
    let unread =
        checked.replicas.iter().find_map(|it| Some(format!("{} {}", it.node, it.error.as_ref()?)));
    if !checked.divergent.is_empty() {
        Err(Error::failed(
            "replicas differ; copy out what you need with `pawl get --replica`, then remove and add those that are wrong",
        ))
    } else if checked.replicas.iter().any(|it| !it.damaged.is_empty()) {
        Err(Error::failed(
            "some files are damaged; bring back a replica that has them, or restore, overwrite or remove them",
        ))
    } else if checked.replicas.iter().any(|it| !it.unreachable.is_empty()) {
        Err(Error::failed(
            "no path leads to some files; if a directory was moved deeper than a path can be, move it back up",
        ))
    } else if let Some(loss) = checked.loss {
        Err(Error::failed(loss))
    } else if let Some(reason) = unread.or(checked.undecided) {
        Err(Error::new(ErrorKind::Temporary, format_args!("the check is not complete: {reason}")))
    } else {
        Ok(())
    }
}

fn show(volume: &VolumeName, Checked { replicas, divergent, .. }: &Checked) -> Result {
    let rows = replicas.iter().map(|it| {
        let is_whole = it.damaged.is_empty() && it.unreachable.is_empty() && it.loss.is_none();
        let state =
            it.error.clone().unwrap_or(if is_whole { "sound" } else { "damaged" }.to_owned());
        [it.node.to_string(), ByteSize(it.bytes).to_string(), it.repaired.to_string(), state]
    });
    table(["REPLICA", "READ", "REPAIRED", "STATE"], rows)?;
    for replica in replicas {
        replica.damaged.iter().try_for_each(|path| {
            line(format_args!("Damaged on {}: {volume}:{path}", replica.node))
        })?;
        if replica.has_more_damaged {
            line(format_args!(
                "More files are damaged on {}, and are named once these are gone",
                replica.node
            ))?;
        }
        replica
            .unreachable
            .iter()
            .try_for_each(|name| line(format_args!("Out of reach on {}: {name}", replica.node)))?;
    }
    divergent.iter().try_for_each(|(path, groups)| {
        let groups = Vec::from_iter(groups.iter().map(comma_separated)).join(" against ");
        line(format_args!("Different under {volume}:{path}: {groups}"))
    })
}
