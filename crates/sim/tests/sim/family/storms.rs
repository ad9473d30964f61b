//! Random restarts, freezes, partitions and resets, with publishers going all the while.

use rand::RngExt;
use rumorwire_core::{PeerChange, Time};

use super::*;

const NODES: usize = 5;
const MESSAGES: u64 = 100;

/// Nodes 0 and 1 publish and never crash. Anything else may happen to anyone.
fn storm(seed: u64, words: &str) -> Cluster {
    println!("{words}, seed {seed}");
    let mut cluster = agents(seed, NODES, words);
    (0..2).for_each(|node| cluster.start_load(node, Load::paced(MESSAGES, 8, millis(400))));
    for _ in 0..6 {
        let node = cluster.rng().random_range(..NODES);
        let other = (node + cluster.rng().random_range(1..NODES)) % NODES;
        match cluster.rng().random_range(..5u8) {
            0 if node > 1 => cluster.restart(node),
            1 => cluster.freeze(node),
            2 => cluster.partition([node, other]),
            3 => cluster.block_pair(node, other),
            _ => cluster.reset_link(node, other),
        }
        let pause = millis(cluster.rng().random_range(..15_000));
        cluster.run_for(pause);
        cluster.thaw(node);
        cluster.heal();
    }
    cluster.wait_for("the publishers", secs(100), Cluster::is_load_done);
    cluster.run_for(secs(40));
    cluster
}

/// Whatever a detector has said, a node has every message that was published since the others
/// listed it, or has been told of a gap. Nothing stays queued, and no message is delivered twice.
fn assert_nothing_is_lost_in_silence(cluster: &Cluster) {
    let own = cluster.engine(0).stack().promises();
    assert_eq!(broken(cluster, Promises { order: own.order, ..Promises::PROBABLE }), []);
    assert_eq!(spreading(cluster), 0);
    for life in cluster.alive().map(|node| cluster.history(node)) {
        let has: BTreeSet<_> =
            life.deliveries().map(|it| (it.batch.origin, it.batch.seq)).collect();
        let first_listed = |other: &rumorwire_sim::observe::History| {
            let mut arrivals =
                other.peers(PeerChange::Alive).filter(|_| other.started < life.started);
            arrivals.find(|&(_, peer)| peer == life.process).map(|(at, _)| at)
        };
        let listed =
            cluster.histories().iter().filter_map(first_listed).fold(life.started, Time::max);
        for origin in [0, 1].map(|node| cluster.history(node)) {
            for own in origin.deliveries().filter(|it| it.batch.origin == origin.process) {
                let earliest = origin.started + millis(400 * own.batch.seq);
                let is_owed = listed < earliest;
                let is_missing = is_owed && !has.contains(&(origin.process, own.batch.seq));
                assert!(!is_missing || !life.gaps().is_empty(), "n{} lacks {own:?}", life.node);
            }
        }
        let was_shut_out = life.warnings().iter().any(|warning| warning.contains("shut it out"));
        assert!(life.gaps().is_empty() || was_shut_out, "n{} has a needless gap", life.node);
    }
}

#[test]
fn no_protocol_that_makes_a_promise_loses_a_message_in_silence() {
    let protocols =
        GROUP_PROTOCOLS.into_iter().chain(["anti-entropy digest=delta", "rumor backup=on"]);
    for protocol in protocols {
        for (seed, membership) in
            (0..12).zip(["hyparview", "cyclon", "scamp", "full"].iter().cycle())
        {
            assert_nothing_is_lost_in_silence(&storm(seed, &format!("{membership} {protocol}")));
        }
    }
}
