//! The commands about nodes.

use std::{
    io::{self, Read},
    time::Duration,
};

use clap::{Args, Subcommand};
use pawl_protocol::message::Invite;
use pawl_runtime::AccessError;
use pawl_storage::model::{NodeName, VolumeName};

use super::{
    output::{line, note, spinner},
    serve,
};
use crate::{
    config,
    control::{Link, Reply, Request, payload},
    directory::Directory,
    enrolment::{self, NewNode},
    error::{Error, ErrorKind, Explain, Result, failed},
};

#[derive(Args)]
pub struct InviteTerms {
    /// How long the token lasts
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = humantime::parse_duration)]
    expires: Duration,
    /// How many nodes can join with it
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1024))]
    uses: u32,
    /// Admit restricted nodes, which may use only these volumes and cannot change the cluster
    #[arg(long, value_name = "VOLUME,...", value_delimiter = ',', num_args = 0..)]
    only: Option<Vec<VolumeName>>,
}

#[derive(Subcommand)]
pub enum PeerCommand {
    /// Stop reconciliation with a node, both ways; clients' requests still pass
    Pause {
        /// The other node
        name: NodeName,
    },
    /// Restart reconciliation with a node
    Resume {
        /// The other node
        name: NodeName,
    },
}

pub fn invite(mut link: Link, InviteTerms { expires, uses, only }: InviteTerms) -> Result {
    let directory = link.directory().clone();
    let terms = Invite { lifetime: expires, uses, only };
    match link.call(&Request::Invite(terms.clone())) {
        // Issuing needs only the node's directory, so an invite can be had before `pawl serve`.
        Err(error) if error.kind == ErrorKind::NoNode => {
            let identity = directory.identity()?;
            let address = directory.config()?.address();
            if directory.removed_path().exists() {
                return Err(AccessError::Expelled).explain();
            }
            if !identity.is_full() || address.is_empty() {
                return Err(error);
            }
            line(directory.invites().issue(&identity, address, terms).explain()?)
        }
        reply => print_token(reply?),
    }
}

pub fn print_token(reply: Reply) -> Result {
    line(payload!(reply, Reply::Token)?)
}

/// Returns `token`, or reads it from standard input for `-`. The read stops a little beyond the longest token.
pub fn read_token(token: String) -> Result<String> {
    let mut bytes = token.into_bytes();
    if bytes == b"-" {
        bytes.clear();
        let read = io::stdin().take(5 << 20).read_to_end(&mut bytes);
        read.map_err(Error::io("read", "-".as_ref()))?;
    }
    let text =
        config::decode(&bytes).map_err(|problem| failed!("cannot read the token: {problem}"))?;
    // Editors and chat programs add these, and no token has any.
    Ok(text.replace(['\u{feff}', '\u{200b}', '\u{ad}', '"', '\'', '`', '“', '”', '‘', '’'], ""))
}

pub fn join(directory: &Directory, token: String, node: NewNode) -> Result {
    serve::on_runtime(enrolment::join(directory, &read_token(token)?, node))?;
    note!("Joined the cluster. Start this node with `{}`.", directory.start_command());
    Ok(())
}

pub fn peer(mut link: Link, command: PeerCommand) -> Result {
    let request = match command {
        PeerCommand::Pause { name } => Request::Pause(name, true),
        PeerCommand::Resume { name } => Request::Pause(name, false),
    };
    link.call(&request).map(drop)
}

pub fn sync(mut link: Link, volume: VolumeName, timeout: Duration) -> Result {
    let _spinner = spinner("Waiting for the replicas");
    link.call(&Request::Sync(volume, timeout)).map(drop)
}
