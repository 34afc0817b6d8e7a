//! Reading the text of `pawl.toml`, and values that must lie within bounds.

use std::{fmt::Display, ops::RangeInclusive, time::Duration};

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, de::Error as _};

/// UTF-8, or whatever a byte-order mark says that some editor has made of it.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit));
        String::from_utf16(&units)
            .map_err(|_| "it is not valid UTF-16; save it as UTF-8".to_owned())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if bytes.contains(&0) => Err("it seems to be UTF-16; save it as UTF-8".to_owned()),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                format!(
                    "line {}: it is not UTF-8; save it as that",
                    line_at(rest, error.valid_up_to())
                )
            })
        }
    }
}

pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

pub fn within<'de, D: Deserializer<'de>, T: PartialOrd>(
    value: T,
    range: RangeInclusive<T>,
    expected: impl Display,
) -> Result<T, D::Error> {
    let outside = || D::Error::custom(format_args!("this must be {expected}"));
    range.contains(&value).then_some(value).ok_or_else(outside)
}

pub fn interval<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let range = Duration::from_millis(10)..=Duration::from_secs(24 * 3600);
    within::<D, _>(humantime_serde::deserialize(input)?, range, "between 10ms and 24h")
}

pub fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    within::<D, _>(
        humantime_serde::deserialize(input)?,
        Duration::from_secs(1)..=Duration::MAX,
        "at least 1s",
    )
}

pub fn count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    within::<D, _>(usize::deserialize(input)?, 1..=usize::MAX, "at least 1")
}

pub fn size<'de, D: Deserializer<'de>>(input: D) -> Result<ByteSize, D::Error> {
    within::<D, _>(
        ByteSize::deserialize(input)?,
        ByteSize::kib(1)..=ByteSize(u64::MAX),
        "at least 1KiB",
    )
}

pub fn factor<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    within::<D, _>(f64::deserialize(input)?, 1.0..=100.0, "between 1 and 100")
}
