//! What actors and jobs are built from.

pub(super) mod locks;
pub(super) mod mailbox;
pub(super) mod notifier;
pub(super) mod supervisor;
pub(super) mod threads;
pub(super) mod timer;
