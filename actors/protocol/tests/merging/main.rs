//! How concurrent operations merge, on two replicas and in transactions.

#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

mod barriers;
mod links;
mod model;
mod node;
mod pending;
mod seeds;
mod site;
mod tangles;

use pawl_storage::{
    model::{Content, Draft, ObjectId, Path, Precision, SectionId, Timestamp},
    replica::{Applied, Query, State},
};

use self::site::{Site, path};

/// From a common `base`, a and b each run a script, then meet. At equal depth, b's writes win.
#[track_caller]
fn merge(base: &str, on_a: &str, on_b: &str, expected: &str) -> [Site; 2] {
    let (mut a, mut b) = (Site::new("a", 1), Site::new("b", 2));
    a.run(base);
    b.pull(&a);
    meet([a, b], on_a, on_b, expected)
}

#[track_caller]
fn meet([mut a, mut b]: [Site; 2], on_a: &str, on_b: &str, expected: &str) -> [Site; 2] {
    a.run(on_a);
    b.run(on_b);
    a.pull(&b);
    b.pull(&a);
    assert_eq!([a.tree(), b.tree()], [expected, expected]);
    [a, b]
}

#[test]
fn different_contents_are_both_kept_and_equal_ones_are_one() {
    merge("put f 0", "put f 1", "put f 2", "f=2|1");
    merge("", "put f 1", "put f 2", "f=2|1");
    merge("put f 0", "put t 1; mv t f", "put t 2; mv t f", "f=2|1");
    let equal = merge("", "put f 1", "put f 1", "f=1");
    meet(equal, "put f 2", "", "f=2");
}

#[test]
fn one_temporary_name_on_both_sides_does_not_tie_two_files_together() {
    merge("", "put t 1; mv t x", "put t 2; mv t y", "x=1 y=2");
    merge("", "mkdir t; put t/f 1; mv t x", "mkdir t; put t/f 2; mv t y", "x/ x/f=1 y/ y/f=2");
}

#[test]
fn directories_with_one_name_are_one() {
    let sites =
        merge("", "mkdir d/e; put d/e/x 1", "mkdir d/e; put d/e/y 2", "d/ d/e/ d/e/x=1 d/e/y=2");
    let sites = meet(sites, "mv d/e e; rm d", "put d/e/y 3", "e/ e/x=1 e/y=3");
    meet(sites, "rm e/x; rm e/y; rm e", "", "");
}

#[test]
fn a_directory_takes_the_name_from_a_file() {
    let sites = merge("", "mkdir x", "put x 1", "x/ x=1");
    meet(sites, "rm x", "", ".x.conflict-=1");
}

#[test]
fn an_edit_beats_a_delete_and_follows_a_rename() {
    merge("put f 0", "rm f", "put f 1", "f=1");
    merge("put f 0", "mv f g", "put f 1", "g=1");
    merge("put f 0", "mv f g", "rm f", "g=0");
    merge("put f 0", "mv f g", "mv f h", "h=0");
}

#[test]
fn an_edit_does_not_revive_the_version_that_was_deleted() {
    let sites = merge("put f 0", "put f 1; put f 2; rm f", "put f 3", "f=3");
    meet(sites, "mv f g", "", "g=3");
}

#[test]
fn a_directory_that_a_create_revived_stays_when_it_is_emptied() {
    let sites = merge(
        "mkdir d/e; put d/old 0",
        "rm d/old; rm d/e; rm d",
        "put d/e/new 1",
        "d/ d/e/ d/e/new=1",
    );
    meet(sites, "rm d/e/new", "", "d/ d/e/");
}

#[test]
fn of_two_moves_that_close_a_cycle_one_stays_where_it_was() {
    let sites = merge("mkdir p/x; mkdir p/y", "mv p/x p/y/x", "mv p/y p/x/y", "p/ p/y/ p/y/x/");
    // The overruled move does not spring back when the cycle is gone.
    meet(sites, "mv p/y/x x", "", "p/ p/y/ x/");
}

#[test]
fn opposite_resolutions_lose_neither_version() {
    let sites = merge("put f 0", "put f 1", "put f 2", "f=2|1");
    meet(sites, "keep f a", "keep f b", "f=2|1");
}

#[test]
fn saving_by_rename_over_the_winner_leaves_the_loser_a_loser() {
    let sites = merge("put f 0; put old 3", "put f 1", "put f 2", "f=2|1 old=3");
    meet(sites, "", "mv old f", "f=3|1");
}

#[test]
fn different_attributes_of_one_file_both_apply() {
    let sites = merge("put f 0", "chmod 600 f; tag f user.a", "put f 1; tag f user.b", "f=1");
    for site in sites {
        assert_eq!(site.item("f").mode(), 0o600);
        let answer = site.state.answer(&Query::at(path("f"))).unwrap();
        assert_eq!(answer.shown().next().unwrap().object.extended_attributes().count(), 2);
    }
}

#[test]
fn a_name_that_was_moved_away_can_be_made_again_on_both_sides() {
    merge(
        "mkdir a; put a/old 0",
        "mv a b; mkdir a; put a/x 1",
        "put a/y 2",
        "a/ a/x=1 b/ b/old=0 b/y=2",
    );
}

#[test]
fn hard_links_share_edits_and_go_one_at_a_time() {
    merge("put f 0", "ln f g", "put f 1", "f=1 g=1");
    merge("put f 0", "ln f g", "ln f h", "f=0 g=0 h=0");
    merge("put f 0", "ln f g", "rm f", "g=0");
    merge("put f 0; ln f g", "rm f", "rm g", "");
    merge("put f 0; ln f g", "mv f x", "mv g y", "x=0 y=0");
    merge("put f 0; ln f g", "put t 1; mv t f", "put g 2", "f=1 g=2");
    merge("put f 0; ln f g", "mv f g", "", "f=0 g=0");
}

#[test]
fn an_edit_outlives_the_removal_of_all_names_by_one_who_has_not_seen_it() {
    let base = "put f 0; ln f g; ln f h";
    merge(base, "put f 1; rm g; rm h", "rm f; rm g; rm h", "h=1");
    merge(base, "put f 1; rm g; rm h", "rm f; mv g x; rm x; rm h", "h=1");
    merge(base, "put f 1; rm f; rm g; rm h", "rm f; rm g; rm h", "");
    merge(base, "rm f; put g 1; mv g x; rm x; rm h", "", "");
    let worn = format!("put f 0; {} ln f g", "ln f g; rm g;".repeat(40));
    merge(&worn, "put f 1; rm g", "rm f; rm g", "g=1");
    merge(&worn, "put f 1; rm f", "rm g; rm f", "f=1");
    merge("put f 0; ln f g", "put f 1; mv f x; rm x", "rm g; rm f", "f=1");
}

#[test]
fn a_file_that_an_edit_has_brought_back_keeps_its_name_when_it_is_written() {
    for write in ["put f 2", "open f; close 2"] {
        meet(merge("put f 0; ln f g", "put f 1; rm g", "rm f", "f=1"), write, "", "f=2");
    }
}

#[test]
fn a_file_that_both_sides_have_deleted_stays_deleted() {
    merge("put f 0", "put f 1; rm f", "ln f g; rm f; rm g", "");
    merge("put f 0; ln f g; rm g; put f 1; ln f h", "rm f", "rm h", "");
    merge("mkdir d; put d/f 0; ln d/f d/g", "put d/f 1; clear d", "rm d/f", "d/");
}

#[test]
fn deleted_links_do_not_pile_up() {
    let script = "ln f g; rm g;".repeat(40);
    let [a, _] = merge("put f 0", &script, "", "f=0");
    let (object, _) = a.state.object(a.item("f").id).unwrap();
    assert_eq!(object.places.values().count(), 2);
}

#[test]
fn replacing_one_name_of_a_file_in_conflict_leaves_the_other_whole() {
    let sites = merge("put f 0; ln f g", "put f 1", "put f 2", "f=2|1 g=2|1");
    meet(sites, "put t 3; mv t f", "", "f=3 g=2|1");
}

#[test]
fn renaming_a_loser_over_one_name_of_a_file_leaves_its_other_name_the_winner() {
    let [mut a, _] = merge("put f 0; ln f g", "put f 1", "put f 2", "f=2|1 g=2|1");
    let entry = a.state.entry(&[ObjectId::ROOT], &path("f").names()[0]).unwrap();
    a.run(&format!("mv {} f", entry.items()[1].name));
    assert_eq!(a.tree(), "f=1 g=2");
}

#[test]
fn an_exchange_takes_concurrent_edits_along() {
    merge("put f 0; mkdir d", "swap f d", "put f 1; put d/x 2", "d=1 f/ f/x=2");
}

#[test]
fn a_write_through_an_old_handle_replaces_only_what_it_opened() {
    let sites = merge("put f 0", "open f", "put f 1", "f=1");
    meet(sites, "close 2", "", "f=2|1");
    let sites = merge("mkdir d; put d/f 0", "open d/f", "rm d/f; rm d", "");
    meet(sites, "close 2", "", "d/ d/f=2");
    let sites = merge("put f 0", "open f", "put t 1; mv t f", "f=1");
    meet(sites, "close 2", "", "f=2|1");
}

#[test]
fn a_new_file_that_has_been_published_empty_takes_its_saved_bytes_without_a_conflict() {
    merge("add f", "add f 1", "", "f=1");
}

#[test]
fn a_directory_counts_its_subdirectories_on_both_sides() {
    let [a, _] = merge("", "mkdir d/x", "mkdir d/y", "d/ d/x/ d/y/");
    assert_eq!(a.item("d").links, 4);
}

#[test]
fn the_loser_of_the_longest_name_can_be_read() {
    let name = "n".repeat(255);
    let [a, _] =
        merge("", &format!("put {name} 1"), &format!("put {name} 2"), &format!("{name}=2|1"));
    let find = |path| a.state.answer(&Query::at(path)).unwrap();
    let loser = find(path(&name)).last().unwrap().items().remove(1);
    assert_eq!(find(Path::parse(loser.name.as_bytes()).unwrap()).target().unwrap().1, loser);
}

#[test]
fn two_machines_that_go_on_as_one_writer_are_not_merged() {
    let (mut original, mut clone, mut peer) =
        (Site::new("a", 1), Site::new("a", 1), Site::new("b", 2));
    original.run("put f 0; put f 1");
    clone.run("put f 0; put f 2; put f 3");
    peer.pull(&original);
    assert_eq!(peer.pull(&clone), [Applied::Already, Applied::Forked, Applied::Forked]);
    assert_eq!(peer.tree(), "f=1");
}

#[test]
fn the_version_of_a_name_includes_the_move_that_has_kept_something_from_it() {
    let sites = merge("put f 0", "mv f g", "mv f h", "h=0");
    let [on_a, on_b] =
        sites.map(|site| site.state.answer(&Query::at(path("g"))).unwrap().steps.remove(0).version);
    assert_eq!((on_a.len(), &on_a), (2, &on_b));
}

#[test]
fn an_update_is_sent_after_a_dependency_that_outranks_it() {
    let (mut a, mut b) = (Site::new("a", 1), Site::new("b", 2));
    a.run("put f 0; put f 1; put f 2");
    let draft = Draft { depends: a.state.knowledge.frontier(), ..Draft::default() };
    a.state.apply(&b.writer.mint(draft, Timestamp::default()), &Precision::FULL).unwrap();
    assert_eq!(b.pull(&a), [Applied::Now; 4]);
}

#[test]
fn keeping_a_nodes_version_keeps_the_one_that_is_shown_as_that_nodes() {
    let [mut a, mut b, mut c] = [("a", 1), ("b", 2), ("b", 3)].map(|(name, n)| Site::new(name, n));
    c.run("put f old");
    b.run("mkdir d; put f same");
    a.run("mkdir d; mkdir d/e; put f same");
    a.pull(&b);
    a.pull(&c);
    assert_eq!(a.tree(), "d/ d/e/ f=same|old");
    a.run("keep f b");
    assert_eq!(a.tree(), "d/ d/e/ f=old");
}

#[test]
fn the_version_of_a_name_includes_what_keeps_something_there_in_whichever_order_it_came() {
    for (base, on_a, on_b, tree, name) in [
        ("mkdir d/e", "rm d/e; rm d", "put d/e/f 1", "d/ d/e/ d/e/f=1", "d"),
        ("put f 0", "rm f", "put f 1", "f=1", "f"),
        ("mkdir p/x; mkdir p/y", "mv p/x p/y/x", "mv p/y p/x/y", "p/ p/y/ p/y/x/", "p/y"),
    ] {
        for site in merge(base, on_a, on_b, tree) {
            let answer = site.state.answer(&Query::at(path(name))).unwrap();
            assert_eq!(answer.last().unwrap().version, site.state.knowledge.frontier(), "{name}");
        }
    }
}

#[test]
fn the_history_has_a_file_that_went_when_each_side_dropped_another_of_its_versions() {
    let [mut a, mut b] = merge("put f 0", "put f 1", "put f 2", "f=2|1");
    let then = Timestamp::default();
    a.state.remembers = Some(then);
    [a.now, b.now] = [Timestamp { seconds: 1, nanos: 0 }; 2];
    let loser = a.state.answer(&Query::at(path("f"))).unwrap().last().unwrap().items().remove(1);
    b.run("put t 3; mv t f");
    a.run(&format!("rm {}", loser.name));
    a.pull(&b);
    assert_eq!(a.tree(), "f=3");
    let past_listing = a.state.past_listing((SectionId::ROOT, &path("f")), then, None).unwrap();
    assert_eq!(past_listing.target.unwrap().item.content, Some(Content::Inline("2".into())));
}

#[test]
fn the_removals_of_one_commit_remember_their_directory_once_a_second_and_as_it_was_before_them() {
    let (mut site, at) = (Site::new("a", 0), |seconds, nanos| Timestamp { seconds, nanos });
    site.run("mkdir d; put d/1 x; put d/2 x; put d/3 x; put d/4 x");
    site.state.remembers = Some(site.now);
    let steps = [
        (at(0, 2), "rm d/1", 2),
        (at(0, 4), "rm d/2", 1),
        (at(0, 6), "chmod 700 d", 1),
        (at(0, 8), "rm d/3", 1),
        (at(5, 0), "rm d/4", 2),
    ];
    for (now, command, rows) in steps {
        let before = site.state.history_bytes();
        site.now = now;
        site.run(command);
        assert_eq!(site.state.history_bytes() - before, rows * 1024, "{command}");
    }
    let directory = |time| {
        let past_listing =
            site.state.past_listing((SectionId::ROOT, &path("d")), time, None).unwrap();
        let attributes = past_listing.target.unwrap().item.attributes;
        (attributes.modified.unwrap(), attributes.mode == Some(0o700), past_listing.inside.len())
    };
    assert_eq!(directory(at(0, 1)), (at(0, 0), false, 4));
    assert_eq!(directory(at(0, 3)), (at(0, 4), false, 3));
    assert_eq!(directory(at(4, 0)), (at(0, 8), true, 1));
}

#[test]
fn tentative_updates_show_and_leave_no_dots_in_versions() {
    let mut site = Site::new("a", 0);
    site.run("mkdir d; put d/f 0");
    let versions = |state: &State| {
        let answer = state.answer(&Query::at(path("d/f"))).unwrap();
        Vec::from_iter(answer.occupants().map(|found| found.version.clone()))
    };
    let before = versions(&site.state);
    for number in 1..10 {
        let mut other = Site { state: site.state.clone(), ..Site::new("a", number) };
        other.run(&format!("put d/f {number}; put d/g {number}; rm d/g"));
        let (held, made) = (site.state.knowledge.recent().clone(), other.state.knowledge.recent());
        for update in other.state.log_between(&held, made) {
            site.state.apply_tentatively(&update.unwrap()).unwrap();
        }
    }
    assert_eq!((site.tree().as_str(), versions(&site.state)), ("d/ d/f=9", before));
}
