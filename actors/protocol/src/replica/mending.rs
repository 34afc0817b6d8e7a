//! The updates by which a replica mends what a merge has left: too many versions of a name, directories of different
//! users under one name, and a narrowing that a rename has undone. They are in the same commit as their cause.

use std::collections::BTreeSet;

use pawl_storage::{
    Result,
    model::{Author, EntityName, ObjectId, SectionId, Timestamp},
    replica::State,
};

use super::{Replica, minting::own_draft};
use crate::plan::{Context, Mend, narrowing, owners, set_aside};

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

    fn pass_on_narrowing(
        &mut self,
        state: &mut State,
        replaced: ObjectId,
        now: Timestamp,
    ) -> Result<()> {
        let author = Author { node: self.node.clone(), entity: EntityName::machine() };
        let context = Context { author: &author, now, seed: self.seed.number() };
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
        // The node's mounts have not planned this, so what they have cached is out of date.
        self.notice.arrivals += 1;
        Ok(())
    }
}
