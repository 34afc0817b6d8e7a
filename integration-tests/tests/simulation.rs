//! The simulator finds nothing in the real code, and finds each bug that is planted for it.

use pawl_integration_tests::{
    cluster::{report, size},
    sim::{self, Bug, Checker, Options},
};

#[test]
fn a_thousand_seeds_keep_every_promise() {
    let reached = sim::run_many(0..1000, Options::default(), |failure| panic!("{failure}"));
    for path in [
        "access answered from a recollection",
        "bounded read allowed a late update",
        "checkpoint page",
        "conflict merged by a resolver",
        "fact of a later release skipped",
        "graft point met",
        "home succeeded",
        "node renamed for a clash",
        "only copy salvaged",
        "petition refused",
        "token condensed",
        "view imported",
        "visitor refused",
        "visitor served",
        "chunk repaired",
        "client destroyed",
        "file read from the history",
        "node stalled",
        "replica destroyed",
        "transaction cancelled",
        "transfer stopped by a full disk",
        "view released from a lost update",
        "write minted again",
        "write on a pending result",
        "chunks relayed",
        "chunks swept",
        "commit repeated",
        "conflict met",
        "crash in the middle of a commit",
        "delivery by the courier",
        "fixed version shown",
        "group sent in parts",
        "home handed over",
        "log cut short",
        "monotonic reads waived",
        "monotonic writes waived",
        "outbox stranded by a lost replica",
        "part of a body replaced",
        "power cut",
        "read below the ceiling not synced",
        "read your writes waived",
        "replica imprecise",
        "replica reshaped",
        "replica restored or emptied",
        "section displaced",
        "section point followed",
        "stale replica refused",
        "stale replica served another file",
        "switch of replica",
        "transaction committed",
        "transaction invalid",
        "transaction read from a pending one",
        "view collected during a read",
        "view entries collected",
        "view overflowed",
        "view shared with a coordinator",
        "view supplied a directory's attributes",
        "write held up in the outbox",
        "write posted",
        "write refused by a full disk",
        "version set aside",
        "directory set aside",
        "writes follow reads waived",
    ] {
        assert!(reached.contains_key(path), "no seed reached \"{path}\": {reached:#?}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let run = |seed| sim::run(seed, Options::default()).unwrap();
    (0..4).for_each(|seed| assert_eq!(run(seed), run(seed)));
    assert_ne!(run(0).digest, run(1).digest);
}

#[track_caller]
fn assert_caught(bug: Bug, checker: Checker) {
    assert_caught_from(0, bug, checker);
}

/// For a bug that few seeds show. The search begins at one that is known to, which `simulate --bug` finds.
#[track_caller]
fn assert_caught_from(first: u64, bug: Bug, checker: Checker) {
    let options = Options { bug: Some(bug), ..Options::default() };
    let mut failures = (first..5000)
        .filter(|&seed| sim::suits(seed, bug))
        .take(200)
        .filter_map(|seed| sim::run(seed, options).err());
    let Some(failure) = failures.find(|failure| failure.checker == checker) else {
        panic!("{checker:?} did not catch {bug:?}");
    };
    report(format_args!("{bug:?} is caught in seed {}", failure.seed));
    assert!(sim::run(failure.seed, Options::default()).is_ok(), "the seed fails without the bug");
    assert_eq!(sim::run(failure.seed, options), Err(failure), "the failure does not replay");
}

#[test]
fn skipping_the_view_check_is_caught() {
    assert_caught(Bug::SkipViewCheck, Checker::NeverBackwards);
    assert_caught(Bug::SkipViewCheck, Checker::Sessions);
}

#[test]
fn returning_data_before_the_view_is_durable_is_caught() {
    assert_caught(Bug::ForgetfulViews, Checker::NeverBackwards);
}

#[test]
fn sparing_a_sync_without_storing_the_ceiling_is_caught() {
    assert_caught_from(699, Bug::ForgetCeilings, Checker::NeverBackwards);
}

#[test]
fn collecting_early_is_caught() {
    assert_caught(Bug::CollectEarly, Checker::Collection);
}

#[test]
fn acknowledging_before_durable_is_caught() {
    assert_caught(Bug::AcknowledgeBeforeDurable, Checker::NothingLost);
}

#[test]
fn a_torn_commit_is_caught() {
    assert_caught(Bug::TearCommits, Checker::Convergence);
}

#[test]
fn dropping_dependencies_is_caught() {
    assert_caught(Bug::DropDependencies, Checker::CausalCuts);
}

#[test]
fn showing_a_file_without_its_body_is_caught() {
    assert_caught(Bug::SkipBodies, Checker::CausalCuts);
}

#[test]
fn waiting_for_the_network_is_caught() {
    assert_caught(Bug::PreferRemote, Checker::AlwaysWritable);
}

#[test]
fn holding_back_collection_for_ever_is_caught() {
    assert_caught(Bug::KeepHorizons, Checker::Bounded);
}

#[test]
fn leaving_chunks_neither_synced_nor_enclosed_is_caught() {
    assert_caught_from(38, Bug::ForgetEnclosures, Checker::Convergence);
}

#[test]
fn a_shared_entity_that_does_not_ask_its_coordinator_is_caught() {
    assert_caught(Bug::SkipCoordinator, Checker::NeverBackwards);
}

#[test]
fn forgetting_the_causes_in_other_sections_is_caught() {
    assert_caught_from(54, Bug::FollowNothing, Checker::CausalCuts);
}

#[test]
fn evicting_an_unsent_body_is_caught() {
    assert_caught(Bug::EvictUnsent, Checker::CausalCuts);
}

#[test]
fn a_bound_that_is_not_checked_is_caught() {
    assert_caught(Bug::SkipSoundings, Checker::Staleness);
}

#[test]
fn a_home_that_begins_without_its_inheritance_is_caught() {
    assert_caught(Bug::InheritNothing, Checker::Linearizability);
}

#[test]
fn a_transaction_whose_reads_are_not_validated_is_caught() {
    assert_caught(Bug::ForgetReads, Checker::Serializability);
}

#[test]
fn a_commit_that_is_repeated_as_a_new_one_is_caught() {
    assert_caught(Bug::ForgetStamps, Checker::Serializability);
}

#[test]
fn waiting_for_what_was_lost_with_a_node_is_caught() {
    assert_caught_from(797, Bug::WaitForTheLost, Checker::Bounded);
}

#[test]
fn a_scrub_that_repairs_nothing_is_caught() {
    assert_caught(Bug::NeverRepair, Checker::Bounded);
}

#[test]
fn cancelling_a_transaction_whose_result_was_used_is_caught() {
    assert_caught(Bug::ForgetUses, Checker::Serializability);
}

#[test]
fn dropping_a_write_along_with_an_invalid_transaction_is_caught() {
    assert_caught(Bug::DropDependants, Checker::NothingLost);
}

#[test]
fn a_history_that_is_forgotten_early_is_caught() {
    assert_caught(Bug::ExpireEarly, Checker::History);
}

#[test]
fn a_token_that_is_ignored_is_caught() {
    assert_caught(Bug::IgnoreTokens, Checker::Sessions);
}

#[test]
fn a_view_that_is_not_imported_is_caught() {
    assert_caught_from(65, Bug::IgnoreImports, Checker::NeverBackwards);
}

#[test]
fn abandoning_the_log_of_a_damaged_replica_is_caught() {
    assert_caught_from(185, Bug::AbandonLogs, Checker::Convergence);
}

#[test]
fn serving_from_an_emptied_replica_is_caught() {
    assert_caught(Bug::ServeEmptied, Checker::NothingLost);
}

#[test]
fn forgetting_the_mode_that_a_version_was_written_under_is_caught() {
    assert_caught(Bug::ForgetModes, Checker::Access);
}

#[test]
fn dropping_a_loser_is_caught() {
    assert_caught(Bug::DropLosers, Checker::NothingLost);
}

#[test]
fn sweeping_what_a_lost_horizon_held_is_caught() {
    assert_caught(Bug::NoStandIns, Checker::CausalCuts);
}

#[test]
fn granting_a_stale_petition_is_caught() {
    let options = Options { bug: Some(Bug::GrantPetitions), ..Options::default() };
    let seed = (0..5000).find(|&seed| sim::breaks_catalog(seed, options)).unwrap();
    report(format_args!("GrantPetitions is caught in seed {seed}"));
    assert!(!sim::breaks_catalog(seed, Options::default()), "the seed fails without the bug");
}

#[test]
fn a_fleet_converges_with_a_matrix_that_grows_in_proportion() {
    let counts = [10, 30, size(45, 100), size(60, 300)];
    let runs = counts.map(|count| sim::fleet::converge(count, 10));
    counts
        .iter()
        .zip(&runs)
        .for_each(|(count, run)| report(format_args!("{count} replicas: {run:?}")));
    assert!(counts.iter().zip(&runs).all(|(count, run)| run.matrix < 130 * count));
}
