//! What every request for a file goes through: who may, which path, on what terms, in which session.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    extract::{Request, State},
    http::{
        HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri,
        header::{
            ALLOW, AUTHORIZATION, CACHE_CONTROL, CONNECTION, CONTENT_SECURITY_POLICY, LOCATION,
            WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
        },
        request::Parts,
    },
    response::{IntoResponse, Response},
    routing::any,
};
use pawl_actors::runtime::{Access, Host, Interface, Last, Metrics};
use pawl_storage::model::{Name, Path, VolumeName};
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
    let (start, op) = (
        Instant::now(),
        match *request.method() {
            Method::GET => "get",
            Method::HEAD => "stat",
            Method::PUT => "put",
            Method::DELETE => "rm",
            _ => {
                let refusal = Failure::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "files take GET, HEAD, PUT and DELETE",
                );
                return refusal.with(ALLOW, "GET, HEAD, PUT, DELETE").into_response();
            }
        },
    );
    let sent = view(request.headers()).and_then(|tokens| HeaderValue::try_from(tokens).ok());
    let mut response = match request.method().is_safe() {
        true => files.answer(request).await,
        false => files.clone().see_through(request).await.into_response(),
    };
    // A client that keeps each reply's view must not lose its session to a failure.
    if let Some(sent) = sent.filter(|_| response.status() != StatusCode::BAD_REQUEST) {
        response.headers_mut().entry(VIEW).or_insert(sent);
    }
    // Whatever was uploaded, no browser takes it for a page of this origin.
    let always = [
        (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "private, no-cache"),
    ];
    response
        .headers_mut()
        .extend(always.map(|(name, value)| (name, HeaderValue::from_static(value))));
    files.metrics.observe_request(Interface::Http, op, start.elapsed());
    response
}

impl Files {
    /// A write goes on to its end even if its client has gone, so it is never half done.
    async fn see_through(self, request: Request) -> Handled {
        let Ok(permit) = self.writes.clone().try_acquire_owned() else {
            let failure = Failure::overloaded("too many writes are under way");
            self.record(&failure, request.uri());
            return Err(failure);
        };
        let handled = tokio::spawn(async move { (self.answer(request).await, permit).0 }).await;
        handled.map_err(|cause| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, cause))
    }

    async fn answer(&self, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let mut body = RequestBody::new(&head.headers, body);
        let span = debug_span!("http", method = %head.method);
        let handled = self.handle(&head, &mut body).instrument(span).await;
        let mut response = handled.inspect_err(|it| self.record(it, &head.uri)).into_response();
        body.discard_if_small().await;
        if !body.is_finished() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    fn record(&self, failure: &Failure, uri: &Uri) {
        failure.record(&self.host.failures, locate(uri).0.parse().ok().as_ref());
    }

    async fn handle(&self, head: &Parts, body: &mut RequestBody) -> Handled {
        let (name, path) = locate(&head.uri);
        // First, because a node forgets a volume's tokens along with its grant.
        if let Ok(name) = name.parse() {
            self.host.check_entitlement(&name)?;
        }
        let name = self.authorize(&head.headers, name, head.method.is_safe()).await?;
        let volume = self.host.volume(&name).await?;
        let jar = Jar::new(&head.headers, format!("{PREFIX}{name}"), self.is_secure);
        let in_header = view(&head.headers);
        let sent = in_header.clone().unwrap_or_else(|| jar.tokens());
        let carried = match volume.resume(Some(&sent)) {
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
            head.uri
                .query()
                .unwrap_or_default()
                .split('&')
                .filter(|it| !it.is_empty())
                .try_for_each(|it| set(&mut call, it))?;
            let last = if head.method == Method::DELETE { Last::Stay } else { Last::Enter };
            if let Some(inner) = volume.first_graft(&call.access, &call.path, last).await? {
                return Err(redirect(inner, call.slash, head.uri.query()));
            }
            match head.method {
                Method::PUT => files::put(call, body, &self.spool_directory).await,
                Method::DELETE => files::delete(call).await,
                _ => files::get(call, head.method == Method::HEAD).await,
            }
        };
        let mut response = run.await.inspect_err(|it| self.record(it, &head.uri)).into_response();
        let (token, replica) = volume.suspend(&carried).await;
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

    /// Only this header counts. A cookie would come along with another site's requests too.
    async fn authorize(
        &self,
        headers: &HeaderMap,
        volume: &str,
        only_reads: bool,
    ) -> Handled<VolumeName> {
        let refuse = |message| {
            Failure::new(StatusCode::UNAUTHORIZED, message).with(WWW_AUTHENTICATE, "Bearer")
        };
        let sent =
            headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let (_, token) =
            sent.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).ok_or_else(|| {
                refuse("send `Authorization: Bearer TOKEN`, with a token from `pawl token create`")
            })?;
        let bearer = self
            .host
            .authenticate(token.trim())
            .await?
            .ok_or_else(|| refuse("the bearer token is unknown, or was revoked"))?;
        match (bearer.volume.as_str() == volume, only_reads || !bearer.read_only) {
            (false, _) => {
                Err(Failure::new(StatusCode::FORBIDDEN, "the bearer token is for another volume"))
            }
            (true, false) => {
                Err(Failure::new(StatusCode::FORBIDDEN, "the bearer token is read-only"))
            }
            (true, true) => Ok(bearer.volume),
        }
    }
}

/// The volume's name and the path in it, as they were sent.
fn locate(uri: &Uri) -> (&str, &str) {
    let location = uri.path().strip_prefix(PREFIX).unwrap_or_default();
    location.split_once('/').unwrap_or((location, ""))
}

/// Both kinds of token are for one volume, so a path into a grafted one is sent to that volume's own route.
fn redirect((volume, path): (VolumeName, Path), slash: bool, query: Option<&str>) -> Failure {
    let names =
        String::from_iter(path.names().iter().map(|name| format!("/{}", files::escape(name))));
    let (slash, query) =
        (if slash { "/" } else { "" }, query.map(|it| format!("?{it}")).unwrap_or_default());
    Failure::new(
        StatusCode::TEMPORARY_REDIRECT,
        format_args!("this is {volume}:{path}, which takes a token for {volume}"),
    )
    .with(LOCATION, format_args!("{PREFIX}{volume}{names}{slash}{query}"))
}

/// The view tokens in a request's headers, separated by commas.
fn view(headers: &HeaderMap) -> Option<String> {
    let lines = headers.get_all(VIEW).into_iter().filter(|line| !line.is_empty());
    let lines = Vec::from_iter(lines.map(|line| String::from_utf8_lossy(line.as_bytes())));
    (!lines.is_empty()).then(|| lines.join(","))
}

/// Each name is decoded by itself, so no encoding can make a slash or a `..` count as one.
fn parse_path(path: &str) -> Handled<Path> {
    let names = path
        .split('/')
        .filter(|name| !name.is_empty())
        .map(|name| Name::new(Vec::from_iter(percent_decode_str(name))));
    names.collect::<Result<Vec<_>, _>>().and_then(Path::try_from).map_err(Failure::bad_request)
}

/// Takes one parameter of the query.
fn set(call: &mut Call<'_>, parameter: &str) -> Handled<()> {
    let (key, value) = parameter.split_once('=').unwrap_or((parameter, "true"));
    let (text, access) = (percent_decode_str(value).decode_utf8_lossy(), &mut call.access);
    let bad = |cause: &dyn std::fmt::Display| {
        Failure::bad_request(format_args!("the parameter {key:?}: {cause}"))
    };
    match key {
        "consistency" => access.consistency = text.parse().map_err(|it| bad(&it))?,
        "replica" => access.replica = Some(text.parse().map_err(|it| bad(&it))?),
        "wait" => {
            access.wait = humantime::parse_duration(&text).map_err(|it| bad(&it))?.min(MAX_WAIT)
        }
        "copies" => access.copies = text.parse::<Copies>().map_err(|it| bad(&it))?.0,
        "recursive" => call.recursive = text.parse().map_err(|it| bad(&it))?,
        "after" => {
            call.after =
                Some(Name::new(Vec::from_iter(percent_decode_str(value))).map_err(|it| bad(&it))?)
        }
        _ => return Err(bad(&"expected consistency, replica, wait, copies, recursive or after")),
    }
    Ok(())
}
