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
use pawl_protocol::transaction::TransactionId;
use pawl_runtime::{Access, Ending, TransactionState, TransactionStatus};
use pawl_storage::model::EntityName;

use super::{input_watch::InputWatch, location::Location, output::note, supervisor::Supervisor};
use crate::{
    control::{Link, Outcome, Reply, TransactionRequest, payload, unexpected},
    description::changes,
    error::{Error, ErrorKind, Result, bail, failed},
    launch::{self, Place},
    transactions::{Policy, Program, Terms, VARIABLE, relative, variable_value},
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

pub fn run(link: impl FnOnce() -> Result<Link>, arguments: Run) -> Result {
    let Run { directory: Location { volume, path, .. }, on_conflict, entity, wait, command } =
        arguments;
    // Inside a transaction on the same volume, the command joins that transaction.
    let outer = env::var_os(VARIABLE).unwrap_or_default();
    if let Some(root) = outer.as_bytes().strip_prefix(format!("{volume}:").as_bytes()) {
        let root = OsStr::from_bytes(root).into();
        let place = Place { root, directory: relative(&path), covers: Vec::new() };
        return Err(not_started(&command, &launch::command(&command, &place, None).exec()));
    }
    let environment =
        env::vars_os().filter(|(name, _)| name != "PWD" && name != VARIABLE).collect();
    let program =
        Some(Program { arguments: command.clone(), environment, user: None, took: Duration::ZERO });
    let may_rerun = on_conflict == Policy::Reexec;
    let access = Access { entity, wait, ..Access::default() };
    let terms = Terms { access, directory: path, policy: on_conflict, program };
    let mut runner = Runner::new(link()?, command, may_rerun)?;
    let mut request = TransactionRequest::Begin(volume.clone(), terms.into());
    for attempts in 1..=Policy::MAX_ATTEMPTS {
        let prepare = |command: &mut Command, place: &Place| {
            command.env(VARIABLE, variable_value(&volume, place));
        };
        match runner.attempt(request, prepare)? {
            Outcome::Again => std::thread::sleep(Policy::backoff(attempts)),
            outcome => return report(outcome),
        }
        request = TransactionRequest::Retry(true);
    }
    report(end(&mut runner.link, TransactionRequest::Retry(false))?)
}

pub fn repair(link: Link, id: TransactionId, mut command: Vec<OsString>) -> Result {
    let is_shell = command.is_empty();
    if is_shell {
        command.push(env::var_os("SHELL").unwrap_or("sh".into()));
    }
    let greet = |_: &mut Command, _: &Place| {
        if is_shell {
            note!(
                "local/ has the transaction's result, and global/ the files without it. Make global/ what it should be."
            );
            note!(
                "`exit 0` then commits that in the transaction's place, and `exit 1` leaves all as it was."
            );
        }
    };
    report(Runner::new(link, command, false)?.attempt(TransactionRequest::Repair(id), greet)?)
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
        let supervisor =
            Supervisor::start().map_err(|cause| failed!("cannot catch signals: {cause}"))?;
        Ok(Self { link, arguments, may_rerun, supervisor })
    }

    /// Runs the command in the attempt that `request` begins. A command that fails is an error, with its exit code.
    fn attempt(
        &mut self,
        request: TransactionRequest,
        prepare: impl Fn(&mut Command, &Place),
    ) -> Result<Outcome> {
        let place = payload!(self.link.transact(request)?, Reply::Begun)?;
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
            self.link.transact(TransactionRequest::ForbidRerun)?;
        }
        let outcome = end(&mut self.link, TransactionRequest::End(Some(Ending::Commit)))?;
        if let (Some(obstacle), Outcome::Kept(_)) = (obstacle, &outcome) {
            note!("The command {obstacle}, so it will not be run again.");
        }
        Ok(outcome)
    }
}

/// Ends an attempt whose command has failed with `status`.
fn fail(link: &mut Link, status: ExitStatus) -> Result<Outcome> {
    let code = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1);
    let ending = Ending::Failed(format!("its command ended with {status}"));
    let message = match end(link, TransactionRequest::End(Some(ending))) {
        Ok(Outcome::Kept(TransactionStatus { id, .. })) => {
            format!("nothing was committed; `pawl txn repair {id}` recovers what was written")
        }
        Ok(_) => String::new(),
        Err(error) => error.to_string(),
    };
    Err(Error::new(ErrorKind::Exit(code as u8), message))
}

fn end(link: &mut Link, request: TransactionRequest) -> Result<Outcome> {
    payload!(link.transact(request)?, Reply::Ended)
}

fn report(outcome: Outcome) -> Result {
    let status = match outcome {
        Outcome::Over => return Ok(()),
        Outcome::Again => return Err(unexpected()),
        Outcome::Aborted(status) => {
            let message = format!("the transaction was aborted: {}", changes(&status));
            return Err(Error::temporary(message));
        }
        Outcome::Kept(status) => status,
    };
    let id = status.id;
    match status.state {
        TransactionState::Pending => {
            note!(
                "The transaction {id} is pending. It shows on this node, and goes to the home when that is in reach."
            );
            Ok(())
        }
        TransactionState::Failed => {
            let reason = status.reason.unwrap_or_default();
            bail!("nothing was committed: {reason}; see `pawl txn show {id}`")
        }
        _ => Err(Error::temporary(format_args!(
            "the transaction is invalid: {}. See `pawl txn show {id}`, and repair or abort it",
            changes(&status)
        ))),
    }
}

fn not_started(arguments: &[OsString], cause: &io::Error) -> Error {
    let code = if cause.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
    Error::new(ErrorKind::Exit(code), format_args!("cannot run {:?} there: {cause}", arguments[0]))
}
