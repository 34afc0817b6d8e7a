//! Users who fight over a few names.

use std::{collections::BTreeSet, rc::Rc};

use pawl_actors::protocol::{
    consistency::Consistency,
    plan::{Amendment, Extended, Keep, Onto, Operation, Removable},
    reading::Wanted,
    replica::Command,
};
use pawl_storage::{
    Error,
    body::{Builder, Lease},
    model::{Attributes, Content, Entry, Item, Kind, ObjectId, Path, Slot},
    replica::{Listing, Query},
};
use rand::{RngCore, seq::IteratorRandom};

use super::{
    access::Access,
    check, editor,
    history::PLAIN,
    layout::LATE_POINTS,
    node::Node,
    strong, transactions,
    world::{Calamity, World},
};

/// Stays with its node's choice of replica.
pub const SETTLED: &str = "machine";
/// Names replicas as it pleases, and does two things at once.
pub const ROAMING: &str = "roamer";

/// Is one entity on all nodes.
pub const SHARED: &str = "shared";
/// Mostly asks for the same version.
pub const FIXING: &str = "fixing";

/// Goes through the home.
pub const STRONG: &str = "strong";

/// Runs transactions.
pub const BANKER: &str = "banker";

/// The size of a body that has several chunks.
pub const LARGE: usize = 400_000;

pub fn plain_files() -> impl Iterator<Item = Path> {
    ["x", "y", "z"].into_iter().map(|name| Path::parse(format!("{PLAIN}/{name}")).unwrap())
}

/// One of them, from the volume's root.
fn plain_file(world: &World) -> Path {
    world
        .layout
        .sections
        .whole_path(world.layout.plain, &plain_files().nth(world.below(3)).unwrap())
}

pub fn start(node: &Rc<Node>) {
    for entity in [SETTLED, ROAMING, node.world.third_entity] {
        let node = node.clone();
        node.clone().spawn(async move {
            loop {
                // A recollection serves those who do several things in a row.
                let is_busy = node.world.recalls && node.world.chance(0.4);
                node.world.pause(if is_busy { 1..3 } else { 5..1400 }).await;
                if !node.world.troubled.get() {
                    return;
                }
                let (access, began) = (terms(&node, entity), node.world.now());
                let local = entity == SETTLED && check::always_writable::applies(&node);
                let served = match entity {
                    FIXING => act_plainly(&node, &access).await,
                    STRONG => strong::act(&node, &access.author).await,
                    BANKER => transactions::act(&node, &access.author),
                    _ => act(&node, &access).await,
                }
                .is_some();
                if local && !access.has_strayed.get() {
                    check::always_writable::check(&node, served, began);
                }
            }
        });
    }
}

/// Ties off every writer with one update, then has each entity look once more.
pub async fn last_rites(world: &Rc<World>) {
    world.node(0).and_then(|node| node.submit(Command::Barrier(world.sections().collect())).ok());
    world.settle().await;
    for node in (0..world.machines.len()).filter_map(|index| world.node(index)) {
        let is_in_reach =
            |section| node.portion().interest.has(section) || world.layout.strangers.is_empty();
        let sections = world.sections().filter(|&section| is_in_reach(section));
        for (section, entity) in sections.flat_map(|section| {
            BTreeSet::from([SETTLED, ROAMING, world.third_entity])
                .into_iter()
                .map(move |it| (section, it))
        }) {
            let access = Access::of(&node, entity);
            let served = node
                .read(&access, Wanted::Paths(vec![Query::list(section.top())]), None)
                .await
                .is_some();
            // The coordinator may have brought older dots along.
            if entity == SHARED {
                world.settle().await;
            }
            check::bounded::check_view(&node, &access.author, section, served);
        }
    }
}

fn terms(node: &Node, entity: &str) -> Access {
    let (world, machine) = (&node.world, node.machine());
    let roams = entity != SETTLED && world.chance(0.7);
    Access {
        consistency: match world.below(10) {
            0..8 if entity == FIXING => Consistency::SameVersion,
            0 => Consistency::Eventual,
            1..4 if entity == ROAMING => {
                ["ryw", "mr", "wfr", "mw", "mr,mw", "session", "session", "bounded:1s"]
                    [world.below(8)]
                .parse()
                .unwrap()
            }
            _ => Consistency::View,
        },
        recalls: [SETTLED, ROAMING].contains(&entity) && world.recalls && world.chance(0.9),
        replica: roams
            .then(|| *machine.roster.borrow().0.keys().choose(&mut *world.rng()).unwrap()),
        ..Access::of(node, entity)
    }
}

/// Two nodes declare a section each, as the homes of a volume that both sides of a partition have created would. The second must
/// not be destroyed, since no simulated catalog would say where its section was.
fn is_to_declare(node: &Node) -> bool {
    let world = &node.world;
    world.layout.is_sectioned()
        && world.has_declared.get(node.index).is_some_and(|it| !it.get())
        && (node.index == 0 || world.calamity != Calamity::Destruction)
}

/// Does one thing. `None` means that no replica would serve it.
async fn act(node: &Rc<Node>, access: &Access) -> Option<()> {
    let world = &node.world;
    let plain = || plain_file(world);
    let sections = Vec::from_iter(world.layout.sections.ids());
    let section = sections[world.below(sections.len())];
    let top = world.layout.sections.path(section);
    let wild = |depth: usize| {
        let names =
            Vec::from_iter((0..=world.below(depth)).map(|_| ["p", "q", "x"][world.below(3)]));
        top.extended(&Path::parse(names.join("/")).unwrap()).unwrap()
    };
    let anywhere = || if world.chance(0.5) { plain() } else { wild(3) };
    let directory = || if world.chance(0.6) { plain().parent() } else { wild(3) };
    let (mut lease, owner) = (None, world.rng().next_u32());
    if access.recalls && world.chance(0.15) {
        node.speculate(access, Query::list(directory())).await?;
    }
    let operation = match world.below(33) {
        0..8 if top.names().is_empty() && is_to_declare(node) => {
            let path = wild(2);
            node.write(
                access,
                &Operation::MkdirAll(path.clone(), Attributes::default()),
                &mut None,
            )
            .await?;
            if world.has_declared[node.index].replace(true) {
                return Some(());
            }
            Operation::Declare(path, LATE_POINTS[node.index])
        }
        0..4 => return look(node, access, Query::at(plain())).await.map(drop),
        4 => return look(node, access, Query::list(plain().parent())).await.map(drop),
        5 => return look(node, access, Query::list(wild(2))).await.map(drop),
        6..11 => {
            let path = anywhere();
            node.write(
                access,
                &Operation::MkdirAll(path.parent(), Attributes::default()),
                &mut None,
            )
            .await?;
            let kind = if world.chance(0.05) { Kind::Symlink } else { Kind::File };
            Operation::Put(path, kind, body(node, &mut lease), Attributes::default())
        }
        11..13 => Operation::Remove(anywhere().into(), Removable::Either),
        13 => {
            let (path, mode) = (directory(), Some(world.below(0o777) as u32));
            // A directory of another owner is set aside, and the plain one must never move.
            let is_plain = path.names().last().is_some_and(|it| it.as_bytes() == PLAIN.as_bytes());
            let (owner, group) = ((!is_plain).then_some(owner), Some(owner));
            Operation::MkdirAll(path, Attributes { mode, owner, group, ..Attributes::default() })
        }
        14..17 => Operation::Move(wild(2).into(), wild(3).into(), Onto::Anything),
        20 => Operation::Move(wild(2).into(), wild(3).into(), Onto::Exchange),
        21 => return node.read(access, Wanted::Glance(directory().into()), None).await.map(drop),
        22..24 => {
            let Some(item) = winner(node, access, wild(2)).await? else { return Some(()) };
            Operation::Link(item.id, wild(2).into())
        }
        24 => {
            let Some(item) = winner(node, access, anywhere()).await? else { return Some(()) };
            let value = world.chance(0.7).then(|| owner.to_be_bytes().to_vec().into());
            let extended = Some(Extended { name: "user.tag".into(), value, exists: None });
            Operation::Amend(item.id, Box::new(Amendment { extended, ..Amendment::default() }))
        }
        31..33 => {
            let Some(item) = winner(node, access, anywhere()).await? else { return Some(()) };
            let mode = Some(world.below(0o1000) as u32);
            let attributes = Attributes { mode, ..Attributes::default() };
            Operation::Amend(item.id, Box::new(Amendment { attributes, ..Amendment::default() }))
        }
        29 if access.author.entity.as_str() == ROAMING => {
            node.hand_view_on(&access.author);
            return Some(());
        }
        30 => {
            let path = wild(2);
            let point = ObjectId::fresh(section, Kind::Graft, owner.into(), 0);
            match winner(node, access, path.clone()).await? {
                Some(item) if item.kind() == Kind::Graft => {
                    world.reach("graft point met");
                    Operation::Ungraft(item.id)
                }
                _ => Operation::Graft(path, point, "inner".parse().unwrap()),
            }
        }
        28 => {
            let answer =
                node.read(access, Wanted::Glance(wild(2).into()), None).await?.1.answers.remove(0);
            let Some(directory) = answer.shown().find(|found| found.id.is_directory()) else {
                return Some(());
            };
            let slot = Slot { directory: directory.id, name: wild(1).names().last()?.clone() };
            let id = ObjectId::fresh(slot.directory.section, Kind::File, owner.into(), 0);
            Operation::Add(slot, id, body(node, &mut lease), Attributes::default())
        }
        25..28 => return editor::edit(node, access, anywhere()).await,
        17 => {
            let doomed = wild(2);
            node.write(access, &Operation::Clear(doomed.clone(), Listing::First), &mut None)
                .await?;
            Operation::Remove(doomed.into(), Removable::Directory)
        }
        _ => {
            let path = anywhere();
            let items =
                look(node, access, Query::at(path.clone())).await?.map(|entry| entry.items());
            let Some(loser) = items.into_iter().flatten().find(|item| item.loser) else {
                return Some(());
            };
            world.reach("conflict met");
            let beside = path.parent().join(&loser.name).unwrap();
            match world.below(4) {
                0 => Operation::Remove(beside.into(), Removable::File),
                1 => Operation::Move(beside.into(), path.into(), Onto::Anything),
                2 => Operation::Resolve(path, Keep::Node(loser.origin?.author.node)),
                _ => Operation::Resolve(path, Keep::Content(body(node, &mut lease))),
            }
        }
    };
    let done = node.write(access, &operation, &mut lease).await;
    world.log(format_args!("{:?} {} -> {done:?}", access.author, Brief(&operation)));
    done.map(drop)
}

/// The same, for one who keeps to the plain files.
pub async fn act_plainly(node: &Rc<Node>, access: &Access) -> Option<()> {
    let (path, mut lease) = (plain_file(&node.world), None);
    let operation = match node.world.below(8) {
        0 => Operation::Put(path, Kind::File, body(node, &mut lease), Attributes::default()),
        1 => Operation::Remove(path.into(), Removable::File),
        2 => return look(node, access, Query::list(path.parent())).await.map(drop),
        _ => return look(node, access, Query::at(path)).await.map(drop),
    };
    node.write(access, &operation, &mut lease).await.map(drop)
}

async fn look(node: &Rc<Node>, access: &Access, query: Query) -> Option<Option<Entry>> {
    let (replica, reading, _) = node.read(access, Wanted::Paths(vec![query.clone()]), None).await?;
    let entry = reading.answers[0].last().cloned();
    let items = entry.iter().flat_map(Entry::items).map(|item| item.siblings);
    node.world.log(format_args!(
        "{:?} reads {} at {replica:?}: {:?}",
        access.author,
        query.route.path,
        Vec::from_iter(items)
    ));
    if node.client.borrow().views().values().any(|view| view.has_overflowed()) {
        node.world.reach("view overflowed");
    }
    Some(entry)
}

async fn winner(node: &Rc<Node>, access: &Access, path: Path) -> Option<Option<Item>> {
    let entry = look(node, access, Query::at(path)).await?;
    Some(entry.and_then(|entry| entry.items().into_iter().next()))
}

fn body(node: &Node, lease: &mut Option<Lease>) -> Content {
    let size = match node.world.below(200) {
        0..3 => LARGE,
        3..50 => 5000,
        _ => 12,
    };
    body_of_size(node, size, lease)
}

pub fn body_of_size(node: &Node, size: usize, lease: &mut Option<Lease>) -> Content {
    let (mut bytes, mut builder) = (vec![0; size], Builder::new(&node.chunks));
    node.world.rng().fill_bytes(&mut bytes);
    if size < 100_000 && node.world.chance(0.7) {
        builder.enclose();
    }
    match builder.write(&bytes).and_then(|()| builder.finish()) {
        Ok((content, held)) => {
            *lease = Some(held);
            content
        }
        // The user makes do with a small file.
        Err(Error::Full) => {
            node.world.reach("write refused by a full disk");
            Content::Inline(bytes[..12].to_vec().into())
        }
        Err(error) => panic!("{error}"),
    }
}

/// An operation without its bytes.
struct Brief<'a>(&'a Operation);

impl std::fmt::Display for Brief<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Operation::Put(path, kind, ..) => write!(f, "Put({path:?}, {kind:?})"),
            Operation::Resolve(path, Keep::Content(_)) => write!(f, "Resolve({path:?})"),
            Operation::Add(slot, id, ..) => write!(f, "Add({slot:?}, {id:?})"),
            other => write!(f, "{other:?}"),
        }
    }
}
