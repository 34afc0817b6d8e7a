//! What a node does about its invalid transactions (Lu, ch. 6).

use std::{sync::Arc, time::Duration};

use pawl_runtime::{Claim, Ending, TransactionState};
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Attempt, Policy, Program, Terms, Transactions, VARIABLE, variable_value};
use crate::{
    config::Resolver,
    error::{Error, Explain, Result, bail, failed},
    launch,
};

/// A re-executed command may take this many times as long as its first run, and at least [`MIN_REEXEC_TIMEOUT`].
const REEXEC_FACTOR: u32 = 10;
const MIN_REEXEC_TIMEOUT: Duration = Duration::from_secs(600);
/// How long to wait after a resolution has found no replica.
const RETRY: Duration = Duration::from_secs(1);

impl Transactions {
    /// Resolves the invalid transactions that no connection has claimed, one at a time. Never returns.
    pub async fn resolve_unclaimed(self: Arc<Self>) {
        loop {
            if let Err(error) = self.resolve(self.host.volumes.next_invalid().await).await {
                warn!("cannot resolve a transaction yet: {error}");
                sleep(RETRY).await;
            }
        }
    }

    /// Applies an invalid transaction's policy until the transaction is committed, pending, dropped or left to a
    /// person.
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
                    let reason = "what it has read has changed".to_owned();
                    return claim.give_up(reason).await.explain();
                }
                Policy::Reexec => self.begin(claim, terms).await,
                Policy::Resolver(_) => self.repair(claim, terms).await,
            };
            let failure;
            (claim, failure) = match attempt {
                Ok(attempt) => self.run_and_end(attempt).await,
                Err(error) if error.is_temporary() => return Err(error),
                Err(error) => (self.host.volumes.claim(id).explain()?, Err(error)),
            };
            if let Err(error) = failure {
                return claim.give_up(error.to_string()).await.explain();
            }
            if claim.status().is_some_and(|it| it.state == TransactionState::Resolving) {
                sleep(Policy::backoff(attempts)).await;
            }
        }
        claim.give_up(Policy::exhausted()).await.explain()
    }

    pub(super) fn resolver(&self, name: &str) -> Result<&Resolver> {
        let found = self.resolvers.get(name).filter(|it| !it.command.is_empty());
        found.ok_or_else(|| {
            failed!("this node's pawl.toml has no resolver {name:?} with a `command`")
        })
    }

    async fn run_and_end(&self, attempt: Attempt) -> (Claim, Result) {
        let ran = self.run(&attempt).await;
        let (claim, ended) = attempt.end(ran.is_ok().then_some(Ending::Commit)).await;
        (claim, ran.and(ended))
    }

    async fn run(&self, Attempt { claim, terms, place, .. }: &Attempt) -> Result {
        let Some(Program { arguments, environment, user: Some(user), took }) = &terms.program
        else {
            bail!("the node could not tell who has run it");
        };
        user.require_permitted().map_err(Error::failed)?;
        let (what, arguments, limit) = match &terms.policy {
            Policy::Resolver(name) => {
                let resolver = self.resolver(name)?;
                ("its resolver", resolver.arguments(&[]), resolver.timeout)
            }
            _ => {
                ("run again, it", arguments.clone(), MIN_REEXEC_TIMEOUT.max(*took * REEXEC_FACTOR))
            }
        };
        let mut command = launch::command(&arguments, place, Some(user));
        command.env_clear().envs(environment.iter().cloned());
        if terms.policy == Policy::Reexec {
            command.env(VARIABLE, variable_value(claim.volume(), place));
        }
        let ran = launch::run_unattended(command, None, limit).await;
        ran.map_err(|failure| failed!("{what} {failure}"))
    }
}
