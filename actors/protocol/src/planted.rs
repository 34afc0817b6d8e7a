//! Bugs that the simulator switches on, to show that its checkers can fail. A release build has no switches.
//!
//! To find where a bug is planted, search for its name.

use std::cell::Cell;

/// One deliberate fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A reply is shown whatever the view says.
    SkipViewCheck,
    /// Views and outboxes are not synced.
    ForgetfulViews,
    /// A ceiling spares reads their sync, and is not stored.
    ForgetCeilings,
    /// A replica leaves a member out of its matrix.
    CollectEarly,
    /// A replica's commits are acknowledged without being synced.
    AcknowledgeBeforeDurable,
    /// A replica loses part of a commit.
    TearCommits,
    /// A write does not depend on what its entity has seen.
    DropDependencies,
    /// Updates are applied without their bodies.
    SkipBodies,
    /// A node with a replica asks another replica first.
    PreferRemote,
    /// GC holds are never released.
    KeepGcHolds,
    /// Chunks that are not synced are not enclosed with their update either.
    ForgetEnclosures,
    /// A shared entity does not ask its coordinator before an access.
    SkipCoordinator,
    /// An update does not name what it follows in other sections.
    FollowNothing,
    /// A replica without bodies does not keep the bodies that only it has.
    EvictUnsent,
    /// A bounded access does not ask what the replicas hold.
    SkipFreshnessPolls,
    /// A new home does not wait for what the old home held.
    InheritNothing,
    /// A transaction's reads are not validated.
    ForgetReads,
    /// A commit that was not answered is sent again as a new one.
    ForgetStamps,
    /// Nobody writes off what was lost with a removed node.
    WaitForTheLost,
    /// A replica that has restarted gives up sections that it drained before.
    TrustOldDrain,
    /// Saved writes stay although their update is in the outbox.
    KeepSavedRows,
    /// A scrub repairs nothing.
    NeverRepair,
    /// A transaction is cancelled although a later one has used its result.
    ForgetUses,
    /// An ordinary write on top of a pending transaction is dropped along with that transaction.
    DropDependants,
    /// The history is forgotten before its time.
    ExpireEarly,
    /// A node takes no notice of the token that a request brings.
    IgnoreTokens,
    /// A view is not imported.
    IgnoreImports,
    /// The log of a damaged replica is not rescued.
    AbandonLogs,
    /// A full member records whatever a restricted node asks it to.
    TrustProxiedWrites,
    /// A replica that has been emptied takes itself for a new one.
    ServeEmptied,
    /// A write drops its author's losers, which should be kept or set aside.
    DropLosers,
    /// Nothing replaces the GC holds that were lost with a replica.
    NoPlaceholderHolds,
    /// A write does not record the permissions that it is made under.
    ForgetModes,
    /// A node that stops does not store the writes to files that are open.
    StopWithoutStoring,
    /// Writes that cannot be published stay in memory.
    NeverSaveWrites,
    /// A client that stops leaves its GC holds behind.
    StopWithoutReleasing,
    /// A removed node goes on serving.
    ServeAfterRemoval,
    /// A merge that changes a directory leaves its times.
    KeepStaleTimes,
    /// An entity cannot read its writes while they wait in its outbox.
    IgnoreOutbox,
    /// A pending transaction is not told of a later write to what it has read.
    ForgetLaterWrites,
    /// After a crash, a descriptor that has lost writes goes on as if it had not.
    HideLostWrites,
    /// An owner hands a file on while it is locked.
    HandOnHeldLocks,
    /// An owner takes an exclusive lock without recalling the leases.
    IgnoreReaders,
    /// Whoever gets a lock is not brought up to date with what the last holder has written.
    SkipLockRefresh,
    /// The files that are made at one name are locked each by itself.
    IgnoreRivals,
    /// A restored node takes itself for the owner of all that it once owned.
    TrustRestoredOwner,
    /// The holder of a lock that has been broken goes on.
    HideBrokenLocks,
    /// An append is published as an ordinary write.
    AppendByRewriting,
    /// A reader is shown merged appends where the newest version has them, and not at the end.
    ReorderUnderReaders,
}

thread_local! {
    static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) };
}

/// Has the code on this thread misbehave in this way from now on, or behave again.
pub fn plant(bug: Option<Bug>) {
    assert!(cfg!(debug_assertions) || bug.is_none(), "this build has no switches for bugs");
    PLANTED.set(bug);
}

/// The bug that is switched on.
pub fn planted() -> Option<Bug> {
    if cfg!(debug_assertions) { PLANTED.get() } else { None }
}

impl Bug {
    /// Whether it is switched on.
    pub fn is_planted(self) -> bool {
        planted() == Some(self)
    }
}
