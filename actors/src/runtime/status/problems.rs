//! What is wrong with a node, each with what to do about it.

use std::{collections::BTreeSet, sync::atomic::Ordering};

use pawl_storage::{backend::Trouble, model::Interest};

use crate::{
    protocol::{catalog::Catalog, roster::Portion},
    runtime::{Host, Topology, Volume, tasks::supervisor::Supervised, wall_clock},
};

impl Host {
    pub(super) fn problems(&self, catalog: &Catalog) -> Vec<String> {
        let mut problems = self.storage_problems();
        problems.append(&mut self.membership_problems(catalog));
        problems.extend(self.volumes().iter().flat_map(|volume| volume.problems()));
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
            problems.push("this node has been removed from its cluster; its files can be read, and it takes no writes".to_owned());
        } else if !catalog.ready {
            let sponsor = &network.identity().sponsor;
            let cause = links
                .get(&sponsor.id)
                .and_then(|link| link.failure.as_ref())
                .map(|cause| format!(": {cause}"));
            problems.push(format!(
                "has not heard from its cluster at {} yet{}; check that a member runs there, and that UDP reaches it",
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
        let is_emptied = members.service.has_included_me
            && members.portion.interest != Interest::NONE
            && running.reader.ledger().ready == Interest::NONE;
        is_emptied.then(|| format!(
            "the replica of {name} here has been emptied, and serves nothing until it has caught up with another; if no other has the files, restore a backup, or go on without them by `pawl volume begin-empty {name}`"
        ))
    }

    fn problems(&self) -> Vec<String> {
        let (name, forked, mut problems) = (&self.name, self.forked.lock().clone(), Vec::new());
        problems.extend(self.sole_loss().or_else(|| self.emptied()));
        if let stuck @ 1.. = self.mounts.stuck_files() {
            problems.push(format!(
                "the last writes to {stuck} files of {name} are not stored yet; the log says why"
            ));
        }
        if let damaged @ 1.. = self.server.damage.files.lock().len() {
            problems.push(format!("{damaged} files of {name} are damaged here, and could not be repaired; `pawl check {name}` names them"));
        }
        for (_, other) in self.replicas.lock().iter().filter(|(id, _)| forked.contains(id)) {
            problems.push(format!("{other} has updates of {name} that contradict those here; was a node cloned while it ran? See `pawl check {name}`"));
        }
        problems
    }
}
