//! A carried session, from the token that a request brings to the one that its reply takes away.

use std::{borrow::Cow, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::{Draft, NodeId, NodeName, SectionId, Update, Vector};

use crate::{
    protocol::{
        carried,
        consistency::Consistency,
        reading::Reading,
        session::{Guarantees, Purpose, Session},
    },
    runtime::{Access, AccessError, Volume},
};

/// How many marks are kept for other sessions to use, so that reading does not keep making them.
const MAX_MARKS: usize = 32;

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
    pub(crate) fn asked(&self) -> Vector {
        self.0.lock().session.frontier()
    }

    pub(crate) fn lamport(&self) -> u64 {
        self.0.lock().session.lamport()
    }

    /// Says whether `reading` from `replica` may be used, and records it if so.
    pub(crate) fn admit(
        &self,
        terms: (Consistency, Purpose),
        fresh: &Vector,
        replica: NodeId,
        reading: &Reading,
    ) -> bool {
        let state = &mut *self.0.lock();
        let is_admitted = state.session.admit_carried(terms, fresh, reading);
        state.replica = is_admitted.then_some(replica).or(state.replica);
        is_admitted
    }

    pub(crate) fn order(&self, consistency: Consistency, draft: &mut Draft, reading: &Reading) {
        self.0.lock().session.order_carried(consistency, draft, reading);
    }

    /// A token that named a write which no `holder` has would be of no use at any other node. It only
    /// sees to it that the next write outranks that one.
    pub(crate) fn record_write(&self, holder: Option<NodeId>, update: &Update) {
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
        let crowded = carried.0.lock().session.crowded();
        if let Some(section) = crowded
            && let Some(mark) = self.mark_for(carried, section).await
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

    /// An empty update that depends on all of `carried` in `section`, if some replica has all that.
    async fn mark_for(&self, carried: &Carried, section: SectionId) -> Option<Update> {
        let frontier = carried.asked().within(section);
        let covers = |mark: &&Update| mark.depends.joined(&mark.vector()).contains(&frontier);
        if let Some(mark) = self.marks.lock().iter().find(covers) {
            return Some(mark.clone());
        }
        let (session, consistency) = (Some(carried.clone()), Consistency::Session(Guarantees::ALL));
        let mark = self
            .mark(
                &Access { session, consistency, wait: Duration::ZERO, ..Access::default() },
                section,
            )
            .await
            .ok()?;
        let mut marks = self.marks.lock();
        marks.truncate(MAX_MARKS - 1);
        marks.push_front(mark.clone());
        Some(mark)
    }

    /// The terms on which `access` writes at `replica`.
    pub(crate) fn writer_at<'a>(&self, access: &'a Access, replica: NodeId) -> Cow<'a, Access> {
        if access.session.is_none() {
            return Cow::Borrowed(access);
        }
        let entity = match replica == self.server.me {
            true => carried::entity(),
            false => self.client(|client| carried::entity_at(replica, client.outbox())),
        };
        Cow::Owned(Access { entity, ..access.clone() })
    }
}
