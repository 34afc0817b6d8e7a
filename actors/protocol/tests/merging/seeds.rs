//! The seeds of the random tests.

use pawl_protocol::seed::Seed;

pub fn seeds() -> impl Iterator<Item = (u128, Seed)> {
    let count = if std::env::var_os("PAWL_FULL_SIZE").is_some() { 100_000 } else { 1000 };
    (0..count).map(|number| (number, Seed::new(number)))
}

pub fn below(seed: &mut Seed, limit: usize) -> usize {
    (seed.number() % limit as u128) as usize
}
