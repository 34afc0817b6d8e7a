//! Declaring a section.

use pawl_protocol::{
    catalog::{Catalog, Fact},
    consistency::Consistency,
    plan::Operation,
    reading::Wanted,
    sections::{MAX_SECTIONS, Section},
};
use pawl_storage::model::{ObjectId, Path, VolumeName};

use super::Admin;
use crate::{
    access::Access,
    env,
    error::admin::{AdminError, Result},
    mediator::Caching,
    volumes::Last,
};

impl Admin {
    /// Makes a section of the empty directory at `path`, unless it already is a section. The home orders declarations, so
    /// that no two fix one directory in different places.
    pub async fn declare_section(&self, name: VolumeName, path: Path) -> Result {
        let access = Access { consistency: Consistency::Strong, ..Access::default() };
        let outer = self.volumes.named(&name).await?;
        let (volume, path) =
            self.volumes.locate(outer, &Access::default(), path, Last::Enter).await?;
        let mut wanted = Wanted::Lookup(path.clone().into());
        let (_, reading) =
            volume.mediator.consult(&access, &mut wanted, None, Caching::Off).await?;
        let mut id = reading.section();
        if !reading.answers[0].path.names().is_empty() {
            if volume.router.sections().iter().count() >= MAX_SECTIONS {
                return Err(AdminError::TooManySections);
            }
            let point = ObjectId::section_point(id, &reading.answers[0].path, env::random());
            let answer =
                volume.apply(&access, Operation::Declare(path, point)).await?.swap_remove(0);
            id = point.leads_to().unwrap_or(id);
            if let Some(section) = Section::at(&answer, id) {
                volume.router.sections().add(section);
            }
            // The top of the section inherits the attributes of the directory that it replaces.
            if let Some(old) = answer.shown().next().cloned() {
                let winners = old.object.extended_attributes();
                let extended = winners.map(|(name, value)| (name.clone(), value.clone())).collect();
                volume.amend(&access, id.top(), old.attributes, extended).await?;
            }
        }
        let Some(section) = volume.router.sections().iter().find(|it| it.id == id).cloned() else {
            return Ok(());
        };
        let is_applied = |catalog: &Catalog| {
            let location = catalog.volumes.get(&volume.name);
            location.is_some_and(|it| it.sections.iter().any(|section| section.id == id))
        };
        let fact = Fact::Section(volume.name.clone(), section);
        self.catalog.announce(fact.record(), is_applied).await
    }
}
