//! What must not outlive a node, and what must not be confused with that of an earlier start.

use std::{fs, net::SocketAddr, os::fd::OwnedFd};

use pawl_integration_tests::cluster::{Node, has_tools, is_root};
use rustix::process::{PidfdFlags, PidfdGetfdFlags, getpid, pidfd_getfd, pidfd_open};

use super::{compile, mounted};
use crate::configured;

/// Copies of this process's descriptors for the files of `node` and for its HTTP socket. A child has those from its fork to its exec.
fn inherited(node: &Node) -> Vec<OwnedFd> {
    let process = pidfd_open(getpid(), PidfdFlags::empty()).unwrap();
    let copy = |entry: fs::DirEntry| {
        let number = entry.file_name().to_str()?.parse().ok()?;
        let target = fs::read_link(entry.path()).ok()?;
        let is_file = target.starts_with(&node.directory);
        if !is_file && !target.to_str()?.starts_with("socket:") {
            return None;
        }
        let copy = pidfd_getfd(&process, number, PidfdGetfdFlags::empty()).ok()?;
        let address = rustix::net::getsockname(&copy).ok().and_then(|it| it.try_into().ok());
        (is_file || address == Some::<SocketAddr>(node.http)).then_some(copy)
    };
    Vec::from_iter(fs::read_dir("/proc/self/fd").unwrap().flatten())
        .into_iter()
        .filter_map(copy)
        .collect()
}

#[test]
fn an_embedded_node_starts_again_while_a_forked_child_has_its_descriptors() {
    let mut cluster = configured("");
    let (a, runtime) = (cluster.add("a", ""), tokio::runtime::Runtime::new().unwrap());
    let node = runtime.block_on(pawl::Node::start(&a.directory)).unwrap();
    a.ok("volume create data --on a");
    a.put("/f", "text");
    let copies = inherited(a);
    assert!(copies.len() >= 4, "three locks and a socket");
    runtime.block_on(node.stop()).unwrap();
    for store in ["replicas", "views"] {
        fs::File::open(a.directory.join(store).join("lock")).unwrap().try_lock().unwrap();
    }

    let node = runtime.block_on(pawl::Node::start(&a.directory)).unwrap();
    assert_eq!(a.get("/f"), "text");
    runtime.block_on(node.stop()).unwrap();
}

#[test]
fn a_file_handle_opens_its_file_after_a_restart_and_never_another() {
    const PROGRAM: &str = r#"
        
        #include <fcntl.h>
        #include <unistd.h>
        int main(int argc, char **names) {
            union { struct file_handle handle; char bytes[256]; } it = {{MAX_HANDLE_SZ}};
            int mount;
            if (argc == 2)
                return name_to_handle_at(AT_FDCWD, names[1], &it.handle, &mount, 0) || write(1, &it, 256) != 256;
            read(0, &it, 256);
            int file = open_by_handle_at(open("mnt/a", O_RDONLY), &it.handle, O_RDONLY);
            return file >= 0 && write(1, it.bytes, read(file, it.bytes, 256)) < 0;
        }"#;
    let can_run = is_root() && has_tools("cc");
    let Some(cluster) = can_run.then(|| mounted("a", "a")).flatten() else { return };
    let a = &cluster["a"];
    compile(&cluster, "handle", PROGRAM);
    // While the old version is open, the new one needs an id of its own.
    let replace_while_open = |name: &str| {
        a.put(name, "old");
        let old = fs::File::open(cluster.path(&format!("mnt/a{name}"))).unwrap();
        a.put(name, name);
        assert_eq!(cluster.sh(&format!("cat mnt/a{name}")), name);
        old
    };
    let _old = replace_while_open("/first");
    let opened = cluster.sh("./handle mnt/a/first > saved; ./handle < saved");
    assert_eq!(opened, "/first");
    a.restart();
    let _old = replace_while_open("/second");
    assert_ne!(cluster.sh("./handle < saved"), "/second");

    cluster.sh(
        "mkdir mnt/a/d; echo plain > mnt/a/d/f; ./handle mnt/a/d/f > saved; mv mnt/a/d mnt/a/moved",
    );
    for restart in [Node::restart, Node::kill_and_restart] {
        restart(a);
        assert_eq!(cluster.sh("./handle < saved"), "plain");
    }
    assert_eq!(cluster.sh("rm mnt/a/moved/f; ./handle < saved"), "");
}
