//! A section at one moment, whether this node has a replica of it or reads another's a few rows at a time.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use pawl_protocol::{
    consistency::Consistency,
    message::{ReadSnapshot, SnapshotRows},
    reading::Wanted,
    session::Guarantees,
    transaction::TransactionId,
    view::View,
};
use pawl_storage::{
    Error, Result,
    backend::{self, Rows},
    model::{NodeId, SectionId, Vector},
    replica::{Query, State},
};
use tokio::{runtime::Handle, time::timeout};

use super::{Caching, Mediator, attempts::ReadRequest};
use crate::{
    access::Access,
    env,
    error::access::AccessError,
    server::{Served, Server},
    sharing::Exchange,
    tasks::threads::suspendable,
    timing::{LEAST_WAIT, within},
};

const TIMEOUT: Duration = Duration::from_secs(10);
/// The bytes of another node's rows that are cached for one snapshot.
const MAX_CACHED_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Snapshot {
    pub replica: NodeId,
    /// Reading it blocks.
    pub state: State,
    /// The pending work that lies over it.
    pub shown: BTreeSet<TransactionId>,
}

impl Mediator {
    /// Returns a snapshot of `section` that holds `fresh` and all that the entity has seen, without any pending results.
    pub async fn snapshot(
        &self,
        access: &Access,
        section: SectionId,
        fresh: &Vector,
    ) -> Result<Snapshot, AccessError> {
        // Only an access that has asked for guarantees passes over a replica that lacks causes from other sections. Even
        // `read_your_writes` would require the causes that the entity's writes follow. The view has the writes themselves.
        let guarantees = match access.consistency.guarantees() {
            Some(_) => Guarantees::ALL,
            None => Guarantees::default(),
        };
        let consistency = Consistency::Session(guarantees);
        let access = &Access { consistency, transaction: None, ..access.clone() };
        self.require_terms(access)?;
        self.sharing.coordinate(access, Exchange::CatchUp).await?;
        let wanted = &Wanted::Paths(vec![Query::at(section.top())]);
        let fresh = fresh.within(section);
        if self.router.is_held_here(section) {
            timeout(LEAST_WAIT / 2, self.server.replica.until_holds(&fresh)).await.ok();
        }
        let seen = self.client.read(|it| it.views().get(&access.entity).map(View::seen));
        let fresh = fresh.joined(&seen.unwrap_or_default().within(section));
        let request =
            ReadRequest { access, wanted, gc_hold: None, caching: Caching::Off, fresh, home: None };
        let (replica, _) = self.try_replicas(&request).await?;
        let state = if replica == self.server.me {
            self.server.replica.state().map_err(AccessError::Local)?
        } else {
            Remote::open(&self.server, replica).await.map_err(|refusal| {
                let path = self.router.sections().path(section);
                let obstacles = [(replica, refusal.into())].into();
                AccessError::Unavailable(path, self.router.name_obstacles(&obstacles))
            })?
        };
        Ok(Snapshot { replica, state, shown: BTreeSet::new() })
    }

    /// Waits until a replica that `access` may use holds `part` of `section`.
    pub async fn await_replica(
        &self,
        access: &Access,
        section: SectionId,
        part: Vector,
    ) -> Result<(), AccessError> {
        let consistency = Consistency::Session(Guarantees::default());
        let access = &Access { consistency, ..access.clone() };
        let wanted = &Wanted::Lookup(section.top().into());
        let request = ReadRequest {
            access,
            wanted,
            gc_hold: None,
            caching: Caching::Off,
            fresh: part,
            home: None,
        };
        self.try_replicas(&request).await.map(drop)
    }

    /// Applies to `snapshot` the pending work of `section` that comes before `before` in the journal, leaving out `except`.
    pub async fn with_pending(
        &self,
        mut snapshot: Snapshot,
        section: SectionId,
        (before, except): (Option<TransactionId>, Option<TransactionId>),
    ) -> Result<Snapshot, AccessError> {
        let mut shown = self.journal.read(|journal| journal.shown(section, before));
        shown.retain(|entry| Some(entry.record.id) != except);
        snapshot.shown.extend(shown.iter().map(|entry| entry.record.id));
        if shown.is_empty() {
            return Ok(snapshot);
        }
        let apply = move || {
            for entry in &shown {
                entry.apply_tentatively(&mut snapshot.state)?;
            }
            Ok(snapshot)
        };
        suspendable(apply).await
    }

    /// Notes that the entity of `access` may be shown anything in `section` of `state`.
    pub async fn record_snapshot(
        &self,
        access: &Access,
        section: SectionId,
        state: &State,
    ) -> Result<(), AccessError> {
        let frontier = state.knowledge.frontier().within(section);
        let (_, ticket) = self.client.change(backend::Durability::Synced, |client| {
            client.record_whole(&access.entity, &frontier)
        });
        self.client.saved(ticket).await?;
        self.sharing.coordinate(access, Exchange::Report).await
    }
}

/// A snapshot that another node keeps under `number`. Its rows are fetched and cached as they are read.
struct Remote {
    server: Arc<Server>,
    replica: NodeId,
    number: u64,
    runtime: Handle,
    cache: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    pages: HashMap<(Bytes, Bytes), SnapshotRows>,
    bytes: usize,
}

impl Remote {
    async fn open(server: &Arc<Server>, replica: NodeId) -> Served<State> {
        let remote = Self {
            server: server.clone(),
            replica,
            number: env::random(),
            runtime: Handle::current(),
            cache: Mutex::default(),
        };
        remote.call(ReadSnapshot::Begin(remote.number)).await?;
        Ok(suspendable(move || State::load(remote.server.volume, Arc::new(remote))).await?)
    }

    fn call(&self, request: ReadSnapshot) -> impl Future<Output = Served<SnapshotRows>> + use<> {
        let (server, replica) = (self.server.clone(), self.replica);
        async move { within(TIMEOUT, server.call(replica, request)).await }
    }

    fn page(&self, range: (Bytes, Bytes)) -> Result<SnapshotRows> {
        if let Some(page) = self.cache.lock().pages.get(&range) {
            return Ok(page.clone());
        }
        let request = ReadSnapshot::Rows(self.number, range.0.clone(), range.1.clone());
        let page = env::block_on(&self.runtime, self.call(request)).map_err(|refusal| {
            Error::Backend(format!("the replica with the transaction's snapshot {refusal}"))
        })?;
        let mut cache = self.cache.lock();
        if cache.bytes > MAX_CACHED_BYTES {
            *cache = Pages::default();
        }
        let row_bytes = page.0.iter().map(|(key, value)| 128 + key.len() + value.len());
        cache.bytes += 256 + row_bytes.sum::<usize>();
        cache.pages.insert(range, page.clone());
        Ok(page)
    }
}

impl backend::Snapshot for Remote {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let (mut rows, _) = self.page((Bytes::copy_from_slice(key), successor(key)))?;
        Ok(rows.pop().map(|(_, value)| value))
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        let (mut next, end) = (Some(Bytes::copy_from_slice(start)), Bytes::copy_from_slice(end));
        let pages = std::iter::from_fn(move || {
            Some(match self.page((next.take()?, end.clone())) {
                Ok((rows, has_more)) => {
                    if has_more {
                        next = rows.last().map(|(key, _)| successor(key));
                    }
                    rows.into_iter().map(|(key, value)| Ok((key.to_vec(), value))).collect()
                }
                Err(error) => vec![Err(error)],
            })
        });
        Box::new(pages.flatten())
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.runtime.spawn(self.call(ReadSnapshot::End(self.number)));
    }
}

/// The first key after `key`.
fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}
