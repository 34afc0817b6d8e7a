//! The node's part of the commands about transactions. One that is running belongs to its connection.

use std::sync::Arc;

use pawl_actors::{
    protocol::transaction::TransactionId,
    runtime::{Access, Claim, Ending, TransactionState, TransactionStatus, Volume},
};
use pawl_storage::model::VolumeName;
use serde::{Deserialize, Serialize};
use tokio::net::unix::UCred;
use tracing::warn;

use super::{Reply, Services};
use crate::{
    error::{Error, Explain, Result},
    launch::User,
    transactions::{Attempt, Policy, Terms},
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

/// What an attempt has come to.
#[derive(Debug, Serialize, Deserialize)]
pub enum Outcome {
    /// Nothing is left of it: it has committed if it was meant to.
    Over,
    /// It is invalid, and its command is to be run again.
    Again,
    /// It was invalid so, and has been dropped.
    Aborted(TransactionStatus),
    /// It is kept, and stands so.
    Kept(TransactionStatus),
}

/// One connection's transaction.
#[derive(Default)]
pub enum Open {
    #[default]
    None,
    Running(Box<Attempt>),
    /// It is between two attempts.
    Invalid(Claim, Box<Terms>),
}

impl Open {
    pub fn access(&self) -> Result<(Arc<Volume>, Access)> {
        let Self::Running(attempt) = self else { return Err(over()) };
        Ok((attempt.claim.volume().clone(), attempt.access()))
    }

    pub async fn handle(
        &mut self,
        Services { host, transactions, .. }: &Services,
        request: TransactionRequest,
        caller: Option<UCred>,
    ) -> Result<Reply> {
        let attempt = match (request, std::mem::take(self)) {
            (TransactionRequest::List, Self::None) => {
                let mut all = Vec::from_iter(
                    host.volumes().iter().flat_map(|volume| volume.transaction_statuses()),
                );
                all.iter_mut().try_for_each(conceal)?;
                return Ok(Reply::Transactions(all));
            }
            (TransactionRequest::Abort(id), Self::None) => {
                return host.claim(id).explain()?.abort().await.explain().map(|()| Reply::Done);
            }
            (TransactionRequest::Begin(name, mut terms), Self::None) => {
                host.check_entitlement(&name).explain()?;
                terms.program.iter_mut().for_each(|program| {
                    program.user = caller.and_then(|it| User::of_process(it.pid()?))
                });
                transactions
                    .begin(host.volume(&name).await.explain()?.new_transaction().explain()?, *terms)
                    .await?
            }
            (TransactionRequest::Repair(id), Self::None) => {
                let claim = host.claim(id).explain()?;
                // If the repair is invalid in its turn, the command must not be run again in its place.
                let terms = Terms {
                    policy: Policy::Manual,
                    ..Terms::of(&claim.status().ok_or_else(over)?)?
                };
                transactions.repair(claim, terms).await?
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
                claim
                    .give_up(format!("it was invalid {} times", Policy::MAX_ATTEMPTS))
                    .await
                    .explain()?;
                return Ok(Reply::Ended(claim.status().map_or(Outcome::Over, Outcome::Kept)));
            }
            (TransactionRequest::End(ending), Self::Running(attempt)) => {
                let (terms, volume) = (attempt.terms.clone(), attempt.claim.volume().clone());
                let (claim, ended) = attempt.end(ending).await;
                return Ok(Reply::Ended(match (ended.map(|()| claim.status())?, &terms.policy) {
                    (None, _) => Outcome::Over,
                    (Some(status), _) if status.state != TransactionState::Resolving => {
                        Outcome::Kept(status)
                    }
                    (Some(_), Policy::Reexec) => {
                        *self = Self::Invalid(claim, terms.into());
                        Outcome::Again
                    }
                    // A program that is told so at once begins again by itself.
                    (Some(status), policy)
                        if *policy == Policy::Abort || terms.program.is_none() =>
                    {
                        claim.abort().await.explain().map(|()| Outcome::Aborted(status))?
                    }
                    (Some(status), _) => {
                        transactions.resolve(claim).await?;
                        volume
                            .transaction_statuses()
                            .into_iter()
                            .find(|now| now.id == status.id)
                            .map_or(Outcome::Over, Outcome::Kept)
                    }
                }));
            }
            _ => return Err(over()),
        };
        let place = attempt.place.clone();
        *self = Self::Running(attempt.into());
        Ok(Reply::Begun(place))
    }

    /// Keeps what a command has written, if whoever ran it has gone. The node does not run it again.
    pub async fn abandon(self) {
        match self {
            Self::None => {}
            Self::Running(attempt) => {
                let ending = attempt
                    .terms
                    .program
                    .as_ref()
                    .map(|_| Ending::Failed("`pawl run` was killed".to_owned()));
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

/// An environment is long, and may hold secrets.
fn conceal(status: &mut TransactionStatus) -> Result {
    let mut terms = Terms::of(status)?;
    terms.program.iter_mut().for_each(|program| program.environment.clear());
    status.terms = pawl_storage::codec::encode(&terms);
    Ok(())
}

fn over() -> Error {
    Error::failed(
        "the transaction is over, and has not committed; the node may have been restarted",
    )
}
