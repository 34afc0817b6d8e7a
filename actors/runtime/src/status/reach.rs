//! Which of a volume's replicas can serve this node, and why the others cannot.

use std::{cmp::Reverse, collections::BTreeMap};

use pawl_protocol::{backlog::Backlog, message::Refusal};
use pawl_storage::model::{Interest, NodeId, NodeName};

use crate::{network::LinkStatus, report::shapes::ReplicaState, volume::Volume};

pub type Links = BTreeMap<NodeId, LinkStatus>;

/// A volume's replicas, as this node finds them now.
pub struct Reach {
    /// The home first.
    pub replicas: Vec<Replica>,
    /// The number of keepers of the section with the fewest that serve.
    pub keepers: usize,
    /// How many of that section's keepers serve.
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
    /// What the replica still has to receive, if it is catching up.
    pub fn backlog(&self) -> Option<Backlog> {
        if let Some(Refusal::CatchingUp(backlog)) = self.refusal { Some(backlog) } else { None }
    }
}

impl Reach {
    pub fn of(volume: &Volume, links: &Links) -> Self {
        let members = volume.router.replicas();
        let replicas = Vec::from_iter(members.into_iter().map(|(id, name)| {
            let is_local = id == volume.server.me;
            let outcome = if is_local {
                Some(local_outcome(volume))
            } else {
                remote_outcome(volume, id, links)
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

        let membership = volume.router.membership();
        let count = |section| {
            let keepers = replicas.iter().filter(|it| membership.of(it.id).keeps(section));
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
        let cause = |it: &Replica| Some(format!("{} {}", it.name, it.refusal.as_ref()?));
        Vec::from_iter(self.replicas.iter().filter_map(cause)).join(", and ")
    }
}

/// The local replica is looked at directly, since its last probe may be seconds old.
fn local_outcome(volume: &Volume) -> Result<(), Refusal> {
    let server = &volume.server;
    let running = server.replica.running()?;
    let knowledge = running.reader.knowledge();
    if knowledge.ready == Interest::NONE {
        let backlog = server.catch_up.backlog(&knowledge, &running.notice.members);
        return Err(Refusal::CatchingUp(backlog));
    }
    match volume.router.outages.refusal(server.me) {
        Some(refusal @ (Refusal::Late | Refusal::Failed(_))) => Err(refusal),
        _ => Ok(()),
    }
}

/// `None` while the first connection is being made. A lost connection shows before the probes have missed the replica.
fn remote_outcome(volume: &Volume, replica: NodeId, links: &Links) -> Option<Result<(), Refusal>> {
    let link = links.get(&replica);
    if let Some(LinkStatus { connected: false, failure: Some(cause), .. }) = link {
        return Some(Err(Refusal::Unreachable(cause.clone())));
    }
    if volume.router.is_down(replica) {
        return Some(Err(volume.router.outages.refusal(replica).unwrap_or(Refusal::Late)));
    }
    link.is_some_and(|link| link.connected).then_some(Ok(()))
}
