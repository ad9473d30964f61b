//! Expiry: what a change of it may touch, what it leaves behind, and wrong clocks.

use std::time::Duration;

use rumorwire_core::Channel;
use rumorwire_core::store::{Config, Write};
use rumorwire_sim::store::costs::{fill, key};
use rumorwire_sim::store::{Stores, are_equal, store_of};
use rumorwire_sim::{NodeId, NodeSpec, default_stack, millis, secs};

use super::{Rig, short_lived};
use crate::support::{overlay_only, released, stop_cleanly};

const HOUR_MS: i64 = 3_600_000;

fn set_for(rig: &mut Rig, node: NodeId, value: &str, ttl: Duration) {
    rig.write(node, Write::set(b"key", value.as_bytes(), Some(ttl)));
}

fn time_left(rig: &Rig, node: NodeId) -> Option<Duration> {
    let now = rig.cluster.now();
    store_of(&rig.cluster, node).get(b"key", now).expect("the key").expires_in(now)
}

#[test]
fn a_change_of_expiry_loses_to_a_write_that_it_had_not_seen() {
    for (write, outcome) in
        [(Write::delete(b"key"), None), (Write::set(b"key", b"new", None), Some("new"))]
    {
        for ttl in [None, Some(secs(600))] {
            let mut rig = Rig::new(1, 3, Config::default());
            set_for(&mut rig, 0, "old", secs(60));
            rig.agree();
            rig.cluster.partition([1]);
            rig.write(0, write.clone());
            for _ in 0..100 {
                rig.run_for(millis(1));
                assert!(rig.write(1, Write::expire(b"key", ttl)));
            }
            rig.cluster.heal();
            rig.agree();
            rig.assert_everywhere("key", outcome);
        }
    }
}

#[test]
fn of_two_changes_of_expiry_the_later_wins() {
    for (first, second) in [(0, 1), (1, 0)] {
        let mut rig = Rig::new(2, 2, Config::default());
        rig.set(0, "key", "value");
        rig.agree();
        rig.cluster.partition([1]);
        (0..10).for_each(|_| _ = rig.write(first, Write::expire(b"key", Some(secs(600)))));
        rig.run_for(secs(1));
        rig.write(second, Write::expire(b"key", None));
        rig.cluster.heal();
        rig.agree();
        assert_eq!((time_left(&rig, 0), time_left(&rig, 1)), (None, None));
    }
}

#[test]
fn a_thousand_expiring_keys_a_second_leave_memory_flat() {
    let scaled = Config { tombstone_time: secs(5), dormant_time: secs(20), ..Config::default() };
    let small = Config { max_bytes: 1 << 20, ..Config::default() };
    let runs = [(scaled, default_stack()), (scaled, overlay_only(&[])), (small, default_stack())];
    for (config, stack) in runs {
        let mut rig = Rig::of(3, 3, stack, Stores::new(config));
        for tenth in 0..400 {
            fill(&mut rig.cluster, tenth % 3, 100 * tenth..100 * (tenth + 1), Some(secs(1)));
            rig.run_for(millis(100));
            for (stats, disk) in (0..3).map(|node| (rig.stats(node), rig.stores.disk(node))) {
                assert!(stats.keys <= 1100 && stats.tombstones <= 5200, "{stats:?}");
                assert!(stats.dormant == 0 && disk.rows.len() <= 6300, "{stats:?}");
            }
        }
        rig.cluster.reset_traffic();
        rig.run_for(secs(20));
        assert!(rig.cluster.traffic().on_channel(Channel::STORE).bytes < 100_000);
    }
}

#[test]
fn only_an_expiry_that_cuts_a_life_short_leaves_a_dormant_tombstone() {
    for (earlier, dormant) in [(None, 1), (Some(secs(500)), 1), (Some(secs(5)), 0)] {
        let mut rig = Rig::new(4, 3, short_lived());
        rig.write(0, Write::set(b"key", b"earlier", earlier));
        rig.agree();
        rig.kill(2);
        // The need for a tombstone passes from one version to the next.
        (0..2).for_each(|_| set_for(&mut rig, 1, "brief", secs(5)));
        rig.run_for(secs(60));
        assert_eq!((rig.stats(0).tombstones, rig.stats(0).dormant), (dormant, dormant));
        rig.restart(2);
        rig.agree();
        rig.assert_everywhere("key", None);
    }
}

#[test]
fn an_expiring_key_takes_over_from_a_tombstone_that_its_writer_never_had() {
    let mut rig = Rig::of(5, 8, default_stack(), Stores::in_memory(short_lived()));
    let absent = rig.cluster.add(NodeSpec::joining(0));
    rig.stores.give_disk(absent);
    rig.set(0, "key", "old");
    rig.run_for(secs(1));
    rig.agree();
    rig.kill(absent);
    rig.delete(0, "key");
    rig.run_for(secs(60));
    let holders = rig.holders();
    let writer = (0..8).find(|node| !holders.contains(node)).unwrap();
    set_for(&mut rig, writer, "brief", secs(30));
    rig.run_for(secs(1));
    holders.into_iter().for_each(|holder| rig.kill(holder));
    rig.run_for(secs(90));
    rig.cluster.spec(absent).seeds = vec![writer];
    rig.restart(absent);
    rig.agree();
    rig.assert_everywhere("key", None);
}

#[test]
fn an_expired_key_cancels_an_older_write_that_arrives_within_the_tombstone_time() {
    let mut rig = Rig::new(6, 4, Config::default());
    rig.cluster.partition([3]);
    rig.set(3, "key", "unknown to the others");
    rig.run_for(secs(1));
    set_for(&mut rig, 0, "brief", secs(1));
    rig.run_for(secs(60));
    rig.cluster.heal();
    rig.agree();
    rig.assert_everywhere("key", None);
}

#[test]
fn expired_keys_are_in_the_checksums_while_a_released_node_is_live() {
    let mut rig = Rig::new(7, 3, Config::default());
    let old = rig.cluster.add(released(0));
    (0..2).for_each(|_| rig.run_for(secs(1)));
    fill(&mut rig.cluster, 0, 0..100, Some(secs(1)));
    let checksum = store_of(&rig.cluster, 0).checksum();
    rig.run_for(secs(10));
    assert!(are_equal(&rig.cluster) && store_of(&rig.cluster, 0).checksum() == checksum);
    stop_cleanly(&mut rig.cluster, [old]);
    rig.run_for(secs(1));
    assert!(are_equal(&rig.cluster) && store_of(&rig.cluster, 0).checksum() == 0);
}

#[test]
fn a_node_that_starts_with_a_wrong_clock_takes_the_peers_timing() {
    for (ahead_ms, is_over_lasting) in
        [(2 * HOUR_MS, false), (2 * HOUR_MS, true), (HOUR_MS, false), (-HOUR_MS, false)]
    {
        let mut rig = Rig::new(8, 3, Config::default());
        if is_over_lasting {
            rig.set(0, "key", "lasting");
        }
        set_for(&mut rig, 0, "value", secs(5400));
        rig.agree();
        rig.kill(2);
        rig.run_for(secs(60));
        rig.cluster.skew_clock(2, ahead_ms);
        rig.cluster.partition([2]);
        rig.restart(2);
        let joiner = rig.cluster.add(NodeSpec::joining(2));
        rig.cluster.partition([2, joiner]);
        (0..2).for_each(|_| rig.run_for(secs(5)));
        rig.cluster.heal();
        rig.agree();
        let left = Vec::from_iter((0..4).map(|node| time_left(&rig, node).unwrap()));
        assert!(left.iter().all(|it| it.abs_diff(secs(5330)) < secs(10)), "{ahead_ms}: {left:?}");
    }
}

#[test]
fn a_key_that_expired_while_a_node_with_a_slow_clock_was_off_ends_there_too() {
    let mut rig = Rig::new(12, 3, Config::default());
    set_for(&mut rig, 0, "value", secs(60));
    rig.agree();
    rig.kill(2);
    rig.run_for(secs(100));
    rig.cluster.skew_clock(2, -HOUR_MS);
    rig.restart(2);
    assert!(rig.get(2, "key").is_some());
    rig.run_for(secs(5));
    rig.assert_everywhere("key", None);
    // No tombstone is left in the checksums, from where it would go dormant.
    assert!((0..3).all(|node| store_of(&rig.cluster, node).checksum() == 0));
}

#[test]
fn a_clock_that_steps_while_its_node_runs_costs_no_key_at_a_quick_restart() {
    let mut rig = Rig::new(10, 2, Config::default());
    set_for(&mut rig, 0, "value", secs(7300));
    rig.agree();
    rig.cluster.skew_clock(1, 2 * HOUR_MS);
    rig.run_for(secs(1));
    rig.restart(1);
    rig.run_for(secs(200));
    rig.assert_everywhere("key", Some("value"));
}

#[test]
fn a_node_that_stood_still_brings_no_expired_key_back_and_leaves_no_tombstone() {
    for (pause, max_bytes) in [(secs(7), 40_000), (millis(2100), 1 << 20)] {
        let mut rig =
            Rig::new(11, 3, Config { max_bytes, tombstone_time: secs(16), ..short_lived() });
        rig.cluster.freeze(2);
        for round in 0..20 {
            fill(&mut rig.cluster, 0, 20 * round..20 * (round + 1), Some(secs(2)));
            rig.cluster.run_for(millis(400) * u32::from(pause > secs(4)));
        }
        rig.cluster.run_for(pause);
        rig.cluster.thaw(2);
        assert!(
            !rig.cluster.run_until(|it| store_of(it, 0).stats().keys > 0, secs(30)),
            "{pause:?}"
        );
        assert!((0..3).all(|node| rig.stats(node).tombstones == 0), "{pause:?}");
    }
}

#[test]
fn a_wrong_clock_costs_no_keys_when_the_whole_cluster_restarts() {
    for wrong in 0..3 {
        let mut rig = Rig::new(9, 3, Config::default());
        (0..20).for_each(|number| _ = rig.write(0, Write::set(&key(number), b"", None)));
        (0..20).for_each(|number| _ = rig.write(1, Write::expire(&key(number), Some(secs(5400)))));
        rig.agree();
        (0..3).for_each(|node| rig.kill(node));
        rig.run_for(secs(60));
        rig.cluster.skew_clock(wrong, 2 * HOUR_MS);
        (0..3).for_each(|node| rig.restart(node));
        rig.agree();
        assert!((0..3).all(|node| rig.stats(node).keys == 20));
    }
}
