//! `pawl txn`.

use std::ffi::OsString;

use clap::Subcommand;
use pawl_protocol::transaction::TransactionId;
use pawl_runtime::{ChangedStatus, TransactionState, TransactionStatus};
use pawl_storage::model::{EntityName, NodeName, VolumeName};
use serde::Serialize;

use super::{
    output::{self, Format, line, table},
    run::repair,
    status::{self, require_all_open},
};
use crate::{
    control::{Link, Reply, TransactionRequest, payload},
    description::{JsonPath, change, time},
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
        TransactionCommand::Abort { id } => link.transact(TransactionRequest::Abort(id)).map(drop),
        TransactionCommand::List(format) => {
            let all = fetch(&mut link)?;
            if format.json {
                output::json(&all.iter().map(describe).collect::<Result<Vec<_>>>()?)?;
            } else {
                let rows = all.iter().map(row).collect::<Result<Vec<_>>>()?;
                table(["ID", "STATE", "ENDED", "DIRECTORY", "COMMAND"], rows)?;
            }
            require_all_open(&status::fetch(&mut link)?.unopened)
        }
        TransactionCommand::Show { id, format } => {
            let Some(status) = fetch(&mut link)?.into_iter().find(|it| it.id == id) else {
                require_all_open(&status::fetch(&mut link)?.unopened)?;
                let message = format!(
                    "there is no transaction {id} on this node; it has committed or been dropped"
                );
                return Err(Error::new(ErrorKind::NotFound, message));
            };
            if format.json { output::json(&describe(&status)?) } else { show(&status) }
        }
    }
}

fn fetch(link: &mut Link) -> Result<Vec<TransactionStatus>> {
    payload!(link.transact(TransactionRequest::List)?, Reply::Transactions)
}

fn row(status: &TransactionStatus) -> Result<[String; 5]> {
    let place = format!("{}:{}", status.volume, Terms::of(status)?.directory);
    Ok([status.id.to_string(), state(status), time(status.time), place, command_of(status)?])
}

fn state(status: &TransactionStatus) -> String {
    let state = status.state.to_string();
    status.waits_for.map_or(state.clone(), |other| format!("{state}, behind {other}"))
}

fn arguments(terms: &Terms) -> Vec<String> {
    let arguments = terms.program.iter().flat_map(|program| &program.arguments);
    arguments.map(|it| it.to_string_lossy().into_owned()).collect()
}

fn command_of(status: &TransactionStatus) -> Result<String> {
    let quoted = |word: String| {
        let is_plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_graphic());
        if is_plain { word } else { format!("{word:?}") }
    };
    Ok(Vec::from_iter(arguments(&Terms::of(status)?).into_iter().map(quoted)).join(" "))
}

fn show(status: &TransactionStatus) -> Result {
    let terms = Terms::of(status)?;
    line(format_args!("Transaction {}: {}", status.id, state(status)))?;
    line(format_args!("Command: {}", command_of(status)?))?;
    line(format_args!("Directory: {}:{}", status.volume, terms.directory))?;
    let ended = time(status.time);
    line(format_args!("Ended at {ended}, having changed {} files and directories", status.writes))?;
    line(format_args!("On conflict: {}", terms.policy))?;
    if let Some(reason) = &status.reason {
        line(format_args!("Not committed: {reason}"))?;
    }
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
