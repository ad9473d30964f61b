//! When a store may answer reads.

use rumorwire_core::store::Config;
use rumorwire_sim::store::costs::fill;
use rumorwire_sim::store::{Stores, store_of};
use rumorwire_sim::{Cluster, NodeSpec, default_stack, millis, secs};

use super::Rig;

#[test]
fn nodes_that_start_together_found_an_empty_store() {
    let mut cluster = Cluster::new(1, default_stack());
    for _ in 0..5 {
        cluster.add(NodeSpec { seeds: vec![0, 1, 2], ..NodeSpec::default() });
    }
    Stores::in_memory(Config::default()).tend(&mut cluster);
    let are_ready = |it: &Cluster| it.alive().all(|node| store_of(it, node).is_ready());
    cluster.wait_for("ready replicas", millis(1900), are_ready);
}

#[test]
fn a_node_that_cannot_reach_its_seed_is_never_ready() {
    let mut rig = Rig::new(2, 1, Config::default());
    rig.cluster.vanish(0);
    rig.cluster.add(NodeSpec::joining(0));
    (0..60).for_each(|_| rig.run_for(secs(1)));
    assert!(!store_of(&rig.cluster, 1).is_ready());
}

#[test]
fn newcomers_do_not_take_each_other_for_the_store() {
    let mut rig = Rig::new(3, 1, Config::default());
    fill(&mut rig.cluster, 0, 0..3000, None);
    rig.run_for(secs(2));
    rig.cluster.limit_bandwidth(0, 100_000);
    for node in 1..12 {
        rig.cluster.add(NodeSpec::joining(node - 1));
        rig.stores.tend(&mut rig.cluster);
    }
    rig.cluster.wait_for("ready replicas", secs(120), |it| {
        let ready = it.alive().map(|node| store_of(it, node)).filter(|it| it.is_ready());
        ready.inspect(|it| assert_eq!(it.stats().keys, 3000)).count() == 12
    });
}

#[test]
fn a_store_on_disk_is_served_at_once_unless_it_never_finished_loading() {
    let mut rig = Rig::new(4, 2, Config::default());
    fill(&mut rig.cluster, 0, 0..20_000, None);
    rig.run_for(secs(5));
    rig.cluster.network().bandwidth = Some(500_000);
    rig.cluster.add(NodeSpec::joining(0));
    rig.stores.tend(&mut rig.cluster);
    rig.cluster.wait_for("some keys", secs(10), |it| store_of(it, 2).stats().keys > 0);
    rig.restart(1);
    rig.restart(2);
    assert!(store_of(&rig.cluster, 1).is_ready() && rig.stats(1).keys == 20_000);
    assert!(!store_of(&rig.cluster, 2).is_ready() && rig.stats(2).keys > 0);
}
