//! Recovering the readable rows of a damaged store, even if fjall cannot open it.
//!
//! Its tables are replayed into another store from the oldest to the newest, and then its journals. The damaged store is
//! only read.

use std::{collections::BTreeSet, ops::Range, path::Path, sync::Arc};

use bytes::Bytes;

use super::{
    journal::{self, Segment, SyncMark},
    layout,
    scanning::read_around_bad_sectors,
    table::DamagedTable,
};
use crate::{
    Error, Result,
    backend::{Batch, Durability, MAX_KEY_BYTES, MetadataBackend, Rows, Snapshot},
};

/// How many bytes of rows one commit takes.
const STEP_BYTES: usize = 1 << 20;

/// The rows recovered from a damaged store. As a backend it is read-only, and reads fail where rows may be lost.
#[derive(Clone)]
pub struct RecoveredStore {
    /// The rows as they were before the first commit that is lost from the journal, if any is.
    rows: Arc<dyn Snapshot>,
    /// The ranges of keys that lost blocks were in.
    gaps: Arc<Vec<Range<Vec<u8>>>>,
    /// What can be read of the first lost commit, and of all after it.
    later: Arc<Batch>,
    doubtful: Arc<BTreeSet<Vec<u8>>>,
    is_whole: bool,
}

impl RecoveredStore {
    /// Copies the readable rows of the store at `path` to the empty `target`. Fails with [`Error::Damaged`] if it cannot even tell
    /// which keys are lost.
    pub fn read(path: &Path, target: &dyn MetadataBackend) -> Result<Self> {
        let mut replay = Replay::new(target);
        for table in layout::surviving_tables(path)? {
            replay.table(&DamagedTable::read(&table)?)?;
        }
        let (flushed, synced) = (replay.newest, SyncMark::read(path));
        for journal in layout::journals(path)? {
            let mut bytes = read_around_bad_sectors(&journal).map_err(Error::io(&journal))?;
            replay.journal(&mut bytes, flushed, synced)?;
        }
        replay.commit(Durability::Synced)?;
        Ok(Self {
            rows: target.snapshot(),
            is_whole: replay.gaps.is_empty()
                && replay.later.is_none()
                && synced.is_none_or(|synced| synced <= replay.newest),
            gaps: replay.gaps.into(),
            later: replay.later.unwrap_or_default().into(),
            doubtful: replay.doubtful.into(),
        })
    }

    /// Whether every row and every synced commit could be read, or corrected.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// Whether a lost block may have had keys in `range`.
    pub(crate) fn has_gap(&self, range: Range<&[u8]>) -> bool {
        self.first_gap(range).is_some()
    }

    /// All rows that could be read, gaps or not.
    pub(crate) fn readable(&self) -> Arc<dyn Snapshot> {
        self.rows.clone()
    }

    /// The writes that follow [`readable`](Self::readable), from the first commit that is lost from the journal on.
    pub(crate) fn later(&self) -> &Batch {
        &self.later
    }

    /// Whether the row of `key` may be out of date, or comes from a commit with a wrong checksum.
    pub(crate) fn is_doubtful(&self, key: &[u8]) -> bool {
        self.doubtful.contains(key)
    }

    fn first_gap<'a>(&'a self, range: Range<&'a [u8]>) -> Option<&'a [u8]> {
        let gaps = self.gaps.iter().filter(|it| *it.start < *range.end && *range.start < *it.end);
        gaps.map(|gap| range.start.max(&gap.start)).min()
    }
}

fn lost() -> Error {
    Error::Damaged("a block of rows is lost".to_owned())
}

impl Snapshot for RecoveredStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if self.has_gap(key..&successor(key)) { Err(lost()) } else { self.rows.get(key) }
    }

    fn range(&self, start: &[u8], end: &[u8]) -> Rows<'_> {
        match self.first_gap(start..end) {
            Some(gap) => Box::new(self.rows.range(start, gap).chain([Err(lost())])),
            None => self.rows.range(start, end),
        }
    }
}

impl MetadataBackend for RecoveredStore {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(self.clone())
    }

    fn commit(&self, _: Batch, _: Durability) -> Result<()> {
        Err(Error::Backend("a damaged store takes no writes".to_owned()))
    }
}

/// The least key above `key`.
fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

struct Replay<'a> {
    target: &'a dyn MetadataBackend,
    batch: Batch,
    batch_bytes: usize,
    /// The highest sequence number so far.
    newest: u64,
    gaps: Vec<Range<Vec<u8>>>,
    /// Collects all writes from the first lost commit on.
    later: Option<Batch>,
    doubtful: BTreeSet<Vec<u8>>,
}

impl<'a> Replay<'a> {
    fn new(target: &'a dyn MetadataBackend) -> Self {
        Self {
            target,
            batch: Batch::new(),
            batch_bytes: 0,
            newest: 0,
            gaps: Vec::new(),
            later: None,
            doubtful: BTreeSet::new(),
        }
    }

    fn table(&mut self, table: &DamagedTable) -> Result<()> {
        let (first, last) = table.key_range().unwrap_or((Vec::new(), vec![u8::MAX; MAX_KEY_BYTES]));
        let (mut previous, mut gap_start, mut gaps) = (None, None, Vec::new());
        for block in table.blocks() {
            if block.is_none() {
                gap_start.get_or_insert_with(|| previous.clone().unwrap_or(first.clone()));
            }
            for row in block.into_iter().flatten() {
                let key = row.key.user_key.to_vec();
                gaps.extend(gap_start.take().map(|start| start..successor(&key)));
                self.newest = self.newest.max(row.key.seqno);
                if previous.as_ref() != Some(&key) {
                    let value = (!row.key.is_tombstone()).then(|| Bytes::from_owner(row.value));
                    self.write(key.clone(), value)?;
                    previous = Some(key);
                }
            }
        }
        gaps.extend(gap_start.map(|start| start..successor(&last)));
        self.commit(Durability::Buffered)?;
        let rows = self.target.snapshot();
        for row in gaps.iter().flat_map(|gap| rows.range(&gap.start, &gap.end)) {
            let (key, _) = row?;
            if table.may_have_lost(&key) {
                self.doubtful.insert(key);
            }
        }
        self.gaps.append(&mut gaps);
        Ok(())
    }

    /// Replays a journal. The tables have the commits up to the number `flushed`, and the commits up to `synced` were synced.
    ///
    /// A sequence number has no checksum, so one alone is not trusted to skip a commit. It does no harm to replay what the tables
    /// have, as long as all commits after it are replayed too.
    fn journal(&mut self, bytes: &mut [u8], flushed: u64, synced: Option<u64>) -> Result<()> {
        let segments = journal::split(bytes);
        let is_lost_after_flushed = |pair: &[Segment]| {
            pair[0].number.is_some_and(|number| number < flushed) && pair[1].number.is_none()
        };
        let start = segments.windows(2).rposition(is_lost_after_flushed).map_or(0, |at| at + 1);
        let has_unflushed = segments.iter().any(|it| it.number >= Some(flushed));
        for (index, Segment { range, number }) in segments.iter().enumerate().skip(start) {
            let writes = journal::writes(&bytes[range.clone()]);
            let next = segments.get(index + 1).and_then(|it| it.number);
            match number {
                Some(number) if has_unflushed => {
                    self.newest = self.newest.max(*number);
                    writes.into_iter().try_for_each(|(key, value)| self.write(key, value))?;
                }
                Some(_) => {}
                None if next.is_some_and(|next| next <= flushed) => {}
                // A power cut has torn this commit, which was never synced.
                None if synced.is_none_or(|synced| synced <= self.newest) => break,
                None => {
                    self.doubtful.extend(writes.keys().cloned());
                    self.later.get_or_insert_default().extend(writes);
                }
            }
        }
        Ok(())
    }

    fn write(&mut self, key: Vec<u8>, value: Option<Bytes>) -> Result<()> {
        self.doubtful.remove(&key);
        // An earlier release made fjall flush by deleting an overlong key, which never had a row.
        if key.len() > MAX_KEY_BYTES {
            return Ok(());
        }
        if let Some(later) = &mut self.later {
            later.insert(key, value);
            return Ok(());
        }
        self.batch_bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.batch.insert(key, value);
        if self.batch_bytes < STEP_BYTES { Ok(()) } else { self.commit(Durability::Buffered) }
    }

    fn commit(&mut self, durability: Durability) -> Result<()> {
        self.batch_bytes = 0;
        self.target.commit(std::mem::take(&mut self.batch), durability)
    }
}
