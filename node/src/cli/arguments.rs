//! The commands and their flags. The comments here are the help and the man pages.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand};
use humantime::parse_duration;
use pawl_storage::model::{NodeName, VolumeName};

use super::{
    backup::BackupCommand,
    cluster::{InviteTerms, PeerCommand},
    history::{History, Restore},
    location::{Location, Target, directory},
    locks::LockCommand,
    mount::Mount,
    nodes::NodeCommand,
    output::Format,
    run::Run,
    terms::{Terms, WriteTerms},
    tokens::TokenCommand,
    transactions::TransactionCommand,
    views::ViewCommand,
    volumes::VolumeCommand,
};
use crate::enrolment::NewNode;

const EPILOGUE: &str = "\
Exit codes: 0 done; 1 failed; 2 usage; 75 not possible now, try again.

A node reads pawl.toml in its directory. PAWL_LOG filters its log, and PAWL_LOG_FORMAT=json makes that JSON.

The package has `man pawl.toml`, and the manual in /usr/share/doc/pawl/docs.";

/// A replicated file system that never goes backwards
#[derive(Parser)]
#[command(name = "pawl", version, after_help = EPILOGUE)]
pub struct Arguments {
    /// The node's directory; without it, /var/lib/pawl if that is one
    #[arg(long, global = true, env = "PAWL_DIR", value_parser = directory())]
    pub dir: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a cluster on this machine, with the volume "data" on nodes DIR/a, DIR/b and so on, mounted in DIR/mnt
    Dev {
        /// How many nodes
        #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=26))]
        nodes: u8,
    },
    /// Create a cluster, with this directory as its first node
    Init(NewNode),
    /// Print a token with which a node can join
    Invite(InviteTerms),
    /// Make this directory a node of the cluster that issued TOKEN
    Join {
        /// What `pawl invite` printed, or - to read it from standard input
        token: String,
        #[command(flatten)]
        node: NewNode,
    },
    /// Run the node in the foreground, until SIGTERM or SIGINT
    Serve,
    /// Have the node run its program anew, as after an upgrade; its mounts stay, with their open files
    Restart,
    /// Hold the node's mounts while it restarts; the node runs this by itself
    #[command(hide = true)]
    KeepMounts,
    /// Show the node, its peers and its volumes; exits 0 once the node serves
    Status(Format),
    /// The members of the cluster
    #[command(subcommand)]
    Node(NodeCommand),
    /// Stop and restart reconciliation with another node
    #[command(subcommand)]
    Peer(PeerCommand),
    /// Volumes and their replicas
    #[command(subcommand)]
    Volume(VolumeCommand),
    /// Wait until this node and every replica hold all that any of them holds now, each of its own sections
    Sync {
        /// The volume
        volume: VolumeName,
        /// How long to wait before exiting 75
        #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_duration)]
        timeout: Duration,
    },
    /// Read every replica back, repair it from the others, and compare them; exits 0 when the volume is sound
    Check {
        /// The volume
        volume: VolumeName,
        #[command(flatten)]
        format: Format,
    },
    /// Copies of all that this node stores
    #[command(subcommand)]
    Backup(BackupCommand),
    /// Mount a volume or one of its directories; the mount comes back whenever the node starts
    Mount(Mount),
    /// Take a mount away, even if it is in use or its node is not running
    Unmount {
        /// The mount point
        #[arg(value_parser = directory())]
        path: PathBuf,
    },
    /// Copy a file or a tree into a volume, creating its parents
    Put(Put),
    /// Copy a file or a tree out of a volume
    Get(Get),
    #[command(flatten)]
    File(FileCommand),
    /// Keep a file or a tree readable offline, on a replica that fetches bodies on demand
    Pin(Target),
    /// Take a pin away
    Unpin(Target),
    /// Run a command as a transaction: it sees a snapshot, and its writes commit together if what it has read is unchanged
    Run(Run),
    /// This node's transactions that have not committed
    #[command(subcommand)]
    Txn(TransactionCommand),
    /// List what has been at a path, with who put it there and when
    History(History),
    /// Bring back a file or a tree as it was, with new writes; what has been added since stays
    Restore(Restore),
    /// Files that were written concurrently
    #[command(subcommand)]
    Conflicts(ConflictsCommand),
    /// File locks, which hold across nodes
    #[command(subcommand)]
    Lock(LockCommand),
    /// What entities have seen
    #[command(subcommand)]
    View(ViewCommand),
    /// The tokens that open a volume over HTTP
    #[command(subcommand)]
    Token(TokenCommand),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a directory
    Manpages {
        /// Where they go
        #[arg(value_parser = directory())]
        directory: PathBuf,
    },
}

#[derive(Args)]
pub struct Put {
    /// A local file, or - for standard input
    pub source: PathBuf,
    /// Where it goes. A file goes inside, if this is a directory; a tree becomes it
    #[arg(value_name = "VOLUME:/PATH")]
    pub destination: Location,
    /// Copy a directory with everything in it, keeping symbolic links as links
    #[arg(short, long)]
    pub recursive: bool,
    #[command(flatten)]
    pub terms: WriteTerms,
}

#[derive(Args)]
pub struct Get {
    /// What to copy
    #[arg(value_name = "VOLUME:/PATH")]
    pub source: Location,
    /// A local path, or - for standard output. A file goes inside a directory; a tree becomes it
    pub destination: PathBuf,
    /// Copy a directory with everything in it
    #[arg(short, long)]
    pub recursive: bool,
    #[command(flatten)]
    pub terms: Terms,
}

#[derive(Subcommand)]
pub enum FileCommand {
    /// List a directory
    Ls {
        #[command(flatten)]
        target: Target,
        /// Show each one's mode, size and modification time too
        #[arg(short, long)]
        long: bool,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        terms: Terms,
    },
    /// Show the attributes of a file, directory or link
    Stat {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        terms: Terms,
    },
    /// Remove a file, a link or an empty directory
    Rm {
        #[command(flatten)]
        target: Target,
        /// Remove a directory with everything in it
        #[arg(short, long)]
        recursive: bool,
        #[command(flatten)]
        terms: WriteTerms,
    },
    /// Create a directory
    Mkdir {
        #[command(flatten)]
        target: Target,
        /// Create its parents too, and accept one that exists
        #[arg(short, long)]
        parents: bool,
        #[command(flatten)]
        terms: WriteTerms,
    },
    /// Rename within a volume, or move into a directory
    Mv {
        /// What to move
        #[arg(value_name = "VOLUME:/FROM")]
        from: Location,
        /// Its new path, or a directory to move it into
        #[arg(value_name = "VOLUME:/TO")]
        to: Location,
        #[command(flatten)]
        terms: WriteTerms,
    },
}

#[derive(Subcommand)]
pub enum ConflictsCommand {
    /// List the paths that have more than one version
    List {
        /// The volume
        volume: VolumeName,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        terms: Terms,
    },
    /// Show the versions of one path, and where to read each
    Show {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        terms: Terms,
    },
    /// Replace all versions of one path by one
    #[command(group = clap::ArgGroup::new("version").required(true))]
    Resolve {
        #[command(flatten)]
        target: Target,
        /// Keep the version that was written on this node
        #[arg(long, value_name = "NODE", group = "version")]
        keep: Option<NodeName>,
        /// Use this local file instead, or - for standard input
        #[arg(long, value_name = "FILE", group = "version")]
        with: Option<PathBuf>,
        #[command(flatten)]
        terms: WriteTerms,
    },
}

#[test]
fn the_commands_are_well_formed() {
    <Arguments as clap::CommandFactory>::command().debug_assert();
}
