//! Members, addresses and volume locations (thesis §3.3).
//!
//! They are kept in the system volume, of which every full member has a replica. Each fact is a file of
//! its own, so concurrent changes merge as files do.

mod bearer;
mod fact;

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    codec,
    model::{EntityName, Interest, NodeId, NodeName, Vector, VolumeName},
};

pub use self::{
    bearer::{Bearer, BearerId},
    fact::{CatalogChange, Fact, Graft, Member},
};
use super::{
    acknowledgement::{Service, Standing},
    home::Home,
    locks::LockPolicy,
    membership::{Membership, ReplicaScope},
    sections::{MAX_SECTIONS, Section},
};

/// Size limits on what a restricted node may record: its own entry, and a section at the deepest path.
const MAX_MEMBER_BYTES: usize = 1024;
const MAX_SECTION_BYTES: usize = 64 << 10;

/// Where one volume is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// The nodes that have or had a replica, the first home first.
    pub replicas: Vec<NodeId>,
    /// Each replica's scope, and how it got that scope.
    pub scopes: BTreeMap<NodeId, (Standing, ReplicaScope)>,
    /// The volume's sections, except the root.
    pub sections: Vec<Section>,
    /// The nodes that were removed while they had a replica.
    pub lost: BTreeSet<NodeId>,
    /// The nodes whose replicas have served it.
    served_by: BTreeSet<NodeId>,
    /// The lost nodes after whose loss a full replica has served the volume.
    outlived: BTreeSet<NodeId>,
    home: Option<Home>,
    lock_policy: Option<LockPolicy>,
}

impl Location {
    /// Its home.
    pub fn home(&self) -> Home {
        let first = self.replicas.first().copied().unwrap_or(NodeId([0; 8]));
        self.home.clone().unwrap_or(Home::first(first))
    }

    /// What becomes of a lock whose owner is away.
    pub fn lock_policy(&self) -> LockPolicy {
        self.lock_policy.unwrap_or_default()
    }

    /// Which replicas have served the volume, from the point of view of `node`.
    pub fn service(&self, node: NodeId) -> Service {
        Service {
            has_begun: !self.served_by.is_empty(),
            has_included_me: self.served_by.contains(&node),
            is_interrupted: !self.lost.is_subset(&self.outlived),
        }
    }

    /// The [`Fact::Served`] that `node` still has to record, once its replica of `volume` serves its whole scope.
    pub fn unrecorded_service(&self, volume: &VolumeName, node: NodeId) -> Option<Fact> {
        let service = self.service(node);
        let is_full = *self.membership().of(node) == ReplicaScope::FULL;
        let outlived = if is_full { self.lost.clone() } else { BTreeSet::new() };
        (!service.has_included_me || (is_full && service.is_interrupted))
            .then(|| Fact::Served(volume.clone(), node, outlived))
    }

    /// Chooses the next home, if the present home's node has been removed.
    pub fn successor(&self) -> Option<Home> {
        let home = self.home();
        if !self.lost.contains(&home.node) {
            return None;
        }
        let membership = self.membership();
        let is_full = |id: &NodeId| *membership.of(*id) == ReplicaScope::FULL;
        Some(home.next(self.members().into_iter().find(is_full)?, Vector::default()))
    }

    /// Which replica holds what.
    pub fn membership(&self) -> Membership {
        let held = self.scopes.iter().filter(|(_, (_, scope))| scope.interest != Interest::NONE);
        Membership(held.map(|(&id, (_, scope))| (id, scope.clone())).collect())
    }

    /// The nodes that have a replica now, the home first.
    pub fn members(&self) -> Vec<NodeId> {
        let membership = self.membership();
        let home = self.home().node;
        let mut members = self.replicas.clone();
        members.retain(|id| membership.0.contains_key(id));
        members.sort_by_key(|&id| id != home);
        members
    }

    /// Records the scope of `node`. Concurrent facts never narrow it, since it may have the only copy of something.
    fn place(&mut self, node: NodeId, standing: Standing, scope: ReplicaScope) {
        if standing != Standing::Reshaped && !self.replicas.contains(&node) {
            self.replicas.push(node);
        }
        let (old_standing, old) = self.scopes.entry(node).or_insert((standing, scope.clone()));
        match (*old_standing, standing) {
            (Standing::Added, Standing::Added) => {
                *old = ReplicaScope {
                    interest: old.interest.joined(&scope.interest),
                    cache: old.cache.zip(scope.cache).map(|(one, other)| one.max(other)),
                }
            }
            (Standing::Reshaped, _) | (Standing::Founder, Standing::Added) => {}
            _ => (*old_standing, *old) = (standing, scope),
        }
    }
}

/// What one node knows of its cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    /// Whether this node has heard from the cluster at all.
    pub ready: bool,
    /// The members.
    pub nodes: BTreeMap<NodeId, Member>,
    /// The volumes.
    pub volumes: BTreeMap<VolumeName, Location>,
    /// The tokens for HTTP that are in force.
    pub bearers: BTreeMap<BearerId, Bearer>,
    /// The nodes that share each entity, its coordinator first.
    pub shared: BTreeMap<(VolumeName, EntityName), Vec<NodeId>>,
    /// The graft points.
    pub grafts: BTreeSet<Graft>,
    /// The volumes that restricted nodes may use.
    pub grants: BTreeSet<(VolumeName, NodeId)>,
    /// The nodes that have been removed from the cluster.
    pub removed: BTreeSet<NodeId>,
    /// What is recorded of this node.
    pub own: Option<Member>,
}

impl Catalog {
    /// Builds the catalog of node `me` from `facts`. A removed node stays in its own catalog, so that its
    /// files can be copied out.
    pub fn of(facts: Vec<Fact>, me: NodeId, ready: bool) -> Self {
        let mut catalog = Self { ready, ..Self::default() };
        facts.into_iter().for_each(|fact| catalog.add(fact));
        catalog.own = catalog.nodes.get(&me).cloned();
        for id in &catalog.removed - &BTreeSet::from([me]) {
            catalog.remove(id);
        }
        // Two sides of a partition can each let in a node of one name.
        let mut names = BTreeSet::new();
        for (id, member) in
            catalog.nodes.iter_mut().filter(|(_, member)| !names.insert(member.name.clone()))
        {
            member.name =
                format!("{:.46}-{id}", member.name).parse().unwrap_or(member.name.clone());
        }
        catalog
    }

    fn remove(&mut self, node: NodeId) {
        self.nodes.remove(&node);
        for location in self.volumes.values_mut() {
            let held =
                location.scopes.remove(&node).filter(|(_, scope)| scope.interest != Interest::NONE);
            location.lost.extend(held.map(|_| node));
        }
        self.shared.values_mut().for_each(|nodes| nodes.retain(|&other| other != node));
    }

    fn add(&mut self, fact: Fact) {
        match fact {
            Fact::Node(id, member) => _ = self.nodes.entry(id).or_insert(member),
            Fact::Bearer(bearer) => _ = self.bearers.insert(bearer.id(), bearer),
            Fact::Shared(name, entity, nodes) => _ = self.shared.insert((name, entity), nodes),
            Fact::Graft(graft) => _ = self.grafts.insert(graft),
            Fact::Removed(id) => _ = self.removed.insert(id),
            Fact::Grant(name, id) => _ = self.grants.insert((name, id)),
            Fact::Served(name, node, mut outlived) => {
                let location = self.volumes.entry(name).or_default();
                location.served_by.insert(node);
                location.outlived.append(&mut outlived);
            }
            Fact::Volume(name, nodes) => {
                let location = self.volumes.entry(name).or_default();
                for node in nodes {
                    location.place(node, Standing::Founder, ReplicaScope::FULL);
                }
            }
            Fact::Replica(name, node, scope) => {
                self.volumes.entry(name).or_default().place(node, Standing::Added, scope)
            }
            Fact::Reshaped(name, node, scope) => {
                self.volumes.entry(name).or_default().place(node, Standing::Reshaped, scope)
            }
            Fact::Locks(name, policy) => {
                self.volumes.entry(name).or_default().lock_policy.get_or_insert(policy);
            }
            Fact::Section(name, section) => {
                self.volumes.entry(name).or_default().sections.push(section)
            }
            Fact::Home(name, home) => {
                let known = &mut self.volumes.entry(name).or_default().home;
                *known = known.take().filter(|known| known.outranks(&home)).or(Some(home));
            }
        }
    }

    /// Whether the restricted `node` may use `volume`. A node that was given a replica while its grant was
    /// being revoked keeps both.
    pub fn is_granted(&self, volume: &VolumeName, node: NodeId) -> bool {
        let scope = self.volumes.get(volume).and_then(|location| location.scopes.get(&node));
        scope.is_some_and(|(_, scope)| scope.interest != Interest::NONE)
            || self.grants.contains(&(volume.clone(), node))
    }

    /// Whether `node` may use only what it is granted.
    pub fn is_restricted(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|member| member.is_restricted)
    }

    /// Returns the facts that the restricted `node` may know.
    pub fn excerpt(mut facts: Vec<Fact>, node: NodeId) -> Vec<Fact> {
        let catalog = Self::of(facts.clone(), node, true);
        facts.retain(|fact| fact.volume().is_none_or(|volume| catalog.is_granted(volume, node)));
        facts
    }

    /// Whether the restricted `node` may record `fact`: its own address, or a change in a volume it is granted.
    pub fn may_record(&self, node: NodeId, fact: &Fact) -> bool {
        let granted =
            |volume| if self.is_granted(volume, node) { self.volumes.get(volume) } else { None };
        match fact {
            Fact::Node(id, member) => {
                *id == node
                    && member.is_restricted
                    && codec::size(member) <= MAX_MEMBER_BYTES
                    && self.node_named(&member.name).is_none_or(|other| other == node)
            }
            Fact::Reshaped(volume, id, _) => {
                *id == node && granted(volume).is_some() && codec::size(fact) <= MAX_SECTION_BYTES
            }
            Fact::Section(volume, section) => {
                codec::size(section) <= MAX_SECTION_BYTES
                    && granted(volume).is_some_and(|it| {
                        it.sections.len() < MAX_SECTIONS || it.sections.contains(section)
                    })
            }
            Fact::Served(volume, id, outlived) => {
                *id == node && granted(volume).is_some() && outlived.is_subset(&self.removed)
            }
            Fact::Locks(volume, _) => granted(volume).is_some(),
            // The node's catalog excerpt may be out of date.
            Fact::Home(volume, home) => granted(volume).is_some_and(|it| !it.home().outranks(home)),
            _ => false,
        }
    }

    /// The fact that names the next home of some volume whose home has been removed, if there is such a volume.
    pub fn succession(&self) -> Option<Fact> {
        self.volumes
            .iter()
            .find_map(|(name, location)| Some(Fact::Home(name.clone(), location.successor()?)))
    }

    /// The nodes that may not use `volume`.
    pub fn barred_from(&self, volume: &VolumeName) -> BTreeSet<NodeId> {
        let restricted =
            self.nodes.keys().filter(|&&id| self.is_restricted(id) && !self.is_granted(volume, id));
        restricted.chain(&self.removed).copied().collect()
    }

    /// The nodes that may use `volume`.
    pub fn users_of(&self, volume: &VolumeName) -> BTreeSet<NodeId> {
        &BTreeSet::from_iter(self.nodes.keys().copied()) - &self.barred_from(volume)
    }

    /// The member called `name`.
    pub fn node_named(&self, name: &NodeName) -> Option<NodeId> {
        self.nodes.iter().find(|(_, member)| member.name == *name).map(|(&id, _)| id)
    }

    /// `nodes`, with their names.
    pub fn named(&self, nodes: &[NodeId]) -> Vec<(NodeId, NodeName)> {
        nodes.iter().filter_map(|id| Some((*id, self.nodes.get(id)?.name.clone()))).collect()
    }

    /// The entities of `volume` that `node` shares, each with all its nodes.
    pub fn shared_at(
        &self,
        volume: &VolumeName,
        node: NodeId,
    ) -> BTreeMap<EntityName, Vec<(NodeId, NodeName)>> {
        let here =
            self.shared.iter().filter(|((name, _), nodes)| name == volume && nodes.contains(&node));
        here.map(|((_, entity), nodes)| (entity.clone(), self.named(nodes))).collect()
    }

    /// The grafts in `volume`.
    pub fn grafts_in(&self, volume: &VolumeName) -> impl Iterator<Item = &Graft> {
        self.grafts.iter().filter(move |graft| graft.outer == *volume)
    }

    /// Whether `inner` is `outer`, or appears somewhere inside it.
    pub fn encloses(&self, outer: &VolumeName, inner: &VolumeName) -> bool {
        let mut pending = vec![outer];
        let mut reached = BTreeSet::new();
        while let Some(volume) = pending.pop() {
            if reached.insert(volume) {
                pending.extend(self.grafts_in(volume).map(|graft| &graft.inner));
            }
        }
        reached.contains(inner)
    }
}
