//! Members, addresses and volume locations (thesis §3.3).
//!
//! They are small files in the root of the system volume, of which every node has a replica. Each
//! fact is a file of its own, so concurrent changes merge as files do.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result, codec,
    model::{
        Attributes, Content, EntityName, Entry, Interest, Kind, NodeId, NodeName, ObjectId, Path,
        PathError, SectionId, VolumeName,
    },
    replica::State,
};
use serde::{Deserialize, Serialize};

use super::{Bearer, BearerId};
use crate::protocol::{
    acknowledgement::Standing,
    home::Home,
    plan::{Operation, Removable},
    roster::{Portion, Roster},
    sections::Section,
};

/// One file of the system volume.
#[derive(Debug, Serialize, Deserialize)]
pub enum Fact {
    /// A member of the cluster.
    Node(NodeId, Member),
    /// A volume, with the replicas it was created on. The first is its home.
    Volume(VolumeName, Vec<NodeId>),
    /// A replica that was added later.
    Replica(VolumeName, NodeId, Portion),
    /// A token for HTTP.
    Bearer(Bearer),
    /// An entity that these nodes share in a volume. The first is its coordinator.
    Shared(VolumeName, EntityName, Vec<NodeId>),
    /// A graft point. Its own volume says where it is; this is for finding cycles.
    Graft(Graft),
    /// What a replica has come to hold instead. Only its own node records this.
    Reshaped(VolumeName, NodeId, Portion),
    /// A section.
    Section(VolumeName, Section),
    /// A home that has taken over.
    Home(VolumeName, Home),
}

/// One volume inside another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Graft {
    pub outer: VolumeName,
    pub inner: VolumeName,
    pub point: ObjectId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: NodeName,
    pub address: String,
}

/// Where one volume is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// The nodes that have or had a replica, the first home first.
    pub replicas: Vec<NodeId>,
    /// How each came by what it holds, and what that is.
    pub portions: BTreeMap<NodeId, (Standing, Portion)>,
    pub sections: Vec<Section>,
    home: Option<Home>,
}

impl Location {
    pub fn home(&self) -> Home {
        self.home
            .clone()
            .unwrap_or(Home::first(self.replicas.first().copied().unwrap_or(NodeId([0; 8]))))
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
}

impl Fact {
    fn path(&self) -> Result<Path, PathError> {
        Path::parse(match self {
            Self::Node(id, _) => format!("node {id}"),
            Self::Volume(name, _) => format!("volume {name}"),
            Self::Replica(name, id, _) => format!("volume {name} {id}"),
            Self::Reshaped(name, id, _) => format!("portion {name} {id}"),
            Self::Section(name, section) => format!("section {name} {:x}", section.id.0),
            Self::Home(name, _) => format!("home {name}"),
            Self::Bearer(bearer) => format!("bearer {}", bearer.id()),
            Self::Shared(name, entity, _) => format!("shared {name} {entity}"),
            Self::Graft(graft) => format!("graft {}", graft.point),
        })
    }

    /// The operation that records it.
    pub fn record(&self) -> Amendment {
        Ok(Operation::Put(
            self.path()?,
            Kind::File,
            Content::Inline(codec::encode(self)),
            Attributes::default(),
        ))
    }

    /// The operation that takes it back.
    pub fn retract(&self) -> Amendment {
        Ok(Operation::Remove(self.path()?.into(), Removable::File))
    }
}

/// A change of the catalog.
pub type Amendment = Result<Operation, PathError>;

impl Catalog {
    pub fn read(state: &State) -> Result<Self> {
        let mut catalog =
            Self { ready: state.ledger.ready.has(SectionId::ROOT), ..Self::default() };
        for entry in state.entries(&[ObjectId::ROOT]) {
            // Winners come first. So a node's newest address counts, and a volume that two sides
            // of a partition both created is on the replicas of both.
            for item in Entry::items(&entry?) {
                if let Some(Content::Inline(bytes)) = item.content {
                    let fact = codec::decode::<Fact>(&bytes)?;
                    // An entity has one coordinator. A loser must not take over when the winner is retracted.
                    if !matches!(fact, Fact::Shared(..)) || fact.path() == Ok(item.name.into()) {
                        catalog.add(fact);
                    }
                }
            }
        }
        Ok(catalog)
    }

    fn add(&mut self, fact: Fact) {
        match fact {
            Fact::Node(id, member) => _ = self.nodes.entry(id).or_insert(member),
            Fact::Bearer(bearer) => _ = self.bearers.insert(bearer.id(), bearer),
            Fact::Shared(name, entity, nodes) => _ = self.shared.insert((name, entity), nodes),
            Fact::Graft(graft) => _ = self.grafts.insert(graft),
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
