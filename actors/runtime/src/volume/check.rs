//! `pawl check`: scrubbing every replica at full speed, and comparing them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures_util::future::join_all;
use pawl_protocol::message::{Call, Refusal, Scrub, Summarize, Unreached};
use pawl_storage::{
    model::{NodeId, NodeName, SectionId},
    replica::{Digest, Position},
};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Volume;
use crate::timing::LEAST_WAIT;

/// A replica that still answers probes gets this long to read all its metadata.
const CALL_TIMEOUT: Duration = Duration::from_secs(3600);
const SYNC_WAIT: Duration = Duration::from_secs(10);

/// About how many bytes of paths name the damaged files of each replica.
const MAX_NAMED_BYTES: usize = 512 << 10;

/// What a check has found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Checked {
    /// The findings on each replica.
    pub replicas: Vec<CheckedReplica>,
    /// The sections, by path, in which replicas with the same updates differ, with the groups of replicas that agree.
    pub divergent: BTreeMap<String, BTreeSet<Vec<NodeName>>>,
    /// Why the replicas could not be compared.
    pub undecided: Option<String>,
    /// What a replica may have lost, and no other has.
    pub loss: Option<String>,
}

/// What a check has found on one replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckedReplica {
    /// Its node.
    pub node: NodeName,
    /// How much was read.
    pub bytes: u64,
    /// How many chunks were repaired.
    pub repaired: u64,
    /// The first few files that could not be repaired.
    pub damaged: BTreeSet<String>,
    /// Whether more files are damaged than are listed.
    pub has_more_damaged: bool,
    /// What it may have lost with its metadata, if no other replica can bring that back.
    pub loss: Option<String>,
    /// The first of the names that no path leads to.
    pub unreachable: Vec<String>,
    /// Why it was not read to its end.
    pub error: Option<String>,
}

type Divergent = BTreeMap<String, BTreeSet<Vec<NodeName>>>;
type Digests = BTreeMap<SectionId, BTreeMap<NodeName, Digest>>;

impl Volume {
    /// Checks the volume, and calls `progress` with the bytes read in each step.
    pub async fn check(&self, progress: &(dyn Fn(u64) + Sync)) -> Checked {
        let members = self.router.replicas();
        let check = async |id: NodeId, node: NodeName| {
            let mut checked = self.scrub_whole(id, node, progress).await;
            if checked.error.is_none() {
                match self.ask_while_up(id, Unreached).await {
                    Ok(slots) => {
                        checked.unreachable.extend(slots.iter().map(|it| it.name.to_string()))
                    }
                    Err(refusal) => checked.error = Some(refusal.to_string()),
                }
            }
            checked
        };
        let replicas = join_all(members.iter().map(|(id, node)| check(*id, node.clone()))).await;
        let answering = members.into_iter().zip(&replicas).filter(|(_, it)| it.error.is_none());
        let answering = Vec::from_iter(answering.map(|(member, _)| member));
        let loss = replicas.iter().find_map(|it| it.loss.clone());
        match self.compare(&answering).await {
            Ok(divergent) => Checked { replicas, divergent, undecided: None, loss },
            Err(reason) => {
                Checked { replicas, undecided: Some(reason), loss, ..Checked::default() }
            }
        }
    }

    /// Scrubs `replica` from start to end, step by step. A failure ends the scrub, and is reported in the result.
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
        let mut next = Some(Position::START);
        let mut named_bytes = 0;
        while let Some(from) = next.take() {
            match self.ask_while_up(replica, Scrub(from)).await {
                Err(refusal) => checked.error = Some(refusal.to_string()),
                Ok(step) => {
                    for (section, path) in &step.damaged {
                        let path = self.router.sections().whole_path(*section, path).to_string();
                        named_bytes += path.len();
                        checked.has_more_damaged = named_bytes > MAX_NAMED_BYTES;
                        if !checked.has_more_damaged {
                            checked.damaged.insert(path);
                        }
                    }
                    checked.loss = step.loss;
                    checked.bytes += step.bytes;
                    checked.repaired += step.repaired;
                    next = step.next;
                    progress(step.bytes);
                }
            }
        }
        checked
    }

    /// Returns the sections in which the replicas diverge. A difference may only be an update on its way, so a part counts only
    /// if no replica's digest of it changes across a sync. Parts that are written all the time are therefore not compared.
    async fn compare(&self, replicas: &[(NodeId, NodeName)]) -> Result<Divergent, String> {
        let mut before = self.digests(replicas).await?;
        let mut divergent = BTreeMap::new();
        for _ in 0..2 {
            if before.values().all(|each| BTreeSet::from_iter(each.values()).len() <= 1) {
                break;
            }
            self.sync(SYNC_WAIT).await.map_err(|error| error.to_string())?;
            let after = self.digests(replicas).await?;
            for (section, each) in &after {
                let Some(old) = before.get(section) else { continue };
                let group_by_part = |digests: &BTreeMap<NodeName, Digest>, part: usize| {
                    let mut groups = BTreeMap::<_, Vec<_>>::new();
                    for (node, digest) in digests {
                        groups.entry(digest.get(part).copied()).or_default().push(node.clone());
                    }
                    groups
                };
                let parts = 0..each.values().map(Vec::len).min().unwrap_or(0);
                let mut groups =
                    parts.map(|part| (group_by_part(old, part), group_by_part(each, part)));
                if let Some((_, lasting)) = groups.find(|(old, new)| new.len() > 1 && old == new) {
                    let path = self.router.sections().path(*section).to_string();
                    divergent.insert(path, lasting.into_values().collect());
                }
            }
            before = after;
        }
        Ok(divergent)
    }

    async fn digests(&self, replicas: &[(NodeId, NodeName)]) -> Result<Digests, String> {
        let membership = self.router.membership();
        let sections = Vec::from_iter(self.router.sections().ids());
        let mut digests = Digests::new();
        for section in sections {
            let holds = |id: &NodeId| membership.of(*id).interest.has(section);
            let holders = Vec::from_iter(replicas.iter().filter(|(id, _)| holds(id)));
            let replies = holders.iter().map(|(id, _)| self.ask_while_up(*id, Summarize(section)));
            let replies = join_all(replies).await;
            for ((_, node), reply) in holders.into_iter().zip(replies) {
                let digest = reply.map_err(|refusal| format!("{node} {refusal}"))?;
                digests.entry(section).or_default().insert(node.clone(), digest);
            }
        }
        Ok(digests)
    }

    /// Makes a call that may take very long. Gives up once the probes find `replica` down, or after [`CALL_TIMEOUT`].
    async fn ask_while_up<C: Call>(&self, replica: NodeId, call: C) -> Result<C::Reply, Refusal> {
        let ask = async {
            if replica != self.server.me {
                return self.server.call(replica, call).await;
            }
            C::reply(self.serve(replica, call.into()).await?).ok_or(Refusal::mismatched_reply())
        };
        let given_up = async {
            sleep(5 * LEAST_WAIT).await;
            while !self.router.is_down(replica) {
                sleep(LEAST_WAIT).await;
            }
        };
        tokio::select! {
            reply = ask => reply,
            _ = timeout(CALL_TIMEOUT, given_up) => Err(Refusal::Late),
        }
    }
}
