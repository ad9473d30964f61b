//! The store through planned restarts: readiness at one end, and the handover at the other.

use rumorwire_core::protocol::handover::Leftovers;
use rumorwire_core::store::{Config, Write};
use rumorwire_core::wire::Message;
use rumorwire_core::wire::store::{Exchange, Offer, Step};
use rumorwire_sim::observe::Filter;
use rumorwire_sim::store::costs::{fill, key};
use rumorwire_sim::store::{Stores, store_of};
use rumorwire_sim::{Cluster, NodeId, NodeSpec, default_stack, millis, secs};

use super::{Rig, short_lived};
use crate::support::{overlay_only, released, stop, stop_cleanly};

const DELETED: u64 = 300;

/// Nodes without disks that all join through the first, which has these seeds.
fn diskless(seed: u64, nodes: usize, seeds_of_first: &[NodeId]) -> Rig {
    let mut rig = Rig::of(seed, 0, default_stack(), Stores::in_memory(short_lived()));
    rig.cluster.add(NodeSpec { seeds: seeds_of_first.into(), ..NodeSpec::default() });
    rig.cluster.grow(nodes - 1);
    (0..2).for_each(|_| rig.run_for(secs(2)));
    rig.set(0, "key", "value");
    rig.agree();
    rig
}

/// A cluster whose holders have [`DELETED`] dormant tombstones between them.
fn with_dormant(seed: u64, nodes: usize) -> Rig {
    let mut rig = diskless(seed, nodes, &[0]);
    rig.cluster.network().latency = millis(10)..=millis(10);
    (0..DELETED as usize).for_each(|number| _ = rig.write(0, Write::delete(&key(number))));
    rig.run_for(secs(60));
    rig
}

fn restart_until_ready(rig: &mut Rig, nodes: &[NodeId]) {
    nodes.iter().for_each(|&node| rig.restart(node));
    rig.cluster.wait_for("readiness", secs(30), |it| {
        let mut readers = it.alive().map(|node| store_of(it, node)).filter(|it| it.is_ready());
        assert!(readers.all(|store| store.get(b"key", it.now()).is_some()), "a false nil");
        nodes.iter().all(|&node| store_of(it, node).is_in_step())
    });
}

#[test]
fn a_restarted_seed_is_found_before_it_founds_a_store() {
    for (seed, seeds_of_first) in (0..8).zip([&[0][..], &[]].into_iter().cycle()) {
        let mut rig = diskless(seed, 3, seeds_of_first);
        rig.run_for(secs(120));
        stop_cleanly(&mut rig.cluster, [0]);
        rig.run_for(secs(seed * 60));
        let newcomer = rig.cluster.add(NodeSpec::joining(0));
        restart_until_ready(&mut rig, &[0, newcomer]);
    }
}

#[test]
fn seeds_that_restart_together_do_not_found_a_store_among_themselves() {
    for seed in 0..20 {
        let mut rig = diskless(seed, 4, &[0]);
        rig.cluster.network().latency = millis(60)..=millis(60);
        (0..2).for_each(|node| rig.cluster.spec(node).seeds = vec![0, 1]);
        stop_cleanly(&mut rig.cluster, [0, 1]);
        // The survivors' dials take a while to get through.
        rig.cluster.partition([0, 1]);
        (0..2).for_each(|node| rig.restart(node));
        rig.run_for(millis(1200));
        assert!((0..2).all(|node| !store_of(&rig.cluster, node).is_ready()), "seed {seed}");
    }
}

#[test]
fn the_first_node_serves_reads_within_a_second_and_a_half_however_many_join() {
    for seeds in [vec![], vec![0]] {
        let (mut cluster, mut stores) =
            (Cluster::new(1, default_stack()), Stores::in_memory(Config::default()));
        cluster.network().latency = millis(20)..=millis(20);
        cluster.add(NodeSpec { seeds, ..NodeSpec::default() });
        for _ in 0..75 {
            cluster.add(NodeSpec::joining(0));
            stores.tend(&mut cluster);
            cluster.run_for(millis(20));
        }
        assert!(store_of(&cluster, 0).is_in_step());
    }
}

#[test]
fn readiness_waits_for_the_dormant_tombstones() {
    let mut rig = with_dormant(2, 3);
    for node in 0..3 {
        restart_until_ready(&mut rig, &[node]);
        assert_eq!(rig.stats(node).dormant, DELETED);
    }
}

#[test]
fn an_exit_waits_for_the_dormant_tombstones() {
    for seed in 0..8 {
        let mut rig = with_dormant(seed, 8);
        stop_cleanly(&mut rig.cluster, 1..8);
        assert_eq!(rig.stats(0).dormant, DELETED, "seed {seed}");
    }
}

#[test]
fn tombstones_that_go_dormant_while_their_new_holders_load_are_not_lost() {
    let mut rig = diskless(3, 2, &[0]);
    (0..DELETED as usize).for_each(|number| _ = rig.write(0, Write::delete(&key(number))));
    rig.run_for(secs(1));
    rig.restart(0);
    rig.run_for(secs(15));
    // Newcomers that are in the roster, and have yet to start on the store.
    rig.cluster.grow(12);
    rig.cluster.run_for(secs(10));
    (0..2).for_each(|_| rig.run_for(secs(40)));
    assert_eq!(rig.cluster.alive().map(|node| rig.stats(node).dormant).sum::<u64>(), 3 * DELETED);
}

#[test]
fn a_node_with_a_disk_is_ready_once_it_has_caught_up_or_has_found_no_one() {
    let mut rig = Rig::new(4, 3, Config::default());
    rig.kill(2);
    rig.set(0, "key", "written meanwhile");
    rig.restart(2);
    rig.cluster.wait_for("readiness", secs(1), |it| store_of(it, 2).is_in_step());
    assert!(rig.get(2, "key").is_some());

    rig.cluster.partition([2]);
    rig.run_for(secs(90));
    assert!(store_of(&rig.cluster, 2).is_in_step());
    rig.restart(2);
    rig.cluster.wait_for("readiness", millis(1500), |it| store_of(it, 2).is_in_step());
}

#[test]
fn nodes_with_disks_that_restart_together_do_not_take_each_other_for_the_cluster() {
    let mut rig = Rig::new(10, 4, Config::default());
    stop_cleanly(&mut rig.cluster, [0, 1]);
    rig.cluster.partition([0, 1]);
    (0..2).for_each(|node| rig.restart(node));
    rig.run_for(secs(1));
    assert_eq!(rig.cluster.neighbors(1), [0]);
    for node in 0..2 {
        assert!(!store_of(&rig.cluster, node).is_in_step());
        assert!(!rig.cluster.engine(node).knows_cluster(rig.cluster.now()));
    }
}

#[test]
fn an_exit_waits_for_a_value_that_is_too_large_for_the_broadcast() {
    for spec in [NodeSpec::joining(0), released(0)] {
        let mut rig = diskless(5, 1, &[]);
        rig.cluster.add(spec);
        (0..2).for_each(|_| rig.run_for(secs(1)));
        rig.cluster.network().bandwidth = Some(3 << 20);
        rig.write(0, Write::set(b"large", &vec![7; 9 << 20], None));
        stop_cleanly(&mut rig.cluster, [0]);
        assert_eq!(rig.stats(1).keys, 2);
    }
}

#[test]
fn an_exit_waits_for_a_peer_that_is_still_loading() {
    let mut rig = diskless(6, 1, &[]);
    fill(&mut rig.cluster, 0, 0..8000, None);
    rig.run_for(secs(10));
    rig.cluster.network().bandwidth = Some(500_000);
    rig.cluster.add(NodeSpec::joining(0));
    rig.stores.tend(&mut rig.cluster);
    rig.cluster.wait_for("the join", secs(1), |it| it.engine(1).is_joined());
    stop_cleanly(&mut rig.cluster, [0]);
    assert_eq!(rig.stats(1).keys, 8001);
}

#[test]
fn an_heir_interrupts_a_long_pull_and_then_goes_on_with_it() {
    let mut rig = diskless(11, 1, &[]);
    fill(&mut rig.cluster, 0, 0..8000, None);
    rig.run_for(secs(10));
    rig.cluster.limit_bandwidth(0, 60_000);
    rig.cluster.add(NodeSpec::joining(0));
    rig.stores.tend(&mut rig.cluster);
    rig.run_for(secs(1));
    let job = rig.cluster.add(NodeSpec::joining(1));
    rig.cluster.block_pair(0, job);
    rig.stores.tend(&mut rig.cluster);
    rig.set(job, "from the job", "value");
    stop_cleanly(&mut rig.cluster, [job]);
    assert!(!store_of(&rig.cluster, 1).is_ready());
    rig.cluster.wait_for("the load", secs(60), |it| store_of(it, 1).is_ready());
    assert_eq!(rig.stats(1).keys, 8002);
}

#[test]
fn a_neighbor_of_the_first_release_shows_by_its_checksum_that_it_has_the_store() {
    let mut rig = diskless(7, 1, &[]);
    rig.cluster.add(released(0));
    (0..2).for_each(|_| rig.run_for(secs(1)));
    rig.cluster.observe(Filter::new(|sent| {
        let Some(Message::Exchange(exchange)) = &sent.frame.message else { return true };
        !matches!(
            **exchange,
            Exchange { step: Some(Step::Offer(Offer { shard: Offer::ACTIVE, .. })), .. }
        )
    }));
    let start = rig.cluster.now();
    stop_cleanly(&mut rig.cluster, [0]);
    assert!(rig.cluster.now() - start < millis(100));
}

#[test]
fn a_node_that_is_cut_off_says_what_it_cannot_hand_over() {
    let mut rig = diskless(8, 3, &[0]);
    rig.delete(0, "gone");
    rig.agree();
    rig.cluster.partition([2]);
    assert_eq!(
        stop(&mut rig.cluster, [2]),
        [Leftovers { keys: 1, deletions: 1, ..Leftovers::default() }]
    );

    let mut rig = Rig::new(8, 3, Config::default());
    rig.set(0, "key", "value");
    rig.run_for(secs(1));
    (1..3).for_each(|node| rig.cluster.partition([node]));
    rig.set(2, "new", "value");
    let one_write = Leftovers { writes: 1, ..Leftovers::default() };
    assert_eq!(stop(&mut rig.cluster, [1, 2]), [Leftovers::default(), one_write]);
    assert!(rig.cluster.history(1).warnings().concat().contains("no other member is within reach"));
}

#[test]
fn when_all_stop_at_once_the_last_one_warns() {
    for (seed, nodes) in (0..40).zip([1, 2, 5, 60].into_iter().cycle()) {
        let mut rig = diskless(seed, nodes, &[0]);
        stop_cleanly(&mut rig.cluster, 0..nodes);
        let warnings =
            Vec::from_iter((0..nodes).flat_map(|node| rig.cluster.history(node).warnings()));
        assert_eq!(warnings, ["no other member is left to take what this node holds: 1 key"]);
    }
}

#[test]
fn with_the_roster_off_the_last_node_tells_goodbyes_from_crashes() {
    for (is_crash, keys) in [(false, 0), (true, 1)] {
        let mut rig = Rig::of(9, 2, overlay_only(&[]), Stores::in_memory(Config::default()));
        rig.set(0, "key", "value");
        if is_crash {
            rig.kill(0)
        } else {
            stop_cleanly(&mut rig.cluster, [0])
        }
        rig.run_for(secs(1));
        assert_eq!(stop(&mut rig.cluster, [1])[0].keys, keys);
    }
}
