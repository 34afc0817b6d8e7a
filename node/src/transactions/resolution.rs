//! What a node does about its invalid transactions (Lu, ch. 6).

use std::{ffi::OsString, sync::Arc, time::Duration};

use pawl_actors::runtime::{Claim, Ending, TransactionState};
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Attempt, Policy, Program, Terms, Transactions, VARIABLE};
use crate::{
    config::Resolver,
    error::{Error, Explain, Result},
    launch,
};

/// A command that is run again gets this many times as long as it took at first, and at least this long.
const REEXEC_LIMIT: (u32, Duration) = (10, Duration::from_secs(600));
/// How long to wait after a resolution has found no replica.
const RETRY: Duration = Duration::from_secs(1);

impl Transactions {
    /// Resolves those that nobody else does, one at a time.
    pub async fn attend(self: Arc<Self>) {
        loop {
            if let Err(error) = self.resolve(self.host.next_invalid().await).await {
                warn!("cannot resolve a transaction yet: {error}");
                sleep(RETRY).await;
            }
        }
    }

    /// Goes by the policy of an invalid transaction until it is committed, pending, dropped or left to a person.
    pub async fn resolve(&self, mut claim: Claim) -> Result {
        let id = claim.id();
        for attempts in 1..Policy::MAX_ATTEMPTS {
            let Some(status) = claim.status().filter(|it| it.state == TransactionState::Resolving)
            else {
                return Ok(());
            };
            let terms = Terms::of(&status)?;
            info!(transaction = %id, policy = %terms.policy, "resolving an invalid transaction");
            let attempt = match terms.policy {
                Policy::Abort => return claim.abort().await.explain(),
                Policy::Manual => {
                    return claim
                        .give_up("what it has read has changed".to_owned())
                        .await
                        .explain();
                }
                Policy::Reexec => self.begin(claim, terms).await,
                Policy::Resolver(_) => self.repair(claim, terms).await,
            };
            let failure;
            (claim, failure) = match attempt {
                Ok(attempt) => self.carry_out(attempt).await,
                Err(error) if error.is_temporary() => return Err(error),
                Err(error) => (self.host.claim(id).explain()?, Err(error)),
            };
            if let Err(error) = failure {
                return claim.give_up(error.to_string()).await.explain();
            }
            if claim.status().is_some_and(|it| it.state == TransactionState::Resolving) {
                sleep(Policy::backoff(attempts)).await;
            }
        }
        claim.give_up(format!("it was invalid {} times", Policy::MAX_ATTEMPTS)).await.explain()
    }

    pub(super) fn resolver(&self, name: &str) -> Result<&Resolver> {
        let found = self.resolvers.get(name).filter(|it| !it.command.is_empty());
        found.ok_or_else(|| {
            Error::failed(format_args!(
                "this node's pawl.toml has no resolver {name:?} with a `command`"
            ))
        })
    }

    async fn carry_out(&self, attempt: Attempt) -> (Claim, Result) {
        let ran = self.run(&attempt).await;
        let (claim, ended) = attempt.end(ran.is_ok().then_some(Ending::Commit)).await;
        (claim, ran.and(ended))
    }

    async fn run(&self, Attempt { claim, terms, place, .. }: &Attempt) -> Result {
        let Some(Program { arguments, environment, user: Some(user), took }) = &terms.program
        else {
            return Err(Error::failed("the node could not tell who has run it"));
        };
        user.require_reach().map_err(Error::failed)?;
        let (what, arguments, limit) = match &terms.policy {
            Policy::Resolver(name) => {
                ("its resolver", self.resolver(name)?.arguments(&[]), self.resolver(name)?.timeout)
            }
            _ => ("run again, it", arguments.clone(), REEXEC_LIMIT.1.max(*took * REEXEC_LIMIT.0)),
        };
        let mut command = launch::command(&arguments, place, Some(user));
        command.env_clear().envs(environment.iter().cloned());
        if terms.policy == Policy::Reexec {
            command.env(
                VARIABLE,
                OsString::from_iter([
                    format!("{}:", claim.volume().name()).as_ref(),
                    place.root.as_os_str(),
                ]),
            );
        }
        launch::run_unattended(command, None, limit)
            .await
            .map_err(|failure| Error::failed(format_args!("{what} {failure}")))
    }
}
