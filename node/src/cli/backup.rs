//! `pawl backup`.

use std::path::PathBuf;

use clap::Subcommand;

use super::{
    location::directory,
    output::{note, progress},
};
use crate::{
    backup,
    control::{Link, Request},
    directory::Directory,
    error::{Error, Result, bail},
    mount,
};

#[derive(Subcommand)]
pub enum BackupCommand {
    /// Copy the running node's data, as it is at one moment, with its keys and settings
    Create {
        /// A new or empty directory, which the node's user can write to
        #[arg(value_parser = directory())]
        path: PathBuf,
    },
    /// Put a backup into this node's directory, which is new or has lost its replicas; the node must be running nowhere
    Restore {
        /// The backup
        #[arg(value_parser = directory())]
        path: PathBuf,
    },
}

pub fn run(mut link: Link, command: BackupCommand) -> Result {
    let bar = progress(None);
    match command {
        BackupCommand::Create { path } => {
            let path = std::path::absolute(&path).map_err(Error::io("use", &path))?;
            if mount::is_in_volume(&path) {
                bail!("a backup has the node's keys; write it outside the volumes");
            }
            link.progress = Some(bar);
            link.call(&Request::Backup(path.into())).map(drop)
        }
        BackupCommand::Restore { path } => {
            backup::restore(&Directory::new(path), link.directory(), |bytes| bar.inc(bytes))?;
            bar.finish_and_clear();
            let start = link.directory().start_command();
            note!("Restored. Start this node with `{start}`; it catches up with its peers.");
            Ok(())
        }
    }
}
