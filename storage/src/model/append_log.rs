//! Which appends a version of a file has, and where they are.
//!
//! An append makes a whole new version, as any write does, and records an [`AppendLog`] with it. Concurrent versions whose logs
//! have one base are shown as one file: the bytes of one version, followed by the appends that only the others have. The next
//! append starts from that file, and so replaces them all.
//!
//! Each writer appends in a *stream* with a random id. A version has every stream up to some length, so comparing lengths tells
//! exactly what it lacks. The log is bounded, and versions that its remains cannot merge exactly stay a conflict.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Change, Content, Dot, Edit, Object, Sibling, ids::digest, reserved::ExtendedEdit};
use crate::codec;

/// The attribute whose siblings are the logs. Each has the dot of its version.
const APPEND_LOG: Bytes = Bytes::from_static(b"\0a");

/// Beyond this many, the stream that has been silent longest is forgotten.
const MAX_STREAMS: usize = 256;

/// This many blocks at the end are never combined. Connected writers differ only in those.
const RECENT_BLOCKS: usize = 192;

/// How many earlier runs a log may have for each of its streams.
const RUNS_PER_STREAM: usize = 16;

/// Names the appends of one writer to one file. No two sequences of bytes ever have the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamId(pub [u8; 8]);

/// How a version has come from a base, by appends and by truncations to nothing. The default is that of a new, empty file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AppendLog {
    /// A hash of the dot of the last other write. `None` if that left the file empty.
    base: Option<[u8; 8]>,
    truncations: u64,
    /// The length of each stream, truncated bytes included. The one that has been silent longest is first.
    streams: Vec<(StreamId, u64)>,
    forgotten: Forgotten,
    /// The end of the content. Before it are only the base and forgotten streams.
    blocks: Vec<Block>,
}

/// The streams that a log no longer names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Forgotten {
    count: u64,
    /// Tells whether two logs have forgotten the same bytes.
    checksum: u64,
}

/// Consecutive bytes of the content. If it has several runs, their order is no longer known, so it cannot be split.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Block {
    /// Each run is a range of one stream.
    runs: Vec<(StreamId, Range<u64>)>,
    forgotten_bytes: u64,
}

impl Block {
    fn size(&self) -> u64 {
        let sizes = self.runs.iter().map(|(_, range)| range.end.saturating_sub(range.start));
        sizes.fold(self.forgotten_bytes, u64::saturating_add)
    }

    /// The stream's range, if that is all that the block has.
    fn only_run(&self) -> Option<&(StreamId, Range<u64>)> {
        if let ([only], 0) = (&self.runs[..], self.forgotten_bytes) { Some(only) } else { None }
    }

    fn combine(&mut self, later: Self) {
        self.forgotten_bytes += later.forgotten_bytes;
        for (stream, range) in later.runs {
            match self.runs.iter_mut().find(|(id, it)| *id == stream && it.end == range.start) {
                Some((_, earlier)) => earlier.end = range.end,
                None => self.runs.push((stream, range)),
            }
        }
    }
}

impl AppendLog {
    /// The log of the `size` bytes that the update `dot` has written, other than by appending.
    pub fn starting_at(dot: Dot, size: u64) -> Self {
        let base = (size > 0).then(|| digest(&codec::encode(&dot)));
        Self { base, ..Self::default() }
    }

    /// How many bytes of `stream` the version has had.
    pub fn length_of(&self, stream: StreamId) -> u64 {
        self.streams.iter().find(|(id, _)| *id == stream).map_or(0, |(_, length)| *length)
    }

    /// Notes that the next `len` bytes of `stream` have been appended.
    pub fn append(&mut self, stream: StreamId, len: u64) {
        if len == 0 {
            return;
        }
        let start = self.length_of(stream);
        self.push(Block { runs: vec![(stream, start..start + len)], forgotten_bytes: 0 });
        self.extend_stream(stream, start + len);
        self.trim();
    }

    fn trim(&mut self) {
        while self.streams.len() > MAX_STREAMS {
            self.forget_first_stream();
        }
        while self.combine_two_blocks() {}
    }

    /// Notes that the file has been truncated to nothing.
    pub fn truncate(&mut self) {
        self.truncations = self.truncations.saturating_add(1);
        self.blocks.clear();
        self.trim();
    }

    /// Whether the file has been truncated since it had the log `earlier`.
    pub fn is_truncated_since(&self, earlier: &Self) -> bool {
        self.base == earlier.base && self.truncations > earlier.truncations
    }

    /// Whether it has forgotten streams that `other` has not.
    pub fn has_forgotten_more_than(&self, other: &Self) -> bool {
        self.forgotten.count > other.forgotten.count
    }

    /// Whether the version with this log has seen all of the version with the log `other`.
    pub fn covers(&self, other: &Self) -> bool {
        self.truncations >= other.truncations
            && self.aligned_with(other).is_some_and(|(ours, theirs)| {
                theirs.streams.iter().all(|&(stream, length)| ours.length_of(stream) >= length)
            })
    }

    /// Compares this version with one that has the log `other` and is `other_size` bytes long. Returns the ranges of the other
    /// that this one lacks, and the log of this version with those at its end. Returns `None` if they cannot be told exactly.
    pub fn extended_by(&self, other: &Self, other_size: u64) -> Option<(Vec<Range<u64>>, Self)> {
        if other.truncations > self.truncations {
            return None;
        }
        let (ours, theirs) = self.aligned_with(other)?;
        let mut merged = ours.clone();
        let mut ranges = Vec::<Range<u64>>::new();
        let mut end = other_size.checked_sub(theirs.indexed_bytes())?;
        for block in &theirs.blocks {
            end += block.size();
            let Some(lacked) = ours.lacked_part(block)? else { continue };
            let start = end - lacked.size();
            match ranges.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => ranges.push(start..end),
            }
            merged.push(lacked);
        }
        for &(stream, length) in &theirs.streams {
            merged.extend_stream(stream, length);
        }
        Some((ranges, merged))
    }

    /// The end of `block` that this version lacks, if any. The outer `None` says that it lacks a part which cannot be cut out.
    fn lacked_part(&self, block: &Block) -> Option<Option<Block>> {
        let runs = || block.runs.iter().map(|(stream, range)| (self.length_of(*stream), range));
        if runs().all(|(held, range)| held >= range.end) {
            Some(None)
        } else if runs().all(|(held, range)| held <= range.start) && block.forgotten_bytes == 0 {
            Some(Some(block.clone()))
        } else {
            let (stream, range) = block.only_run()?;
            let runs = vec![(*stream, self.length_of(*stream)..range.end)];
            Some(Some(Block { runs, forgotten_bytes: 0 }))
        }
    }

    /// Both logs, with the same streams forgotten. Returns `None` if they have different bases, or would forget different bytes.
    fn aligned_with(&self, other: &Self) -> Option<(Self, Self)> {
        if self.base != other.base {
            return None;
        }
        let count = self.forgotten.count.max(other.forgotten.count);
        let [ours, theirs] = [self, other].map(|log| {
            let mut log = log.clone();
            while log.forgotten.count < count && !log.streams.is_empty() {
                log.forget_first_stream();
            }
            log
        });
        (ours.forgotten == theirs.forgotten).then_some((ours, theirs))
    }

    fn indexed_bytes(&self) -> u64 {
        self.blocks.iter().map(Block::size).fold(0, u64::saturating_add)
    }

    fn push(&mut self, block: Block) {
        let continues = |last: &Block| {
            let runs = last.only_run().zip(block.only_run());
            runs.is_some_and(|(last, next)| last.0 == next.0 && last.1.end == next.1.start)
        };
        match self.blocks.last_mut() {
            Some(last) if continues(last) => last.combine(block),
            _ => self.blocks.push(block),
        }
    }

    fn extend_stream(&mut self, stream: StreamId, length: u64) {
        if length > self.length_of(stream) {
            self.streams.retain(|(id, _)| *id != stream);
            self.streams.push((stream, length));
        }
    }

    fn forget_first_stream(&mut self) {
        let (stream, length) = self.streams.remove(0);
        self.forgotten.count = self.forgotten.count.saturating_add(1);
        self.forgotten.checksum ^= u64::from_be_bytes(digest(&codec::encode(&(stream, length))));
        for block in &mut self.blocks {
            let size = block.size();
            block.runs.retain(|(id, _)| *id != stream);
            block.forgotten_bytes += size - block.size();
        }
        let leading = self.blocks.iter().take_while(|block| block.runs.is_empty()).count();
        self.blocks.drain(..leading);
    }

    /// Combines two neighbouring blocks if there are too many runs, and returns whether it has.
    ///
    /// When a partition begins, the streams of the other side fall silent. So the place where the two sides' versions part is
    /// near the last run of some stream, and the blocks that are farthest from all those are combined.
    fn combine_two_blocks(&mut self) -> bool {
        let old = self.blocks.len().saturating_sub(RECENT_BLOCKS);
        let runs: usize = self.blocks[..old].iter().map(|block| block.runs.len().max(1)).sum();
        if runs <= RUNS_PER_STREAM * self.streams.len() {
            return false;
        }
        let is_last = |(stream, range): &(_, Range<u64>)| range.end == self.length_of(*stream);
        let ends = (0..old).filter(|&index| self.blocks[index].runs.iter().any(is_last));
        let ends = Vec::from_iter(ends.chain([old]));
        let distance = |index: usize| ends.iter().map(|end| end.abs_diff(index)).min();
        let farthest = (1..old).rev().max_by_key(|&it| distance(it - 1).min(distance(it)));
        let Some(index) = farthest else { return false };
        let later = self.blocks.remove(index);
        self.blocks[index - 1].combine(later);
        true
    }

    /// Merges two concurrent versions of a file, if both have only been appended to or truncated since one base.
    pub(super) fn merge(
        one: (&Content, &Self),
        other: (&Content, &Self),
    ) -> Option<(Content, Self)> {
        // The longer comes first, so that the next append has less to copy.
        let orders =
            if one.0.size() >= other.0.size() { [one, other, one] } else { [other, one, other] };
        orders.windows(2).find_map(|pair| {
            let [(first, first_log), (second, second_log)] = [pair[0], pair[1]];
            let (ranges, log) = first_log.extended_by(second_log, second.size())?;
            Some((first.followed_by(second, &ranges), log))
        })
    }
}

impl Object {
    /// The log that was written with `version`, if there is one.
    pub fn recorded_append_log(&self, version: &Sibling<Content>) -> Option<AppendLog> {
        let mut logs = self.extended.get(&APPEND_LOG)?.siblings().iter();
        let recorded = logs.find(|it| it.origin.dot == version.origin.dot)?;
        let log: AppendLog = codec::decode(&recorded.value).ok()?;
        let is_possible = log.indexed_bytes() <= version.value.size()
            && version.value.size() <= i64::MAX as u64
            && log.streams.len() <= MAX_STREAMS
            && log.streams.iter().all(|(_, length)| *length <= i64::MAX as u64);
        is_possible.then_some(log)
    }

    /// The log of `version`.
    pub fn append_log(&self, version: &Sibling<Content>) -> AppendLog {
        let unrecorded = || AppendLog::starting_at(version.origin.dot, version.value.size());
        self.recorded_append_log(version).unwrap_or_else(unrecorded)
    }

    /// Whether every version has come from one base, by appends.
    pub fn has_only_appended_versions(&self) -> bool {
        let mut bases = self.versions().map(|it| Some(self.recorded_append_log(it)?.base));
        bases.next().flatten().is_some_and(|first| bases.all(|base| base == Some(first)))
    }

    /// The edit of the logs that goes with `content`, whose new version has `log`. Returns `None` if there is nothing to edit.
    pub fn record_append_log(
        &self,
        content: &Edit<Content>,
        log: Option<&AppendLog>,
    ) -> Option<ExtendedEdit> {
        let mut supersedes = self.extended.get(&APPEND_LOG).map(|it| it.dots()).unwrap_or_default();
        supersedes.retain(|dot| content.supersedes.contains(dot));
        let value = log.filter(|&log| *log != AppendLog::default()).map(codec::encode);
        let edit = Edit { supersedes, value };
        (edit != Edit::default()).then_some((APPEND_LOG, edit))
    }
}

impl Change {
    /// Whether it writes a version by appending or truncating.
    pub fn has_append_log(&self) -> bool {
        self.extended.get(&APPEND_LOG).is_some_and(|edit| edit.value.is_some())
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::model::Slice;

    const LINE: usize = 8;

    /// A version, in which each line has its writer and its number.
    #[derive(Clone, Default)]
    struct Version(Content, AppendLog);

    impl Version {
        fn bytes(&self) -> Vec<u8> {
            let inline = |slice| if let Slice::Inline(bytes) = slice { bytes } else { panic!() };
            self.0.slices(0..u64::MAX).into_iter().flat_map(inline).collect()
        }

        fn append(&mut self, writer: u32) {
            let stream = StreamId(u64::from(writer).to_be_bytes());
            let number = (self.1.length_of(stream) / LINE as u64) as u32;
            let line = [writer.to_be_bytes(), number.to_be_bytes()].concat();
            self.0 = Content::Inline([self.bytes(), line].concat().into());
            self.1.append(stream, LINE as u64);
        }

        fn merge(&mut self, other: &Self) {
            let merged = AppendLog::merge((&self.0, &self.1), (&other.0, &other.1));
            (self.0, self.1) = merged.expect("the versions conflict");
            assert!(self.1.covers(&other.1));
        }

        /// How many lines each writer has. Each must be there once, and in its order.
        fn counts(&self, writers: usize) -> Vec<u32> {
            let mut counts = vec![0; writers];
            for line in self.bytes().as_chunks::<4>().0.chunks(2) {
                let count = &mut counts[u32::from_be_bytes(line[0]) as usize];
                assert_eq!(u32::from_be_bytes(line[1]), *count);
                *count += 1;
            }
            counts
        }
    }

    #[test]
    fn two_sites_with_several_writers_merge_after_a_long_partition_and_their_logs_stay_small() {
        for seed in 0..3 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut versions = vec![Version::default(); 4];
            let mut written = vec![0; 4];
            for step in 0..9000 {
                let writer = rng.random_range(0..4);
                let is_partitioned = (2000..7000).contains(&step);
                let other = if is_partitioned { writer ^ 1 } else { rng.random_range(0..4) };
                let other = versions[other].clone();
                versions[writer].merge(&other);
                versions[writer].append(writer as u32);
                written[writer] += 1;
                assert!(codec::size(&versions[writer].1) < 5000);
            }
            let mut all = Version::default();
            versions.iter().for_each(|version| all.merge(version));
            assert_eq!(all.counts(4), written, "seed {seed}");
        }
    }

    #[test]
    fn writers_that_come_and_go_for_ever_are_forgotten_and_concurrent_ones_still_merge() {
        let mut version = Version::default();
        for pair in 0..1000 {
            let mut other = version.clone();
            version.append(2 * pair);
            other.append(2 * pair + 1);
            version.merge(&other);
            assert!(codec::size(&version.1) < 8000);
        }
        assert_eq!(version.counts(2000), [1; 2000]);
    }

    #[test]
    fn a_version_that_is_older_than_all_that_is_remembered_is_a_conflict() {
        let (mut late, mut version) = (Version::default(), Version::default());
        late.append(0);
        (1..=MAX_STREAMS as u32 + 1).for_each(|writer| version.append(writer));
        assert!(AppendLog::merge((&late.0, &late.1), (&version.0, &version.1)).is_none());
        assert!(!version.1.covers(&late.1));
    }

    #[test]
    fn a_truncation_removes_only_the_lines_that_it_has_seen() {
        let mut version = Version::default();
        version.append(0);
        let mut truncated = Version(Content::default(), version.1.clone());
        truncated.1.truncate();
        version.append(1);
        version.merge(&truncated);
        assert_eq!(version.counts(2), [0, 1]);
    }
}
