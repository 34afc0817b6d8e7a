use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Author, Body, Change, Content, Dot, Extent, ObjectId, Origin, SectionId, Timestamp, Vector,
    WriterId, ids::digest,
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
    /// What it depends on in its own section, besides its writer's earlier updates.
    pub depends: Vector,
    /// Its causes in and by way of other sections, besides those that its dependencies name. For a replica that lacks some of these
    /// causes, this is the summary of what is missing.
    pub follows: Vector,
    /// What it does.
    pub changes: BTreeMap<ObjectId, Change>,
    /// Whether its writer's next update is in one *group* with it. A group applies as a whole, however large.
    pub continues: bool,
}

/// The first fields of an [`Update`]. They are enough to order updates, and are much quicker to decode than the changes.
#[derive(Deserialize)]
pub(crate) struct Header {
    pub origin: Origin,
    _previous: [u8; 16],
    pub section: SectionId,
    pub depends: Vector,
    pub follows: Vector,
}

impl Header {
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

    /// The manifests it refers to, each with the content that it was derived from.
    pub fn bodies(&self) -> impl Iterator<Item = Body> + '_ {
        self.changes.iter().flat_map(|(&id, change)| {
            let base = change.derivation.map(|derivation| (id, derivation.base));
            change
                .content
                .value
                .iter()
                .flat_map(Content::roots)
                .map(move |root| Body { root, base })
        })
    }

    /// About how many bytes of chunks it brings.
    pub fn weight(&self) -> u64 {
        let weight = |change: &Change| {
            let whole = change.content.value.as_ref().filter(|it| it.has_chunks())?.data();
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
    /// The section of its changes.
    pub section: SectionId,
    /// What it depends on, including every dot it supersedes. Dots of other sections move to `follows` when it is minted.
    pub depends: Vector,
    /// What else it follows.
    pub follows: Vector,
    /// At least the Lamport number of every value that it must win against.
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

    /// Turns `draft` into an update with the next dot. All drafts of one writer must be in the same section.
    pub fn mint(&mut self, draft: Draft, time: Timestamp) -> Update {
        self.mint_in_group(draft, time, false)
    }

    /// Like [`mint`](Self::mint). `continues` says whether the next update is in the same group.
    pub fn mint_in_group(&mut self, draft: Draft, time: Timestamp, continues: bool) -> Update {
        let Draft { changes, section, depends, follows, lamport } = draft;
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
        self.chain = update.chain();
        self.followed = followed;
        update
    }
}

#[test]
fn a_header_is_the_start_of_its_update() {
    use super::EntityName;

    let dot = |writer| Dot { writer: WriterId([writer; 8]), counter: writer.into() };
    let section = SectionId(3);
    let author = Author { node: "a".parse().unwrap(), entity: EntityName::machine() };
    let (depends, follows) = (Vector::of(section, dot(1)), Vector::of(SectionId(5), dot(2)));
    let draft =
        Draft { section, depends: depends.clone(), follows: follows.clone(), ..Draft::default() };
    let update = Writer::new(WriterId([9; 8]), author).mint(draft, Timestamp::default());

    let header: Header = Encoded::of(&update).decode_first().unwrap();
    assert_eq!(header.vector(), update.vector());
    assert_eq!((header.origin, header.depends, header.follows), (update.origin, depends, follows));
}
