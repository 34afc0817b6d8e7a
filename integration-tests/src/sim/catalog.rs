//! Operators who change a cluster at members that seldom meet, and a restricted node that asks for changes from an old briefing.
//!
//! This is a small cluster of its own, with nothing but the system volume. The nodes of the main one are simply told of their
//! replicas, each in its own time.

use std::collections::BTreeSet;

use pawl_actors::protocol::{
    catalog::{Bearer, BearerId, Catalog, CatalogChange, Fact, Member},
    plan::{Context, Operation},
    replica::{Command, Replica},
    roster::Portion,
};
use pawl_storage::model::{
    Attributes, Author, Content, Draft, EntityName, Kind, NodeId, Path, Timestamp, Vector,
    VolumeName,
};
use rand::{Rng, seq::IteratorRandom};

use super::{
    Bug, Checker,
    fleet::{self, id},
    world::World,
};

const MEMBERS: usize = 4;
const STEPS: usize = 50;

/// A full member.
struct Office {
    index: usize,
    replica: Replica,
    catalog: Catalog,
    /// The tokens that it has seen go.
    revoked: BTreeSet<BearerId>,
}

pub fn administer(world: &World) {
    let open = |index| Office {
        index,
        replica: fleet::open(index, MEMBERS),
        catalog: Catalog::default(),
        revoked: BTreeSet::new(),
    };
    let (mut offices, restricted) = (Vec::from_iter((0..MEMBERS).map(open)), id(MEMBERS));
    for index in 0..=MEMBERS {
        offices[0].amend(
            world,
            Fact::Node(id(index), member(&format!("n{index}"), index == MEMBERS)).record(),
        );
    }
    (1..MEMBERS).for_each(|index| meet(world, &mut offices, (index, 0)));
    let mut briefing = Catalog::default();
    for _ in 0..STEPS {
        let (index, other) = (world.below(MEMBERS), world.below(MEMBERS));
        let office = &mut offices[index];
        match world.below(10) {
            0..4 => meet(world, &mut offices, (index, other)),
            4 if world.chance(0.4) => {
                briefing =
                    Catalog::of(Catalog::briefing(office.facts(), restricted), restricted, true)
            }
            4 => petition(world, office, (restricted, &briefing)),
            _ => choose(world, &office.catalog, id(index))
                .into_iter()
                .for_each(|change| office.amend(world, change)),
        }
    }
    come_to_rest(world, &mut offices);
}

fn member(name: &str, is_restricted: bool) -> Member {
    Member { name: name.parse().unwrap(), address: String::new(), http: None, is_restricted }
}

/// Something that the commands would let an operator do at `me`. The first member is never removed.
fn choose(world: &World, catalog: &Catalog, me: NodeId) -> Option<CatalogChange> {
    let (name, secret): (VolumeName, _) =
        (["v", "w"][world.below(2)].parse().unwrap(), world.rng().random());
    let node = *catalog.nodes.keys().choose(&mut *world.rng())?;
    let Some(location) = catalog.volumes.get(&name) else {
        return Some(Fact::Volume(name, Vec::from_iter(BTreeSet::from([me, node]))).record());
    };
    let (home, is_full) = (location.home(), |node| *location.roster().of(node) == Portion::FULL);
    let portion = Portion { cache: world.chance(0.3).then_some(1), ..Portion::FULL };
    let fact = match world.below(10) {
        0 if !location.replicas.contains(&node) => Fact::Replica(name, node, portion),
        1 if location.replicas.contains(&me) && home.node != me => {
            Fact::Reshaped(name, me, if world.chance(0.5) { portion } else { Portion::NONE })
        }
        2 | 3 if is_full(node) => Fact::Home(name, home.next(node, Vector::default())),
        4 if node != me && node != id(0) => Fact::Removed(node),
        5 => Fact::Bearer(Bearer::issue(secret, name, false, Timestamp::default()).1),
        6 => {
            return Some(
                Fact::Bearer(catalog.bearers.values().choose(&mut *world.rng())?.clone()).retract(),
            );
        }
        7 => Fact::Grant(name, id(MEMBERS)),
        8 if catalog.node_named(&"new".parse().unwrap()).is_none() => {
            Fact::Node(NodeId(world.rng().random()), member("new", true))
        }
        _ => catalog.succession()?,
    };
    Some(fact.record())
}

fn petition(world: &World, office: &mut Office, (node, briefing): (NodeId, &Catalog)) {
    let Some((name, location)) = briefing.volumes.iter().choose(&mut *world.rng()) else { return };
    let Some(heir) = location.members().into_iter().choose(&mut *world.rng()) else { return };
    let fact = Fact::Home(name.clone(), location.home().next(heir, Vector::default()));
    if office.catalog.may_record(node, &fact) || world.has_bug(Bug::GrantPetitions) {
        office.amend(world, fact.record());
    } else {
        world.reach("petition refused");
    }
}

/// The first takes what the second has, unless either knows the other to be removed.
fn meet(world: &World, offices: &mut [Office], (index, other): (usize, usize)) {
    let bars = |one: usize, other| offices[one].catalog.removed.contains(&id(other));
    if index != other && !bars(index, other) && !bars(other, index) {
        let theirs = fleet::shown(&offices[other].replica);
        fleet::pull(&mut offices[index].replica, other, &theirs);
        offices[index].read(world);
    }
}

/// Those who are left must agree on everything, and each home that was removed must have its heir.
fn come_to_rest(world: &World, offices: &mut [Office]) {
    let is_left = |offices: &[Office], index| !offices[0].catalog.removed.contains(&id(index));
    let agrees = |offices: &[Office], index: usize| {
        Catalog { own: offices[0].catalog.own.clone(), ..offices[index].catalog.clone() }
            == offices[0].catalog
    };
    for _ in 0..2 * MEMBERS {
        for index in 1..MEMBERS {
            meet(world, offices, (0, index));
            meet(world, offices, (index, 0));
        }
        if let Some(heir) = offices[0].catalog.succession() {
            world.reach("home succeeded");
            offices[0].amend(world, heir.record());
        } else if (1..MEMBERS).all(|index| !is_left(offices, index) || agrees(offices, index)) {
            return;
        }
    }
    world.violate(Checker::Catalog, "the members have not come to agree".to_owned());
}

impl Office {
    fn facts(&self) -> Vec<Fact> {
        Fact::all(&self.replica.reader().state()).unwrap()
    }

    fn amend(&mut self, world: &World, change: CatalogChange) {
        world.log(format_args!("n{} amends its catalog: {change:?}", self.index));
        self.write(world, &change.operation().unwrap());
        if world.chance(0.05) {
            let unknown = Content::Inline(vec![1, 99].into());
            self.write(
                world,
                &Operation::Put(
                    Path::parse("later").unwrap(),
                    Kind::File,
                    unknown,
                    Attributes::default(),
                ),
            );
            world.reach("fact of a later release skipped");
        }
        self.read(world);
    }

    fn write(&mut self, world: &World, operation: &Operation) {
        let (state, entity, now) =
            (self.replica.reader().state(), EntityName::machine(), Timestamp::default());
        let author =
            Author { node: format!("n{}", self.index).parse().unwrap(), entity: entity.clone() };
        let answers =
            Vec::from_iter(operation.queries().iter().map(|query| state.answer(query).unwrap()));
        let changes = operation
            .plan(&answers, &Context { author: &author, now, seed: world.rng().random() })
            .unwrap();
        let draft = Draft {
            changes,
            depends: state.ledger.frontier(),
            lamport: state.ledger.lamport(),
            ..Draft::default()
        };
        self.replica.handle(vec![Command::Write(entity, draft)], now).unwrap();
    }

    /// Reads its catalog again, which must not have gone back on anything.
    fn read(&mut self, world: &World) {
        let (old, new) = (&self.catalog, Catalog::of(self.facts(), id(self.index), true));
        let require = |holds: bool, what: &str| {
            if !holds {
                world.violate(Checker::Catalog, format!("on n{}, {what}", self.index));
            }
        };
        require(new.removed.is_superset(&old.removed), "a node that was removed is back");
        require(
            new.bearers.keys().all(|id| !self.revoked.contains(id)),
            "a token that was revoked is back",
        );
        let names = BTreeSet::from_iter(new.nodes.values().map(|it| &it.name));
        require(names.len() == new.nodes.len(), "two nodes have one name");
        if names.iter().any(|name| name.as_str().starts_with("new-")) {
            world.reach("node renamed for a clash");
        }
        for (name, before) in &old.volumes {
            let now = &new.volumes[name];
            require(now.home().epoch >= before.home().epoch, "a home's epoch has fallen");
            require(
                before.replicas.iter().all(|node| now.replicas.contains(node)),
                "a replica is forgotten",
            );
        }
        self.revoked.extend(old.bearers.keys().filter(|id| !new.bearers.contains_key(id)));
        self.catalog = new;
    }
}
