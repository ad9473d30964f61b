//! The places where the obvious version of the default protocol would break a promise.

use std::sync::Arc;

use rumorwire_core::{Event, Gap};
use rumorwire_sim::{Cluster, Load, NodeId, NodeSpec, Overlay, millis, secs};

use crate::support::*;

#[test]
fn the_branch_behind_a_frozen_relay_is_waited_for() {
    for seed in 0..10 {
        let mut cluster = grown(seed, retaining(MIB), 30);
        cluster.network().bandwidth = Some(20 * MIB);
        cluster.start_load(0, Load::flat_out(10_000, KIB as usize));
        cluster.wait_for("a tree", secs(5), |it| it.progress(0).published > 1500);
        let relay = deepest_relay(&cluster, 0);
        cluster.freeze(relay);
        cluster.wait_for("the publisher", secs(30), Cluster::is_load_done);
        cluster.thaw(relay);
        cluster.settle(secs(30));
        assert_all_have(&cluster, (0..30).filter(|&node| node != relay), 10_000);
    }
}

#[test]
fn the_branch_behind_a_killed_relay_is_waited_for() {
    for seed in 0..10 {
        let mut cluster = grown(seed, retaining(MIB), 30);
        cluster.start_load(0, Load::flat_out(10_000, KIB as usize));
        cluster.wait_for("a tree", secs(5), |it| it.progress(0).published > 1500);
        cluster.kill(deepest_relay(&cluster, 0));
        cluster.settle(secs(30));
        assert_all_have(&cluster, cluster.alive(), 10_000);
    }
}

#[test]
fn many_senders_that_start_together_neither_overrun_the_log_nor_deadlock() {
    for seed in 0..3 {
        let mut cluster = grown(seed, retaining(MIB), 40);
        cluster.network().bandwidth = Some(4 * MIB);
        cluster.limit_bandwidth(39, MIB);
        for node in 0..39 {
            cluster.start_load(node, Load::flat_out(200, KIB as usize));
        }
        cluster.settle(secs(60));
        assert_all_have(&cluster, 0..40, 39 * 200);
    }
}

#[test]
fn a_newcomer_gets_all_from_its_own_time_and_nothing_from_before() {
    for seed in 0..30 {
        let mut cluster = grown(seed, retaining(64 * KIB), 10);
        // One stream has ended, one goes on, and both have outgrown the retention.
        cluster.start_load(1, Load::paced(200, 500, millis(5)));
        cluster.start_load(2, Load::paced(400, 500, millis(10)));
        cluster.run_for(secs(2));
        let newcomer = cluster.add(NodeSpec::joining(3));
        cluster.settle(secs(10));
        let history = cluster.history(newcomer);
        assert!((190..=200).contains(&history.delivered), "seed {seed}: {}", history.delivered);
        assert_eq!(history.gaps(), [] as [&Gap; 0], "seed {seed}");
    }
}

#[test]
fn a_newcomer_is_told_of_what_was_evicted_in_its_own_time() {
    for seed in 0..10 {
        let mut cluster = grown(seed, retaining(64 * KIB), 5);
        let newcomer = cluster.grow(1).start;
        cluster.partition([newcomer]);
        cluster.start_load(1, Load::paced(1000, 500, millis(15)));
        cluster.wait_for("the publisher", secs(30), Cluster::is_load_done);
        cluster.heal();
        cluster.settle(secs(30));
        assert_gaps_add_up(&cluster, newcomer, 1000);
    }
}

#[test]
fn a_retired_stream_neither_hides_a_loss_nor_comes_back_as_new() {
    for seed in 0..10 {
        let mut cluster = grown(seed, overlay_only(&[]).with(|it| it.retention_time = secs(5)), 8);
        cluster.start_load(1, Load::paced(10, 16, millis(10)));
        cluster.settle(secs(5));
        cluster.partition([7]);
        cluster.run_for(secs(15));
        cluster.start_load(1, Load::paced(10, 16, millis(10)));
        cluster.run_for(secs(60));
        assert!((0..8).all(|node| parent(&cluster, node, 1).is_none()), "seed {seed}: not retired");
        cluster.heal();
        cluster.settle(secs(30));
        assert_gaps_add_up(&cluster, 7, 20);

        cluster.run_for(secs(30));
        cluster.publish(1, b"t", b"awake again").unwrap();
        cluster.settle(secs(5));
        assert_all_have(&cluster, 0..7, 21);
        assert_gaps_add_up(&cluster, 7, 21);
    }
}

#[test]
fn a_young_bridge_brings_all_of_the_far_side_word_of_streams_that_it_cannot_list() {
    for seed in 0..5 {
        let mut cluster = grown(seed, overlay_only(&[]).with(|it| it.retention_time = secs(5)), 24);
        let (near, far) = (0..20, 20..24);
        near.clone().for_each(|a| far.clone().for_each(|b| cluster.block_pair(a, b)));
        cluster.run_for(secs(30));
        far.clone().for_each(|node| {
            let contact = cluster.process(20);
            cluster.with(node, |engine, host| engine.join(contact, host));
        });
        for node in near {
            cluster.publish(node, b"t", b"lost to the far side").unwrap();
            cluster.run_for(millis(100));
        }
        cluster.run_for(secs(60));

        let bridge = cluster.grow(1).start;
        let contact = cluster.process(20);
        (21..24).for_each(|node| cluster.block_pair(bridge, node));
        cluster.with(bridge, |engine, host| engine.join(contact, host));
        cluster.wait_for("a gap with no origin on each", secs(30), |it| {
            far.clone().all(|node| it.history(node).gaps().iter().any(|gap| gap.origin.is_none()))
        });
        assert_eq!(cluster.history(bridge).gaps(), [] as [&Gap; 0], "seed {seed}");
    }
}

#[test]
fn a_node_that_was_away_for_more_streams_than_anyone_remembers_gets_a_gap_with_no_origin() {
    let mut cluster = grown(1, overlay_only(&[]).with(|it| it.retention_time = secs(1)), 3);
    cluster.partition([2]);
    cluster.run_for(secs(15));
    for _ in 0..4300 {
        cluster.restart(1);
        cluster.wait_for("the join", secs(1), |it| it.engine(1).is_joined());
        cluster.publish(1, b"t", b"once").unwrap();
        cluster.run_for(millis(50));
    }
    cluster.run_for(secs(10));
    cluster.heal();
    let is_told = |it: &Cluster| it.history(2).gaps().iter().any(|gap| gap.origin.is_none());
    cluster.wait_for("the notice", secs(70), is_told);
    assert_all_have(&cluster, [0], 4300);
}

#[test]
fn what_one_neighbour_has_evicted_comes_from_another() {
    for seed in 0..20 {
        let mut cluster = Cluster::new(seed, retaining(64 * KIB));
        let generous = Arc::new(retaining(MIB));
        let stack = |node: NodeId| (node == 2).then(|| generous.clone());
        cluster.grow_with(4, |node| NodeSpec { stack: stack(node), ..NodeSpec::joining(0) });
        cluster.partition([3]);
        cluster.start_load(0, Load::paced(500, 500, millis(30)));
        cluster.wait_for("the publisher", secs(30), Cluster::is_load_done);
        cluster.heal();
        cluster.settle(secs(30));
        assert_all_have(&cluster, 0..4, 500);
    }
}

#[test]
fn the_sides_of_a_split_merge_although_their_views_are_full_and_the_seed_is_gone() {
    for seed in 0..10 {
        let mut cluster = grown(seed, overlay_only(&[]), 41);
        cluster.kill(0);
        cluster.partition(1..=20);
        cluster.run_for(secs(120));
        let overlay = Overlay::of(&cluster);
        assert!(!overlay.connected && overlay.in_degree.mean > 4.5, "seed {seed}: {overlay:?}");
        cluster.publish(1, b"t", b"left").unwrap();
        cluster.publish(40, b"t", b"right").unwrap();
        cluster.heal();
        cluster.settle(secs(15));
        assert_all_have(&cluster, 1..=40, 2);
    }
}

/// Publishes a message from n0 that asks for confirmation, and returns its sequence number.
fn publish_flagged(cluster: &mut Cluster) -> u64 {
    cluster.with(0, |engine, host| engine.publish(b"t", b"count", true, host)).unwrap().seq
}

fn confirmed(cluster: &Cluster, wanted: u64) -> u64 {
    let counts = cluster.history(0).entries.iter().map(|entry| match entry.event {
        Event::Confirmed { seq, count, .. } if seq == wanted => count,
        _ => 0,
    });
    counts.max().unwrap_or(0)
}

#[test]
fn a_confirmation_counts_everyone_and_the_sender_hears_only_from_its_neighbours() {
    let mut cluster = grown(1, overlay_only(&[]), 200);
    cluster.observe(rumorwire_sim::observe::Trace::default());
    let seq = publish_flagged(&mut cluster);
    cluster.wait_for("the full count", secs(1), |it| confirmed(it, seq) == 200);
    let frames = &cluster.observer::<rumorwire_sim::observe::Trace>().frames;
    let is_count = |frame: &rumorwire_core::wire::Frame| {
        matches!(frame.message, Some(rumorwire_core::wire::Message::Confirm(_)))
    };
    let counts: Vec<_> =
        frames.iter().filter(|(_, _, to, frame)| *to == 0 && is_count(frame)).collect();
    assert!(counts.iter().all(|(_, from, ..)| cluster.neighbors(0).contains(from)));
    assert!(counts.len() < 100, "{} reports", counts.len());
}

#[test]
fn a_node_that_changes_its_parent_is_not_counted_twice() {
    for seed in 0..20 {
        let mut cluster = grown(seed, overlay_only(&[]), 30);
        cluster.network().jitter = millis(20);
        for node in 1..30 {
            let seq = publish_flagged(&mut cluster);
            cluster.run_for(millis(25 + seed * 3));
            if let Some(parent) = parent(&cluster, node, 0) {
                cluster.reset_link(node, parent);
            }
            for _ in 0..20 {
                cluster.run_for(millis(20));
                let holders = (0..30).filter(|&it| cluster.history(it).delivered > seq).count();
                assert!(confirmed(&cluster, seq) <= holders as u64, "seed {seed}");
            }
            assert!(confirmed(&cluster, seq) > 1, "seed {seed}");
        }
    }
}
