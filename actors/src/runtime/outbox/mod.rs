//! Getting updates out of the outbox.

pub(super) mod courier;
pub(super) mod delivery;
pub(super) mod postman;
pub(super) mod release;
