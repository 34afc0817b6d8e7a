//! The commands about nodes, volumes and views.

use std::{io, time::Duration};

use pawl_actors::runtime::AdminError;
use pawl_storage::model::VolumeName;

use super::{
    arguments::{NodeCommand, PeerCommand, ViewCommand, VolumeCommand},
    output::{self, comma_separated, line, note, table},
    remote::unexpected,
    serve, status,
};
use crate::{
    control::{Reply, Request, Session},
    directory::Directory,
    enrolment::{self, NewNode},
    error::{Error, Explain, Result},
};

pub fn invite(mut session: Session, lifetime: Duration) -> Result {
    let directory = session.directory();
    let identity = directory.identity()?;
    if identity.is_founder() {
        // It needs nothing but its directory, so an invite can be had before `pawl serve`.
        return line(
            directory
                .invites()
                .issue(&identity, directory.config()?.address(), lifetime)
                .explain()?,
        );
    }
    print_token(session.call(&Request::Invite(lifetime))?)
}

pub fn print_token(reply: Reply) -> Result {
    if let Reply::Token(token) = reply { line(token) } else { Err(unexpected()) }
}

/// `token`, or standard input for `-`. Of that, it reads a little more than the longest token has.
fn read_token(token: String) -> Result<String> {
    if token != "-" {
        return Ok(token);
    }
    io::read_to_string(io::Read::take(io::stdin(), 5 << 20))
        .map_err(Error::io("read", "-".as_ref()))
}

pub fn join(directory: &Directory, token: String, node: NewNode) -> Result {
    serve::on_runtime(enrolment::join(directory, &read_token(token)?, node))?;
    note("Joined the cluster. Start this node with `pawl serve`.");
    Ok(())
}

pub fn node(mut session: Session, NodeCommand::List(format): NodeCommand) -> Result {
    let nodes = status::fetch(&mut session)?.nodes;
    if format.json { output::json(&nodes) } else { status::nodes(&nodes) }
}

pub fn peer(mut session: Session, command: PeerCommand) -> Result {
    let request = match command {
        PeerCommand::Pause { name } => Request::Pause(name, true),
        PeerCommand::Resume { name } => Request::Pause(name, false),
    };
    session.call(&request).map(drop)
}

pub fn volume(mut session: Session, command: VolumeCommand) -> Result {
    let request = match command {
        VolumeCommand::Create { volume, on } => Request::CreateVolume(volume, on),
        VolumeCommand::AddReplica { volume, node } => Request::AddReplica(volume, node),
        VolumeCommand::List(format) => {
            let volumes = status::fetch(&mut session)?.volumes;
            if format.json {
                return output::json(&volumes);
            }
            let rows = volumes.iter().map(|volume| {
                let replicas = comma_separated(volume.replicas.iter().map(|replica| &replica.node));
                [volume.name.to_string(), replicas]
            });
            return table(["VOLUME", "REPLICAS"], rows);
        }
    };
    session.call(&request).map(drop)
}

pub fn sync(mut session: Session, volume: VolumeName, timeout: Duration) -> Result {
    session.call(&Request::Sync(volume, timeout)).map(drop)
}

pub fn view(mut session: Session, command: ViewCommand) -> Result {
    match command {
        ViewCommand::Export { volume, entity } => {
            print_token(session.call(&Request::Export(volume, entity))?)
        }
        ViewCommand::Import { volume, token, entity } => {
            session.call(&Request::Import(volume, entity, read_token(token)?)).map(drop)
        }
        ViewCommand::Forget { location, entity } => {
            let request =
                Request::Forget(location.volume.clone(), entity.clone(), location.path.clone());
            let Reply::Count(entries) = session.call(&request)? else { return Err(unexpected()) };
            note(format_args!("Forgot what {entity} has seen of {location} ({entries} entries)."));
            Ok(())
        }
        ViewCommand::List { volume, entity, format } => {
            let mut volumes = status::fetch(&mut session)?.volumes;
            if let Some(name) = volume {
                volumes.retain(|volume| volume.name == name);
                if volumes.is_empty() {
                    return Err(AdminError::UnknownVolume(name)).explain();
                }
            }
            let mut views = Vec::from_iter(volumes.into_iter().flat_map(|volume| volume.views));
            views.retain(|view| entity.as_ref().is_none_or(|entity| *entity == view.entity));
            if format.json {
                return output::json(&views);
            }
            let rows = views.iter().map(|view| {
                let entries = format!("{}{}", view.entries, if view.overflowed { "+" } else { "" });
                [
                    view.volume.to_string(),
                    view.entity.to_string(),
                    entries,
                    comma_separated(&view.seen_at),
                ]
            });
            table(["VOLUME", "ENTITY", "ENTRIES", "SEEN AT"], rows)
        }
    }
}
