//! Checking a replica: reading it back to find damage, and hashing it for comparison with another replica.

use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::{
    State, reach,
    schema::{NAMES, OBJECTS},
};
use crate::{
    Result,
    body::{Chunks, Traversal},
    codec,
    model::{ChunkHash, ObjectId, SectionId, Slot},
};

/// The bytes that each object is charged against a step's budget.
const OBJECT_BYTES: u64 = 4096;
const BUCKETS: usize = 256;

/// How far a scrub has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The object to continue with.
    pub object: ObjectId,
    /// The offset to continue at, in each of that object's bodies.
    pub offset: u64,
}

impl Position {
    /// Before all objects.
    pub const START: Self = Self { object: ObjectId::ROOT, offset: 0 };
}

/// What one step of a scrub has found.
#[derive(Debug, Default)]
pub struct ScrubStep {
    /// Where the next begins, unless this was the last.
    pub next: Option<Position>,
    /// How much it has read.
    pub bytes: u64,
    /// The chunks that are damaged or missing, with their objects. What lies below such a node of a manifest was passed over.
    pub damaged: Vec<(ObjectId, ChunkHash)>,
}

/// Hashes of what a replica shows of a section, in buckets by object. Replicas with the same updates have equal digests.
pub type Digest = Vec<u64>;

impl State {
    /// Verifies about `budget` bytes of bodies, starting at `from`. The last step reads all the metadata too.
    pub fn scrub(&self, chunks: &Chunks, from: Position, budget: u64) -> Result<ScrubStep> {
        let mut step = ScrubStep::default();
        for row in self.tables.scan(&OBJECTS, &(), Bound::Included(&from.object)) {
            let (object, record) = row?;
            let start = if object == from.object { from.offset } else { 0 };
            if step.bytes >= budget {
                return Ok(ScrubStep { next: Some(Position { object, offset: start }), ..step });
            }
            step.bytes += OBJECT_BYTES;
            if self.knowledge.bodiless {
                continue;
            }
            let mut stops = Vec::new();
            for body in record.object.bodies() {
                let mut traversal = Traversal::within(body, start..body.len);
                let limit = step.bytes + budget;
                while let Some(span) = traversal.pop() {
                    if step.bytes >= limit && span.start > start {
                        stops.push(span.start);
                        break;
                    }
                    step.bytes = step.bytes.saturating_add(span.extent.chunk_size());
                    match chunks.find(span.extent.hash)? {
                        Some(node) if span.extent.height > 0 => traversal.descend(span, &node)?,
                        Some(_) => {}
                        None => step.damaged.push((object, span.extent.hash)),
                    }
                }
            }
            if let Some(offset) = stops.into_iter().min() {
                return Ok(ScrubStep { next: Some(Position { object, offset }), ..step });
            }
        }
        self.tables.verify().map(|()| step)
    }

    /// The names of the first `limit` objects that no path reaches. An intact replica has none.
    pub fn unreachable(&self, limit: usize) -> Result<Vec<Slot>> {
        reach::unreachable(self, limit)
    }

    /// Hashes the cells of every object that is shown in `section`, and the names that lead to them.
    pub fn digest(&self, section: SectionId) -> Result<Digest> {
        let mut digest = vec![0; BUCKETS];
        let mut add = |id: ObjectId, bytes: &[u8]| {
            let hash = ChunkHash::of(bytes).0;
            digest[usize::from(id.unique[11])] ^=
                u64::from_be_bytes(std::array::from_fn(|index| hash[index]));
        };
        for row in self.tables.scan(&OBJECTS, &section, Bound::Unbounded) {
            let (id, record) = row?;
            if !record.shown.is_empty() || (id.is_anchor() && !record.object.is_empty()) {
                add(id, &codec::encode(&(id, record.object, record.shown)));
            }
        }
        for row in self.tables.scan(&NAMES, &section, Bound::Unbounded) {
            let (slot, name) = row?;
            name.occupants.into_iter().for_each(|id| add(id, &codec::encode(&(&slot, id))));
        }
        Ok(digest)
    }
}
