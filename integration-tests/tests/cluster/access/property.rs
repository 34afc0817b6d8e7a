//! Users with random modes work on two replicas that part and merge. The kernel is the judge of who can reach which bytes.
//!
//! Each write has bytes of its own. A user is entitled to them if he could reach them where they were written, or where
//! someone then changed that very file's permissions or name. Nothing else may give him access: no merge, rescue or restore.
//!
//! To open a directory also opens whatever others are writing there, as it does on a local disk. So that is only done while
//! the replicas agree.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown},
    path::{Path, PathBuf},
    thread,
    time::{SystemTime, UNIX_EPOCH},
};

use pawl_integration_tests::cluster::{Cluster, report, size};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use rustix::{
    fs::{Access, access},
    process::{Gid, Uid},
    thread::{set_thread_gid, set_thread_groups, set_thread_uid},
};

use super::{shared, sync};

/// Each with its group.
const USERS: [(u32, u32); 4] = [(1001, 2001), (1002, 2001), (1003, 2002), (1004, 2003)];
const DIRECTORIES: [&str; 3] = ["d", "e", "d/e"];
const FILES: [&str; 4] = ["f", "d/f", "d/g", "d/e/f"];

/// Some bytes, a user, and whether he can write them as well as read them.
type Right = (String, u32, bool);

/// One directory of the volume, with its own story.
struct World {
    name: String,
    rng: ChaCha8Rng,
    entitled: BTreeSet<Right>,
    story: Vec<String>,
}

fn as_user<T: Send>((user, group): (u32, u32), work: impl FnOnce() -> T + Send) -> T {
    let become_user = || {
        set_thread_groups(&[]).unwrap();
        set_thread_gid(Gid::from_raw(group)).unwrap();
        set_thread_uid(Uid::from_raw(user)).unwrap();
        work()
    };
    thread::scope(|scope| scope.spawn(become_user).join().unwrap())
}

/// The files at and below `path`.
fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.exists().then(|| path.to_owned())),
    }
}

/// What users can do with the files at and below `path`, and where. An owner counts as able to do anything.
fn rights(path: &Path) -> Vec<(Right, PathBuf)> {
    let texts = files(path).into_iter().map(|file| (fs::read_to_string(&file).unwrap(), file));
    let texts = Vec::from_iter(texts.filter(|(text, _)| !text.is_empty()));
    let mut rights = Vec::new();
    for user in USERS {
        as_user(user, || {
            for (text, file) in &texts {
                for (wanted, writes) in [(Access::READ_OK, false), (Access::WRITE_OK, true)] {
                    if access(file, wanted).is_ok() {
                        rights.push(((text.clone(), user.0, writes), file.clone()));
                    }
                }
            }
        });
    }
    for (text, file) in texts {
        let owner = fs::metadata(&file).unwrap().uid();
        rights.extend([false, true].map(|writes| ((text.clone(), owner, writes), file.clone())));
    }
    rights
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

impl World {
    fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        *among.choose(&mut self.rng).unwrap()
    }

    fn new_text(&self) -> String {
        format!("{} {}", self.name, self.story.len())
    }

    fn entitle(&mut self, path: &Path) {
        self.entitled.extend(rights(path).into_iter().map(|(right, _)| right));
    }

    /// Fails if someone can reach more below `path` than he is entitled to. Returns how many rights there are.
    #[track_caller]
    fn check(&self, path: &Path) -> usize {
        let mut rights = rights(path);
        rights.retain(|((text, ..), _)| text.starts_with(&format!("{} ", self.name)));
        let excess = Vec::from_iter(rights.iter().filter(|(it, _)| !self.entitled.contains(it)));
        assert!(excess.is_empty(), "{excess:?}, after\n{}", self.story.join("\n"));
        rights.len()
    }

    /// Does one thing that needs no agreement between the replicas.
    fn act(&mut self, mount: &Path) {
        let (top, user, text) = (mount.join(&self.name), self.pick(&USERS), self.new_text());
        let (file, directory) = (top.join(self.pick(&FILES)), top.join(self.pick(&DIRECTORIES)));
        let mode = self.pick(&[0o600, 0o640, 0o660, 0o644, 0o664, 0o666]);
        let searchable = self.pick(&[0o700, 0o770, 0o755, 0o777, 0o777]);
        let write = |path: &Path| {
            let options =
                File::options().write(true).create(true).truncate(true).mode(mode).clone();
            options.open(path)?.write_all(text.as_bytes())
        };
        let save_by_rename = || {
            let draft = file.with_extension("draft");
            write(&draft)?;
            set_mode(&draft, fs::metadata(&file).map_or(mode, |old| old.mode()))?;
            fs::rename(&draft, &file)
        };
        let make_directory = || {
            DirBuilder::new().mode(0o700).create(&directory)?;
            set_mode(&directory, searchable)
        };
        let narrow = || set_mode(&directory, fs::metadata(&directory)?.mode() & searchable);
        let loser =
            files(&top).into_iter().find(|it| it.to_string_lossy().contains("/.f.conflict"));
        let (what, outcome) = match self.rng.random_range(0..24) {
            0..4 => ("mkdir", as_user(user, make_directory)),
            4..7 => ("write", as_user(user, || write(&file))),
            7..9 => ("write as root", write(&file)),
            9..11 => ("save by rename", as_user(user, save_by_rename)),
            11..14 => ("chmod", set_mode(&file, mode)),
            14 => ("chown", chown(&file, Some(user.0), None)),
            15 => ("chgrp", chown(&file, None, Some(user.1))),
            16 => ("narrow the directory", narrow()),
            17 => ("rm", fs::remove_file(&file)),
            18 => ("rm -r", fs::remove_dir_all(&directory)),
            19..22 => ("move", fs::rename(&file, directory.join("f"))),
            22 => ("link", fs::hard_link(&file, directory.join("f"))),
            _ => {
                ("keep a loser", loser.map_or(Ok(()), |it| fs::rename(&it, it.with_file_name("f"))))
            }
        };
        self.story.push(format!(
            "{}: {what} by {user:?}, of {file:?} with {mode:o} or {directory:?} with {searchable:o}: {outcome:?}",
            self.story.len()
        ));
        if ["write", "write as root", "save by rename", "chmod", "chown", "chgrp"].contains(&what) {
            [file.with_extension("draft"), file].iter().for_each(|it| self.entitle(it));
        }
        if ["move", "link"].contains(&what) {
            self.entitle(&directory.join("f"));
        }
        self.check(&top);
    }

    /// Opens a directory, gives it away, or moves a file to another.
    fn act_in_agreement(&mut self, mount: &Path) {
        let (top, (user, group)) = (mount.join(&self.name), self.pick(&USERS));
        let directory = top.join(self.pick(&DIRECTORIES));
        let (what, outcome) = match self.rng.random_range(0..4) {
            0 | 1 => ("open", set_mode(&directory, 0o777)),
            2 => ("give away", chown(&directory, Some(user), Some(group))),
            _ => ("move to", fs::rename(top.join(self.pick(&FILES)), directory.join("f"))),
        };
        self.story.push(format!("{what} {directory:?}, {user}:{group}: {outcome:?}"));
        self.entitle(&directory);
    }

    /// Opens a file for a write that is to come after its removal. Those who can reach the file now are entitled to that.
    fn open_for_later(&mut self, mount: &Path) -> Option<(File, String)> {
        let path = mount.join(&self.name).join(self.pick(&FILES));
        let (file, text) = (File::options().write(true).open(&path).ok()?, self.new_text());
        let readers = rights(&path).into_iter().map(|((_, user, writes), _)| (user, writes));
        self.entitled.extend(readers.map(|(user, writes)| (text.clone(), user, writes)));
        self.story.push(format!("open {path:?}, and write {text:?} after its removal"));
        Some((file, text))
    }
}

/// Has both replicas agree, and checks every world on each. Returns how many rights there are.
#[track_caller]
fn merge(cluster: &Cluster, worlds: &mut [World]) -> usize {
    sync(cluster);
    let mounts = cluster.nodes(["a", "b"]).map(|node| node.mount_point());
    let check = |world: &mut World| {
        world.story.push("merge".to_owned());
        mounts.iter().map(|mount| world.check(&mount.join(&world.name))).sum::<usize>()
    };
    worlds.iter_mut().map(check).sum()
}

#[test]
fn no_merge_rescue_or_restore_gives_a_user_bytes_that_were_kept_from_him() {
    let Some(cluster) = shared("a,b", "a,b") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    let mut worlds = Vec::from_iter((0..size(30, 300) as u64).map(|seed| {
        let name = format!("seed{seed}");
        let top = a.mount_point().join(&name);
        fs::create_dir(&top).and_then(|()| set_mode(&top, 0o777)).unwrap();
        let (entitled, story) = (BTreeSet::new(), Vec::new());
        World { name, rng: ChaCha8Rng::seed_from_u64(seed), entitled, story }
    }));

    let (mut times, mut merged) = (Vec::new(), 0);
    for _ in 0..5 {
        worlds.iter_mut().for_each(|world| world.act_in_agreement(&a.mount_point()));
        merge(&cluster, &mut worlds);
        a.pause("b");
        for world in &mut worlds {
            [a, b].repeat(5).iter().for_each(|node| world.act(&node.mount_point()));
        }
        a.resume("b");
        merged += merge(&cluster, &mut worlds);
        times.push(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64());
    }
    let conflicts = a.ok("conflicts list data").lines().count();

    let late =
        Vec::from_iter(worlds.iter_mut().filter_map(|it| it.open_for_later(&b.mount_point())));
    cluster.sh("find mnt/a -mindepth 2 -maxdepth 2 -exec rm -r {} +");
    sync(&cluster);
    [a, b].iter().for_each(|node| node.await_collected());
    for (mut file, text) in late {
        file.set_len(0).and_then(|()| file.write_all(text.as_bytes())).unwrap();
    }
    merge(&cluster, &mut worlds);
    let lost = a.mount_point().join("lost+found");
    let rescued = rights(&lost);
    let is_entitled = |right| worlds.iter().any(|world| world.entitled.contains(right));
    assert!(rescued.iter().all(|(right, _)| is_entitled(right)), "{rescued:?}");

    for world in &mut worlds {
        for _ in 0..3 {
            (0..2).for_each(|_| world.act(&a.mount_point()));
            let path = world.pick(&[&FILES[..], &DIRECTORIES, &[""]].concat());
            let time = world.pick(&times);
            let run = a.run(&format!("restore data:/{}/{path} --at @{time:.6}", world.name));
            world.story.push(format!("restore {path:?} as of {time}: {run:?}"));
            world.check(&a.mount_point().join(&world.name));
        }
    }
    let restored = merge(&cluster, &mut worlds);
    report(format_args!(
        "{merged} rights after merges, with {conflicts} conflicts; {} after rescues; {restored} after restores",
        rescued.len()
    ));
    assert!(merged > 0 && conflicts > 0 && !rescued.is_empty() && restored > 0);
}
