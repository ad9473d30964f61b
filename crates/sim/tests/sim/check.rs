//! A quick batch of `sim check`, and seeds that fail without the fix of a bug that it found.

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
    assert_pass([54]);
}

#[test]
fn old_heartbeat_counters_do_not_keep_a_dead_process_alive() {
    assert_pass([643]);
}

#[test]
fn a_gap_does_not_count_messages_from_before_the_node_started() {
    assert_pass([1809, 1974]);
}

#[test]
fn a_notice_may_count_a_message_from_a_moment_before_the_node_started() {
    assert_pass([3531, 11_107, 14_117, 28_422]);
}

#[test]
fn a_dead_predecessor_does_not_count_among_the_holders_of_a_tombstone() {
    assert_pass([5275, 67_916]);
}

#[test]
fn nodes_that_ask_each_other_in_a_circle_come_to_rest() {
    assert_pass([1055]);
}

#[test]
fn a_suspicion_after_a_healed_path_is_no_failure_to_refute() {
    assert_pass([21_466, 32_878, 85_436]);
}

#[test]
fn holders_behind_firewalls_do_not_keep_an_old_value_from_a_node() {
    assert_pass([4334]);
}

#[test]
fn a_lost_link_gives_lagging_topics_no_more_credit() {
    assert_pass([10_100]);
}

#[test]
fn the_stores_own_upkeep_is_no_write_for_a_message_to_wait_for() {
    assert_pass([957, 994, 1233]);
}

#[test]
fn giving_up_on_one_write_does_not_hide_that_later_ones_were_skipped() {
    assert_pass([715, 2352, 2597]);
}

#[test]
fn a_leaving_node_broadcasts_the_writes_that_its_last_messages_wait_for() {
    assert_pass([55_829]);
}

#[test]
fn a_confirmation_may_count_a_node_that_still_holds_the_message_back() {
    assert_pass([43_409, 46_160]);
}

#[test]
fn a_node_whose_roster_is_still_short_asks_others_before_it_suspects() {
    assert_pass([17_206, 17_394, 18_146, 18_578]);
}

#[test]
fn the_messages_after_a_notice_may_be_from_a_moment_before_the_node_started() {
    assert_pass([15_650]);
}

#[test]
fn subscribers_that_hop_through_faults_and_deploys_lose_nothing() {
    assert_pass([1158, 1871, 2738, 3060, 11_053, 12_741, 14_655]);
}

#[test]
fn a_new_node_takes_a_short_part_from_neighbours_that_look_for_a_whole_one() {
    assert_pass([21_813]);
}

#[test]
fn a_node_with_a_slow_clock_hears_the_time_before_it_sends_sharded_messages() {
    assert_pass([39_285]);
}

#[test]
fn several_channels_can_wait_for_room_on_one_link() {
    assert_pass([55_849]);
}

#[test]
fn two_nodes_do_not_tie_and_untie_for_ever() {
    assert_pass([1847]);
}

#[test]
fn messages_that_expire_before_their_node_has_joined_are_a_gap_for_cursors_too() {
    assert_pass([33_659]);
}

#[test]
fn a_publisher_asks_a_quiet_link_between_zones_for_its_limit() {
    assert_pass([63_568]);
}
