//! The steps common to all file requests: authorisation, parsing the path and query, and resuming the session.

use std::{
    fmt::Display,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header, request::Parts},
    response::{IntoResponse, Response},
    routing::any,
};
use pawl_runtime::{Access, Host, Interface, Last, Metrics};
use pawl_storage::model::{Name, Path, PathError, VolumeName};
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;
use tracing::{Instrument, debug_span};

use super::{
    budget::Budget,
    cookies::{Bursts, Jar},
    failure::{Failure, Handled},
    files::{self, Call},
    request_body::RequestBody,
};
use crate::copies::Copies;

const PREFIX: &str = "/v1/files/";
const VIEW: HeaderName = HeaderName::from_static("pawl-view");
const REPLICA: HeaderName = HeaderName::from_static("pawl-replica");
const NO_TOKEN: &str = "send `Authorization: Bearer TOKEN`, with a token from `pawl token create`";
const MAX_WRITES: usize = 1024;
const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone)]
struct Files {
    host: Arc<Host>,
    metrics: Metrics,
    is_secure: bool,
    writes: Arc<Semaphore>,
    budget: Budget,
    /// Where uploads wait that get no share of the budget.
    spool_directory: Arc<PathBuf>,
    bursts: Arc<Bursts>,
}

pub fn routes(
    host: Arc<Host>,
    metrics: Metrics,
    is_secure: bool,
    spool_directory: PathBuf,
) -> Router {
    Router::new().route(&format!("{PREFIX}{{*path}}"), any(respond)).with_state(Files {
        host,
        metrics,
        is_secure,
        writes: Semaphore::new(MAX_WRITES).into(),
        budget: Budget::new(),
        spool_directory: spool_directory.into(),
        bursts: Arc::default(),
    })
}

async fn respond(State(files): State<Files>, request: Request) -> Response {
    let start = Instant::now();
    let op = match *request.method() {
        Method::GET => "get",
        Method::HEAD => "stat",
        Method::PUT => "put",
        Method::DELETE => "rm",
        _ => {
            let message = "files take GET, HEAD, PUT and DELETE";
            let refusal = Failure::new(StatusCode::METHOD_NOT_ALLOWED, message);
            return refusal.with(header::ALLOW, "GET, HEAD, PUT, DELETE").into_response();
        }
    };
    let sent = view(request.headers()).and_then(|tokens| HeaderValue::try_from(tokens).ok());
    let mut response = match request.method().is_safe() {
        true => files.answer(request).await,
        false => files.clone().answer_write(request).await.into_response(),
    };
    // A client that keeps each reply's view must not lose its session to a failure.
    if let Some(sent) = sent
        && response.status() != StatusCode::BAD_REQUEST
    {
        response.headers_mut().entry(VIEW).or_insert(sent);
    }
    // Whatever was uploaded, no browser takes it for a page of this origin.
    let always = [
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "private, no-cache"),
    ];
    for (name, value) in always {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    files.metrics.observe_request(Interface::Http, op, start.elapsed());
    response
}

impl Files {
    /// Runs a write as a task, which finishes even if the client has gone, so the write is never half done.
    async fn answer_write(self, request: Request) -> Handled {
        let Ok(permit) = self.writes.clone().try_acquire_owned() else {
            let failure = Failure::overloaded("too many writes are under way");
            self.record(&failure, request.uri());
            return Err(failure);
        };
        let task = tokio::spawn(async move {
            let _permit = permit;
            self.answer(request).await
        });
        task.await.map_err(Failure::internal)
    }

    async fn answer(&self, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let mut body = RequestBody::new(&head.headers, body);
        let span = debug_span!("http", method = %head.method);
        let handled = self.handle(&head, &mut body).instrument(span).await;
        let mut response = handled.inspect_err(|it| self.record(it, &head.uri)).into_response();
        body.discard_if_small().await;
        if !body.is_finished() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    fn record(&self, failure: &Failure, uri: &Uri) {
        failure.record(&self.host.failures, locate(uri).0.parse().ok().as_ref());
    }

    async fn handle(&self, head: &Parts, body: &mut RequestBody) -> Handled {
        let (name, path) = locate(&head.uri);
        // Before authorisation, because a node that loses its grant also forgets the volume's tokens.
        if let Ok(name) = name.parse() {
            self.host.volumes.check_entitlement(&name)?;
        }
        let name = self.authorize(head, name).await?;
        let volume = self.host.volumes.named(&name).await?;
        let jar = Jar::new(&head.headers, format!("{PREFIX}{name}"), self.is_secure);
        let in_header = view(&head.headers);
        let sent = in_header.clone().unwrap_or_else(|| jar.tokens());
        let carried = match volume.sessions.resume(Some(&sent)) {
            Ok(carried) => carried,
            Err(error) => {
                let mut response = Failure::from(error).into_response();
                if in_header.is_none() {
                    jar.delete_bad(&volume, response.headers_mut());
                }
                return Ok(response);
            }
        };
        let access = Access { session: Some(carried.clone()), ..Access::default() };
        let run = async {
            let mut call = Call {
                volume: &volume,
                budget: &self.budget,
                failures: &self.host.failures,
                access,
                path: parse_path(path)?,
                slash: path.ends_with('/'),
                headers: &head.headers,
                after: None,
                recursive: false,
            };
            let query = head.uri.query();
            for parameter in query.unwrap_or_default().split('&').filter(|it| !it.is_empty()) {
                apply_parameter(&mut call, parameter)?;
            }
            let last = if head.method == Method::DELETE { Last::Stay } else { Last::Enter };
            let graft = self.host.volumes.first_graft(&volume, &call.access, &call.path, last);
            if let Some((inner, path)) = graft.await? {
                return Err(redirect(&inner, &path, call.slash, query));
            }
            match head.method {
                Method::PUT => files::put(call, body, &self.spool_directory).await,
                Method::DELETE => files::delete(call).await,
                _ => files::get(call, head.method == Method::HEAD).await,
            }
        };
        let mut response = run.await.inspect_err(|it| self.record(it, &head.uri)).into_response();
        let (token, replica) = volume.sessions.suspend(&carried).await;
        let headers = response.headers_mut();
        headers.extend(HeaderValue::try_from(&token).map(|token| (VIEW, token)));
        let replica_name = replica.as_ref().and_then(|name| name.as_str().try_into().ok());
        headers.extend(replica_name.map(|name: HeaderValue| (REPLICA, name)));
        if token != sent && in_header.is_some() {
            jar.overwrite(&token, headers);
        } else if token != sent {
            let (token, earlier) = self.bursts.add(&volume, &jar, replica.as_ref(), &token);
            jar.replace(&token, &earlier, headers);
        }
        Ok(response)
    }

    /// Checks the bearer token, and returns the name of its volume. Only `Authorization` counts, since a cookie would
    /// also come with another site's requests.
    async fn authorize(&self, head: &Parts, volume: &str) -> Handled<VolumeName> {
        let refuse = |message| {
            Failure::new(StatusCode::UNAUTHORIZED, message).with(header::WWW_AUTHENTICATE, "Bearer")
        };
        let sent = head.headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
        let (_, token) = sent
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| refuse(NO_TOKEN))?;
        let bearer = self.host.admin.authenticate(token.trim()).await?;
        let bearer = bearer.ok_or_else(|| refuse("the bearer token is unknown, or was revoked"))?;
        if bearer.volume.as_str() != volume {
            Err(Failure::new(StatusCode::FORBIDDEN, "the bearer token is for another volume"))
        } else if bearer.read_only && !head.method.is_safe() {
            Err(Failure::new(StatusCode::FORBIDDEN, "the bearer token is read-only"))
        } else {
            Ok(bearer.volume)
        }
    }
}

/// The volume's name and the path in it, as they were sent.
fn locate(uri: &Uri) -> (&str, &str) {
    let location = uri.path().strip_prefix(PREFIX).unwrap_or_default();
    location.split_once('/').unwrap_or((location, ""))
}

/// Redirects a path that leads into a grafted volume to that volume's route, since bearer tokens and view tokens are
/// each for one volume.
fn redirect(volume: &VolumeName, path: &Path, slash: bool, query: Option<&str>) -> Failure {
    let names = String::from_iter(path.names().iter().map(|it| format!("/{}", files::escape(it))));
    let slash = if slash { "/" } else { "" };
    let query = query.map(|it| format!("?{it}")).unwrap_or_default();
    let message = format!("this is {volume}:{path}, which takes a token for {volume}");
    Failure::new(StatusCode::TEMPORARY_REDIRECT, message)
        .with(header::LOCATION, format_args!("{PREFIX}{volume}{names}{slash}{query}"))
}

/// The view tokens in a request's headers, separated by commas.
fn view(headers: &HeaderMap) -> Option<String> {
    let lines = headers.get_all(VIEW).into_iter().filter(|line| !line.is_empty());
    let lines = Vec::from_iter(lines.map(|line| String::from_utf8_lossy(line.as_bytes())));
    (!lines.is_empty()).then(|| lines.join(","))
}

/// Decodes each name by itself, so that no encoding can smuggle in a separator or a `..`.
fn parse_path(path: &str) -> Handled<Path> {
    let names = path.split('/').filter(|name| !name.is_empty()).map(decode_name);
    names.collect::<Result<Vec<_>, _>>().and_then(Path::try_from).map_err(Failure::bad_request)
}

fn decode_name(encoded: &str) -> Result<Name, PathError> {
    Name::new(Vec::from_iter(percent_decode_str(encoded)))
}

/// Applies one `key=value` of the query to `call`.
fn apply_parameter(call: &mut Call<'_>, parameter: &str) -> Handled<()> {
    let (key, value) = parameter.split_once('=').unwrap_or((parameter, "true"));
    let text = percent_decode_str(value).decode_utf8_lossy();
    let access = &mut call.access;
    let bad = |cause: &dyn Display| Failure::bad_request(format!("the parameter {key:?}: {cause}"));
    match key {
        "consistency" => access.consistency = text.parse().map_err(|it| bad(&it))?,
        "replica" => access.replica = Some(text.parse().map_err(|it| bad(&it))?),
        "wait" => {
            access.wait = humantime::parse_duration(&text).map_err(|it| bad(&it))?.min(MAX_WAIT)
        }
        "copies" => access.copies = text.parse::<Copies>().map_err(|it| bad(&it))?.0,
        "recursive" => call.recursive = text.parse().map_err(|it| bad(&it))?,
        "after" => call.after = Some(decode_name(value).map_err(|it| bad(&it))?),
        _ => return Err(bad(&"expected consistency, replica, wait, copies, recursive or after")),
    }
    Ok(())
}
