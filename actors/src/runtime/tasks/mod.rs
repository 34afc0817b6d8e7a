//! What actors are run with: supervision, waking, blocking threads and locks.

pub(super) mod bell;
pub(super) mod locks;
pub(super) mod supervisor;
pub(super) mod threads;
