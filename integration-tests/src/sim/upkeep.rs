//! What a node does at intervals: collecting, probing, and draining its outbox.

use std::{rc::Rc, time::Duration};

use pawl_actors::protocol::{
    acknowledgement::is_kept,
    client::Client,
    message::{Holders, Probe, Release},
    reading::{Read, Wanted},
    replica::Command,
};
use pawl_storage::{model::Interest, replica::Retention};

use super::{
    Bug,
    node::{Node, VOLUME},
};

impl Node {
    pub async fn collect(self: &Rc<Self>) {
        self.submit(Command::Collect).ok();
        if self.world.undoes
            && (!self.world.remembers.get() || self.world.has_bug(Bug::ExpireEarly))
            && self.state().is_ok_and(|state| state.history_bytes() > 0)
        {
            let bytes = if self.world.troubled.get() { 8 << 10 } else { 0 };
            self.submit(Command::Expire(Retention { age: Duration::MAX, bytes })).ok();
        }
        self.checkpoints.borrow_mut().expire(self.world.now());
        if !self.is_running() {
            return;
        }
        let swept = self.chunks.sweep(|marks| {
            let bodies = self.client.borrow().roots();
            bodies.into_iter().try_for_each(|body| marks.keep_if_present(body))?;
            let mut others = self.machine().roster.borrow().clone();
            others.0.remove(&self.id());
            let is_safe = |ledger: &_, update: &_| {
                is_kept(ledger, &others, update) || self.world.has_bug(Bug::EvictUnsent)
            };
            if !self.lost_replicas().is_empty() {
                marks.expect_loss();
            }
            marks.keep_replica(VOLUME, &*self.machine().replica_disk, is_safe)
        });
        match swept {
            Ok(0) => {}
            Ok(_) => self.world.reach("chunks swept"),
            Err(pawl_storage::Error::DamagedChunk(_)) if self.rots() => {
                self.world.reach("sweep stopped by damage")
            }
            Err(error) => drop(self.fail(error)),
        }
    }

    pub async fn probe(self: &Rc<Self>) {
        let replicas = self.selector.borrow().order();
        let replica = replicas[self.world.below(replicas.len())];
        let start = self.world.now();
        let Ok((echo, _)) =
            self.call(replica, Probe { padded: false, sections: Interest::All }).await
        else {
            self.selector.borrow_mut().note(replica, false);
            return;
        };
        if self.selector.borrow_mut().measure(replica, self.world.now() - start, None).is_some() {
            self.world.reach("switch of replica");
        }
        echo.frontier
            .into_iter()
            .for_each(|it| self.freshness.borrow_mut().note(replica, start, Interest::All, it));
        for name in echo.horizons.into_iter().filter(|_| !self.world.has_bug(Bug::KeepHorizons)) {
            if self.client.borrow_mut().may_release(&name, self.world.now()) {
                self.call(replica, Release(name)).await.ok();
            }
        }
    }

    pub async fn collect_views(self: &Rc<Self>) {
        if self.change_client(Client::drop_ceilings).is_err() {
            return;
        }
        let asked = self.client.borrow().uncollected();
        let replicas = self.selector.borrow().order();
        let replica = replicas[self.world.below(replicas.len())];
        if !asked.is_empty()
            && let read = (Read { wanted: Wanted::Paths(Vec::new()), asked, horizon: None })
            && let Ok((reading, _)) = self.call(replica, read).await
        {
            // Where the node has no replica, its views' floors follow the others.
            let (heads, own) = (&reading.witness.heads, self.portion().interest);
            self.machine().seen.borrow_mut().join(&heads.beyond(&heads.among(&own)));
            if self.change_client(|it| it.collect(replica, &reading.witness)).is_ok_and(|n| n > 0) {
                self.world.reach("view entries collected");
            }
        }
    }

    pub async fn condense_causes(self: &Rc<Self>) {
        let replicas = self.selector.borrow().order();
        if let Ok(asked) = self.state().map(|state| state.ledger.causes().clone())
            && !asked.is_empty()
            && let read = (Read { wanted: Wanted::Paths(Vec::new()), asked, horizon: None })
            && let Ok((reading, _)) =
                self.call(replicas[self.world.below(replicas.len())], read).await
        {
            self.submit(Command::Condense(reading.witness)).ok();
        }
    }

    pub async fn run_errands(self: &Rc<Self>) {
        let (of, mut reachable) = (self.client.borrow().outbox().vector(), Vec::new());
        let replicas = self.selector.borrow().order();
        for replica in replicas.into_iter().filter(|_| !of.is_empty()) {
            if let Ok((holding, _)) =
                self.call(replica, Holders { of: of.clone(), copies: 0 }).await
            {
                self.note_holders(replica, &of, &holding);
                reachable.push(replica);
            }
        }
        let lanes = self.client.borrow().outbox().lanes();
        for (entity, section) in lanes {
            for &replica in &reachable {
                let errand =
                    self.client.borrow().outbox().errand((&entity, section), replica, &reachable);
                if let Some(last) = errand
                    && self.hand_over(&entity, replica, &last).await
                {
                    self.world.reach("delivery by the courier");
                }
            }
        }
    }
}
