//! `pawl status`.

use bytesize::ByteSize;
use pawl_actors::{
    protocol::switching::Switch,
    runtime::{MountStatus, NodeStatus, PeerStatus, ReplicaStatus, SwitchStatus, VolumeStatus},
};

use super::{
    arguments::Format,
    output::{self, comma_separated, line, table},
    remote::unexpected,
};
use crate::{
    control::{Reply, Request, Session},
    error::{Error, ErrorKind, Result},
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
        let state = if status.ready { "is serving" } else { "is starting" };
        line(format_args!("Node {} {state}.", status.name))?;
        status.problems.iter().try_for_each(|problem| line(format_args!("Problem: {problem}")))?;
        line("")?;
        nodes(&status.nodes)?;
        status.volumes.iter().try_for_each(volume)?;
        mounts(&status.mounts)?;
    }
    let starting = || Error::new(ErrorKind::Temporary, "the node is not serving yet; try again");
    status.ready.then_some(()).ok_or_else(starting)
}

pub fn nodes(nodes: &[PeerStatus]) -> Result {
    let rows = nodes.iter().map(|node| {
        let state = match &node.error {
            _ if node.local => "this node".to_owned(),
            _ if node.connected => "connected".to_owned(),
            Some(error) => format!("unreachable: {error}"),
            None => "connecting".to_owned(),
        };
        let paused = if node.paused { "paused, " } else { "" };
        let address = if node.address.is_empty() { "dials out" } else { &node.address };
        let only = node.only.as_ref().map_or("all".to_owned(), |only| {
            format!("only {}", if only.is_empty() { "-".to_owned() } else { comma_separated(only) })
        });
        [node.name.to_string(), address.to_owned(), only, format!("{paused}{state}")]
    });
    table(["NODE", "ADDRESS", "VOLUMES", "STATE"], rows)
}

fn mounts(mounts: &[MountStatus]) -> Result {
    mounts.first().map_or(Ok(()), |_| line(""))?;
    let rows = mounts.iter().map(|MountStatus { path, volume, entity, error }| {
        let state = if error.is_none() { "mounted" } else { "not mounted" };
        [path.escape_debug().to_string(), volume.to_string(), entity.to_string(), state.to_owned()]
    });
    table(["MOUNT", "VOLUME", "ENTITY", "STATE"], rows)
}

fn volume(volume: &VolumeStatus) -> Result {
    let entries: usize = volume.views.iter().map(|view| view.entries).sum();
    line(format_args!(
        "\nVolume {}: {entries} view entries, {} in the outbox",
        volume.name, volume.outbox
    ))?;
    let (pending, invalid) = (volume.pending_transactions, volume.invalid_transactions);
    if pending + invalid + volume.pending_writes > 0 {
        line(format_args!(
            "Transactions: {pending} pending, {invalid} invalid, and {} later writes that wait for the home; see `pawl txn list`",
            volume.pending_writes
        ))?;
    }
    if let Some(local) = &volume.local {
        let (conflicts, tombstones, log) = (local.conflicts, local.tombstones, local.log);
        let state = if local.ready { "" } else { ", catching up" };
        line(format_args!(
            "Replica here: {conflicts} conflicts, {tombstones} tombstones, {log} in the log{state}"
        ))?;
        let lists = [
            ("Collection waits for", comma_separated(&local.collection_waits_for)),
            ("Lacks causes in", comma_separated(&local.imprecise)),
            ("Pinned", comma_separated(&local.pinned)),
        ];
        lists
            .iter()
            .filter(|(_, list)| !list.is_empty())
            .try_for_each(|(what, list)| line(format_args!("{what}: {list}")))?;
    }
    if let Some(SwitchStatus { from, reason, seconds_ago }) = &volume.last_switch {
        let reason =
            if *reason == Switch::Down { "it stopped answering" } else { "another was faster" };
        line(format_args!("Left {from} {seconds_ago:.0}s ago, because {reason}."))?;
    }
    let rows = volume.replicas.iter().enumerate().map(|(index, replica)| {
        let state = match (replica.up, replica.selected) {
            (true, true) => "up, in use",
            (true, false) => "up",
            (false, _) => "down",
        };
        let availability = replica.availability_seconds.filter(|_| replica.up);
        let availability = availability.map_or("-".to_owned(), |s| format!("{:.1}ms", s * 1e3));
        [
            replica.node.to_string(),
            state.to_owned(),
            availability,
            format!("{:.0}s", replica.lag_seconds),
            portion(replica).unwrap_or(
                if index == 0 { "everything, as the home" } else { "everything" }.to_owned(),
            ),
        ]
    });
    table(["REPLICA", "STATE", "AVAILABILITY", "LAG", "HOLDS"], rows)
}

/// What a replica holds, unless that is everything.
pub fn portion(replica: &ReplicaStatus) -> Option<String> {
    let only = replica.only.as_ref().map(|paths| format!("only {}", paths.join(" ")));
    let cache = replica.cache_bytes.map(|bytes| format!("bodies on demand in {}", ByteSize(bytes)));
    only.into_iter().chain(cache).reduce(|only, cache| format!("{only}; {cache}"))
}
