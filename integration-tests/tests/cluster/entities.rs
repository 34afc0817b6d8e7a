//! Entities that end with a process, and entities that several nodes share.

use std::fs;

use pawl_integration_tests::cluster::{Node, can_mount, eventually};

use crate::cluster;

fn entities(node: &Node) -> Vec<String> {
    node.json_column("view list data", "entity")
}

#[test]
fn a_process_and_its_group_have_a_view_for_as_long_as_they_run() {
    let cluster = cluster("a,b", "a,b");
    cluster["a"].put("/f", "v1");
    cluster["a"].sync_and_pause("b");
    cluster["a"].put("/f", "v2");
    let script = r#"
        export PAWL_DIR=a
        stale() { pawl get data:/f - --replica b --wait 0s --entity $1 2>/dev/null || echo refused; }
        for entity in process group user; do pawl get data:/f - --entity $entity; stale $entity; done
        export -f stale
        bash -c 'stale process; stale group'
        pawl view list > views; grep -c -e "process.$$ " -e "group.$$ " views
    "#;
    fs::write(cluster.path("script"), script).unwrap();
    let shown = cluster.sh("setsid -w bash script");
    assert_eq!(shown, "v2refused\nv2refused\nv2refused\nv1refused\n2");
    let user = format!("user.{}", rustix::process::geteuid().as_raw());
    eventually("only the persistent entities are left", || {
        entities(&cluster["a"]) == ["machine", &user]
    });
    cluster["a"].kill_and_restart();
    assert_eq!(entities(&cluster["a"]), ["machine", &user]);

    cluster["a"].try_get("/f --entity process.2147483647").fails(1, "is not running");
    cluster["a"].run("mount data . --entity process").fails(2, "cannot be a process");
    cluster["a"].run("view share data --entity group --on a,b").fails(1, "cannot be shared");
}

#[test]
fn a_shared_entity_goes_back_on_no_node() {
    let cluster = cluster("a,b,c", "a,b");
    let [a, b, c] = cluster.nodes(["a", "b", "c"]);
    a.put_each(&["/read", "/written", "/untouched"], "v1");
    a.ok("sync data");
    a.ok("view share data --entity team --on c,a,b");
    for node in [b, c] {
        eventually("it is shared", || {
            node.json("view list data --entity team")[0]["shared_by"]
                == serde_json::json!(["c", "a", "b"])
        });
    }
    a.pause("b");
    a.put("/read", "v2");
    assert_eq!(a.get("/read --entity team"), "v2");
    a.put("/written --entity team", "v2");
    c.kill_and_restart();
    for node in [b, c] {
        // This waits for the coordinator to be reached again, which the hasty reads below would not.
        assert_eq!(node.get("/untouched --entity team --replica b"), "v1");
        for path in ["/read", "/written"] {
            node.try_get(&format!("{path} --entity team --replica b --wait 0s"))
                .fails(75, "is older");
            assert_eq!(node.get(&format!("{path} --entity team")), "v2");
        }
        assert_eq!(node.get("/untouched --entity team --replica b"), "v1");
    }

    // A view that is handed on or taken in is that of all its nodes.
    a.put("/late --entity team", "v2");
    let token = b.ok("view export data --entity team");
    b.ok(&format!("view import data {token} --entity heir"));
    b.try_get("/late --entity heir --replica b --wait 0s").fails(75, "is older");
    a.put("/imported", "v2");
    a.ok(&format!("view import data {} --entity team", a.ok("view export data")));
    b.try_get("/imported --entity team --replica b --wait 0s").fails(75, "is older");

    // Without the coordinator the entity fails, and nobody else does.
    c.kill();
    b.try_get("/untouched --entity team --wait 0s").fails(75, "its coordinator c");
    assert_eq!(b.get("/untouched"), "v1");
    b.run("view forget data --entity team").fails(1, "pawl view unshare");
    b.run("view share data --entity team --on b,a").fails(1, "already shared");
    b.ok("view unshare data --entity team");
    assert_eq!(b.get("/read --entity team"), "v2");
    b.run("view unshare data --entity team").fails(1, "is not shared");
}

#[test]
fn mounts_of_a_shared_entity_show_each_others_writes_at_once() {
    skip_unless!(can_mount());
    let cluster = cluster("a,b", "a,b");
    cluster["a"].ok("view share data --entity team --on a,b");
    let mounts = cluster.nodes(["a", "b"]).map(|node| node.mount("--entity team"));
    for round in 0..40 {
        let (here, there) = (&mounts[round % 2], &mounts[1 - round % 2]);
        for name in ["f".to_owned(), format!("new{round}")] {
            fs::write(here.join(&name), "x".repeat(round)).unwrap();
            assert_eq!(fs::metadata(there.join(&name)).unwrap().len(), round as u64);
            assert_eq!(fs::read(there.join(&name)).unwrap().len(), round);
        }
    }
    assert_eq!(cluster["a"].ok("conflicts list data"), "");
}
