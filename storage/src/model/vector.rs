use std::{borrow::Borrow, collections::BTreeSet, iter::Sum};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use smallvec::SmallVec;

use super::{Interest, SectionId, WriterId};

/// The identity of one update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Dot {
    /// Who minted it.
    pub writer: WriterId,
    /// Its position among that writer's updates, from 1.
    pub counter: u64,
}

/// A set of updates: for each section, each writer's updates up to some counter.
///
/// Vectors form a lattice under [`join`](Self::join) and [`meet`](Self::meet). A replica applies
/// an update only after all it depends on, so a replica that contains a vector also contains
/// the causal past of its dots, in their sections. That is why a few *heads* can stand for a whole history.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vector(SmallVec<[Counter; 2]>);

/// One entry. They are in the order of their keys, and most vectors have one or two.
type Counter = ((WriterId, SectionId), u64);

impl Serialize for Vector {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        self.0[..].serialize(output)
    }
}

impl<'de> Deserialize<'de> for Vector {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let counters = Vec::<Counter>::deserialize(input)?;
        if !counters.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(D::Error::custom("a vector is out of order"));
        }
        Ok(Self(counters.into()))
    }
}

impl Vector {
    /// The vector of `dot` and its writer's earlier updates in `section`.
    pub fn of(section: SectionId, dot: Dot) -> Self {
        [(section, dot)].into_iter().collect()
    }

    /// The counter of the last update by `writer` in `section`, or 0.
    pub fn get(&self, section: SectionId, writer: WriterId) -> u64 {
        self.find(section, writer).map_or(0, |index| self.0[index].1)
    }

    fn find(&self, section: SectionId, writer: WriterId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&(writer, section), |(key, _)| *key)
    }

    /// Whether `dot` is in the set.
    pub fn has(&self, section: SectionId, dot: Dot) -> bool {
        dot.counter <= self.get(section, dot.writer)
    }

    /// Whether all of `other` is in the set.
    pub fn contains(&self, other: &Self) -> bool {
        other.iter().all(|(section, dot)| self.has(section, dot))
    }

    /// Adds `dot`, and returns whether it was new.
    pub fn add(&mut self, section: SectionId, dot: Dot) -> bool {
        match self.find(section, dot.writer) {
            Ok(index) if self.0[index].1 < dot.counter => self.0[index].1 = dot.counter,
            Err(index) if dot.counter > 0 => {
                self.0.insert(index, ((dot.writer, section), dot.counter))
            }
            _ => return false,
        }
        true
    }

    /// Adds all of `other`, and returns whether any of it was new.
    pub fn join(&mut self, other: &Self) -> bool {
        other.iter().fold(false, |grew, (section, dot)| self.add(section, dot) | grew)
    }

    /// The union of both sets.
    #[must_use]
    pub fn joined(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }

    /// The intersection of both sets. Its cost follows the size of `self`.
    #[must_use]
    pub fn meet(&self, other: &Self) -> Self {
        let lower = |(section, dot): (SectionId, Dot)| {
            (section, Dot { counter: dot.counter.min(other.get(section, dot.writer)), ..dot })
        };
        self.iter().map(lower).collect()
    }

    /// The entries that `other` does not contain.
    #[must_use]
    pub fn beyond(&self, other: &Self) -> Self {
        self.iter().filter(|&(section, dot)| !other.has(section, dot)).collect()
    }

    /// The entries of one section.
    #[must_use]
    pub fn within(&self, section: SectionId) -> Self {
        self.iter().filter(|&(other, _)| other == section).collect()
    }

    /// The entries of all other sections.
    #[must_use]
    pub fn outside(&self, section: SectionId) -> Self {
        self.iter().filter(|&(other, _)| other != section).collect()
    }

    /// The entries of the sections in `interest`.
    #[must_use]
    pub fn among(&self, interest: &Interest) -> Self {
        self.iter().filter(|&(section, _)| interest.has(section)).collect()
    }

    /// The sections that it has entries of.
    pub fn sections(&self) -> BTreeSet<SectionId> {
        self.iter().map(|(section, _)| section).collect()
    }

    /// Each writer's last dot, with its section.
    pub fn iter(&self) -> impl Iterator<Item = (SectionId, Dot)> + '_ {
        self.0.iter().map(|&((writer, section), counter)| (section, Dot { writer, counter }))
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether the set is empty.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<(SectionId, Dot)> for Vector {
    fn from_iter<I: IntoIterator<Item = (SectionId, Dot)>>(dots: I) -> Self {
        let mut vector = Self::default();
        for (section, dot) in dots {
            vector.add(section, dot);
        }
        vector
    }
}

/// The join of many vectors.
impl<V: Borrow<Vector>> Sum<V> for Vector {
    fn sum<I: Iterator<Item = V>>(vectors: I) -> Self {
        let mut sum = Self::default();
        for vector in vectors {
            sum.join(vector.borrow());
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn vector() -> impl Strategy<Value = Vector> {
        let entry = (0..2u64, 0..3u8, 0..4u64).prop_map(|(section, writer, counter)| {
            (SectionId(section), Dot { writer: WriterId([writer; 8]), counter })
        });
        vec(entry, 0..6).prop_map(Vector::from_iter)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn vectors_form_a_lattice(a in vector(), b in vector(), c in vector()) {
            prop_assert_eq!(a.joined(&b), b.joined(&a));
            prop_assert_eq!(a.meet(&b), b.meet(&a));
            prop_assert_eq!(a.joined(&b).joined(&c), a.joined(&b.joined(&c)));
            prop_assert_eq!(&a.meet(&a.joined(&b)), &a);
            prop_assert_eq!(a.contains(&b), a.joined(&b) == a);
            prop_assert_eq!(a.beyond(&b).joined(&b), a.joined(&b));
        }
    }
}
