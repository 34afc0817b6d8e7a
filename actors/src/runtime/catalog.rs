//! Members, addresses and volume locations (thesis §3.3).
//!
//! They are kept in the system volume, of which every full member has a replica. Each fact is a file of
//! its own, so concurrent changes merge as files do.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::model::{EntityName, Interest, NodeId, NodeName, Vector, VolumeName};

use super::{
    Bearer, BearerId,
    fact::{Fact, Graft, Member},
};
use crate::protocol::{
    acknowledgement::Standing,
    home::Home,
    roster::{Portion, Roster},
    sections::Section,
};

/// Where one volume is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// The nodes that have or had a replica, the first home first.
    pub replicas: Vec<NodeId>,
    /// How each came by what it holds, and what that is.
    pub portions: BTreeMap<NodeId, (Standing, Portion)>,
    pub sections: Vec<Section>,
    /// The nodes that were removed while they had a replica.
    pub lost: BTreeSet<NodeId>,
    home: Option<Home>,
}

impl Location {
    pub fn home(&self) -> Home {
        self.home
            .clone()
            .unwrap_or(Home::first(self.replicas.first().copied().unwrap_or(NodeId([0; 8]))))
    }

    /// The home that should follow one that has been removed.
    pub fn heir(&self) -> Option<Home> {
        let (home, roster) = (self.home(), self.roster());
        let heir = self.members().into_iter().find(|&id| *roster.of(id) == Portion::FULL);
        heir.filter(|_| self.lost.contains(&home.node))
            .map(|heir| home.next(heir, Vector::default()))
    }

    pub fn roster(&self) -> Roster {
        let held =
            self.portions.iter().filter(|(_, (_, portion))| portion.interest != Interest::NONE);
        Roster(held.map(|(&id, (_, portion))| (id, portion.clone())).collect())
    }

    /// The nodes that have a replica now, the home first.
    pub fn members(&self) -> Vec<NodeId> {
        let (roster, home) = (self.roster(), self.home().node);
        let mut members =
            Vec::from_iter(self.replicas.iter().copied().filter(|id| roster.0.contains_key(id)));
        members.sort_by_key(|&id| id != home);
        members
    }

    /// Of facts that were recorded concurrently, none may take away what a replica could have come to hold alone.
    fn place(&mut self, node: NodeId, standing: Standing, portion: Portion) {
        if standing != Standing::Reshaped && !self.replicas.contains(&node) {
            self.replicas.push(node);
        }
        let (old_standing, old) = self.portions.entry(node).or_insert((standing, portion.clone()));
        match (*old_standing, standing) {
            (Standing::Added, Standing::Added) => {
                *old = Portion {
                    interest: old.interest.joined(&portion.interest),
                    cache: old.cache.zip(portion.cache).map(|(one, other)| one.max(other)),
                }
            }
            (Standing::Reshaped, _) | (Standing::Founder, Standing::Added) => {}
            _ => (*old_standing, *old) = (standing, portion),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    /// Whether this node has heard from the cluster at all.
    pub ready: bool,
    pub nodes: BTreeMap<NodeId, Member>,
    pub volumes: BTreeMap<VolumeName, Location>,
    pub bearers: BTreeMap<BearerId, Bearer>,
    pub shared: BTreeMap<(VolumeName, EntityName), Vec<NodeId>>,
    pub grafts: BTreeSet<Graft>,
    pub grants: BTreeSet<(VolumeName, NodeId)>,
    pub removed: BTreeSet<NodeId>,
    /// What is recorded of this node.
    pub own: Option<Member>,
}

impl Catalog {
    /// What `facts` come to, on the node `me`. One that has been removed keeps its place in its own, so that its files can be read.
    pub fn of(facts: Vec<Fact>, me: NodeId, ready: bool) -> Self {
        let mut catalog = Self { ready, ..Self::default() };
        facts.into_iter().for_each(|fact| catalog.add(fact));
        catalog.own = catalog.nodes.get(&me).cloned();
        catalog
            .removed
            .clone()
            .into_iter()
            .filter(|&id| id != me)
            .for_each(|id| catalog.remove(id));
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
            let held = location
                .portions
                .remove(&node)
                .filter(|(_, portion)| portion.interest != Interest::NONE);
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
            Fact::Volume(name, nodes) => {
                let location = self.volumes.entry(name).or_default();
                nodes
                    .into_iter()
                    .for_each(|node| location.place(node, Standing::Founder, Portion::FULL));
            }
            Fact::Replica(name, node, portion) => {
                self.volumes.entry(name).or_default().place(node, Standing::Added, portion)
            }
            Fact::Reshaped(name, node, portion) => {
                self.volumes.entry(name).or_default().place(node, Standing::Reshaped, portion)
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

    /// Whether `node` may use `volume`, unless its certificate says that it may use all. One that was given a replica while its grant
    /// was taken away keeps both.
    pub fn is_granted(&self, volume: &VolumeName, node: NodeId) -> bool {
        let portion = self.volumes.get(volume).and_then(|location| location.portions.get(&node));
        portion.is_some_and(|(_, portion)| portion.interest != Interest::NONE)
            || self.grants.contains(&(volume.clone(), node))
    }

    pub fn is_restricted(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|member| member.is_restricted)
    }

    /// The nodes that may not use `volume`.
    pub fn barred_from(&self, volume: &VolumeName) -> BTreeSet<NodeId> {
        let restricted =
            self.nodes.keys().filter(|&&id| self.is_restricted(id) && !self.is_granted(volume, id));
        restricted.chain(&self.removed).copied().collect()
    }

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
        let (mut pending, mut reached) = (vec![outer], BTreeSet::new());
        while let Some(volume) = pending.pop() {
            if reached.insert(volume) {
                pending.extend(self.grafts_in(volume).map(|graft| &graft.inner));
            }
        }
        reached.contains(inner)
    }
}
