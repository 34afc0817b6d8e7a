//! A section at one moment, whether this node has a replica of it or reads another's a few rows at a time.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use pawl_storage::{
    Error, Result,
    backend::{self, Rows},
    model::{NodeId, SectionId, Vector},
    replica::{Query, State},
};
use tokio::{runtime::Handle, time::timeout};

use crate::{
    protocol::{
        consistency::Consistency,
        message::{Peek, Peeked, Refusal},
        reading::Wanted,
        session::Guarantees,
        transaction::TransactionId,
    },
    runtime::{
        Access, AccessError, LEAST_WAIT, Volume, blocking, env,
        mediator::{Keep, attempts::Inquiry},
        server::Server,
        views::sharing::Errand,
    },
};

const TIMEOUT: Duration = Duration::from_secs(10);
/// The bytes of another node's rows that are kept for one snapshot.
const MAX_KEPT: usize = 16 << 20;

pub struct Snapshot {
    pub replica: NodeId,
    /// Reading it blocks.
    pub state: State,
    /// The pending work that lies over it.
    pub shown: BTreeSet<TransactionId>,
}

impl Volume {
    /// A snapshot that has all that the entity has seen of `section`, and is `fresh`, without anything pending.
    pub(super) async fn snapshot(
        &self,
        access: &Access,
        section: SectionId,
        fresh: &Vector,
    ) -> Result<Snapshot, AccessError> {
        let access = &Access {
            consistency: Consistency::Session(Guarantees::ALL),
            transaction: None,
            ..access.clone()
        };
        self.require_terms(access)?;
        self.coordinate(access, Errand::CatchUp).await?;
        let (wanted, fresh) =
            (&Wanted::Paths(vec![Query::at(section.top())]), fresh.within(section));
        if self.router.roster().of(self.server.me).interest.has(section) {
            timeout(LEAST_WAIT / 2, self.server.until(|_, ledger| ledger.holds(&fresh))).await.ok();
        }
        let (replica, _) = self
            .try_replicas(&Inquiry {
                access,
                wanted,
                horizon: None,
                keep: Keep::Nothing,
                fresh,
                home: None,
            })
            .await?;
        let state = match replica == self.server.me {
            true => self.server.running().map_err(AccessError::Local)?.reader.state(),
            false => Remote::open(&self.server, replica).await.map_err(|refusal| {
                let path = self.router.sections().path(section);
                AccessError::Unavailable(
                    path,
                    self.router.name_obstacles(&[(replica, refusal.into())].into()),
                )
            })?,
        };
        Ok(Snapshot { replica, state, shown: BTreeSet::new() })
    }

    /// Lays over `snapshot` what is pending in `section`, up to the place of `before` and but for `except`.
    pub(super) async fn with_pending(
        &self,
        mut snapshot: Snapshot,
        section: SectionId,
        (before, except): (Option<TransactionId>, Option<TransactionId>),
    ) -> Result<Snapshot, AccessError> {
        let mut shown = self.journal(|journal| journal.shown(section, before));
        shown.retain(|kept| Some(kept.record.id) != except);
        snapshot.shown.extend(shown.iter().map(|kept| kept.record.id));
        if shown.is_empty() {
            return Ok(snapshot);
        }
        Ok(blocking(move || {
            shown.iter().try_for_each(|kept| kept.sketch(&mut snapshot.state)).map(|()| snapshot)
        })
        .await?)
    }

    /// Notes that the entity of `access` may be shown anything in `section` of `state`.
    pub(super) async fn record_snapshot(
        &self,
        access: &Access,
        section: SectionId,
        state: &State,
    ) -> Result<(), AccessError> {
        let frontier = state.ledger.frontier().within(section);
        let (_, ticket) = self.client.change(backend::Durability::Synced, |client| {
            client.record_whole(&access.entity, &frontier)
        });
        self.client.saved(ticket).await?;
        self.coordinate(access, Errand::Report).await
    }
}

struct Remote {
    server: Arc<Server>,
    replica: NodeId,
    number: u64,
    runtime: Handle,
    kept: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    pages: HashMap<(Bytes, Bytes), Peeked>,
    bytes: usize,
}

impl Remote {
    async fn open(server: &Arc<Server>, replica: NodeId) -> Result<State, Refusal> {
        let remote = Self {
            server: server.clone(),
            replica,
            number: env::random(),
            runtime: Handle::current(),
            kept: Mutex::default(),
        };
        remote.call(Peek::Begin(remote.number)).await?;
        Ok(blocking(move || State::load(remote.server.volume, Arc::new(remote))).await?)
    }

    async fn call(&self, peek: Peek) -> Result<Peeked, Refusal> {
        timeout(TIMEOUT, self.server.call(self.replica, peek)).await.unwrap_or(Err(Refusal::Late))
    }

    fn page(&self, range: (Bytes, Bytes)) -> Result<Peeked> {
        if let Some(page) = self.kept.lock().pages.get(&range) {
            return Ok(page.clone());
        }
        let page = self.runtime.block_on(self.call(Peek::Rows(
            self.number,
            range.0.clone(),
            range.1.clone(),
        )));
        let page = page.map_err(|refusal| {
            Error::Backend(format!("the replica with the transaction's snapshot {refusal}"))
        })?;
        let mut kept = self.kept.lock();
        if kept.bytes > MAX_KEPT {
            *kept = Pages::default();
        }
        kept.bytes +=
            256 + page.0.iter().map(|(key, value)| 128 + key.len() + value.len()).sum::<usize>();
        kept.pages.insert(range, page.clone());
        Ok(page)
    }
}

impl backend::Snapshot for Remote {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self
            .page((Bytes::copy_from_slice(key), successor(key)))?
            .0
            .pop()
            .map(|(_, value)| value))
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        let (mut next, end) = (Some(Bytes::copy_from_slice(start)), Bytes::copy_from_slice(end));
        let pages = std::iter::from_fn(move || {
            Some(match self.page((next.take()?, end.clone())) {
                Ok((rows, has_more)) => {
                    next = rows.last().filter(|_| has_more).map(|(key, _)| successor(key));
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
        let (server, replica, end) = (self.server.clone(), self.replica, Peek::End(self.number));
        self.runtime.spawn(async move { timeout(TIMEOUT, server.call(replica, end)).await.ok() });
    }
}

fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}
