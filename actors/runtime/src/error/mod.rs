//! Why an access or an operator's command has failed.

pub(crate) mod access;
pub(crate) mod admin;
