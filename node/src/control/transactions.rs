//! The node's side of the transaction commands. A running transaction belongs to its connection.

use std::sync::Arc;

use pawl_protocol::transaction::TransactionId;
use pawl_runtime::{Access, Claim, Ending, Host, TransactionState, TransactionStatus, Volume};
use pawl_storage::model::VolumeName;
use serde::{Deserialize, Serialize};
use tokio::net::unix::UCred;
use tracing::warn;

use super::Reply;
use crate::{
    error::{Error, Explain, Result, failed},
    launch::User,
    transactions::{Attempt, Policy, Terms, Transactions},
};

#[derive(Debug, Serialize, Deserialize)]
pub enum TransactionRequest {
    Begin(VolumeName, Box<Terms>),
    Repair(TransactionId),
    /// Without an ending, the attempt is dropped.
    End(Option<Ending>),
    /// After [`Outcome::Again`]: begins the next attempt, or else leaves the transaction to a person.
    Retry(bool),
    List,
    Abort(TransactionId),
    /// Leaves the running attempt to a person if it is invalid, since its command cannot be repeated.
    ForbidRerun,
}

/// How an attempt has ended.
#[derive(Debug, Serialize, Deserialize)]
pub enum Outcome {
    /// The node no longer has the transaction. It has committed, if that was asked for.
    Over,
    /// The attempt is invalid, and the command is to be run again.
    Again,
    /// The transaction was invalid, as the status shows, and has been dropped.
    Aborted(TransactionStatus),
    /// The node keeps the transaction, with this status.
    Kept(TransactionStatus),
}

/// One connection's transaction.
#[derive(Default)]
pub enum Open {
    #[default]
    None,
    Running(Box<Attempt>),
    /// The last attempt was invalid, and the next has not begun.
    Invalid(Claim, Box<Terms>),
}

impl Open {
    pub fn access(&self) -> Result<(Arc<Volume>, Access)> {
        let Self::Running(attempt) = self else { return Err(over()) };
        Ok((attempt.volume.clone(), attempt.access()))
    }

    pub async fn handle(
        &mut self,
        host: &Host,
        transactions: &Transactions,
        request: TransactionRequest,
        caller: Option<UCred>,
    ) -> Result<Reply> {
        let attempt = match (request, std::mem::take(self)) {
            (TransactionRequest::List, Self::None) => {
                let volumes = host.volumes.all();
                let mut all =
                    Vec::from_iter(volumes.iter().flat_map(|it| it.transactions.statuses()));
                all.iter_mut().try_for_each(redact)?;
                return Ok(Reply::Transactions(all));
            }
            (TransactionRequest::Abort(id), Self::None) => {
                host.volumes.claim(id).explain()?.abort().await.explain()?;
                return Ok(Reply::Done);
            }
            (TransactionRequest::Begin(name, mut terms), Self::None) => {
                host.volumes.check_entitlement(&name).explain()?;
                if let Some(program) = &mut terms.program {
                    program.user = caller.and_then(|it| User::of_process(it.pid()?));
                }
                let claim = host.volumes.named(&name).await.explain()?.transactions.claim_new();
                transactions.begin(claim.explain()?, *terms).await?
            }
            (TransactionRequest::Repair(id), Self::None) => {
                let claim = host.volumes.claim(id).explain()?;
                let terms = Terms::of(&claim.status().ok_or_else(over)?)?;
                // If the repair is invalid too, the original command must not be run in its place.
                transactions.repair(claim, Terms { policy: Policy::Manual, ..terms }).await?
            }
            (TransactionRequest::ForbidRerun, Self::Running(mut attempt)) => {
                attempt.terms.policy = Policy::Manual;
                *self = Self::Running(attempt);
                return Ok(Reply::Done);
            }
            (TransactionRequest::Retry(true), Self::Invalid(claim, terms)) => {
                transactions.begin(claim, *terms).await?
            }
            (TransactionRequest::Retry(false), Self::Invalid(claim, _)) => {
                claim.give_up(Policy::exhausted()).await.explain()?;
                return Ok(Reply::Ended(claim.status().map_or(Outcome::Over, Outcome::Kept)));
            }
            (TransactionRequest::End(ending), Self::Running(attempt)) => {
                return self.end(transactions, *attempt, ending).await.map(Reply::Ended);
            }
            _ => return Err(over()),
        };
        let place = attempt.place.clone();
        *self = Self::Running(attempt.into());
        Ok(Reply::Begun(place))
    }

    /// Ends `attempt`, and applies its policy if it turns out to be invalid.
    async fn end(
        &mut self,
        transactions: &Transactions,
        attempt: Attempt,
        ending: Option<Ending>,
    ) -> Result<Outcome> {
        let terms = attempt.terms.clone();
        let volume = attempt.volume.clone();
        let (claim, ended) = attempt.end(ending).await;
        ended?;
        let Some(status) = claim.status() else { return Ok(Outcome::Over) };
        if status.state != TransactionState::Resolving {
            Ok(Outcome::Kept(status))
        } else if terms.policy == Policy::Reexec {
            *self = Self::Invalid(claim, terms.into());
            Ok(Outcome::Again)
        } else if terms.policy == Policy::Abort || terms.program.is_none() {
            // A user of the Rust API learns of the abort at once, and retries by itself.
            claim.abort().await.explain().map(|()| Outcome::Aborted(status))
        } else {
            transactions.resolve(claim).await?;
            let kept = volume.transactions.statuses().into_iter().find(|it| it.id == status.id);
            Ok(kept.map_or(Outcome::Over, Outcome::Kept))
        }
    }

    /// Keeps what a command has written, if whoever ran it has gone. The node does not run it again.
    pub async fn abandon(self) {
        match self {
            Self::None => {}
            Self::Running(attempt) => {
                let killed = Ending::Failed("`pawl run` was killed".to_owned());
                let ending = attempt.terms.program.is_some().then_some(killed);
                _ = attempt.end(ending).await;
            }
            Self::Invalid(claim, _) => {
                let reason = "`pawl run` was stopped before it ran the command again";
                if let Err(error) = claim.give_up(reason.to_owned()).await {
                    warn!(transaction = %claim.id(), "cannot leave a transaction to a person: {error}");
                }
            }
        }
    }
}

/// Removes the program's environment from `status`, since that is long and may hold secrets.
fn redact(status: &mut TransactionStatus) -> Result {
    let mut terms = Terms::of(status)?;
    if let Some(program) = &mut terms.program {
        program.environment.clear();
    }
    status.terms = pawl_storage::codec::encode(&terms);
    Ok(())
}

fn over() -> Error {
    failed!("the transaction is over, and has not committed; the node may have been restarted")
}
