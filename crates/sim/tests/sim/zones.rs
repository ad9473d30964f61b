//! Trees that enter each zone once.

use std::time::Duration;

use rumorwire_core::store::{self, Write};
use rumorwire_core::wire::Message;
use rumorwire_core::{Channel, Time};
use rumorwire_sim::observe::Trace;
use rumorwire_sim::store::Stores;
use rumorwire_sim::{Cluster, Load, NodeId, NodeSpec, default_stack, millis, secs};

use crate::support::{assert_all_have, parent, released};

const APART: Duration = millis(40);

fn in_zone(zone: u16) -> NodeSpec {
    NodeSpec { zone: Some(zone), ..NodeSpec::joining(0) }
}

/// So many nodes, which take three zones in turn.
fn three_zones(seed: u64, nodes: usize) -> Cluster {
    println!("seed {seed}");
    let mut cluster = Cluster::new(seed, default_stack());
    cluster.grow_with(nodes, |node| in_zone(node as u16 % 3));
    cluster.network().zone_latency = Some(APART..=APART);
    cluster.run_for(secs(4));
    cluster
}

/// Has a node publish, and returns how many times the messages crossed between zones.
fn crossings(cluster: &mut Cluster, sender: NodeId, count: u64) -> u64 {
    cluster.reset_traffic();
    cluster.start_load(sender, Load::paced(count, 256, millis(20)));
    cluster.settle(secs(60));
    cluster.traffic().across_zones(Channel::DEFAULT).payloads
}

/// The nodes of a zone that get a sender's messages from another zone.
fn entries(cluster: &Cluster, zone: u16, sender: NodeId) -> Vec<NodeId> {
    let is_entry = |&node: &NodeId| {
        let from = parent(cluster, node, sender).map(|parent| cluster.zone(parent));
        cluster.zone(node) == Some(zone) && from.is_some_and(|from| from != Some(zone))
    };
    cluster.alive().filter(is_entry).collect()
}

fn longest_pause(cluster: &Cluster, node: NodeId) -> Duration {
    let times: Vec<Time> = cluster.history(node).deliveries().map(|it| it.at).collect();
    times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
}

#[test]
fn even_a_new_senders_first_message_enters_each_zone_once() {
    let mut cluster = three_zones(1, 21);
    for sender in 0..21 {
        assert_eq!(crossings(&mut cluster, sender, 3), 2 * 3, "from n{sender}");
    }
}

#[test]
fn a_message_takes_little_longer_than_one_crossing() {
    let mut cluster = three_zones(2, 60);
    let start = cluster.now();
    crossings(&mut cluster, 7, 1);
    let arrivals = cluster.alive().flat_map(|node| cluster.history(node).deliveries());
    assert!(arrivals.map(|it| it.at - start).max().unwrap() <= APART * 3 / 2);
}

#[test]
fn a_write_enters_each_zone_once() {
    let (mut cluster, mut stores) =
        (three_zones(3, 0), Stores::in_memory(store::Config::default()));
    for node in 0..21 {
        cluster.add(in_zone(node % 3));
        stores.tend(&mut cluster);
    }
    cluster.run_for(secs(10));
    cluster.reset_traffic();
    stores.write(&mut cluster, 4, Write::set(b"key", b"value", None)).unwrap();
    cluster.wait_for("the write to spread", millis(100), |it| stores.disagreements(it).is_empty());
    assert_eq!(cluster.traffic().across_zones(Channel::STORE).payloads, 2);
}

#[test]
fn a_zone_whose_entry_node_dies_goes_on_within_a_second_and_finds_one_new_entry() {
    for (seed, nodes) in (0..8).zip([21, 21, 21, 90].into_iter().cycle()) {
        let mut cluster = three_zones(seed, nodes);
        cluster.start_load(0, Load::paced(200, 256, millis(20)));
        cluster.run_for(secs(1));
        let [entry] = entries(&cluster, 1, 0)[..] else { panic!("not one entry") };
        if seed % 2 == 0 {
            cluster.kill(entry)
        } else {
            cluster.vanish(entry)
        }
        cluster.settle(secs(30));
        assert_all_have(&cluster, cluster.alive(), 200);
        let pause = cluster.alive().map(|node| longest_pause(&cluster, node)).max().unwrap();
        assert!(pause < secs(1), "seed {seed}: {pause:?}");

        cluster.run_for(secs(10));
        crossings(&mut cluster, 0, 100);
        assert_eq!(crossings(&mut cluster, 0, 50), 2 * 50, "seed {seed}");
    }
}

#[test]
fn zones_stay_connected_when_every_end_of_a_bridge_dies_at_once() {
    let mut cluster = three_zones(4, 45);
    cluster.observe(Trace::default());
    cluster.run_for(secs(4));
    let ties = cluster.observer::<Trace>().frames.iter();
    let ties = ties.filter(|(.., frame)| matches!(frame.message, Some(Message::Tie(_))));
    let bridges = ties.filter(|(_, from, to, _)| cluster.zone(*from) != cluster.zone(*to));
    let ends = Vec::from_iter(bridges.map(|(_, from, ..)| *from));
    assert!(ends.len() >= 18);
    ends.into_iter().for_each(|node| cluster.vanish(node));
    let sender = cluster.alive().next().unwrap();
    crossings(&mut cluster, sender, 10);
    assert_all_have(&cluster, cluster.alive(), 10);
}

#[test]
fn a_zone_that_only_one_pair_of_nodes_can_reach_is_served() {
    let mut cluster = Cluster::new(5, default_stack());
    let zone = |node: NodeId| node as u16 % 2;
    for (a, b) in (0..12).flat_map(|a| (0..a).map(move |b| (a, b))) {
        if zone(a) != zone(b) && (a, b) != (1, 0) {
            cluster.block_pair(a, b);
        }
    }
    let seed = |node: NodeId| if node < 2 { 0 } else { node % 2 };
    cluster.grow_with(12, |node| NodeSpec { seeds: vec![seed(node)], ..in_zone(zone(node)) });
    cluster.run_for(secs(120));
    crossings(&mut cluster, 6, 20);
    assert_all_have(&cluster, 0..12, 20);
}

#[test]
fn zones_shape_nothing_while_an_older_node_is_a_member() {
    let mut cluster = three_zones(6, 21);
    let old = cluster.add(NodeSpec { zone: Some(1), ..released(0) });
    cluster.run_for(secs(5));
    assert!(cluster.alive().all(|node| cluster.neighbors(node).len() <= 5));
    assert!(crossings(&mut cluster, 3, 10) > 2 * 10);
    cluster.leave(old);
    cluster.run_for(secs(5));
    crossings(&mut cluster, 3, 100);
    assert_eq!(crossings(&mut cluster, 3, 10), 2 * 10);
}

#[test]
fn nodes_without_a_zone_take_part() {
    let mut cluster = three_zones(7, 12);
    let plain = cluster.grow(3);
    for sender in [plain.start, 1] {
        crossings(&mut cluster, sender, 50);
    }
    assert_all_have(&cluster, 0..15, 100);
}

#[test]
fn one_zone_adds_no_link() {
    let mut cluster = Cluster::new(8, default_stack());
    cluster.grow_with(20, |_| in_zone(0));
    assert_eq!(cluster.traffic().of_kind("Tie").frames, 0);
}
