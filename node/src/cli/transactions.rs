//! `pawl txn`.

use std::ffi::OsString;

use clap::Subcommand;
use pawl_actors::{
    protocol::transaction::TransactionId,
    runtime::{ChangedStatus, TransactionState, TransactionStatus},
};
use pawl_storage::model::{EntityName, NodeName, VolumeName};
use serde::Serialize;

use super::{
    arguments::Format,
    output::{self, line, table},
    run::repair,
    status::{self, require_all_open},
};
use crate::{
    control::{Link, Reply, Request, TransactionRequest, unexpected},
    description::{JsonPath, time},
    error::{Error, ErrorKind, Result},
    transactions::Terms,
};

#[derive(Subcommand)]
pub enum TransactionCommand {
    /// List this node's transactions that have run and not committed
    List(Format),
    /// Show one, with the inputs that have changed
    Show {
        /// The transaction
        id: TransactionId,
        #[command(flatten)]
        format: Format,
    },
    /// Run a shell beside local/, which has its result, and global/, which lacks that; exit 0 commits global/ in its place
    Repair {
        /// The transaction
        id: TransactionId,
        /// What to run instead of a shell
        #[arg(last = true)]
        command: Vec<OsString>,
    },
    /// Drop one, with all that it has written
    Abort {
        /// The transaction
        id: TransactionId,
    },
}

#[derive(Serialize)]
struct Description {
    id: String,
    state: TransactionState,
    volume: VolumeName,
    #[serde(flatten)]
    directory: JsonPath,
    command: Vec<String>,
    on_conflict: String,
    entity: EntityName,
    time: String,
    writes: usize,
    waits_for: Option<String>,
    reason: Option<String>,
    changed: Vec<Change>,
}

#[derive(Serialize)]
struct Change {
    #[serde(flatten)]
    path: JsonPath,
    listing: bool,
    node: Option<NodeName>,
    time: Option<String>,
}

pub fn run(mut link: Link, command: TransactionCommand) -> Result {
    match command {
        TransactionCommand::Repair { id, command } => repair(link, id, command),
        TransactionCommand::Abort { id } => {
            link.call(&Request::Transaction(TransactionRequest::Abort(id))).map(drop)
        }
        TransactionCommand::List(format) if format.json => {
            output::json(&fetch(&mut link)?.iter().map(describe).collect::<Result<Vec<_>>>()?)?;
            require_all_open(&status::fetch(&mut link)?.unopened)
        }
        TransactionCommand::List(_) => {
            let row = |status: &TransactionStatus| {
                let place = format!("{}:{}", status.volume, Terms::of(status)?.directory);
                Ok([
                    status.id.to_string(),
                    state(status),
                    time(status.time),
                    place,
                    command_of(status)?,
                ])
            };
            table(
                ["ID", "STATE", "ENDED", "DIRECTORY", "COMMAND"],
                fetch(&mut link)?.iter().map(row).collect::<Result<Vec<_>>>()?,
            )?;
            require_all_open(&status::fetch(&mut link)?.unopened)
        }
        TransactionCommand::Show { id, format } => {
            let unknown = || {
                Error::new(
                    ErrorKind::NotFound,
                    format_args!(
                        "there is no transaction {id} on this node; it has committed or been dropped"
                    ),
                )
            };
            let Some(status) = fetch(&mut link)?.into_iter().find(|it| it.id == id) else {
                require_all_open(&status::fetch(&mut link)?.unopened)?;
                return Err(unknown());
            };
            if format.json { output::json(&describe(&status)?) } else { show(&status) }
        }
    }
}

/// The first few of the inputs that have changed, in words.
pub fn changes(status: &TransactionStatus) -> String {
    let first = Vec::from_iter(status.changed.iter().take(3).map(change)).join(", ");
    if first.is_empty() { "something that it has read is gone".to_owned() } else { first }
}

fn change(ChangedStatus { path, is_listing, by }: &ChangedStatus) -> String {
    let place = by
        .as_ref()
        .map(|it| format!(" on {} at {}", it.author.node, time(it.time)))
        .unwrap_or_default();
    if *is_listing {
        format!("the names in {path} were changed{place}")
    } else {
        format!("{path} was changed{place}")
    }
}

fn fetch(link: &mut Link) -> Result<Vec<TransactionStatus>> {
    if let Reply::Transactions(all) = link.call(&Request::Transaction(TransactionRequest::List))? {
        Ok(all)
    } else {
        Err(unexpected())
    }
}

fn state(status: &TransactionStatus) -> String {
    let state = status.state.to_string();
    status.waits_for.map_or(state.clone(), |other| format!("{state}, behind {other}"))
}

fn arguments(terms: &Terms) -> Vec<String> {
    terms
        .program
        .iter()
        .flat_map(|it| &it.arguments)
        .map(|it| it.to_string_lossy().into_owned())
        .collect()
}

fn command_of(status: &TransactionStatus) -> Result<String> {
    let quoted = |word: String| {
        if word.chars().all(|c| c.is_ascii_graphic()) && !word.is_empty() {
            word
        } else {
            format!("{word:?}")
        }
    };
    Ok(Vec::from_iter(arguments(&Terms::of(status)?).into_iter().map(quoted)).join(" "))
}

fn show(status: &TransactionStatus) -> Result {
    let terms = Terms::of(status)?;
    line(format_args!("Transaction {}: {}", status.id, state(status)))?;
    line(format_args!("Command: {}", command_of(status)?))?;
    line(format_args!("Directory: {}:{}", status.volume, terms.directory))?;
    line(format_args!(
        "Ended at {}, having changed {} files and directories",
        time(status.time),
        status.writes
    ))?;
    line(format_args!("On conflict: {}", terms.policy))?;
    status.reason.iter().try_for_each(|reason| line(format_args!("Not committed: {reason}")))?;
    status.changed.iter().try_for_each(|it| line(format_args!("  {}", change(it))))
}

fn describe(status: &TransactionStatus) -> Result<Description> {
    let terms = Terms::of(status)?;
    let change = |ChangedStatus { path, is_listing, by }: &ChangedStatus| Change {
        path: JsonPath::of(path),
        listing: *is_listing,
        node: by.as_ref().map(|it| it.author.node.clone()),
        time: by.as_ref().map(|it| time(it.time)),
    };
    Ok(Description {
        id: status.id.to_string(),
        state: status.state,
        volume: status.volume.clone(),
        directory: JsonPath::of(&terms.directory),
        command: arguments(&terms),
        on_conflict: terms.policy.to_string(),
        entity: status.entity.clone(),
        time: time(status.time),
        writes: status.writes,
        waits_for: status.waits_for.map(|id| id.to_string()),
        reason: status.reason.clone(),
        changed: status.changed.iter().map(change).collect(),
    })
}
