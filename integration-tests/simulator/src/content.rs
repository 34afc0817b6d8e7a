//! The bytes that programs write. They say which version they are, so a reader can tell what it has been shown.

use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The sizes of files: inside an update, one chunk, and a chunk or two.
const SIZES: [usize; 6] = [40, 40, 3000, 6000, 6000, 200_000];

/// A file whose first version has this number, or a higher one, has a mebibyte.
pub const FIRST_LARGE: u64 = 1 << 32;

/// One write of a file. No two in a run have the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub number: u64,
    /// The number of the version that the file was created with. It decides the size, and the bytes after the header.
    pub first: u64,
}

impl Version {
    /// The bytes at the start of the file. An edit changes only these.
    pub fn header(self) -> Vec<u8> {
        [self.number.to_be_bytes(), self.first.to_be_bytes()].concat()
    }

    pub fn bytes(self) -> Vec<u8> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.first);
        let size = SIZES[rng.next_u32() as usize % SIZES.len()];
        let mut rest = vec![0; if self.first < FIRST_LARGE { size } else { 1 << 20 }];
        rng.fill_bytes(&mut rest);
        [self.header(), rest].concat()
    }

    /// The version that `bytes` begin with the header of.
    pub fn of_header(bytes: &[u8]) -> Option<Self> {
        let [number, first] = bytes.as_chunks().0.first_chunk()?.map(u64::from_be_bytes);
        Some(Self { number, first })
    }

    /// The version that has exactly these bytes.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        Self::of_header(bytes).filter(|version| version.bytes() == bytes)
    }
}
