//! A quick batch of `sim check`, and the seeds that once found bugs.

use rumorwire_sim::check::check;

fn assert_pass(seeds: impl IntoIterator<Item = u64>) {
    for seed in seeds {
        assert_eq!(check(seed).violations, [""; 0], "rumorwire sim check --seed {seed}");
    }
}

#[test]
fn a_quick_batch_of_seeds_passes() {
    assert_pass(0..300);
}

#[test]
fn a_node_that_is_its_own_only_seed_is_owed_messages_from_the_moment_that_it_knows() {
    assert_pass([59]);
}

#[test]
fn old_heartbeat_counters_do_not_keep_a_dead_process_alive() {
    assert_pass([889, 1277]);
}

#[test]
fn word_of_a_lost_stream_passes_through_a_node_that_is_younger_than_it() {
    assert_pass([1236]);
}

#[test]
fn a_gap_does_not_count_messages_from_before_the_node_started() {
    assert_pass([6176, 9953, 11_030, 19_916]);
}

#[test]
fn a_newcomer_may_skip_what_was_published_before_it_started() {
    assert_pass([13_539]);
}
