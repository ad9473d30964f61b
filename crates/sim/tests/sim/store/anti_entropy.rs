//! Anti-entropy by itself, with the broadcast switched off.

use rumorwire_core::store::{Config, Direction};
use rumorwire_core::wire::Message;
use rumorwire_core::wire::store::Step;
use rumorwire_core::{Event, PeerChange};
use rumorwire_sim::observe::Trace;
use rumorwire_sim::store::costs::{AntiEntropyOnly, fill, measure, reconcile, spread};
use rumorwire_sim::store::{Stores, are_equal, store_of};
use rumorwire_sim::{Cluster, NodeSpec, default_stack, millis, secs};

use super::Rig;
use crate::support::overlay_only;

#[test]
fn every_direction_brings_all_replicas_together() {
    for direction in [Direction::Push, Direction::Pull, Direction::PushPull] {
        let mut rig = Rig::new(1, 24, Config { direction, ..Config::default() });
        rig.cluster.observe(AntiEntropyOnly::default());
        for write in 0..300 {
            rig.write_at_random(write % 24);
        }
        assert!(rig.agree() < secs(40), "{direction:?}");
    }
}

#[test]
fn a_round_moves_updates_only_in_its_direction() {
    for (direction, sent, taken) in [(Direction::Push, true, false), (Direction::Pull, false, true)]
    {
        // Only the first node opens rounds within the test's time.
        let mut rig = Rig::new(2, 1, Config { direction, ..Config::default() });
        rig.stores = Stores::new(Config { period: secs(3600), ..Config::default() });
        rig.add();
        rig.run_for(secs(1));
        rig.cluster.observe(AntiEntropyOnly::default());
        rig.set(0, "opener", "1");
        rig.set(1, "partner", "1");
        rig.run_for(secs(10));
        assert_eq!(
            (rig.get(1, "opener").is_some(), rig.get(0, "partner").is_some()),
            (sent, taken)
        );
    }
}

#[test]
fn a_recent_update_is_repaired_without_a_look_at_the_tree() {
    let mut rig = Rig::new(3, 2, Config::default());
    fill(&mut rig.cluster, 0, 0..2000, None);
    rig.run_for(secs(5));
    rig.cluster.observe(AntiEntropyOnly::default());
    rig.cluster.observe(Trace::default());
    rig.set(0, "recent", "1");
    rig.cluster.wait_for("equal replicas", secs(5), are_equal);
    rig.run_for(secs(1));
    let frames = rig.cluster.observer::<Trace>().frames.iter().filter(|(_, from, ..)| *from == 1);
    let pulls = frames.filter_map(|(.., frame)| match &frame.message {
        Some(Message::Exchange(it)) => match &it.step {
            Some(Step::Pull(pull)) => Some((pull.recent, pull.spans.len(), pull.branches.len())),
            _ => None,
        },
        _ => None,
    });
    assert_eq!(pulls.collect::<Vec<_>>(), [(true, 0, 0), (false, 1, 0)]);
}

#[test]
fn the_cost_of_a_repair_follows_the_difference_and_not_the_store() {
    let (small, large) = (reconcile(4, 5_000), reconcile(4, 100_000));
    assert!(large.round_bytes < 200, "{large:?}");
    assert!(large.repair_bytes < 3 * small.repair_bytes.min(100_000), "{small:?} {large:?}");
    assert!(large.loading.largest_bytes < 256 << 10, "{large:?}");
    assert!(large.loading.bytes < 100_000 * 160, "{large:?}");
}

#[test]
fn a_large_sync_stalls_neither_messages_nor_the_detector() {
    let mut rig = Rig::new(5, 1, Config::default());
    fill(&mut rig.cluster, 0, 0..60_000, None);
    rig.run_for(secs(2));
    rig.cluster.network().bandwidth = Some(500_000);
    rig.cluster.add(NodeSpec::joining(0));
    rig.stores.tend(&mut rig.cluster);
    rig.cluster.wait_for("the join", secs(5), |it| it.engine(1).is_joined());
    let mut published = 0;
    while !store_of(&rig.cluster, 1).is_ready() {
        rig.cluster.publish(0, b"topic", b"news").unwrap();
        published += 1;
        rig.cluster.wait_for("a message", secs(2), |it| it.history(1).delivered == published);
        rig.run_for(millis(200));
        assert!(published < 200, "the sync never ends");
    }
    assert!(published > 20 && rig.stats(1).keys == 60_000);
    let mut events = rig.cluster.histories().iter().flat_map(|it| &it.entries).map(|it| &it.event);
    let is_alarm = |it: &Event| matches!(it, Event::HangUp(_) | Event::Peer(_, PeerChange::Failed));
    assert!(!events.any(is_alarm));
}

#[test]
fn preferring_the_own_zone_saves_traffic_between_zones_and_costs_little_time() {
    let [blind, zoned] = [false, true].map(|tell_zones| spread(6, 45, 20, tell_zones));
    let cut = blind.crossing_bytes_per_second / zoned.crossing_bytes_per_second;
    assert!(cut >= 5.0 && zoned.time_to_agree <= 2 * blind.time_to_agree, "{blind:?} {zoned:?}");
}

#[test]
fn zones_stay_connected_whatever_their_sizes() {
    for stack in [default_stack(), overlay_only(&[])] {
        let mut cluster = Cluster::new(7, stack);
        let zone = |node: usize| [None, Some(1), Some(2), Some(2)].get(node).copied();
        let spec = |node| NodeSpec { zone: zone(node).unwrap_or(Some(0)), ..NodeSpec::joining(0) };
        cluster.grow_with(30, spec);
        Stores::in_memory(Config::default()).tend(&mut cluster);
        measure(&mut cluster, |cluster| {
            (0..30).for_each(|node| fill(cluster, node, node..node + 1, None));
            cluster.wait_for("equal replicas", secs(120), are_equal);
        });
        assert_eq!(store_of(&cluster, 2).stats().keys, 30);
    }
}
