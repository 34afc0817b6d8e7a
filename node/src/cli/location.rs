//! Paths on the command line: `VOLUME:/path`, and local directories.

use std::{ffi::OsString, fmt, os::unix::ffi::OsStrExt, path::PathBuf};

use clap::builder::{
    OsStringValueParser, PathBufValueParser, TypedValueParser, ValueParser, ValueParserFactory,
};
use pawl_storage::model::{Path, VolumeName};

/// A path in a volume. A volume's name alone is its root.
#[derive(Clone, Debug)]
pub struct Location {
    pub volume: VolumeName,
    pub path: Path,
    /// Whether it was written with a slash at the end, and so must be a directory.
    pub slash: bool,
}

impl Location {
    pub fn parse(text: OsString) -> Result<Self, String> {
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b':');
        let (volume, path) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let volume = String::from_utf8_lossy(volume).parse();
        Ok(Self {
            volume: volume.map_err(|error| format!("expected VOLUME:/path, and {error}"))?,
            path: Path::parse(path).map_err(|error| error.to_string())?,
            slash: path.ends_with(b"/"),
        })
    }
}

impl ValueParserFactory for Location {
    type Parser = ValueParser;

    fn value_parser() -> ValueParser {
        OsStringValueParser::new().try_map(Self::parse).into()
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.volume, self.path)
    }
}

/// Parses the path of a directory. Elsewhere `-` is standard input or output, so it is not taken for a name.
pub fn directory() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        if path.as_os_str() == "-" {
            return Err("this must be a directory, not standard input or output; write ./- for one of that name");
        }
        Ok(path)
    })
}

#[derive(clap::Args)]
pub struct Target {
    /// The path
    #[arg(value_name = "VOLUME:/PATH")]
    pub location: Location,
}
