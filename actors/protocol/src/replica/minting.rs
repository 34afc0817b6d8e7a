//! The updates that a replica mints itself.

use std::collections::BTreeMap;

use pawl_storage::{
    Error, Result,
    model::{
        Author, Change, Draft, EntityName, ObjectId, Precision, SectionId, Timestamp, Update,
        Vector, Writer,
    },
    replica::{Applied, State},
};

use super::Replica;

/// Beyond this many, all writers are ended.
const MAX_WRITERS: usize = 4096;

impl Replica {
    /// Mints an update in each section that `changes` touch. Skips a section that is being given up, where the
    /// update could be dropped unsent.
    pub(super) fn mint_own(
        &mut self,
        state: &mut State,
        mut changes: BTreeMap<ObjectId, Change>,
        time: Timestamp,
    ) -> Result<()> {
        while let Some(section) = changes.keys().next().map(|id| id.section) {
            let part = changes.extract_if(.., |id, _| id.section == section).collect();
            if self.notice.members.serves(section) {
                self.mint(state, None, own_draft(state, section, part), time)?;
            }
        }
        Ok(())
    }

    pub(super) fn mint(
        &mut self,
        state: &mut State,
        author: Option<Author>,
        draft: Draft,
        time: Timestamp,
    ) -> Result<Option<Update>> {
        if !state.knowledge.holds(&draft.depends.within(draft.section)) {
            return Ok(None);
        }
        let update = self.writer(author, draft.section).mint(draft, time);
        if state.apply(&update, &Precision::default())? != Applied::Now {
            return Err(Error::Inconsistent("another machine has minted this writer's next dot"));
        }
        self.notice.firsthand.join(&update.vector());
        Ok(Some(update))
    }

    pub(super) fn writer(&mut self, author: Option<Author>, section: SectionId) -> &mut Writer {
        // Entities come and go. An entity that is still active gets a new writer, as after a restart.
        let key = (author, section);
        if self.writers.len() > MAX_WRITERS && !self.writers.contains_key(&key) {
            self.writers.clear();
        }
        self.writers.entry(key).or_insert_with_key(|(author, _)| {
            let own = || Author { node: self.node.clone(), entity: EntityName::machine() };
            Writer::new(self.seed.writer(), author.clone().unwrap_or_else(own))
        })
    }
}

pub(super) fn own_draft(
    state: &State,
    section: SectionId,
    changes: BTreeMap<ObjectId, Change>,
) -> Draft {
    let depends = state.knowledge.frontier().within(section);
    let lamport = state.knowledge.lamport();
    Draft { changes, section, depends, follows: Vector::default(), lamport }
}
