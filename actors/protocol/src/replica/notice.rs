//! The summary of a replica that waiting tasks watch for changes.

use std::{collections::BTreeMap, sync::Arc};

use pawl_storage::model::{Interest, NodeId, SectionId, Vector};

use crate::acknowledgement::{Members, Revision};

/// The state of a replica, in brief.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangeNotice {
    /// The revision of its report.
    pub revision: Revision,
    /// The updates that entered the volume here, less the stable ones.
    pub firsthand: Vector,

    /// The volume's members.
    pub members: Arc<Members>,
    /// For each cause and section, the last revision that it changed. `None` stands for all sections.
    causes: Arc<BTreeMap<(Cause, Option<SectionId>), Revision>>,
}

/// Why a report has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    Firsthand,
    Peer(NodeId),
    Anything,
}

impl ChangeNotice {
    pub(super) fn new(revision: Revision, members: Members) -> Self {
        let causes = Arc::new([((Cause::Anything, None), revision)].into());
        Self { revision, firsthand: Vector::default(), members: members.into(), causes }
    }

    /// Whether the report on `interest` has changed since the revision `heard`. Other sections do not count.
    pub fn has_changed(&self, interest: &Interest, heard: Revision) -> bool {
        self.has(|_| true, interest, heard)
    }

    /// Whether `peer`, which has heard of a revision, should hear of this one at once: because
    /// there are updates that only this replica can give it, or it awaits the acknowledgement of
    /// its own. Other changes only repeat what peers send, or serve collection, and can wait to be batched.
    pub fn is_urgent(&self, peer: NodeId, interest: &Interest, heard: Revision) -> bool {
        self.has(|cause| cause == Cause::Firsthand || cause == Cause::Peer(peer), interest, heard)
    }

    fn has(&self, counts: impl Fn(Cause) -> bool, interest: &Interest, heard: Revision) -> bool {
        let age = |revision: Revision| self.revision.0.wrapping_sub(revision.0);
        self.causes.iter().any(|(&(cause, section), &revision)| {
            counts(cause) && section.is_none_or(|it| interest.has(it)) && age(revision) < age(heard)
        })
    }

    /// Notes a cause of the next revision.
    pub(super) fn note(&mut self, cause: Cause, section: Option<SectionId>) {
        Arc::make_mut(&mut self.causes)
            .insert((cause, section), Revision(self.revision.0.wrapping_add(1)));
    }
}
