//! `pawl conflicts`.

use pawl_actors::runtime::Conflict;
use pawl_storage::model::Path;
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
struct Described {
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
            let Reply::Conflicts(mut found) = remote.call(&location.path, FileRequest::Versions)?
            else {
                return Err(unexpected());
            };
            let conflict =
                found.pop().ok_or_else(unexpected)?.seen_from(&location.path).explain()?;
            if format.json {
                return output::json(&describe(&conflict));
            }
            let rows = conflict.versions.iter().map(|(path, item)| {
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
        for conflict in page {
            match &mut array {
                Some(array) => array.push(&describe(&conflict))?,
                None => {
                    line(format_args!("{}\t{}", conflict.path, comma_separated(conflict.nodes())))?
                }
            }
            after = conflict.path;
        }
    }
}

fn describe(Conflict { path, versions }: &Conflict) -> Described {
    let versions = versions.iter().map(|(path, item)| Description::of(path, item)).collect();
    Described { path: JsonPath::of(path), versions }
}
