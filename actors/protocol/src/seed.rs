//! Unique ids from one random number.

use pawl_storage::model::WriterId;

/// A stream of random numbers that is fixed by its seed.
pub struct Seed(blake3::OutputReader);

impl Seed {
    /// Starts a stream. Ids are unique as long as no seed is used twice.
    pub fn new(seed: u128) -> Self {
        Self(blake3::Hasher::new().update(&seed.to_be_bytes()).finalize_xof())
    }

    /// The next `N` bytes.
    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.0.fill(&mut bytes);
        bytes
    }

    /// The next number.
    pub fn number(&mut self) -> u128 {
        u128::from_be_bytes(self.bytes())
    }

    /// The id of a new writer.
    pub fn writer(&mut self) -> WriterId {
        WriterId(self.bytes())
    }
}
