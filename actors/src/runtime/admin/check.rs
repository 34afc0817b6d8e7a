//! `pawl check`: scrubbing every replica at full speed, and comparing them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use pawl_storage::{
    model::{NodeId, NodeName, SectionId},
    replica::{Digest, Position},
};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::{
    protocol::message::{Call, Refusal, Scrub, Summarize, Unreached},
    runtime::{LEAST_WAIT, Volume},
};

/// A replica that still answers probes gets this long to read all its metadata.
const CALL_TIMEOUT: Duration = Duration::from_secs(3600);
const SYNC_WAIT: Duration = Duration::from_secs(10);

/// About how many bytes of paths name the damaged files of each replica.
const MAX_NAMED_BYTES: usize = 512 << 10;

/// What a check has found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Checked {
    /// On each replica.
    pub replicas: Vec<CheckedReplica>,
    /// The sections, by path, in which replicas with the same updates differ, with the groups of those that agree.
    pub divergent: BTreeMap<String, BTreeSet<Vec<NodeName>>>,
    /// Why it could not tell whether they do.
    pub undecided: Option<String>,
    /// What a replica may have lost, and no other has.
    pub loss: Option<String>,
}

/// What it has found on one replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckedReplica {
    /// Its node.
    pub node: NodeName,
    /// How much was read.
    pub bytes: u64,
    /// How many chunks were repaired.
    pub repaired: u64,
    /// The first of the files that could not be.
    pub damaged: BTreeSet<String>,
    /// Whether there are more of those.
    pub has_more_damaged: bool,
    /// What it may have lost with its metadata, if no other replica can bring that back.
    pub loss: Option<String>,
    /// The first of the names that no path leads to.
    pub unreachable: Vec<String>,
    /// Why it was not read to its end.
    pub error: Option<String>,
}

type Digests = BTreeMap<SectionId, BTreeMap<NodeName, Digest>>;

impl Volume {
    /// Checks the volume, and tells `progress` of the bytes that are read.
    pub async fn check(self: &Arc<Self>, progress: &(dyn Fn(u64) + Sync)) -> Checked {
        let members = self.router.replicas();
        let replicas = join_all(
            members.iter().map(|(id, node)| self.check_replica(*id, node.clone(), progress)),
        )
        .await;
        let answering = Vec::from_iter(
            members
                .into_iter()
                .zip(&replicas)
                .filter(|(_, it)| it.error.is_none())
                .map(|(member, _)| member),
        );
        let loss = replicas.iter().find_map(|it| it.loss.clone());
        let checked = Checked { replicas, loss, ..Checked::default() };
        match self.compare(&answering).await {
            Ok(divergent) => Checked { divergent, ..checked },
            Err(reason) => Checked { undecided: Some(reason), ..checked },
        }
    }

    async fn check_replica(
        &self,
        replica: NodeId,
        node: NodeName,
        progress: &(dyn Fn(u64) + Sync),
    ) -> CheckedReplica {
        let mut checked = self.scrub_whole(replica, node, progress).await;
        if checked.error.is_none() {
            match self.ask_patiently(replica, Unreached).await {
                Ok(slots) => checked.unreachable.extend(slots.iter().map(|it| it.name.to_string())),
                Err(refusal) => checked.error = Some(refusal.to_string()),
            }
        }
        checked
    }

    pub(crate) async fn scrub_whole(
        &self,
        replica: NodeId,
        node: NodeName,
        progress: &(dyn Fn(u64) + Sync),
    ) -> CheckedReplica {
        let mut checked = CheckedReplica {
            node,
            bytes: 0,
            repaired: 0,
            damaged: BTreeSet::new(),
            has_more_damaged: false,
            loss: None,
            unreachable: Vec::new(),
            error: None,
        };
        let (mut next, mut named_bytes) = (Some(Position::START), 0);
        while let Some(from) = next.take() {
            match self.ask_patiently(replica, Scrub(from)).await {
                Err(refusal) => checked.error = Some(refusal.to_string()),
                Ok(step) => {
                    let paths = step.damaged.iter().map(|(section, path)| {
                        self.router.sections().whole_path(*section, path).to_string()
                    });
                    for path in paths {
                        named_bytes += path.len();
                        checked.has_more_damaged = named_bytes > MAX_NAMED_BYTES;
                        if !checked.has_more_damaged {
                            checked.damaged.insert(path);
                        }
                    }
                    checked.loss = step.loss;
                    (checked.bytes, checked.repaired, next) =
                        (checked.bytes + step.bytes, checked.repaired + step.repaired, step.next);
                    progress(step.bytes);
                }
            }
        }
        checked
    }

    /// A part in which replicas differ may only be on its way. It is not, if no replica's digest of it changes across a sync.
    /// So parts that are being written all the time are not compared.
    async fn compare(
        self: &Arc<Self>,
        replicas: &[(NodeId, NodeName)],
    ) -> Result<BTreeMap<String, BTreeSet<Vec<NodeName>>>, String> {
        let (mut before, mut divergent) = (self.digests(replicas).await?, BTreeMap::new());
        for _ in 0..2 {
            if before.values().all(|each| BTreeSet::from_iter(each.values()).len() <= 1) {
                break;
            }
            self.sync(SYNC_WAIT).await.map_err(|error| error.to_string())?;
            let after = self.digests(replicas).await?;
            for (section, each) in &after {
                let parts = 0..each.values().map(Vec::len).min().unwrap_or(0);
                let groups = |each: &BTreeMap<NodeName, Digest>, part| {
                    let mut groups = BTreeMap::<_, Vec<_>>::new();
                    each.iter().for_each(|(node, digest)| {
                        groups.entry(digest.get(part).copied()).or_default().push(node.clone())
                    });
                    groups
                };
                let is_lasting = |&part: &usize| {
                    groups(each, part).len() > 1
                        && before
                            .get(section)
                            .is_some_and(|old| groups(old, part) == groups(each, part))
                };
                let path = self.router.sections().path(*section).to_string();
                divergent.extend(
                    parts
                        .into_iter()
                        .find(is_lasting)
                        .map(|part| (path, groups(each, part).into_values().collect())),
                );
            }
            before = after;
        }
        Ok(divergent)
    }

    async fn digests(&self, replicas: &[(NodeId, NodeName)]) -> Result<Digests, String> {
        let (roster, sections, mut digests) =
            (self.router.roster(), Vec::from_iter(self.router.sections().ids()), Digests::new());
        for section in sections {
            let holders = Vec::from_iter(
                replicas.iter().filter(|(id, _)| roster.of(*id).interest.has(section)),
            );
            let replies =
                join_all(holders.iter().map(|(id, _)| self.ask_patiently(*id, Summarize(section))))
                    .await;
            for ((_, node), reply) in holders.into_iter().zip(replies) {
                digests
                    .entry(section)
                    .or_default()
                    .insert(node.clone(), reply.map_err(|refusal| format!("{node} {refusal}"))?);
            }
        }
        Ok(digests)
    }

    async fn ask_patiently<C: Call>(&self, replica: NodeId, call: C) -> Result<C::Reply, Refusal> {
        let given_up = async {
            sleep(5 * LEAST_WAIT).await;
            while !self.router.is_down(replica) {
                sleep(LEAST_WAIT).await;
            }
        };
        tokio::select! {
            reply = self.call(replica, call) => reply,
            _ = timeout(CALL_TIMEOUT, given_up) => Err(Refusal::Late),
        }
    }
}
