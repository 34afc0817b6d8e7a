//! The ancestor cache: the directories that lead to a partial replica's sections, kept so that it can be reached
//! without the others. A partial replica always uses it. A client does so only while no replica of those directories answers.

use std::{collections::BTreeSet, sync::Arc};

use pawl_protocol::{
    client::Client,
    membership::ReplicaScope,
    message::Read,
    reading::{Reading, Wanted, Witness},
    session::Purpose,
};
use pawl_storage::{model::Interest, replica::Route};

use crate::{
    access::Access,
    client::ClientStore,
    router::Router,
    server::Server,
    sharing::SharedEntities,
    timing::{LEAST_WAIT, within},
};

pub(crate) struct Ancestors {
    pub server: Arc<Server>,
    pub router: Arc<Router>,
    pub client: Arc<ClientStore>,
    pub sharing: Arc<SharedEntities>,
}

impl Ancestors {
    /// Answers a lookup of a directory on the way to a partial replica's section. Returns `None` if a replica must be asked.
    pub fn look_up(&self, access: &Access, wanted: &Wanted) -> Option<Reading> {
        let reading = self.look_up_instead(access, wanted)?;
        let membership = self.router.membership();
        let has_replica = membership.of(self.server.me).interest != Interest::NONE;
        let is_unreachable =
            || membership.holders(wanted.section()).all(|it| self.router.is_down(it));
        (has_replica || is_unreachable()).then_some(reading)
    }

    /// Like [`look_up`](Self::look_up), after no replica has answered.
    pub fn look_up_instead(&self, access: &Access, wanted: &Wanted) -> Option<Reading> {
        let Wanted::Lookup(route) = wanted else { return None };
        let is_own = access.session.is_none()
            && access.replica.is_none()
            && !self.sharing.is_shared(&access.entity);
        let answer = self.client.read(|client| {
            let is_held =
                client.outbox().membership().of(self.server.me).interest.has(route.base.section);
            (is_own && !is_held).then(|| client.walk(route, &self.router.sections()))?
        })?;
        Some(Reading { answers: vec![answer], witness: Witness::default() })
    }

    /// The routes to the directories that hold the sections of this node's replica or, on a client, of any partial replica.
    fn routes(&self) -> BTreeSet<Route> {
        let membership = self.router.membership();
        let own = membership.0.get(&self.server.me);
        let scopes = membership.0.values().filter(|&scope| own.is_none_or(|own| own == scope));
        let sections = self.router.sections();
        let mut routes = BTreeSet::new();
        for ReplicaScope { interest, .. } in scopes {
            let lineages =
                sections.ids().filter(|&id| interest.has(id)).flat_map(|id| sections.lineage(id));
            let foreign = lineages.filter(|section| !interest.has(section.parent()));
            routes.extend(
                foreign.map(|it| Route { base: it.parent().top(), path: it.path.parent() }),
            );
        }
        routes
    }

    /// Reads the ancestors anew from other replicas. Returns whether all of them are cached now.
    pub async fn refresh(&self) -> bool {
        let routes = self.routes();
        let mut has_all = true;
        for route in routes {
            let section = route.base.section;
            let asked = self.client.read(Client::all_seen).within(section);
            let read = Read { wanted: Wanted::Lookup(route), asked, gc_hold: None };
            let candidates = self.router.candidates(&Access::default(), section, Purpose::Read);
            let mut is_cached = false;
            for replica in candidates.unwrap_or_default() {
                if !is_cached
                    && let Ok(reading) =
                        within(LEAST_WAIT, self.server.call(replica, read.clone())).await
                {
                    let cached = self.client.commit(|client| client.cache_ancestors(&reading));
                    is_cached = cached.await.unwrap_or(false);
                }
            }
            has_all &= is_cached;
        }
        has_all
    }
}
