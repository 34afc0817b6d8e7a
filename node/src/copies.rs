//! `--copies` and `?copies=`.

use std::{num::NonZeroUsize, str::FromStr};

/// How many replicas must hold a write. `None` means all.
#[derive(Clone, Copy)]
pub struct Copies(pub Option<usize>);

impl FromStr for Copies {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count =
            || text.parse().map(NonZeroUsize::get).map_err(|_| "expected 1 or more, or \"all\"");
        (text != "all").then(count).transpose().map(Self)
    }
}
