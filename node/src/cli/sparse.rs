//! Writing a new file with holes.

use std::{fs::File, io, os::unix::fs::FileExt};

/// A block of this size that has nothing but zeros is not written.
const BLOCK: usize = 4096;

/// Fills an empty file from its start.
pub struct SparseFile {
    file: File,
    len: u64,
}

impl SparseFile {
    pub fn new(file: File) -> Self {
        Self { file, len: 0 }
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        // The bytes from `unwritten` to `start` are a run of blocks with data.
        let (mut unwritten, mut start) = (0, 0);
        while start < bytes.len() {
            let in_block = ((self.len + start as u64) % BLOCK as u64) as usize;
            let end = bytes.len().min(start + BLOCK - in_block);
            if bytes[start..end] == [0; BLOCK][..end - start] {
                self.file.write_all_at(&bytes[unwritten..start], self.len + unwritten as u64)?;
                unwritten = end;
            }
            start = end;
        }
        self.file.write_all_at(&bytes[unwritten..], self.len + unwritten as u64)?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Sets the length, and closes the file. A network file system may tell only now that a write has failed.
    pub fn finish(self) -> io::Result<()> {
        self.file.set_len(self.len)?;
        Ok(nix::unistd::close(self.file)?)
    }
}
