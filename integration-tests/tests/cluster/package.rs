//! The Debian package, unpacked and run as its unit would.

use std::{
    fs,
    io::IoSliceMut,
    mem::{ManuallyDrop, MaybeUninit},
    os::{
        fd::{FromRawFd, OwnedFd},
        unix::{net::UnixDatagram, process::CommandExt},
    },
    process::Command,
    time::Duration,
};

use pawl_integration_tests::cluster::{Process, can_mount, eventually, has_tools, is_root};
use rustix::{
    io::{dup2, fcntl_dupfd_cloexec},
    net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg},
    process::Signal,
};

use crate::{OPS, cluster};

/// Receives notifications as systemd does, until the node is ready or no more come. Returns the descriptors to store, by name.
fn await_ready(manager: &UnixDatagram) -> Vec<(String, OwnedFd)> {
    let mut stored = Vec::new();
    loop {
        let (mut text, mut space) =
            ([0; 256], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = recvmsg(
            manager,
            &mut [IoSliceMut::new(&mut text)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        );
        if received.is_err() && !stored.is_empty() {
            return stored;
        }
        let text = String::from_utf8_lossy(&text[..received.unwrap().bytes]);
        if text == "READY=1" {
            return stored;
        } else if let Some(RecvAncillaryMessage::ScmRights(mut files)) = control.drain().next() {
            stored.push((
                text.strip_prefix("FDSTORE=1\nFDNAME=").unwrap().to_owned(),
                files.next().unwrap(),
            ));
        }
    }
}

/// Starts `command` with `stored` as its descriptors from 3 on.
fn spawn_with(mut command: Command, stored: &[(String, OwnedFd)]) -> Process {
    let names = Vec::from_iter(stored.iter().map(|(name, _)| name.as_str()));
    command.env("LISTEN_FDS", names.len().to_string()).env("LISTEN_FDNAMES", names.join(":"));
    let copies =
        Vec::from_iter(stored.iter().map(|(_, file)| fcntl_dupfd_cloexec(file, 100).unwrap()));
    #[expect(
        unsafe_code,
        reason = "a child's descriptors get chosen numbers only between its fork and its exec"
    )]
    // SAFETY: the closure only makes system calls, and the child has no other use for the numbers that it takes.
    unsafe {
        command.pre_exec(move || {
            (3..).zip(&copies).try_for_each(|(number, file)| {
                Ok(dup2(file, &mut ManuallyDrop::new(OwnedFd::from_raw_fd(number)))?)
            })
        });
    }
    Process(command.spawn().unwrap())
}

#[test]
fn the_packaged_node_says_when_it_is_ready_and_mounts_from_fstab_with_the_rights_of_its_unit() {
    skip_unless!(can_mount() && is_root() && has_tools("dpkg-deb setpriv systemd-analyze"));
    let mut cluster = cluster("a", "a");
    cluster.add("b", "");
    cluster.sh(&format!(
        "dpkg-deb -x \"$('{OPS}/debian/build' bin/pawl .)\" root
         ls root/usr/share/{{man/{{man1/pawl-serve.1,man5/pawl.toml.5,man8/mount.pawl.8}}.gz,bash-completion/completions/pawl,doc/pawl/docs/runbook.md}}
         ls root/etc/needrestart/conf.d/pawl.conf
         zcat root/usr/share/man/man*/* | iconv -f ascii > /dev/null
         sed \"s|=/usr/bin|=$PWD/root/usr/bin|\" root/lib/systemd/system/pawl.service > pawl.service
         systemd-analyze verify --man=no --recursive-errors=no ./pawl.service"
    ));
    let unit = fs::read_to_string(cluster.path("pawl.service")).unwrap();
    let rights = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let rights = rights.replace("CAP_", "+").replace(' ', ",").to_lowercase();
    let manager = UnixDatagram::bind(cluster.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let serve = format!(
        "NOTIFY_SOCKET=$PWD/notify exec setpriv --no-new-privs --bounding-set=-all,{rights} root/usr/bin/pawl --dir b serve 2> log"
    );
    let mut node = cluster.spawn(&serve);
    let mut stored = await_ready(&manager);

    let mount = "root/usr/sbin/mount.pawl pawl:data $PWD/mnt -o rw,relatime,_netdev,x-systemd.after=pawl.service,dir=b,entity=fstab,consistency=ryw,mw";
    let again = mount.replace("pawl:data", "/data");
    let said = cluster.sh(&format!("mkdir mnt; {mount}; {again},copies=2 2>&1"));
    assert!(said.contains("is already mounted, and keeps the options"), "{said}");
    cluster.sh("echo text > mnt/f; sync mnt/f; pawl --dir b run data:/ -- cp f g");
    assert_eq!(cluster["a"].get("/g"), "text");
    let status =
        Vec::from_iter(cluster["b"].ok("status").split_whitespace().map(String::from)).join(" ");
    assert!(status.contains("data fstab ryw,mw 1 5s mounted"), "{status}");
    cluster.try_sh(&format!("{mount},ro")).fails(1, "already mounted without 'ro'");
    let helper = |flags: &str| {
        let script =
            format!("mkdir -p other; root/usr/sbin/mount.pawl pawl:data $PWD/other {flags}");
        cluster.try_sh(&script)
    };
    helper("-s -o nosymfollow -o dir=b").fails(1, "nothing was mounted");
    helper("-o dir=b,soft").fails(1, "'soft' is not supported");
    assert!(helper("-s -o dir=b,soft").stderr.contains("ignoring the option 'soft'"));
    assert_eq!(cluster.sh("cat other/f"), "text");
    cluster.sh("mkdir mnt/d part; touch mnt/d/g; root/usr/sbin/mount.pawl pawl:data:/d $PWD/part -o dir=b,ro,noexec");
    assert_eq!(cluster.sh("ls part; findmnt -nO ro,noexec -o SOURCE part"), "g\npawl:data:/d");
    cluster["b"].run("backup create mnt/d/backup").fails(1, "outside the volumes");

    // As `systemctl restart` does: the keeper dies with the service, and the next process is passed what was stored.
    let mut writer = cluster.spawn("exec 3> mnt/open; echo un >&3; until test -e go; do sleep 0.05; done; echo noticed >&3; sync mnt/open");
    eventually("the file is open", || cluster["b"].try_get("/open").stdout == b"un\n");
    assert!(unit.contains("RestartKillSignal=SIGUSR2") && node.end_with(Signal::USR2).success());
    cluster["b"].kill_keeper();
    manager.set_nonblocking(true).unwrap();
    stored.extend(await_ready(&manager));
    manager.set_nonblocking(false).unwrap();
    let mut node = spawn_with(cluster.shell(&format!("export LISTEN_PID=$$; {serve}")), &stored);
    await_ready(&manager);
    drop(stored);
    cluster.sh("touch go");
    assert!(writer.0.wait().unwrap().success());
    assert_eq!(cluster["b"].get("/open"), "un\nnoticed");
    assert!(node.terminate().success());
}

#[test]
fn a_packaged_node_is_said_to_be_started_by_its_unit() {
    skip_unless!(is_root() && has_tools("unshare"));
    let said = cluster("a", "a").sh(
        "unshare --mount bash -ec 'mkdir -p lib/systemd/system; touch lib/systemd/system/pawl.service; mount -t tmpfs none /var/lib
         mount -t overlay none -o lowerdir=$PWD/lib:/lib /lib
         export PAWL_DIR=/var/lib/pawl; pawl init --name p --listen 127.0.0.1:1 2>&1'",
    );
    assert!(said.contains("`systemctl start pawl`"), "{said}");
}
