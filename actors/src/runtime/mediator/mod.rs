//! The view mediator (thesis fig. 4.1). Every access, from every interface, passes through here.
//!
//! A read goes to the best replica, is judged against the entity's view, and is recorded durably
//! before it is returned. A write (see `writing`) begins with such a read.

pub(super) mod attempts;
pub(super) mod barrier;
pub(super) mod recall;
pub(super) mod sections;
pub(super) mod strong;
pub(super) mod writing;

use pawl_storage::model::{Name, NodeId, Vector};

use super::{
    Access, AccessError, Volume, mediator::attempts::Inquiry, transactions::Pending,
    views::sharing::Errand,
};
use crate::protocol::{
    consistency::Consistency,
    reading::{Reading, Wanted},
};

/// Whether a reading is kept to be recalled.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keep {
    Nothing,
    Shown,
    /// It is not shown now.
    Speculatively,
}

impl Volume {
    /// Reads from the access's transaction, or else from a replica, with what is pending on this node laid over that.
    pub(crate) async fn consult(
        &self,
        access: &Access,
        wanted: &mut Wanted,
        horizon: Option<&Name>,
        keep: Keep,
    ) -> Result<(NodeId, Reading), AccessError> {
        if let Some(transaction) = &access.transaction {
            return Box::pin(transaction.read(wanted)).await;
        }
        match horizon.map_or_else(|| self.pending_for(access), |_| Pending::Nothing) {
            Pending::Nothing => self.consult_replicas(access, wanted, horizon, keep).await,
            pending => Box::pin(self.read_with_pending((access, pending), wanted)).await,
        }
    }

    /// Reads from the best replica that is consistent for this access.
    pub(crate) async fn consult_replicas(
        &self,
        access: &Access,
        wanted: &mut Wanted,
        horizon: Option<&Name>,
        keep: Keep,
    ) -> Result<(NodeId, Reading), AccessError> {
        self.require_terms(access)?;
        let is_recorded = access.consistency != Consistency::Eventual || horizon.is_some();
        if is_recorded {
            self.coordinate(access, Errand::CatchUp).await?;
        }
        let found = loop {
            self.router.direct(wanted)?;
            let found = self.read_section(access, wanted, horizon, keep).await?;
            // The catalog may not have told this node of the section yet.
            if !self.router.sections().follow(wanted, &found.1.answers) {
                break found;
            }
        };
        if is_recorded {
            self.coordinate(access, Errand::Report).await?;
        }
        Ok(found)
    }

    /// Fails if no access can be made on these terms.
    pub(crate) fn require_terms(&self, access: &Access) -> Result<(), AccessError> {
        match (access.consistency, &access.session) {
            (Consistency::SameVersion, session)
                if session.is_some() || self.is_shared(&access.entity) =>
            {
                Err(AccessError::Unfixable)
            }
            (_, None) => self.require_room_for(&access.entity),
            (_, Some(_)) => Ok(()),
        }
    }

    async fn read_section(
        &self,
        access: &Access,
        wanted: &Wanted,
        horizon: Option<&Name>,
        keep: Keep,
    ) -> Result<(NodeId, Reading), AccessError> {
        if let Some(reading) = self.walk_way(access, wanted) {
            return Ok((self.server.me, reading));
        }
        let mut inquiry =
            Inquiry { access, wanted, horizon, keep, fresh: Vector::default(), home: None };
        match access.consistency {
            Consistency::Strong => return Box::pin(self.read_at_home(inquiry)).await,
            Consistency::Bounded(bound) => {
                inquiry.fresh =
                    Box::pin(self.freshness.acknowledged_before(access, wanted.section(), bound))
                        .await?
            }
            _ => {}
        }
        self.try_replicas(&inquiry).await
    }
}
