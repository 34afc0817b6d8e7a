//! Local files for tests to put, and to compare with what they get.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::Path,
};

/// Bytes that look random and are fixed by a seed, so that nothing deduplicates.
pub struct Noise;

impl Noise {
    /// A stream of `len` of them.
    pub fn stream(seed: u64, len: u64) -> impl Read + Send {
        blake3::Hasher::new().update(&seed.to_be_bytes()).finalize_xof().take(len)
    }

    /// `len` of them.
    pub fn bytes(seed: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        Self::stream(seed, len as u64).read_exact(&mut bytes).unwrap();
        bytes
    }
}

/// Creates `files` under `root`, with their parents.
pub fn write_tree<P: AsRef<Path>>(root: &Path, files: impl IntoIterator<Item = (P, Vec<u8>)>) {
    for (path, bytes) in files {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

/// Compares names, types, bytes, link targets, modes and times. Returns how many it compared.
#[track_caller]
pub fn assert_same_tree(expected: &Path, actual: &Path) -> usize {
    let [ours, theirs] = [expected, actual].map(|path| fs::symlink_metadata(path).unwrap());
    let attributes = |of: &fs::Metadata| (of.mode(), of.mtime(), of.mtime_nsec());
    assert_eq!(attributes(&ours), attributes(&theirs), "the attributes of {actual:?}");
    if ours.is_symlink() {
        assert_eq!(fs::read_link(expected).unwrap(), fs::read_link(actual).unwrap());
    } else if ours.is_file() {
        assert!(fs::read(expected).unwrap() == fs::read(actual).unwrap(), "{actual:?} differs");
    } else {
        let names =
            |path| BTreeSet::from_iter(fs::read_dir(path).unwrap().map(|e| e.unwrap().file_name()));
        assert_eq!(names(expected), names(actual), "the names in {actual:?}");
        let inside = names(expected)
            .into_iter()
            .map(|name| assert_same_tree(&expected.join(&name), &actual.join(&name)));
        return 1 + inside.sum::<usize>();
    }
    1
}

/// The bytes that the files under `path` take on disk. Files may come and go meanwhile.
pub fn disk_usage(path: &Path) -> u64 {
    let measure = || -> io::Result<u64> {
        let metadata = fs::symlink_metadata(path)?;
        if !metadata.is_dir() {
            return Ok(metadata.blocks() * 512);
        }
        Ok(fs::read_dir(path)?.flatten().map(|entry| disk_usage(&entry.path())).sum())
    };
    measure().unwrap_or(0)
}
