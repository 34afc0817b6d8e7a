//! What only a volume's home answers.

use std::{sync::Arc, time::Duration};

use pawl_storage::{
    codec,
    model::{Body, Interest, NodeId, Vector},
};
use tokio::time::timeout;

use super::{Served, Server};
use crate::{
    protocol::{
        home::{Decision, Home, Strong},
        message::{Custody, Refusal},
        replica::Command,
        roster::Portion,
        transaction::{Certified, Certify, MAX_WORK_BYTES, Prepare, Submission, Work},
    },
    runtime::{actors::replica::Running, blocking},
};

/// How long the home waits to get what another replica wants to give up.
const CUSTODY_WAIT: Duration = Duration::from_secs(10);

/// How long it waits to get what a transaction has read elsewhere.
const BASIS_WAIT: Duration = Duration::from_millis(500);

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

    pub(super) async fn prepare(
        &self,
        from: NodeId,
        Prepare { epoch, basis }: Prepare,
    ) -> Served<()> {
        (!self.is_paused(from)).then_some(()).ok_or(Refusal::Paused)?;
        self.at_home(epoch)?;
        timeout(BASIS_WAIT, self.until(|_, ledger| ledger.holds(&basis)))
            .await
            .map(drop)
            .map_err(|_| Refusal::NotReady)
    }

    pub(super) async fn certify(
        self: &Arc<Self>,
        from: NodeId,
        certify: Certify,
    ) -> Served<Certified> {
        let (epoch, malformed) =
            (certify.stamp.epoch, || Refusal::Malformed("that is no transaction".to_owned()));
        let (state, chunks) = (self.at_home(epoch)?.reader.state(), self.chunks.clone());
        (certify.work.size() <= MAX_WORK_BYTES as u64).then_some(()).ok_or_else(malformed)?;
        let encoded =
            self.gather(from, Vec::from_iter(certify.work.root().map(Body::from))).await?;
        let (submission, bodies) = blocking(move || {
            let work =
                codec::decode::<Work>(&chunks.read(&certify.work)?).map_err(|_| malformed())?;
            let submission = Some(Submission(from, certify, work.into()))
                .filter(Submission::is_well_formed)
                .ok_or_else(malformed)?;
            // The bodies of one that is invalid need not come, and what they were derived from may be nowhere.
            let has_bodies =
                submission.2.bodies().next().is_some() && submission.precedent(&state)?.is_none();
            let invalid =
                has_bodies.then(|| submission.2.validate(&state, |_| true)).transpose()?.flatten();
            let bodies = Vec::from_iter(
                submission.2.bodies().filter(|_| has_bodies && invalid.is_none()).map(Body::from),
            );
            Ok::<_, Refusal>((submission, bodies))
        })
        .await?;
        drop(encoded);
        let lease = self.gather(from, bodies).await?;
        let _writing = self.strong_writes.read().await;
        self.at_home(epoch)?
            .submit(Command::Certify(submission.into(), lease.is_some()), lease)
            .await?
            .certified
            .ok_or(Refusal::NotReady)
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
