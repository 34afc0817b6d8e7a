//! `pawl view`.

use clap::Subcommand;
use pawl_runtime::{AdminError, NodeStatus};
use pawl_storage::model::{EntityName, NodeName, VolumeName};

use super::{
    cluster::{print_token, read_token},
    location::Location,
    output::{self, Format, note, table},
    status,
};
use crate::{
    control::{Link, Reply, Request, payload},
    error::{Explain, Result},
    report::comma_separated,
};

#[derive(Subcommand)]
pub enum ViewCommand {
    /// List the views on this node
    List {
        /// Only those of this volume
        volume: Option<VolumeName>,
        /// Only those of this entity
        #[arg(long)]
        entity: Option<EntityName>,
        #[command(flatten)]
        format: Format,
    },
    /// Print a token for all that an entity has read and written in a volume
    Export {
        /// The volume
        volume: VolumeName,
        /// Whose view
        #[arg(long, default_value_t = EntityName::machine())]
        entity: EntityName,
    },
    /// Add an exported view to an entity's, so that it is shown nothing older here either
    Import {
        /// The volume
        volume: VolumeName,
        /// What `pawl view export` printed, or - to read it from standard input
        token: String,
        /// Whose view
        #[arg(long, default_value_t = EntityName::machine())]
        entity: EntityName,
    },
    /// Make an entity one and the same on several nodes, at up to two round trips to its coordinator for each access
    Share {
        /// The volume
        volume: VolumeName,
        /// The entity
        #[arg(long)]
        entity: EntityName,
        /// The nodes; the first is the coordinator, without which the others cannot serve the entity
        #[arg(long, required = true, value_name = "NODE,...", value_delimiter = ',')]
        on: Vec<NodeName>,
    },
    /// Have each node go on with its own copy of a shared entity's view
    Unshare {
        /// The volume
        volume: VolumeName,
        /// The entity
        #[arg(long)]
        entity: EntityName,
    },
    /// Forget what an entity has seen of a volume or a path, so that older versions are served
    Forget {
        /// The volume, or one path with everything below it
        #[arg(value_name = "VOLUME[:/PATH]")]
        location: Location,
        /// Whose view
        #[arg(long, default_value_t = EntityName::machine())]
        entity: EntityName,
    },
}

pub fn run(mut link: Link, command: ViewCommand) -> Result {
    let request = match command {
        ViewCommand::Export { volume, entity } => {
            return print_token(link.call(&Request::Export(volume, entity))?);
        }
        ViewCommand::Import { volume, token, entity } => {
            Request::Import(volume, entity, read_token(token)?)
        }
        ViewCommand::Share { volume, entity, on } => Request::Share(volume, entity, Some(on)),
        ViewCommand::Unshare { volume, entity } => Request::Share(volume, entity, None),
        ViewCommand::Forget { location, entity } => {
            let request =
                Request::Forget(location.volume.clone(), entity.clone(), location.path.clone());
            let entries = payload!(link.call(&request)?, Reply::Count)?;
            note!("Forgot what {entity} has seen of {location} ({entries} entries).");
            return Ok(());
        }
        ViewCommand::List { volume, entity, format } => return list(link, volume, entity, format),
    };
    link.call(&request).map(drop)
}

fn list(
    mut link: Link,
    volume: Option<VolumeName>,
    entity: Option<EntityName>,
    format: Format,
) -> Result {
    let NodeStatus { mut volumes, mut unopened, .. } = status::fetch(&mut link)?;
    if let Some(name) = volume {
        unopened.retain(|other| *other == name);
        status::require_all_open(&unopened)?;
        volumes.retain(|volume| volume.name == name);
        if volumes.is_empty() {
            return Err(AdminError::UnknownVolume(name)).explain();
        }
    }
    let mut views = Vec::from_iter(volumes.into_iter().flat_map(|volume| volume.views));
    views.retain(|view| entity.as_ref().is_none_or(|entity| *entity == view.entity));
    let whole = status::require_all_open(&unopened);
    if format.json {
        return output::json(&views).and(whole);
    }
    let rows = views.iter().map(|view| {
        let entries = format!("{}{}", view.entries, if view.overflowed { "+" } else { "" });
        [
            view.volume.to_string(),
            view.entity.to_string(),
            entries,
            view.fixed.to_string(),
            comma_separated(&view.seen_at),
            comma_separated(&view.shared_by),
        ]
    });
    table(["VOLUME", "ENTITY", "ENTRIES", "FIXED", "SEEN AT", "SHARED BY"], rows).and(whole)
}
