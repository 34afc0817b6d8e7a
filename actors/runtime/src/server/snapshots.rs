//! The snapshots that other nodes' transactions are reading.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use pawl_protocol::message::{ReadSnapshot, Refusal, SnapshotRows};
use pawl_storage::{model::NodeId, replica::State};

use super::{Served, Server};
use crate::{env::uptime, tasks::threads::blocking};

/// Beyond this many, the one that has been idle longest goes.
const MAX_SNAPSHOTS: usize = 256;
const IDLE: Duration = Duration::from_secs(3600);
/// About how many rows, and bytes, go into one reply.
const PAGE_ROWS: usize = 512;
const PAGE_BYTES: usize = 256 << 10;

/// The snapshots by their reader and its number for them, each with the time of its last use.
#[derive(Default)]
pub struct Snapshots(BTreeMap<(NodeId, u64), (Duration, State)>);

impl Snapshots {
    pub fn expire(&mut self) {
        self.0.retain(|_, (used, _)| uptime() - *used < IDLE);
    }

    fn insert(&mut self, key: (NodeId, u64), state: State) {
        let idlest = self.0.iter().min_by_key(|(_, (used, _))| *used).map(|(key, _)| *key);
        if self.0.len() >= MAX_SNAPSHOTS
            && let Some(idlest) = idlest
        {
            self.0.remove(&idlest);
        }
        self.0.insert(key, (uptime(), state));
    }

    fn get(&mut self, key: (NodeId, u64)) -> Option<State> {
        let (used, state) = self.0.get_mut(&key)?;
        *used = uptime();
        Some(state.clone())
    }
}

impl Server {
    pub async fn read_snapshot(&self, from: NodeId, read: ReadSnapshot) -> Served<SnapshotRows> {
        match read {
            ReadSnapshot::Begin(id) => {
                self.snapshots.lock().insert((from, id), self.replica.state()?)
            }
            ReadSnapshot::End(id) => _ = self.snapshots.lock().0.remove(&(from, id)),
            ReadSnapshot::Rows(id, start, end) => {
                let state = self.snapshots.lock().get((from, id));
                let gone = || Refusal::Declined("it no longer has the snapshot".to_owned());
                let state = state.ok_or_else(gone)?;
                return Ok(blocking(move || page(&state, &start, &end)).await?);
            }
        }
        Ok(SnapshotRows::default())
    }
}

fn page(state: &State, start: &[u8], end: &[u8]) -> pawl_storage::Result<SnapshotRows> {
    let mut rows = Vec::new();
    let mut bytes = 0;
    for row in state.rows(start..end) {
        if rows.len() == PAGE_ROWS || bytes >= PAGE_BYTES {
            return Ok((rows, true));
        }
        let (key, value) = row?;
        bytes += key.len() + value.len();
        rows.push((Bytes::from(key), value));
    }
    Ok((rows, false))
}
