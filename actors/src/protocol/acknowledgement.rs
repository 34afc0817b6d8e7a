//! The matrix of acknowledgements (thesis §6.4 and §6.5), one for each section.
//!
//! Each replica keeps a row for every other member of the section: what that member is known to hold durably.
//! Rows are passed on whole, so two members that never meet still learn of each other. What is in
//! every row is stable.

use std::collections::{BTreeMap, BTreeSet};

use pawl_storage::{
    Result,
    model::{Interest, NodeId, Precision, SectionId, Update, Vector},
    replica::{Ledger, Matrix, State},
};
use serde::{Deserialize, Serialize};

use super::roster::{Portion, Roster};

/// A volume's members, as one of them knows them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Members {
    /// The member whose knowledge this is.
    pub me: NodeId,
    /// What it holds.
    pub portion: Portion,
    /// The others.
    pub others: Roster,
    /// How it came by its portion.
    pub standing: Standing,
    /// The sections in which it still serves users. It closes those that it is about to give up.
    pub open: Interest,
    /// The nodes that may no longer use the volume.
    pub barred: BTreeSet<NodeId>,
    /// The nodes that may.
    pub users: BTreeSet<NodeId>,
    /// The nodes that were removed while they had a replica.
    pub lost: BTreeSet<NodeId>,
    /// Which replicas have served the volume.
    pub service: Service,
}

/// What the catalog says of a volume's service. An empty replica cannot tell by itself whether the volume is new, or its
/// own data is gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Service {
    /// Some replica has served the volume, so it may have files.
    pub has_begun: bool,
    /// This member has.
    pub has_included_me: bool,
    /// No full replica has served since the last one was lost.
    pub is_interrupted: bool,
}

/// How a member came by its portion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It was named when the volume was created. It has nothing to catch up on until the volume has been served.
    Founder,
    /// It was added later.
    Added,
    /// It has changed its portion, after seeing that the home holds all that it gave up.
    Reshaped,
    /// It keeps more than the catalog says, because the home is not known to have that.
    Withholding,
}

impl Members {
    /// `me` and `others`, each with everything.
    pub fn full(me: NodeId, others: impl IntoIterator<Item = NodeId>, is_founder: bool) -> Self {
        let standing = if is_founder { Standing::Founder } else { Standing::Added };
        Self {
            me,
            portion: Portion::FULL,
            others: Roster::full(others),
            standing,
            open: Interest::All,
            barred: BTreeSet::new(),
            users: BTreeSet::new(),
            lost: BTreeSet::new(),
            service: Service::default(),
        }
    }

    /// Whether a node was removed while it had a replica. Then something may be lost for good.
    pub fn is_bereft(&self) -> bool {
        !self.lost.is_empty()
    }

    /// The sections that this member and `peer` both hold.
    pub fn shared_with(&self, peer: NodeId) -> Interest {
        self.portion.interest.meet(&self.others.of(peer).interest)
    }

    /// Whether it takes reads and writes of `section`.
    pub fn serves(&self, section: SectionId) -> bool {
        self.portion.interest.has(section) && self.open.has(section)
    }
}

/// One replica's matrices. Their size follows the writers that are active, not all there have been.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Who reports.
    pub from: NodeId,
    /// The sections that it was asked about.
    interest: Interest,
    /// The heads of its stable vector, which is part of every row.
    pub heads: Vector,
    /// The rest of each row, its own included, for the sections that it holds anything of.
    rows: BTreeMap<SectionId, Matrix>,
    /// Where it is precise.
    pub precision: Precision,
}

impl Report {
    /// The matrices of `me`, whose ledger is `ledger`, for the sections in `interest`.
    pub fn of(me: NodeId, ledger: &Ledger, interest: &Interest) -> Self {
        let rows =
            ledger.sections().into_iter().filter(|&section| interest.has(section)).map(|section| {
                let mut rows = ledger.rows.get(&section).cloned().unwrap_or_default();
                rows.insert(me, ledger.recent().within(section));
                (section, rows)
            });
        let mut precision = ledger.precision();
        precision.ready = precision.ready.meet(interest);
        Self {
            from: me,
            interest: interest.clone(),
            heads: ledger.heads().among(interest),
            rows: rows.collect(),
            precision,
        }
    }

    /// Where the reporter has all that the `offered` updates follow, and `ledger` lacks. That is not so of a cause that it has
    /// written off, which is never going to come. `ledger` must hold its heads.
    pub fn precision_for(&self, offered: &[Update], ledger: &Ledger) -> Precision {
        let is_reported = |section, dot| {
            let own = self.rows.get(&section).and_then(|rows| rows.get(&self.from));
            own.is_some_and(|row| row.has(section, dot))
        };
        let causes = offered.iter().flat_map(|update| update.follows.iter());
        let lost = causes
            .filter(|&(section, dot)| !ledger.has(section, dot) && !is_reported(section, dot));
        let mut precision = self.precision.clone();
        precision.imprecise.extend(lost.map(|(section, _)| section));
        precision
    }

    /// What the reporter holds beyond its stable vector.
    pub fn recent(&self) -> Vector {
        self.rows.values().filter_map(|rows| rows.get(&self.from)).sum()
    }

    /// Whether `ledger` holds everything that the reporter has reported.
    pub fn is_held_by(&self, ledger: &Ledger) -> bool {
        self.rows.keys().all(|&section| self.is_held_in(section, ledger))
    }

    fn is_held_in(&self, section: SectionId, ledger: &Ledger) -> bool {
        ledger.holds(&self.heads.within(section))
            && self.rows[&section].values().all(|row| ledger.holds(row))
    }

    /// Merges these matrices into those of `state`, for each section in which the reporter's updates are all there.
    ///
    /// That order, updates before timestamps, is what makes collection safe: a replica that
    /// knows a member to hold a deletion also holds all that the member wrote before it did.
    pub fn merge_into(&self, state: &mut State, members: &Members) -> Result<()> {
        let sections =
            self.rows.keys().copied().filter(|&section| members.portion.interest.has(section));
        let held =
            Vec::from_iter(sections.filter(|&section| self.is_held_in(section, &state.ledger)));
        for &section in &held {
            let base = state.expand(&self.heads.within(section))?;
            let ledger = &mut state.ledger;
            for (&member, row) in self.rows[&section]
                .iter()
                .filter(|(node, _)| members.others.of(**node).interest.has(section))
            {
                let row = base.joined(row);
                // A row that lacks what is stable is old news, or a new member's first steps.
                if row.contains(&ledger.heads().within(section)) {
                    let news = row.beyond(ledger.stable());
                    ledger.rows.entry(section).or_default().entry(member).or_default().join(&news);
                }
            }
        }
        state.ledger.has_met |=
            held.len() == self.rows.len() && self.precision.ready != Interest::NONE;
        let caught_up = if held.len() == self.rows.len() {
            self.interest.clone()
        } else {
            held.into_iter().collect()
        };
        let caught_up = caught_up.meet(&self.precision.ready).meet(&members.portion.interest);
        state.ledger.ready = state.ledger.ready.joined(&caught_up);

        Ok(())
    }
}

/// What, beyond the stable vector, is held by all whom `members` names for its section. Nothing is, in a section
/// where one of them has no row.
pub fn acknowledged<I: Iterator<Item = NodeId>>(
    ledger: &Ledger,
    members: impl Fn(SectionId) -> I,
) -> Vector {
    let within = |section| {
        let meet = |common: Vector, member| Some(common.meet(ledger.row(section, member)?));
        members(section).try_fold(ledger.recent().within(section), meet)
    };
    ledger.recent().sections().into_iter().filter_map(within).sum()
}

/// The part of `vector` that `me` holds, and each member that has a row for any of it.
pub fn parts(me: NodeId, ledger: &Ledger, vector: &Vector) -> BTreeMap<NodeId, Vector> {
    let mut parts = BTreeMap::from([(me, ledger.part_in(ledger.recent(), vector))]);
    for section in vector.sections() {
        for (&member, row) in ledger.rows.get(&section).into_iter().flatten() {
            parts.entry(member).or_default().join(&ledger.part_in(row, &vector.within(section)));
        }
    }
    parts
}

/// Whether `member` is known to hold all of `vector`.
pub fn has_acknowledged(ledger: &Ledger, member: NodeId, vector: &Vector) -> bool {
    vector.iter().all(|(section, dot)| {
        ledger
            .row(section, member)
            .is_some_and(|row| row.has(section, dot) || ledger.stable().has(section, dot))
    })
}

/// Whether the bodies of `update`, which is in the log, are with every one of the `others` that keeps them.
pub fn is_kept(ledger: &Ledger, others: &Roster, update: &Update) -> bool {
    let mut keepers = others.keepers(update.section).peekable();
    keepers.peek().is_some()
        && keepers.all(|keeper| has_acknowledged(ledger, keeper, &update.vector()))
}
