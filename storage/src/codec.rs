//! The encoding of every stored record and wire message: a format version, then postcard.
//!
//! Decoding borrows from a slice that is already in memory and checks each length against what
//! is left of it, so a forged length cannot cause a large allocation.

use std::{cell::Cell, marker::PhantomData};

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{DeserializeOwned, Error},
};

/// The format of every type that has not changed since release one.
///
/// It must never be raised for all types at once. Chains, tags, manifests, conflict names, digests and overflow filters are hashes of
/// encodings, this byte included, and the handshake is framed with it. A type that changes gets a [`Format`] of its own.
const FIRST: u8 = 1;

/// Most records fit in this, and are encoded without being measured first.
const USUAL_SIZE: usize = 1024;

/// Why bytes could not be decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodecError {
    /// They were written in another format.
    #[error("it has format {0}, which this release does not read; upgrade Pawl")]
    Format(u8),
    /// They are truncated, too long, or not a value of the expected type.
    #[error("it is malformed")]
    Malformed,
}

/// One version of the encoding of a `T`. Its number is the first byte.
pub struct Format<T: ?Sized>(u8, PhantomData<fn(&T)>);

impl<T: ?Sized> Clone for Format<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for Format<T> {}

impl<T: ?Sized> Format<T> {
    /// The format that release one wrote.
    pub const FIRST: Self = Self::new(FIRST);

    /// The format with this number.
    pub const fn new(number: u8) -> Self {
        Self(number, PhantomData)
    }

    /// Whether `bytes` claim to be in this format.
    pub fn has_written(self, bytes: &[u8]) -> bool {
        bytes.first() == Some(&self.0)
    }
}

impl<T: Serialize + ?Sized> Format<T> {
    /// Encodes `value` behind the format's number.
    pub fn encode(self, value: &T) -> Bytes {
        let mut usual = [self.0; USUAL_SIZE];
        if let Ok(len) = postcard::to_slice(value, &mut usual[1..]).map(|body| body.len()) {
            return Bytes::copy_from_slice(&usual[..=len]);
        }
        // Measuring first is cheaper than growing, and leaves no spare room in what is kept.
        let mut bytes = vec![self.0; 1 + size(value)];
        #[expect(
            clippy::expect_used,
            reason = "our types have known lengths, and it was measured"
        )]
        postcard::to_slice(value, &mut bytes[1..]).expect("encoding cannot fail");
        bytes.into()
    }
}

impl<T: DeserializeOwned> Format<T> {
    /// Decodes what [`encode`](Self::encode) produced, all of it.
    pub fn decode(self, bytes: &[u8]) -> Result<T, CodecError> {
        match self.decode_start(bytes)? {
            (value, []) => Ok(value),
            _ => Err(CodecError::Malformed),
        }
    }

    /// Decodes a value from the start of `bytes`, and returns the rest.
    fn decode_start(self, bytes: &[u8]) -> Result<(T, &[u8]), CodecError> {
        match bytes.split_first() {
            Some((&number, body)) if number == self.0 => {
                postcard::take_from_bytes(body).map_err(|_| CodecError::Malformed)
            }
            Some((&other, _)) => Err(CodecError::Format(other)),
            None => Err(CodecError::Malformed),
        }
    }
}

/// Encodes `value` in the first format.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    Format::FIRST.encode(value)
}

/// Decodes what [`encode`] produced, all of it.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    Format::FIRST.decode(bytes)
}

/// An encoded `T`, for callers that need the bytes more than once, or only the first fields.
#[derive(Clone)]
pub(crate) struct Encoded<T>(pub Bytes, Format<T>);

impl<T> Encoded<T> {
    /// `bytes`, which are expected to be in `format`.
    pub fn new(bytes: Bytes, format: Format<T>) -> Self {
        Self(bytes, format)
    }
}

impl<T> PartialEq for Encoded<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T: Serialize> Encoded<T> {
    /// `value` in the first format.
    pub fn of(value: &T) -> Self {
        Self(encode(value), Format::FIRST)
    }

    /// What [`size`] gives for the value.
    pub fn size(&self) -> usize {
        self.0.len().saturating_sub(size_of_val(&FIRST))
    }
}

impl<T: DeserializeOwned> Encoded<T> {
    pub fn decode(&self) -> Result<T, CodecError> {
        self.1.decode(&self.0)
    }

    /// Decodes only its first fields, which must be those of `First`.
    pub fn decode_first<First: DeserializeOwned>(&self) -> Result<First, CodecError> {
        Format::new(self.1.0).decode_start(&self.0).map(|(first, _)| first)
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
    let size = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default());
    debug_assert!(size.is_ok(), "encoding cannot fail");
    size.unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused() {
        assert_eq!(decode::<u8>(&[FIRST + 1, 7]), Err(CodecError::Format(FIRST + 1)));
    }

    #[test]
    fn a_type_with_a_format_of_its_own_reads_no_other() {
        let second = Format::<u8>::new(2);
        assert_eq!(second.decode(&second.encode(&7)), Ok(7));
        assert_eq!(second.decode(&encode(&7u8)), Err(CodecError::Format(1)));
    }

    #[test]
    fn values_on_both_sides_of_the_usual_size_come_back_whole() {
        for len in USUAL_SIZE - 8..USUAL_SIZE + 8 {
            let value = (Bytes::from(vec![7; len]), u16::MAX);
            assert_eq!(decode(&encode(&value)), Ok(value));
        }
    }

    #[test]
    fn an_encoded_value_gives_its_size_and_its_first_fields() {
        let value = (300u64, "name".to_owned(), vec![7u8; 9]);
        let encoded = Encoded::of(&value);
        assert_eq!(encoded.size(), size(&value));
        assert_eq!(encoded.decode_first(), Ok((300u64, "name".to_owned())));
        assert_eq!(encoded.decode(), Ok(value));
    }

    #[test]
    fn trailing_bytes_are_refused() {
        assert_eq!(decode::<u8>(&[FIRST, 7]), Ok(7));
        assert_eq!(decode::<u8>(&[FIRST, 7, 7]), Err(CodecError::Malformed));
    }

    #[test]
    fn a_forged_length_is_refused_without_allocating_it() {
        let forged = encode(&(u64::MAX >> 1));
        assert_eq!(decode::<Vec<u64>>(&forged), Err(CodecError::Malformed));
        assert_eq!(decode::<Bytes>(&forged), Err(CodecError::Malformed));
    }
}
