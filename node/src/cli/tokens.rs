//! `pawl token`.

use clap::Subcommand;
use pawl_protocol::catalog::{Bearer, BearerId};
use pawl_storage::model::VolumeName;
use serde::Serialize;

use super::{
    cluster::print_token,
    output::{self, Format, table},
};
use crate::{
    control::{Link, Reply, Request, payload},
    description::time,
    error::Result,
};

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Print a new bearer token, which is valid on every node; it is not shown again
    Create {
        /// The volume that it opens
        volume: VolumeName,
        /// Allow no writes
        #[arg(long)]
        read_only: bool,
    },
    /// List the tokens that are in force
    List {
        /// Only those of this volume
        volume: Option<VolumeName>,
        #[command(flatten)]
        format: Format,
    },
    /// End a token, on each node as soon as it hears of that
    Revoke {
        /// Its id, or the token itself
        id: BearerId,
    },
}

#[derive(Serialize)]
struct Listed {
    id: String,
    volume: VolumeName,
    read_only: bool,
    created: String,
}

pub fn run(mut link: Link, command: TokenCommand) -> Result {
    let (only, format) = match command {
        TokenCommand::Create { volume, read_only } => {
            return print_token(link.call(&Request::CreateBearer(volume, read_only))?);
        }
        TokenCommand::Revoke { id } => return link.call(&Request::RevokeBearer(id)).map(drop),
        TokenCommand::List { volume, format } => (volume, format),
    };
    let mut bearers = payload!(link.call(&Request::Bearers(only))?, Reply::Bearers)?;
    bearers.sort_by_key(|bearer| (bearer.created.seconds, bearer.created.nanos));
    let listed = |it: Bearer| Listed {
        id: it.id().to_string(),
        read_only: it.read_only,
        created: time(it.created),
        volume: it.volume,
    };
    let listed = Vec::from_iter(bearers.into_iter().map(listed));
    if format.json {
        return output::json(&listed);
    }
    let rows = listed.into_iter().map(|Listed { id, volume, read_only, created }| {
        [id, volume.to_string(), if read_only { "read" } else { "read, write" }.to_owned(), created]
    });
    table(["ID", "VOLUME", "ALLOWS", "CREATED"], rows)
}
