//! Room that is set aside, and given up when another program fills the disk. Reading and deleting then go on, both of which write.

use std::{fs::File, io, path::Path};

use rustix::fs::{FallocateFlags, fallocate, fstatvfs};

use crate::backend::Room;

/// Its size, unless that is more than a 64th of the disk.
const SIZE: u64 = 16 << 20;

pub struct Ballast(File);

impl Ballast {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let ballast = Self(
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(directory.join("ballast"))?,
        );
        ballast.release_if_needed();
        Ok(ballast)
    }

    pub fn release_if_needed(&self) {
        if self.measure().is_ok_and(|(size, Room { available, .. })| available < size / 2) {
            self.0.set_len(0).ok();
        }
    }

    /// Takes its room, if there is plenty.
    pub fn renew(&self) {
        if let Ok((size, Room { available, .. })) = self.measure()
            && available > 8 * size
            && self.0.metadata().is_ok_and(|file| file.len() < size)
        {
            fallocate(&self.0, FallocateFlags::empty(), 0, size).ok();
        }
    }

    /// Metadata stops growing while there is still room for what deletes write, and later than chunks do.
    pub fn room(&self) -> io::Result<Room> {
        self.measure()
            .map(|(size, room)| Room { available: room.available.saturating_sub(4 * size), ..room })
    }

    fn measure(&self) -> io::Result<(u64, Room)> {
        let room = Room::of(&fstatvfs(&self.0)?);
        Ok((SIZE.min(room.total / 64), room))
    }
}
