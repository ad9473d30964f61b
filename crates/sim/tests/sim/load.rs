//! What goes wrong under load in production.

use std::sync::Arc;

use rumorwire_sim::{Cluster, Load, NodeSpec, default_stack, millis, secs};

use crate::support::*;

#[test]
fn sixteen_unpaced_publishers_bring_every_node_progress_in_every_second() {
    let mut cluster = grown(1, retaining(MIB), 16);
    cluster.network().bandwidth = Some(4 * MIB);
    for node in 0..16 {
        cluster.start_load(node, Load::flat_out(u64::MAX, 256));
    }
    let mut published = [0; 16];
    for second in 1..=30 {
        let delivered: Vec<u64> = (0..16).map(|node| cluster.history(node).delivered).collect();
        cluster.run_for(secs(1));
        for node in 0..16 {
            assert!(cluster.history(node).delivered > delivered[node], "n{node}, second {second}");
            if second % 5 == 0 {
                let before =
                    std::mem::replace(&mut published[node], cluster.progress(node).published);
                assert!(published[node] > before, "n{node} is starved in second {second}");
            }
        }
    }
    (0..16).for_each(|node| cluster.stop_load(node));
    cluster.settle(secs(30));
    assert_all_have(&cluster, 0..16, (0..16).map(|node| cluster.progress(node).published).sum());
}

#[test]
fn a_frozen_node_holds_no_one_back_and_is_told_of_its_gap() {
    const RETENTION: u64 = 2 * MIB;
    const COUNT: u64 = 10 * RETENTION / KIB;
    for seed in 0..8 {
        let mut cluster = grown(seed, default_stack().with(|it| it.retention_bytes = RETENTION), 8);
        cluster.network().bandwidth = Some(50 * MIB);
        cluster.freeze(7);
        cluster.start_load(1, Load::flat_out(COUNT, KIB as usize));
        cluster.wait_for("the others to have it all", secs(20), |it| {
            assert!((0..7).all(|node| retained(it, node) <= RETENTION * 9 / 8), "seed {seed}");
            (0..7).all(|node| it.history(node).delivered == COUNT)
        });
        cluster.thaw(7);
        cluster.settle(secs(20));
        assert_all_have(&cluster, 0..7, COUNT);
        assert_gaps_add_up(&cluster, 7, COUNT);
    }
}

#[test]
fn a_slow_node_loses_nothing_and_is_named_by_the_publisher() {
    for seed in 0..5 {
        let mut cluster = grown(seed, retaining(MIB), 20);
        let slow = (1..20).rfind(|node| !cluster.neighbors(0).contains(node)).unwrap();
        cluster.limit_bandwidth(slow, 400 * KIB);
        cluster.start_load(0, Load::flat_out(5000, KIB as usize));
        cluster.run_for(secs(4));
        cluster.wait_for("its name", secs(2), |it| it.progress(0).waiting_for == Some(slow));
        cluster.settle(secs(30));
        assert_all_have(&cluster, 0..20, 5000);
    }
}

#[test]
fn under_skip_a_slow_node_gets_gaps_and_slows_no_one() {
    for seed in 0..5 {
        let mut cluster = grown(seed, retaining(MIB).with(|it| it.skip_slow = true), 5);
        cluster.limit_bandwidth(4, 100 * KIB);
        cluster.start_load(0, Load::paced(5000, 4 * KIB as usize, millis(1)));
        cluster.wait_for("the publisher", secs(6), Cluster::is_load_done);
        cluster.settle(secs(200));
        assert_all_have(&cluster, 0..4, 5000);
        assert_gaps_add_up(&cluster, 4, 5000);
    }
}

#[test]
fn an_isolated_publisher_keeps_its_memory_flat_and_the_others_hear_of_the_gap() {
    for seed in 0..5 {
        let mut cluster = grown(seed, retaining(MIB), 6);
        cluster.partition([2]);
        cluster.start_load(2, Load::paced(10_000, KIB as usize, millis(2)));
        cluster.wait_for("the publisher", secs(30), |it| {
            assert!(retained(it, 2) <= MIB * 9 / 8, "seed {seed}");
            it.is_load_done()
        });
        cluster.heal();
        cluster.settle(secs(30));
        for node in [0, 1, 3, 4, 5] {
            assert_gaps_add_up(&cluster, node, 10_000);
        }
    }
}

#[test]
fn a_message_larger_than_the_retention_of_its_relays_arrives_and_so_do_later_ones() {
    for seed in 0..5 {
        let mut cluster = grown(seed, retaining(MIB), 12);
        cluster.network().bandwidth = Some(20 * MIB);
        let generous = Some(Arc::new(retaining(64 * MIB)));
        let sender = cluster
            .grow_with(1, |_| NodeSpec { stack: generous.clone(), ..NodeSpec::joining(0) })
            .start;
        cluster.publish(sender, b"t", &vec![7; 4 * MIB as usize]).unwrap();
        cluster.start_load(sender, Load::flat_out(100, 256));
        cluster.settle(secs(30));
        assert_all_have(&cluster, 0..=sender, 101);
    }
}

#[test]
fn a_copy_that_arrives_after_the_retention_time_is_not_delivered_again() {
    for seed in 0..10 {
        // Without beats nothing hangs up on the slow link, so its copies do arrive.
        let stack =
            overlay_only(&[]).with(|it| (it.retention_time, it.keepalive) = (secs(5), false));
        let mut cluster = grown(seed, stack, 4);
        cluster.delay(0, 1, secs(60));
        cluster.start_load(0, Load::paced(5, 16, millis(10)));
        cluster.run_for(secs(55));
        assert_eq!(retained(&cluster, 1), 0, "seed {seed}");
        let duplicates = cluster.history(1).duplicates;
        cluster.run_for(secs(100));
        assert!(cluster.history(1).duplicates > duplicates, "seed {seed}");
        assert_all_have(&cluster, 0..4, 5);
    }
}

#[test]
fn a_node_can_join_publish_and_leave_with_no_pause() {
    for seed in 0..100 {
        let mut cluster = grown(seed, default_stack(), 1 + seed as usize % 8);
        let visitor = cluster.add(NodeSpec::joining(0));
        cluster.wait_for("the join", secs(1), |it| it.engine(visitor).is_joined());
        cluster.publish(visitor, b"t", b"in passing").unwrap();
        cluster.leave(visitor);
        cluster.wait_for("the exit", secs(1), |it| !it.is_alive(visitor));
        cluster.settle(secs(10));
        assert_all_have(&cluster, 0..visitor, 1);
    }
}

/// n3 reads 1,000 messages a second, n4 reads 10 and n5 none, while n0 sends 20,000 flat out.
fn with_slow_readers(skip_slow: bool) -> Cluster {
    let mut cluster = grown(1, retaining(MIB).with(|it| it.skip_slow = skip_slow), 12);
    for (node, per_second) in [(3, 1000), (4, 10), (5, 0)] {
        cluster.subscribe(node, "*", per_second);
    }
    cluster.start_load(0, Load::flat_out(20_000, 256));
    cluster
}

#[test]
fn a_slow_reader_is_waited_for_and_named_but_a_stuck_one_gets_gaps() {
    let mut cluster = with_slow_readers(false);
    cluster.run_for(secs(8));
    cluster.wait_for("its name", secs(1), |it| it.progress(0).waiting_for == Some(3));
    cluster.wait_for("the slow reader", secs(15), |it| it.reading(3, "*").read == 20_000);
    assert_eq!(cluster.reading(3, "*").missed, 0);
    assert!(cluster.reading(4, "*").missed > 0 && cluster.reading(5, "*").held_bytes <= MIB);
    assert_all_have(&cluster, 0..12, 20_000);
}

#[test]
fn under_skip_both_readers_get_gaps_and_the_publisher_runs_free() {
    let mut cluster = with_slow_readers(true);
    cluster.wait_for("the publisher", secs(2), Cluster::is_load_done);
    cluster.run_for(secs(30));
    let (slow, stuck) = (cluster.reading(3, "*"), cluster.reading(4, "*"));
    assert!(slow.missed > 0 && slow.read + slow.missed == 20_000 && stuck.missed > 0);
}
