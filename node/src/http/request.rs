//! What every request for a file goes through: who may, which path, on what terms, in which session.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    extract::{Request, State},
    http::{
        HeaderMap, HeaderName, HeaderValue, Method, StatusCode,
        header::{
            ALLOW, AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, COOKIE, LOCATION,
            SET_COOKIE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
        },
    },
    response::{IntoResponse, Response},
    routing::any,
};
use pawl_actors::runtime::{Access, Host, Last, Metrics};
use pawl_storage::model::{Name, Path, VolumeName};
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;

use super::{
    failure::{Failure, Handled},
    files::{self, Call},
};
use crate::copies::Copies;

const PREFIX: &str = "/v1/files/";
const VIEW: HeaderName = HeaderName::from_static("pawl-view");
const REPLICA: HeaderName = HeaderName::from_static("pawl-replica");
const COOKIE_NAME: &str = "Pawl-View";
const MAX_WRITES: usize = 1024;
const MAX_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone)]
struct Files {
    host: Arc<Host>,
    metrics: Metrics,
    is_secure: bool,
    writes: Arc<Semaphore>,
}

pub fn routes(host: Arc<Host>, metrics: Metrics, is_secure: bool) -> Router {
    Router::new().route(&format!("{PREFIX}{{*path}}"), any(respond)).with_state(Files {
        host,
        metrics,
        is_secure,
        writes: Semaphore::new(MAX_WRITES).into(),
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
    let sent = request.headers().get(VIEW).cloned();
    let mut response = match request.method().is_safe() {
        true => files.handle(request).await,
        false => files.clone().see_through(request).await,
    }
    .into_response();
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
    files.metrics.observe_request("http", op, start.elapsed());
    response
}

impl Files {
    /// A write goes on to its end even if its client has gone, so it is never half done.
    async fn see_through(self, request: Request) -> Handled {
        let busy =
            |_| Failure::new(StatusCode::SERVICE_UNAVAILABLE, "too many writes are under way");
        let permit = self.writes.clone().try_acquire_owned().map_err(busy)?;
        let handled = tokio::spawn(async move { (self.handle(request).await, permit).0 }).await;
        handled.map_err(|cause| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?
    }

    async fn handle(&self, request: Request) -> Handled {
        let (head, body) = request.into_parts();
        let location = head.uri.path().strip_prefix(PREFIX).unwrap_or_default();
        let (name, path) = location.split_once('/').unwrap_or((location, ""));
        let name = self.authorize(&head.headers, name, head.method.is_safe()).await?;
        let volume = self.host.volume(&name).await?;
        let cookie = |value: &str| {
            let secure = if self.is_secure { "; Secure" } else { "" };
            format!("{COOKIE_NAME}={value}; Path={PREFIX}{name}; HttpOnly; SameSite=Lax{secure}")
        };
        let sent = view(&head.headers);
        let carried = volume.resume(sent.as_deref()).map_err(|error| {
            // A browser could not get rid of a bad cookie by itself.
            let is_cookie = head.headers.get(VIEW).is_none_or(HeaderValue::is_empty);
            if is_cookie {
                Failure::from(error).with(SET_COOKIE, cookie("; Max-Age=0"))
            } else {
                error.into()
            }
        })?;
        let access = Access { session: Some(carried.clone()), ..Access::default() };
        let run = async {
            let mut call = Call {
                volume: &volume,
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
                Method::PUT => files::put(call, body).await,
                Method::DELETE => files::delete(call).await,
                _ => files::get(call, head.method == Method::HEAD).await,
            }
        };
        let mut response = run.await.into_response();
        let (token, replica) = volume.suspend(&carried).await;
        // An unchanged cookie is not sent again, where it could overwrite a newer one.
        let changed = (sent.as_ref() != Some(&token)).then(|| (SET_COOKIE, cookie(&token)));
        let headers = changed
            .into_iter()
            .chain([(VIEW, token)])
            .chain(replica.map(|name| (REPLICA, name.to_string())));
        response.headers_mut().extend(
            headers.filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?))),
        );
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

/// The view token: that of the header, or else of the cookie.
fn view(headers: &HeaderMap) -> Option<String> {
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let cookie = || {
        let lines = Vec::from_iter(headers.get_all(COOKIE).into_iter().map(text));
        let mut pairs = lines
            .iter()
            .flat_map(|line| line.split(';'))
            .filter_map(|pair| pair.trim().split_once('='));
        pairs
            .find(|(name, _)| name.eq_ignore_ascii_case(COOKIE_NAME))
            .map(|(_, value)| value.to_owned())
    };
    headers
        .get(VIEW)
        .filter(|value| !value.is_empty())
        .map(text)
        .or_else(cookie)
        .filter(|token| !token.is_empty())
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
