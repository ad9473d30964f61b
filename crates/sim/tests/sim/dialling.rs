//! Nodes that cannot be dialled, or only slowly, are not suspected for it.

use std::time::Duration;

use rumorwire_core::wire::roster::Status;
use rumorwire_core::{Features, PeerChange};
use rumorwire_sim::observe::Suspicions;
use rumorwire_sim::{Cluster, Firewall, Load, NodeId, NodeSpec, default_stack, millis, secs};

use crate::support::*;

/// Twelve nodes, of which these take no connection.
fn walled(seed: u64, nodes: &[NodeId]) -> Cluster {
    let mut cluster = Cluster::new(seed, default_stack());
    cluster.observe(Suspicions::default());
    for &node in nodes {
        cluster.wall(node, [Firewall::Drops, Firewall::Rejects][seed as usize % 2]);
    }
    cluster.grow(12);
    cluster
}

fn suspected(cluster: &Cluster) -> Vec<NodeId> {
    cluster.observer::<Suspicions>().nodes()
}

fn all_list_as_failed(cluster: &Cluster, dead: NodeId) -> bool {
    let listed = |node| cluster.engine(node).members().unwrap().get(cluster.process(dead));
    cluster.alive().all(|node| listed(node).is_some_and(|it| it.status() == Status::Failed))
}

#[test]
fn nodes_that_only_dial_out_are_never_suspected_and_get_every_message() {
    for seed in 0..40 {
        // With six of them, some are next to each other in the order of ids.
        let mut cluster = walled(seed, if seed < 20 { &[4, 11] } else { &[1, 3, 4, 7, 10, 11] });
        for publisher in [0, 4] {
            cluster.start_load(publisher, Load::paced(60, 64, secs(10)));
        }
        cluster.run_for(secs(700));
        assert_eq!(suspected(&cluster), [], "seed {seed}");
        assert_all_have(&cluster, 0..12, 120);
    }
}

#[test]
fn a_reset_link_makes_no_suspect_of_a_node_that_only_dials_out() {
    for seed in 0..20 {
        let mut cluster = walled(seed, &[4, 11]);
        for _ in 0..10 {
            cluster.run_for(secs(45));
            cluster.reset_link(4, cluster.neighbors(4)[0]);
        }
        cluster.run_for(secs(20));
        assert_eq!(suspected(&cluster), [], "seed {seed}");
    }
}

#[test]
fn a_node_that_only_dials_out_is_listed_as_failed_in_the_usual_time() {
    for seed in 0..40 {
        let mut cluster = walled(seed, &[4, 11]);
        cluster.run_for(secs(60 + seed));
        if seed < 20 {
            cluster.kill(4)
        } else {
            cluster.vanish(4)
        }
        let limit = millis(if seed < 20 { 5000 } else { 6500 });
        cluster.wait_for("the verdict", limit, |it| all_list_as_failed(it, 4));
    }
}

#[test]
fn a_killed_node_that_took_connections_is_still_listed_as_failed_at_once() {
    for seed in 0..100 {
        let mut cluster = walled(seed, &[11]);
        cluster.run_for(secs(60));
        cluster.kill(4);
        cluster.wait_for("the verdict", millis(100), |it| all_list_as_failed(it, 4));
    }
}

#[test]
fn it_is_noticed_even_if_all_its_neighbours_vanish_with_it() {
    for seed in 0..20 {
        let mut cluster = walled(seed, &[4, 11]);
        cluster.grow(20);
        cluster.run_for(secs(60));
        cluster.neighbors(4).into_iter().chain([4]).for_each(|node| cluster.vanish(node));
        cluster.wait_for("the verdict", secs(25), |it| all_list_as_failed(it, 4));
    }
}

#[test]
fn they_add_little_to_the_idle_traffic() {
    let idle_frames = |every: usize| {
        let mut cluster = Cluster::unobserved(1, default_stack());
        (1..100).filter(|it| it % every == 0).for_each(|it| cluster.wall(it, Firewall::Drops));
        cluster.grow(100);
        cluster.run_for(secs(60));
        cluster.reset_traffic();
        cluster.run_for(secs(240));
        cluster.traffic().total().frames
    };
    let (none, a_sixth) = (idle_frames(100), idle_frames(6));
    println!("{none} frames with none, {a_sixth} with a sixth");
    assert!(a_sixth < none + 100 * 240, "over one more frame a second for each node");
}

#[test]
fn a_node_behind_a_long_queue_is_not_suspected_and_suspects_no_one() {
    for seed in 0..10 {
        let mut cluster = walled(seed, &[]);
        cluster.run_for(secs(30));
        // The queue grows slowly, so its links are never silent. In the end no dial gets through.
        for delay in (1..=8).map(|step| millis(400 * step)) {
            for other in (0..12).filter(|&other| other != 5) {
                cluster.delay(other, 5, delay);
                cluster.delay(5, other, delay / 4);
            }
            cluster.run_for(secs(2));
        }
        cluster.run_for(secs(300));
        assert_eq!(suspected(&cluster), [], "seed {seed}");
    }
}

#[test]
fn one_starved_link_makes_no_suspect_of_a_member_that_others_hear() {
    for seed in 0..20 {
        let mut cluster = walled(seed, &[]);
        cluster.run_for(secs(30));
        let neighbor = cluster.neighbors(5)[0];
        cluster.block(neighbor, 5);
        cluster.wait_for("the hang-up", secs(5), |it| !it.neighbors(5).contains(&neighbor));
        cluster.run_for(secs(60));
        assert_eq!(suspected(&cluster), [], "seed {seed}");
    }
}

#[test]
fn a_vanished_neighbour_is_listed_as_failed_no_later_than_without_hails() {
    let total = |features| -> Duration {
        let time = |seed| {
            let mut cluster = grown(seed, default_stack().with(|it| it.features = features), 12);
            cluster.run_for(secs(10) + millis(25 * seed));
            cluster.vanish(4);
            cluster.wait_for("the verdict", millis(6500), |it| all_list_as_failed(it, 4))
        };
        (0..40).map(time).sum()
    };
    let (without, with) = (total(Features::NONE), total(Features::ALL));
    println!("{:?} without hails, {:?} with them", without / 40, with / 40);
    assert!(with < without * 103 / 100);
}

#[test]
fn among_released_nodes_a_dead_member_with_no_live_neighbour_is_still_noticed() {
    for seed in 0..10 {
        let mut cluster = grown(seed, default_stack(), 1);
        cluster
            .grow_with(30, |node| if node % 3 == 0 { NodeSpec::joining(0) } else { released(0) });
        cluster.run_for(secs(10));
        cluster.neighbors(9).into_iter().chain([9]).for_each(|node| cluster.vanish(node));
        cluster.wait_for("the verdict", secs(25), |it| all_list_as_failed(it, 9));
    }
}

#[test]
fn a_refusal_by_a_known_firewall_is_no_death_even_between_two_nodes() {
    let mut cluster = Cluster::new(1, default_stack());
    cluster.wall(1, Firewall::Rejects);
    cluster.grow(2);
    let walled = cluster.process(1);
    cluster.with(0, |engine, host| engine.note_firewall(walled, host.now()));
    cluster.run_for(secs(1));
    cluster.reset_link(0, 1);
    cluster.run_for(secs(10));
    assert_eq!(cluster.history(0).peers(PeerChange::Failed).count(), 0);
    cluster.kill(1);
    cluster.wait_for("the verdict", secs(6), |it| all_list_as_failed(it, 1));
}
