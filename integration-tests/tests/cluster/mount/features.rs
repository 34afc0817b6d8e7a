//! What programs expect of a local disk, beyond plain files.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::Write,
    os::fd::AsRawFd,
};

use pawl_integration_tests::cluster::{Noise, can_mount, eventually, has_tools, is_root};
use rustix::fs::{AtFlags, CWD, Dir, OFlags};

use super::{compile, mounted};

#[test]
fn a_program_that_is_killed_stops_waiting_at_once_and_one_with_a_handler_only_stops_waiting_for_a_lock()
 {
    skip_unless!(can_mount() && has_tools("flock"));
    let cluster = crate::cluster("a,client", "a");
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put("/f", "text");
    client.mount("--wait 1h");
    // flock(1) gives up through a signal that it handles.
    assert_eq!(cluster.sh("flock mnt/client/lock flock --wait 0.1 --conflict-exit-code 7 mnt/client/lock true || echo $?"), "7");
    a.stop();
    for signal in ["KILL", "TERM", "INT"] {
        let mut reader =
            cluster.spawn(&format!("exec timeout --foreground -s {signal} 0.3 cat mnt/client/f"));
        eventually("the program ends", || {
            reader.0.try_wait().unwrap().is_some_and(|status| !status.success())
        });
    }
    a.start();
    assert_eq!(cluster.sh("cat mnt/client/f"), "text");
}

#[test]
fn an_acl_is_kept_enforced_and_inherited_on_every_node() {
    let can_run = is_root() && has_tools("setfacl setpriv");
    let Some(cluster) = can_run.then(|| mounted("a,client", "a")).flatten() else { return };
    let script = |writer: &str, reader: &str| {
        cluster.sh(&format!(
        r#"chmod 755 .; mkdir -p local; echo secret > f; chgrp 2000 f; setfacl -m u:1001:r,g::-,o::- f
        cp -a f {writer}/f; mkdir {writer}/d; setfacl -d -m g:2000:rwx {writer}/d; (umask 077; mkdir {writer}/d/sub; touch {writer}/d/sub/g)
        pawl --dir a sync data; cd {reader}
        try() {{ setpriv --reuid $1 --regid $2 --clear-groups cat f 2>&1 || true; }}
        try 1001 1001; try 1002 2000; chmod g-r f; try 1001 1001; getfacl -n f d d/sub d/sub/g; setfacl -b f; stat -c '%n %a' f d d/sub d/sub/g"#
    ))
    };
    let expected = script("local", "local");
    assert!(
        expected.starts_with("secret\ncat: f: Permission denied\ncat: f: Permission denied"),
        "{expected}"
    );
    assert_eq!(script("mnt/a", "mnt/client"), expected);
}

#[test]
fn a_copy_that_sets_each_mode_as_an_acl_makes_one_version_of_each_file() {
    let Some(cluster) = mounted("a", "a") else { return };
    assert_eq!(cluster.sh("echo text > f; chmod 640 f; cp -a f mnt/a; stat -c %a mnt/a/f"), "640");
    assert_eq!(cluster["a"].json_list("history data:/f").len(), 1);
}

#[test]
fn a_file_without_a_name_appears_whole_when_it_gets_one() {
    let Some(cluster) = mounted("a,client", "a") else { return };
    for (node, len) in [("a", 10), ("a", 3 << 20), ("client", 3 << 20)] {
        let (root, name) = (cluster[node].mount_point(), format!("{node}{len}"));
        let before = cluster["a"].ls("/");
        let mut file = File::from(
            rustix::fs::open(&root, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, 0o600.into())
                .unwrap(),
        );
        file.write_all(&Noise::bytes(1, len)).and_then(|()| file.sync_all()).unwrap();
        assert_eq!(cluster["a"].ls("/"), before);
        rustix::fs::linkat(
            CWD,
            format!("/proc/self/fd/{}", file.as_raw_fd()),
            CWD,
            root.join(&name),
            AtFlags::SYMLINK_FOLLOW,
        )
        .unwrap();
        cluster[node].ok("sync data");
        cluster["a"].assert_noise(&format!("/{name}"), 1, len);
    }
}

#[test]
fn a_volume_is_the_upper_layer_of_an_overlay() {
    let Some(cluster) = is_root().then(|| mounted("a", "a")).flatten() else { return };
    let output = cluster.sh(
        "mkdir -p lower/d merged mnt/a/{upper,work}; echo old | tee lower/{edited,removed,moved} > lower/d/hidden
        mount -t overlay none -o lowerdir=lower,upperdir=mnt/a/upper,workdir=mnt/a/work merged; cd merged
        echo new >> edited; rm removed; mv moved renamed; rm -r d; mkdir d; cd ..; umount merged
        mount -t overlay none -o lowerdir=lower,upperdir=mnt/a/upper,workdir=mnt/a/work merged; cd merged; grep -r . | sort; ls",
    );
    assert_eq!(output, "edited:new\nedited:old\nrenamed:old\nd\nedited\nrenamed");
}

#[test]
fn copying_a_file_moves_none_of_its_bytes() {
    let Some(cluster) = mounted("a,client", "a") else { return };
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put_noise("/f", 1, 20 << 20);
    let received = || a.received() + client.received();
    let before = received();
    cluster.sh("cp mnt/client/f mnt/client/copy; pawl --dir client sync data");
    assert!(received() - before < 1e6, "{} bytes", received() - before);
    a.ok("rm data:/f");
    a.assert_noise("/copy", 1, 20 << 20);
}

#[test]
fn what_is_written_through_a_mapping_that_stays_open_is_copied_and_replicated() {
    const PROGRAM: &str = r#"
        #include <fcntl.h>
        #include <stdlib.h>
        #include <string.h>
        #include <sys/mman.h>
        #include <unistd.h>
        int main(int argc, char **commands) {
            int file = open("mnt/a/f", O_RDWR | O_CREAT | O_CLOEXEC, 0644);
            ftruncate(file, 1 << 20);
            char *bytes = mmap(0, 1 << 20, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
            for (int at = 1; at < argc; at++) {
                memset(bytes + (at << 17), '0' + at, 1);
                if (system(commands[at])) return 1;
            }
        }"#;
    let Some(cluster) = has_tools("cc").then(|| mounted("a,b", "a,b")).flatten() else { return };
    compile(&cluster, "mapper", PROGRAM);
    let output = cluster.sh(
        r#"./mapper 'cp mnt/a/f copy' 'cp mnt/a/f mnt/a/copy' 'pawl --dir a sync data; pawl --dir b get data:/f synced' \
            'timeout 60 sh -c "until pawl --dir b get data:/f - | grep -qa 4; do :; done"'
        for f in copy mnt/a/copy synced; do tr -d '\0' < $f; echo; done"#,
    );
    assert_eq!(output, "1\n12\n123");
}

#[test]
fn an_open_file_that_is_removed_or_replaced_through_another_mount_loses_its_name_at_once() {
    let Some(cluster) = mounted("a", "a") else { return };
    let output = cluster.sh(
        "mkdir second; pawl --dir a mount data second; echo old | tee mnt/a/removed > mnt/a/replaced; echo new > second/new
        exec 3< mnt/a/removed 4< mnt/a/replaced; rm second/removed; test ! -e mnt/a/removed
        mv second/new second/replaced; cat mnt/a/replaced - <&3; cat <&4",
    );
    assert_eq!(output, "new\nold\nold");
}

#[test]
fn recursive_commands_pass_over_a_conflict() {
    let Some(cluster) = is_root().then(|| mounted("a,b", "a,b")).flatten() else { return };
    cluster.sh("mkdir mnt/a/d; echo 0 > mnt/a/d/state");
    cluster["a"].sync_and_pause("b");
    cluster.sh("echo a > mnt/a/d/state; echo b > mnt/b/d/state");
    cluster["a"].resume_and_sync("b");
    let output = cluster.sh(
        "shopt -s dotglob; cd mnt/a; chown -R 1001:1001 d; chmod -R g+rwX d; find d -exec touch {} +; stat -c '%u %a' d/*
        cp -a d copy; cp -al d linked; for d in d copy linked; do sort $d/* | xargs; done",
    );
    assert_eq!(output, "1001 664\n1001 664\na b\na b\na b");
}

#[test]
fn a_listing_resumes_at_a_saved_position_after_removals() {
    let Some(cluster) = mounted("a", "a") else { return };
    cluster.sh("cd mnt/a; touch {1000..3999}");
    let root = cluster["a"].mount_point();
    let (mut position, mut seen) = (0, BTreeSet::new());
    loop {
        let mut directory = Dir::new(File::open(&root).unwrap()).unwrap();
        directory.seek(position).unwrap();
        let page = Vec::from_iter(directory.take(100).map(Result::unwrap));
        let Some(last) = page.last() else { break };
        position = last.offset();
        for name in page
            .iter()
            .map(|entry| entry.file_name().to_str().unwrap())
            .filter(|name| !name.starts_with('.'))
        {
            assert!(seen.insert(name.to_owned()));
            fs::remove_file(root.join(name)).unwrap();
        }
    }
    assert_eq!(seen.len(), 3000);
}
