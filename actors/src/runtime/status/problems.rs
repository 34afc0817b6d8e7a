//! What is wrong with a node, each with what to do about it.

use std::{collections::BTreeSet, sync::atomic::Ordering, time::Duration};

use pawl_storage::{
    backend::Trouble,
    model::{Interest, VolumeId},
};

use super::{MountStatus, ReplicaState, reach::Reach, single_copies};
use crate::{
    protocol::{backlog::Backlog, catalog::Catalog, roster::Portion},
    runtime::{Host, Topology, Volume, tasks::supervisor::Supervised, wall_clock},
};

/// Replication takes a moment, so a write that is on one disk is no cause for a warning until it is this old.
const SINGLE_COPY_AGE: Duration = Duration::from_secs(10);
/// How long before the HTTPS certificate expires that is a warning.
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
    /// The topics that go unsaid because something worse is said instead. They have not passed.
    pub overtaken: Vec<String>,
}

impl Host {
    /// What the monitor logs, and the status shows.
    pub(super) fn findings(&self) -> Findings {
        let catalog = self.catalog.borrow().clone();
        let mut findings = Findings::default();
        findings.problems.extend(self.storage_problems().into_iter().map(Finding::from));
        findings.problems.extend(self.membership_problems(&catalog).into_iter().map(Finding::from));
        if let Some(expires) = self.setup.https_expires {
            findings.check_https(expires);
        }
        for name in catalog.volumes.keys() {
            if let Some(Err(error)) = self.hosted(VolumeId::of(name)) {
                findings.problems.push(format!("cannot open {name}: {error}").into());
            }
        }
        let links = self.setup.network.links();
        for volume in self.volumes() {
            findings.problems.extend(volume.problems());
            if volume.entitlement.check().is_ok() {
                let reach = Reach::of(&volume, &links);
                findings.check_reach(&volume, &reach);
                findings.check_storage_of_peers(&volume, &reach);
                findings.check_room(&volume);
                findings.check_copies(&volume);
            } else {
                findings.check_stranded_writes(&volume);
            }
        }
        let mount_errors = self.mount_statuses().into_iter().filter_map(|mount| mount.error);
        findings.problems.extend(mount_errors.map(Finding::from));
        findings
    }

    /// The other problems. These are logged at once, where they arise.
    pub(super) fn logged_problems(&self) -> Vec<String> {
        let mut problems =
            Vec::from_iter(self.mounts.lock().iter().filter_map(MountStatus::hiding));
        let actors = self.actors.lock();
        let volumes = || actors.volumes.values().flatten();
        let replications = volumes().flat_map(|hosted| &hosted.replication).chain(&actors.system);
        problems.extend(replications.flat_map(|replication| replication.problems()));
        problems.extend(
            volumes()
                .flat_map(|hosted| &hosted.jobs)
                .chain(&actors.jobs)
                .filter_map(Supervised::problem),
        );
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
        let is_full = |volume: &std::sync::Arc<Volume>| {
            volume.server.chunks.room().is_ok_and(|room| room.available == 0)
        };
        let full = (backends.views.room().available == 0 || self.volumes().iter().any(is_full))
            .then(|| "the disk is full; files can be read and removed, and all goes on once there is room".to_owned());
        let quarantine = backends.quarantine.iter().filter(|path| path.exists()).map(|path| {
            format!("metadata was set aside or restored, and no space is freed while there is {path:?}; delete that once you need nothing of the old metadata and `pawl check` passes")
        });
        // The volumes share one bucket, and so most of its problems.
        let volumes = self.volumes();
        let buckets = volumes.iter().filter_map(|volume| volume.server.chunks.remote());
        let bucket = BTreeSet::from_iter(buckets.flat_map(|bucket| bucket.problems()));
        trouble.into_iter().chain(full).chain(quarantine).chain(bucket).collect()
    }

    fn membership_problems(&self, catalog: &Catalog) -> Vec<String> {
        let (network, mut problems) = (&self.setup.network, Vec::new());
        let links = network.links();
        if network.is_expelled() {
            let me = &network.identity().name;
            problems.push(format!(
                "this node has been removed from its cluster, and serves nothing; `pawl get --replica {me}` copies out what only its replicas have. Then stop it, and `pawl join` in a new directory if the machine is to go on"
            ));
        } else if !catalog.ready {
            let sponsor = &network.identity().sponsor;
            let cause = links
                .get(&sponsor.id)
                .and_then(|link| link.failure.as_ref())
                .map(|cause| format!(": {cause}"));
            problems.push(format!(
                "this node has not heard from its cluster at {} yet{}; check that a member runs there, and that UDP reaches it",
                sponsor.address,
                cause.unwrap_or_default()
            ));
        }
        if self.expiry.load(Ordering::Relaxed) < wall_clock().seconds {
            problems.push("this node's certificate has expired; stop it, and run `pawl node renew` with an invite".to_owned());
        }
        let twins =
            catalog.nodes.iter().filter(|(id, _)| links.get(id).is_some_and(|link| link.has_twin));
        problems.extend(twins.map(|(_, twin)| {
            format!(
                "two machines are running as {}; stop one, and have it join as a new node",
                twin.name
            )
        }));
        let Topology { neighbours, bandwidth, addresses } = &self.setup.topology;
        let named = neighbours.iter().flatten().chain(bandwidth.keys()).chain(addresses.keys());
        let unknown = named.filter(|name| catalog.ready && catalog.node_named(name).is_none());
        problems.extend(
            unknown.map(|name| {
                format!("pawl.toml names the peer {name}, which is not in the cluster; correct that, and restart the node")
            }),
        );
        problems
    }
}

impl Findings {
    fn check_https(&mut self, expires: i64) {
        let remedy = "replace the files that `[tls]` names in pawl.toml, and restart the node";
        let left = expires.saturating_sub(wall_clock().seconds);
        if left < 0 {
            self.problems
                .push(format!("this node's HTTPS certificate has expired; {remedy}").into());
        } else if left < HTTPS_NOTICE_DAYS * DAY {
            let hours = left / 3600;
            let time = match hours {
                ..48 => format!("{hours} hours"),
                _ => format!("{} days", hours / 24),
            };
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

    /// This node's own disk and bucket have problems of their own.
    fn check_storage_of_peers(&mut self, volume: &Volume, reach: &Reach) {
        let name = &volume.name;
        let serving = reach.replicas.iter().filter(|it| it.state == ReplicaState::Up);
        let peers = serving.clone().filter(|it| it.id != volume.server.me);
        let short = Vec::from_iter(
            peers.filter_map(|it| Some((&it.name, volume.router.outages.shortage(it.id)?))),
        );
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
        let (name, me) = (&volume.name, &volume.node);
        let Ok(running) = volume.server.running() else { return };
        let backlog =
            volume.server.catch_up.backlog(&running.reader.ledger(), &running.news.members);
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
        let (name, (count, age)) = (&volume.name, single_copies::measure(volume));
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

    /// The status has no other line for a volume whose grant is revoked.
    fn check_stranded_writes(&mut self, volume: &Volume) {
        let (name, me) = (&volume.name, &volume.node);
        let count =
            volume.client.read(|client| client.outbox().len()) + volume.mounts.saved_files();
        if volume.entitlement.is_revoked() && count > 0 {
            self.problems.push(format!(
                "writes to {name} ({count}) wait on this node, which has lost its grant; `pawl volume grant {name} {me}` on a full member lets them through"
            ).into());
        }
    }
}

impl Volume {
    /// What has been lost with this node's metadata, if no other replica can bring it back.
    pub(crate) fn sole_loss(&self) -> Option<String> {
        let (name, running) = (&self.name, self.server.running().ok()?);
        let (members, ledger) = (&running.news.members, running.reader.ledger());
        let quarantine = self.host.upgrade()?.setup.backends.quarantine.clone();
        if members.portion != Portion::FULL
            || members.others.0.values().any(|it| *it == Portion::FULL)
        {
            None
        } else if ledger.is_salvaged && ledger.ready != Interest::All {
            Some(format!("the only full replica of {name} could not be read; restore a backup"))
        } else {
            quarantine.filter(|path| path.exists()).map(|path| format!(
                "{name} has no other full replica, so its last writes may be only in the metadata that was set aside, or in a backup; delete {path:?} to go on without them"
            ))
        }
    }

    /// What to say of a local replica that has served the volume before, and has not caught up since it was emptied.
    fn emptied(&self) -> Option<String> {
        let (name, running) = (&self.name, self.server.running().ok()?);
        let members = &running.news.members;
        let ledger = running.reader.ledger();
        // Such as one that was given up and added again. The status says how much it has left.
        let is_being_filled = !self.server.catch_up.backlog(&ledger, members).is_empty()
            && members.others.0.keys().any(|&peer| !self.router.is_down(peer));
        let is_emptied = members.service.has_included_me
            && members.portion.interest != Interest::NONE
            && ledger.ready == Interest::NONE
            && !is_being_filled;
        is_emptied.then(|| format!(
            "the replica of {name} here has been emptied, and serves nothing until it has caught up with another; if no other has the files, restore a backup, or go on without them by `pawl volume begin-empty {name}`"
        ))
    }

    fn problems(&self) -> Vec<Finding> {
        let (name, forked, mut problems) =
            (&self.name, self.probe_report.borrow().forked.clone(), Vec::new());
        problems.extend(self.sole_loss().or_else(|| self.emptied()).map(Finding::from));
        if let stuck @ 1.. = self.mounts.stuck_files() {
            problems.push(Finding {
                topic: format!("writes to {name} are not stored"),
                text: format!(
                    "the last writes to {stuck} files of {name} are not stored yet; the log says why"
                ),
            });
        }
        if let damaged @ 1.. = self.server.damage.files.lock().len() {
            problems.push(Finding {
                topic: format!("files of {name} are damaged"),
                text: format!("{damaged} files of {name} are damaged here, and could not be repaired; `pawl check {name}` names them"),
            });
        }
        for (_, other) in self.router.replicas().iter().filter(|(id, _)| forked.contains(id)) {
            problems.push(format!("{other} has updates of {name} that contradict those here; was a node cloned while it ran? See `pawl check {name}`").into());
        }
        problems
    }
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
