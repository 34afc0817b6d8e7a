//! A store's reserve of free space. Deleting and compacting both write, and must work on a full disk.
//!
//! Pawl's own writes stop short of the reserve, but another program's do not. So a part of the reserve is allocated to a file, the
//! *ballast*, which shrinks when the disk is full.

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

use super::{fill_detector::FillDetector, footprint::Footprint};
use crate::backend::Room;

/// The ballast of an empty store, unless that is more than a 64th of the disk.
const BASE: u64 = 16 << 20;
/// The longest wait for another program to stop filling the disk.
const STEADY_WAIT: Duration = Duration::from_secs(5);
const STEADY_POLL: Duration = Duration::from_millis(20);

pub struct Ballast {
    file: File,
    base: u64,
    /// How much the file has beyond `base`.
    extra: AtomicU64,
    footprint: Mutex<Footprint>,
    fill: Mutex<FillDetector>,
}

impl Ballast {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let path = directory.join("ballast");
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let base = BASE.min(Room::of(&fstatvfs(&file)?).total / 64);
        let fill = Mutex::new(FillDetector::new(base / 8));
        let ballast = Self { file, base, extra: 0.into(), footprint: Mutex::default(), fill };
        // fjall may compact as it opens, before the size of the store is known.
        ballast.release_extra();
        ballast.release_if_needed();
        Ok(ballast)
    }

    /// The free space that any store needs for its next few commits.
    pub fn base(&self) -> u64 {
        self.base
    }

    /// The size and the free space of the whole disk.
    pub fn disk(&self) -> io::Result<Room> {
        Ok(Room::of(&fstatvfs(&self.file)?))
    }

    pub fn footprint(&self) -> Footprint {
        *self.footprint.lock()
    }

    pub fn set_footprint(&self, footprint: Footprint) {
        *self.footprint.lock() = footprint;
    }

    /// The part of the reserve that grows with the store, less what the ballast file already holds.
    pub fn reserve(&self) -> u64 {
        self.footprint().to_delete().saturating_sub(self.extra.load(Relaxed))
    }

    /// Whether nothing is filling the disk quickly.
    pub fn is_steady(&self) -> bool {
        let Ok(Room { available, .. }) = self.disk() else { return true };
        self.fill.lock().is_steady(available, Instant::now())
    }

    /// Waits until the free space is steady, for a few seconds at most.
    pub fn await_steady(&self) {
        let start = Instant::now();
        while !self.is_steady() && start.elapsed() < STEADY_WAIT {
            thread::sleep(STEADY_POLL);
        }
    }

    /// Waits until the free space is steady, and then shrinks the file by as much as the store needs.
    pub fn release_if_needed(&self) {
        if self.size() > self.affordable_size() {
            self.await_steady();
            self.shrink_to(self.affordable_size());
        }
    }

    /// Like [`release_if_needed`](Self::release_if_needed), but does nothing if it would have to wait.
    pub fn release_if_steady(&self) {
        if self.is_steady() {
            self.shrink_to(self.affordable_size());
        }
    }

    /// Waits until the free space is steady, and then frees the room that is held for a copy of the tables.
    pub fn release_extra(&self) {
        if self.size() > self.base {
            self.await_steady();
        }
        self.shrink_to(self.base);
    }

    /// Shrinks the file until `bytes` are free. If the whole file is not enough, leaves it alone and returns false.
    pub fn make_free(&self, bytes: u64) -> bool {
        let missing = bytes.saturating_sub(self.disk().map_or(0, |disk| disk.available));
        let Some(size) = self.size().checked_sub(missing) else { return false };
        self.shrink_to(size);
        true
    }

    /// The most that the file may keep, given the free space.
    fn affordable_size(&self) -> u64 {
        match self.disk().map(|disk| disk.available) {
            Ok(available) if available < self.base / 2 => 0,
            Ok(available) if available < self.base + self.footprint().to_compact() => self.base,
            _ => u64::MAX,
        }
    }

    /// Grows the file again if the disk has plenty of room. Once the disk is 3/4 full, it also covers a copy of the tables.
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
