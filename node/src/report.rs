//! A node's status in words and tables, for a terminal or a page. It leads with what is wrong.

use std::time::SystemTime;

use bytesize::ByteSize;
use pawl_actors::{
    protocol::switching::Switch,
    runtime::{
        MountStatus, NodeStatus, PeerStatus, ReplicaStatus, StoreStatus, SwitchStatus, VolumeStatus,
    },
};
use pawl_storage::model::Timestamp;

const LOW_DISK: u64 = 1 << 30;

/// A part of a report. All of it is plain text.
pub enum Block {
    /// The first line about a volume.
    Heading(String),
    Line(String),
    /// Something that is wrong, and what to do about it.
    Alarm(String),
    /// Rows, the first of which is the header.
    Table(Vec<Vec<String>>),
    Gap,
}

impl Block {
    pub fn table<const N: usize>(
        header: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        Self::Table([header.map(str::to_owned)].into_iter().chain(rows).map(Vec::from).collect())
    }
}

pub fn comma_separated(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(",")
}

pub fn of(status: &NodeStatus) -> Vec<Block> {
    let state = if status.ready { "is serving" } else { "is starting" };
    let mut blocks =
        vec![Block::Line(format!("Node {} {state}, with Pawl {}.", status.name, status.version))];
    blocks
        .extend(status.problems.iter().map(|problem| Block::Alarm(format!("Problem: {problem}"))));
    blocks
        .extend(warnings(status).iter().map(|warning| Block::Alarm(format!("Warning: {warning}"))));
    blocks.extend([Block::Gap, nodes(&status.nodes)]);
    blocks.extend(status.volumes.iter().flat_map(|it| volume(it, status)));
    if !status.mounts.is_empty() {
        blocks.extend([Block::Gap, mounts(&status.mounts)]);
    }
    blocks
}

/// What needs a person although the node itself is well. These name no file.
fn warnings(status: &NodeStatus) -> Vec<String> {
    let mut warnings = Vec::new();
    for PeerStatus { name, paused, connected, incompatible, .. } in
        status.nodes.iter().filter(|_| !status.removed)
    {
        let is_down = |volume: &&VolumeStatus| {
            volume.replicas.iter().any(|it| it.node == *name && !is_up(it, status))
        };
        let volumes = comma_separated(status.volumes.iter().filter(is_down).map(|it| &it.name));
        if let Some(how) = incompatible {
            warnings.push(format!("{name} is cut off from this node: {how}"));
        } else if *paused {
            warnings.push(format!(
                "reconciliation with {name} is paused; `pawl peer resume {name}` ends that"
            ));
        } else if !volumes.is_empty() && *connected {
            warnings.push(format!(
                "{name} does not serve {volumes}; it may be catching up, and its own status says"
            ));
        } else if !volumes.is_empty() {
            warnings.push(format!(
                "{name}, which has a replica of {volumes}, is out of reach; bring it back, or `pawl node remove {name}` if it is gone for good"
            ));
        }
    }
    for VolumeStatus { name, local, invalid_transactions, .. } in &status.volumes {
        if let Some(StoreStatus { conflicts: count @ 1.., .. }) = local {
            warnings
                .push(format!("{name} has conflicts ({count}); see `pawl conflicts list {name}`"));
        }
        if *invalid_transactions > 0 {
            warnings.push(format!("{name} has transactions that wait for a person ({invalid_transactions}); see `pawl txn list`"));
        }
    }
    if (1..LOW_DISK).contains(&status.available_bytes) {
        let room = ByteSize(status.available_bytes);
        warnings.push(format!("the disk has {room} left; grow it, or remove files"));
    }
    let now = Timestamp::from(SystemTime::now()).seconds;
    if let Ok(left) = u64::try_from(status.certificate_expires.saturating_sub(now))
        && let days @ 1..=90 = left.div_ceil(86_400)
    {
        let time = if days == 1 { "a day".to_owned() } else { format!("{days} days") };
        warnings.push(format!("this node's certificate expires within {time}; check its clock, and that it reaches a full member"));
    }
    warnings
}

/// A lost connection shows some seconds before the probes have missed the replica.
fn is_up(replica: &ReplicaStatus, status: &NodeStatus) -> bool {
    replica.up && status.nodes.iter().any(|node| node.name == replica.node && node.connected)
}

pub fn nodes(nodes: &[PeerStatus]) -> Block {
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
    Block::table(["NODE", "ADDRESS", "VOLUMES", "STATE"], rows)
}

fn mounts(mounts: &[MountStatus]) -> Block {
    let rows = mounts.iter().map(|mount| {
        [
            mount.path.escape_debug().to_string(),
            mount.volume.to_string(),
            mount.entity.to_string(),
            mount.consistency.clone(),
            mount.copies.map_or("all".to_owned(), |copies| copies.to_string()),
            format!("{}s", mount.wait_seconds),
            if mount.error.is_none() { "mounted" } else { "not mounted" }.to_owned(),
        ]
    });
    Block::table(["MOUNT", "VOLUME", "ENTITY", "CONSISTENCY", "COPIES", "WAIT", "STATE"], rows)
}

fn volume(volume: &VolumeStatus, status: &NodeStatus) -> Vec<Block> {
    let (entries, mut lines) =
        (volume.views.iter().map(|view| view.entries).sum::<usize>(), Vec::new());
    let (pending, invalid, writes) =
        (volume.pending_transactions, volume.invalid_transactions, volume.pending_writes);
    if pending + invalid + writes > 0 {
        lines.push(format!(
            "Transactions: {pending} pending, {invalid} invalid, and {writes} later writes that wait for the home; see `pawl txn list`"
        ));
    }
    lines.extend(volume.local.iter().flat_map(store));
    if let Some(SwitchStatus { from, reason, seconds_ago }) = &volume.last_switch {
        let reason = match reason {
            Switch::Down => "it stopped answering",
            Switch::Local => "the replica here had begun to serve",
            Switch::Faster => "another was faster",
        };
        lines.push(format!("Switched away from {from} {seconds_ago:.0}s ago, because {reason}."));
    }
    let heading =
        format!("Volume {}: {entries} view entries, {} in the outbox", volume.name, volume.outbox);
    let lines = lines.into_iter().map(Block::Line);
    [Block::Gap, Block::Heading(heading)]
        .into_iter()
        .chain(lines)
        .chain([replicas(volume, status)])
        .collect()
}

fn store(local: &StoreStatus) -> Vec<String> {
    let StoreStatus { conflicts, tombstones, log, .. } = local;
    let state = if local.ready { "" } else { ", catching up" };
    let lists = [
        ("Collection waits for", comma_separated(&local.collection_waits_for)),
        ("Lacks causes in", comma_separated(&local.imprecise)),
        ("Pinned", comma_separated(&local.pinned)),
    ];
    let lists = lists
        .into_iter()
        .filter(|(_, list)| !list.is_empty())
        .map(|(what, list)| format!("{what}: {list}"));
    let counts = format!(
        "Replica here: {conflicts} conflicts, {tombstones} tombstones, {log} in the log{state}"
    );
    [counts].into_iter().chain(lists).collect()
}

fn replicas(volume: &VolumeStatus, status: &NodeStatus) -> Block {
    let rows = volume.replicas.iter().enumerate().map(|(index, replica)| {
        let up = is_up(replica, status);
        let state = match (up, replica.selected) {
            (true, true) if replica.node == status.name => "up, in use: it is here",
            (true, true) => "up, in use: none is much faster",
            (true, false) => "up",
            (false, _) => "down",
        };
        let availability = replica.availability_seconds.filter(|_| up);
        let everything = if index == 0 { "everything, as the home" } else { "everything" };
        [
            replica.node.to_string(),
            state.to_owned(),
            availability.map_or("-".to_owned(), |seconds| format!("{:.1}ms", seconds * 1e3)),
            format!("{:.0}s", replica.lag_seconds),
            portion(replica).unwrap_or(everything.to_owned()),
        ]
    });
    Block::table(["REPLICA", "STATE", "AVAILABILITY", "LAG", "HOLDS"], rows)
}

/// What a replica holds, unless that is everything.
pub fn portion(replica: &ReplicaStatus) -> Option<String> {
    let only = replica.only.as_ref().map(|paths| format!("only {}", paths.join(" ")));
    let cache = replica.cache_bytes.map(|bytes| format!("bodies on demand in {}", ByteSize(bytes)));
    only.into_iter().chain(cache).reduce(|only, cache| format!("{only}; {cache}"))
}
