//! The built-in merges.

use std::time::Duration;

use bytes::Bytes;
use pawl_runtime::blocking;
use tokio::time::timeout;

use crate::error::{Result, bail, failed};

/// The cost of a comparison grows with the square of this, and it cannot be interrupted.
const MAX_LINES: usize = 100_000;

/// Merges three ways. Fails if both sides have changed the same lines.
pub async fn merge(
    base: Option<Bytes>,
    winner: Bytes,
    loser: Bytes,
    limit: Duration,
) -> Result<Bytes> {
    let Some(base) = base else { bail!("the history has no version that both sides come from") };
    let is_text = |text: &Bytes| !text.contains(&0) && lines(text).count() <= MAX_LINES;
    if ![&base, &winner, &loser].into_iter().all(is_text) {
        bail!("it is not text of up to {MAX_LINES} lines");
    }
    let merged = timeout(limit, blocking(move || diffy::merge_bytes(&base, &winner, &loser))).await;
    let merged = merged.map_err(|_| failed!("merging it took too long"))?;
    merged.map(Bytes::from).map_err(|_| failed!("both sides have changed the same lines"))
}

/// Returns the winner, followed by the lines that the loser has added. Both sides must only have appended.
///
/// Without a base, the lines with which both sides begin serve as the base.
pub fn union(base: Option<&[u8]>, winner: &[u8], loser: &[u8]) -> Result<Bytes> {
    if base.is_some_and(|base| !winner.starts_with(base) || !loser.starts_with(base)) {
        bail!("a side has done more than append");
    }
    let pairs = lines(base.unwrap_or(winner)).zip(lines(loser));
    let shared = pairs.take_while(|(ours, theirs)| ours == theirs).map(|(it, _)| it.len()).sum();
    let needs_newline = !winner.is_empty() && !winner.ends_with(b"\n") && shared != loser.len();
    let gap: &[u8] = if needs_newline { b"\n" } else { b"" };
    Ok([winner, gap, &loser[shared..]].concat().into())
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

#[test]
fn a_union_has_all_that_each_side_has_added_in_whole_lines() {
    let union = |base: Option<&str>, winner: &str, loser: &str| {
        union(base.map(str::as_bytes), winner.as_bytes(), loser.as_bytes()).ok()
    };
    assert_eq!(union(Some("a\n"), "a\nb\nc", "a\nb\nd\n").unwrap(), "a\nb\nc\nb\nd\n");
    assert_eq!(union(None, "a\nx\n", "a\ny\nx\n").unwrap(), "a\nx\ny\nx\n");
    assert_eq!(union(Some("a\n"), "b\n", "a\nc\n"), None);
}
