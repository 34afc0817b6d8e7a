//! `pawl node`.

use std::io::{self, IsTerminal};

use clap::Subcommand;
use pawl_actors::runtime::Risks;
use pawl_storage::model::NodeName;

use super::{
    arguments::Format,
    cluster::read_token,
    output::{self, note},
    serve, status,
};
use crate::{
    control::{Link, Reply, Request, unexpected},
    enrolment,
    error::{Error, ErrorKind, Result},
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
        /// Do not ask, even on a terminal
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
        NodeCommand::Remove { name, dry_run, yes, force } => {
            let mut risks = prepare(&mut link, &name)?;
            warn(&name, &risks);
            if dry_run {
                return Ok(());
            } else if !yes && io::stdin().is_terminal() && (force || risks.last_copies.is_empty()) {
                confirm(&name)?;
                // It may have taken writes meanwhile.
                risks = if risks.unflushed.is_some() { prepare(&mut link, &name)? } else { risks };
            }
            if !force
                && risks.last_copies.is_empty()
                && risks.unflushed.is_some_and(|it| !it.is_empty())
            {
                return Err(Error::new(
                    ErrorKind::Temporary,
                    format_args!(
                        "{name} still has writes or transactions that are nowhere else; try again, or give them up with --force"
                    ),
                ));
            }
            link.call(&Request::RemoveNode(name.clone(), force))?;
            note(format_args!("Removed {name}."));
            Ok(())
        }
    }
}

fn prepare(link: &mut Link, name: &NodeName) -> Result<Risks> {
    match link.call(&Request::PrepareRemoval(name.clone()))? {
        Reply::Risks(risks) => Ok(risks),
        _ => Err(unexpected()),
    }
}

fn warn(name: &NodeName, Risks { unflushed, replicas, homes, last_copies }: &Risks) {
    match unflushed.as_deref() {
        None => note(format_args!(
            "{name} does not answer. The writes that it has not handed on, and its pending transactions, will be lost."
        )),
        Some([]) => note(format_args!(
            "{name} has handed on all that it has. What is written there from now on will be lost."
        )),
        Some(volumes) => note(format_args!(
            "{name} could not hand on all that it has of {}. The rest will be lost.",
            comma_separated(volumes)
        )),
    }
    let consequences = [
        (replicas, "will have one replica fewer"),
        (homes, "will get another home, if a full replica is left"),
        (last_copies, "may lose every file: no other full replica has said that it has caught up"),
    ];
    for (volumes, consequence) in
        consequences.into_iter().filter(|(volumes, _)| !volumes.is_empty())
    {
        note(format_args!("{} {consequence}.", comma_separated(volumes)));
    }
}

fn confirm(name: &NodeName) -> Result {
    note(format_args!("This cannot be undone. Remove {name}? [y/N]"));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).map_err(Error::io("read", "-".as_ref()))?;
    ["y", "yes"]
        .contains(&answer.trim().to_lowercase().as_str())
        .then_some(())
        .ok_or_else(|| Error::failed("nothing was removed"))
}
