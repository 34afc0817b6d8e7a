//! A node that serves new bytes has first taken in the changes of access that came before them.

use super::{on, shared};

#[test]
fn a_user_who_has_been_shut_out_never_reads_what_is_written_afterwards() {
    let Some(cluster) = shared("a,b,client", "a,b") else { return };
    let changes = [
        ("chmod 700 $d; echo secret > $d/new", "new"),
        ("chmod 700 $d; echo secret > $d/inner/f", "inner/f"),
        ("chown 1001 $d/inner; chmod go= $d/inner; echo secret >> $d/inner/f", "inner/f"),
        ("chmod 600 $d/inner/f; echo secret > $d/inner/f", "inner/f"),
        ("chmod 600 $d/inner/f; echo secret >> $d/inner/f", "inner/f"),
    ];
    for reader in ["b", "client"] {
        for (number, (change, name)) in changes.into_iter().enumerate() {
            // Bob has just read there, so the kernel has all of it cached.
            let script = format!(
                "d={reader}{number}; mkdir -p $d/inner; echo public > $d/inner/f
                pawl --dir ../../{reader} sync data
                bob cat ../{reader}/$d/inner/f
                {change}
                until pawl --dir ../../b get data:/$d/{name} - --entity other 2>&1 | grep -q secret; do :; done
                (bob cat ../{reader}/$d/{name} 2>&1 || true) | sed 's/.*: //'
                grep -c secret ../{reader}/$d/{name}"
            );
            let seen = on(&cluster, "a", &script);
            assert_eq!(seen, "public\nPermission denied\n1", "{change}, on {reader}");
        }
    }
}

#[test]
fn changes_of_permissions_fail_nobody_who_keeps_his_rights() {
    let Some(cluster) = shared("a,b,client", "a,b") else { return };
    on(&cluster, "a", "install -d -o 1001 d d/inner; echo text > d/inner/f; pawl sync data");
    // First Alice changes the modes herself, and then another node does.
    let work = "for i in $(seq 40); do
            for mode in 700 755; do chmod $mode $1/inner; mkdir $1/inner/$2$mode$i; ln -s x $1/inner/$2$mode$i/x; cat $1/inner/f; done
        done";
    let script = format!(
        "alice sh -ec '{work}' - $PWD/d a | uniq; pawl sync data
        for node in b client; do
            alice sh -ec '{work}' - $PWD/../$node/d $node | uniq &
            while kill -0 $! 2>/dev/null; do chmod 700 d; chmod 755 d; done; wait $!
        done"
    );
    assert_eq!(on(&cluster, "a", &script), "text\ntext\ntext");
}
