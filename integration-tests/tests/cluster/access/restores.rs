//! What is restored is no easier to reach than it was.

use super::{on, shared};

const MAKE: &str = "install -d -m 700 -o 1001 -g 1001 home
    alice sh -c 'mkdir home/tax; echo secret > home/tax/2026'
    pawl sync data; then=@$(date +%s.%N); sleep 0.01";
const SHOW: &str =
    "stat -c '%a %u' home home/tax home/tax/2026; bob cat home/tax/2026 2>/dev/null || true";

#[test]
fn a_file_comes_back_with_its_parents_as_they_were() {
    let Some(cluster) = shared("a", "a") else { return };
    let script = format!("{MAKE}; rm -r home; pawl restore data:/home/tax/2026 --at $then; {SHOW}");
    assert_eq!(on(&cluster, "a", &script), "700 1001\n755 1001\n644 1001");
}

#[test]
fn a_tree_is_private_from_the_first_write_of_its_restore() {
    let Some(cluster) = shared("a", "a") else { return };
    // Bob looks until the restore has ended.
    let script = format!(
        "{MAKE}; alice sh -c 'for i in $(seq 300); do echo secret > home/tax/$i; done'
        pawl sync data; then=@$(date +%s.%N); sleep 0.01; rm -r home
        pawl restore data:/home --at $then &
        while kill -0 $! 2>/dev/null; do bob grep -rhs secret . || true; done; wait $!; {SHOW}"
    );
    assert_eq!(on(&cluster, "a", &script), "700 1001\n755 1001\n644 1001");
}

#[test]
fn what_goes_into_a_directory_that_is_now_more_open_is_closed() {
    let Some(cluster) = shared("a", "a") else { return };
    for (path, owner) in [("home/tax/2026", 0), ("home", 1002)] {
        let script = format!(
            "rm -rf home; {MAKE}; rm -r home; install -d -o {owner} home
            pawl restore data:/{path} --at $then 2>&1 | grep -c '/home lets in more'; {SHOW}"
        );
        assert_eq!(on(&cluster, "a", &script), format!("1\n755 {owner}\n700 1001\n644 1001"));
    }
}

#[test]
fn a_directory_that_has_been_closed_is_not_opened_and_is_named() {
    let Some(cluster) = shared("a", "a") else { return };
    let script = "mkdir d; echo old > d/f; pawl sync data; then=@$(date +%s.%N); sleep 0.01
        chmod 700 d; rm d/f; echo secret > d/new
        pawl restore data:/d --at $then 2>&1 | grep -o 'narrower mode, such as /d'; stat -c %a d; cat d/f";
    assert_eq!(on(&cluster, "a", script), "narrower mode, such as /d\n700\nold");
}
