//! The bodies that this node retains for entities that have fixed their version, here or elsewhere.
//!
//! Retention is timed by the wall clock. A wrong clock can cost space or a refusal, and nothing else.

use std::{collections::BTreeMap, time::Duration};

use pawl_storage::{
    Result,
    model::{ChunkHash, Extent, Timestamp},
    table::{ClientTable, Table, Tables},
};

use super::Client;

const RETAINED: Table<(ChunkHash, [u8; 1]), (Extent, i64)> =
    Table::of_client(ClientTable::Retained);

/// Further bodies are not retained.
const MAX_BODIES: usize = 65_536;

/// Each body, with the second in which it was last asked for.
pub(super) struct Retained(BTreeMap<Extent, i64>);

impl Retained {
    pub fn load(tables: &Tables) -> Result<Self> {
        tables.all(&RETAINED).map(|row| Ok(row?.1)).collect::<Result<_>>().map(Self)
    }
}

impl Client {
    /// The bodies of the versions that entities here have fixed or been shown, since the last call.
    pub fn take_to_retain(&mut self) -> Vec<Extent> {
        self.fixed.take_used()
    }

    /// Retains `bodies` from `now` on.
    pub fn retain(&mut self, bodies: &[Extent], now: Timestamp) {
        let all = &mut self.retention.0;
        for &body in bodies {
            if (all.len() < MAX_BODIES || all.contains_key(&body))
                && all.insert(body, now.seconds) != Some(now.seconds)
            {
                self.writes.put(&RETAINED, &(body.hash, [body.height]), &(body, now.seconds));
            }
        }
    }

    /// The bodies that are retained.
    pub fn retained(&self) -> Vec<Extent> {
        self.retention.0.keys().copied().collect()
    }

    /// Drops the bodies that nobody has asked for within `period`. Returns whether there were any.
    pub fn expire_retained(&mut self, now: Timestamp, period: Duration) -> bool {
        let is_expired = |asked: i64| now.seconds.abs_diff(asked) > period.as_secs();
        let before = self.retention.0.len();
        for (body, _) in self.retention.0.extract_if(.., |_, asked| is_expired(*asked)) {
            self.writes.delete(&RETAINED, &(body.hash, [body.height]));
        }
        self.retention.0.len() < before
    }
}
