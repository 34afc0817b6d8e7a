//! `pawl ls`, `stat`, `rm`, `mkdir` and `mv`.

use pawl_storage::model::{Author, CopyAttributes, Item, Kind, Path};

use super::{
    arguments::FileCommand,
    copy_attributes::umask,
    location::{Location, Target},
    output::{self, Format, JsonArray, line},
    remote::Remote,
};
use crate::{
    control::{FileRequest, Link},
    description::{Description, kind_of, link_target, time},
    error::{Explain, Result, bail},
};

pub fn run(link: Link, command: FileCommand) -> Result {
    match command {
        FileCommand::Ls { target: Target { location }, long, format, terms } => {
            list(Remote::new(link, location.volume, terms), &location.path, long, format)
        }
        FileCommand::Stat { target: Target { location }, format, terms } => {
            let item = Remote::new(link, location.volume.clone(), terms).stat(&location.path)?;
            if format.json {
                return output::json(&Description::of(&location.path, &item));
            }
            describe(&location, &item)
        }
        FileCommand::Rm { target: Target { location }, recursive, terms } => {
            let request = if recursive { FileRequest::RemoveAll } else { FileRequest::Remove };
            Remote::new(link, location.volume, terms).call(&location.path, request).map(drop)
        }
        FileCommand::Mkdir { target: Target { location }, parents, terms } => {
            let attributes = CopyAttributes::without_original(Kind::Directory, umask());
            let request = match parents {
                true => FileRequest::MkdirAll(attributes),
                false => FileRequest::Mkdir(attributes.mode_of_new(Kind::Directory)),
            };
            Remote::new(link, location.volume, terms).call(&location.path, request).map(drop)
        }
        FileCommand::Mv { from, to, terms } => {
            rename(Remote::new(link, from.volume.clone(), terms), from, to)
        }
    }
}

fn list(mut remote: Remote, path: &Path, long: bool, format: Format) -> Result {
    let mut array = format.json.then(JsonArray::default);
    let mut show = |path: &Path, item: Item| match &mut array {
        Some(array) => array.push(&Description::of(path, &item)),
        None if long => {
            let (kind, _) = kind_of(&item);
            let (mode, size, modified) = (item.mode(), item.size(), time(item.modified()));
            let link = link_target(&item).map(|to| format!(" -> {to:?}"));
            let graft = item.grafted().map(|volume| format!(" => {volume}:/"));
            let target = link.or(graft).unwrap_or_default();
            line(format_args!("{kind}{mode:04o} {size:>12} {modified} {}{target}", item.name))
        }
        None => line(item.name),
    };
    let item = remote.stat(path)?;
    if item.kind() == Kind::Directory {
        remote.list(path, |item| show(&path.join(&item.name).explain()?, item))?;
    } else {
        show(path, item)?;
    }
    array.map_or(Ok(()), JsonArray::end)
}

fn describe(location: &Location, item: &Item) -> Result {
    let kind = match link_target(item) {
        Some(target) => format!("symlink to {target:?}"),
        None => kind_of(item).1.to_owned(),
    };
    line(format_args!("path:      {location}\ntype:      {kind}\nsize:      {}", item.size()))?;
    line(format_args!("mode:      {:04o}\nmodified:  {}", item.mode(), time(item.modified())))?;
    let Some(origin) = &item.origin else { return Ok(()) };
    let Author { node, entity } = &origin.author;
    line(format_args!("written:   {} on {node} by {entity}", time(origin.time)))
}

fn rename(mut remote: Remote, from: Location, to: Location) -> Result {
    if from.volume != to.volume {
        bail!("mv works within one volume; copy with `pawl get` and `pawl put`");
    }
    let mut destination = to.path.clone();
    if let Some(name) = from.path.names().last()
        && (remote.is_directory(&to.path)? || (to.slash && !remote.is_directory(&from.path)?))
    {
        destination = to.path.join(name).explain()?;
    }
    remote.call(&from.path, FileRequest::MoveTo(destination)).map(drop)
}
