//! Shorthands for the commands that tests give most.

use std::{io::Read, path::Path};

use serde_json::Value;

use super::{Node, Noise, Run, eventually, write_tree};

impl Node {
    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        self.run(arguments).ok()
    }

    /// The output of a command with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{arguments} --json"))).unwrap()
    }

    /// The output of a command with `--json`, which must be an array.
    #[track_caller]
    pub fn json_list(&self, arguments: &str) -> Vec<Value> {
        serde_json::from_value(self.json(arguments)).unwrap()
    }

    /// The string `field` of each object in that array.
    pub fn json_column(&self, arguments: &str, field: &str) -> Vec<String> {
        self.json_list(arguments).iter().map(|it| it[field].as_str().unwrap().to_owned()).collect()
    }

    /// Tries to write `input` to a path in `data`, which flags may follow.
    pub fn try_put(&self, path: &str, input: impl Read + Send) -> Run {
        self.feed(&format!("put - data:{path}"), input)
    }

    /// Writes `text` to a path in `data`, which flags may follow.
    #[track_caller]
    pub fn put(&self, path: &str, text: &str) {
        self.try_put(path, text.as_bytes()).ok();
    }

    /// Writes `text` to each of `paths`, in order.
    pub fn put_each(&self, paths: &[&str], text: &str) {
        paths.iter().for_each(|path| self.put(path, text));
    }

    /// The same, but each write waits until every replica has it.
    pub fn put_each_everywhere(&self, paths: &[&str], text: &str) {
        paths.iter().for_each(|path| self.put(&format!("{path} --copies all"), text));
    }

    /// Writes `len` bytes of [`Noise`] to a path in `data`, which flags may follow.
    #[track_caller]
    pub fn put_noise(&self, path: &str, seed: u64, len: u64) {
        self.try_put(path, Noise::stream(seed, len)).ok();
    }

    /// Asserts that a path in `data`, which flags may follow, holds exactly that [`Noise`].
    #[track_caller]
    pub fn assert_noise(&self, path: &str, seed: u64, len: usize) {
        let read = self.try_get(path);
        assert!(read.stdout == Noise::bytes(seed, len), "{path} on {}: {}", self.name, read.stderr);
    }

    /// Creates `files` in the local directory `tree`, and copies that to `/tree` in `data`.
    #[track_caller]
    pub fn put_tree<P: AsRef<Path>>(&self, files: impl IntoIterator<Item = (P, Vec<u8>)>) {
        write_tree(&self.directory.with_file_name("tree"), files);
        self.ok("put -r tree data:/tree");
    }

    /// Asserts that `pawl check` fails, and names `path` as damaged on this node.
    #[track_caller]
    pub fn assert_damaged(&self, path: &str) {
        let check = self.run("check data");
        let line = format!("Damaged on {}: data:{path}", self.name);
        let is_named = String::from_utf8_lossy(&check.stdout).contains(&line);
        assert!(check.code == Some(1) && is_named, "{check:?}");
    }

    /// Tries to read a path in `data`, which flags may follow.
    pub fn try_get(&self, path: &str) -> Run {
        let (path, flags) = path.split_once(' ').unwrap_or((path, ""));
        self.run(&format!("get data:{path} - {flags}"))
    }

    /// Reads a path in `data`, which flags may follow.
    #[track_caller]
    pub fn get(&self, path: &str) -> String {
        self.try_get(path).ok()
    }

    /// The names in a directory of `data`, which flags may follow.
    #[track_caller]
    pub fn ls(&self, path: &str) -> Vec<String> {
        self.ok(&format!("ls data:{path}")).lines().map(str::to_owned).collect()
    }

    /// Makes a section of `data` at each of the `paths`, which are separated by commas.
    #[track_caller]
    pub fn declare(&self, paths: &str) {
        for path in paths.split(',') {
            self.ok(&format!("mkdir -p data:{path}"));
            self.ok(&format!("volume section data:{path}"));
        }
    }

    /// Pauses replication with `peers`, which are separated by commas.
    pub fn pause(&self, peers: &str) {
        peers.split(',').for_each(|peer| drop(self.ok(&format!("peer pause {peer}"))));
    }

    /// Resumes replication with `peers`.
    pub fn resume(&self, peers: &str) {
        peers.split(',').for_each(|peer| drop(self.ok(&format!("peer resume {peer}"))));
    }

    /// Begins a partition from `peers`, with the same files on both sides.
    #[track_caller]
    pub fn sync_and_pause(&self, peers: &str) {
        self.ok("sync data");
        self.pause(peers);
    }

    /// Ends a partition from `peers`, and waits until both sides have merged.
    #[track_caller]
    pub fn resume_and_sync(&self, peers: &str) {
        self.resume(peers);
        self.ok("sync data");
    }

    /// Repeats a command until it succeeds.
    #[track_caller]
    pub fn await_ok(&self, arguments: &str) {
        let what = format!("`{arguments}` succeeds on {}", self.name);
        eventually(&what, || self.run(arguments).code == Some(0));
    }

    /// Repeats `pawl sync` until it succeeds.
    #[track_caller]
    pub fn await_in_step(&self) {
        self.await_ok("sync data");
    }

    /// Waits until its own replica has `text` at a path in `data`.
    #[track_caller]
    pub fn await_text(&self, path: &str, text: &str) {
        let own = format!("{path} --consistency eventual --replica {} --wait 0s", self.name);
        eventually(&format!("{} has {text:?} at {path}", self.name), || {
            self.try_get(&own).stdout == text.as_bytes()
        });
    }
}
