//! A run's sections, who holds which, and who can reach whom.

use std::collections::BTreeSet;

use pawl_actors::protocol::{
    roster::Portion,
    sections::{Section, Sections},
};
use pawl_storage::model::{Interest, Kind, ObjectId, Path, SectionId};
use rand::{Rng, seq::IndexedRandom};

/// The points of the sections that are declared while users work. The others are there from the start.
pub const LATE_POINTS: [ObjectId; 2] = [point_of(5), point_of(7)];
pub const SECTIONS: [SectionId; 5] =
    [SectionId::ROOT, SectionId(1), SectionId(3), SectionId(5), SectionId(7)];
/// The sections that every node has a path to from the start.
pub const FIRST_SECTIONS: usize = 3;

const fn point_of(section: u8) -> ObjectId {
    let unique = [0, 0, 0, 0, 0, 0, 0, section, 0, 0, 0, 0];
    ObjectId { section: SectionId::ROOT, kind: Kind::Section, unique }
}

pub struct Layout {
    pub sections: Sections,
    /// The section that has the plain files.
    pub plain: SectionId,
    /// What each replica holds at first. The first holds everything.
    pub portions: Vec<Portion>,
    /// For each founder, one before it that holds all its sections and that it can reach.
    pub parents: Vec<usize>,
    /// The pairs of founders that never meet.
    pub strangers: BTreeSet<(usize, usize)>,
}

impl Layout {
    /// There is one more portion than there are `founders`, for a replica that may be added. With a `mesh`, all meet.
    pub fn draw(rng: &mut impl Rng, founders: usize, mesh: bool) -> Self {
        let mut sections = Sections::default();
        for (id, name) in
            SECTIONS[1..].iter().zip(["s", "t"]).take(if rng.random_bool(0.5) { 2 } else { 0 })
        {
            sections.add(Section {
                id: *id,
                path: Path::parse(name).unwrap(),
                way: vec![ObjectId::ROOT],
            });
        }
        let plain = *Vec::from_iter(sections.ids()).choose(rng).unwrap();
        let (portions, parents, strangers) = (vec![Portion::FULL], vec![0], BTreeSet::new());
        let (mut layout, is_mixed) =
            (Self { sections, plain, portions, parents, strangers }, rng.random_bool(0.6));
        for index in 1..=founders {
            let parent = rng.random_range(0..index);
            let portion = if is_mixed { layout.portion_below(rng, parent) } else { Portion::FULL };
            layout.portions.push(portion);
            layout.parents.push(parent);
        }
        if !mesh && rng.random_bool(0.4) {
            let pairs =
                (0..founders).flat_map(|later| (0..later).map(move |earlier| (earlier, later)));
            layout.strangers = pairs
                .filter(|&(earlier, later)| {
                    layout.parents[later] != earlier && rng.random_bool(0.8)
                })
                .collect();
        }
        layout
    }

    /// Whether messages can pass between two machines.
    pub fn meet(&self, one: usize, other: usize) -> bool {
        !self.strangers.contains(&(one.min(other), one.max(other)))
    }

    /// Some of what `parent` holds.
    pub fn portion_below(&self, rng: &mut impl Rng, parent: usize) -> Portion {
        let all = &self.portions[parent].interest;
        let some =
            Interest::from_iter(self.sections.ids().filter(|_| rng.random_bool(0.5))).meet(all);
        let interest =
            if some == Interest::NONE || rng.random_bool(0.3) { all.clone() } else { some };
        Portion { interest, cache: rng.random_bool(0.3).then_some(0) }
    }

    pub fn is_sectioned(&self) -> bool {
        self.sections.iter().next().is_some()
    }
}
