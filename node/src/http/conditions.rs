//! Entity tags and ranges (RFC 9110, §13 and §14).

use std::ops::Range;

use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use headers::{ContentRange, ETag, HeaderMapExt, IfRange};
use pawl_protocol::plan::{Condition, Tags};
use pawl_storage::model::{Content, Tag};

use super::failure::{Failure, Handled};

#[expect(clippy::expect_used, reason = "hex digits in quotes are a valid entity tag")]
pub fn etag(content: &Content) -> ETag {
    format!("\"{:032x}\"", content.tag().0).parse().expect("a valid entity tag")
}

/// Returns the `If-Match` and `If-None-Match` of a write, for its plan to check at the replica.
///
/// They are parsed by hand because the plan needs the tags as lists, which `headers` does not expose.
pub fn write_condition(headers: &HeaderMap) -> Condition {
    let any_of = tags(headers, header::IF_MATCH);
    Condition { any_of, none_of: tags(headers, header::IF_NONE_MATCH) }
}

/// Returns the tags in the header `name`, if it was sent. A tag that is not in our format matches nothing.
fn tags(headers: &HeaderMap, name: HeaderName) -> Option<Tags> {
    let values = headers.get_all(&name).into_iter().map(|value| value.to_str().unwrap_or_default());
    let listed = Vec::from_iter(values.flat_map(|value| value.split(',')).map(str::trim));
    // Only `If-None-Match` accepts weak tags.
    let weak_prefix = if name == header::IF_NONE_MATCH { "W/" } else { "" };
    let parse = |text: &&str| {
        let text = text.strip_prefix(weak_prefix).unwrap_or(text);
        u128::from_str_radix(text.strip_prefix('"')?.strip_suffix('"')?, 16).ok().map(Tag)
    };
    match listed[..] {
        [] => None,
        ["*"] => Some(Tags::Any),
        _ => Some(Tags::Of(listed.iter().filter_map(parse).collect())),
    }
}

/// Returns the requested part of `content`, which is never empty, or `None` if the whole file is to be sent. That is
/// so for several ranges, for a malformed range, and when `If-Range` does not match.
pub fn range(headers: &HeaderMap, content: &Content) -> Handled<Option<Range<u64>>> {
    let is_unchanged = |it: IfRange| !it.is_modified(Some(&etag(content)), None);
    if !headers.typed_try_get().is_ok_and(|if_range| if_range.is_none_or(is_unchanged)) {
        return Ok(None);
    }
    let size = content.size();
    let range = headers.get(header::RANGE).and_then(|text| parse_range(text.to_str().ok()?, size));
    if range.as_ref().is_some_and(Range::is_empty) {
        let message = format!("the file has {size} bytes");
        let failure = Failure::new(StatusCode::RANGE_NOT_SATISFIABLE, message);
        return Err(failure.with_typed(&ContentRange::unsatisfied_bytes(size)));
    }
    Ok(range)
}

/// Parses a single range, and clamps it to `size`. An unsatisfiable range comes back empty.
///
/// `headers::Range` cannot do this. It silently drops a suffix that is longer than the file and a position that
/// overflows `u64`, both of which must be clamped (§14.1), and it accepts a `+` before a number.
fn parse_range(text: &str, size: u64) -> Option<Range<u64>> {
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|it| it.is_ascii_digit()))
            .then(|| text.parse().unwrap_or(u64::MAX))
    };
    match text.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", last) => Some(size.saturating_sub(number(last)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

#[test]
fn a_range_is_cut_to_the_file_and_nonsense_is_passed_over() {
    let parse = |text| parse_range(text, 10);
    assert_eq!(
        ["bytes=2-4", "bytes=-3", "bytes=7-", "bytes=8-99999999999999999999999"].map(parse),
        [2..5, 7..10, 7..10, 8..10].map(Some)
    );
    assert_eq!(parse("bytes=-11"), Some(0..10));
    for unsatisfiable in ["bytes=10-", "bytes=-0", "bytes=11-12"] {
        assert!(parse(unsatisfiable).unwrap().is_empty(), "{unsatisfiable}");
    }
    for ignored in ["bytes=4-2", "bytes=0-1,3-4", "lines=1-2", "bytes=-", "bytes=+1-2"] {
        assert_eq!(parse(ignored), None, "{ignored}");
    }
}
