//! What operators change, and the jobs that keep a node in step with the catalog.

pub(super) mod amending;
pub(super) mod backup;
pub(super) mod bearers;
pub(super) mod catalog_controller;
pub(super) mod catalog_watcher;
pub(super) mod check;
pub(super) mod enrolment;
pub(super) mod error;
pub(super) mod grafts;
pub(super) mod handover;
pub(super) mod membership;
pub(super) mod removal;
pub(super) mod renewer;
pub(super) mod reshaping;

type Done<T = ()> = Result<T, error::AdminError>;
