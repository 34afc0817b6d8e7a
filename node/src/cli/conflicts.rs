//! `pawl conflicts`.

use pawl_runtime::Conflict;
use pawl_storage::model::Path;
use serde::Serialize;

use super::{
    arguments::ConflictsCommand,
    location::Target,
    output::{self, Format, JsonArray, line, progress, table},
    put,
    remote::Remote,
};
use crate::{
    control::{FileRequest, Link, Reply, payload, unexpected},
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
            let found = fetch(&mut remote, &location.path, FileRequest::Versions)?.pop();
            let conflict = found.ok_or_else(unexpected)?.seen_from(&location.path).explain()?;
            if format.json {
                return output::json(&describe(&conflict));
            }
            let rows = conflict.versions.iter().map(|(path, item)| {
                let origin = item.origin.as_ref();
                let size = item.content.as_ref().map(|_| item.size().to_string());
                [
                    origin.map(|origin| origin.author.node.to_string()).unwrap_or_default(),
                    origin.map(|origin| origin.author.entity.to_string()).unwrap_or_default(),
                    origin.map(|origin| time(origin.time)).unwrap_or_default(),
                    size.unwrap_or("directory".to_owned()),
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
                    let body = put::open(&source)?;
                    let request = FileRequest::ResolveWith;
                    remote.upload(&location.path, request, &source, body, &progress(None))
                }
                (None, None) => Err(Error::usage("choose a version with --keep or --with")),
            }
        }
    }
}

fn list(mut remote: Remote, format: Format) -> Result {
    let mut array = format.json.then(JsonArray::default);
    let mut after = Path::default();
    loop {
        let page = fetch(&mut remote, &after, FileRequest::Conflicts)?;
        if page.is_empty() {
            return array.map_or(Ok(()), JsonArray::end);
        }
        for conflict in page {
            match &mut array {
                Some(array) => array.push(&describe(&conflict))?,
                None => line(format!("{}\t{}", conflict.path, comma_separated(conflict.nodes())))?,
            }
            after = conflict.path;
        }
    }
}

fn fetch(remote: &mut Remote, path: &Path, request: FileRequest) -> Result<Vec<Conflict>> {
    payload!(remote.call(path, request)?, Reply::Conflicts)
}

fn describe(Conflict { path, versions }: &Conflict) -> Described {
    let versions = versions.iter().map(|(path, item)| Description::of(path, item)).collect();
    Described { path: JsonPath::of(path), versions }
}
