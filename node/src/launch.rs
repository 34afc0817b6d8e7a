//! Starting users' programs: as whom, where, and for how long.

use std::{
    ffi::{CString, OsString},
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom},
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use pawl_runtime::blocking;
use rustix::{
    fs::Mode,
    mount::{MountFlags, MountPropagationFlags, mount_bind, mount_change, mount_remount},
    process::{
        Gid, Pid, Signal, Uid, WaitId, WaitIdOptions, WaitOptions, geteuid, kill_process_group,
        umask, waitid, waitpid,
    },
    thread::{UnshareFlags, set_thread_gid, set_thread_groups, set_thread_uid, unshare_unsafe},
};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::mount::Restrictions;

/// How much of a failed program's output is reported.
const TAIL: u64 = 1024;
/// The bounds of the interval at which a running program is polled.
const MIN_POLL: Duration = Duration::from_millis(2);
const MAX_POLL: Duration = Duration::from_millis(200);

/// Who runs a program.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct User {
    pub id: u32,
    pub group: u32,
    groups: Vec<u32>,
    umask: u32,
}

impl User {
    /// The user of a running process.
    pub fn of_process(process: i32) -> Option<Self> {
        let status = fs::read(format!("/proc/{process}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |name| {
            status.lines().find_map(|line| line.strip_prefix(name)).map(str::split_whitespace)
        };
        Some(Self {
            id: field("Uid:")?.nth(1)?.parse().ok()?,
            group: field("Gid:")?.nth(1)?.parse().ok()?,
            groups: field("Groups:")?.filter_map(|group| group.parse().ok()).collect(),
            umask: u32::from_str_radix(field("Umask:")?.next()?, 8).ok()?,
        })
    }

    /// Parses `UID:GID`, or looks up a user's name. The lookup may block on a directory service.
    pub fn named(name: &str) -> Result<Self, String> {
        let parse = |(id, group): (&str, &str)| id.parse().ok().zip(group.parse().ok());
        let (id, group) = match name.split_once(':').and_then(parse) {
            Some(numbers) => numbers,
            None => nix::unistd::User::from_name(name)
                .map_err(|cause| format!("cannot look up the user {name:?}: {cause}"))?
                .map(|user| (user.uid.as_raw(), user.gid.as_raw()))
                .ok_or_else(|| format!("there is no user {name:?}; UID:GID will do too"))?,
        };
        Ok(Self { id, group, groups: Vec::new(), umask: 0o077 })
    }

    /// Fails unless this process can run programs as that user.
    pub fn require_permitted(&self) -> Result<(), String> {
        if !geteuid().is_root() && geteuid().as_raw() != self.id {
            return Err(format!("only root can run a program as user {}", self.id));
        }
        Ok(())
    }
}

/// Where a program starts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Place {
    pub root: OsString,
    /// The working directory, relative to `root`.
    pub directory: OsString,
    /// The mounts over which `root` is bind-mounted, for this program alone. If that is permitted, the program starts
    /// under the first, if that is whole.
    pub covers: Vec<Cover>,
}

/// A mount that a program sees replaced.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cover {
    pub path: OsString,
    /// What it shows, relative to the volume's root.
    pub directory: OsString,
    pub restrictions: Restrictions,
}

impl Cover {
    /// Whether it shows the whole volume, and allows everything.
    pub fn is_whole(&self) -> bool {
        Path::new(&self.directory).file_name().is_none()
            && self.restrictions == Restrictions::default()
    }
}

/// Returns a command that runs `arguments`, which must not be empty, at `place`, and as `user` if that is given.
pub fn command(arguments: &[OsString], place: &Place, user: Option<&User>) -> Command {
    let mut command = Command::new(arguments.first().cloned().unwrap_or_default());
    command.args(arguments.iter().skip(1));
    let text = |path: &Path| CString::new(path.as_os_str().as_bytes()).unwrap_or_default();
    let inside = |root: &OsString| text(&PathBuf::from(root).join(&place.directory));
    let binding = |cover: &Cover| {
        (
            text(&Path::new(&place.root).join(&cover.directory)),
            text(cover.path.as_ref()),
            cover.restrictions,
        )
    };
    let covers = Vec::from_iter(place.covers.iter().map(binding));
    let plain = inside(&place.root);
    let covered = place
        .covers
        .first()
        .filter(|cover| cover.is_whole())
        .map_or(plain.clone(), |cover| inside(&cover.path));
    let groups = user.iter().flat_map(|user| &user.groups);
    let groups = Vec::from_iter(groups.map(|&group| Gid::from_raw(group)));
    let user = user.cloned();
    let propagation = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;

    #[expect(
        unsafe_code,
        reason = "only a child can change its own mounts, user and mask before it runs the program"
    )]
    // SAFETY: the closure makes bare system calls and allocates nothing, as one that follows a fork must. The child has one thread,
    // and shares no descriptor table, so a mount namespace of its own disturbs nobody.
    unsafe {
        command.pre_exec(move || {
            if !covers.is_empty()
                && unshare_unsafe(UnshareFlags::NEWNS).is_ok()
                && mount_change(c"/", propagation).is_ok()
            {
                for (source, target, restrictions) in &covers {
                    mount_bind(source.as_c_str(), target.as_c_str())?;
                    if *restrictions != Restrictions::default() {
                        mount_remount(
                            target.as_c_str(),
                            MountFlags::BIND | restrictions.flags(),
                            c"",
                        )?;
                    }
                }
                rustix::process::chdir(covered.as_c_str())?;
            } else {
                rustix::process::chdir(plain.as_c_str())?;
            }
            if let Some(user) = &user {
                umask(Mode::from_raw_mode(user.umask));
                if geteuid().is_root() {
                    set_thread_groups(&groups)?;
                    set_thread_gid(Gid::from_raw(user.group))?;
                    set_thread_uid(Uid::from_raw(user.id))?;
                }
            }
            Ok(())
        });
    }
    command
}

/// Runs `command` without a terminal, with its standard output in `output` if that is given. Its process group is
/// killed when it exits, after `limit`, or when this future is dropped. An error says how the command ended, and
/// quotes its last output.
pub async fn run_unattended(
    mut command: Command,
    output: Option<File>,
    limit: Duration,
) -> Result<(), String> {
    let start = move || {
        let log = tempfile::tempfile()?;
        let output = output.map_or_else(|| log.try_clone(), Ok)?;
        command.stdin(Stdio::null()).stdout(output).stderr(log.try_clone()?);
        Ok::<_, io::Error>((Group(Pid::from_child(&command.process_group(0).spawn()?)), log))
    };
    let started = blocking(start).await;
    let (group, mut log) = started.map_err(|cause| format!("could not be started: {cause}"))?;
    let began = Instant::now();
    let ending = loop {
        match group.outcome() {
            Some(Ok(())) => return Ok(()),
            Some(Err(ending)) => break ending,
            _ if began.elapsed() > limit => {
                break format!("took more than {}", humantime::format_duration(limit));
            }
            _ => sleep((began.elapsed() / 20).clamp(MIN_POLL, MAX_POLL)).await,
        }
    };
    let mut said = Vec::new();
    let len = log.metadata().map_or(0, |it| it.len());
    let sought = log.seek(SeekFrom::Start(len.saturating_sub(TAIL)));
    sought.and_then(|_| log.take(TAIL).read_to_end(&mut said)).ok();
    let said = String::from_utf8_lossy(said.trim_ascii());
    Err(if said.is_empty() { ending } else { format!("{ending}, saying {said:?}") })
}

/// A child that leads a process group. It is reaped only once the group is killed, since reaping frees its pid for reuse.
struct Group(Pid);

impl Group {
    /// How the leader has ended, if it has.
    fn outcome(&self) -> Option<Result<(), String>> {
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let ended = waitid(WaitId::Pid(self.0), peek).ok()??;
        Some(match ended.exit_status() {
            Some(0) => Ok(()),
            Some(code) => Err(format!("exited with {code}")),
            None => Err(format!("was ended by signal {}", ended.terminating_signal()?)),
        })
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let leader = self.0;
        kill_process_group(leader, Signal::KILL).ok();
        std::thread::spawn(move || waitpid(Some(leader), WaitOptions::empty()));
    }
}

#[test]
fn a_user_is_found_by_name_or_given_by_numbers() {
    let ids = |name| User::named(name).map(|user| (user.id, user.group));
    assert_eq!([ids("root"), ids("1234:56")], [Ok((0, 0)), Ok((1234, 56))]);
    for unknown in ["", "roo", "no such user", "1234", "1:x", "root:0"] {
        assert!(ids(unknown).unwrap_err().contains("there is no user"), "{unknown}");
    }
}
