//! Each planted bug, with the seeds that are meant to catch it and the promise that it breaks there.

use pawl_protocol::planted::Bug;

use crate::{
    plan::{Calamity::*, Episode::*, Theme, Theme::*, Workload::*},
    trace::Promise,
};

/// Every bug that can be planted.
pub const BUGS: [(Bug, Theme, Promise); 49] = [
    (Bug::SkipViewCheck, Flapping, Promise::NeverBackwards),
    (Bug::ForgetfulViews, Episode(Amnesia), Promise::NeverBackwards),
    (Bug::ForgetCeilings, Episode(Amnesia), Promise::NeverBackwards),
    (Bug::KeepSavedRows, Episode(Republishing), Promise::NeverBackwards),
    (Bug::SkipCoordinator, Workload(SharedEntity), Promise::NeverBackwards),
    (Bug::IgnoreTokens, Workload(Tokens), Promise::NeverBackwards),
    (Bug::IgnoreImports, Workload(Exports), Promise::NeverBackwards),
    (Bug::AcknowledgeBeforeDurable, Crashes, Promise::NothingLost),
    (Bug::TearCommits, Plain, Promise::NothingLost),
    (Bug::DropLosers, Plain, Promise::NothingLost),
    (Bug::StopWithoutStoring, Crashes, Promise::NothingLost),
    (Bug::NeverSaveWrites, Crashes, Promise::NothingLost),
    (Bug::ServeEmptied, Calamity(Restore), Promise::NothingLost),
    (Bug::AbandonLogs, Calamity(Damage), Promise::NothingLost),
    (Bug::NeverRepair, Calamity(Rot), Promise::NothingLost),
    (Bug::DropDependants, Workload(Transactions), Promise::NothingLost),
    (Bug::NoPlaceholderHolds, Episode(Stranding), Promise::NothingLost),
    (Bug::TrustOldDrain, Episode(Narrowing), Promise::NothingLost),
    (Bug::EvictUnsent, Sections, Promise::Convergence),
    (Bug::CollectEarly, Plain, Promise::Convergence),
    (Bug::ForgetEnclosures, Crashes, Promise::Convergence),
    (Bug::WaitForTheLost, Calamity(Destruction), Promise::Convergence),
    (Bug::DropDependencies, Episode(Relay), Promise::CausalCuts),
    (Bug::FollowNothing, Episode(Relay), Promise::CausalCuts),
    (Bug::PreferRemote, Plain, Promise::AlwaysWritable),
    (Bug::SkipBodies, Plain, Promise::AlwaysWritable),
    (Bug::KeepGcHolds, Plain, Promise::Bounded),
    (Bug::StopWithoutReleasing, Episode(Departure), Promise::Bounded),
    (Bug::ForgetModes, Episode(Secret), Promise::NoWiderAccess),
    (Bug::ServeAfterRemoval, Episode(Removal), Promise::NoWiderAccess),
    (Bug::TrustProxiedWrites, Plain, Promise::NoWiderAccess),
    (Bug::SkipFreshnessPolls, Workload(Bounded), Promise::BoundedStaleness),
    (Bug::InheritNothing, Workload(Strong), Promise::Linearizability),
    (Bug::ForgetReads, Workload(Transactions), Promise::Serializability),
    (Bug::ForgetStamps, Workload(Transactions), Promise::Serializability),
    (Bug::ForgetUses, Episode(WriteSkew), Promise::Serializability),
    (Bug::ExpireEarly, Episode(Undo), Promise::History),
    (Bug::KeepStaleTimes, Episode(Deliveries), Promise::Integrity),
    (Bug::IgnoreOutbox, Episode(Bereavement), Promise::AlwaysWritable),
    (Bug::ForgetLaterWrites, Episode(Afterthought), Promise::Convergence),
    (Bug::HideLostWrites, Episode(Handover), Promise::NothingLost),
    (Bug::HandOnHeldLocks, Workload(Locks), Promise::MutualExclusion),
    (Bug::IgnoreReaders, Episode(Locking), Promise::MutualExclusion),
    (Bug::IgnoreRivals, Episode(Locking), Promise::MutualExclusion),
    (Bug::TrustRestoredOwner, Episode(Locking), Promise::MutualExclusion),
    (Bug::HideBrokenLocks, Episode(Locking), Promise::MutualExclusion),
    (Bug::SkipLockRefresh, Workload(Locks), Promise::HolderSeesAll),
    (Bug::AppendByRewriting, Workload(Appends), Promise::AppendsMerge),
    (Bug::ReorderUnderReaders, Workload(Appends), Promise::AppendsMerge),
];

/// The seeds from `first` on that are meant to catch `bug`, or all of them.
pub fn seeds_for(bug: Option<Bug>, first: u64) -> impl Iterator<Item = u64> {
    let theme = BUGS.iter().find(|row| Some(row.0) == bug).map(|row| row.1);
    (first..=u64::MAX).filter(move |&seed| theme.is_none_or(|theme| theme == Theme::of(seed)))
}
