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

use super::{
    input_watch::InputWatch, location::Location, output::note, supervisor::Supervisor,
    transactions::changes,
};
use crate::{
    control::{Link, Outcome, Reply, Request, TransactionRequest, unexpected},
    error::{Error, ErrorKind, Result},
    launch::{self, Place},
    transactions::{Policy, Program, Terms, VARIABLE, relative},
};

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
    let may_rerun = on_conflict == Policy::Reexec;
    let terms = Terms {
        access: Access { entity, wait, ..Access::default() },
        directory: directory.path,
        policy: on_conflict,
        program,
    };
    let mut runner = Runner::new(link()?, command, may_rerun)?;
    let mut request = TransactionRequest::Begin(directory.volume, terms.into());
    for attempts in 1..=Policy::MAX_ATTEMPTS {
        let inside = |place: &Place| {
            (VARIABLE, OsString::from_iter([volume.as_ref(), place.root.as_os_str()]))
        };
        match runner.attempt(request, |command, place| _ = command.envs([inside(place)]))? {
            Outcome::Again => std::thread::sleep(Policy::backoff(attempts)),
            outcome => return tell(outcome),
        }
        request = TransactionRequest::Retry(true);
    }
    tell(end(&mut runner.link, TransactionRequest::Retry(false))?)
}

pub fn repair(link: Link, id: TransactionId, mut command: Vec<OsString>) -> Result {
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
    tell(Runner::new(link, command, false)?.attempt(TransactionRequest::Repair(id), greet)?)
}

/// Runs a command in the attempts of one transaction.
struct Runner {
    link: Link,
    arguments: Vec<OsString>,
    /// Whether the command would be run again if its transaction were invalid.
    may_rerun: bool,
    supervisor: Supervisor,
}

impl Runner {
    fn new(link: Link, arguments: Vec<OsString>, may_rerun: bool) -> Result<Self> {
        let supervisor = Supervisor::start()
            .map_err(|cause| Error::failed(format_args!("cannot catch signals: {cause}")))?;
        Ok(Self { link, arguments, may_rerun, supervisor })
    }

    /// Runs the command in the attempt that `request` begins. A command that fails is an error, with its exit code.
    fn attempt(
        &mut self,
        request: TransactionRequest,
        prepare: impl Fn(&mut Command, &Place),
    ) -> Result<Outcome> {
        let Reply::Begun(place) = self.link.call(&Request::Transaction(request))? else {
            return Err(unexpected());
        };
        let mut command = launch::command(&self.arguments, &place, None);
        prepare(command.env_remove("PWD"), &place);
        let unreadable = Error::io("pass on", "standard input".as_ref());
        let watch = self.may_rerun.then(|| InputWatch::begin(&mut command));
        let watch = watch.transpose().map_err(&unreadable)?;
        let ran = self.supervisor.run(command);
        // The node keeps the work of an attempt that is not ended here, and commits none of it.
        let has_read = watch.map_or(Ok(false), InputWatch::finish).map_err(&unreadable)?;
        match ran {
            Ok(status) if status.success() => self.commit(has_read),
            Ok(status) => fail(&mut self.link, status),
            Err(cause) => end(&mut self.link, TransactionRequest::End(None))
                .and(Err(not_started(&self.arguments, &cause))),
        }
    }

    fn commit(&mut self, has_read_input: bool) -> Result<Outcome> {
        let obstacle = if has_read_input {
            Some("has read its standard input")
        } else if self.may_rerun && self.supervisor.was_told_to_stop() {
            Some("was told to stop")
        } else {
            None
        };
        if obstacle.is_some() {
            self.link.call(&Request::Transaction(TransactionRequest::ForbidRerun))?;
        }
        let outcome = end(&mut self.link, TransactionRequest::End(Some(Ending::Commit)))?;
        if let (Some(obstacle), Outcome::Kept(_)) = (obstacle, &outcome) {
            note(format_args!("The command {obstacle}, so it will not be run again."));
        }
        Ok(outcome)
    }
}

/// Ends an attempt whose command has failed with `status`.
fn fail(link: &mut Link, status: ExitStatus) -> Result<Outcome> {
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
