//! What is wrong with a node, each with what to do about it.

use std::{collections::BTreeSet, sync::atomic::Ordering, time::Duration};

use pawl_protocol::{
    backlog::Backlog,
    catalog::{Catalog, Member},
};
use pawl_storage::{
    backend::Trouble,
    body::Chunks,
    model::{Interest, VolumeId},
};

use super::{Health, reach::Reach};
use crate::{
    env::wall_clock,
    replication::Replication,
    report::shapes::{MountStatus, ReplicaState},
    setup::Topology,
    tasks::supervisor::Supervised,
    volume::{Volume, single_copies},
};

/// Replication takes a moment, so a write that is on one disk is no cause for a warning until it is this old.
const SINGLE_COPY_AGE: Duration = Duration::from_secs(10);
/// The node warns this many days before its HTTPS certificate expires.
const HTTPS_NOTICE_DAYS: i64 = 14;
const DAY: i64 = 24 * 3600;

/// One thing that is wrong.
pub struct Finding {
    /// What it is about. This stays the same while the figures and causes in the text change.
    pub topic: String,
    /// The cause, and what to do.
    pub text: String,
}

/// The topic of "what: why: details; remedy" is "what: why". The details may differ each time, as a bucket's do.
impl From<String> for Finding {
    fn from(text: String) -> Self {
        let statement = text.split("; ").next().unwrap_or_default();
        let topic = Vec::from_iter(statement.split(": ").take(2)).join(": ");
        Self { topic, text }
    }
}

/// What is wrong with a node.
#[derive(Default)]
pub struct Findings {
    /// What makes requests fail, or has damaged data.
    pub problems: Vec<Finding>,
    /// What puts data at risk, or will make requests fail. These name no file.
    pub warnings: Vec<Finding>,
    /// The topics that a worse finding has replaced. The monitor must not log them as passed.
    pub overtaken: Vec<String>,
}

impl Health {
    /// What the monitor logs, and the status shows.
    pub(super) fn findings(&self) -> Findings {
        let catalog = self.catalog.current();
        let mut findings = Findings::default();
        findings.problems.extend(self.storage_problems().into_iter().map(Finding::from));
        findings.problems.extend(self.membership_problems(&catalog).into_iter().map(Finding::from));
        if let Some(expires) = self.setup.https_expires {
            findings.check_https(expires);
        }
        for name in catalog.volumes.keys() {
            if let Some(Err(error)) = self.volumes.get(VolumeId::of(name)) {
                findings.problems.push(format!("cannot open {name}: {error}").into());
            }
        }
        let links = self.setup.network.links();
        for volume in self.volumes.all() {
            findings.problems.extend(volume_problems(&volume));
            if volume.entitlement.check().is_ok() {
                let reach = Reach::of(&volume, &links);
                findings.check_reach(&volume, &reach);
                findings.check_storage_of_peers(&volume, &reach);
                findings.check_room(&volume);
                findings.check_copies(&volume);
                findings.check_locks(&volume);
            } else {
                findings.check_stranded_writes(&volume);
            }
        }
        let mount_errors = self.mount_statuses().into_iter().filter_map(|mount| mount.error);
        findings.problems.extend(mount_errors.map(Finding::from));
        findings
    }

    /// The problems that are logged where they arise, and so not by the monitor.
    pub(super) fn logged_problems(&self) -> Vec<String> {
        let mut problems =
            Vec::from_iter(self.mounts.lock().iter().filter_map(MountStatus::hiding));
        for hosted in self.volumes.hosted.lock().values().flatten() {
            problems.extend(hosted.replication.iter().flat_map(Replication::problems));
            problems.extend(hosted.jobs.iter().filter_map(Supervised::problem));
        }
        problems
    }

    fn storage_problems(&self) -> Vec<String> {
        let backends = &self.setup.backends;
        let trouble = self.trouble().map(|trouble| match trouble {
            (Trouble::Stalled, _) => format!("{}; accesses fail until it does", Trouble::Stalled),
            (damage @ Trouble::Damaged(_), false) => format!(
                "{damage} in `views/`, which no other node has; stop the node and move that aside, which loses its outbox, its pending transactions and what its entities have seen"
            ),
            (other, _) => {
                format!("{other}; the node starts again by itself once the disk takes writes")
            }
        });
        let has_no_room = |chunks: &Chunks| chunks.room().is_ok_and(|room| room.available == 0);
        let is_full = backends.views.room().available == 0
            || self.volumes.all().iter().any(|volume| has_no_room(&volume.server.chunks));
        let full = is_full.then(|| "the disk is full; files can be read and removed, and all goes on once there is room".to_owned());
        let quarantine = backends.quarantine.iter().filter(|path| path.exists()).map(|path| {
            format!("metadata was set aside or restored, and no space is freed while there is {path:?}; delete that once you need nothing of the old metadata and `pawl check` passes")
        });
        // The volumes share one bucket, and so most of its problems.
        let volumes = self.volumes.all();
        let buckets = volumes.iter().filter_map(|volume| volume.server.chunks.remote());
        let bucket = BTreeSet::from_iter(buckets.flat_map(|bucket| bucket.problems()));
        trouble.into_iter().chain(full).chain(quarantine).chain(bucket).collect()
    }

    fn membership_problems(&self, catalog: &Catalog) -> Vec<String> {
        let network = &self.setup.network;
        let mut problems = Vec::new();
        let links = network.links();
        if network.is_expelled() {
            let me = &network.identity().name;
            problems.push(format!(
                "this node has been removed from its cluster, and serves nothing; `pawl get --replica {me}` copies out what only its replicas have. Then stop it, and `pawl join` in a new directory if the machine is to go on"
            ));
        } else if !catalog.ready {
            let sponsor = &network.identity().sponsor;
            let failure = links.get(&sponsor.id).and_then(|link| link.failure.as_ref());
            let cause = failure.map(|cause| format!(": {cause}"));
            problems.push(format!(
                "this node has not heard from its cluster at {} yet{}; check that a member runs there, and that UDP reaches it",
                sponsor.address,
                cause.unwrap_or_default()
            ));
        }
        if self.expiry.load(Ordering::Relaxed) < wall_clock().seconds {
            problems.push("this node's certificate has expired; stop it, and run `pawl node renew` with an invite".to_owned());
        }
        for (id, Member { name, .. }) in &catalog.nodes {
            if links.get(id).is_some_and(|link| link.has_twin) {
                problems.push(format!(
                    "two machines are running as {name}; stop one, and have it join as a new node"
                ));
            }
        }
        let Topology { neighbours, bandwidth, addresses } = &self.setup.topology;
        let named = neighbours.iter().flatten().chain(bandwidth.keys()).chain(addresses.keys());
        for name in named.filter(|name| catalog.ready && catalog.node_named(name).is_none()) {
            problems.push(format!("pawl.toml names the peer {name}, which is not in the cluster; correct that, and restart the node"));
        }
        problems
    }
}

impl Findings {
    fn check_https(&mut self, expires: i64) {
        let remedy = "replace the files that `[tls]` names in pawl.toml, and restart the node";
        let left = expires.saturating_sub(wall_clock().seconds);
        if left < 0 {
            let text = format!("this node's HTTPS certificate has expired; {remedy}");
            self.problems.push(text.into());
        } else if left < HTTPS_NOTICE_DAYS * DAY {
            let hours = left / 3600;
            let time =
                if hours < 48 { format!("{hours} hours") } else { format!("{} days", hours / 24) };
            self.warnings.push(Finding {
                topic: "the HTTPS certificate is about to expire".to_owned(),
                text: format!("this node's HTTPS certificate expires in {time}; {remedy}"),
            });
        }
    }

    fn check_reach(&mut self, volume: &Volume, reach: &Reach) {
        let name = &volume.name;
        let last_replica = format!("{name} depends on one replica");
        if reach.serving_keepers == 0 {
            self.overtaken.push(last_replica.clone());
        }
        if reach.has(ReplicaState::Connecting) {
            return;
        }
        if reach.replicas.is_empty() {
            self.problems.push(format!(
                "{name} has no replica left; `pawl volume add-replica` on a full member begins it anew"
            ).into());
        } else if reach.serving_keepers == 0 {
            let files = if reach.has(ReplicaState::Up) { "all of " } else { "" };
            self.problems.push(Finding {
                topic: format!("{files}{name} cannot be served"),
                text: format!(
                    "no replica can serve {files}{name}: {}. Bring one back, or mend the network to it",
                    reach.causes()
                ),
            });
        } else if reach.serving_keepers == 1 && reach.keepers > 1 {
            self.warnings.push(Finding {
                topic: last_replica,
                text: format!(
                    "{name} is down to its last replica in reach, of {}; stop no node until another serves",
                    reach.keepers
                ),
            });
        }
    }

    /// Reports the peers that refuse writes. `storage_problems` covers this node's own disk and bucket.
    fn check_storage_of_peers(&mut self, volume: &Volume, reach: &Reach) {
        let name = &volume.name;
        let serving = reach.replicas.iter().filter(|it| it.state == ReplicaState::Up);
        let peers = serving.clone().filter(|it| it.id != volume.server.me);
        let outages = &volume.router.outages;
        let short =
            Vec::from_iter(peers.filter_map(|it| Some((&it.name, outages.shortage(it.id)?))));
        let is_every_replica = short.len() == serving.count();
        for (peer, shortage) in short {
            let topic = format!("the replica of {name} on {peer} refuses writes");
            if is_every_replica {
                let text = format!(
                    "{topic}, because {shortage}, and no other in reach takes them; they wait in this node's outbox. See `pawl status` on {peer}"
                );
                self.problems.push(Finding { topic, text });
            } else {
                let text = format!("{topic}, because {shortage}; see `pawl status` on {peer}");
                self.warnings.push(Finding { topic, text });
            }
        }
    }

    fn check_room(&mut self, volume: &Volume) {
        let Volume { name, node: me, .. } = volume;
        let Ok(running) = volume.server.replica.running() else { return };
        let backlog =
            volume.server.catch_up.backlog(&running.reader.knowledge(), &running.notice.members);
        if backlog.needs_room {
            self.problems.push(Finding {
                topic: format!("the replica of {name} here needs room"),
                text: format!(
                    "the replica of {name} here has stopped catching up{}, because the disk is full; make room, or give it up with `pawl volume remove-replica {name} {me}`",
                    Backlog { needs_room: false, ..backlog }
                ),
            });
        }
    }

    fn check_copies(&mut self, volume: &Volume) {
        let name = &volume.name;
        let (count, age) = single_copies::measure(volume);
        if age >= SINGLE_COPY_AGE {
            self.warnings.push(Finding {
                topic: format!("writes to {name} are on one disk"),
                text: format!(
                    "writes to {name} ({count}) are only on this node's disk, the oldest for {}s; keep this node until another replica has them",
                    age.as_secs()
                ),
            });
        }
    }

    fn check_locks(&mut self, volume: &Volume) {
        let name = &volume.name;
        let waits = volume.locks.statuses().into_iter().filter_map(|lock| lock.wait);
        for owner in BTreeSet::from_iter(waits.filter_map(|wait| wait.away)) {
            let topic = format!("locks in {name} wait for their owner {owner}");
            let text = format!(
                "{topic}, which does not answer; bring it back, or `pawl lock break` the files that `pawl lock list {name}` shows, or `pawl node remove {owner}` if it is gone for good"
            );
            self.warnings.push(Finding { topic, text });
        }
    }

    /// The status has no other line for a volume whose grant is revoked.
    fn check_stranded_writes(&mut self, volume: &Volume) {
        let Volume { name, node: me, .. } = volume;
        let count =
            volume.client.read(|client| client.outbox().len()) + volume.caches.saved_files();
        if volume.entitlement.is_revoked() && count > 0 {
            self.problems.push(format!(
                "writes to {name} ({count}) wait on this node, which has lost its grant; `pawl volume grant {name} {me}` on a full member lets them through"
            ).into());
        }
    }
}

/// Describes a local replica that has served the volume before, and has not caught up since it was emptied.
fn emptied(volume: &Volume) -> Option<String> {
    let name = &volume.name;
    let running = volume.server.replica.running().ok()?;
    let members = &running.notice.members;
    let knowledge = running.reader.knowledge();
    // For example, a replica that was removed and added again. The status shows its backlog instead.
    let is_being_filled = !volume.server.catch_up.backlog(&knowledge, members).is_empty()
        && members.others.0.keys().any(|&peer| !volume.router.is_down(peer));
    let is_emptied = members.service.has_included_me
        && members.scope.interest != Interest::NONE
        && knowledge.ready == Interest::NONE
        && !is_being_filled;
    is_emptied.then(|| format!(
            "the replica of {name} here has been emptied, and serves nothing until it has caught up with another; if no other has the files, restore a backup, or go on without them by `pawl volume begin-empty {name}`"
        ))
}

fn volume_problems(volume: &Volume) -> Vec<Finding> {
    let name = &volume.name;
    let forked = volume.probe_report.borrow().forked.clone();
    let mut problems = Vec::new();
    problems.extend(volume.sole_loss().or_else(|| emptied(volume)).map(Finding::from));
    if let stuck @ 1.. = volume.caches.get().map_or(0, |cache| cache.stuck_files()) {
        problems.push(Finding {
            topic: format!("writes to {name} are not stored"),
            text: format!(
                "the last writes to {stuck} files of {name} are not stored yet; the log says why"
            ),
        });
    }
    if let damaged @ 1.. = volume.server.damage.files.lock().len() {
        problems.push(Finding {
                topic: format!("files of {name} are damaged"),
                text: format!("{damaged} files of {name} are damaged here, and could not be repaired; `pawl check {name}` names them"),
            });
    }
    for (_, other) in volume.router.replicas().iter().filter(|(id, _)| forked.contains(id)) {
        problems.push(format!("{other} has updates of {name} that contradict those here; was a node cloned while it ran? See `pawl check {name}`").into());
    }
    problems
}

#[test]
fn details_and_remedies_are_no_part_of_a_topic() {
    let topic = |text: &str| Finding::from(text.to_owned()).topic;
    assert_eq!(topic("the disk is full; remove files: any"), "the disk is full");
    assert_eq!(
        topic("the bucket is unavailable: S3 error: http://host:80 took 3ms; wait"),
        "the bucket is unavailable: S3 error"
    );
}
