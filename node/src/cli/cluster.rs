//! The commands about nodes.

use std::{io, time::Duration};

use pawl_storage::model::VolumeName;

use super::{
    arguments::{NodeCommand, PeerCommand},
    output,
    output::{line, note},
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
pub fn read_token(token: String) -> Result<String> {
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

pub fn sync(mut session: Session, volume: VolumeName, timeout: Duration) -> Result {
    session.call(&Request::Sync(volume, timeout)).map(drop)
}
