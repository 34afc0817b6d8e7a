//! Which of a volume's replicas can serve this node, and why the others cannot.

use std::{cmp::Reverse, collections::BTreeMap};

use pawl_storage::model::{Interest, NodeId, NodeName};

use super::ReplicaState;
use crate::{
    protocol::{backlog::Backlog, message::Refusal},
    runtime::Volume,
    transport::LinkStatus,
};

/// A volume's replicas, as this node finds them now.
pub struct Reach {
    /// The home first.
    pub replicas: Vec<Replica>,
    /// How many keepers the section has that is worst off.
    pub keepers: usize,
    /// How many of those serve.
    pub serving_keepers: usize,
}

pub struct Replica {
    pub id: NodeId,
    pub name: NodeName,
    pub state: ReplicaState,
    /// Why it does not serve, if that is known.
    pub refusal: Option<Refusal>,
}

impl Replica {
    /// What it has left, if it is catching up.
    pub fn backlog(&self) -> Option<Backlog> {
        if let Some(Refusal::CatchingUp(backlog)) = self.refusal { Some(backlog) } else { None }
    }
}

impl Reach {
    pub fn of(volume: &Volume, links: &BTreeMap<NodeId, LinkStatus>) -> Self {
        let members = volume.router.replicas();
        let replicas = Vec::from_iter(members.into_iter().map(|(id, name)| {
            let outcome = match links.get(&id) {
                _ if id == volume.server.me => Some(local_outcome(volume)),
                link => remote_outcome(volume, id, link),
            };
            let state = match &outcome {
                None => ReplicaState::Connecting,
                Some(Ok(())) => ReplicaState::Up,
                Some(Err(Refusal::Unreachable(_) | Refusal::Late)) => ReplicaState::Down,
                Some(Err(Refusal::NotReady | Refusal::CatchingUp(_))) => ReplicaState::CatchingUp,
                Some(Err(_)) => ReplicaState::Failing,
            };
            Replica { id, name, state, refusal: outcome.and_then(Result::err) }
        }));

        let roster = volume.router.roster();
        let count = |section| {
            let keepers = replicas.iter().filter(|it| roster.of(it.id).keeps(section));
            (keepers.clone().filter(|it| it.state == ReplicaState::Up).count(), keepers.count())
        };
        let each = Vec::from_iter(volume.router.sections().ids().map(count));
        let worst = each.into_iter().min_by_key(|&(serving, all)| (serving, Reverse(all)));
        let (serving_keepers, keepers) = worst.unwrap_or_default();
        Self { replicas, keepers, serving_keepers }
    }

    /// Whether some replica is in `state`.
    pub fn has(&self, state: ReplicaState) -> bool {
        self.replicas.iter().any(|replica| replica.state == state)
    }

    /// Says why each replica that does not serve fails to.
    pub fn causes(&self) -> String {
        let each = self
            .replicas
            .iter()
            .filter_map(|it| Some(format!("{} {}", it.name, it.refusal.as_ref()?)));
        Vec::from_iter(each).join(", and ")
    }
}

/// The local replica is looked at directly, since its last probe may be seconds old.
fn local_outcome(volume: &Volume) -> Result<(), Refusal> {
    let (server, running) = (&volume.server, volume.server.running()?);
    let ledger = running.reader.ledger();
    if ledger.ready == Interest::NONE {
        return Err(Refusal::CatchingUp(server.catch_up.backlog(&ledger, &running.news.members)));
    }
    match volume.router.outages.refusal(server.me) {
        Some(refusal @ (Refusal::Late | Refusal::Failed(_))) => Err(refusal),
        _ => Ok(()),
    }
}

/// `None` while the first connection is being made. A lost connection shows before the probes have missed the replica.
fn remote_outcome(
    volume: &Volume,
    replica: NodeId,
    link: Option<&LinkStatus>,
) -> Option<Result<(), Refusal>> {
    if let Some(LinkStatus { connected: false, failure: Some(cause), .. }) = link {
        return Some(Err(Refusal::Unreachable(cause.clone())));
    }
    if volume.router.is_down(replica) {
        return Some(Err(volume.router.outages.refusal(replica).unwrap_or(Refusal::Late)));
    }
    link.is_some_and(|link| link.connected).then_some(Ok(()))
}
