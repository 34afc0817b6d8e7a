//! Sections, as one node meets them: declaring one, and finding the way into one.

use std::collections::BTreeSet;

use pawl_storage::{
    model::{ObjectId, Path, SectionId, VolumeName},
    replica::Route,
};
use tokio::time::timeout;

use super::Keep;
use crate::{
    protocol::{
        catalog::{Catalog, Fact},
        client::Client,
        consistency::Consistency,
        message::Read,
        plan::Operation,
        reading::{Reading, Wanted, Witness},
        replica::Command,
        sections::{MAX_SECTIONS, Section},
        session::Purpose,
    },
    runtime::{Access, AdminError, Host, LEAST_WAIT, Last, Volume, env},
};

impl Host {
    /// Makes a section of the empty directory at `path`, unless it is one. The home puts declarations in order, so that no
    /// two fix one directory in different places.
    pub async fn declare_section(&self, name: VolumeName, path: Path) -> Result<(), AdminError> {
        let access = Access { consistency: Consistency::Strong, ..Access::default() };
        let (volume, path) =
            self.volume(&name).await?.locate(&Access::default(), path, Last::Enter).await?;
        let (_, reading) = volume
            .consult(&access, &mut Wanted::Glance(path.clone().into()), None, Keep::Nothing)
            .await?;
        let (mut id, mut old) = (reading.section(), None);
        if !reading.answers[0].path.names().is_empty() {
            if volume.router.sections().iter().count() >= MAX_SECTIONS {
                return Err(AdminError::TooManySections);
            }
            let point = ObjectId::section_point(id, &reading.answers[0].path, env::random());
            let answer = volume
                .write(&access, &Operation::Declare(path, point), &mut None)
                .await?
                .swap_remove(0);
            id = point.leads_to().unwrap_or(id);
            Section::at(&answer, id)
                .into_iter()
                .for_each(|section| volume.router.sections().add(section));
            old = answer.shown().next().cloned();
        }
        if let Some(old) = old {
            let extended = old
                .object
                .extended
                .winners()
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect();
            volume.amend(&access, id.top(), (old.attributes, extended)).await?;
        }
        let Some(section) = volume.router.sections().iter().find(|it| it.id == id).cloned() else {
            return Ok(());
        };
        let has_acted = |catalog: &Catalog| {
            catalog
                .volumes
                .get(&volume.name)
                .is_some_and(|it| it.sections.iter().any(|it| it.id == id))
        };
        self.announce(Fact::Section(volume.name.clone(), section.clone()).record(), has_acted).await
    }
}

impl Volume {
    /// The answer to a glance at a directory on the way to one of the local replica's sections, if it lacks that directory's own.
    pub(crate) fn walk_way(&self, access: &Access, wanted: &Wanted) -> Option<Reading> {
        let Wanted::Glance(route) = wanted else { return None };
        let is_own =
            access.session.is_none() && access.replica.is_none() && !self.is_shared(&access.entity);
        let answer = self.client.read(|client| {
            let is_held =
                client.outbox().roster().of(self.server.me).interest.has(route.base.section);
            (is_own && !is_held).then(|| client.walk(route, &self.router.sections()))?
        })?;
        Some(Reading { answers: vec![answer], witness: Witness::default() })
    }

    /// Reads those directories anew, and says whether it could.
    pub(crate) async fn refresh_ways(&self) -> bool {
        let interest = self.router.roster().of(self.server.me).interest.clone();
        let routes = {
            let sections = self.router.sections();
            let lineages =
                sections.ids().filter(|&id| interest.has(id)).flat_map(|id| sections.lineage(id));
            let foreign = lineages.filter(|section| !interest.has(section.parent()));
            BTreeSet::from_iter(
                foreign.map(|section| Route {
                    base: section.parent().top(),
                    path: section.path.parent(),
                }),
            )
        };
        let mut has_all = true;
        for route in routes {
            let (section, mut is_kept) = (route.base.section, false);
            let read = Read {
                wanted: Wanted::Glance(route),
                asked: self.client.read(Client::all_seen).within(section),
                horizon: None,
            };
            for replica in self
                .router
                .candidates(&Access::default(), section, Purpose::Read)
                .unwrap_or_default()
            {
                if !is_kept
                    && let Ok(Ok(reading)) =
                        timeout(LEAST_WAIT, self.server.call(replica, read.clone())).await
                {
                    is_kept = self
                        .client
                        .commit(|client| client.keep_way(&reading))
                        .await
                        .unwrap_or(false);
                }
            }
            has_all &= is_kept;
        }
        has_all
    }

    /// Has the local replica forget the causes in other sections that later ones stand for. Only their holders know.
    pub(crate) async fn condense_causes(&self) {
        let Ok(running) = self.server.running() else { return };
        let ledger = running.reader.ledger();
        let is_crowded = |section: &SectionId| {
            !ledger.ready.has(*section) && ledger.causes().within(*section).len() > 4
        };
        if let Some(section) = ledger.causes().sections().into_iter().find(is_crowded)
            && let Some(&replica) = self
                .router
                .candidates(&Access::default(), section, Purpose::Read)
                .unwrap_or_default()
                .first()
            && let read = (Read {
                wanted: Wanted::Paths(Vec::new()),
                asked: ledger.causes().clone(),
                horizon: None,
            })
            && let Ok(Ok(reading)) = timeout(LEAST_WAIT, self.server.call(replica, read)).await
        {
            running.submit(Command::Condense(reading.witness), None).await.ok();
        }
    }
}
