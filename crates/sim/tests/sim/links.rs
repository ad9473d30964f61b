//! What goes wrong with links in production.

use rand::RngExt;
use rand::seq::IteratorRandom;
use rumorwire_sim::{Cluster, Load, NodeSpec, Overlay, default_stack, millis, secs};

use crate::support::*;

#[test]
fn two_nodes_that_join_each_other_at_once_end_with_one_link() {
    for seed in 0..1000 {
        let mut cluster = Cluster::new(seed, overlay_only(&[]));
        cluster.network().jitter = millis(seed % 10);
        cluster.add(NodeSpec::joining(1));
        cluster.add(NodeSpec::joining(0));
        cluster.wait_for("both to join", secs(1), |it| (0..2).all(|n| it.engine(n).is_joined()));
        cluster.publish(0, b"t", b"from n0").unwrap();
        cluster.publish(1, b"t", b"from n1").unwrap();
        cluster.run_for(secs(2));
        assert_eq!((cluster.neighbors(0), cluster.neighbors(1)), (vec![1], vec![0]), "seed {seed}");
        assert_all_have(&cluster, 0..2, 2);
    }
}

#[test]
fn a_node_that_died_without_a_reset_is_accepted_at_once_when_it_restarts() {
    for seed in 0..20 {
        let mut cluster = grown(seed, default_stack(), 6);
        cluster.vanish(3);
        cluster.run_for(millis(200));
        cluster.restart(3);
        cluster.wait_for("the new process to join", millis(200), |it| it.engine(3).is_joined());
        cluster.publish(3, b"t", b"back").unwrap();
        cluster.settle(secs(10));
        cluster.run_for(secs(10));
        assert_all_have(&cluster, 0..6, 1);
    }
}

#[test]
fn a_join_storm_strands_no_one() {
    for seed in 0..150 {
        let mut cluster = Cluster::unobserved(seed, overlay_only(&[("active", "3")]));
        cluster.network().latency = millis(1)..=millis(1 + seed % 40);
        for _ in 0..=50 {
            cluster.add(NodeSpec::joining(0));
        }
        cluster.run_for(secs(5));
        cluster.wait_for("a sound overlay", secs(10), |it| Overlay::of(it).is_sound());
    }
}

#[test]
fn nothing_is_lost_or_repeated_while_views_change() {
    for seed in 0..12 {
        let mut cluster = grown(seed, overlay_only(&[("active", "3")]), 20);
        for sender in 0..3 {
            cluster.start_load(sender, Load::paced(300, 64, millis(20)));
        }
        // Each join into full views demotes some neighbours.
        for _ in 0..40 {
            let others: Vec<_> = cluster.alive().skip(5).collect();
            let node = others.into_iter().choose(cluster.rng());
            match (cluster.rng().random_range(0..5), node) {
                (0, Some(node)) => cluster.leave(node),
                (1, Some(node)) => cluster.kill(node),
                (contact, _) => drop(cluster.add(NodeSpec::joining(contact))),
            }
            cluster.run_for(millis(150));
        }
        cluster.settle(secs(60));
        assert_all_have(&cluster, 0..5, 900);
        assert!(cluster.histories().iter().all(|it| it.gaps().is_empty()), "seed {seed}");
    }
}

#[test]
fn grafts_die_down_under_200_ms_of_jitter() {
    for seed in 0..3 {
        let mut cluster = grown(seed, overlay_only(&[]), 50);
        cluster.network().jitter = millis(200);
        cluster.start_load(0, Load::paced(1200, 64, millis(50)));
        cluster.run_for(secs(30));
        cluster.reset_traffic();
        cluster.settle(secs(60));
        // Out of 600 messages to 49 nodes.
        let (grafts, sent) = (cluster.traffic().of_kind("Graft"), cluster.traffic().total());
        assert!(grafts.frames < 30, "seed {seed}: {grafts:?}");
        assert!(sent.payloads < 600 * 49 * 105 / 100, "seed {seed}: {sent:?}");
    }
}

#[test]
fn a_node_that_is_cut_off_for_20_s_catches_up_and_so_do_the_others() {
    for seed in 0..10 {
        let mut cluster = grown(seed, default_stack(), 8);
        for sender in [1, 5] {
            cluster.start_load(sender, Load::paced(500, 256, millis(50)));
        }
        cluster.run_for(secs(2));
        cluster.partition([5]);
        cluster.run_for(secs(20));
        assert!(cluster.neighbors(5).is_empty() && cluster.progress(5).published > 400);
        cluster.heal();
        cluster.settle(secs(15));
        assert_all_have(&cluster, 0..8, 1000);
    }
}

#[test]
fn messages_that_are_dropped_or_cut_off_by_resets_are_repaired() {
    for seed in 0..10 {
        let mut cluster = grown(seed, overlay_only(&[]), 20);
        (cluster.network().drop, cluster.network().loss) = (0.05, 0.05);
        cluster.start_load(2, Load::paced(100, 64, millis(50)));
        for node in 0..20 {
            if let Some(&neighbor) = cluster.neighbors(node).first() {
                cluster.reset_link(node, neighbor);
            }
            cluster.run_for(millis(200));
        }
        cluster.settle(secs(120));
        assert_all_have(&cluster, 0..20, 100);
    }
}
