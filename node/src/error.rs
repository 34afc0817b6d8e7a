use std::{fmt, io, path::Path};

use pawl_protocol::plan::FileError;
use pawl_runtime::{AccessError, AdminError, IdentityError, InviteError, Reason};
use pawl_storage::model::PathError;
use pawl_transport::TransportError;
use serde::{Deserialize, Serialize};

/// A failure, put into words for whoever asked: its cause, and the next step if there is one.
///
/// The layers below have an error type each. This is where they end, on the way to a person.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) kind: ErrorKind,
    message: String,
    /// Set if the node has failed, and not its caller.
    pub(crate) reason: Option<Reason>,
}

/// The encoding of an [`Error`] on the control socket. Deriving serde's traits on `Error` would make them public API.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Error")]
pub(crate) struct Sent {
    kind: ErrorKind,
    message: String,
    #[serde(skip)]
    reason: Option<Reason>,
}

/// The differences between failures that a program can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ErrorKind {
    Failed,
    NotFound,
    /// The node is not running.
    NoNode,
    Usage,
    Temporary,
    /// Whoever was reading the output has stopped, and needs no message.
    OutputClosed,
    /// A user's command has ended with this code.
    Exit(u8),
}

pub(crate) type Result<T = (), E = Error> = std::result::Result<T, E>;

impl Error {
    /// Whether the same request may well succeed later.
    pub fn is_temporary(&self) -> bool {
        self.kind == ErrorKind::Temporary
    }

    /// Whether a file or directory does not exist.
    pub fn is_not_found(&self) -> bool {
        self.kind == ErrorKind::NotFound
    }

    /// Whether a command that copies many files should give up on the rest.
    pub(crate) fn stops_everything(&self) -> bool {
        !matches!(self.kind, ErrorKind::Failed | ErrorKind::NotFound)
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), reason: None }
    }

    pub(crate) fn failed(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    pub(crate) fn usage(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn temporary(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Temporary, message)
    }

    /// For `map_err`: "cannot `action` `path`: cause".
    pub(crate) fn io<E: Into<io::Error>>(action: &str, path: &Path) -> impl Fn(E) -> Self {
        move |cause| Self::failed(format_args!("cannot {action} {path:?}: {}", cause.into()))
    }

    /// For `map_err`, on writes to standard output.
    pub(crate) fn output(cause: io::Error) -> Self {
        let closed = cause.kind() == io::ErrorKind::BrokenPipe;
        let kind = if closed { ErrorKind::OutputClosed } else { ErrorKind::Failed };
        Self::new(kind, format_args!("cannot write to standard output: {cause}"))
    }

    /// Marks the error as the node's own failure, if there is a `reason`.
    pub(crate) fn because(self, reason: impl Into<Option<Reason>>) -> Self {
        Self { reason: reason.into(), ..self }
    }

    fn temporary_if(temporary: bool, message: impl fmt::Display) -> Self {
        Self::new(if temporary { ErrorKind::Temporary } else { ErrorKind::Failed }, message)
    }
}

/// Makes an [`Error::failed`] from a format string.
macro_rules! failed {
    ($($message:tt)*) => { $crate::error::Error::failed(format_args!($($message)*)) };
}

/// Returns early with an [`Error::failed`] from a format string.
macro_rules! bail {
    ($($message:tt)*) => { return Err($crate::error::failed!($($message)*)) };
}

pub(crate) use bail;
pub(crate) use failed;

/// Converts a lower layer's error into an [`Error`]. `From` would put those layers into the public API.
pub(crate) trait Explain<T> {
    fn explain(self) -> Result<T>;
}

macro_rules! explain {
    ($($type:ty => $convert:expr,)*) => {$(
        impl<T> Explain<T> for Result<T, $type> {
            fn explain(self) -> Result<T> {
                self.map_err($convert)
            }
        }
    )*};
}

explain! {
    AccessError => |error| match error {
        AccessError::File(FileError::NotFound(_)) => Error::new(ErrorKind::NotFound, error),
        _ => Error::temporary_if(error.is_temporary(), &error).because(error.reason()),
    },
    AdminError => |error| Error::temporary_if(error.is_temporary(), &error).because(error.reason()),
    TransportError => |error| Error::temporary_if(matches!(error, TransportError::Silent(_)), error),
    IdentityError => Error::failed,
    InviteError => Error::failed,
    PathError => Error::failed,
    pawl_storage::Error => |error| {
        let is_temporary = matches!(error, pawl_storage::Error::BucketOutage(..));
        Error::temporary_if(is_temporary, &error).because(Reason::of_storage(&error))
    },
}
