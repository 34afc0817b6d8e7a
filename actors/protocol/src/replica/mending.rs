//! The updates by which a replica mends what a merge has left: too many versions of a name, directories of different
//! users under one name, a narrowing that a rename has undone, and times that hide a change. They are in the same commit
//! as their cause.

use std::collections::BTreeSet;

use pawl_storage::{
    Result,
    model::{
        Attributes, Author, Change, EntityName, Object, ObjectId, SectionId, Timestamp, VolumeId,
    },
    replica::State,
};

use super::{Replica, minting::own_draft, notice::Cause};
use crate::{
    plan::{Context, Mend, narrowing, owners, set_aside},
    planted::Bug,
    transaction::PART_OBJECTS,
};

impl Replica {
    /// Sets aside the excess versions at each name where the last command has left too many.
    pub(super) fn set_aside_versions(&mut self, state: &mut State, time: Timestamp) -> Result<()> {
        for slot in state.contested.take().unwrap_or_default() {
            let section = slot.directory.section;
            while self.notice.members.serves(section)
                && let Some(update) = set_aside::plan(state, &slot, time, self.seed.number())?
            {
                self.mint_mend(state, section, update, time)?;
            }
        }
        Ok(())
    }

    /// Takes back the access that the last command's merges would have widened.
    pub(super) fn restrict_access(&mut self, state: &mut State, time: Timestamp) -> Result<()> {
        let mut suspects = state.access_suspects.take().unwrap_or_default();
        // A section is unchecked if it was just opened, came in a checkpoint, or was not being served.
        let members = &self.notice.members;
        let unchecked = state.knowledge.sections().into_iter();
        for section in unchecked.filter(|&it| members.serves(it)) {
            if self.checked_sections.insert(section) {
                suspects.append(&mut state.merged_directories(section)?);
            }
        }
        for section in BTreeSet::from_iter(suspects.iter().map(|id| id.section)) {
            if !self.notice.members.serves(section) {
                self.checked_sections.remove(&section);
                continue;
            }
            let may_have_merged = state.has_contested_names(section)?;
            for &id in suspects.iter().filter(|id| id.section == section) {
                if !id.is_directory() {
                    self.pass_on_narrowing(state, id, time)?;
                } else if may_have_merged {
                    while let Some(update) = owners::plan(state, id, time, self.seed.number())? {
                        self.mint_mend(state, section, update, time)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Sets the times of the files and directories that have changed since `before` without their times showing it.
    pub(super) fn advance_times(
        &mut self,
        state: &mut State,
        before: &State,
        now: Timestamp,
    ) -> Result<()> {
        let mut stale = state.take_stale_times(before, now)?;
        // Nobody looks at the times in the catalog.
        stale.retain(|_| self.volume != VolumeId::SYSTEM && !Bug::KeepStaleTimes.is_planted());
        for part in stale.chunks(PART_OBJECTS) {
            let touch = |(id, object): &(ObjectId, Object)| {
                let modified = id.is_directory().then_some(now);
                let times = Attributes { modified, changed: Some(now), ..Attributes::default() };
                (*id, Change { attributes: object.attributes.set(times), ..Change::default() })
            };
            self.mint_own(state, part.iter().map(touch).collect(), now)?;
            part.iter().for_each(|(id, _)| self.notice.note(Cause::Firsthand, Some(id.section)));
        }
        Ok(())
    }

    fn pass_on_narrowing(
        &mut self,
        state: &mut State,
        replaced: ObjectId,
        now: Timestamp,
    ) -> Result<()> {
        let author = Author { node: self.node.clone(), entity: EntityName::machine() };
        let context = Context { author: &author, now, seed: self.seed.number(), owner: None };
        let changes = narrowing::plan(state, replaced, &context)?;
        if changes.is_empty() {
            return Ok(());
        }
        self.mint_mend(state, replaced.section, Mend { author, changes }, now)
    }

    fn mint_mend(
        &mut self,
        state: &mut State,
        section: SectionId,
        Mend { author, changes }: Mend,
        time: Timestamp,
    ) -> Result<()> {
        self.mint(state, Some(author), own_draft(state, section, changes), time)?;

        Ok(())
    }
}
