//! The table of subscriptions: how soon it is right, what it costs, and its limit.

use std::ops::Range;

use rumorwire_core::Channel;
use rumorwire_core::Namespace::Ordinary;
use rumorwire_core::protocol::Pattern;
use rumorwire_core::subscriptions::Scope;
use rumorwire_sim::subscriptions::{Tables, shortfall, table_of};
use rumorwire_sim::{Cluster, NodeId, NodeSpec, default_stack, millis, secs};

use crate::support::{KIB, MIB, released, stop_cleanly, wait_for_sound_overlay};

struct Rig {
    cluster: Cluster,
    tables: Tables,
}

impl Rig {
    fn new(seed: u64, nodes: usize, limit_bytes: u64) -> Self {
        println!("seed {seed}");
        let mut cluster = Cluster::new(seed, default_stack());
        let tables = Tables::new(&mut cluster, limit_bytes);
        cluster.grow(nodes);
        wait_for_sound_overlay(&mut cluster);
        Self { cluster, tables }
    }

    fn change(&mut self, node: NodeId, rooms: Range<u32>, opens: bool) {
        let changes = rooms.map(|room| (Pattern::exact(format!("room{room}")), opens));
        self.tables.change(&mut self.cluster, (node, Ordinary), changes);
    }

    #[track_caller]
    fn agree(&mut self, within_secs: u64) {
        let Self { cluster, tables } = self;
        if !cluster.run_until(|it| tables.disagreements(it).is_empty(), secs(within_secs)) {
            panic!("seed {}: {:#?}", cluster.seed(), tables.disagreements(cluster));
        }
    }
}

fn topics(cluster: &Cluster, node: NodeId) -> usize {
    table_of(cluster, node).table().distinct(Scope::Cluster, Ordinary).0
}

#[test]
fn a_subscription_is_counted_everywhere_within_twice_a_messages_latency() {
    for seed in 0..5 {
        let mut rig = Rig::new(seed, 30, MIB);
        for round in 1..=3 {
            rig.cluster.publish(7, b"news", b"").unwrap();
            let has_all = |it: &Cluster| it.alive().all(|n| it.history(n).delivered == round);
            let latency = rig.cluster.wait_for("the message", secs(1), has_all);
            rig.change(7, round as u32..round as u32 + 1, true);
            let counts = |it: &Cluster| it.alive().all(|n| topics(it, n) == round as usize);
            rig.cluster.wait_for("the subscription", 2 * latency, counts);
            rig.cluster.run_for(secs(20));
        }
    }
}

#[test]
fn a_nodes_subscriptions_go_when_it_fails_and_return_with_it() {
    let mut rig = Rig::new(1, 8, MIB);
    rig.change(3, 0..100, true);
    rig.change(4, 100..110, true);
    rig.agree(1);
    rig.cluster.freeze(3);
    let frozen = rig.cluster.process(3);
    let has_failed = |it: &Cluster| !it.engine(0).members().unwrap().get(frozen).unwrap().is_live();
    rig.cluster.wait_for("the failure", secs(30), |it| {
        assert_eq!(topics(it, 0), if has_failed(it) { 10 } else { 110 });
        has_failed(it)
    });
    rig.cluster.thaw(3);
    rig.agree(15);
    stop_cleanly(&mut rig.cluster, [4]);
    rig.agree(1);
    assert_eq!(topics(&rig.cluster, 0), 100);
}

#[test]
fn an_idle_table_costs_a_few_bytes_a_second_and_an_empty_one_nothing() {
    let mut rig = Rig::new(2, 16, 64 * MIB);
    let idle_bytes = |rig: &mut Rig| {
        rig.cluster.run_for(secs(30));
        rig.cluster.reset_traffic();
        rig.cluster.run_for(secs(100));
        rig.cluster.traffic().on_channel(Channel::SUBSCRIPTIONS).bytes / 100 / 16
    };
    assert_eq!(idle_bytes(&mut rig), 0);
    (0..16).for_each(|node| rig.change(node, 0..200, true));
    let bytes = idle_bytes(&mut rig);
    assert!(bytes <= 5, "{bytes} B a second for each node");
}

#[test]
fn a_node_that_joins_amid_changes_loads_every_part() {
    let mut rig = Rig::new(3, 4, 64 * MIB);
    (0..4).for_each(|node| rig.change(node, 0..10_000, true));
    rig.cluster.run_for(secs(1));
    rig.cluster.add(NodeSpec::joining(0));
    for step in 0..100 {
        rig.change(step as usize % 4, 50 * step..50 * step + 50, false);
        rig.change(step as usize % 4, 10_000 + step..10_001 + step, true);
        rig.cluster.run_for(millis(2));
    }
    rig.agree(2);
    assert!(rig.cluster.traffic().of_kind("Page").frames > 4, "no part took several pages");
}

#[test]
fn a_full_table_says_so_and_is_right_again_once_there_is_room() {
    let mut rig = Rig::new(4, 5, 32 * KIB);
    (1..4).for_each(|node| rig.change(node, 100 * node as u32..100 * node as u32 + 100, true));
    rig.cluster.run_for(secs(1));
    for node in 0..5 {
        assert!(topics(&rig.cluster, node) < 300);
        assert!(shortfall(&rig.cluster, node).unwrap().contains("is full"));
    }
    assert_eq!(table_of(&rig.cluster, 3).table().distinct(Scope::Local, Ordinary), (100, 0));
    rig.change(1, 100..200, false);
    rig.change(2, 200..250, false);
    rig.agree(30);
    assert_eq!((topics(&rig.cluster, 0), shortfall(&rig.cluster, 0)), (150, None));
}

#[test]
fn newer_nodes_count_each_other_although_only_older_ones_lie_between_them() {
    let mut times_apart = 0;
    for seed in 0..4 {
        let mut rig = Rig::new(seed, 1, MIB);
        rig.cluster.grow_with(24, |_| released(0));
        let late = rig.cluster.grow_with(1, |_| NodeSpec::joining(20)).start;
        times_apart += usize::from(!rig.cluster.neighbors(0).contains(&late));
        rig.change(0, 0..5, true);
        rig.change(late, 5..10, true);
        rig.agree(2);
        assert!(shortfall(&rig.cluster, 0).unwrap().contains("older release"));
        (1..late).for_each(|node| stop_cleanly(&mut rig.cluster, [node]));
        rig.agree(30);
        assert_eq!((topics(&rig.cluster, late), shortfall(&rig.cluster, 0)), (10, None));
    }
    assert!(times_apart > 0);
}
