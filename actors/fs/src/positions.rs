//! Positions in directories, as `telldir` gives them.
//!
//! A program can resume a listing at a position much later, on another handle, and after the name there has been removed. A
//! position is a number, which is a hash of the last name that was listed. The mount remembers the latest of those names.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use pawl_storage::{model::ChunkHash, replica::Listing};
use quick_cache::unsync::Cache;
use serde::{Deserialize, Serialize};

use crate::{Handle, InodeId, Listed};

/// How many positions are remembered.
const CAPACITY: usize = 64 << 10;

/// Where a listing goes on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Position {
    /// The page to ask for.
    pub listing: Listing,
    /// The last name to skip in it. That is needed among `.` and `..`, and among the versions of a conflict.
    pub skip_through: Option<Vec<u8>>,
}

/// A directory, an offset in it, and where that is.
pub type KnownPosition = (InodeId, u64, Position);

/// The page that an open directory has read last.
#[derive(Default)]
pub struct Cursor {
    /// The offset that comes before `page`, once a page has been read.
    pub start: Option<u64>,
    pub page: Vec<Listed>,
    /// How to ask for the next page, if there is one.
    pub next: Option<Listing>,
}

impl Cursor {
    /// The names of the page that follow `offset`, if that is in the page.
    pub fn after(&self, offset: u64) -> Option<&[Listed]> {
        match self.page.iter().position(|listed| listed.offset == offset) {
            Some(index) => Some(&self.page[index + 1..]),
            None => (self.start == Some(offset)).then_some(&self.page),
        }
    }
}

type SharedCursor = Arc<tokio::sync::Mutex<Cursor>>;

pub struct Positions {
    cursors: Mutex<BTreeMap<(InodeId, Handle), SharedCursor>>,
    recent: Mutex<Cache<(InodeId, u64), Position>>,
}

impl Default for Positions {
    fn default() -> Self {
        Self { cursors: Mutex::default(), recent: Mutex::new(Cache::new(CAPACITY)) }
    }
}

/// The offset that follows `name`. It is never 0, which is the start, and is positive if read as a signed number.
pub fn offset_after(name: &[u8]) -> u64 {
    let hash = ChunkHash::of(name).0;
    u64::from_be_bytes(std::array::from_fn(|index| hash[index])) >> 2 | 1 << 62
}

impl Positions {
    pub fn cursor(&self, directory: InodeId, handle: Handle) -> SharedCursor {
        self.cursors.lock().entry((directory, handle)).or_default().clone()
    }

    pub fn close(&self, directory: InodeId, handle: Handle) {
        self.cursors.lock().remove(&(directory, handle));
    }

    pub fn remember(&self, positions: impl IntoIterator<Item = KnownPosition>) {
        let mut recent = self.recent.lock();
        for (directory, offset, position) in positions {
            recent.insert((directory, offset), position);
        }
    }

    pub fn get(&self, directory: InodeId, offset: u64) -> Option<Position> {
        self.recent.lock().get(&(directory, offset)).cloned()
    }

    /// The positions at which the directories that are open may go on.
    pub fn in_use(&self) -> Vec<KnownPosition> {
        let mut positions = Vec::new();
        for (&(directory, _), cursor) in &*self.cursors.lock() {
            let Ok(cursor) = cursor.try_lock() else { continue };
            let offsets = cursor.start.into_iter().chain(cursor.page.iter().map(|it| it.offset));
            positions.extend(
                offsets
                    .filter_map(|offset| Some((directory, offset, self.get(directory, offset)?))),
            );
        }
        positions
    }
}
