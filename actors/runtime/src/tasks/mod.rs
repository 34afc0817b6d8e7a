//! What actors and jobs are built from.

pub(crate) mod locks;
pub(crate) mod mailbox;
pub(crate) mod notifier;
pub(crate) mod supervisor;
pub(crate) mod threads;
pub(crate) mod timer;

/// What an actor's handler returns. An error restarts the actor.
pub type ActorResult<T = ()> = Result<T, ractor::ActorProcessingErr>;
