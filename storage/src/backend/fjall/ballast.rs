//! A store's reserve of free space, so that it can always delete and compact, both of which write.
//!
//! Pawl's own writes stop short of the reserve. Another program's do not, so a part of it is allocated to a file, the *ballast*,
//! which is given up when the disk is full.

use std::{
    fs::File,
    io,
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate, fstatvfs};

use super::{drain::Drain, footprint::Footprint};
use crate::backend::Room;

/// The ballast of an empty store, unless that is more than a 64th of the disk.
const BASE: u64 = 16 << 20;
/// The longest wait for another program to stop filling the disk.
const DRAIN_WAIT: Duration = Duration::from_secs(5);
const DRAIN_POLL: Duration = Duration::from_millis(20);

pub struct Ballast {
    file: File,
    base: u64,
    /// How much the file has beyond `base`.
    extra: AtomicU64,
    footprint: Mutex<Footprint>,
    drain: Mutex<Drain>,
}

impl Ballast {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let path = directory.join("ballast");
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let base = BASE.min(Room::of(&fstatvfs(&file)?).total / 64);
        let drain = Mutex::new(Drain::new(base / 8));
        let ballast =
            Self { file, base, extra: AtomicU64::new(0), footprint: Mutex::default(), drain };
        // fjall may compact as it opens, before the size of the store is known.
        ballast.release_extra();
        ballast.release_if_needed();
        Ok(ballast)
    }

    /// The free space that any store needs for its next few commits.
    pub fn base(&self) -> u64 {
        self.base
    }

    /// The whole disk.
    pub fn disk(&self) -> io::Result<Room> {
        Ok(Room::of(&fstatvfs(&self.file)?))
    }

    pub fn footprint(&self) -> Footprint {
        *self.footprint.lock()
    }

    pub fn set_footprint(&self, footprint: Footprint) {
        *self.footprint.lock() = footprint;
    }

    /// The part of the reserve that grows with the store, less what the file holds of it.
    pub fn reserve(&self) -> u64 {
        self.footprint().to_delete().saturating_sub(self.extra.load(Relaxed))
    }

    /// Whether nothing is filling the disk quickly.
    pub fn is_steady(&self) -> bool {
        let Ok(Room { available, .. }) = self.disk() else { return true };
        self.drain.lock().is_steady(available, Instant::now())
    }

    /// Waits a few seconds at most for that.
    pub fn await_steady(&self) {
        let start = Instant::now();
        while !self.is_steady() && start.elapsed() < DRAIN_WAIT {
            thread::sleep(DRAIN_POLL);
        }
    }

    /// Gives up as much as the store needs now, once the free space is steady.
    pub fn release_if_needed(&self) {
        if self.size() > self.affordable_size() {
            self.await_steady();
            self.shrink_to(self.affordable_size());
        }
    }

    /// The same, but it gives up nothing if it would have to wait.
    pub fn release_if_steady(&self) {
        if self.is_steady() {
            self.shrink_to(self.affordable_size());
        }
    }

    /// Gives up what it holds for a copy of the tables, once the free space is steady.
    pub fn release_extra(&self) {
        if self.size() > self.base {
            self.await_steady();
        }
        self.shrink_to(self.base);
    }

    /// Gives up as much as it takes for `bytes` to be free. If all of it would not do, it keeps all, and returns false.
    pub fn make_free(&self, bytes: u64) -> bool {
        let missing = bytes.saturating_sub(self.disk().map_or(0, |disk| disk.available));
        self.size().checked_sub(missing).map(|size| self.shrink_to(size)).is_some()
    }

    /// The most that the file may keep, given the free space.
    fn affordable_size(&self) -> u64 {
        match self.disk().map(|disk| disk.available) {
            Ok(available) if available < self.base / 2 => 0,
            Ok(available) if available < self.base + self.footprint().to_compact() => self.base,
            _ => u64::MAX,
        }
    }

    /// Takes its room, if there is plenty. Once three quarters of the disk are used, that includes room for a copy of the tables.
    pub fn renew(&self) {
        let Ok(Room { total, available }) = self.disk() else { return };
        let footprint = self.footprint();
        let is_tight = available + self.extra.load(Relaxed) < total / 4;
        let wanted = self.base + if is_tight { footprint.tables } else { 0 };
        self.shrink_to(wanted);
        let can_spare_extra = available > 4 * self.base + footprint.tables + footprint.to_compact();
        let size = if can_spare_extra { wanted } else { self.base };
        let can_spare_base = self.size() >= self.base || available > 8 * self.base;
        if can_spare_base && self.size() < size {
            fallocate(&self.file, FallocateFlags::empty(), 0, size).ok();
            self.note_size();
        }
    }

    fn shrink_to(&self, size: u64) {
        if self.size() > size {
            self.file.set_len(size).ok();
        }
        self.note_size();
    }

    fn size(&self) -> u64 {
        self.file.metadata().map_or(0, |file| file.len())
    }

    fn note_size(&self) {
        self.extra.store(self.size().saturating_sub(self.base), Relaxed);
    }
}
