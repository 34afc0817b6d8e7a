//! Appends: a log has each acknowledged line once, and in its writer's order.

use std::collections::BTreeMap;

use crate::trace::{Promise, Trace};

/// How many lines one writer has got how far.
#[derive(Default)]
pub struct Writer {
    pub machine: usize,
    pub attempted: u64,
    pub published: u64,
    pub synced: u64,
}

/// The writers of one log, by their numbers.
#[derive(Default)]
pub struct Appends(pub BTreeMap<u64, Writer>);

/// The line that `writer` appends after `index` others.
pub fn line(writer: u64, index: u64) -> Vec<u8> {
    let padding = ".".repeat([0, 10, 100, 3000][((writer + index) % 4) as usize]);
    format!("{writer} {index} {padding}\n").into_bytes()
}

impl Appends {
    /// Checks that `log` consists of whole lines, and lacks none of a writer's before its last. Returns how many it has of each.
    pub fn check_read(&self, log: &[u8], trace: &Trace) -> BTreeMap<u64, u64> {
        let mut counts = BTreeMap::new();
        for read in log.split_inclusive(|&byte| byte == b'\n') {
            let text = String::from_utf8_lossy(read);
            let writer = text.split(' ').next().and_then(|it| it.parse().ok()).unwrap_or_default();
            let count = counts.entry(writer).or_default();
            let is_next = self.0.get(&writer).is_some_and(|it| *count < it.attempted)
                && read == line(writer, *count);
            let detail = format_args!("after {count} lines of {writer} comes {text:.20}");
            trace.require(is_next, Promise::AppendsMerge, detail);
            *count += 1;
        }
        counts
    }

    pub fn check_nothing_lost(&self, log: &[u8], trace: &Trace) {
        let counts = self.check_read(log, trace);
        for (number, Writer { published, .. }) in &self.0 {
            let count = counts.get(number).copied().unwrap_or_default();
            let detail = format_args!("the log has {count} of the {published} lines of {number}");
            trace.require(count >= *published, Promise::AppendsMerge, detail);
        }
    }

    pub fn note_power_cut(&mut self, machine: usize) {
        let hit = self.0.values_mut().filter(|it| it.machine == machine);
        hit.for_each(|writer| writer.published = writer.synced);
    }
}
