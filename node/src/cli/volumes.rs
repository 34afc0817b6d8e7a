//! `pawl volume`.

use clap::Subcommand;
use pawl_storage::model::{NodeName, VolumeName};

use super::{
    arguments::Format,
    location::Location,
    output,
    output::{comma_separated, table},
    status,
};
use crate::{
    control::{Request, Session},
    error::Result,
};

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create a volume
    Create {
        /// Its name
        volume: VolumeName,
        /// The nodes that get a replica; the first is its home
        #[arg(long, required = true, value_name = "NODE,…", value_delimiter = ',')]
        on: Vec<NodeName>,
    },
    /// List the volumes
    List(Format),
    /// Give a node a replica; `pawl sync` waits until it has caught up
    AddReplica {
        /// The volume
        volume: VolumeName,
        /// The node
        node: NodeName,
    },
    /// Have a volume appear inside another, on every node
    Graft {
        /// The volume that appears
        volume: VolumeName,
        /// Where: a name that is free, or an empty directory
        #[arg(value_name = "OUTER:/PATH")]
        point: Location,
    },
    /// Take a volume out of another; its files stay in it
    Ungraft {
        /// The volume that was grafted
        volume: VolumeName,
        /// The volume that it appears in
        outer: VolumeName,
    },
}

pub fn run(mut session: Session, command: VolumeCommand) -> Result {
    let request = match command {
        VolumeCommand::Create { volume, on } => Request::CreateVolume(volume, on),
        VolumeCommand::AddReplica { volume, node } => Request::AddReplica(volume, node),
        VolumeCommand::Graft { volume, point } => {
            Request::Graft(volume, point.volume, Some(point.path))
        }
        VolumeCommand::Ungraft { volume, outer } => Request::Graft(volume, outer, None),
        VolumeCommand::List(format) => {
            let volumes = status::fetch(&mut session)?.volumes;
            if format.json {
                return output::json(&volumes);
            }
            let rows = volumes.iter().map(|volume| {
                let replicas = comma_separated(volume.replicas.iter().map(|replica| &replica.node));
                [volume.name.to_string(), replicas, comma_separated(&volume.grafts)]
            });
            return table(["VOLUME", "REPLICAS", "GRAFTS"], rows);
        }
    };
    session.call(&request).map(drop)
}
