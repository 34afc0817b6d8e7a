//! `pawl conflicts`.

use pawl_storage::model::{Item, Path};
use serde::Serialize;

use super::{
    arguments::{ConflictsCommand, Format, Target},
    output::{self, JsonArray, line, progress, table},
    put,
    remote::Remote,
};
use crate::{
    control::{FileRequest, Link, Reply, unexpected},
    description::{Description, JsonPath, time},
    error::{Error, Explain, Result},
    report::comma_separated,
};

#[derive(Serialize)]
struct Conflict {
    #[serde(flatten)]
    path: JsonPath,
    /// The winner first.
    versions: Vec<Description>,
}

pub fn run(link: Link, command: ConflictsCommand) -> Result {
    match command {
        ConflictsCommand::List { volume, format, terms } => {
            list(Remote::new(link, volume, terms), format)
        }
        ConflictsCommand::Show { target: Target { location }, format, terms } => {
            let mut remote = Remote::new(link, location.volume.clone(), terms);
            let Reply::Items(items, _) = remote.call(&location.path, FileRequest::Versions)? else {
                return Err(unexpected());
            };
            let versions = with_paths(&location.path, items)?;
            if format.json {
                return output::json(&describe(&versions));
            }
            let rows = versions.iter().map(|(path, item)| {
                let origin = item.origin.as_ref();
                [
                    origin.map(|origin| origin.author.node.to_string()).unwrap_or_default(),
                    origin.map(|origin| origin.author.entity.to_string()).unwrap_or_default(),
                    origin.map(|origin| time(origin.time)).unwrap_or_default(),
                    item.content
                        .as_ref()
                        .map_or("directory".to_owned(), |_| item.size().to_string()),
                    format!("{}:{path}", location.volume),
                ]
            });
            table(["NODE", "ENTITY", "WRITTEN", "SIZE", "PATH"], rows)
        }
        ConflictsCommand::Resolve { target: Target { location }, keep, with, terms } => {
            let mut remote = Remote::new(link, location.volume, terms);
            match (keep, with) {
                (Some(node), _) => remote.call(&location.path, FileRequest::Keep(node)).map(drop),
                (None, Some(source)) => {
                    let request = (&location.path, FileRequest::ResolveWith);
                    remote.upload(request, (&source, put::open(&source)?), &progress(None))
                }
                (None, None) => Err(Error::usage("choose a version with --keep or --with")),
            }
        }
    }
}

fn list(mut remote: Remote, format: Format) -> Result {
    let (mut array, mut after) = (format.json.then(JsonArray::default), Path::default());
    loop {
        let Reply::Conflicts(page) = remote.call(&after, FileRequest::Conflicts)? else {
            return Err(unexpected());
        };
        if page.is_empty() {
            return array.map_or(Ok(()), JsonArray::end);
        }
        for (path, items) in page {
            let origins = items.iter().filter_map(|item| item.origin.as_ref());
            let nodes = comma_separated(origins.map(|origin| &origin.author.node));
            match &mut array {
                Some(array) => array.push(&describe(&with_paths(&path, items)?))?,
                None => line(format_args!("{path}\t{nodes}"))?,
            }
            after = path;
        }
    }
}

/// Gives each version the path that it is read at, beside `path`.
fn with_paths(path: &Path, items: Vec<Item>) -> Result<Vec<(Path, Item)>> {
    items.into_iter().map(|item| Ok((path.parent().join(&item.name).explain()?, item))).collect()
}

fn describe(versions: &[(Path, Item)]) -> Conflict {
    let winner = versions.first().map(|(path, _)| path.clone()).unwrap_or_default();
    let versions = versions.iter().map(|(path, item)| Description::of(path, item)).collect();
    Conflict { path: JsonPath::of(&winner), versions }
}
