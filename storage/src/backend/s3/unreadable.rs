//! The packs that cannot be read although their bucket works.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::{Error, model::ChunkHash};

const MAX_NOTED: usize = 1024;

/// Each pack, with why its first read failed.
#[derive(Default)]
pub(super) struct Unreadable(Mutex<BTreeMap<ChunkHash, String>>);

impl Unreadable {
    pub fn note(&self, pack: ChunkHash, cause: &Error) {
        let mut packs = self.0.lock();
        if packs.len() < MAX_NOTED {
            packs.entry(pack).or_insert_with(|| cause.to_string());
        }
    }

    /// Notes that `pack` has been read, or is gone.
    pub fn forget(&self, pack: ChunkHash) {
        self.0.lock().remove(&pack);
    }

    pub fn retain(&self, is_there: impl Fn(&ChunkHash) -> bool) {
        self.0.lock().retain(|pack, _| is_there(pack));
    }

    /// The first of the packs, and its cause.
    pub fn first(&self) -> Option<(ChunkHash, String)> {
        self.0.lock().first_key_value().map(|(pack, cause)| (*pack, cause.clone()))
    }
}
