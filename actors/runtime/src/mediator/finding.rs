//! Finding an object by the start of its id, which is all that a kernel's file handle has room for.

use std::collections::BTreeMap;

use pawl_protocol::{client::Client, message::FindObject};
use pawl_storage::model::{IdPrefix, ObjectId, Path};
use tokio::time::{Instant, sleep};

use super::{Mediator, Result};
use crate::{
    access::Access,
    error::access::AccessError,
    timing::{LEAST_WAIT, RETRY, deadline, within},
};

impl Mediator {
    /// Returns the object whose id has `prefix`, or `None` if no replica that answers has one.
    pub async fn find_object(&self, access: &Access, prefix: IdPrefix) -> Result<Option<ObjectId>> {
        let has_prefix = |id: &ObjectId| id.prefix() == prefix;
        let tops = Vec::from_iter(self.router.sections().ids().map(|section| section.top()));
        let reserved =
            tops.into_iter().flat_map(|top| [top, top.lost_and_found()]).find(has_prefix);
        let unsent = |client: &Client| {
            let queued = client
                .outbox()
                .updates_of(&access.entity)
                .flat_map(|it| it.changes.keys().copied());
            queued.chain(client.journal().iter().flat_map(|it| it.work.objects())).find(has_prefix)
        };
        if let Some(found) = reserved.or_else(|| self.client.read(unsent)) {
            return Ok(Some(found));
        }
        let limit = deadline(access.wait);
        let mut backoff = RETRY;
        loop {
            let mut obstacles = BTreeMap::new();
            let replicas = self.router.usable(access)?;
            for &replica in &replicas {
                let time_limit = LEAST_WAIT + 2 * self.router.round_trip(replica);
                match within(time_limit, self.router.ask(replica, FindObject(prefix))).await {
                    Ok(found) if found.as_ref().is_some_and(has_prefix) => return Ok(found),
                    Ok(_) => {}
                    Err(refusal) => _ = obstacles.insert(replica, refusal.into()),
                }
            }
            if obstacles.len() < replicas.len() && !obstacles.contains_key(&self.server.me) {
                return Ok(None);
            } else if Instant::now() >= limit {
                return Err(AccessError::Unavailable(
                    Path::default(),
                    self.router.name_obstacles(&obstacles),
                ));
            }
            sleep(backoff.delay()).await;
        }
    }
}
