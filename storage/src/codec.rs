//! The encoding of every stored record and wire message: a format version, then postcard.
//!
//! Decoding borrows from a slice that is already in memory and checks each length against what
//! is left of it, so a forged length cannot cause a large allocation.

use std::cell::Cell;

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{DeserializeOwned, Error},
};

/// The format this release writes, and the only one it reads.
///
/// It must never be raised for all types at once. Chains, tags, manifests, conflict names, digests and overflow filters are hashes of
/// encodings, this byte included, and the handshake is framed with it. A type that changes gets a number of its own.
const FORMAT: u8 = 1;

/// Most records fit in this, and are encoded without being measured first.
const USUAL_SIZE: usize = 1024;

/// Why bytes could not be decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodecError {
    /// They were written in another format.
    #[error("it has format {0} and this release reads format {FORMAT}; upgrade Pawl")]
    Format(u8),
    /// They are truncated, too long, or not a value of the expected type.
    #[error("it is malformed")]
    Malformed,
}

/// Encodes `value` behind the format version.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    let mut usual = [FORMAT; USUAL_SIZE];
    if let Ok(len) = postcard::to_slice(value, &mut usual[1..]).map(|body| body.len()) {
        return Bytes::copy_from_slice(&usual[..=len]);
    }
    // Measuring first is cheaper than growing, and leaves no spare room in what is kept.
    let mut bytes = vec![FORMAT; 1 + size(value)];
    #[expect(clippy::expect_used, reason = "our types have known lengths, and it was measured")]
    postcard::to_slice(value, &mut bytes[1..]).expect("encoding cannot fail");
    bytes.into()
}

/// Decodes what [`encode`] produced, all of it.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    match bytes.split_first() {
        Some((&FORMAT, body)) => match postcard::take_from_bytes(body) {
            Ok((value, [])) => Ok(value),
            _ => Err(CodecError::Malformed),
        },
        Some((&other, _)) => Err(CodecError::Format(other)),
        None => Err(CodecError::Malformed),
    }
}

/// Decodes a field through which a type contains itself. Without a limit, a forged value could overflow the stack.
pub fn nested<'de, D: Deserializer<'de>, T: Deserialize<'de>>(input: D) -> Result<T, D::Error> {
    thread_local!(static LEVELS_LEFT: Cell<u8> = const { Cell::new(4) });
    let left = LEVELS_LEFT.get();
    LEVELS_LEFT
        .set(left.checked_sub(1).ok_or_else(|| D::Error::custom("it is nested too deeply"))?);
    let value = T::deserialize(input);
    LEVELS_LEFT.set(left);
    value
}

/// How many bytes `value` takes up inside a larger record.
pub fn size<T: Serialize + ?Sized>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused() {
        assert_eq!(decode::<u8>(&[FORMAT + 1, 7]), Err(CodecError::Format(FORMAT + 1)));
    }

    #[test]
    fn values_on_both_sides_of_the_usual_size_come_back_whole() {
        for len in USUAL_SIZE - 8..USUAL_SIZE + 8 {
            let value = (Bytes::from(vec![7; len]), u16::MAX);
            assert_eq!(decode(&encode(&value)), Ok(value));
        }
    }

    #[test]
    fn trailing_bytes_are_refused() {
        assert_eq!(decode::<u8>(&[FORMAT, 7]), Ok(7));
        assert_eq!(decode::<u8>(&[FORMAT, 7, 7]), Err(CodecError::Malformed));
    }

    #[test]
    fn a_forged_length_is_refused_without_allocating_it() {
        let forged = encode(&(u64::MAX >> 1));
        assert_eq!(decode::<Vec<u64>>(&forged), Err(CodecError::Malformed));
        assert_eq!(decode::<Bytes>(&forged), Err(CodecError::Malformed));
    }
}
