//! Sessions that their users carry, as tokens. A node keeps nothing of them between requests.

use std::{borrow::Cow, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::{Draft, EntityName, NodeId, NodeName, SectionId, Update, Vector};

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

    pub(super) fn lamport(&self) -> u64 {
        self.0.lock().session.lamport()
    }

    /// Says whether `reading`, which must also be `fresh`, may be used, and records it if so. A token cannot tell one object from
    /// another, so a view takes all four guarantees.
    pub(super) fn admit(
        &self,
        (consistency, purpose): (Consistency, Purpose),
        fresh: &Vector,
        replica: NodeId,
        reading: &Reading,
    ) -> bool {
        let state = &mut *self.0.lock();
        if let Some(guarantees) = guarantees(consistency) {
            let mut required = state.session.required(guarantees, purpose);
            required.vector.join(fresh);
            if !required.is_met(reading.section(), &reading.witness) {
                return false;
            }
            state.session.record_read(reading);
        }
        state.replica = Some(replica);
        true
    }

    pub(super) fn order(&self, consistency: Consistency, draft: &mut Draft, reading: &Reading) {
        let session = &self.0.lock().session;
        session.order(draft, &reading.witness.held);
        if let Some(guarantees) = guarantees(consistency) {
            draft
                .follows
                .join(&session.required(guarantees, Purpose::Write).vector.outside(draft.section));
        }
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

fn guarantees(consistency: Consistency) -> Option<Guarantees> {
    (consistency != Consistency::Eventual)
        .then(|| consistency.guarantees().unwrap_or(Guarantees::ALL))
}

/// The entity that carried sessions write as, when they need no outbox.
pub(super) fn entity() -> EntityName {
    "session".parse().unwrap_or_else(|_| EntityName::machine())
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

    /// The terms on which `access` writes at `replica`. Carried sessions share a writer for each
    /// replica, and pass over one that is held up.
    pub(super) fn writer_at<'a>(&self, access: &'a Access, replica: NodeId) -> Cow<'a, Access> {
        if access.session.is_none() {
            return Cow::Borrowed(access);
        }
        let name = |n| {
            if replica == self.server.me {
                entity().to_string()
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
