use pawl_storage::{
    codec,
    model::{ObjectId, Vector},
};
use serde::{Deserialize, Serialize};

use super::{Subject, ViewEntry};

const FILTER_BYTES: usize = 32 << 10;
const HASHES: usize = 3;

/// Entries folded together: one version for all, and a Bloom filter of the objects they were
/// about. A false match asks more of a replica than is needed, and never less.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overflow {
    pub version: Vector,
    filter: Vec<u8>,
}

impl Default for Overflow {
    fn default() -> Self {
        Self { version: Vector::default(), filter: vec![0; FILTER_BYTES] }
    }
}

impl Overflow {
    /// Merges `other` into this overflow. Returns whether this overflow changed.
    pub fn join(&mut self, other: &Self) -> bool {
        // A filter of another size has its bits elsewhere, so it may cover anything.
        let is_alike = self.filter.len() == other.filter.len();
        let mut is_wider = false;
        for (index, ours) in self.filter.iter_mut().enumerate() {
            let theirs = if is_alike { other.filter[index] } else { u8::MAX };
            is_wider |= theirs & !*ours != 0;
            *ours |= theirs;
        }
        self.version.join(&other.version) || is_wider
    }

    pub fn add(&mut self, subject: &Subject, entry: &ViewEntry) {
        self.version.join(&entry.version);
        self.version.join(&entry.beneath);
        for (byte, bit) in bits(subject.owner()) {
            if let Some(byte) = self.filter.get_mut(byte) {
                *byte |= bit;
            }
        }
    }

    pub fn may_cover(&self, object: ObjectId) -> bool {
        bits(object).all(|(byte, bit)| self.filter.get(byte).is_none_or(|byte| byte & bit != 0))
    }
}

/// The filter is stored, so these positions are part of the format.
fn bits(object: ObjectId) -> impl Iterator<Item = (usize, u8)> {
    let hash: [u8; 32] = blake3::hash(&codec::encode(&object)).into();
    (0..HASHES).map(move |i| {
        let byte = u16::from_be_bytes([hash[3 * i], hash[3 * i + 1]]);
        (usize::from(byte) % FILTER_BYTES, 1 << (hash[3 * i + 2] % 8))
    })
}

#[test]
fn a_filter_of_another_size_covers_everything() {
    let mut ours = Overflow::default();
    assert!(!ours.join(&Overflow::default()) && !ours.may_cover(ObjectId::ROOT));
    assert!(ours.join(&Overflow { version: Vector::default(), filter: vec![0; 8] }));
    assert!(ours.may_cover(ObjectId::ROOT));
}
