//! Mounting, unmounting, restarting, and who may do what.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{FileExt, MetadataExt},
};

use pawl_integration_tests::cluster::{
    Noise, can_mount, eventually, has_tools, is_root, make_writable,
};

use super::mounted;
use crate::{DEV_PORTS, QUICK_SWEEPS, configured};

#[test]
fn a_bad_mount_point_is_refused_with_its_cause() {
    let Some(cluster) = mounted("a,b", "a") else { return };
    let [a, b] = cluster.nodes(["a", "b"]);
    cluster.sh("mkdir -p empty full mnt/a/inner; echo kept > full/file");
    a.run("mount data missing").fails(1, "does not exist");
    a.run("mount data full/file").fails(1, "not a directory");
    a.run("mount data full").fails(1, "not empty");
    a.run("mount data mnt/a").fails(1, "already mounted");
    a.run("mount data mnt/a/inner").fails(1, "already mounted");
    b.run("mount data mnt/a").fails(1, "busy");
    a.run("mount nothing empty").fails(1, "nothing");
    a.run("mount data empty --copies 2").fails(1, "cannot make 2 copies");
    a.run("unmount empty").fails(1, "no mount");
    b.run("unmount mnt/a").fails(1, "no mount");
    assert_eq!(cluster.mounts(), [a.mount_point(), b.mount_point()]);
    assert_eq!(cluster.sh("cat full/file"), "kept");

    cluster.sh(
        r#"odd=$'odd \xff\\'; mkdir "$odd"; pawl --dir a mount data "$odd/"; test -d "$odd/inner"
        pawl --dir a unmount "$odd"; rmdir "$odd""#,
    );
}

#[test]
fn a_mount_comes_back_after_a_stop_and_after_a_kill() {
    let Some(cluster) = mounted("a", "a") else { return };
    let (a, path) = (&cluster["a"], cluster.path("mnt/a/f"));
    let mut open = File::create(&path).unwrap();
    open.write_all(b"never closed").unwrap();
    let number = open.metadata().unwrap().ino();
    a.stop();
    assert!(cluster.mounts().is_empty());
    a.start();
    assert_eq!(fs::read_to_string(&path).unwrap(), "never closed");

    fs::write(&path, "closed").unwrap();
    let _busy = File::open(&path).unwrap();
    let names = || {
        (0..300).map(|n| (cluster.path(&format!("mnt/a/{n}")), Noise::bytes(n, 50 * n as usize)))
    };
    names().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    let read_only =
        rustix::fs::open(cluster.path("mnt/a/lock"), rustix::fs::OFlags::CREATE, 0o644.into());
    drop(read_only.unwrap());
    a.kill_and_restart();
    assert_eq!(cluster.mounts(), [a.mount_point()]);
    assert_eq!(fs::read_to_string(&path).unwrap(), "closed");
    assert!(cluster.path("mnt/a/lock").exists());
    assert!(names().rev().all(|(path, bytes)| fs::read(path).unwrap() == bytes));
    assert_eq!(fs::metadata(&path).unwrap().ino(), number);
    assert_eq!(a.json("status")["mounts"][0]["volume"], "data");

    // A mount that cannot be restored is named in the status, and is retried.
    a.stop();
    make_writable(&a.mount_point());
    fs::remove_dir(a.mount_point()).unwrap();
    a.start();
    assert!(a.ok("status").contains("data is not mounted"));
    fs::create_dir(a.mount_point()).unwrap();
    eventually("it is back", || path.exists());
}

#[test]
fn unmounting_works_in_use_and_without_the_node_and_lasts() {
    let Some(cluster) = mounted("a", "a") else { return };
    let (a, none) = (&cluster["a"], || cluster.mounts().is_empty());
    let open = File::create(cluster.path("mnt/a/f")).unwrap();
    open.write_all_at(b"before", 0).unwrap();
    a.ok("unmount mnt/a");
    assert!(none());
    a.mount("");
    open.write_all_at(b" after", 6).unwrap();
    drop(open);
    assert_eq!(cluster.sh("cat mnt/a/f"), "before after");

    cluster.sh("fusermount3 -u mnt/a || umount mnt/a");
    eventually("the status tells", || a.ok("status").contains("unmounted from outside"));
    a.mount("");
    a.kill();
    a.ok("unmount mnt/a");
    assert!(none());
    a.start();
    assert!(none());
}

#[test]
fn the_mount_of_root_admits_other_users_by_their_permissions() {
    let can_run = is_root() && has_tools("setpriv");
    let Some(cluster) = can_run.then(|| mounted("a", "a")).flatten() else { return };
    let output = cluster.sh(
        r#"cd mnt/a; echo open > public; echo hidden > private; chmod 600 private; mkdir -m 1777 tmp
        cp /usr/bin/id id; chmod 4755 id; mknod -m 666 null c 1 3; install -m 6777 /dev/null log
        setpriv --reuid 65534 --regid 65534 --clear-groups sh -c '
            cat public private null; touch new tmp/mine; ./id -u; echo line >> log' 2>&1
        stat -c %u tmp/mine; stat -c %a log"#,
    );
    let expected = "open\ncat: private: Permission denied\ncat: null: Permission denied\n\
                    touch: cannot touch 'new': Permission denied\n65534\n65534\n777";
    assert_eq!(output, expected);
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    skip_unless!(can_mount() && is_root() && has_tools("fusermount3 setpriv unshare"));
    let cluster = configured("");
    let user = format!(
        r#"set -eu; cd home; ./pawl --dir a init {}; mkdir mnt
        start() {{ ./pawl --dir a serve & node=$!; until ./pawl --dir a status > /dev/null 2>&1; do kill -0 $node; done; }}
        start; trap 'kill $node' EXIT
        ./pawl --dir a volume create data --on a; ./pawl --dir a mount data mnt; echo mine > mnt/f
        kill -9 $node; wait $node || true; start
        kill $node; wait $node; if touch mnt/hidden 2> /dev/null; then exit 1; fi; start
        cat mnt/f; stat -c %u mnt mnt/f; ./pawl --dir a unmount mnt; ls mnt; touch mnt/ordinary"#,
        cluster.next_place("a").enrolment_flags()
    );
    fs::write(cluster.path("user.sh"), user).unwrap();
    // In a namespace of its own, the device has the mode that distributions give it.
    let output = cluster.sh(r#"mkdir home dev; cp -L bin/pawl home; chown 65534 home
        timeout 120 unshare -m sh -ec '
            mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
            exec setpriv --reuid 65534 --regid 65534 --clear-groups bash user.sh'"#);
    assert_eq!(output, "mine\n65534\n65534");
}

#[test]
fn without_fuse_dev_says_why_and_goes_on() {
    skip_unless!(can_mount() && is_root() && has_tools("unshare"));
    let _ports = DEV_PORTS.lock();
    let output = configured("").sh(
        r#"timeout 120 unshare -m bash -ec '
            mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3; : > said
            pawl dev --nodes 1 2> said & trap "kill $!" EXIT
            until grep -q "is ready" said; do kill -0 $!; done
            echo works | pawl --dir pawl-dev/a put - data:/f; pawl --dir pawl-dev/a get data:/f -; cat said'"#,
    );
    assert!(output.starts_with("works") && output.contains("FUSE is not available"), "{output}");
}

#[test]
fn a_full_disk_gives_enospc_and_can_be_emptied() {
    skip_unless!(can_mount() && is_root());
    let cluster = configured(QUICK_SWEEPS).with_disk("a", 200).with("a", "a");
    let (a, mount) = (&cluster["a"], cluster["a"].mount(""));
    fs::write(mount.join("kept"), Noise::bytes(1, 1 << 20)).unwrap();
    let mut filler = File::create(mount.join("filler")).unwrap();
    let refusal = std::io::copy(&mut Noise::stream(2, 300 << 20), &mut filler).unwrap_err();
    assert_eq!(refusal.kind(), std::io::ErrorKind::StorageFull);
    filler.sync_all().unwrap();
    let len = filler.metadata().unwrap().len() as usize;
    drop(filler);

    a.kill_and_restart();
    assert!(len > 100 << 20 && fs::read(mount.join("filler")).unwrap() == Noise::bytes(2, len));
    fs::remove_file(mount.join("filler")).unwrap();
    eventually("there is room again", || rustix::fs::statvfs(&mount).unwrap().f_bavail > 20_000);
    fs::write(mount.join("more"), Noise::bytes(3, 20 << 20)).unwrap();
    assert!(fs::read(mount.join("kept")).unwrap() == Noise::bytes(1, 1 << 20));
}
