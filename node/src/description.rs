//! How commands and HTTP describe files and their changes.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    time::{Duration, UNIX_EPOCH},
};

use pawl_runtime::{ChangedStatus, TransactionStatus};
use pawl_storage::model::{Content, EntityName, Item, Kind, NodeName, Path, Timestamp, VolumeName};
use serde::Serialize;

/// What `item` is: as the letter that `ls -l` has for it, and in words.
pub fn kind_of(item: &Item) -> (char, &'static str) {
    match item.kind() {
        Kind::Directory | Kind::Graft | Kind::Section => ('d', "directory"),
        Kind::File => ('-', "file"),
        Kind::Symlink => ('l', "symlink"),
        Kind::Fifo => ('p', "named pipe"),
        Kind::Socket => ('s', "socket"),
        Kind::CharDevice => ('c', "character device"),
        Kind::BlockDevice => ('b', "block device"),
    }
}

pub fn link_target(item: &Item) -> Option<&OsStr> {
    match (item.kind(), &item.content) {
        (Kind::Symlink, Some(Content::Inline(target))) => Some(OsStr::from_bytes(target)),
        _ => None,
    }
}

/// RFC 3339 in UTC, or `@SECONDS` for the years before 1970 and after 9999.
pub fn time(time: Timestamp) -> String {
    const YEAR_10000: u64 = 253_402_300_800;
    let Ok(seconds @ ..YEAR_10000) = u64::try_from(time.seconds) else {
        return format!("@{}", time.seconds);
    };
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}

/// A file, directory or link, in JSON.
#[derive(Serialize)]
pub struct Description {
    name: String,
    #[serde(flatten)]
    path: JsonPath,
    #[serde(rename = "type")]
    kind: Kind,
    size: u64,
    mode: String,
    modified: String,
    modified_seconds: i64,
    modified_nanos: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    /// The volume that is grafted here.
    #[serde(skip_serializing_if = "Option::is_none")]
    volume: Option<VolumeName>,
    node: Option<NodeName>,
    entity: Option<EntityName>,
    conflict: bool,
}

/// JSON has no way to write bytes that are not UTF-8, so such a path also comes in hex.
#[derive(Serialize)]
pub struct JsonPath {
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
}

impl JsonPath {
    pub fn of(path: &Path) -> Self {
        let names = Vec::from_iter(path.names().iter().map(|name| name.as_bytes()));
        let bytes = [b"/", &names.join(&b'/')[..]].concat();
        let hex = || data_encoding::HEXLOWER.encode(&bytes);
        let path_hex = str::from_utf8(&bytes).is_err().then(hex);
        Self { path: String::from_utf8_lossy(&bytes).into_owned(), path_hex }
    }
}

impl Description {
    pub fn of(path: &Path, item: &Item) -> Self {
        let author = item.origin.as_ref().map(|origin| &origin.author);
        let name = path.names().last().map_or(&b"/"[..], |name| name.as_bytes());
        Self {
            name: String::from_utf8_lossy(name).into_owned(),
            path: JsonPath::of(path),
            kind: if item.is_directory() { Kind::Directory } else { item.kind() },
            volume: item.grafted(),
            size: item.size(),
            mode: format!("{:04o}", item.mode()),
            modified: time(item.modified()),
            modified_seconds: item.modified().seconds,
            modified_nanos: item.modified().nanos,
            target: link_target(item).map(|target| target.to_string_lossy().into_owned()),
            node: author.map(|author| author.node.clone()),
            entity: author.map(|author| author.entity.clone()),
            conflict: item.loser,
        }
    }
}

/// Says in words how the first few inputs of a transaction have changed.
pub fn changes(status: &TransactionStatus) -> String {
    let first = Vec::from_iter(status.changed.iter().take(3).map(change)).join(", ");
    if first.is_empty() { "something that it has read is gone".to_owned() } else { first }
}

/// Says in words how one input of a transaction has changed.
pub fn change(ChangedStatus { path, is_listing, by }: &ChangedStatus) -> String {
    let place = by.as_ref().map(|it| format!(" on {} at {}", it.author.node, time(it.time)));
    let place = place.unwrap_or_default();
    match is_listing {
        true => format!("the names in {path} were changed{place}"),
        false => format!("{path} was changed{place}"),
    }
}
