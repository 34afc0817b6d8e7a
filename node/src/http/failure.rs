//! HTTP error replies: a status, and the cause as a line of plain text.

use std::fmt::{self, Display};

use axum::{
    http::{HeaderName, HeaderValue, StatusCode, header::RETRY_AFTER},
    response::{IntoResponse, Response},
};
use headers::Header;
use pawl_protocol::plan::FileError;
use pawl_runtime::{AccessError, AdminError, Failures, Interface, Reason};
use pawl_storage::{Error, model::VolumeName};

pub struct Failure {
    status: StatusCode,
    message: String,
    header: Option<(HeaderName, HeaderValue)>,
    /// Set if the node has failed, and not its client.
    reason: Option<Reason>,
}

pub type Handled<T = Response> = Result<T, Failure>;

impl Failure {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        let mut header = None;
        if status == StatusCode::SERVICE_UNAVAILABLE {
            header = Some((RETRY_AFTER, HeaderValue::from(1)));
        }
        Self { status, message: format!("{message}\n"), header, reason: None }
    }

    /// The node is at one of its limits.
    pub fn overloaded(message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message).because(Some(Reason::Overloaded))
    }

    pub fn because(self, reason: Option<Reason>) -> Self {
        Self { reason, ..self }
    }

    /// Adds this failure to `failures`, if the node is at fault.
    pub fn record(&self, failures: &Failures, volume: Option<&VolumeName>) {
        if let Some(reason) = self.reason {
            failures.record(volume, Interface::Http, reason, self);
        }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn internal(message: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
    }

    pub fn with(self, name: HeaderName, value: impl Display) -> Self {
        Self { header: value.to_string().try_into().ok().map(|value| (name, value)), ..self }
    }

    pub fn with_typed<H: Header>(self, header: &H) -> Self {
        let mut values = Vec::new();
        header.encode(&mut values);
        Self { header: values.pop().map(|value| (H::name().clone(), value)), ..self }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message.trim_end())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status, self.message).into_response();
        response.headers_mut().extend(self.header);
        response
    }
}

impl From<AccessError> for Failure {
    fn from(error: AccessError) -> Self {
        let status = match &error {
            AccessError::Stale(path, obstacles) => {
                let message = format!(
                    "no reachable replica is new enough for {path}: {obstacles}. Try again; without its Pawl-View, a request accepts an older version"
                );
                return Self::new(StatusCode::SERVICE_UNAVAILABLE, message).because(error.reason());
            }
            _ if error.is_temporary() => StatusCode::SERVICE_UNAVAILABLE,
            AccessError::File(FileError::NotFound(_)) => StatusCode::NOT_FOUND,
            AccessError::File(FileError::Unmet(_)) => StatusCode::PRECONDITION_FAILED,
            AccessError::File(_) => StatusCode::CONFLICT,
            AccessError::Path(_)
            | AccessError::Token(_)
            | AccessError::Unfixable
            | AccessError::NotHeld(..)
            | AccessError::Bodiless(_)
            | AccessError::NotTheHome
            | AccessError::NotAReplica(..)
            | AccessError::TooManyCopies(..) => StatusCode::BAD_REQUEST,
            // The file is not gone, as 410 would say. Another node can serve the request.
            AccessError::Expelled | AccessError::Revoked(..) => StatusCode::SERVICE_UNAVAILABLE,
            AccessError::Storage(Error::Full) => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, &error).because(error.reason())
    }
}

impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Self {
        let status = match error {
            AdminError::Access(error) => return error.into(),
            AdminError::UnknownVolume(_) | AdminError::NotGranted(..) => StatusCode::NOT_FOUND,
            _ if error.is_temporary() => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, &error).because(error.reason())
    }
}
