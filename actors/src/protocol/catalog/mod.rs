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
    roster::{Portion, Roster},
    sections::{MAX_SECTIONS, Section},
};

/// The most bytes of what a restricted node may record of itself, and of a section, which can be at the deepest path.
const MAX_MEMBER_BYTES: usize = 1024;
const MAX_SECTION_BYTES: usize = 64 << 10;

/// Where one volume is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// The nodes that have or had a replica, the first home first.
    pub replicas: Vec<NodeId>,
    /// How each came by what it holds, and what that is.
    pub portions: BTreeMap<NodeId, (Standing, Portion)>,
    /// Its sections, but for the root.
    pub sections: Vec<Section>,
    /// The nodes that were removed while they had a replica.
    pub lost: BTreeSet<NodeId>,
    /// The nodes whose replicas have served it.
    served_by: BTreeSet<NodeId>,
    /// The lost nodes that a full replica has served it without.
    outlived: BTreeSet<NodeId>,
    home: Option<Home>,
}

impl Location {
    /// Its home.
    pub fn home(&self) -> Home {
        self.home
            .clone()
            .unwrap_or(Home::first(self.replicas.first().copied().unwrap_or(NodeId([0; 8]))))
    }

    /// What is known of its service, for the replica of `node`.
    pub fn service(&self, node: NodeId) -> Service {
        Service {
            has_begun: !self.served_by.is_empty(),
            has_included_me: self.served_by.contains(&node),
            is_interrupted: !self.lost.is_subset(&self.outlived),
        }
    }

    /// What `node` has yet to record, now that its replica of `volume` serves all that it should hold.
    pub fn unrecorded_service(&self, volume: &VolumeName, node: NodeId) -> Option<Fact> {
        let service = self.service(node);
        let is_full = *self.roster().of(node) == Portion::FULL;
        let outlived = if is_full { self.lost.clone() } else { BTreeSet::new() };
        (!service.has_included_me || (is_full && service.is_interrupted))
            .then(|| Fact::Served(volume.clone(), node, outlived))
    }

    /// The home that should follow one that has been removed.
    pub fn heir(&self) -> Option<Home> {
        let (home, roster) = (self.home(), self.roster());
        let heir = self.members().into_iter().find(|&id| *roster.of(id) == Portion::FULL);
        heir.filter(|_| self.lost.contains(&home.node))
            .map(|heir| home.next(heir, Vector::default()))
    }

    /// Which replica holds what.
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
    /// The nodes that are members no more.
    pub removed: BTreeSet<NodeId>,
    /// What is recorded of this node.
    pub own: Option<Member>,
}

impl Catalog {
    /// What `facts` come to, on the node `me`. One that has been removed keeps its place in its own, so that its files can be copied out.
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
            Fact::Served(name, node, mut outlived) => {
                let location = self.volumes.entry(name).or_default();
                location.served_by.insert(node);
                location.outlived.append(&mut outlived);
            }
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

    /// Whether `node` may use only what it is granted.
    pub fn is_restricted(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|member| member.is_restricted)
    }

    /// Those of `facts` that the restricted `node` may know.
    pub fn briefing(mut facts: Vec<Fact>, node: NodeId) -> Vec<Fact> {
        let catalog = Self::of(facts.clone(), node, true);
        facts.retain(|fact| fact.volume().is_none_or(|volume| catalog.is_granted(volume, node)));
        facts
    }

    /// A restricted node may say where it is, and record what its part in a volume has led to.
    pub fn may_record(&self, node: NodeId, fact: &Fact) -> bool {
        let granted = |volume| self.volumes.get(volume).filter(|_| self.is_granted(volume, node));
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
            // Its briefing may be behind.
            Fact::Home(volume, home) => granted(volume).is_some_and(|it| !it.home().outranks(home)),
            _ => false,
        }
    }

    /// The next home of a volume whose home has been removed.
    pub fn succession(&self) -> Option<Fact> {
        self.volumes
            .iter()
            .find_map(|(name, location)| Some(Fact::Home(name.clone(), location.heir()?)))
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
        let (mut pending, mut reached) = (vec![outer], BTreeSet::new());
        while let Some(volume) = pending.pop() {
            if reached.insert(volume) {
                pending.extend(self.grafts_in(volume).map(|graft| &graft.inner));
            }
        }
        reached.contains(inner)
    }
}
