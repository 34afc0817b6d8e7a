//! `pawl node`.

use std::io::{self, IsTerminal};

use clap::Subcommand;
use pawl_runtime::Risks;
use pawl_storage::model::NodeName;

use super::{
    cluster::read_token,
    output::{self, Format, note},
    serve, status,
};
use crate::{
    control::{Link, Reply, Request, payload},
    directory::Directory,
    enrolment,
    error::{Error, Explain, Result, bail},
    report::{self, comma_separated},
};

#[derive(Subcommand)]
pub enum NodeCommand {
    /// List the nodes
    List(Format),
    /// Shut a node out for good, whether or not it answers, after saying what may be lost
    Remove {
        /// The node
        name: NodeName,
        /// Say what may be lost, and remove nothing
        #[arg(long, conflicts_with_all = ["yes", "force"])]
        dry_run: bool,
        /// Do not ask; this is needed where there is no terminal to ask on
        #[arg(long, short)]
        yes: bool,
        /// Remove it even if it has the last full replica of a volume, or writes that it cannot hand on
        #[arg(long)]
        force: bool,
    },
    /// Get this node a new certificate, if it was off until its own had expired; it must not be running
    Renew {
        /// What `pawl invite` printed on another node, or - to read it from standard input
        token: String,
    },
    /// Make this directory the only one of its node that uses the S3 bucket, after a copy or a restore; it must not be running
    TakeBucket {
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

pub fn run(mut link: Link, command: NodeCommand) -> Result {
    match command {
        NodeCommand::List(format) => {
            let nodes = status::fetch(&mut link)?.nodes;
            if format.json { output::json(&nodes) } else { output::block(report::nodes(&nodes)) }
        }
        NodeCommand::Renew { token } => {
            serve::on_runtime(enrolment::renew(link.directory(), &read_token(token)?))
        }
        NodeCommand::TakeBucket { yes } => take_bucket(link.directory(), yes),
        NodeCommand::Remove { name, dry_run, yes, force } => {
            let mut risks = prepare(&mut link, &name)?;
            warn(&name, &risks);
            let nodes = status::fetch(&mut link)?.nodes;
            let node = nodes.iter().find(|node| node.name == name);
            if let Some(how) = node.and_then(|it| it.incompatible) {
                note!("{name} need not be removed: {how}.");
            }
            if dry_run {
                return Ok(());
            } else if !yes && (force || risks.last_copies.is_empty()) {
                confirm(&format!("Remove {name}?"))?;
                // The node may have taken writes while the user was deciding.
                risks = if risks.unflushed.is_some() { prepare(&mut link, &name)? } else { risks };
            }
            let has_unflushed = risks.unflushed.is_some_and(|it| !it.is_empty());
            if !force && risks.last_copies.is_empty() && has_unflushed {
                return Err(Error::temporary(format_args!(
                    "{name} still has writes or transactions that are nowhere else; try again, or give them up with --force"
                )));
            }
            link.call(&Request::RemoveNode(name.clone(), force))?;
            note!("Removed {name}.");
            Ok(())
        }
    }
}

fn take_bucket(directory: &Directory, yes: bool) -> Result {
    let identity = directory.identity()?;
    let storage = directory.config()?.storage;
    let _lock = directory.lock()?;
    let (backends, Some(bucket)) = directory.open_storage(&storage, identity.id)? else {
        bail!("this node does not have its chunks in S3");
    };
    if !yes {
        confirm("Delete from the bucket whatever only other directories of this node need?")?;
    }
    // Opening takes the other directories' packs into the index. A pack that was found later would make a new claim.
    for volume in directory.volumes()? {
        (backends.chunks)(volume).explain()?;
    }
    bucket.take_over().explain()?;
    let start = directory.start_command();
    note!("This directory has the bucket to itself. Start the node with `{start}`.");
    Ok(())
}

fn prepare(link: &mut Link, name: &NodeName) -> Result<Risks> {
    payload!(link.call(&Request::PrepareRemoval(name.clone()))?, Reply::Risks)
}

fn warn(name: &NodeName, Risks { unflushed, replicas, homes, last_copies }: &Risks) {
    match unflushed.as_deref() {
        None => note!(
            "{name} does not answer. The writes that it has not handed on, and its pending transactions, will be lost."
        ),
        Some([]) => note!(
            "{name} has handed on all that it has. What is written there from now on will be lost."
        ),
        Some(volumes) => note!(
            "{name} could not hand on all that it has of {}. The rest will be lost.",
            comma_separated(volumes)
        ),
    }
    let consequences = [
        (replicas, "will have one replica fewer"),
        (homes, "will get another home, if a full replica is left"),
        (last_copies, "may lose every file: no other full replica has said that it has caught up"),
    ];
    for (volumes, consequence) in consequences.iter().filter(|(volumes, _)| !volumes.is_empty()) {
        note!("{} {consequence}.", comma_separated(*volumes));
    }
}

/// Fails unless the person at the terminal says yes to `question`. Without a terminal nobody can, so the
/// command needs `--yes`.
pub fn confirm(question: &str) -> Result {
    if !io::stdin().is_terminal() {
        return Err(Error::usage(
            "this cannot be undone, and there is no terminal to ask on; add --yes to go ahead",
        ));
    }
    note!("This cannot be undone. {question} [y/N]");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).map_err(Error::io("read", "-".as_ref()))?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!("nothing was changed"),
    }
}
