//! Mutual exclusion, and what a holder sees. Each holder adds one to a counter.

use std::collections::BTreeMap;

use crate::trace::{Promise, Trace};

/// One lock, with the counter that it guards.
#[derive(Default)]
pub struct Guarded {
    /// The machine of each holder, by its number.
    holders: BTreeMap<u64, usize>,
    /// The last count whose write has succeeded, and the machine that it was written on.
    last: (u64, usize),
    /// The last count that no power cut can undo.
    durable: u64,
    /// The highest count that anyone has tried to write.
    highest: u64,
    /// Whether an operator may have broken the lock. Its last owner may then go on without knowing.
    pub may_be_broken: bool,
}

impl Guarded {
    pub fn enter(&mut self, holder: u64, machine: usize, trace: &Trace) {
        let detail =
            format_args!("n{machine} has a lock that is held on {:?}", self.holders.values());
        trace.require(
            self.holders.is_empty() || self.may_be_broken,
            Promise::MutualExclusion,
            detail,
        );
        self.holders.insert(holder, machine);
        if machine != self.last.1 {
            self.durable = self.last.0;
            trace.reach("lock handed on");
        }
    }

    pub fn leave(&mut self, holder: u64) {
        self.holders.remove(&holder);
    }

    /// Checks the `count` that a holder has read, or that is left at the end.
    pub fn check_read(&self, count: u64, trace: &Trace) {
        let detail = format_args!("a holder reads {count} after {:?}", self.last);
        trace.require(count >= self.last.0 || self.may_be_broken, Promise::HolderSeesAll, detail);
        trace.require(count <= self.highest, Promise::Integrity, "nobody has counted that far");
    }

    pub fn begin_write(&mut self, count: u64) {
        self.highest = self.highest.max(count);
    }

    pub fn note_written(&mut self, count: u64, machine: usize, is_synced: bool) {
        self.last = (count, machine);
        if is_synced {
            self.durable = count;
        }
    }

    pub fn note_exit(&mut self, machine: usize) {
        self.holders.retain(|_, it| *it != machine);
    }

    pub fn note_power_cut(&mut self, machine: usize) {
        if machine == self.last.1 {
            self.last.0 = self.durable;
        }
    }
}
