//! Keepalives: how many there are, and how soon a missing one is noticed.

use std::time::Duration;

use rumorwire_core::Channel;
use rumorwire_core::wire::roster::Status;
use rumorwire_core::wire::{Frame, Message};
use rumorwire_sim::observe::Trace;
use rumorwire_sim::{Cluster, NodeId, default_stack, millis, secs};

use crate::support::{grown, traced};

/// Sixteen nodes that have long been idle, at a moment that depends on the seed.
fn idle(seed: u64) -> Cluster {
    let mut cluster = grown(seed, default_stack(), 16);
    cluster.run_for(secs(30) + millis(137 * seed));
    cluster
}

/// How many nodes show this one to their users as not alive.
fn doubters(cluster: &Cluster, node: NodeId) -> usize {
    let rosters = cluster.alive().map(|other| cluster.engine(other).members().unwrap());
    let id = cluster.process(node);
    rosters.filter(|all| all.listed_status(all.get(id).unwrap()) != Status::Alive).count()
}

fn beats(cluster: &Cluster, is_counted: impl Fn(NodeId, NodeId) -> bool) -> usize {
    let beats = traced(cluster).filter(|(.., message)| matches!(message, Message::Beat(_)));
    beats.filter(|&(_, from, to, _)| is_counted(from, to)).count()
}

#[test]
fn a_node_sends_about_two_beats_a_second_in_all() {
    let mut cluster = idle(1);
    cluster.observe(Trace::default());
    cluster.run_for(secs(20));
    let each = beats(&cluster, |_, _| true) / 16;
    assert!((36..=46).contains(&each), "{each} beats in 20 s");
}

#[test]
fn a_beat_of_the_first_release_asks_for_one_every_second() {
    let mut cluster = idle(1);
    let old = cluster.neighbors(3)[0];
    cluster.observe(Trace::default());
    // Each of the neighbour's own beats is soon overruled by an empty one.
    for _ in 0..2000 {
        let (from, message) = (cluster.process(old), Some(Message::Beat(Default::default())));
        let frame = Frame { channel: Channel::KEEPALIVE.0, message };
        cluster.with(3, |engine, host| engine.on_frame(from, frame, host));
        cluster.run_for(millis(10));
    }
    let sent = beats(&cluster, |from, to| (from, to) == (3, old));
    assert!(sent >= 17, "{sent} beats in 20 s");
}

#[test]
fn a_vanished_node_is_missed_by_some_neighbour_within_the_shortest_silence() {
    let time = |seed| {
        let mut cluster = idle(seed);
        let neighbors = cluster.neighbors(4);
        cluster.vanish(4);
        let is_missed = |it: &Cluster| neighbors.iter().any(|&n| !it.neighbors(n).contains(&4));
        cluster.wait_for("a hang-up", millis(3600), is_missed)
    };
    let mean = (0..20).map(time).sum::<Duration>() / 20;
    assert!(mean < millis(2700), "{mean:?}");
}

#[test]
fn a_pause_of_under_two_seconds_costs_no_link() {
    for seed in 0..20 {
        let mut cluster = idle(seed);
        let neighbors = cluster.neighbors(4);
        cluster.freeze(4);
        cluster.run_for(millis(1900));
        cluster.thaw(4);
        cluster.run_for(secs(5));
        assert!(neighbors.iter().all(|it| cluster.neighbors(4).contains(it)), "seed {seed}");
    }
}

/// A suspicion that comes over a link which was silent is shown only 2 s later, as it may date from
/// a partition.
#[test]
fn the_time_between_two_beats_does_not_pass_for_a_partition() {
    let told_at_once = |seed| {
        let mut cluster = idle(seed);
        cluster.vanish(4);
        cluster.wait_for("a suspicion", secs(5), |it| doubters(it, 4) > 0);
        cluster.run_for(millis(200));
        doubters(&cluster, 4)
    };
    let told: usize = (0..20).map(told_at_once).sum();
    println!("{told} of 300");
    assert!(told > 240);
}
