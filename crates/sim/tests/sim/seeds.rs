//! How often a node dials its seeds.

use std::time::Duration;

use rumorwire_core::Event;
use rumorwire_sim::{Cluster, NodeId, default_stack, secs};

use crate::support::{grown, stop_cleanly};

/// Lets time pass, and counts the node's redials of missing seeds.
fn redials_in(cluster: &mut Cluster, node: NodeId, time: Duration) -> usize {
    let start = cluster.now();
    cluster.run_for(time);
    let entries = cluster.history(node).entries.iter();
    entries.filter(|it| it.at > start && matches!(it.event, Event::RedialSeed(_))).count()
}

#[test]
fn a_departed_seed_is_redialled_twice_a_second_for_ten_minutes() {
    let mut cluster = grown(1, default_stack(), 4);
    assert_eq!(redials_in(&mut cluster, 3, secs(120)), 0);
    stop_cleanly(&mut cluster, [0]);
    assert!((1150..1250).contains(&redials_in(&mut cluster, 3, secs(601))));
    assert_eq!(redials_in(&mut cluster, 3, secs(120)), 0);
}

#[test]
fn the_redials_end_when_the_seed_is_back() {
    let mut cluster = grown(2, default_stack(), 12);
    cluster.kill(0);
    cluster.run_for(secs(30));
    cluster.restart(0);
    cluster.wait_for("a dial", secs(1), |it| !it.neighbors(0).is_empty());
    cluster.run_for(secs(1));
    assert!((1..12).all(|node| redials_in(&mut cluster, node, secs(5)) == 0));
}
