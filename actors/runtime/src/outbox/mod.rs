//! Getting updates out of the outbox.

pub(crate) mod delivery;
pub(crate) mod redelivery;
pub(crate) mod release;
pub(crate) mod write_behind;
