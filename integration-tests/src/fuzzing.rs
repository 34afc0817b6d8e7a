//! Seeded changes to real encodings.

use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use crate::cluster::size;

/// `count` changed copies of some of `samples`.
pub fn mutations<T: AsRef<[u8]>>(samples: &[T], count: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = ChaCha8Rng::seed_from_u64(count as u64);
    (0..count * size(1, 50)).map(move |_| {
        let mut bytes = samples.choose(&mut rng).unwrap().as_ref().to_vec();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..=bytes.len());
            let end = bytes.len().min(at + 1);
            match rng.random_range(0..8) {
                0 => bytes.truncate(at),
                1 => drop(bytes.splice(at..end, [])),
                2 => bytes.insert(at, rng.random()),
                // The largest numbers and lengths that there are.
                3 => drop(bytes.splice(at..end, [0xff; 9].into_iter().chain([1]))),
                4 => bytes[at..end].fill(rng.random_range(0..3)),
                _ => {
                    bytes[at..end].iter_mut().for_each(|byte| *byte ^= 1 << rng.random_range(0..8))
                }
            }
        }
        bytes
    })
}
