//! Mounts of one directory, restricted mounts, and those of an automounter.

use pawl_integration_tests::cluster::{eventually, is_root};

use super::mounted;

#[test]
fn a_mount_of_one_directory_shows_only_that_and_follows_it() {
    let Some(cluster) = mounted("a,client", "a") else { return };
    let [a, client] = cluster.nodes(["a", "client"]);
    a.put_each(&["/site/www/index", "/secret"], "text");
    cluster.sh("mkdir www");
    client.run("mount data:/missing www").fails(1, "missing");
    client.run("mount data:/secret www").fails(1, "not a directory");
    client.ok("mount data:/site/www www");
    assert_eq!(
        cluster.sh("echo new > www/new; ls www; findmnt -no SOURCE www"),
        "index\nnew\npawl:data:/site/www"
    );
    assert_eq!(client.json("status")["mounts"][1]["directory"], "/site/www");

    client.restart();
    client.ok("restart");
    assert_eq!(cluster.sh("ls www"), "index\nnew");
    cluster.sh("mv mnt/a/site mnt/a/moved; echo later > www/later; pawl --dir client sync data");
    assert_eq!(a.get("/moved/www/later"), "later");
}

#[test]
fn restrictions_hold_after_a_restart_and_inside_a_transaction() {
    let Some(cluster) = is_root().then(|| mounted("a", "a")).flatten() else { return };
    let a = &cluster["a"];
    cluster.sh("mkdir frozen inert mnt/a/bin; cp /bin/true mnt/a/bin");
    a.ok("mount data:/bin frozen --read-only");
    a.ok("mount data inert --noexec");
    a.restart();
    cluster.sh("frozen/true; touch inert/f");
    cluster.try_sh("touch frozen/f").fails(1, "Read-only file system");
    cluster.try_sh("inert/bin/true").fails(126, "Permission denied");
    let inside = cluster.sh(r#"pawl --dir a run data:/ -- sh -c "touch bin/new; ls $PWD/frozen; touch $PWD/frozen/f 2>&1 | grep -o Read-only""#);
    assert_eq!(inside, "new\ntrue\nRead-only");
}

#[test]
fn the_mount_of_an_automounter_outlives_a_restart_and_is_forgotten_once_it_is_gone() {
    let Some(cluster) = is_root().then(|| mounted("a", "a")).flatten() else { return };
    let a = &cluster["a"];
    let count = || a.json("status")["mounts"].as_array().unwrap().len();
    // Like an automounter's trigger, this tmpfs is mounted on the path already.
    let mount = "pawl --dir a mount data auto --on-demand --noexec";
    cluster.sh(&format!("mkdir auto; mount -t tmpfs none auto; {mount}; exec 3> auto/f; pawl --dir a restart; echo text >&3"));
    assert_eq!(cluster.mounts(), ["mnt/a", "auto", "auto"].map(|it| cluster.path(it)));
    assert_eq!(
        (cluster.sh("cat auto/f; findmnt -nO noexec -t fuse.pawl -o FSTYPE auto"), count()),
        ("text\nfuse.pawl".to_owned(), 2)
    );

    cluster.sh("umount auto");
    eventually("it is forgotten", || count() == 1);
    cluster.sh(mount);
    a.kill_with_keeper();
    a.start();
    assert_eq!((cluster.sh("findmnt -no FSTYPE auto"), count()), ("tmpfs".to_owned(), 1));
}

#[test]
fn a_transaction_covers_the_directory_that_a_mount_shows_wherever_that_is_now() {
    let Some(cluster) = is_root().then(|| mounted("a", "a")).flatten() else { return };
    let output = cluster.sh(
        r#"export PAWL_DIR=$PWD/a; pawl volume create inner --on a; pawl volume graft inner data:/graft
        mkdir app grafted host mnt/a/{app,graft/d}; pawl mount data:/app app; pawl mount data:/graft/d grafted
        mv mnt/a/app mnt/a/old; ln -s $PWD/host mnt/a/app
        pawl run data:/ -- touch $PWD/app/kept
        pawl run data:/ -- sh -c "touch $PWD/app/failed; false" || true
        pawl run inner:/ -- sh -c "touch $PWD/grafted/failed; false" || true
        find host mnt/a/old grafted -type f"#,
    );
    assert_eq!(output, "mnt/a/old/kept");

    cluster.sh("rm -r mnt/a/old");
    cluster["a"].await_problem("has been removed; unmount it, and mount data:/app again");
}
