use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Author, Body, Change, Dot, Extent, ObjectId, Origin, SectionId, Timestamp, Vector, WriterId,
    ids::digest,
};
use crate::codec::Encoded;

/// An atomic write to any number of cells of one section.
///
/// It applies once its writer's earlier updates and its dependencies have.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    /// Its dot, rank and author.
    pub origin: Origin,
    /// The hash of its writer's previous update.
    pub previous: [u8; 16],
    /// Its section, which is that of all its writer's updates.
    pub section: SectionId,
    /// What it depends on there, besides its writer's earlier updates.
    pub depends: Vector,
    /// What has led to it in and by way of other sections, besides what those updates name. To a replica
    /// that lacks some of that, this is the summary of what it is missing.
    pub follows: Vector,
    /// What it does.
    pub changes: BTreeMap<ObjectId, Change>,
    /// Whether its writer's next update is in one *group* with it. A group applies as a whole, however large.
    pub continues: bool,
}

/// The fields that an [`Update`] begins with. They put it in order, and are much quicker to decode than its changes.
#[derive(Deserialize)]
pub(crate) struct Heading {
    pub origin: Origin,
    _previous: [u8; 16],
    pub section: SectionId,
    pub depends: Vector,
    pub follows: Vector,
}

impl Heading {
    pub fn vector(&self) -> Vector {
        Vector::of(self.section, self.origin.dot)
    }
}

/// How far one writer's updates have come. Each update names the hash of the one before, so two
/// machines that go on as one writer are told apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chain {
    /// The last update's counter.
    pub counter: u64,
    /// The last update's hash.
    pub hash: [u8; 16],
}

impl Chain {
    /// The chain that ends with `update`, whose dot is `dot`.
    pub(crate) fn ending_with(dot: Dot, update: &Encoded<Update>) -> Self {
        Self { counter: dot.counter, hash: digest(&update.0) }
    }
}

impl Update {
    /// Its identity.
    pub fn dot(&self) -> Dot {
        self.origin.dot
    }

    /// Its dot, in its section.
    pub fn vector(&self) -> Vector {
        Vector::of(self.section, self.dot())
    }

    /// Its writer's chain, up to and including it.
    pub fn chain(&self) -> Chain {
        Chain::ending_with(self.dot(), &Encoded::of(self))
    }

    /// The manifests it refers to.
    pub fn roots(&self) -> impl Iterator<Item = Extent> + '_ {
        self.bodies().map(|body| body.root)
    }

    /// The same, each with what it was derived from.
    pub fn bodies(&self) -> impl Iterator<Item = Body> + '_ {
        self.changes.iter().filter_map(|(&id, change)| {
            let base = change.derivation.map(|derivation| (id, derivation.base));
            Some(Body { root: change.content.value.as_ref()?.root()?, base })
        })
    }

    /// About how many bytes of chunks it brings.
    pub fn weight(&self) -> u64 {
        let weight = |change: &Change| {
            let whole = change.content.value.as_ref()?.root()?.data;
            Some(change.derivation.map_or(whole, |derivation| derivation.added))
        };
        self.changes.values().filter_map(weight).fold(0, u64::saturating_add)
    }
}

/// An update that has no dot yet.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    /// What it does.
    pub changes: BTreeMap<ObjectId, Change>,
    /// The section that it does that in.
    pub section: SectionId,
    /// What it depends on, which includes every dot it supersedes. What is in other sections, it only follows.
    pub depends: Vector,
    /// What else it follows.
    pub follows: Vector,
    /// No less than the Lamport number of anything that it must win against.
    pub lamport: u64,
}

/// Mints one writer's updates.
#[derive(Debug)]
pub struct Writer {
    id: WriterId,
    author: Author,
    chain: Chain,
    /// All that its last update follows.
    followed: Vector,
    lamport: u64,
}

impl Writer {
    /// Starts a writer. `id` must never have been used before.
    pub fn new(id: WriterId, author: Author) -> Self {
        Self { id, author, chain: Chain::default(), followed: Vector::default(), lamport: 0 }
    }

    /// Gives `draft`, which must be in the section of the writer's earlier ones, the next dot.
    pub fn mint(&mut self, draft: Draft, time: Timestamp) -> Update {
        self.mint_in_group(draft, time, false)
    }

    /// The same, and says whether its group `continues`.
    pub fn mint_in_group(
        &mut self,
        Draft { changes, section, depends, follows, lamport }: Draft,
        time: Timestamp,
        continues: bool,
    ) -> Update {
        self.lamport = self.lamport.max(lamport).saturating_add(1);
        let dot = Dot { writer: self.id, counter: self.chain.counter + 1 };
        let earlier = Vector::of(section, Dot { counter: self.chain.counter, ..dot });
        let followed = follows.beyond(&depends).joined(&depends.outside(section)).beyond(&earlier);
        let update = Update {
            origin: Origin { dot, lamport: self.lamport, author: self.author.clone(), time },
            previous: self.chain.hash,
            section,
            depends: depends.within(section).beyond(&earlier),
            follows: followed.beyond(&self.followed),
            changes,
            continues,
        };
        (self.chain, self.followed) = (update.chain(), followed);
        update
    }
}

#[test]
fn a_heading_is_the_start_of_its_update() {
    use super::EntityName;

    let dot = |writer| Dot { writer: WriterId([writer; 8]), counter: writer.into() };
    let (section, author) =
        (SectionId(3), Author { node: "a".parse().unwrap(), entity: EntityName::machine() });
    let (depends, follows) = (Vector::of(section, dot(1)), Vector::of(SectionId(5), dot(2)));
    let draft =
        Draft { section, depends: depends.clone(), follows: follows.clone(), ..Draft::default() };
    let update = Writer::new(WriterId([9; 8]), author).mint(draft, Timestamp::default());

    let heading: Heading = Encoded::of(&update).decode_first().unwrap();
    assert_eq!(heading.vector(), update.vector());
    assert_eq!(
        (heading.origin, heading.depends, heading.follows),
        (update.origin, depends, follows)
    );
}
