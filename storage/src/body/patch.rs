//! The writes that a file has taken since its content was last built.

use std::{
    collections::BTreeMap,
    fs::File,
    ops::{Bound, Range},
    os::unix::fs::FileExt,
};

use bytes::Bytes;

use super::Chunks;
use crate::{Error, Result};

/// About what a run costs to keep, besides its bytes.
const RUN_BYTES: usize = 64;

/// How much is copied at a time.
const PIECE: usize = 1 << 20;

/// Changes to some ranges of a file, its *base*. They are in memory until they are spilled.
pub struct Patch {
    base_size: u64,
    size: u64,
    /// By start. They do not overlap, and everything beyond the base is in one.
    runs: BTreeMap<u64, Run>,
    /// Has each spilled byte at its offset in the file.
    scratch: Option<File>,
    buffered: usize,
    written: u64,
}

#[derive(Clone)]
struct Run {
    end: u64,
    fill: Fill,
}

/// What a range of a patched file holds.
#[derive(Clone, PartialEq)]
pub(super) enum Fill {
    Base,
    Zeros,
    Buffered(Bytes),
    Spilled,
}

impl Fill {
    /// The fill of `part`, given that this is the fill of a run that begins at `start`.
    fn slice(&self, start: u64, part: &Range<u64>) -> Self {
        let within = (part.start - start) as usize..(part.end - start) as usize;
        match self {
            Self::Buffered(bytes) => Self::Buffered(bytes.slice(within)),
            other => other.clone(),
        }
    }
}

impl Patch {
    /// No changes, to a base of `size` bytes.
    pub fn new(size: u64) -> Self {
        let runs = [(size, Run { end: u64::MAX, fill: Fill::Zeros })].into();
        Self { base_size: size, size, runs, scratch: None, buffered: 0, written: 0 }
    }

    /// The size of the patched file.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// How many bytes were written to it in all.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// The memory that [`spill`](Self::spill) would free.
    pub fn buffered(&self) -> usize {
        self.buffered
    }

    /// How many separate ranges it has, each of which takes some memory even when it is spilled.
    pub fn fragments(&self) -> usize {
        self.runs.len()
    }

    /// Writes `bytes` at `offset`, growing the file if need be.
    pub fn write(&mut self, offset: u64, bytes: Bytes) {
        let end = offset.saturating_add(bytes.len() as u64);
        if end > offset {
            self.buffered += bytes.len() + RUN_BYTES;
            self.written += end - offset;
            self.size = self.size.max(end);
            self.set(offset..end, Fill::Buffered(bytes));
        }
    }

    /// Makes a hole of `range`, and leaves the size.
    pub fn zero(&mut self, range: Range<u64>) {
        self.set(range, Fill::Zeros);
    }

    /// Cuts the file short, or extends it with a hole.
    pub fn resize(&mut self, size: u64) {
        self.zero(size..u64::MAX);
        self.size = size;
    }

    /// Moves the bytes that are in memory to a scratch file beside `chunks`.
    pub fn spill(&mut self, chunks: &Chunks) -> Result<()> {
        let scratch = match self.scratch.take() {
            Some(scratch) => scratch,
            None => chunks.backend.scratch()?,
        };
        let scratch = self.scratch.insert(scratch);
        let mut spilled = Vec::new();
        for (&start, run) in &self.runs {
            if let Fill::Buffered(bytes) = &run.fill {
                scratch.write_all_at(bytes, start).map_err(Error::Scratch)?;
                spilled.push(start..run.end);
            }
        }
        spilled.into_iter().for_each(|range| self.set(range, Fill::Spilled));
        self.buffered = 0;
        Ok(())
    }

    /// Makes the changes of `later`, whose base is the file as this patch leaves it. Large ones are spilled beside `chunks`.
    pub fn layer(&mut self, later: &Self, chunks: &Chunks) -> Result<()> {
        self.resize(later.size);
        later.holes().for_each(|hole| self.zero(hole));
        for range in later.written_ranges() {
            self.copy(later, range.clone(), range.start, chunks)?;
        }
        Ok(())
    }

    /// Writes at `offset` the bytes that `other` has written in `range`. Large ones are spilled beside `chunks`.
    pub fn copy(
        &mut self,
        other: &Self,
        range: Range<u64>,
        offset: u64,
        chunks: &Chunks,
    ) -> Result<()> {
        for start in range.clone().step_by(PIECE) {
            let mut piece = vec![0; PIECE.min((range.end - start) as usize)];
            other.read(start, &mut piece)?;
            self.write(offset + (start - range.start), piece.into());
            if self.is_large() {
                self.spill(chunks)?;
            }
        }
        Ok(())
    }

    /// Whether it takes so much memory that it is worth [spilling](Self::spill).
    pub fn is_large(&self) -> bool {
        self.buffered > PIECE
    }

    /// Fills `buffer` from `offset` on, and returns the ranges that are left to the base.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Vec<Range<u64>>> {
        let mut unchanged = Vec::new();
        for (range, fill) in self.parts(offset..offset.saturating_add(buffer.len() as u64)) {
            let part = &mut buffer[(range.start - offset) as usize..(range.end - offset) as usize];
            match (fill, &self.scratch) {
                (Fill::Base, _) => unchanged.push(range),
                (Fill::Buffered(bytes), _) => part.copy_from_slice(&bytes),
                (Fill::Spilled, Some(scratch)) => {
                    scratch.read_exact_at(part, range.start).map_err(Error::Scratch)?;
                }
                (Fill::Spilled, None) => unreachable!("spilling creates the scratch file"),
                (Fill::Zeros, _) => part.fill(0),
            }
        }
        Ok(unchanged)
    }

    /// The ranges that hold bytes which were written, in order.
    pub fn written_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let is_written = |fill: &Fill| matches!(fill, Fill::Buffered(_) | Fill::Spilled);
        self.parts(0..self.size).filter(move |(_, fill)| is_written(fill)).map(|(range, _)| range)
    }

    /// The ranges in which it has made holes, in order.
    pub fn holes(&self) -> impl Iterator<Item = Range<u64>> {
        self.parts(0..self.size).filter(|(_, fill)| *fill == Fill::Zeros).map(|(range, _)| range)
    }

    /// Whether `range` is the same as in the base, including whether the file ends within it.
    pub(super) fn is_unchanged(&self, range: Range<u64>) -> bool {
        let end = if self.size == self.base_size { range.end.min(self.size) } else { range.end };
        self.parts(range.start..end).all(|(_, fill)| fill == Fill::Base)
    }

    /// Whether anything of the base is left.
    pub fn keeps_base(&self) -> bool {
        !self.covers(0..self.base_size)
    }

    /// Whether nothing of the base is left in `range`.
    pub(super) fn covers(&self, range: Range<u64>) -> bool {
        self.parts(range).all(|(_, fill)| fill != Fill::Base)
    }

    /// Splits `range` into parts that each have one fill.
    pub(super) fn parts(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Fill)> {
        let mut next = range.start;
        std::iter::from_fn(move || {
            let start = Some(next).filter(|&start| start < range.end)?;
            let around = self.runs.range(..=start).next_back().filter(|(_, run)| run.end > start);
            let following = || self.runs.range((Bound::Excluded(start), Bound::Unbounded)).next();
            next = range.end.min(match around {
                Some((_, run)) => run.end,
                None => following().map_or(u64::MAX, |(&at, _)| at),
            });
            let fill = around.map(|(&at, run)| run.fill.slice(at, &(start..next)));
            Some((start..next, fill.unwrap_or(Fill::Base)))
        })
    }

    fn set(&mut self, mut range: Range<u64>, fill: Fill) {
        if range.is_empty() {
            return;
        }
        self.split(range.start);
        self.split(range.end);
        self.runs.extract_if(range.clone(), |_, _| true).for_each(drop);
        if !matches!(fill, Fill::Buffered(_)) {
            if self.runs.get(&range.end).is_some_and(|after| after.fill == fill) {
                range.end = self.runs.remove(&range.end).map_or(range.end, |after| after.end);
            }
            let before = self.runs.range(..range.start).next_back();
            let before = before.filter(|(_, run)| run.end == range.start && run.fill == fill);
            range.start = before.map_or(range.start, |(&start, _)| start);
        }
        self.runs.insert(range.start, Run { end: range.end, fill });
    }

    /// Splits the run that crosses `at`, if there is one.
    fn split(&mut self, at: u64) {
        let Some((&start, run)) = self.runs.range_mut(..at).next_back() else { return };
        if run.end > at {
            let tail = Run { end: run.end, fill: run.fill.slice(start, &(at..run.end)) };
            *run = Run { end: at, fill: run.fill.slice(start, &(start..at)) };
            self.runs.insert(at, tail);
        }
    }
}
