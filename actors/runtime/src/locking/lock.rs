//! One key on this node.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use pawl_protocol::locks::{LockState, Record};
use pawl_storage::model::{LockKey, NodeId, Path, Vector};
use tokio::sync::Notify;

use crate::env::uptime;

pub struct Lock {
    pub key: LockKey,
    /// It is locked before `notes`.
    pub state: Mutex<LockState>,
    pub notes: Mutex<Notes>,
    /// Notified when a request may be able to go on.
    pub changed: Notify,
    /// Held while the record is read or written, so that no read overtakes a later one.
    pub record_turn: tokio::sync::Mutex<()>,
}

/// What the node remembers of a key, besides its state.
#[derive(Default)]
pub struct Notes {
    /// The update that wrote the record and, if the file is gone, those that removed it.
    pub version: Vector,
    /// Where the file was when the record was read.
    pub path: Option<Path>,
    /// What the holders before this tenure have written.
    pub inherited: Vector,
    /// What holders have written in this tenure that no entity's view has.
    pub written: Vector,
    /// Covers such writes from before the node's start.
    pub before_start: Vector,
    /// Counts the tenures.
    pub tenure: u64,
    /// The mount that has last caught up in this tenure.
    pub last_mount: Option<u64>,
    /// Whether this node has looked for other files at the file's name.
    pub has_sought_rivals: bool,
    /// Of a name: the files that each holder has it for, by the holder's ticket.
    pub tied: BTreeMap<u64, Vec<Arc<Lock>>>,
    pub last_used: Duration,
    /// The last other node that has asked for ownership, and when.
    pub last_asker: Option<(NodeId, Duration)>,
    pub absence: Option<Absence>,
}

/// The requests that have failed or are waiting because a node does not answer.
pub struct Absence {
    pub node: NodeId,
    pub first_refused: Duration,
    pub last_refused: Duration,
    /// The last few processes that have asked.
    pub processes: BTreeSet<u32>,
}

impl Lock {
    pub fn new(key: LockKey, me: NodeId) -> Self {
        Self {
            key,
            state: Mutex::new(LockState::new(me)),
            notes: Mutex::new(Notes { last_used: uptime(), ..Notes::default() }),
            changed: Notify::new(),
            record_turn: tokio::sync::Mutex::default(),
        }
    }

    /// Whether nothing is using `lock`, and nobody has a lease from it.
    pub fn is_forgettable(lock: &Arc<Self>) -> bool {
        Arc::strong_count(lock) == 1 && lock.state.lock().leases().is_empty()
    }

    pub fn is_gone(&self) -> bool {
        matches!(self.state.lock().record(), Record::Gone(_))
    }

    /// Takes a name from the holders whose files have been removed.
    pub fn release_untied(&self) {
        let tied = self.notes.lock().tied.clone();
        for (ticket, _) in tied.into_iter().filter(|(_, files)| files.iter().all(|it| it.is_gone()))
        {
            self.state.lock().release(ticket);
            self.notes.lock().tied.remove(&ticket);
            self.changed.notify_waiters();
        }
    }

    pub fn idle_for(&self) -> Duration {
        uptime().saturating_sub(self.notes.lock().last_used)
    }

    /// Notes that `process` cannot get the lock because `node` does not answer.
    pub fn note_absence(&self, node: NodeId, process: u32) {
        const MAX_PROCESSES: usize = 8;
        let now = uptime();
        let mut notes = self.notes.lock();
        let absence = notes.absence.get_or_insert_with(|| Absence {
            node,
            first_refused: now,
            last_refused: now,
            processes: BTreeSet::new(),
        });
        (absence.node, absence.last_refused) = (node, now);
        absence.processes.insert(process);
        if absence.processes.len() > MAX_PROCESSES {
            absence.processes.pop_first();
        }
    }
}
