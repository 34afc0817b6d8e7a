//! `pawl volume`, `pin` and `unpin`.

use std::os::unix::ffi::OsStrExt;

use bytesize::ByteSize;
use clap::{
    Subcommand, ValueEnum,
    builder::{OsStringValueParser, TypedValueParser},
};
use pawl_protocol::locks::LockPolicy;
use pawl_runtime::{NodeStatus, VolumeStatus};
use pawl_storage::model::{NodeName, Path, VolumeName};

use super::{
    location::Location,
    output::{self, Format, spinner, table},
    status,
};
use crate::{
    control::{Link, Request},
    error::{Error, Result},
    report::{self, comma_separated},
};

const DEFAULT_CACHE: ByteSize = ByteSize::gib(10);

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create a volume
    Create {
        /// Its name
        volume: VolumeName,
        /// The nodes that get a replica; the first is its home
        #[arg(long, required = true, value_name = "NODE,...", value_delimiter = ',')]
        on: Vec<NodeName>,
        /// What becomes of a lock whose owner is away [default: strict]
        #[arg(long)]
        locks: Option<Locks>,
    },
    /// Change a volume's settings
    Set {
        /// The volume
        volume: VolumeName,
        /// What becomes of a lock whose owner is away
        #[arg(long)]
        locks: Locks,
    },
    /// List the volumes
    List(Format),
    /// Give a node a replica, or change what it holds; `pawl sync` waits until it has caught up
    AddReplica {
        /// The volume
        volume: VolumeName,
        /// The node
        node: NodeName,
        /// The only sections that it holds, where / is all that is in no other
        #[arg(long, value_name = "/DIR,...", value_delimiter = ',', value_parser = OsStringValueParser::new().try_map(|text| Path::parse(text.as_bytes())))]
        only: Option<Vec<Path>>,
        /// Whether it keeps the bytes of all files, or fetches them when they are read [default: all, or on-demand with --cache]
        #[arg(long)]
        bodies: Option<Bodies>,
        /// The disk that it may use for fetched and pinned files [default: 10GiB]
        #[arg(long, value_name = "SIZE")]
        cache: Option<ByteSize>,
    },
    /// Have a node give up its replica, once the home has all of it
    RemoveReplica {
        /// The volume
        volume: VolumeName,
        /// The node, which must be running
        node: NodeName,
    },
    /// Have this node serve a volume without the files that every replica has lost; they return if a replica that has them does
    BeginEmpty {
        /// The volume
        volume: VolumeName,
    },
    /// Let a restricted node use a volume
    Grant {
        /// The volume
        volume: VolumeName,
        /// The node
        node: NodeName,
    },
    /// End that
    Revoke {
        /// The volume
        volume: VolumeName,
        /// The node, which must have no replica of it
        node: NodeName,
    },
    /// Make a section of an empty directory, so that replicas can hold it or leave it out; it then stays where it is for good
    Section {
        /// The directory
        #[arg(value_name = "VOLUME:/DIR")]
        directory: Location,
    },
    /// Hand the home, which serves strong requests, over to another full replica
    Home {
        /// The volume
        volume: VolumeName,
        /// The new home
        node: NodeName,
        /// Do without the old home; strong writes that only it has, or goes on taking, become ordinary concurrent writes
        #[arg(long)]
        force: bool,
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

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Bodies {
    All,
    OnDemand,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Locks {
    /// No other node gets it, until `pawl lock break`
    Strict,
    /// The node that wants it breaks it, so both sides of a partition can hold it
    Optimistic,
}

impl From<Locks> for LockPolicy {
    fn from(locks: Locks) -> Self {
        match locks {
            Locks::Strict => Self::Strict,
            Locks::Optimistic => Self::Optimistic,
        }
    }
}

pub fn run(mut link: Link, command: VolumeCommand) -> Result {
    let request = match command {
        VolumeCommand::Create { volume, on, locks: None } => Request::CreateVolume(volume, on),
        VolumeCommand::Create { volume, on, locks: Some(locks) } => {
            link.call(&Request::CreateVolume(volume.clone(), on))?;
            Request::SetLockPolicy(volume, locks.into())
        }
        VolumeCommand::Set { volume, locks } => Request::SetLockPolicy(volume, locks.into()),
        VolumeCommand::AddReplica { bodies: Some(Bodies::All), cache: Some(_), .. } => {
            return Err(Error::usage("--cache is for --bodies on-demand"));
        }
        VolumeCommand::AddReplica { volume, node, only, bodies, cache } => {
            let cache = cache.or((bodies == Some(Bodies::OnDemand)).then_some(DEFAULT_CACHE));
            Request::AddReplica(volume, node, only, cache.map(|size| size.0))
        }
        VolumeCommand::RemoveReplica { volume, node } => Request::RemoveReplica(volume, node),
        VolumeCommand::BeginEmpty { volume } => Request::BeginEmpty(volume),
        VolumeCommand::Grant { volume, node } => Request::Grant(volume, node, true),
        VolumeCommand::Revoke { volume, node } => Request::Grant(volume, node, false),
        VolumeCommand::Section { directory } => Request::Section(directory.volume, directory.path),
        VolumeCommand::Home { volume, node, force } => Request::Home(volume, node, force),
        VolumeCommand::Graft { volume, point } => {
            Request::Graft(volume, point.volume, Some(point.path))
        }
        VolumeCommand::Ungraft { volume, outer } => Request::Graft(volume, outer, None),
        VolumeCommand::List(format) => {
            let NodeStatus { volumes, unopened, .. } = status::fetch(&mut link)?;
            let whole = status::require_all_open(&unopened);
            if format.json {
                return output::json(&volumes).and(whole);
            }
            let rows = volumes.iter().map(row);
            return table(["VOLUME", "REPLICAS", "SECTIONS", "GRAFTS"], rows).and(whole);
        }
    };
    link.call(&request).map(drop)
}

fn row(volume: &VolumeStatus) -> [String; 4] {
    let replicas = volume.replicas.iter().map(|replica| match report::scope(replica) {
        Some(scope) => format!("{} ({scope})", replica.node),
        None => replica.node.to_string(),
    });
    let sections = comma_separated(&volume.sections);
    [volume.name.to_string(), comma_separated(replicas), sections, comma_separated(&volume.grafts)]
}

pub fn pin(mut link: Link, location: Location, pin: bool) -> Result {
    let _spinner = pin.then(|| spinner("Fetching"));
    link.call(&Request::Pin(location.volume, location.path, pin)).map(drop)
}
