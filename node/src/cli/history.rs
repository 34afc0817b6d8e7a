//! `pawl history` and `pawl restore`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::Args;
use pawl_runtime::Restored;
use pawl_storage::{
    model::{Author, EntityName, Kind, NodeName, Timestamp},
    replica::{MAX_VERSIONS, Version},
};
use serde::Serialize;

use super::{
    location::Target,
    output::{self, Format, note, spinner, table},
    remote::Remote,
    terms::{Terms, WriteTerms},
};
use crate::{
    control::{FileRequest, Link, Reply, payload},
    description,
    error::{Error, Explain, Result},
};

#[derive(Args)]
pub struct History {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    terms: Terms,
}

#[derive(Args)]
pub struct Restore {
    #[command(flatten)]
    target: Target,
    /// A time as `pawl history` prints it, in UTC unless it has an offset; @SECONDS since 1970; or how long ago, as in 10m
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Timestamp,
    #[command(flatten)]
    terms: WriteTerms,
}

#[derive(Serialize)]
struct Description {
    time: String,
    node: NodeName,
    entity: EntityName,
    removed: bool,
    #[serde(rename = "type")]
    kind: Option<Kind>,
    size: Option<u64>,
}

pub fn history(link: Link, History { target, format, terms }: History) -> Result {
    let mut remote = Remote::new(link, target.location.volume, terms);
    let reply = remote.call(&target.location.path, FileRequest::History)?;
    let versions = payload!(reply, Reply::Versions)?;
    if versions.len() >= MAX_VERSIONS {
        note!("Only the last {MAX_VERSIONS} versions are listed.");
    }
    let describe = |Version { origin, what }| {
        // To the nanosecond, so that restoring at that time brings back just that version.
        let fraction = format!(".{:09}Z", origin.time.nanos);
        let time = description::time(origin.time).replace('Z', &fraction);
        let (kind, size) = Option::unzip(what);
        let Author { node, entity } = origin.author;
        Description { time, node, entity, removed: kind.is_none(), kind, size }
    };
    let versions = Vec::from_iter(versions.into_iter().map(describe));
    if format.json {
        return output::json(&versions);
    }
    let rows = versions.into_iter().map(|version| {
        let size = match version.kind {
            Some(Kind::Directory | Kind::Graft | Kind::Section) => "directory".to_owned(),
            _ => version.size.map_or("removed".to_owned(), |size| size.to_string()),
        };
        [version.time, version.node.to_string(), version.entity.to_string(), size]
    });
    table(["TIME", "NODE", "ENTITY", "SIZE"], rows)
}

pub fn restore(link: Link, Restore { target: Target { location }, at, terms }: Restore) -> Result {
    let spinner = spinner("Restoring");
    let mut remote = Remote::new(link, location.volume.clone(), terms);
    let reply = remote.call(&location.path, FileRequest::Restore(at))?;
    let restored = payload!(reply, Reply::Restored)?;
    drop(spinner);
    for path in &restored.lost_paths {
        let path = location.path.extended(path).explain()?;
        note!("No longer in the history: {}:{path}", location.volume);
    }
    let count = restored.changed;
    note!("Restored {count} file{}.", if count == 1 { "" } else { "s" });
    if let Some((count, first)) = &restored.kept_narrower {
        note!(
            "{count} director{} kept the present owner or a narrower mode, such as {first}. A restore opens no directory that may hold newer files; use chmod or chown.",
            if *count == 1 { "y has" } else { "ies have" }
        );
    }
    if let Some(directory) = &restored.too_open {
        note!(
            "{directory} lets in more users than it did, so what went into it has a narrower mode than it had; use chmod to open that."
        );
    }
    let omissions = omissions(&restored);
    if omissions.is_empty() { Ok(()) } else { Err(Error::failed(omissions.join("; "))) }
}

/// What a restore has left out, with what to do about it.
fn omissions(restored: &Restored) -> Vec<String> {
    let mut omissions = Vec::new();
    if let Some((count, first)) = &restored.in_the_way {
        omissions.push(format!(
            "all was restored but {count} name(s) that are now of another kind, such as {first}; move those aside and restore again"
        ));
    }
    if let count @ 1.. = restored.lost {
        omissions.push(format!(
            "the history no longer has the bytes of {count} file(s); take those from a backup"
        ));
    }
    if let Some(since) = restored.names_since {
        omissions.push(format!(
            "the history that is at hand reaches back only to {}, so files that were removed before then may be missing",
            description::time(since)
        ));
    }
    omissions
}

fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let duration = |text: &str| humantime::parse_duration(text).ok();
    let since_epoch =
        || UNIX_EPOCH.checked_add(duration(&format!("{}s", text.strip_prefix('@')?))?);
    let ago = || SystemTime::now().checked_sub(duration(text.trim_end_matches("ago").trim())?);
    let time = parse_with_offset(text).or_else(|| humantime::parse_rfc3339_weak(text).ok());
    time.or_else(since_epoch).or_else(ago).map(Timestamp::from).ok_or(
        "expected a time such as 2026-01-31T12:00:00Z, @SECONDS, or how long ago, such as 10m",
    )
}

/// Parses an RFC 3339 time that ends with `+HH:MM` or `-HH:MM`, which humantime cannot.
fn parse_with_offset(text: &str) -> Option<SystemTime> {
    let (local, offset) = text.split_at_checked(text.len().checked_sub(6)?)?;
    let (hours, minutes) = offset.get(1..)?.split_once(':')?;
    let number = |text: &str| text.parse::<u8>().ok().map(u64::from);
    let shift = Duration::from_secs(3600 * number(hours)? + 60 * number(minutes)?);
    let local = humantime::parse_rfc3339_weak(&local.replace(',', ".")).ok()?;
    match offset.get(..1)? {
        "+" => local.checked_sub(shift),
        "-" => local.checked_add(shift),
        _ => None,
    }
}

#[test]
fn a_time_can_be_given_as_date_prints_it() {
    for text in [
        "1970-01-02T00:00:00.5Z",
        "1970-01-02 00:00:00.5",
        "1970-01-02T01:30:00,5+01:30",
        "1970-01-01T23:00:00.5-01:00",
        "@86400.5",
    ] {
        let expected = Timestamp { seconds: 86_400, nanos: 500_000_000 };
        assert_eq!(parse_time(text), Ok(expected), "{text}");
    }
    assert!(parse_time("10m ago").unwrap() < parse_time("9m").unwrap());
    assert!(parse_time("yesterday").is_err());
}
