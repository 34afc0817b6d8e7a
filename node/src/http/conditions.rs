//! Entity tags and ranges (RFC 9110, §13 and §14).

use std::ops::Range;

use axum::http::{
    HeaderMap, HeaderName, StatusCode,
    header::{CONTENT_RANGE, IF_MATCH, IF_NONE_MATCH, IF_RANGE, RANGE},
};
use pawl_actors::protocol::plan::{Condition, Tags};
use pawl_storage::model::{Content, Tag};

use super::failure::{Failure, Handled};

pub fn etag(content: &Content) -> String {
    format!("\"{:032x}\"", content.tag().0)
}

/// A tag that was not ours matches nothing.
fn tags(headers: &HeaderMap, name: HeaderName) -> Option<Tags> {
    let allows_weak = name == IF_NONE_MATCH;
    let values = headers.get_all(&name).into_iter().map(|value| value.to_str().unwrap_or_default());
    let listed = Vec::from_iter(values.flat_map(|value| value.split(',')).map(str::trim));
    let parse = |text: &&str| {
        let text = text.strip_prefix("W/").filter(|_| allows_weak).unwrap_or(text);
        u128::from_str_radix(text.strip_prefix('"')?.strip_suffix('"')?, 16).ok().map(Tag)
    };
    match listed[..] {
        [] => None,
        ["*"] => Some(Tags::Any),
        _ => Some(Tags::Of(listed.iter().filter_map(parse).collect())),
    }
}

pub fn condition(headers: &HeaderMap) -> Condition {
    Condition { any_of: tags(headers, IF_MATCH), none_of: tags(headers, IF_NONE_MATCH) }
}

/// The part of `content` that is asked for. Several ranges, or one that cannot be read, get the whole.
pub fn range(headers: &HeaderMap, content: &Content) -> Handled<Option<Range<u64>>> {
    let is_same = headers.get(IF_RANGE).is_none_or(|tag| *tag == etag(content));
    let size = content.size();
    match headers
        .get(RANGE)
        .filter(|_| is_same)
        .and_then(|text| parse_range(text.to_str().ok()?, size))
    {
        Some(range) if range.is_empty() => {
            let message = format_args!("the file has {size} bytes");
            Err(Failure::new(StatusCode::RANGE_NOT_SATISFIABLE, message)
                .with(CONTENT_RANGE, format_args!("bytes */{size}")))
        }
        range => Ok(range),
    }
}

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
    assert!(
        ["bytes=10-", "bytes=-0", "bytes=11-12"]
            .map(parse)
            .into_iter()
            .all(|it| it.unwrap().is_empty())
    );
    assert!(
        ["bytes=4-2", "bytes=0-1,3-4", "lines=1-2", "bytes=-", "bytes=+1-2"]
            .map(parse)
            .iter()
            .all(Option::is_none)
    );
}
