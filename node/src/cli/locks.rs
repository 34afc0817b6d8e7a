//! `pawl lock`.

use clap::Subcommand;
use pawl_storage::model::VolumeName;

use super::{
    location::Location,
    output::{self, Format, note},
};
use crate::{
    control::{Link, Reply, Request, payload},
    error::Result,
    report::{self, comma_separated},
};

#[derive(Subcommand)]
pub enum LockCommand {
    /// List the files that are locked or waited for, on all nodes
    List {
        /// The volume
        volume: VolumeName,
        #[command(flatten)]
        format: Format,
    },
    /// Take a file's lock from a node that is away or stuck; its holders there get EIO
    Break {
        /// The file or directory
        #[arg(value_name = "VOLUME:/PATH")]
        location: Location,
        /// Also all beneath it whose owner does not answer
        #[arg(short, long)]
        recursive: bool,
    },
}

pub fn run(mut link: Link, command: LockCommand) -> Result {
    match command {
        LockCommand::List { volume, format } => {
            let listing = payload!(link.call(&Request::Locks(volume))?, Reply::Locks)?;
            if !listing.unreached.is_empty() {
                note!(
                    "No answer from {}, whose locks are not listed.",
                    comma_separated(&listing.unreached)
                );
            }
            if format.json {
                output::json(&listing.locks)
            } else {
                output::block(report::locks(&listing.locks))
            }
        }
        LockCommand::Break { location, recursive } => {
            let request = Request::BreakLocks(location.volume, location.path, recursive);
            let taken = payload!(link.call(&request)?, Reply::Broken)?;
            if taken.is_empty() {
                note!("Nothing had to be broken.");
            }
            for (node, count) in taken {
                note!(
                    "Files, directories or names taken from {node}: {count}. What it has written under their locks can still arrive: in the same file as a conflict's loser, and in others, such as a database's journal, as it is."
                );
            }
            Ok(())
        }
    }
}
