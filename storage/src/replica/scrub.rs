//! Reading a replica back to see that it is as it was written, and summing it up to be compared with another.

use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::{
    State,
    schema::{NAMES, OBJECTS},
};
use crate::{
    Result,
    body::{Chunks, Traversal},
    codec,
    model::{ChunkHash, ObjectId, SectionId},
};

/// What looking at an object counts for.
const OBJECT_BYTES: u64 = 4096;
const BUCKETS: usize = 256;

/// How far a scrub has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The object that it goes on with.
    pub object: ObjectId,
    /// The offset in each of that one's bodies.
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
    pub flaws: Vec<(ObjectId, ChunkHash)>,
}

/// What a replica shows of a section, in parts by object. Replicas with the same updates have the same.
pub type Digest = Vec<u64>;

impl State {
    /// Reads about `budget` bytes of bodies, `from` there on. The last step reads all the metadata too.
    pub fn scrub(&self, chunks: &Chunks, from: Position, budget: u64) -> Result<ScrubStep> {
        let mut step = ScrubStep::default();
        for row in self.tables.scan(&OBJECTS, &(), Bound::Included(&from.object)) {
            let (object, record) = row?;
            let start = if object == from.object { from.offset } else { 0 };
            if step.bytes >= budget {
                return Ok(ScrubStep { next: Some(Position { object, offset: start }), ..step });
            }
            step.bytes += OBJECT_BYTES;
            let mut stops = Vec::new();
            for body in record.object.bodies().filter(|_| !self.ledger.bodiless) {
                let (mut traversal, limit) =
                    (Traversal::within(body, start..body.len), step.bytes + budget);
                while let Some(span) = traversal.pop() {
                    if step.bytes >= limit && span.start > start {
                        stops.push(span.start);
                        break;
                    }
                    step.bytes = step.bytes.saturating_add(span.extent.chunk_size());
                    match chunks.find(span.extent.hash)? {
                        Some(node) if span.extent.height > 0 => traversal.descend(span, &node)?,
                        Some(_) => {}
                        None => step.flaws.push((object, span.extent.hash)),
                    }
                }
            }
            if let Some(offset) = stops.into_iter().min() {
                return Ok(ScrubStep { next: Some(Position { object, offset }), ..step });
            }
        }
        self.tables.verify().map(|()| step)
    }

    /// Sums up the cells of all that shows in `section`, and the names that lead to it.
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
