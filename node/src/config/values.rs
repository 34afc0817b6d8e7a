//! Reading the text of `pawl.toml`, and values that must lie within bounds.

use std::{fmt::Display, ops::RangeInclusive, time::Duration};

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, de::Error as _};

/// Decodes `bytes` as UTF-8, unless a byte-order mark names another encoding.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if is_malformed {
        let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default();
        let line = line_at(text.as_bytes(), offset);
        return Err(format!("line {line}: it is not {}; save it as UTF-8", encoding.name()));
    }
    Ok(text.into_owned())
}

pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

pub fn within<'de, D: Deserializer<'de>, T: PartialOrd>(
    value: T,
    range: RangeInclusive<T>,
    expected: impl Display,
) -> Result<T, D::Error> {
    if !range.contains(&value) {
        return Err(D::Error::custom(format_args!("this must be {expected}")));
    }
    Ok(value)
}

pub fn interval<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let range = Duration::from_millis(10)..=Duration::from_secs(24 * 3600);
    within::<D, _>(humantime_serde::deserialize(input)?, range, "between 10ms and 24h")
}

pub fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let range = Duration::from_secs(1)..=Duration::MAX;
    within::<D, _>(humantime_serde::deserialize(input)?, range, "at least 1s")
}

pub fn count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    within::<D, _>(usize::deserialize(input)?, 1..=usize::MAX, "at least 1")
}

pub fn size<'de, D: Deserializer<'de>>(input: D) -> Result<ByteSize, D::Error> {
    let range = ByteSize::kib(1)..=ByteSize(u64::MAX);
    within::<D, _>(ByteSize::deserialize(input)?, range, "at least 1KiB")
}

pub fn factor<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    within::<D, _>(f64::deserialize(input)?, 1.0..=100.0, "between 1 and 100")
}
