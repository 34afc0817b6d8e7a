//! Failures, as programs are told of them.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use pawl_protocol::plan::FileError;
use pawl_runtime::{Access, AccessError, MountBackend};
use pawl_storage::{Error, model::PathError};
use tokio::time::Instant;
use tracing::warn;

use crate::{Caller, Errno};

/// A thread that is back within this time of a refusal is still in the same system call.
const SAME_CALL: Duration = Duration::from_millis(100);

/// Returns the errno for `error`. An errno carries no cause, so the error is recorded unless the program caused it.
pub fn report(backend: &MountBackend, error: impl Into<AccessError>) -> Errno {
    let error = error.into();
    match (error.reason(), &error) {
        (Some(reason), _) => backend.record_failure(reason, &error),
        (None, AccessError::File(_) | AccessError::Path(_)) => {}
        (None, _) => warn!(volume = %backend.name(), "an access through a mount failed: {error}"),
    }
    of(&error)
}

fn of(error: &AccessError) -> Errno {
    match error {
        AccessError::File(error) => of_file(error),
        AccessError::Path(error) => of_path(error),
        AccessError::Stale(..)
        | AccessError::Unavailable(..)
        | AccessError::HomeUnavailable(..)
        | AccessError::NamedUnavailable(..)
        | AccessError::BehindOutbox(..)
        | AccessError::Undelivered(_)
        | AccessError::Uncoordinated(..)
        | AccessError::Undecided(_)
        | AccessError::Unbounded(_)
        | AccessError::NotRetained(_)
        | AccessError::Over
        | AccessError::JournalFull
        | AccessError::Tentative
        | AccessError::OutboxFull => Errno::STALE,
        AccessError::TooFewCopies(..) => Errno::TIMEDOUT,
        AccessError::GraftCycle(_) => Errno::LOOP,
        AccessError::Busy(_) => Errno::BUSY,
        AccessError::Expelled | AccessError::Revoked(..) => Errno::ACCESS,
        AccessError::OtherVolume(_) => Errno::XDEV,
        AccessError::Storage(Error::Full) => Errno::NOSPC,
        AccessError::Storage(Error::Io { cause, .. } | Error::Scratch(cause)) => {
            let told = |errno: &Errno| [Errno::NOSPC, Errno::DQUOT, Errno::FBIG].contains(errno);
            Errno::from_io_error(cause).filter(told).unwrap_or(Errno::IO)
        }
        _ => Errno::IO,
    }
}

pub fn of_path(error: &PathError) -> Errno {
    match error {
        PathError::NameTooLong | PathError::PathTooLong => Errno::NAMETOOLONG,
        _ => Errno::INVAL,
    }
}

fn of_file(error: &FileError) -> Errno {
    match error {
        FileError::NotFound(_) => Errno::NOENT,
        FileError::Exists(_) => Errno::EXIST,
        FileError::NotADirectory(_) => Errno::NOTDIR,
        FileError::IsADirectory(_) => Errno::ISDIR,
        FileError::NotEmpty(_) => Errno::NOTEMPTY,
        FileError::Fixed(_) | FileError::Grafted(_) => Errno::BUSY,
        FileError::TooDeep => Errno::NAMETOOLONG,
        FileError::TooManyLinks(_) => Errno::MLINK,
        FileError::NoSuchAttribute(_) => Errno::NODATA,
        FileError::AttributesFull(_) | FileError::TransactionFull => Errno::NOSPC,
        FileError::OtherSection(..) => Errno::XDEV,
        FileError::SecondSection(_) => Errno::ROFS,
        FileError::Superseded(_) | FileError::Unseen(_) => Errno::STALE,
        FileError::Loser(_) => Errno::PERM,
        FileError::IntoItself(_)
        | FileError::Unmet(_)
        | FileError::NoConflict(_)
        | FileError::OtherOwners(_)
        | FileError::DirectorySetAside(_)
        | FileError::NoSuchVersion(..) => Errno::INVAL,
    }
}

/// The threads that have just waited in vain for a replica. The kernel answers `ESTALE` by
/// repeating the call, several times over, and the wait should not be repeated with it.
#[derive(Default)]
pub struct Refusals(Mutex<HashMap<u32, Instant>>);

impl Refusals {
    /// Notes that a call of `caller` has failed with `error`.
    pub fn note(&self, caller: Caller, error: &AccessError) {
        if error.is_temporary() && caller.thread != 0 {
            self.0.lock().insert(caller.thread, Instant::now());
        }
    }

    /// Returns `access` for a call of `caller`, with no wait if the thread has just been refused.
    pub fn terms(&self, access: &Access, caller: Caller) -> Access {
        let mut refused = self.0.lock();
        refused.retain(|_, at| at.elapsed() < SAME_CALL);
        let wait = if refused.contains_key(&caller.thread) { Duration::ZERO } else { access.wait };
        Access { wait, ..access.clone() }
    }
}
