//! Authenticated tokens: any node can verify that a token came unchanged from a node of its cluster.

use data_encoding::BASE64URL_NOPAD;
use pawl_storage::{
    codec::{self, CodecError},
    model::VolumeId,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const TAG: usize = 16;

/// Something that leaves the cluster as a token, and comes back.
pub trait Sealed: Serialize + DeserializeOwned {
    /// What its tokens begin with. One kind cannot pass for another.
    const PREFIX: &str;
    /// The most characters that such a token can have.
    const MAX_LEN: usize;
}

/// Why a token was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    /// It is longer than any that is issued.
    #[error("is longer than any that Pawl issues")]
    Oversized,
    /// It does not bear this cluster's seal.
    #[error("is cut short, was changed, or comes from another cluster")]
    Broken,
    /// It is about another volume.
    #[error("is for another volume")]
    OtherVolume,
    /// A newer release has issued it.
    #[error("cannot be read: {0}")]
    Format(#[from] CodecError),
}

/// The secret that a cluster's nodes share. It has no `Debug`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Seal(pub [u8; 32]);

impl Seal {
    /// A token for `value`, which is about `volume`. It can be a cookie, a header or an argument.
    pub fn close<T: Sealed>(&self, volume: VolumeId, value: &T) -> String {
        let body = [&volume.0[..], &codec::encode(value)].concat();
        let token = [&body[..], &self.tag::<T>(&body)].concat();
        format!("{}{}", T::PREFIX, BASE64URL_NOPAD.encode(&token))
    }

    /// Verifies a token from [`close`](Self::close) and returns its value. Skips whitespace, since lines get wrapped.
    pub fn open<T: Sealed>(&self, volume: VolumeId, text: &str) -> Result<T, SealError> {
        let text = String::from_iter(text.split_whitespace());
        if text.len() > T::MAX_LEN {
            return Err(SealError::Oversized);
        }
        let token =
            text.strip_prefix(T::PREFIX).and_then(|it| BASE64URL_NOPAD.decode(it.as_bytes()).ok());
        let (body, tag) =
            token.as_ref().and_then(|it| it.split_last_chunk::<TAG>()).ok_or(SealError::Broken)?;
        // Hashes are compared in constant time.
        if blake3::hash(tag) != blake3::hash(&self.tag::<T>(body)) {
            return Err(SealError::Broken);
        }
        Ok(codec::decode(body.strip_prefix(&volume.0).ok_or(SealError::OtherVolume)?)?)
    }

    fn tag<T: Sealed>(&self, body: &[u8]) -> [u8; TAG] {
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        let hash = hasher.update(T::PREFIX.as_bytes()).update(&[0]).update(body).finalize();
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sealed for u64 {
        const PREFIX: &str = "number_";
        const MAX_LEN: usize = 100;
    }

    #[test]
    fn only_the_very_token_opens() {
        let (seal, volume) = (Seal([1; 32]), VolumeId([2; 8]));
        let token = seal.close(volume, &7u64);
        assert_eq!(seal.open(volume, &format!(" {}\r\n{} ", &token[..9], &token[9..])), Ok(7u64));
        assert_eq!(seal.open::<u64>(VolumeId::SYSTEM, &token), Err(SealError::OtherVolume));
        assert_eq!(Seal([3; 32]).open::<u64>(volume, &token), Err(SealError::Broken));
        assert_eq!(seal.open::<u64>(volume, &token.repeat(3)), Err(SealError::Oversized));
        for at in 0..token.len() {
            let other = if &token[at..=at] == "A" { "B" } else { "A" };
            for text in [token[..at].to_owned(), [&token[..at], other, &token[at + 1..]].concat()] {
                assert_eq!(seal.open::<u64>(volume, &text), Err(SealError::Broken), "{text}");
            }
        }
    }
}
