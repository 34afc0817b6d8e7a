//! Transient entities (thesis §2.2): a process or a process group, whose view ends with it.
//!
//! They are known by their names, `process.PID` and `group.PGID`. A number that is used again before
//! its view has gone inherits the view. That is safe: it can only cause needless refusals.

use pawl_storage::model::EntityName;
use rustix::{
    io::Errno,
    process::{Pid, test_kill_process, test_kill_process_group},
};

/// Whether `entity` stands for a process or a process group.
pub fn is_transient(entity: &EntityName) -> bool {
    probe(entity).is_some()
}

/// Whether `entity` stands for a process or a process group that no longer exists.
pub fn has_ended(entity: &EntityName) -> bool {
    probe(entity) == Some(Err(Errno::SRCH))
}

fn probe(entity: &EntityName) -> Option<Result<(), Errno>> {
    let (kind, number) = entity.as_str().split_once('.')?;
    let pid = Pid::from_raw(number.parse().ok().filter(|&number| number > 0)?)?;
    match kind {
        "process" => Some(test_kill_process(pid)),
        "group" => Some(test_kill_process_group(pid)),
        _ => None,
    }
}
