use std::fmt::{self, Write};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Why a name or a path was refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    /// It tries to leave its directory.
    #[error("a path may not contain \"..\"; spell it out from the volume's root")]
    Parent,
    /// It is empty or `.`, or holds a slash or a NUL.
    #[error("a name may not be empty or \".\", or contain '/' or NUL")]
    Forbidden,
    /// One name is too long.
    #[error("a name may have at most {} bytes", Name::MAX_LEN)]
    NameTooLong,
    /// The whole path is too long.
    #[error("a path may have at most {} bytes", Path::MAX_LEN)]
    PathTooLong,
}

/// One name in a directory. Names are bytes, and are never normalised.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Name(Bytes);

impl Name {
    /// The most bytes a name can have.
    pub const MAX_LEN: usize = 255;

    /// Checks and copies `bytes`.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, PathError> {
        Bytes::copy_from_slice(bytes.as_ref()).try_into()
    }

    /// The name that sorts before all others.
    pub fn least() -> Self {
        Self::trusted(&[1u8][..])
    }

    /// A name that this crate has built to be valid.
    pub(crate) fn trusted(bytes: impl Into<Bytes>) -> Self {
        Self(bytes.into())
    }

    /// The name's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl TryFrom<Bytes> for Name {
    type Error = PathError;

    fn try_from(bytes: Bytes) -> Result<Self, PathError> {
        match &*bytes {
            b".." => Err(PathError::Parent),
            b"" | b"." => Err(PathError::Forbidden),
            name if name.contains(&b'/') || name.contains(&0) => Err(PathError::Forbidden),
            name if name.len() > Self::MAX_LEN => Err(PathError::NameTooLong),
            _ => Ok(Self(bytes)),
        }
    }
}

/// Escapes backslashes, control characters and bytes that are not UTF-8, so that a name cannot
/// pass for another one, or steer a terminal.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in self.0.utf8_chunks() {
            for c in part.valid().chars() {
                if c.is_control() || c == '\\' {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    f.write_char(c)?;
                }
            }
            write!(f, "{}", part.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// The names that lead from a volume's root to an object.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<Name>")]
pub struct Path(Vec<Name>);

impl Path {
    /// The most bytes a path can have, with its slashes.
    pub const MAX_LEN: usize = 4096;

    /// Splits `bytes` at slashes, skipping empty names and `.`.
    pub fn parse(bytes: impl AsRef<[u8]>) -> Result<Self, PathError> {
        let names = bytes.as_ref().split(|&b| b == b'/').filter(|n| !matches!(*n, b"" | b"."));
        names.map(Name::new).collect::<Result<Vec<_>, _>>()?.try_into()
    }

    /// The names, outermost first. The root has none.
    pub fn names(&self) -> &[Name] {
        &self.0
    }

    /// The path of `name` inside this directory.
    pub fn join(&self, name: &Name) -> Result<Self, PathError> {
        [self.names(), std::slice::from_ref(name)].concat().try_into()
    }

    /// The path of `rest` from this directory on.
    pub fn extended(&self, rest: &Self) -> Result<Self, PathError> {
        [self.names(), rest.names()].concat().try_into()
    }

    /// The path without its first `count` names.
    pub fn suffix(&self, count: usize) -> Self {
        Self(self.0.iter().skip(count).cloned().collect())
    }

    /// The path made of the first `count` names.
    pub fn prefix(&self, count: usize) -> Self {
        Self(self.0.iter().take(count).cloned().collect())
    }

    /// The directory that holds this path. The root is its own parent.
    pub fn parent(&self) -> Self {
        self.prefix(self.0.len().saturating_sub(1))
    }
}

impl From<Name> for Path {
    fn from(name: Name) -> Self {
        Self(vec![name])
    }
}

impl TryFrom<Vec<Name>> for Path {
    type Error = PathError;

    fn try_from(names: Vec<Name>) -> Result<Self, PathError> {
        let len: usize = names.iter().map(|name| name.0.len() + 1).sum();
        if len > Self::MAX_LEN { Err(PathError::PathTooLong) } else { Ok(Self(names)) }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_char('/');
        }
        self.0.iter().try_for_each(|name| write!(f, "/{name}"))
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[test]
    fn redundant_separators_are_dropped_and_parents_refused() {
        assert_eq!(Path::parse("//a/./b/").unwrap().to_string(), "/a/b");
        assert_eq!(Path::parse("/a/../b"), Err(PathError::Parent));
        assert_eq!(Path::parse([b'x'; 256]), Err(PathError::NameTooLong));
        assert_eq!(Path::parse("/x".repeat(2049)), Err(PathError::PathTooLong));
    }

    #[test]
    fn a_forbidden_name_cannot_arrive_encoded() {
        let forged = codec::encode(&Bytes::from_static(b"../x"));
        assert!(codec::decode::<Name>(&forged).is_err());
    }

    #[test]
    fn a_displayed_name_cannot_steer_a_terminal() {
        let name = Name::new(b"caf\xc3\xa9\n\x1b[2J\xff\\").unwrap();
        assert_eq!(name.to_string(), r"café\n\u{1b}[2J\xff\\");
    }
}
