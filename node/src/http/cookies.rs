//! A session in a browser's cookie jar.
//!
//! Replies to requests that were made at once arrive in any order, and would overwrite each other's cookie.
//! So each token gets a cookie with a name of its own. The next request brings them all, and its reply
//! replaces them by one. A reply deletes a cookie only if it sets another whose token covers it.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant},
};

use axum::http::{
    HeaderMap, HeaderValue,
    header::{COOKIE, SET_COOKIE},
};
use parking_lot::Mutex;
use pawl_runtime::Volume;
use pawl_storage::model::NodeName;

/// The name of a cookie is this, or begins with this and a dot.
const NAME: &str = "Pawl-View";
/// How many of a token's last characters go into its cookie's name. They are part of its authentication code.
const SUFFIX: usize = 12;
/// A browser drops a cookie whose name and value are longer.
const MAX_COOKIE: usize = 4096;
/// Cookies are deleted only while a reply's headers are shorter than this. nginx takes 4 KiB, and the server adds a few.
const MAX_HEADERS: usize = 3700;

/// How many bursts a node remembers, and for how long after the first reply of each.
const MAX_BURSTS: usize = 256;
const BURST_TIME: Duration = Duration::from_secs(60);
/// How many of a burst's last cookies a reply deletes. With one, replies that overtake each other would leave many.
const BURST_DELETIONS: usize = 4;

/// The session's cookies in one request.
pub struct Jar {
    /// Names and tokens.
    cookies: Vec<(String, String)>,
    /// The path of the volume's files.
    path: String,
    is_secure: bool,
}

impl Jar {
    pub fn new(headers: &HeaderMap, path: String, is_secure: bool) -> Self {
        let mut cookies = Vec::new();
        for line in headers.get_all(COOKIE) {
            let line = String::from_utf8_lossy(line.as_bytes());
            let pairs = line.split(';').filter_map(|pair| pair.trim().split_once('='));
            let ours = pairs.filter(|(name, token)| is_ours(name) && !token.is_empty());
            cookies.extend(ours.map(|(name, token)| (name.to_owned(), token.to_owned())));
        }
        Self { cookies, path, is_secure }
    }

    /// Returns the tokens of all cookies, separated by commas.
    pub fn tokens(&self) -> String {
        Vec::from_iter(self.cookies.iter().map(|(_, token)| token.as_str())).join(",")
    }

    /// Deletes the cookies that `volume` refuses. A browser could not get rid of them by itself.
    pub fn delete_bad(&self, volume: &Volume, reply: &mut HeaderMap) {
        let bad =
            self.cookies.iter().filter(|(_, token)| volume.sessions.resume(Some(token)).is_err());
        self.delete(bad.map(|(name, _)| name), reply);
    }

    /// Sets the cookie for a client that sent its token as a header. Such a client never returns cookies to have them
    /// deleted, so the name is always the same.
    pub fn overwrite(&self, token: &str, reply: &mut HeaderMap) {
        self.set(NAME, token, reply);
    }

    /// Replaces the jar's cookies, and those named in `earlier`, by one cookie for `token`, which covers them all.
    pub fn replace(&self, token: &str, earlier: &[String], reply: &mut HeaderMap) {
        let name = name_of(token);
        if self.set(&name, token, reply) {
            let sent = self.cookies.iter().map(|(name, _)| name);
            self.delete(earlier.iter().chain(sent).filter(|other| **other != name), reply);
        }
    }

    /// Sets a cookie. Returns false, and sets nothing, if a browser would not keep it.
    fn set(&self, name: &str, token: &str, reply: &mut HeaderMap) -> bool {
        let secure = if self.is_secure { "; Secure" } else { "" };
        let line = format!("{name}={token}; Path={}; HttpOnly; SameSite=Lax{secure}", self.path);
        match HeaderValue::try_from(line) {
            Ok(line) if name.len() + token.len() < MAX_COOKIE => {
                reply.append(SET_COOKIE, line);
                true
            }
            _ => false,
        }
    }

    /// Deletes as many of the named cookies as the reply has room for. The next request brings the others again.
    fn delete<'a>(&self, names: impl Iterator<Item = &'a String>, reply: &mut HeaderMap) {
        let line_len = |name: &str, value: usize| name.len() + ": ".len() + value + "\r\n".len();
        let mut len: usize =
            reply.iter().map(|(name, value)| line_len(name.as_str(), value.len())).sum();
        for name in names {
            let line = format!("{name}=; Max-Age=0; Path={}", self.path);
            len += line_len(SET_COOKIE.as_str(), line.len());
            if len <= MAX_HEADERS
                && let Ok(line) = HeaderValue::try_from(line)
            {
                reply.append(SET_COOKIE, line);
            }
        }
    }
}

fn is_ours(name: &str) -> bool {
    name.split('.').next().is_some_and(|stem| stem.eq_ignore_ascii_case(NAME))
}

fn name_of(token: &str) -> String {
    format!("{NAME}.{}", token.get(token.len().saturating_sub(SUFFIX)..).unwrap_or_default())
}

/// Recent bursts. A burst is the replies to concurrent requests that carried the same cookies.
///
/// A browser that uploads 100 files at once would get 100 cookies, and a proxy would refuse its next request
/// for their size. So the cookie of each reply covers the earlier cookies of its burst too, and deletes them.
/// Forgetting a burst only leaves more cookies in the jar.
#[derive(Default)]
pub struct Bursts {
    /// The oldest first.
    recent: Mutex<VecDeque<Burst>>,
    hasher: RandomState,
}

struct Burst {
    /// The hash of the volume, the cookies that were sent, and the replica that has served them. Browsers with
    /// empty jars share a burst, which costs them nothing: that replica has all that any of them has seen.
    key: u64,
    began: Instant,
    /// The join of the tokens of all replies in the burst.
    token: String,
    /// The names of its last cookies.
    names: Vec<String>,
}

impl Bursts {
    /// Adds a reply with `token` to its burst. Returns the token for its cookie, and the names of earlier
    /// cookies that this token covers.
    pub fn add(
        &self,
        volume: &Volume,
        jar: &Jar,
        replica: Option<&NodeName>,
        token: &str,
    ) -> (String, Vec<String>) {
        let key = self.hasher.hash_one((&jar.path, &jar.cookies, replica.map(NodeName::as_str)));
        let mut recent = self.recent.lock();
        recent.retain(|burst| burst.began.elapsed() < BURST_TIME);

        if let Some(burst) = recent.iter_mut().rfind(|burst| burst.key == key)
            && let Some(joined) = volume.sessions.join_tokens(&format!("{},{token}", burst.token))
        {
            let earlier = burst.names.clone();
            if joined != burst.token {
                burst.names.insert(0, name_of(&joined));
                burst.names.truncate(BURST_DELETIONS);
                burst.token = joined.clone();
            }
            return (joined, earlier);
        }
        if recent.len() == MAX_BURSTS {
            recent.pop_front();
        }
        let names = vec![name_of(token)];
        recent.push_back(Burst { key, began: Instant::now(), token: token.to_owned(), names });
        (token.to_owned(), Vec::new())
    }
}
