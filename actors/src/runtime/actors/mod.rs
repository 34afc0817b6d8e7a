//! The four actors of a volume. Each has one job, a state that nobody else touches, and an enum of the messages that it takes.

pub(super) mod prober;
pub(super) mod reconciler;
pub(super) mod replica;
pub(super) mod view_gc;
