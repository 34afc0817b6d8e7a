//! `pawl history` and `pawl restore`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::Args;
use pawl_actors::runtime::Restored;
use pawl_storage::{
    model::{EntityName, Kind, NodeName, Timestamp},
    replica::{MAX_VERSIONS, Version},
};
use serde::Serialize;

use super::{
    arguments::{Format, Target},
    output::{self, note, spinner, table},
    remote::Remote,
    terms::{Terms, WriteTerms},
};
use crate::{
    control::{FileRequest, Link, Reply, unexpected},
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

pub fn history(
    link: Link,
    History { target: Target { location }, format, terms }: History,
) -> Result {
    let Reply::Versions(versions) =
        Remote::new(link, location.volume, terms).call(&location.path, FileRequest::History)?
    else {
        return Err(unexpected());
    };
    if versions.len() >= MAX_VERSIONS {
        note(format_args!("Only the last {MAX_VERSIONS} versions are listed."));
    }
    let describe = |Version { origin, what }| {
        // To the nanosecond, so that restoring at that time brings back just that version.
        let time =
            description::time(origin.time).replace('Z', &format!(".{:09}Z", origin.time.nanos));
        let (kind, size) = Option::unzip(what);
        Description {
            time,
            node: origin.author.node,
            entity: origin.author.entity,
            removed: kind.is_none(),
            kind,
            size,
        }
    };
    let versions = Vec::from_iter(versions.into_iter().map(describe));
    if format.json {
        return output::json(&versions);
    }
    let rows =
        versions.into_iter().map(|Description { time, node, entity, kind, size, .. }| {
            let size = match (kind, size) {
                (Some(Kind::Directory | Kind::Graft | Kind::Section), _) => "directory".to_owned(),
                (_, size) => size.map_or("removed".to_owned(), |size| size.to_string()),
            };
            [time, node.to_string(), entity.to_string(), size]
        });
    table(["TIME", "NODE", "ENTITY", "SIZE"], rows)
}

pub fn restore(link: Link, Restore { target: Target { location }, at, terms }: Restore) -> Result {
    let spinner = spinner("Restoring");
    let mut remote = Remote::new(link, location.volume.clone(), terms);
    let Reply::Restored(restored) = remote.call(&location.path, FileRequest::Restore(at))? else {
        return Err(unexpected());
    };
    drop(spinner);
    for path in &restored.lost_paths {
        let path = location.path.extended(path).explain()?;
        note(format_args!("No longer in the history: {}:{path}", location.volume));
    }
    let count = restored.changed;
    note(format_args!("Restored {count} file{}.", if count == 1 { "" } else { "s" }));
    if let Some((count, first)) = &restored.kept_narrower {
        note(format_args!(
            "{count} director{} kept the present owner or a narrower mode, such as {first}. A restore opens no directory that may hold newer files; use chmod or chown.",
            if *count == 1 { "y has" } else { "ies have" }
        ));
    }
    if let Some(directory) = &restored.too_open {
        note(format_args!(
            "{directory} lets in more users than it did, so what went into it has a narrower mode than it had; use chmod to open that."
        ));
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
    let ago = || {
        SystemTime::now()
            .checked_sub(humantime::parse_duration(text.trim_end_matches("ago").trim()).ok()?)
    };
    let since_epoch = || {
        UNIX_EPOCH
            .checked_add(humantime::parse_duration(&format!("{}s", text.strip_prefix('@')?)).ok()?)
    };
    let with_offset = || {
        let (local, offset) = text.split_at_checked(text.len().checked_sub(6)?)?;
        let (hours, minutes) = offset.get(1..)?.split_once(':')?;
        let shift = Duration::from_secs(
            3600 * u64::from(hours.parse::<u8>().ok()?)
                + 60 * u64::from(minutes.parse::<u8>().ok()?),
        );
        let local = humantime::parse_rfc3339_weak(&local.replace(',', ".")).ok()?;
        if offset.starts_with('+') {
            local.checked_sub(shift)
        } else {
            local.checked_add(shift).filter(|_| offset.starts_with('-'))
        }
    };
    let time = with_offset()
        .or_else(|| humantime::parse_rfc3339_weak(text).ok())
        .or_else(since_epoch)
        .or_else(ago);
    time.map(Timestamp::from).ok_or(
        "expected a time such as 2026-01-31T12:00:00Z, @SECONDS, or how long ago, such as 10m",
    )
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
        assert_eq!(
            parse_time(text),
            Ok(Timestamp { seconds: 86_400, nanos: 500_000_000 }),
            "{text}"
        );
    }
    assert!(
        parse_time("10m ago").unwrap() < parse_time("9m").unwrap()
            && parse_time("yesterday").is_err()
    );
}
