//! The Debian package, unpacked and run as its unit would.

use std::{fs, os::unix::net::UnixDatagram, time::Duration};

use pawl_integration_tests::cluster::{can_mount, has_tools, is_root};

use crate::{OPS, cluster};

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
    let (mut node, mut message) = (cluster.spawn(&serve), [0; 7]);
    manager.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");

    let mount = "root/usr/sbin/mount.pawl pawl:data $PWD/mnt -o rw,relatime,_netdev,x-systemd.requires=pawl.service,dir=b,entity=fstab,consistency=ryw,mw";
    let again = mount.replace("pawl:data", "/data");
    let said = cluster.sh(&format!("mkdir mnt; {mount}; {again},copies=2 2>&1"));
    assert!(said.contains("is already mounted, and keeps the options"), "{said}");
    cluster.sh("echo text > mnt/f; sync mnt/f; pawl --dir b run data:/ -- cp f g");
    assert_eq!(cluster["a"].get("/g"), "text");
    let status =
        Vec::from_iter(cluster["b"].ok("status").split_whitespace().map(String::from)).join(" ");
    assert!(status.contains("data fstab ryw,mw 1 5s mounted"), "{status}");
    cluster.try_sh(&format!("{mount},ro")).fails(1, "'ro' is not supported");
    let helper = |flags: &str| {
        let script =
            format!("mkdir -p other; root/usr/sbin/mount.pawl pawl:data $PWD/other {flags}");
        cluster.try_sh(&script)
    };
    helper("-s -o ro -o dir=b").fails(1, "nothing was mounted");
    helper("-o dir=b,soft").fails(1, "'soft' is not supported");
    assert!(helper("-s -o dir=b,soft").stderr.contains("ignoring the option 'soft'"));
    assert_eq!(cluster.sh("cat other/f"), "text");
    cluster["b"].run("backup create mnt/d/backup").fails(1, "outside the volumes");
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
