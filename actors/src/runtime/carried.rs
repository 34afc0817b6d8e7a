//! Sessions that their users carry, as tokens. A node keeps nothing of them between requests.

use std::{borrow::Cow, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::{Draft, EntityName, NodeId, NodeName, Update, Vector};

use super::{Access, AccessError, Volume};
use crate::protocol::{
    consistency::Consistency,
    reading::Reading,
    session::{Guarantees, Purpose, Session},
};

/// How many marks are kept for other sessions to use, so that reading does not keep making them.
const MAX_MARKS: usize = 32;
/// How many writers carried sessions can have for one replica.
const MAX_WRITERS: usize = 16;

/// A session, for as long as one request lasts.
#[derive(Clone, Debug, Default)]
pub struct Carried(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    session: Session,
    /// The replica that has served it last.
    replica: Option<NodeId>,
}

impl Carried {
    /// What to ask a replica about.
    pub(super) fn asked(&self) -> Vector {
        self.0.lock().session.frontier()
    }

    /// Says whether `reading` may be used, and records it if so. A token cannot tell one object from
    /// another, so a view takes all four guarantees.
    pub(super) fn admit(
        &self,
        (consistency, purpose): (Consistency, Purpose),
        replica: NodeId,
        reading: &Reading,
    ) -> bool {
        let (state, guarantees) = (
            &mut *self.0.lock(),
            match consistency {
                Consistency::Eventual => None,
                Consistency::View | Consistency::SameVersion => Some(Guarantees::ALL),
                Consistency::Session(guarantees) => Some(guarantees),
            },
        );
        if let Some(guarantees) = guarantees {
            if !reading.witness.held.contains(&state.session.required(guarantees, purpose)) {
                return false;
            }
            state.session.record_read(reading);
        }
        state.replica = Some(replica);
        true
    }

    pub(super) fn order(&self, draft: &mut Draft, reading: &Reading) {
        self.0.lock().session.order(draft, &reading.witness.held);
    }

    /// A token that named a write which no `holder` has would be of no use at any other node. It only
    /// sees to it that the next write outranks that one.
    pub(super) fn record_write(&self, holder: Option<NodeId>, update: &Update) {
        let state = &mut *self.0.lock();
        match holder {
            Some(_) => state.session.record_write(update),
            None => state.session.outrank(update),
        }
        state.replica = holder.or(state.replica);
    }
}

impl Volume {
    /// The session that `token` stands for, or a new one.
    pub fn resume(&self, token: Option<&str>) -> Result<Carried, AccessError> {
        let session =
            token.map(|token| self.server.seal().open(self.server.volume, token)).transpose()?;
        Ok(Carried(Arc::new(Mutex::new(State {
            session: session.unwrap_or_default(),
            replica: None,
        }))))
    }

    /// The token of `carried`, and the replica that has served it or would have.
    pub async fn suspend(&self, carried: &Carried) -> (String, Option<NodeName>) {
        let replica =
            carried.0.lock().replica.or_else(|| self.selector.lock().order().first().copied());
        if carried.0.lock().session.is_large()
            && let Some(mark) = self.mark_for(carried).await
        {
            carried.0.lock().session.condense(&mark);
        }
        let name = self
            .replicas
            .lock()
            .iter()
            .find(|(id, _)| Some(*id) == replica)
            .map(|(_, name)| name.clone());
        (self.server.seal().close(self.server.volume, &carried.0.lock().session), name)
    }

    /// An empty update that depends on all of `carried`, if some replica has all that.
    async fn mark_for(&self, carried: &Carried) -> Option<Update> {
        let frontier = carried.asked();
        let covers = |mark: &&Update| mark.depends.joined(&mark.vector()).contains(&frontier);
        if let Some(mark) = self.marks.lock().iter().find(covers) {
            return Some(mark.clone());
        }
        let (session, consistency) = (Some(carried.clone()), Consistency::Session(Guarantees::ALL));
        let mark = self
            .mark(&Access { session, consistency, wait: Duration::ZERO, ..Access::default() })
            .await
            .ok()?;
        let mut marks = self.marks.lock();
        marks.truncate(MAX_MARKS - 1);
        marks.push_front(mark.clone());
        Some(mark)
    }

    /// The terms on which `access` writes at `replica`. Carried sessions share a writer for each
    /// replica, and pass over one that is held up.
    pub(super) fn writer_at<'a>(&self, access: &'a Access, replica: NodeId) -> Cow<'a, Access> {
        if access.session.is_none() {
            return Cow::Borrowed(access);
        }
        let name = |n| {
            if replica == self.server.me {
                "session".to_owned()
            } else {
                format!("session.{replica}.{n}")
            }
        };
        let mut names = (0..MAX_WRITERS).filter_map(|n| name(n).parse::<EntityName>().ok());
        let free = self
            .client(|client| names.clone().find(|name| !client.outbox().is_held_up(name, replica)));
        Cow::Owned(Access {
            entity: free.or(names.next()).unwrap_or(EntityName::machine()),
            ..access.clone()
        })
    }
}
