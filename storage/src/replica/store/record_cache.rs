//! Keeping the records of files with many names decoded.
//!
//! A file's record has all of its names. Without this, listing them would decode all of them once for each.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;

use crate::{codec::Encoded, model::ObjectId, replica::schema::Record};

/// A record with fewer names is as quickly decoded again.
const MIN_NAMES: usize = 16;
/// No record with that many is smaller.
const MIN_BYTES: usize = 64 * MIN_NAMES;
const CAPACITY: usize = 16;

/// The records that were last decoded or stored. A hit needs the same encoded bytes, so no entry is ever stale.
#[derive(Clone, Default)]
pub struct RecordCache(Arc<Mutex<VecDeque<Cached>>>);

struct Cached {
    id: ObjectId,
    encoded: Encoded<Record>,
    record: Arc<Record>,
}

impl RecordCache {
    pub fn get(&self, id: ObjectId, encoded: &Encoded<Record>) -> Option<Arc<Record>> {
        if encoded.size() < MIN_BYTES {
            return None;
        }
        let all = self.0.lock();
        all.iter().find(|it| it.id == id && it.encoded.0 == encoded.0).map(|it| it.record.clone())
    }

    /// Keeps `record`, whose encoding is `encoded`, if it has many names.
    pub fn insert(&self, id: ObjectId, encoded: &Encoded<Record>, record: &Record) {
        if record.shown.len() < MIN_NAMES {
            return;
        }
        let new = Cached { id, encoded: encoded.clone(), record: Arc::new(record.clone()) };
        let mut all = self.0.lock();
        all.retain(|old| old.id != id);
        all.truncate(CAPACITY - 1);
        all.push_front(new);
    }
}
