//! The bytes that programs write. They say which version they are, so a reader can tell what it has been shown.

use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The sizes of files: inside an update, one chunk, and several chunks.
const SIZES: [usize; 6] = [40, 40, 3000, 6000, 6000, 200_000];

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
        let mut rest = vec![0; SIZES[rng.next_u32() as usize % SIZES.len()]];
        rng.fill_bytes(&mut rest);
        [self.header(), rest].concat()
    }

    /// The version that has exactly these bytes.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let (number, rest) = bytes.split_first_chunk()?;
        let (number, first) =
            (u64::from_be_bytes(*number), u64::from_be_bytes(*rest.first_chunk()?));
        Some(Self { number, first }).filter(|version| version.bytes() == bytes)
    }
}
