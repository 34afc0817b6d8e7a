//! `pawl run` and `pawl txn repair`.

use std::{
    env,
    ffi::{OsStr, OsString},
    io,
    os::unix::{
        ffi::OsStrExt,
        process::{CommandExt, ExitStatusExt},
    },
    process::{Command, ExitStatus},
    time::Duration,
};

use clap::Args;
use pawl_actors::{
    protocol::transaction::TransactionId,
    runtime::{Access, Ending, TransactionState},
};
use pawl_storage::model::EntityName;
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::signal::unix::{SignalKind, signal};

use super::{location::Location, output::note, transactions::changes};
use crate::{
    control::{Link, Outcome, Reply, Request, TransactionRequest, unexpected},
    error::{Error, ErrorKind, Result},
    launch::{self, Place},
    transactions::{Policy, Program, Terms, VARIABLE, relative},
};

const FORWARDED: [Signal; 6] =
    [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2];

#[derive(Args)]
pub struct Run {
    /// Where the command starts
    #[arg(value_name = "VOLUME:/DIR")]
    directory: Location,
    /// What to do if something that it has read has changed: manual, reexec, abort or resolver:NAME
    #[arg(long, value_name = "POLICY", default_value = "manual")]
    on_conflict: Policy,
    /// Whose view the transaction belongs to
    #[arg(long, default_value_t = EntityName::machine())]
    entity: EntityName,
    /// How long to wait for a replica that is new enough
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = humantime::parse_duration)]
    wait: Duration,
    /// The command, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(
    link: impl FnOnce() -> Result<Link>,
    Run { directory, on_conflict, entity, wait, command }: Run,
) -> Result {
    let (volume, outer) =
        (format!("{}:", directory.volume), env::var_os(VARIABLE).unwrap_or_default());
    if let Some(root) = outer.as_bytes().strip_prefix(volume.as_bytes()) {
        let place = Place {
            root: OsStr::from_bytes(root).into(),
            directory: relative(&directory.path),
            covers: Vec::new(),
        };
        return Err(not_started(&command, &launch::command(&command, &place, None).exec()));
    }
    let environment =
        env::vars_os().filter(|(name, _)| name != "PWD" && name != VARIABLE).collect();
    let program =
        Some(Program { arguments: command.clone(), environment, user: None, took: Duration::ZERO });
    let terms = Terms {
        access: Access { entity, wait, ..Access::default() },
        directory: directory.path,
        policy: on_conflict,
        program,
    };
    let (mut link, mut request) =
        (link()?, TransactionRequest::Begin(directory.volume, terms.into()));
    for attempts in 1..=Policy::MAX_ATTEMPTS {
        let inside = |place: &Place| {
            (VARIABLE, OsString::from_iter([volume.as_ref(), place.root.as_os_str()]))
        };
        match attempt(&mut link, request, &command, |command, place| {
            _ = command.envs([inside(place)])
        })? {
            Outcome::Again => std::thread::sleep(Policy::backoff(attempts)),
            outcome => return tell(outcome),
        }
        request = TransactionRequest::Retry(true);
    }
    tell(end(&mut link, TransactionRequest::Retry(false))?)
}

pub fn repair(mut link: Link, id: TransactionId, mut command: Vec<OsString>) -> Result {
    let is_shell = command.is_empty();
    command.extend(is_shell.then(|| env::var_os("SHELL").unwrap_or("sh".into())));
    let greet = |_: &mut Command, _: &Place| {
        if is_shell {
            note(
                "local/ has the transaction's result, and global/ the files without it. Make global/ what it should be.",
            );
            note(
                "`exit 0` then commits that in the transaction's place, and `exit 1` leaves all as it was.",
            );
        }
    };
    tell(attempt(&mut link, TransactionRequest::Repair(id), &command, greet)?)
}

/// Runs `arguments` in the attempt that `request` begins. A command that fails is an error, with its exit code.
fn attempt(
    link: &mut Link,
    request: TransactionRequest,
    arguments: &[OsString],
    prepare: impl Fn(&mut Command, &Place),
) -> Result<Outcome> {
    let Reply::Begun(place) = link.call(&Request::Transaction(request))? else {
        return Err(unexpected());
    };
    let mut command = launch::command(arguments, &place, None);
    prepare(command.env_remove("PWD"), &place);
    let status = match attend(command) {
        Ok(status) if status.success() => {
            return end(link, TransactionRequest::End(Some(Ending::Commit)));
        }
        Ok(status) => status,
        Err(cause) => {
            return end(link, TransactionRequest::End(None))
                .and(Err(not_started(arguments, &cause)));
        }
    };
    let code = ErrorKind::Exit(
        status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8,
    );
    Err(
        match end(
            link,
            TransactionRequest::End(Some(Ending::Failed(format!(
                "its command ended with {status}"
            )))),
        ) {
            Ok(Outcome::Kept(kept)) => Error::new(
                code,
                format_args!(
                    "nothing was committed; `pawl txn repair {}` recovers what was written",
                    kept.id
                ),
            ),
            Ok(_) => Error::new(code, ""),
            Err(error) => Error::new(code, error),
        },
    )
}

fn end(link: &mut Link, request: TransactionRequest) -> Result<Outcome> {
    if let Reply::Ended(outcome) = link.call(&Request::Transaction(request))? {
        Ok(outcome)
    } else {
        Err(unexpected())
    }
}

fn tell(outcome: Outcome) -> Result {
    let again = |message: String| Err(Error::new(ErrorKind::Temporary, message));
    match outcome {
        Outcome::Over => Ok(()),
        Outcome::Again => Err(unexpected()),
        Outcome::Aborted(status) => {
            again(format!("the transaction was aborted: {}", changes(&status)))
        }
        Outcome::Kept(status) => {
            match (status.state, status.id, status.reason.clone().unwrap_or_default()) {
                (TransactionState::Pending, id, _) => {
                    note(format_args!(
                        "The transaction {id} is pending. It shows on this node, and goes to the home when that is in reach."
                    ));
                    Ok(())
                }
                (TransactionState::Failed, id, reason) => Err(Error::failed(format_args!(
                    "nothing was committed: {reason}; see `pawl txn show {id}`"
                ))),
                (_, id, _) => again(format!(
                    "the transaction is invalid: {}. See `pawl txn show {id}`, and repair or abort it",
                    changes(&status)
                )),
            }
        }
    }
}

fn not_started(arguments: &[OsString], cause: &io::Error) -> Error {
    let code = if cause.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
    Error::new(
        ErrorKind::Exit(code),
        format_args!(
            "cannot run {:?} there: {cause}",
            arguments.first().cloned().unwrap_or_default()
        ),
    )
}

/// Runs `command`, and passes on the signals that come meanwhile. Those from a terminal reach it by themselves.
fn attend(mut command: Command) -> io::Result<ExitStatus> {
    let terminal = std::fs::File::open("/dev/tty").ok();
    let is_in_front = terminal.is_some_and(|it| rustix::termios::tcgetpgrp(it) == Ok(getpgrp()));
    let has_reached = |which| is_in_front && [Signal::INT, Signal::QUIT].contains(&which);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut ended = signal(SignalKind::child())?;
        let catch = |&it: &Signal| Ok((it, signal(SignalKind::from_raw(it.as_raw()))?));
        let mut caught = FORWARDED.iter().map(catch).collect::<io::Result<Vec<_>>>()?;
        let mut child = command.spawn()?;
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            let each = caught
                .iter_mut()
                .map(|(which, stream)| Box::pin(async { stream.recv().await.map(|()| *which) }));
            let any = futures_util::future::select_all(each);
            tokio::select! {
                _ = ended.recv() => {}
                (Some(which), ..) = any => if !has_reached(which) {
                    kill_process(Pid::from_child(&child), which)?;
                },
            }
        }
    })
}
