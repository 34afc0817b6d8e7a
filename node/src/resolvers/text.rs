//! The built-in merges.

use std::time::Duration;

use bytes::Bytes;
use pawl_actors::runtime::blocking;
use tokio::time::timeout;

use crate::error::{Error, Result};

/// The cost of a comparison grows with the square of this, and it cannot be interrupted.
const MAX_LINES: usize = 100_000;

/// Takes both sides' changes, if they are to different lines.
pub async fn merge(
    base: Option<Bytes>,
    winner: Bytes,
    loser: Bytes,
    limit: Duration,
) -> Result<Bytes> {
    let base =
        base.ok_or_else(|| Error::failed("the history has no version that both sides come from"))?;
    if [&base, &winner, &loser]
        .iter()
        .any(|text| text.contains(&0) || lines(text).count() > MAX_LINES)
    {
        return Err(Error::failed(format_args!("it is not text of up to {MAX_LINES} lines")));
    }
    let merged = timeout(limit, blocking(move || diffy::merge_bytes(&base, &winner, &loser))).await;
    merged
        .map_err(|_| Error::failed("merging it took too long"))?
        .map(Bytes::from)
        .map_err(|_| Error::failed("both sides have changed the same lines"))
}

/// The winner, and then the lines that the loser has added. Both must have done nothing but add at the end.
///
/// Without a base, that is taken to be the lines with which both begin.
pub fn union(base: Option<&[u8]>, winner: &[u8], loser: &[u8]) -> Result<Bytes> {
    if base.is_some_and(|base| !winner.starts_with(base) || !loser.starts_with(base)) {
        return Err(Error::failed("a side has done more than append"));
    }
    let shared = lines(base.unwrap_or(winner))
        .zip(lines(loser))
        .take_while(|(ours, theirs)| ours == theirs)
        .map(|(line, _)| line.len())
        .sum();
    let gap: &[u8] = if winner.is_empty() || winner.ends_with(b"\n") || shared == loser.len() {
        b""
    } else {
        b"\n"
    };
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
