//! What only a volume's home answers.

use std::{sync::Arc, time::Duration};

use pawl_storage::model::{Interest, NodeId, Vector};
use tokio::time::timeout;

use super::{Served, Server};
use crate::{
    protocol::{
        home::{Decision, Home, Strong},
        message::{Custody, Refusal},
        replica::Command,
        roster::Portion,
    },
    runtime::replica::Running,
};

/// How long the home waits to get what another replica wants to give up.
const CUSTODY_WAIT: Duration = Duration::from_secs(10);

impl Server {
    pub(super) async fn decide(
        self: &Arc<Self>,
        from: NodeId,
        Strong { epoch, read, write }: Strong,
    ) -> Served<Decision> {
        let running = self.at_home(epoch)?;
        let Some(write) = write else {
            return Ok(Decision { reading: self.read(read).await?, minted: Ok(None) });
        };
        read.admit(&running.reader.ledger(), &running.news.members)?;
        let lease = self.gather(from, write.bodies()).await?;
        let _writing = self.strong_writes.read().await;
        let outcome =
            self.at_home(epoch)?.submit(Command::Decide((read, *write).into()), lease).await?;
        outcome.decision.ok_or(Refusal::NotReady)
    }

    /// Stops being the home, and says who is from now on.
    pub async fn resign(&self, successor: NodeId) -> Served<Home> {
        let _no_writes = self.strong_writes.write().await;
        let (running, home) = (self.at_home(0)?, self.home.borrow().clone());
        self.home.send_replace(home.next(successor, Vector::default()));
        // Commands are committed in order, so any write whose caller has left is in by the end of this one.
        running.submit(Command::Collect, None).await?;
        Ok(home.next(successor, running.reader.ledger().frontier()))
    }

    pub(super) async fn take_custody(&self, Custody(vector): Custody) -> Served<()> {
        timeout(CUSTODY_WAIT, self.until(|_, ledger| ledger.holds(&vector)))
            .await
            .map_err(|_| Refusal::Late)?;
        // One that is giving up anything itself is about to hear that it is the home, and cannot be relied on.
        let members = self.at_home(0)?.news.members;
        (members.portion == Portion::FULL && members.open == Interest::All)
            .then_some(())
            .ok_or(Refusal::NotHeld)
    }

    fn at_home(&self, epoch: u64) -> Served<Running> {
        let running = self.running()?;
        let admitted = self.home.borrow().admit(self.me, &running.reader.ledger(), epoch);
        admitted.map(|()| running)
    }
}
