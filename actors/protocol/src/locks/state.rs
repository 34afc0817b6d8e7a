//! What one node knows and does about one lock. All times are uptimes.

use std::{collections::BTreeMap, time::Duration};

use pawl_storage::model::{Epoch, LockMode, NodeId, Ownership};

use super::{
    LEASE,
    queue::{Asker, LockUser, Queue, Want},
};
use crate::planted::Bug;

/// How long a record is trusted without reading it again. Only a break can change an owner's record behind its back.
const TRUSTED: Duration = Duration::from_secs(1);

/// The owner counts a lease as this much longer than its reader does, since their clocks may run at different rates.
const DRIFT: Duration = Duration::from_millis(100);

/// What a replica has of a lock's record.
#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// The file has no record, and so belongs to the home.
    Unowned,
    /// It has this one.
    Owned(Ownership),
    /// The file has no name, so no record of it can be written. Its last owner may still have it locked.
    Gone(Option<NodeId>),
}

/// What a request must do next.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// It has the lock, or its lease is renewed.
    Done,
    /// Read the record, and [adopt](LockState::adopt) it.
    Read,
    /// Wait for something that is under way.
    Wait,
    /// Wait for a holder, or give up.
    Blocked,
    /// Give up, and release the shared lock that another upgrade waits for.
    GiveWay,
    /// Ask this owner.
    Ask(NodeId),
    /// Have the home make this node the owner.
    Claim,
    /// Recall the leases that these nodes have in this epoch. Each comes with its end.
    Recall(Epoch, BTreeMap<NodeId, Duration>),
    /// Write this record, and then [end the change](LockState::end_change).
    Write(Box<Ownership>),
}

struct Holder {
    ticket: u64,
    user: LockUser,
    process: u32,
}

/// One lock on one node.
pub struct LockState {
    me: NodeId,
    record: Record,
    /// When the record was read, unless it may have changed since.
    read_at: Option<Duration>,
    /// Whether this node is writing the record. Nothing is granted meanwhile.
    is_changing: bool,
    /// The [tenure](Ownership::tenure_of) under which the holders have the lock.
    tenure: Option<Epoch>,
    holders: Vec<Holder>,
    /// Whether a holder has had it exclusively since there last was none. Programs that share memory through a file turn an
    /// exclusive lock into a shared one, and no other user can share that memory.
    is_exclusive: bool,
    queue: Queue,
    /// As the owner: when each reader's lease ends.
    leases: BTreeMap<NodeId, Duration>,
    /// As a reader: when its own lease ends.
    lease_end: Duration,
    /// As a reader: the last epoch in which its lease was recalled.
    recalled: Option<Epoch>,
}

impl LockState {
    /// The state of a lock whose record the node `me` has not read yet.
    pub fn new(me: NodeId) -> Self {
        Self {
            me,
            record: Record::Unowned,
            read_at: None,
            is_changing: false,
            tenure: None,
            holders: Vec::new(),
            is_exclusive: false,
            queue: Queue::default(),
            leases: BTreeMap::new(),
            lease_end: Duration::ZERO,
            recalled: None,
        }
    }

    /// The record as it was last read.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// The record, if there is one.
    pub fn ownership(&self) -> Option<&Ownership> {
        if let Record::Owned(ownership) = &self.record { Some(ownership) } else { None }
    }

    fn own_record(&self) -> Option<&Ownership> {
        self.ownership().filter(|it| it.owner == self.me && self.read_at.is_some())
    }

    /// Whether the record must be read before it is relied on.
    pub fn needs_reading(&self, now: Duration) -> bool {
        self.read_at.is_none_or(|at| now >= at + TRUSTED)
    }

    /// Notes that the record could not be read. An owner stays one, since nothing but a break can have changed that.
    /// Returns whether the record at hand will do.
    pub fn keep_record(&mut self, now: Duration) -> bool {
        self.read_at = self.read_at.map(|_| now);
        self.read_at.is_some()
    }

    /// Takes in a `record` that is no older than the last. Returns whether a new tenure has begun.
    pub fn adopt(&mut self, record: Record, now: Duration) -> bool {
        self.read_at = Some(now);
        let was_owner = self.ownership().is_some_and(|it| it.owner == self.me);
        let ownership = match record {
            Record::Owned(ownership) => ownership,
            Record::Gone(_) if matches!(self.record, Record::Gone(_)) => return false,
            Record::Gone(last) => {
                let last = last.or(self.ownership().map(|it| it.owner));
                self.record = Record::Gone(last.filter(|&node| node != self.me));
                return false;
            }
            Record::Unowned => {
                self.record = record;
                return false;
            }
        };
        let tenure = ownership.tenure_of(self.me);
        let is_new = tenure != self.tenure;
        // Holders without a tenure are from before a restart, or from before the file had a name.
        if tenure.is_none() || (is_new && self.tenure.is_some()) {
            self.holders.clear();
            self.is_exclusive = false;
        }
        self.tenure = tenure;
        if ownership.owner != self.me {
            self.queue.keep_only_local();
            self.leases.clear();
        } else {
            if !was_owner {
                self.queue.import(&ownership.queue, now);
            }
            self.leases.retain(|reader, _| ownership.readers.contains_key(reader));
            // An earlier process of this node may just have renewed the lease.
            for &reader in ownership.readers.keys() {
                self.leases.entry(reader).or_insert(now + LEASE + DRIFT);
            }
        }
        self.record = Record::Owned(ownership);
        is_new
    }

    /// Notes that the last owner of a removed file no longer has it locked, or has left the cluster.
    pub fn forget_last_owner(&mut self) {
        if let Record::Gone(last) = &mut self.record {
            *last = None;
        }
    }

    /// Queues `want` unless it is queued, and says what it must do next. `recalled` is as another node's [`Ask`](super::Ask) has it.
    pub fn step(&mut self, want: &Want, recalled: Option<Epoch>, now: Duration) -> Step {
        if self.is_changing {
            self.queue.join(*want, now);
            return Step::Wait;
        } else if self.needs_reading(now) {
            self.queue.join(*want, now);
            return Step::Read;
        }
        let elsewhere = match &self.record {
            Record::Unowned => Some(Step::Claim),
            Record::Owned(it) if it.owner != self.me => Some(Step::Ask(it.owner)),
            Record::Gone(Some(last)) if !matches!(want.asker, Asker::Node(_)) => {
                Some(Step::Ask(*last))
            }
            Record::Owned(_) | Record::Gone(_) => None,
        };
        if let (Asker::Node(_), Some(step)) = (want.asker, &elsewhere) {
            return step.clone();
        } else if !self.queue.join(*want, now) {
            return Step::Blocked;
        }
        if let Some(rival) = self.queue.rival_of(want) {
            return if want.waits && !rival.waits { Step::Blocked } else { Step::GiveWay };
        }
        let is_own = |holder: &Holder| matches!(want.asker, Asker::Local { user, .. } if user == holder.user);
        let needs_all = want.mode == LockMode::Exclusive || self.is_exclusive;
        let is_ignored = matches!(want.asker, Asker::Node(_)) && Bug::HandOnHeldLocks.is_planted();
        if needs_all && !self.holders.iter().all(is_own) && !is_ignored {
            return Step::Blocked;
        } else if !self.queue.is_turn_of(want, self.holders.iter().any(is_own), now) {
            let is_free = elsewhere.is_none() && self.leases.is_empty();
            return if is_free { Step::Wait } else { Step::Blocked };
        }
        match elsewhere {
            Some(_) if want.mode == LockMode::Shared && self.has_lease(now) => self.take(want),
            Some(step) => step,
            None => self.step_as_owner(want, recalled, now),
        }
    }

    /// It is the turn of `want`, and no holder on this node is in its way.
    fn step_as_owner(&mut self, want: &Want, recalled: Option<Epoch>, now: Duration) -> Step {
        let Some(record) = self.own_record().cloned() else { return self.take(want) };
        let mut others = self.leases.clone();
        others.retain(|&reader, _| want.asker != Asker::Node(reader));
        if want.mode == LockMode::Exclusive
            && !others.is_empty()
            && !Bug::IgnoreReaders.is_planted()
        {
            return Step::Recall(record.epoch, others);
        }
        let Asker::Node(node) = want.asker else { return self.take(want) };
        let mut next = record.next();
        let tenure = record.tenure_of(node);
        if want.mode == LockMode::Exclusive {
            next.readers.clear();
            next.owner = node;
            next.since = tenure.unwrap_or(next.epoch);
            next.queue = self.queue.export(self.me, node);
        } else {
            self.leases.insert(node, now + LEASE + DRIFT);
            if tenure.is_some() && recalled < Some(record.epoch) {
                return self.take(want);
            }
            next.readers.insert(node, tenure.unwrap_or(next.epoch));
        }
        self.queue.leave(want);
        self.is_changing = true;
        Step::Write(next.into())
    }

    fn take(&mut self, want: &Want) -> Step {
        self.queue.leave(want);
        self.restore(want);
        Step::Done
    }

    /// Makes a holder of `want` without any check, since it had the lock before the node restarted.
    pub fn restore(&mut self, want: &Want) {
        if let Asker::Local { ticket, user, process } = want.asker {
            self.holders.push(Holder { ticket, user, process });
            self.is_exclusive |= want.mode == LockMode::Exclusive;
        }
    }

    /// Takes `want` out of the queue, and returns whether it was there.
    pub fn withdraw(&mut self, want: &Want) -> bool {
        self.queue.leave(want)
    }

    /// Whether the request with `ticket` has the lock. It loses that by a break, or when its lease is not renewed.
    pub fn is_held_by(&self, ticket: u64) -> bool {
        self.holders.iter().any(|holder| holder.ticket == ticket)
    }

    /// Ends the lock of the request with `ticket`.
    pub fn release(&mut self, ticket: u64) {
        self.holders.retain(|holder| holder.ticket != ticket);
        self.is_exclusive &= !self.holders.is_empty();
    }

    /// How the lock is held on this node, if it is.
    pub fn mode(&self) -> Option<LockMode> {
        let mode = if self.is_exclusive { LockMode::Exclusive } else { LockMode::Shared };
        (!self.holders.is_empty()).then_some(mode)
    }

    /// The processes that hold it.
    pub fn holders(&self) -> impl Iterator<Item = u32> {
        self.holders.iter().map(|holder| holder.process)
    }

    /// The processes that wait for it, each with the time when it began.
    pub fn waiters(&self) -> impl Iterator<Item = (u32, Duration)> {
        self.queue.local()
    }

    fn has_lease(&self, now: Duration) -> bool {
        let is_reader =
            |it: &Ownership| it.readers.contains_key(&self.me) && self.recalled < Some(it.epoch);
        now < self.lease_end && self.ownership().is_some_and(is_reader)
    }

    /// The last epoch in which this node's lease was recalled.
    pub fn recalled(&self) -> Option<Epoch> {
        self.recalled
    }

    /// Notes that the owner has granted a request for a lease that was `sent` then.
    pub fn extend_lease(&mut self, sent: Duration) {
        self.lease_end = self.lease_end.max(sent + LEASE);
    }

    /// The owner to ask, if this node has a lease that its holders need renewed.
    pub fn renewal_due(&self, now: Duration) -> Option<NodeId> {
        let owner = self.ownership().map(|it| it.owner).filter(|&owner| owner != self.me)?;
        (!self.holders.is_empty() && self.lease_end < now + LEASE * 2 / 3).then_some(owner)
    }

    /// Takes no new shared lock under the lease of `epoch`. Returns whether none is held either.
    pub fn recall(&mut self, epoch: Epoch) -> bool {
        self.recalled = self.recalled.max(Some(epoch));
        self.holders.is_empty()
    }

    /// Begins a change that ends the leases in `ended`, each given with the end that it had at its recall. One that has been
    /// renewed since stays. Returns the record to write, if any.
    pub fn drop_readers(
        &mut self,
        epoch: Epoch,
        ended: &BTreeMap<NodeId, Duration>,
    ) -> Option<Ownership> {
        let record = self.own_record().filter(|it| it.epoch == epoch && !self.is_changing)?;
        let mut next = record.next();
        next.readers
            .retain(|it, _| !ended.contains_key(it) || ended.get(it) != self.leases.get(it));
        self.is_changing = next.readers.len() < record.readers.len();
        self.is_changing.then_some(next)
    }

    /// The leases that this node has granted, each with its end.
    pub fn leases(&self) -> &BTreeMap<NodeId, Duration> {
        &self.leases
    }

    /// Begins a change that makes `heir` the owner, if this node is the owner and nobody has or wants the lock here.
    /// Returns the record to write.
    pub fn give_to(&mut self, heir: NodeId) -> Option<Ownership> {
        let is_idle = self.holders.is_empty() && self.waiters().next().is_none();
        let record = self.own_record().filter(|_| is_idle && !self.is_changing)?;
        let mut next = record.next();
        next.owner = heir;
        next.since = next.readers.remove(&heir).unwrap_or(next.epoch);
        self.is_changing = true;
        Some(next)
    }

    /// Ends a change. Whether or not its record was written, that must be read again.
    pub fn end_change(&mut self) {
        self.is_changing = false;
        self.read_at = None;
    }
}
