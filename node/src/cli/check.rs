//! `pawl check`.

use bytesize::ByteSize;
use pawl_runtime::Checked;
use pawl_storage::model::VolumeName;

use super::output::{self, Format, line, progress, table};
use crate::{
    control::{Link, Reply, Request, payload},
    error::{Error, Result, failed},
    report::comma_separated,
};

pub fn run(mut link: Link, volume: VolumeName, format: Format) -> Result {
    link.progress = Some(progress(None));
    let checked = payload!(link.call(&Request::Check(volume.clone()))?, Reply::Checked)?;
    drop(link);
    if format.json {
        output::json(&checked)?
    } else {
        show(&volume, &checked)?
    }
    let unread =
        checked.replicas.iter().find_map(|it| Some(format!("{} {}", it.node, it.error.as_ref()?)));
    if !checked.divergent.is_empty() {
        Err(failed!(
            "replicas differ; copy out what you need with `pawl get --replica`, then remove and add those that are wrong"
        ))
    } else if checked.replicas.iter().any(|it| !it.damaged.is_empty()) {
        Err(failed!(
            "some files are damaged; bring back a replica that has them, or restore, overwrite or remove them"
        ))
    } else if checked.replicas.iter().any(|it| !it.unreachable.is_empty()) {
        Err(failed!(
            "no path leads to some files; if a directory was moved deeper than a path can be, move it back up"
        ))
    } else if let Some(loss) = checked.loss {
        Err(Error::failed(loss))
    } else if let Some(reason) = unread.or(checked.undecided) {
        Err(Error::temporary(format_args!("the check is not complete: {reason}")))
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
        let node = &replica.node;
        for path in &replica.damaged {
            line(format_args!("Damaged on {node}: {volume}:{path}"))?;
        }
        if replica.has_more_damaged {
            line(format!("More files are damaged on {node}, and are named once these are gone"))?;
        }
        for name in &replica.unreachable {
            line(format_args!("Out of reach on {node}: {name}"))?;
        }
    }
    divergent.iter().try_for_each(|(path, groups)| {
        let groups = Vec::from_iter(groups.iter().map(comma_separated)).join(" against ");
        line(format_args!("Different under {volume}:{path}: {groups}"))
    })
}
