//! The HTTP client under object_store. It retries requests, and times them out only when they stop making progress.
//!
//! The libraries' own settings cannot do that. reqwest's read timeout runs through a whole upload. object_store counts
//! the first attempt against its retry budget, and takes S3's `RequestTimeout` for a refusal.

use std::{
    convert::Infallible,
    error::Error,
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, future::BoxFuture, stream};
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
        HttpResponseBody, HttpService,
    },
};
use parking_lot::Mutex;
use reqwest::{Client, Method, StatusCode, redirect};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::health::{Direction, Health};

/// A request is repeated for this long after its first failure.
const RETRY_FOR: Duration = Duration::from_secs(20);
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(4);

/// How long the first attempt may be silent. A stalled connection is best replaced soon.
const SILENCE: Duration = Duration::from_secs(3);
/// How many times as long the second attempt may be silent, and each later one, in case the service is only slow.
const SECOND_SILENCE_FACTOR: u32 = 3;
const LAST_SILENCE_FACTOR: u32 = 6;
const MAX_SILENCE: Duration = Duration::from_secs(120);

/// An upload shows its progress each time that the connection takes a piece of this size.
const PIECE: usize = 64 << 10;
/// This much of an upload can wait in socket buffers, where its progress does not show.
const SOCKET_BUFFERS: usize = 4 << 20;
/// Those buffers are given the time to drain at this many bytes a second.
const DRAIN_RATE: f64 = 100_000.0;

/// Gives object_store its clients, for the bucket and for the source of its credentials.
#[derive(Debug)]
pub(super) struct Connector(pub Arc<Health>);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        let health = self.0.clone();
        Ok(HttpClient::new(Service { health, plain: OnceLock::new(), secure: OnceLock::new() }))
    }
}

#[derive(Debug)]
struct Service {
    health: Arc<Health>,
    /// For `http://`, which must work on a machine that has no root certificates.
    plain: OnceLock<Result<Client, String>>,
    secure: OnceLock<Result<Client, String>>,
}

impl HttpService for Service {
    fn call<'service, 'future>(
        &'service self,
        request: HttpRequest,
    ) -> BoxFuture<'future, Result<HttpResponse, HttpError>>
    where
        'service: 'future,
        Self: 'future,
    {
        Box::pin(async move {
            let outcome = self.send_with_retries(request).await;
            outcome.map_err(|cause| HttpError::new_boxed(HttpErrorKind::Unknown, cause.into()))
        })
    }
}

impl Service {
    /// Every request that a node makes can safely be repeated.
    async fn send_with_retries(&self, request: HttpRequest) -> Result<HttpResponse, String> {
        let direction =
            if request.method() == Method::GET { Direction::Read } else { Direction::Write };
        // No retries during a known outage, or each of the many requests of one access would wait it out.
        if self.health.is_failing(direction) {
            return self.send(request, LAST_SILENCE_FACTOR).await;
        }
        let mut outcome = self.send(request.clone(), 1).await;
        let limit = Instant::now() + RETRY_FOR;
        let mut backoff = FIRST_BACKOFF;
        let mut silence_factor = SECOND_SILENCE_FACTOR;
        while outcome.is_err() && Instant::now() < limit {
            sleep(backoff).await;
            outcome = self.send(request.clone(), silence_factor).await;
            backoff = MAX_BACKOFF.min(2 * backoff);
            silence_factor = LAST_SILENCE_FACTOR;
        }
        outcome
    }

    /// Makes one attempt, and reads the whole reply. Only a transient failure is an error; a refusal is returned as a reply.
    async fn send(
        &self,
        request: HttpRequest,
        silence_factor: u32,
    ) -> Result<HttpResponse, String> {
        let mut reply = self.upload(request, silence_factor).await?;
        let status = reply.status();
        let mut body = Vec::new();
        while let Some(piece) = timeout(SILENCE * silence_factor, reply.chunk())
            .await
            .map_err(|_| "its reply has stalled")?
            .map_err(describe)?
        {
            if status.is_success() {
                self.health.note_received(piece.len());
            }
            body.extend_from_slice(&piece);
        }
        if is_transient(status, &body) {
            return Err(format!("it answers {status} {}", String::from_utf8_lossy(&body)));
        }
        let mut response = HttpResponse::new(body.into());
        *response.status_mut() = status;
        *response.headers_mut() = std::mem::take(reply.headers_mut());
        Ok(response)
    }

    /// Sends `request`, and waits for the head of the reply.
    async fn upload(
        &self,
        request: HttpRequest,
        silence_factor: u32,
    ) -> Result<reqwest::Response, String> {
        let (head, body) = request.into_parts();
        let body = HttpResponseBody::new(body).bytes().await.map_err(|it| it.to_string())?;
        let client = self.client(head.uri.scheme_str() == Some("https"))?;
        let mut request = client.request(head.method, head.uri.to_string()).headers(head.headers);
        let deadline = Arc::new(Mutex::new(next_deadline(0, silence_factor)));
        if !body.is_empty() {
            request = request.body(watched(body, deadline.clone(), silence_factor));
        }
        let mut reply = pin!(request.send());
        loop {
            let limit = *deadline.lock();
            match timeout_at(limit, &mut reply).await {
                Ok(reply) => return reply.map_err(describe),
                Err(_) if *deadline.lock() > limit => {}
                Err(_) => return Err("it does not answer".to_owned()),
            }
        }
    }

    fn client(&self, is_secure: bool) -> Result<Client, String> {
        // With HTTP/2, a repeated request would go to the connection that has stalled.
        let builder =
            || Client::builder().http1_only().no_proxy().redirect(redirect::Policy::none());
        let client = if is_secure {
            self.secure.get_or_init(|| builder().build().map_err(describe))
        } else {
            self.plain.get_or_init(|| builder().tls_certs_only([]).build().map_err(describe))
        };
        client.clone()
    }
}

/// Wraps `body` so that `deadline` is extended each time that the connection takes a piece.
fn watched(body: Bytes, deadline: Arc<Mutex<Instant>>, silence_factor: u32) -> reqwest::Body {
    let starts = stream::iter((0..body.len()).step_by(PIECE));
    reqwest::Body::wrap_stream(starts.map(move |start| {
        let end = body.len().min(start + PIECE);
        *deadline.lock() = next_deadline(end, silence_factor);
        Ok::<_, Infallible>(body.slice(start..end))
    }))
}

/// When a request must show progress again, now that the connection has taken `sent` bytes of it.
fn next_deadline(sent: usize, silence_factor: u32) -> Instant {
    let draining = Duration::from_secs_f64(sent.min(SOCKET_BUFFERS) as f64 / DRAIN_RATE);
    Instant::now() + MAX_SILENCE.min((SILENCE + draining) * silence_factor)
}

/// Whether a reply asks for the request to be repeated.
fn is_transient(status: StatusCode, body: &[u8]) -> bool {
    match status {
        StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => true,
        StatusCode::BAD_REQUEST => String::from_utf8_lossy(body).contains(">RequestTimeout<"),
        _ => status.is_server_error(),
    }
}

/// Names the innermost cause, and leaves out the URL, which can hold a token.
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.last().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"))
}
