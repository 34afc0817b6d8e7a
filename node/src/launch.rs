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

use pawl_actors::runtime::blocking;
use rustix::{
    fs::Mode,
    mount::{MountPropagationFlags, mount_bind, mount_change},
    process::{
        Gid, Pid, Signal, Uid, WaitId, WaitIdOptions, WaitOptions, geteuid, kill_process_group,
        umask, waitid, waitpid,
    },
    thread::{UnshareFlags, set_thread_gid, set_thread_groups, set_thread_uid, unshare_unsafe},
};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

/// How much of a failed program's output is told.
const TAIL: u64 = 1024;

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
        let status = String::from_utf8_lossy(&fs::read(format!("/proc/{process}/status")).ok()?)
            .into_owned();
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

    /// As `UID:GID`, or by a name that the system knows. Looking that up may wait for a directory service.
    pub fn named(name: &str) -> Result<Self, String> {
        let numbers =
            name.split_once(':').and_then(|(id, group)| id.parse().ok().zip(group.parse().ok()));
        let (id, group) = match numbers {
            Some(numbers) => numbers,
            None => nix::unistd::User::from_name(name)
                .map_err(|cause| format!("cannot look up the user {name:?}: {cause}"))?
                .map(|user| (user.uid.as_raw(), user.gid.as_raw()))
                .ok_or_else(|| format!("there is no user {name:?}; UID:GID will do too"))?,
        };
        Ok(Self { id, group, groups: Vec::new(), umask: 0o077 })
    }

    /// Fails unless this process can run programs as that user.
    pub fn require_reach(&self) -> Result<(), String> {
        let may = geteuid().is_root() || geteuid().as_raw() == self.id;
        may.then_some(()).ok_or_else(|| format!("only root can run a program as user {}", self.id))
    }
}

/// Where a program starts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Place {
    pub root: OsString,
    /// Its directory, from `root`.
    pub directory: OsString,
    /// The paths at which `root` is to appear too, for this program alone. It starts under the first, if they can.
    pub covers: Vec<OsString>,
}

/// The program of `arguments`, which are not empty, at `place`, and as `user` if that is given.
pub fn command(arguments: &[OsString], place: &Place, user: Option<&User>) -> Command {
    let mut command = Command::new(arguments.first().cloned().unwrap_or_default());
    command.args(arguments.iter().skip(1));
    let text = |path: &Path| CString::new(path.as_os_str().as_bytes()).unwrap_or_default();
    let inside = |root: &OsString| text(&PathBuf::from(root).join(&place.directory));
    let (root, covers) = (
        text(place.root.as_ref()),
        Vec::from_iter(place.covers.iter().map(|it| text(it.as_ref()))),
    );
    let (plain, covered, user) =
        (inside(&place.root), place.covers.first().map(inside), user.cloned());
    let groups = Vec::from_iter(
        user.iter().flat_map(|user| &user.groups).map(|&group| Gid::from_raw(group)),
    );

    #[expect(
        unsafe_code,
        reason = "only a child can change its own mounts, user and mask before it runs the program"
    )]
    // SAFETY: the closure makes bare system calls and allocates nothing, as one that follows a fork must. The child has one thread,
    // and shares no descriptor table, so a mount namespace of its own disturbs nobody.
    unsafe {
        command.pre_exec(move || {
            let is_apart = covered.is_some()
                && unshare_unsafe(UnshareFlags::NEWNS).is_ok()
                && mount_change(
                    c"/",
                    MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC,
                )
                .is_ok();
            covers
                .iter()
                .filter(|_| is_apart)
                .try_for_each(|cover| mount_bind(root.as_c_str(), cover.as_c_str()))?;
            rustix::process::chdir(covered.as_deref().filter(|_| is_apart).unwrap_or(&plain))?;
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

/// Runs `command` without a terminal. Its process group ends with it, and it ends after `limit` or when this is dropped. What it prints goes to
/// `output` if that is given. A failure is told in words, with the last that it has said.
pub async fn run_unattended(
    mut command: Command,
    output: Option<File>,
    limit: Duration,
) -> Result<(), String> {
    let start = move || {
        let log = tempfile::tempfile()?;
        command
            .stdin(Stdio::null())
            .stdout(output.map_or_else(|| log.try_clone(), Ok)?)
            .stderr(log.try_clone()?);
        Ok::<_, io::Error>((Group(Pid::from_child(&command.process_group(0).spawn()?)), log))
    };
    let ((group, mut log), began) = (
        blocking(start).await.map_err(|cause| format!("could not be started: {cause}"))?,
        Instant::now(),
    );
    let ending = loop {
        match group.outcome() {
            Some(Ok(())) => return Ok(()),
            Some(Err(ending)) => break ending,
            _ if began.elapsed() > limit => {
                break format!("took more than {}", humantime::format_duration(limit));
            }
            _ => {
                sleep(
                    (began.elapsed() / 20)
                        .clamp(Duration::from_millis(2), Duration::from_millis(200)),
                )
                .await
            }
        }
    };
    let mut said = Vec::new();
    let len = log.metadata().map_or(0, |it| it.len());
    log.seek(SeekFrom::Start(len.saturating_sub(TAIL)))
        .and_then(|_| log.take(TAIL).read_to_end(&mut said))
        .ok();
    let said = String::from_utf8_lossy(said.trim_ascii());
    Err(if said.is_empty() { ending } else { format!("{ending}, saying {said:?}") })
}

/// A child that leads a process group. It is reaped only once the group is killed, since its number may then be another's.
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
