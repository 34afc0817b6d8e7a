//! Users on every node edit, move and remove the same few files. A version may leave the volume only by a write or a removal
//! that has seen it.
//!
//! So that the test knows what each has seen, a user changes only what it has just read: on a mount through the descriptor that it
//! has read from, and over HTTP with `If-Match`. Renames replace nothing, and must lose nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::FileExt,
    path::Path,
};

use parking_lot::Mutex;
use pawl_integration_tests::cluster::{Noise, Reply, report};
use rand::{Rng, seq::IndexedRandom};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::user::{Interface, User, send_as};

/// Moving each of the first two into the other makes a cycle.
const DIRECTORIES: [&str; 4] = ["shared/x", "shared/y", "shared/x/z", "shared/y/z"];
const FILES: [&str; 2] = ["f", "g"];
/// Each is written with one request, so that no version is published in part.
const LENGTHS: [usize; 3] = [16, 8192, 96 << 10];

type Version = u64;

/// What the users have done to the shared files, and what they were told.
#[derive(Default)]
pub struct Record {
    /// Each version that a user has tried to write, with the one that it was to replace.
    attempts: BTreeMap<Version, Option<Version>>,
    acknowledged: BTreeSet<Version>,
    read: BTreeSet<Version>,
    /// Also those whose removal got no answer, since that may have been made.
    removed: BTreeSet<Version>,
    renames: u64,
}

fn bytes(version: Version, len: usize) -> Vec<u8> {
    [&version.to_be_bytes()[..], &Noise::bytes(version, len - 8)].concat()
}

/// The version of a file's bytes, which must be whole. A new file is empty until its first write.
fn version_of(found: &[u8]) -> Option<Version> {
    let version = Version::from_be_bytes(*found.first_chunk()?);
    let is_whole = LENGTHS.contains(&found.len()) && found == bytes(version, found.len());
    assert!(is_whole, "version {version} is torn");
    Some(version)
}

fn versions_under(directory: &Path, found: &mut BTreeSet<Version>) {
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            versions_under(&path, found);
        } else {
            found.extend(
                fs::read(&path).unwrap().first_chunk().map(|it| Version::from_be_bytes(*it)),
            );
        }
    }
}

impl Record {
    /// Checks a copy of the whole volume. It does not matter where in that a version is.
    pub fn assert_nothing_lost(&self, tree: &Path) {
        let mut found = BTreeSet::new();
        versions_under(tree, &mut found);
        found.retain(|version| self.attempts.contains_key(version));
        // A write that failed excuses nothing, unless it shows that it was made after all.
        let made = self.acknowledged.iter().chain(&self.read).chain(&found);
        let replaced = BTreeSet::from_iter(made.filter_map(|version| self.attempts[version]));
        let is_owed =
            |version: &&Version| !replaced.contains(version) && !self.removed.contains(version);
        let owed = BTreeSet::from_iter(self.acknowledged.iter().filter(is_owed).copied());
        report(format_args!(
            "of shared files, {} writes, {} removals and {} renames; {} versions must be left, and {} are",
            self.acknowledged.len(),
            self.removed.len(),
            self.renames,
            owed.len(),
            found.len(),
        ));
        let lost = Vec::from_iter(owed.difference(&found));
        assert!(
            lost.is_empty(),
            "these acknowledged versions are gone, and nobody had seen them: {lost:?}"
        );
        assert!(!replaced.is_empty() && !owed.is_empty() && self.renames > 0);
    }
}

impl User<'_> {
    /// Does one thing to the shared files. A command cannot say which version it has seen, and does nothing.
    pub fn contend(&mut self, record: &Mutex<Record>) {
        let (path, is_edit) = (self.shared_file(), self.rng.random_bool(0.75));
        // Most failures are lost races, and none changes what is owed.
        match self.interface {
            Interface::Mount if is_edit => _ = self.edit_on_mount(&path, record),
            Interface::Mount => _ = self.rename_on_mount(path, record),
            Interface::Http => _ = self.change_over_http(&path, is_edit, record),
            Interface::Command => {}
        }
    }

    fn shared_file(&mut self) -> String {
        let directory = DIRECTORIES[..2].choose(&mut self.rng).unwrap();
        format!("{directory}/{}", FILES.choose(&mut self.rng).unwrap())
    }

    /// Notes that it has `found` these bytes, and gives a version to put in their place.
    fn next_version(&mut self, found: &[u8], record: &Mutex<Record>) -> (Version, Vec<u8>) {
        let (old, new) = (version_of(found), self.rng.random());
        let len = old.map_or(*LENGTHS.choose(&mut self.rng).unwrap(), |_| found.len());
        let mut record = record.lock();
        record.read.extend(old);
        record.attempts.insert(new, old);
        (new, bytes(new, len))
    }

    fn edit_on_mount(&mut self, path: &str, record: &Mutex<Record>) -> io::Result<()> {
        let (path, mut found) = (self.node.mount_point().join(path), Vec::new());
        fs::create_dir(path.parent().unwrap()).ok();
        let mut file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        file.read_to_end(&mut found)?;
        let (version, bytes) = self.next_version(&found, record);
        file.write_all_at(&bytes, 0)?;
        file.sync_all()?;
        record.lock().acknowledged.insert(version);
        Ok(())
    }

    fn rename_on_mount(&mut self, file: String, record: &Mutex<Record>) -> io::Result<()> {
        let mut directory = || DIRECTORIES.choose(&mut self.rng).unwrap().to_string();
        let directories = [directory(), directory()];
        let paths =
            if self.rng.random_bool(0.3) { directories } else { [file, self.shared_file()] };
        let [from, to] = paths.map(|path| self.node.mount_point().join(path));
        renameat_with(CWD, &from, CWD, &to, RenameFlags::NOREPLACE)
            .or_else(|_| renameat_with(CWD, &from, CWD, &to, RenameFlags::EXCHANGE))?;
        record.lock().renames += u64::from(from != to);
        Ok(())
    }

    /// It sends no view token, so that even a replica which has just been restored serves it.
    fn change_over_http(
        &mut self,
        path: &str,
        is_edit: bool,
        record: &Mutex<Record>,
    ) -> Option<()> {
        let (node, name, bearer) = (self.node, &self.node.name, self.bearer);
        let send = |method: &str, headers: &[&str], body: &[u8]| {
            let reply = send_as(node, bearer, (method, path), headers, body)?;
            let is_expected = matches!(reply.status, 200..300 | 404 | 409 | 412 | 503 | 507);
            assert!(is_expected, "{method} on {name} gave {}: {}", reply.status, reply.text());
            Some(reply)
        };
        let (found, condition) = match send("GET", &[], &[])? {
            Reply { status: 200, headers, body } => {
                (body, format!("If-Match: {}", headers["etag"]))
            }
            Reply { status: 404, .. } => (Vec::new(), "If-None-Match: *".to_owned()),
            _ => return None,
        };
        if let Some(old) = version_of(&found).filter(|_| !is_edit) {
            record.lock().read.insert(old);
            let status = send("DELETE", &[&condition], &[]).map(|reply| reply.status);
            if !matches!(status, Some(404 | 409 | 412)) {
                record.lock().removed.insert(old);
            }
        } else {
            let (version, bytes) = self.next_version(&found, record);
            if send("PUT", &[&condition], &bytes)?.status < 300 {
                record.lock().acknowledged.insert(version);
            }
        }
        Some(())
    }
}
