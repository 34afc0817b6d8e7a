//! The snapshots that other nodes' transactions are reading.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use pawl_storage::{model::NodeId, replica::State};

use super::{Served, Server};
use crate::{
    protocol::message::{Peek, Peeked, Refusal},
    runtime::{blocking, uptime},
};

/// Beyond this many, the one that has been idle longest goes.
const MAX_SNAPSHOTS: usize = 256;
const IDLE: Duration = Duration::from_secs(3600);
/// About how many rows, and bytes, go into one reply.
const PAGE: (usize, usize) = (512, 256 << 10);

/// Each with the time of its last use.
#[derive(Default)]
pub struct Snapshots(BTreeMap<(NodeId, u64), (Duration, State)>);

impl Snapshots {
    pub fn expire(&mut self) {
        self.0.retain(|_, (used, _)| uptime() - *used < IDLE);
    }

    fn insert(&mut self, key: (NodeId, u64), state: State) {
        let idlest = self.0.iter().min_by_key(|(_, (used, _))| *used).map(|(key, _)| *key);
        idlest.filter(|_| self.0.len() >= MAX_SNAPSHOTS).map(|key| self.0.remove(&key));
        self.0.insert(key, (uptime(), state));
    }

    fn get(&mut self, key: (NodeId, u64)) -> Option<State> {
        let (used, state) = self.0.get_mut(&key)?;
        *used = uptime();
        Some(state.clone())
    }
}

impl Server {
    pub(super) async fn peek(&self, from: NodeId, peek: Peek) -> Served<Peeked> {
        match peek {
            Peek::Begin(number) => {
                self.snapshots.lock().insert((from, number), self.running()?.reader.state())
            }
            Peek::End(number) => _ = self.snapshots.lock().0.remove(&(from, number)),
            Peek::Rows(number, start, end) => {
                let state = self
                    .snapshots
                    .lock()
                    .get((from, number))
                    .ok_or(Refusal::Declined("it no longer has the snapshot".to_owned()))?;
                return Ok(blocking(move || page(&state, &start, &end)).await?);
            }
        }
        Ok(Peeked::default())
    }
}

fn page(state: &State, start: &[u8], end: &[u8]) -> pawl_storage::Result<Peeked> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for row in state.rows(start..end) {
        if rows.len() == PAGE.0 || bytes >= PAGE.1 {
            return Ok((rows, true));
        }
        let (key, value) = row?;
        bytes += key.len() + value.len();
        rows.push((Bytes::from(key), value));
    }
    Ok((rows, false))
}
