//! The outcome of pending work when others have written meanwhile.

use crate::{merge, node::Node, site::Site};

fn home(script: &str) -> Site {
    let mut home = Site::new("home", 1);
    home.run(script);
    home
}

#[test]
fn a_file_that_is_written_and_removed_stays_under_a_name_given_meanwhile() {
    for script in ["put f 1; rm f; rm g", "put f 1; rm g; rm f"] {
        let (mut home, mut rival) = (home("put f 0; ln f g"), Site::new("rival", 2));
        let mut node = Node::of(&home);
        node.transact(script);
        rival.pull(&home);
        rival.run("ln f h");
        assert_eq!(node.certify(&mut home), []);
        home.pull(&rival);
        assert_eq!(home.tree(), "h=0");
    }
}

#[test]
fn a_transaction_is_invalid_if_another_link_has_taken_its_name() {
    let [with_losing_claim, _] = merge("put a 0; ln a b", "mv b f", "mv b g; mv a f", "f=0 g=0");
    for mut home in [home("put f 0; ln f g"), with_losing_claim] {
        let mut node = Node::of(&home);
        let removal = node.transact("rm f");
        home.run("mv f h; mv g f");
        assert_eq!(node.certify(&mut home), [removal]);
    }
}

#[test]
fn a_waiting_removal_spares_a_rename_to_a_name_that_it_saw_as_another_link() {
    let mut home = home("put f 0");
    let mut node = Node::of(&home);
    node.transact("ln f g");
    node.write("rm f");
    home.run("mv f g");
    node.certify(&mut home);
    assert_eq!(home.tree(), "g=0");
}

#[test]
fn a_waiting_removal_takes_a_file_whose_other_rename_has_lost() {
    let [mut home, _] = merge("put f 0", "mv f g", "mv f h", "h=0");
    let mut node = Node::of(&home);
    node.transact("chmod 600 h");
    node.write("rm h");
    node.certify(&mut home);
    assert_eq!(home.tree(), "");
}

#[test]
fn a_waiting_removal_takes_an_edit_that_has_beaten_a_pending_one() {
    let mut home = home("put f 0");
    let mut node = Node::of(&home);
    let removal = node.transact("rm f");
    home.run("put f 1");
    node.site.pull(&home);
    assert_eq!(node.tree(), "f=1");
    node.write("rm f");
    assert_eq!((node.certify(&mut home), home.tree().as_str()), (vec![removal], ""));
}

#[test]
fn a_waiting_write_does_not_bring_back_what_was_deleted_earlier() {
    for (command, expected) in [("rm f", ""), ("mv f g", "g=2")] {
        let [mut home, _] = merge("put f 0", "put f 1; rm f", "put f 2", "f=2");
        let mut node = Node::of(&home);
        node.transact("chmod 600 f");
        node.write(command);
        node.certify(&mut home);
        assert_eq!(home.tree(), expected);
    }
}

#[test]
fn an_open_file_keeps_its_write_if_neither_its_making_nor_its_removal_commits() {
    let mut home = home("");
    let mut node = Node::of(&home);
    let making = node.transact("put f 0; put x 0");
    node.write("open f");
    let removal = node.transact("rm f");
    node.write("close 1");
    home.run("put x 2");
    assert_eq!((node.certify(&mut home), home.tree().as_str()), (vec![making, removal], "f=1 x=2"));
}

#[test]
fn a_file_that_the_home_has_removed_meanwhile_stays_away() {
    let cases =
        [("put f 0", "", ""), ("put f 0", "put f 2", "f=2"), ("put f 0; ln f g", "rm g", "")];
    for (base, rivalry, expected) in cases {
        let (mut home, mut rival) = (home(base), Site::new("rival", 2));
        let mut node = Node::of(&home);
        node.transact("chmod 600 f");
        node.write("rm f");
        rival.pull(&home);
        rival.run(rivalry);
        home.run(if base.contains('g') { "put f 1; rm g; rm f" } else { "put f 1; rm f" });
        home.pull(&rival);
        node.certify(&mut home);
        assert_eq!(home.tree(), expected, "against {rivalry}");
    }
}

#[test]
fn a_transaction_spares_a_link_that_a_rename_has_saved_from_deletion() {
    let mut home = home("put f 0; ln f g; ln f h");
    let mut node = Node::of(&home);
    node.site.run("rm g");
    node.transact("rm f");
    home.run("mv g k; rm h");
    home.pull(&node.site);
    assert_eq!((node.certify(&mut home), home.tree().as_str()), (vec![], "k=0"));
}

#[test]
fn a_waiting_removal_neither_commits_an_invalid_result_nor_spoils_a_later_write() {
    let cases = [
        (&["rm d/f"][..], ""),
        (&["rm d/h"], ""),
        (&["rm d/f", "put d/g 2"], "d/ d/g=2 "),
        (&["rm d/f", "mv d/g d/k"], "d/ d/k=0 "),
        (&["rm d/h", "put d/k 2"], "d/ d/k=2 "),
        (&["put d/k 2", "mv d/k d/f"], "d/ d/f=2 "),
        (&["put d/k 2", "mv d/k d/h"], "d/ d/h=2 "),
        (&["put d/k 2", "mv d/k d/f", "put d/g 3"], "d/ d/f=2 d/g=3 "),
        (&["put d/k 2", "mv d/k d/f", "mv d/g d/k"], "d/ d/f=2 d/k=0 "),
        (&["mv d/h d/f"], "d/ d/f=0 "),
    ];
    for (commands, expected) in cases {
        let mut home = home("");
        let mut node = Node::of(&home);
        let making = node.transact("mkdir d; put d/f 0; ln d/f d/g; put d/h 0; put x 0");
        commands.iter().for_each(|command| _ = node.write(command));
        home.run("put x 1");
        assert_eq!(
            (node.certify(&mut home), home.tree()),
            (vec![making], format!("{expected}x=1"))
        );
    }
}
