//! Moves and removals that race with writes in a private directory.

use pawl_storage::replica::Query;

use crate::{
    meet, merge,
    site::{Site, path},
};

/// `p` and `q` are two users' private directories.
const HOMES: &str = "mkdir p; chmod 700 p; chown 1 p; mkdir q; chmod 700 q; chown 2 q";
/// Makes the commands that follow outrank the other side's updates.
const LATER: &str = "put x 1; put x 2; put x 3; put x 4; rm x";

#[track_caller]
fn assert_mode(sites: &[Site; 2], at: &str, mode: u32) {
    assert_eq!(sites.each_ref().map(|site| site.item(at).mode()), [mode; 2], "{at}");
}

#[test]
fn a_move_into_a_private_directory_beats_one_that_stays_in_the_open() {
    let base = format!("{HOMES}; mkdir d; put f 0");
    let open = format!("{LATER}; mv d old; mv f g");
    let private = "mv d p/d; put p/d/key 1; mv f p/f; put p/f 2";
    let sites = merge(&base, private, &open, "p/ p/d/ p/d/key=1 p/f=2 q/");
    assert_mode(&sites, "p/f", 0o644);
    merge(&base, "mv d p/d; mv p/d p/e", &open, "g=0 p/ p/e/ q/");
}

#[test]
fn a_move_from_a_groups_directory_to_a_home_beats_one_within_the_groups() {
    let base = format!("{HOMES}; mkdir t/d; chmod 770 t; chown 3 t");
    merge(&base, "mv t/d p/d; mv p/d p/e", &format!("{LATER}; mv t/d t/e"), "p/ p/e/ q/ t/");
}

#[test]
fn a_move_out_of_a_private_directory_loses_to_one_within_it() {
    let base = format!("{HOMES}; mkdir p/d");
    merge(&base, "mv p/d p/e", &format!("{LATER}; mv p/d d"), "p/ p/e/ q/");
}

#[test]
fn a_directory_that_two_users_take_home_is_given_to_neither() {
    let (mut a, mut b) = (Site::new("a", 1), Site::new("b", 2));
    a.run(&format!("{HOMES}; mkdir d"));
    b.pull(&a);
    let lost = format!("lost+found/{}", a.item("d").id);
    let tree = format!("lost+found/ {lost}/ {lost}/f=1 {lost}/g=2 p/ q/");
    let sites = meet([a, b], "mv d p/d; put p/d/f 1", "mv d q/d; put q/d/g 2", &tree);
    assert_mode(&sites, "lost+found", 0o700);
    meet(sites, &format!("mv {lost} d"), "", "d/ d/f=1 d/g=2 lost+found/ p/ q/");
}

#[test]
fn a_file_that_a_merge_takes_out_of_a_private_directory_is_closed() {
    let (linked, alone) = (format!("{HOMES}; put f 0; ln f p/f"), format!("{HOMES}; put f 0"));
    let removal = format!("{LATER}; rm p/f");
    for (base, private, other, at, tree) in [
        (&linked, "rm f; put p/f 1", "mv f g", "g", "g=1 p/ p/f=1 q/"),
        (&linked, "rm f; put p/f 1; ln p/f p/g; rm p/g", "ln f g", "g", "g=1 p/ p/f=1 q/"),
        (&alone, "mv f p/f; put p/f 1; mv p/f p/g; rm p/g", "mv f g", "g", "g=1 p/ q/"),
        (&alone, "mv f p/f; put p/f 1", &format!("{LATER}; mv f q/f"), "q/f", "p/ q/ q/f=1"),
        (&format!("{HOMES}; put p/f 0"), "put p/f 1", "mv p/f f", "f", "f=1 p/ q/"),
    ] {
        assert_mode(&merge(base, private, other, tree), at, 0o600);
    }
    // Whichever name the edit comes back under, it is not open.
    for (private, other) in
        [("rm f; put p/f 1", &removal[..]), (&format!("{LATER}; rm f; put p/f 1"), "rm p/f")]
    {
        let [mut a, mut b] = merge(&linked, "", "", "f=0 p/ p/f=0 q/");
        a.run(private);
        b.run(other);
        a.pull(&b);
        let answer = a.state.answer(&Query::at(path("f"))).unwrap();
        let open = answer.target();
        assert!(a.tree().contains("f=1") && open.is_none_or(|(_, item)| item.mode() == 0o600));
    }
}

#[test]
fn such_a_file_stays_closed_until_a_chmod() {
    let base = format!("{HOMES}; mkdir d; put p/f 0");
    let mut sites = merge(&base, "put p/f 1", "mv p/f f", "d/ f=1 p/ q/");
    for (script, tree, at, mode) in [
        ("mv f d/f", "d/ d/f=1 p/ q/", "d/f", 0o600),
        ("put d/f 2", "d/ d/f=2 p/ q/", "d/f", 0o600),
        ("chmod 644 d/f", "d/ d/f=2 p/ q/", "d/f", 0o644),
    ] {
        sites = meet(sites, script, "", tree);
        assert_mode(&sites, at, mode);
    }
    let sites = merge(&base, "put p/f 1", "mv p/f f", "d/ f=1 p/ q/");
    assert_mode(&meet(sites, "", "chmod 644 f", "d/ f=1 p/ q/"), "f", 0o644);
}

#[test]
fn a_move_that_has_seen_the_write_or_stays_as_private_leaves_the_mode() {
    let base = format!("{HOMES}; mkdir p/d; put p/f 0; put p/f 1");
    assert_mode(&merge(&base, "mv p/f f", "", "f=1 p/ p/d/ q/"), "f", 0o644);
    assert_mode(&merge(&base, "ln p/f f; rm p/f", "", "f=1 p/ p/d/ q/"), "f", 0o644);
    assert_mode(&merge(&base, "mv p/f p/d/f", "put p/f 2", "p/ p/d/ p/d/f=2 q/"), "p/d/f", 0o644);
}
