//! Costs that must not follow the size of a file or a volume.

use std::{fs, process::Stdio};

use pawl_integration_tests::cluster::{
    Node, Noise, Process, can_mount, disk_usage, eventually, report, size, write_tree,
};

use crate::{QUICK_SWEEPS, cluster, configured};

const MIB: u64 = 1 << 20;

#[test]
fn a_large_file_passes_in_little_memory() {
    let cluster = cluster("a,b,c,client", "a,b,c");
    let (client, body) = (&cluster["client"], || Noise::stream(1, size(768, 2048) as u64 * MIB));
    client.try_put("/big --copies all", body()).ok();

    let get = client.command("get data:/big - --replica c").stdout(Stdio::piped()).spawn();
    let mut get = Process(get.unwrap());
    let received =
        blake3::Hasher::new().update_reader(get.0.stdout.take().unwrap()).unwrap().finalize();
    assert!(get.0.wait().unwrap().success());
    assert_eq!(received, blake3::Hasher::new().update_reader(body()).unwrap().finalize());

    for node in cluster.nodes(["a", "b", "c", "client"]) {
        report(format_args!("{} peaked at {} MiB", node.name, node.peak_memory() / MIB));
        assert!(node.peak_memory() < 256 * MIB);
    }
}

#[test]
fn among_many_files_a_change_or_a_rename_costs_little_and_deleting_them_frees_the_space() {
    let cluster = configured(QUICK_SWEEPS).with("a,b", "a,b");
    let [a, b] = cluster.nodes(["a", "b"]);
    let file =
        |n: u64| (format!("{}/{n}", n % 100), Noise::bytes(n, if n < 1000 { 8000 } else { 100 }));
    write_tree(&cluster.path("tree"), (0..size(20_000, 100_000) as u64).map(file));
    // Each store has its ballast, and a journal that is emptied only when it is long.
    let journals = |node: &Node| {
        let files = ["replicas", "views"]
            .into_iter()
            .flat_map(|store| fs::read_dir(node.directory.join(store)).unwrap());
        let paths = files.map(|file| file.unwrap().path()).filter(|path| {
            path.extension().is_some_and(|it| it == "jnl") || path.ends_with("ballast")
        });
        paths.map(|path| disk_usage(&path)).sum::<u64>()
    };
    let usage = || [a, b].map(|node| disk_usage(&node.directory).saturating_sub(journals(node)));
    let empty = usage();
    a.ok("put -r tree data:/tree");
    a.ok("sync data --timeout 2m");
    [a, b].iter().for_each(|node| node.await_collected());
    let full = usage();

    let traffic = || [a, b].iter().map(|node| node.received()).sum::<f64>();
    let before = traffic();
    a.put("/tree/7/7007", "changed");
    a.ok("sync data");
    let sent = traffic() - before;
    assert_eq!(b.get("/tree/7/7007"), "changed");
    report(format_args!("one change and a sync sent {sent} bytes, both ways together"));
    assert!(sent < 10.0 * 1024.0);

    a.pause("b");
    b.put("/tree/7/7007", "edited");
    if can_mount() {
        fs::rename(a.mount("").join("tree"), a.mount_point().join("moved")).unwrap();
    } else {
        a.ok("mv data:/tree data:/moved");
    }
    let before = traffic();
    a.resume_and_sync("b");
    let sent = traffic() - before;
    assert_eq!([a, b].map(|node| node.get("/moved/7/7007")), ["edited"; 2]);
    report(format_args!("their rename, an edit inside and a sync sent {sent} bytes"));
    assert!(sent < 10.0 * 1024.0);

    a.ok("rm -r data:/moved");
    [a, b].iter().for_each(|node| node.await_collected());
    eventually("the space is free", || {
        usage().iter().zip(empty).all(|(now, empty)| *now < empty + MIB)
    });
    report(format_args!("bytes on disk: {empty:?} empty, {full:?} full, {:?} after", usage()));
    report(format_args!("and in journals: {:?}", [a, b].map(journals)));
    assert!(journals(a).max(journals(b)) < 2 * 80 * MIB);
}
