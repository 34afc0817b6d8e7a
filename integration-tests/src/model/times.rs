//! Which times a call has changed, anywhere in a tree.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread,
};

use rustix::time::{ClockId, clock_gettime};

/// Seconds and nanoseconds.
type Time = (i64, i64);

/// What has happened to the times of one file.
#[derive(Debug, PartialEq)]
pub enum TimeChange {
    /// The file is new.
    Created,
    /// Only `ctime` has changed.
    Changed,
    /// Both `mtime` and `ctime` have.
    Modified,
}

/// The `mtime` and `ctime` of each inode number, as last seen.
#[derive(Default)]
pub struct TimeWatch(BTreeMap<u64, (Time, Time)>);

impl TimeWatch {
    /// The paths under `root` whose times have changed since the last look, which may have been through another mount.
    pub fn look(&mut self, root: &Path) -> BTreeMap<PathBuf, TimeChange> {
        let before = std::mem::take(&mut self.0);
        let mut changes = BTreeMap::new();
        let mut paths = vec![PathBuf::new()];
        while let Some(path) = paths.pop() {
            let stat = fs::symlink_metadata(root.join(&path)).unwrap();
            if stat.is_dir() {
                paths.extend(
                    fs::read_dir(root.join(&path))
                        .unwrap()
                        .map(|entry| path.join(entry.unwrap().file_name())),
                );
            }
            let (modified, changed) =
                ((stat.mtime(), stat.mtime_nsec()), (stat.ctime(), stat.ctime_nsec()));
            self.0.insert(stat.ino(), (modified, changed));
            let change = match before.get(&stat.ino()) {
                None => TimeChange::Created,
                Some(&old) if old == (modified, changed) => continue,
                Some(&(_, old)) if old >= changed => {
                    panic!("the ctime of {path:?} has not advanced from {old:?}: {stat:?}")
                }
                Some(&(old, _)) if old == modified => TimeChange::Changed,
                Some(_) => TimeChange::Modified,
            };
            changes.insert(path, change);
        }
        changes
    }

    /// Waits until a change would get a later time, even on a file system whose clock moves in ticks.
    pub fn await_tick(&self) {
        let latest = self.0.values().map(|(_, changed)| *changed).max();
        let now =
            || Some(clock_gettime(ClockId::RealtimeCoarse)).map(|now| (now.tv_sec, now.tv_nsec));
        while now() <= latest {
            thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}
