//! `pawl put` and `get` choose modes as `cp` does, and never open what was closed.

use super::{on, shared};

#[test]
fn a_new_copy_has_the_mode_of_its_original_less_the_umask_and_the_set_id_bits() {
    let Some(cluster) = shared("a", "a") else { return };
    let script = "cd ../..; mkdir -p tree/d; echo > tree/d/f; chmod 6775 tree/d/f; umask 027
        pawl put -r tree data:/in/tree; echo | pawl put - data:/made/piped; pawl mkdir data:/empty
        cd mnt/a; echo $(stat -c %a in in/tree/d in/tree/d/f made made/piped empty)
        cd ../..; umask 077; pawl get -r data:/in out/in; echo $(stat -c %a out out/in out/in/tree/d/f)";
    assert_eq!(on(&cluster, "a", script), "750 750 750 750 640 750\n700 700 700");
}

#[test]
fn a_copy_over_a_file_keeps_its_owner_and_mode_unless_the_original_is_more_private() {
    let Some(cluster) = shared("a", "a") else { return };
    let cases = [
        ("644", "600", "600"),
        ("644", "664", "664"),
        ("600", "644", "600"),
        ("640", "640", "600"),
        ("644", "4755", "755"),
    ];
    for (original, old, expected) in cases {
        let script = format!(
            "for at in . ../..; do
                install -m {original} -g 1003 /dev/null $at/original; install -m {old} -o 1001 -g 1002 /dev/null $at/old
            done
            pawl put ../../original data:/old; pawl get data:/original ../../old
            stat -c '%a %u %g' old ../../old | uniq"
        );
        let copied = on(&cluster, "a", &script);
        assert_eq!(copied, format!("{expected} 1001 1002"), "{original} over {old}");
    }
}

#[test]
fn a_tree_does_not_open_a_directory_that_it_is_copied_into() {
    let Some(cluster) = shared("a", "a") else { return };
    let script = "mkdir public ../../public; mkdir -m 700 private ../../private
        pawl put -r ../../public data:/private; pawl get -r data:/public ../../private
        stat -c %a private ../../private";
    assert_eq!(on(&cluster, "a", script), "700\n700");
}

#[test]
fn a_section_keeps_the_permissions_of_its_directory() {
    let Some(cluster) = shared("a", "a") else { return };
    let script = "install -d -m 750 -o 1001 d; pawl volume section data:/d; stat -c '%a %u' d";
    assert_eq!(on(&cluster, "a", script), "750 1001");
}

#[test]
fn a_group_that_a_directory_passes_on_gets_only_what_it_could_read() {
    let Some(cluster) = shared("a", "a") else { return };
    let script = "for at in . ../..; do
            install -d -m 2775 -g 1002 $at/team; install -d -m 750 -g 1003 $at/tree
            install -m 640 -g 1003 /dev/null $at/tree/other; install -m 640 -g 1002 /dev/null $at/tree/same
        done
        pawl put -r ../../tree data:/team/tree; pawl get -r data:/tree ../../team/tree
        for at in . ../..; do (cd $at/team; echo $(stat -c %a tree tree/other tree/same | grep -o ...$)); done";
    assert_eq!(on(&cluster, "a", script), "700 600 640\n700 600 640");
}
