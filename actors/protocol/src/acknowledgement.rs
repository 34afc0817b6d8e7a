//! The matrix of acknowledgements (thesis §6.4 and §6.5), one for each section.
//!
//! Each replica keeps a row for every other member of the section: what that member is known to hold durably.
//! Rows are passed on whole, so two members that never meet still learn of each other. What is in
//! every row is stable.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result,
    model::{Interest, NodeId, Precision, SectionId, Update, Vector},
    replica::{Knowledge, Matrix, State},
};
use serde::{Deserialize, Serialize};

use super::membership::{Membership, ReplicaScope};

/// A volume's replicas, as one member knows them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Members {
    /// The member that has this picture of the volume.
    pub me: NodeId,
    /// The sections and bodies that this member holds.
    pub scope: ReplicaScope,
    /// The other members.
    pub others: Membership,
    /// How this member got its scope.
    pub standing: Standing,
    /// The sections in which this member still serves users. It closes a section before giving it up.
    pub open: Interest,
    /// The nodes that may no longer use the volume.
    pub barred: BTreeSet<NodeId>,
    /// The nodes that may use the volume.
    pub users: BTreeSet<NodeId>,
    /// The nodes that were removed while they had a replica.
    pub lost: BTreeSet<NodeId>,
    /// Which replicas have served the volume.
    pub service: Service,
}

/// What the catalog records about which replicas have served a volume. An empty replica cannot tell by
/// itself whether the volume is new or its own data is gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Service {
    /// Some replica has served the volume, so it may have files.
    pub has_begun: bool,
    /// This member has served the volume.
    pub has_included_me: bool,
    /// No full replica has served since the last one was lost.
    pub is_interrupted: bool,
}

/// How a member got its scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It was named when the volume was created. It has nothing to catch up on until the volume has been served.
    Founder,
    /// It was added later.
    Added,
    /// It has changed its scope, after seeing that the home holds all that it gave up.
    Reshaped,
    /// It keeps more than the catalog says, because the home is not known to hold the excess.
    Withholding,
}

impl Members {
    /// A volume in which `me` and `others` are all full replicas.
    pub fn full(me: NodeId, others: impl IntoIterator<Item = NodeId>, is_founder: bool) -> Self {
        let standing = if is_founder { Standing::Founder } else { Standing::Added };
        Self {
            me,
            scope: ReplicaScope::FULL,
            others: Membership::full(others),
            standing,
            open: Interest::All,
            barred: BTreeSet::new(),
            users: BTreeSet::new(),
            lost: BTreeSet::new(),
            service: Service::default(),
        }
    }

    /// Whether a node was removed while it had a replica. Then something may be lost for good.
    pub fn has_lost_replica(&self) -> bool {
        !self.lost.is_empty()
    }

    /// The sections that this member and `peer` both hold.
    pub fn shared_with(&self, peer: NodeId) -> Interest {
        self.scope.interest.meet(&self.others.of(peer).interest)
    }

    /// Whether this member accepts reads and writes of `section`.
    pub fn serves(&self, section: SectionId) -> bool {
        self.scope.interest.has(section) && self.open.has(section)
    }
}

/// Changes whenever a replica's [`Report`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision(pub u64);

/// One replica's matrices. Their size depends on the active writers, not on all that ever wrote.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Who reports.
    pub from: NodeId,
    /// The sections that it was asked about.
    interest: Interest,
    /// The heads of its stable vector, which is part of every row.
    pub heads: Vector,
    /// What each row has beyond `heads`, the reporter's own row included, for each section it has data in.
    rows: BTreeMap<SectionId, Matrix>,
    /// The sections in which the reporter is precise.
    pub precision: Precision,
}

impl Report {
    /// The matrices of `me`, whose knowledge is `knowledge`, for the sections in `interest`.
    pub fn of(me: NodeId, knowledge: &Knowledge, interest: &Interest) -> Self {
        let rows = knowledge.sections().into_iter().filter(|&section| interest.has(section)).map(
            |section| {
                let mut rows = knowledge.rows.get(&section).cloned().unwrap_or_default();
                rows.insert(me, knowledge.recent().within(section));
                (section, rows)
            },
        );
        let mut precision = knowledge.precision();
        precision.ready = precision.ready.meet(interest);
        Self {
            from: me,
            interest: interest.clone(),
            heads: knowledge.heads().among(interest),
            rows: rows.collect(),
            precision,
        }
    }

    /// The reporter's precision for the `offered` updates. A section counts as imprecise if they follow a dot
    /// there that neither `knowledge` nor the reporter holds: the reporter has written that cause off, so it
    /// will never come. `knowledge` must hold the reporter's heads.
    pub fn precision_for(&self, offered: &[Update], knowledge: &Knowledge) -> Precision {
        let is_reported = |section, dot| {
            let own = self.rows.get(&section).and_then(|rows| rows.get(&self.from));
            own.is_some_and(|row| row.has(section, dot))
        };
        let causes = offered.iter().flat_map(|update| update.follows.iter());
        let lost = causes
            .filter(|&(section, dot)| !knowledge.has(section, dot) && !is_reported(section, dot));
        let mut precision = self.precision.clone();
        precision.imprecise.extend(lost.map(|(section, _)| section));
        precision
    }

    /// What the reporter holds beyond its stable vector.
    pub fn recent(&self) -> Vector {
        self.rows.values().filter_map(|rows| rows.get(&self.from)).sum()
    }

    /// Whether `knowledge` holds everything that the reporter has reported.
    pub fn is_held_by(&self, knowledge: &Knowledge) -> bool {
        self.rows.keys().all(|&section| self.is_held_in(section, knowledge))
    }

    fn is_held_in(&self, section: SectionId, knowledge: &Knowledge) -> bool {
        knowledge.holds(&self.heads.within(section))
            && self.rows[&section].values().all(|row| knowledge.holds(row))
    }

    /// Merges these matrices into `state`, for each section in which `state` holds all the reported updates.
    ///
    /// That order, updates before timestamps, is what makes collection safe: a replica that
    /// knows a member to hold a deletion also holds all that the member wrote before it did.
    pub fn merge_into(&self, state: &mut State, members: &Members) -> Result<()> {
        let sections =
            self.rows.keys().copied().filter(|&section| members.scope.interest.has(section));
        let held =
            Vec::from_iter(sections.filter(|&section| self.is_held_in(section, &state.knowledge)));
        for &section in &held {
            let base = state.expand(&self.heads.within(section))?;
            let knowledge = &mut state.knowledge;
            for (&member, row) in self.rows[&section]
                .iter()
                .filter(|(node, _)| members.others.of(**node).interest.has(section))
            {
                let row = base.joined(row);
                // A row that lacks stable updates is out of date, or belongs to a new member that is catching up.
                if row.contains(&knowledge.heads().within(section)) {
                    let recent = row.beyond(knowledge.stable());
                    let rows = knowledge.rows.entry(section).or_default();
                    rows.entry(member).or_default().join(&recent);
                }
            }
        }
        state.knowledge.has_caught_up |=
            held.len() == self.rows.len() && self.precision.ready != Interest::NONE;
        let caught_up = if held.len() == self.rows.len() {
            self.interest.clone()
        } else {
            held.into_iter().collect()
        };
        let caught_up = caught_up.meet(&self.precision.ready).meet(&members.scope.interest);
        state.knowledge.ready = state.knowledge.ready.joined(&caught_up);

        Ok(())
    }
}

/// Returns the unstable updates that all `members` of their section hold. A section contributes nothing
/// while one of its members has no row.
pub fn acknowledged<I: Iterator<Item = NodeId>>(
    knowledge: &Knowledge,
    members: impl Fn(SectionId) -> I,
) -> Vector {
    let within = |section| {
        let meet = |common: Vector, member| Some(common.meet(knowledge.row(section, member)?));
        members(section).try_fold(knowledge.recent().within(section), meet)
    };
    knowledge.recent().sections().into_iter().filter_map(within).sum()
}

/// Returns the part of `vector` that each member holds: `me`, and every member with a row in its sections.
pub fn parts(me: NodeId, knowledge: &Knowledge, vector: &Vector) -> BTreeMap<NodeId, Vector> {
    let mut parts = BTreeMap::from([(me, knowledge.part_in(knowledge.recent(), vector))]);
    for section in vector.sections() {
        for (&member, row) in knowledge.rows.get(&section).into_iter().flatten() {
            parts.entry(member).or_default().join(&knowledge.part_in(row, &vector.within(section)));
        }
    }
    parts
}

/// Whether `member` is known to hold all of `vector`.
pub fn has_acknowledged(knowledge: &Knowledge, member: NodeId, vector: &Vector) -> bool {
    vector.iter().all(|(section, dot)| {
        knowledge
            .row(section, member)
            .is_some_and(|row| row.has(section, dot) || knowledge.stable().has(section, dot))
    })
}

/// Whether every keeper among `others` has the bodies of `update`, which must be in the log.
pub fn is_kept(knowledge: &Knowledge, others: &Membership, update: &Update) -> bool {
    let mut keepers = others.keepers(update.section).peekable();
    keepers.peek().is_some()
        && keepers.all(|keeper| has_acknowledged(knowledge, keeper, &update.vector()))
}
