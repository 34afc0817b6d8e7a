//! A node's status in words and tables, for a terminal or a page. It leads with what is wrong.

use std::time::SystemTime;

use bytesize::ByteSize;
use pawl_protocol::locks::{LockPolicy, LockStatus};
use pawl_runtime::{
    FailureStatus, MountStatus, NodeStatus, PeerStatus, ReplicaState, ReplicaStatus, StoreStatus,
    SwitchStatus, VolumeStatus,
};
use pawl_storage::model::{LockMode, Timestamp};

const LOW_DISK: u64 = 1 << 30;
/// How long failed requests stay among the warnings.
const RECENT_SECONDS: f64 = 600.0;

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
    let NodeStatus { name, version, .. } = status;
    let headline = match &status.unready {
        None => format!("Node {name} is serving, with Pawl {version}."),
        Some(_) if !status.ready && !status.removed => {
            format!("Node {name} is starting, with Pawl {version}.")
        }
        Some(cause) => format!("Node {name}, with Pawl {version}, is not ready: {cause}."),
    };
    let mut blocks = vec![Block::Line(headline)];
    blocks.extend(status.problems.iter().map(|it| Block::Alarm(format!("Problem: {it}"))));
    blocks.extend(warnings(status).iter().map(|it| Block::Alarm(format!("Warning: {it}"))));
    blocks.extend([Block::Gap, nodes(&status.nodes)]);
    blocks.extend(status.volumes.iter().flat_map(|it| volume(it, status)));
    if !status.mounts.is_empty() {
        blocks.extend([Block::Gap, mounts(&status.mounts)]);
    }
    blocks
}

/// Returns what needs an operator's attention although the node itself is healthy.
fn warnings(status: &NodeStatus) -> Vec<String> {
    let mut warnings = Vec::new();
    if !status.removed {
        warnings.extend(status.nodes.iter().flat_map(|peer| peer_warnings(peer, status)));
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
    warnings.extend(status.warnings.iter().cloned());
    let recent = status.failures.iter().filter(|it| it.seconds_ago < RECENT_SECONDS);
    warnings.extend(recent.map(failure));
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

fn peer_warnings(peer: &PeerStatus, status: &NodeStatus) -> Vec<String> {
    let name = &peer.name;
    if let Some(how) = peer.incompatible {
        return vec![format!("{name} is cut off from this node: {how}")];
    }
    let mut warnings = Vec::new();
    if peer.paused {
        warnings.push(format!(
            "reconciliation with {name} is paused; `pawl peer resume {name}` ends that"
        ));
    }
    let mut out_of_reach = Vec::new();
    for volume in &status.volumes {
        let Some(replica) = volume.replicas.iter().find(|it| it.node == *name) else { continue };
        let location = if peer.local { "here".to_owned() } else { format!("on {name}") };
        let subject = format!("the replica of {} {location}", volume.name);
        match replica.state {
            ReplicaState::Up | ReplicaState::Connecting => {}
            ReplicaState::Down if !peer.connected => out_of_reach.push(volume),
            ReplicaState::CatchingUp => {
                let backlog = replica.backlog.unwrap_or_default();
                warnings.push(format!("{subject} is catching up{backlog}"));
            }
            ReplicaState::Down | ReplicaState::Failing => {
                let cause = replica.cause.as_deref().unwrap_or("does not serve");
                let remedy = if peer.local { "" } else { "; see `pawl status` there" };
                warnings.push(format!("{subject} {cause}{remedy}"));
            }
        }
    }
    if !out_of_reach.is_empty() {
        let is_restricted = status.nodes.iter().any(|node| node.local && node.only.is_some());
        let place = if is_restricted { " on a full member" } else { "" };
        // With no other replica in reach, this one may have the last copy, or it is this node that is cut off.
        let removal = match out_of_reach.iter().all(|volume| volume.reachable_keepers > 0) {
            true => format!(", or `pawl node remove {name}`{place} if it is gone for good"),
            false => String::new(),
        };
        let volumes = comma_separated(out_of_reach.iter().map(|volume| &volume.name));
        warnings.push(format!(
            "{name}, which has a replica of {volumes}, is out of reach; bring it back{removal}"
        ));
    }
    warnings
}

fn failure(failure: &FailureStatus) -> String {
    let FailureStatus { count, seconds_ago, .. } = failure;
    let volume = failure.volume.as_ref().map(|name| format!(" for {name}")).unwrap_or_default();
    let cause = failure.cause.as_deref().unwrap_or(failure.reason.label());
    let by = failure.interface.label();
    format!(
        "requests{volume} by {by} have failed ({count}), the last {seconds_ago:.0}s ago: {cause}"
    )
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
        let state = match (mount.mounted, &mount.error) {
            (true, None) if mount.read_only => "mounted read-only",
            (true, None) => "mounted",
            (true, Some(_)) => "not serving",
            (false, _) => "not mounted",
        };
        [
            mount.path.escape_debug().to_string(),
            match mount.directory.as_str() {
                "/" => mount.volume.to_string(),
                directory => format!("{}:{}", mount.volume, directory.escape_debug()),
            },
            mount.entity.to_string(),
            mount.consistency.clone(),
            mount.copies.map_or("all".to_owned(), |copies| copies.to_string()),
            format!("{}s", mount.wait_seconds),
            state.to_owned(),
        ]
    });
    Block::table(["MOUNT", "VOLUME", "ENTITY", "CONSISTENCY", "COPIES", "WAIT", "STATE"], rows)
}

fn volume(volume: &VolumeStatus, status: &NodeStatus) -> Vec<Block> {
    let entries = volume.views.iter().map(|view| view.entries).sum::<usize>();
    let mut lines = Vec::new();
    let pending = volume.pending_transactions;
    let invalid = volume.invalid_transactions;
    let writes = volume.pending_writes;
    if pending + invalid + writes > 0 {
        lines.push(format!(
            "Transactions: {pending} pending, {invalid} invalid, and {writes} later writes that wait for the home; see `pawl txn list`"
        ));
    }
    lines.extend(volume.local.iter().flat_map(store));
    if volume.locks == LockPolicy::Optimistic {
        lines.push("Locks are optimistic: a node breaks those whose owner is away.".to_owned());
    }
    if volume.single_copy_updates > 0 {
        lines.push(format!("Updates only on this node's disk: {}", volume.single_copy_updates));
    }
    if let Some(SwitchStatus { from, cause, seconds_ago, .. }) = &volume.last_switch {
        let cause = cause.as_ref().map(|cause| format!(", because {cause}")).unwrap_or_default();
        lines.push(format!("Switched away from {from} {seconds_ago:.0}s ago{cause}."));
    }
    let heading =
        format!("Volume {}: {entries} view entries, {} in the outbox", volume.name, volume.outbox);
    let mut blocks = vec![Block::Gap, Block::Heading(heading)];
    blocks.extend(lines.into_iter().map(Block::Line));
    blocks.push(replicas(volume, status));
    if !volume.lock_waits.is_empty() {
        blocks.push(locks(&volume.lock_waits));
    }
    blocks
}

pub fn locks(locks: &[LockStatus]) -> Block {
    let with_processes = |what: String, processes: &[u32]| match processes {
        [] => what,
        _ => format!("{what} (pid {})", comma_separated(processes)),
    };
    let row = |lock: &LockStatus| {
        let held = lock.mode.map(|mode| match mode {
            LockMode::Shared => with_processes("shared".to_owned(), &lock.holders),
            LockMode::Exclusive => with_processes("exclusive".to_owned(), &lock.holders),
        });
        let wait = lock.wait.as_ref().map(|wait| {
            let cause = wait.away.as_ref().map(|node| format!(", since {node} does not answer"));
            with_processes(format!("{:.0}s", wait.seconds), &wait.processes)
                + &cause.unwrap_or_default()
        });
        let owner = lock.owner.as_ref().map(ToString::to_string);
        [lock.path.clone(), Some(lock.node.to_string()), owner, held, wait]
            .map(|it| it.unwrap_or("-".to_owned()))
    };
    Block::table(["LOCK", "NODE", "OWNER", "HELD", "WAITING"], locks.iter().map(row))
}

fn store(local: &StoreStatus) -> Vec<String> {
    let StoreStatus { conflicts, tombstones, log, .. } = local;
    let state = match local.ready && local.backlog.is_empty() {
        true => String::new(),
        false => format!("; catching up{}", local.backlog),
    };
    let lists = [
        ("Collection waits for", comma_separated(&local.collection_waits_for)),
        ("Lacks causes in", comma_separated(&local.imprecise)),
        ("Pinned", comma_separated(&local.pinned)),
    ];
    let lists = lists.iter().filter(|(_, list)| !list.is_empty());
    let counts = format!(
        "Replica here: {conflicts} conflicts, {tombstones} tombstones, {log} in the log{state}"
    );
    [counts].into_iter().chain(lists.map(|(what, list)| format!("{what}: {list}"))).collect()
}

fn replicas(volume: &VolumeStatus, status: &NodeStatus) -> Block {
    let rows = volume.replicas.iter().enumerate().map(|(index, replica)| {
        let state = match replica.state {
            ReplicaState::Up if !replica.selected => "up",
            ReplicaState::Up if replica.node == status.name => "up, in use: it is here",
            ReplicaState::Up => "up, in use: none is much faster",
            ReplicaState::Connecting => "connecting",
            ReplicaState::Down => "down",
            ReplicaState::CatchingUp if replica.backlog.is_some_and(|it| it.needs_room) => {
                "catching up, disk full"
            }
            ReplicaState::CatchingUp => "catching up",
            ReplicaState::Failing => "failing",
        };
        let availability = match (replica.state, replica.availability_seconds) {
            (ReplicaState::Up, Some(seconds)) => format!("{:.1}ms", seconds * 1e3),
            _ => "-".to_owned(),
        };
        let everything = if index == 0 { "everything, as the home" } else { "everything" };
        let holds = scope(replica).unwrap_or(everything.to_owned());
        let lag = format!("{:.0}s", replica.lag_seconds);
        [replica.node.to_string(), state.to_owned(), availability, lag, holds]
    });
    Block::table(["REPLICA", "STATE", "AVAILABILITY", "LAG", "HOLDS"], rows)
}

/// What a replica holds, unless that is everything.
pub fn scope(replica: &ReplicaStatus) -> Option<String> {
    let only = replica.only.as_ref().map(|paths| format!("only {}", paths.join(" ")));
    let cache = replica.cache_bytes.map(|bytes| format!("bodies on demand in {}", ByteSize(bytes)));
    only.into_iter().chain(cache).reduce(|only, cache| format!("{only}; {cache}"))
}
