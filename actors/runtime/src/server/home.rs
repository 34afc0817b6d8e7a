//! What only a volume's home answers.

use std::{sync::Arc, time::Duration};

use pawl_protocol::{
    home::{Decision, Home, Strong},
    membership::ReplicaScope,
    message::{ConfirmHeld, Refusal},
    planted::Bug,
    replica::Command,
    transaction::{Certified, Certify, MAX_WORK_BYTES, Prepare, Submission, Work},
};
use pawl_storage::{
    codec,
    model::{Body, Interest, NodeId, Vector},
};
use tokio::time::timeout;

use super::{Served, Server};
use crate::{replica::Running, tasks::threads::blocking};

/// How long the home waits to get what another replica wants to give up.
const CONFIRM_WAIT: Duration = Duration::from_secs(10);

/// How long the home waits to get what a transaction has read elsewhere.
const BASIS_WAIT: Duration = Duration::from_millis(500);

impl Server {
    /// Serves a strong read. A strong write is planned inside the replica's commit, so that nothing can come between.
    pub async fn decide(self: &Arc<Self>, from: NodeId, strong: Strong) -> Served<Decision> {
        let Strong { epoch, read, write } = strong;
        let running = self.at_home(epoch)?;
        let Some(write) = write else {
            return Ok(Decision { reading: self.read(read).await?, minted: Ok(None) });
        };
        read.admit(&running.reader.knowledge(), &running.notice.members)?;
        let lease = self.gather(from, write.bodies()).await?;
        let _writing = self.strong_writes.read().await;
        let command = Command::Decide((read, *write).into());
        self.at_home(epoch)?.submit(command, lease).await?.decision.ok_or(Refusal::NotReady)
    }

    /// Waits a moment for the home to hold what a transaction has read elsewhere.
    pub async fn prepare(&self, from: NodeId, prepare: Prepare) -> Served<()> {
        if self.peers.is_paused(from) {
            return Err(Refusal::Paused);
        }
        self.at_home(prepare.epoch)?;
        let held = self.replica.until_holds(&prepare.basis);
        timeout(BASIS_WAIT, held).await.map_err(|_| Refusal::NotReady)
    }

    /// Fetches a transaction's work and bodies from `from`, and commits the transaction if it is valid.
    pub async fn certify(self: &Arc<Self>, from: NodeId, certify: Certify) -> Served<Certified> {
        let epoch = certify.stamp.epoch;
        let malformed = || Refusal::Malformed("that is no transaction".to_owned());
        let state = self.at_home(epoch)?.reader.state();
        let chunks = self.chunks.clone();
        if certify.work.size() > MAX_WORK_BYTES as u64 {
            return Err(malformed());
        }
        let encoded =
            self.gather(from, Vec::from_iter(certify.work.root().map(Body::from))).await?;
        let (submission, bodies) = blocking(move || {
            let work =
                codec::decode::<Work>(&chunks.read(&certify.work)?).map_err(|_| malformed())?;
            let submission = Submission(from, certify, work.into());
            if !submission.is_well_formed() {
                return Err(malformed());
            }
            // An invalid transaction's bodies need not come, and what they were derived from may be nowhere.
            let Submission(_, _, work) = &submission;
            let needs_bodies = work.bodies().next().is_some()
                && submission.earlier_outcome(&state)?.is_none()
                && work.validate(&state, |_| true)?.is_none();
            let bodies =
                if needs_bodies { work.bodies().map(Body::from).collect() } else { vec![] };
            Ok::<_, Refusal>((submission, bodies))
        })
        .await?;
        drop(encoded);
        let lease = self.gather(from, bodies).await?;
        let _writing = self.strong_writes.read().await;
        let command = Command::Certify(submission.into(), lease.is_some());
        self.at_home(epoch)?.submit(command, lease).await?.certified.ok_or(Refusal::NotReady)
    }

    /// Stops being the home, and returns the record that makes `successor` the home.
    pub async fn resign(&self, successor: NodeId) -> Served<Home> {
        let _no_writes = self.strong_writes.write().await;
        let running = self.at_home(0)?;
        let home = self.home.borrow().clone();
        self.home.send_replace(home.next(successor, Vector::default()));
        // Commands are committed in order, so any write whose caller has left is in by the end of this one.
        running.submit(Command::Collect, None).await?;
        if Bug::InheritNothing.is_planted() {
            return Ok(home.next(successor, Vector::default()));
        }
        Ok(home.next(successor, running.reader.knowledge().frontier()))
    }

    /// Succeeds once the home holds `vector`, so that another replica may give it up.
    pub async fn confirm_held(&self, ConfirmHeld(vector): ConfirmHeld) -> Served<()> {
        let held = self.replica.until_holds(&vector);
        timeout(CONFIRM_WAIT, held).await.map_err(|_| Refusal::Late)?;
        // A replica that is giving up anything itself is about to hear that it is the home, and cannot be relied on.
        let members = self.at_home(0)?.notice.members;
        let keeps_all = members.scope == ReplicaScope::FULL && members.open == Interest::All;
        if keeps_all { Ok(()) } else { Err(Refusal::NotHeld) }
    }

    /// The running replica, if this node may act as the home for a caller who knows of `epoch`.
    fn at_home(&self, epoch: u64) -> Served<Running> {
        let running = self.replica.running()?;
        let admitted = self.home.borrow().admit(self.me, &running.reader.knowledge(), epoch);
        admitted.map(|()| running)
    }
}
