//! Plumtree's other forms: one shared tree, its optimization, and no repair.

use std::sync::Arc;

use rumorwire_core::wire::Message;
use rumorwire_core::wire::plumtree::{IHave, Watermark};

use super::script::{Script, data};
use super::*;

fn overlay(params: &str) -> Cluster {
    let mut cluster = empty(1, 300, &format!("hyparview plumtree {params}"));
    cluster.network().latency = millis(2)..=millis(2);
    cluster.grow(300);
    cluster.run_for(secs(5));
    cluster
}

/// Each of these nodes publishes in turn. Returns the mean payloads and last hop of a message.
fn spread(cluster: &mut Cluster, senders: impl IntoIterator<Item = NodeId>) -> (f64, f64) {
    cluster.reset_traffic();
    let (mut messages, mut hops) = (0.0, 0.0);
    for sender in senders {
        let before = cluster.history(sender).delivered;
        publish(cluster, sender);
        await_all(cluster, before + 1);
        cluster.run_for(millis(500));
        let last_hops = cluster.histories().iter().filter_map(|life| life.deliveries().last());
        hops += f64::from(last_hops.map(|delivery| delivery.hops).max().unwrap());
        messages += 1.0;
    }
    (payloads(cluster) as f64 / messages, hops / messages)
}

#[test]
fn a_shared_tree_serves_a_new_sender_without_a_flood_but_over_longer_paths() {
    let [shared, own] = ["trees=shared", "trees=per-sender"].map(|params| {
        let mut cluster = overlay(params);
        spread(&mut cluster, [0, 0]);
        spread(&mut cluster, 100..110)
    });
    assert_near("payloads on the shared tree", shared.0, 299.0, 0.05);
    assert!(own.0 > 2.0 * shared.0 && own.1 < shared.1, "{own:?} against {shared:?}");
}

#[test]
fn the_optimization_shortens_a_shared_tree_for_a_sender_far_from_its_root() {
    let [plain, optimized] = ["trees=shared", "trees=shared optimize=3"].map(|params| {
        let mut cluster = overlay(params);
        // An announcement must be able to overtake the payload, as it does over long paths.
        cluster.network().latency = millis(40)..=millis(40);
        spread(&mut cluster, [0, 0]);
        let hops = |&node: &NodeId| cluster.history(node).deliveries().last().map(|it| it.hops);
        let farthest = cluster.alive().max_by_key(hops).unwrap();
        spread(&mut cluster, [farthest; 10]);
        spread(&mut cluster, [farthest; 2])
    });
    assert!(optimized.1 + 2.0 <= plain.1, "{optimized:?} against {plain:?}");
    assert_near("payloads on the optimized tree", optimized.0, 299.0, 0.1);
}

#[test]
fn without_repair_the_tree_heals_but_a_node_that_was_cut_off_does_not_catch_up() {
    for (params, caught_up) in [("repair=on", 3), ("repair=off", 2)] {
        let mut cluster = agents(1, 12, &format!("hyparview plumtree {params}"));
        publish(&mut cluster, 0);
        await_all(&mut cluster, 1);
        cluster.partition([5]);
        cluster.kill(6);
        cluster.run_for(secs(20));
        publish(&mut cluster, 0);
        cluster.run_for(secs(10));
        cluster.heal();
        await_roster(&mut cluster);
        publish(&mut cluster, 0);
        cluster.run_for(secs(10));
        assert_eq!(cluster.history(5).delivered, caught_up, "{params}");
        assert!(cluster.alive().all(|node| node == 5 || cluster.history(node).delivered == 3));
    }
}

#[test]
fn a_graft_after_a_lost_link_makes_a_shared_tree_eager_for_every_sender() {
    let mut node = Script::new("hyparview plumtree trees=shared");
    for peer in 1..=3 {
        node.tell(Channel::MEMBERSHIP, peer, Message::Join(()));
        node.tell(Channel::DEFAULT, peer, Message::Open(Box::default()));
    }
    // Peer 1 is first with two streams, so the others are pruned.
    for (peer, origin) in [(1, 10), (1, 11), (2, 10), (3, 10)] {
        node.tell(Channel::DEFAULT, peer, Message::Data(data(origin, 0)));
    }
    let marks = vec![Watermark { origin: 10, offset: 1000, ..Watermark::default() }];
    node.tell(Channel::DEFAULT, 3, Message::IHave(IHave { marks, ..IHave::default() }));
    assert!(node.lose_link(1).iter().any(|sent| matches!(sent, (3, Message::Graft(_)))));

    let mut second = data(11, 1);
    Arc::make_mut(&mut second.batch.0).offset = second.batch.cost();
    let sent = node.tell(Channel::DEFAULT, 2, Message::Data(second));
    assert!(sent.iter().any(|sent| matches!(sent, (3, Message::Data(_)))), "{sent:?}");
}
