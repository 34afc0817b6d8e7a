//! Sessions that their users carry, as tokens. A node keeps nothing of them between requests.

use std::{borrow::Cow, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pawl_storage::model::{Draft, EntityName, NodeId, NodeName, Update, Vector};

use super::{Access, AccessError, Volume};
use crate::protocol::{
    client::Consistency,
    reading::Reading,
    session::{Guarantees, Purpose, Session},
};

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
                Consistency::View => Some(Guarantees::ALL),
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

    pub(super) fn record_write(&self, replica: NodeId, update: &Update) {
        let state = &mut *self.0.lock();
        state.session.record_write(update);
        state.replica = Some(replica);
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
        if carried.0.lock().session.is_large() {
            let (session, consistency) =
                (Some(carried.clone()), Consistency::Session(Guarantees::ALL));
            let access = Access { session, consistency, wait: Duration::ZERO, ..Access::default() };
            // If no replica has it all, the token stays large until one does.
            if let Ok(mark) = self.mark(&access).await {
                carried.0.lock().session.condense(&mark);
            }
        }
        let name = self
            .replicas
            .lock()
            .iter()
            .find(|(id, _)| Some(*id) == replica)
            .map(|(_, name)| name.clone());
        (self.server.seal().close(self.server.volume, &carried.0.lock().session), name)
    }

    /// The terms on which `access` writes at `replica`. Carried sessions share a writer for each
    /// replica, so a write that one cannot take holds up none for the others.
    pub(super) fn writer_at<'a>(&self, access: &'a Access, replica: NodeId) -> Cow<'a, Access> {
        let name = || {
            if replica == self.server.me {
                "session".to_owned()
            } else {
                format!("session.{replica}")
            }
        };
        match access.session {
            Some(_) => Cow::Owned(Access {
                entity: name().parse().unwrap_or(EntityName::machine()),
                ..access.clone()
            }),
            None => Cow::Borrowed(access),
        }
    }
}
