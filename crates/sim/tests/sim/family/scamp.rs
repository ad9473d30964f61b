//! SCAMP.

use rand::RngExt;
use rumorwire_core::PeerId;
use rumorwire_core::wire::Message;
use rumorwire_core::wire::membership::{Forward, Subscribe, Unsubscribe};

use super::script::Script;
use super::*;

/// A node with c = 2 and peers 1 to 5 in its view.
fn node() -> Script {
    let mut node = Script::new("scamp flood c=2");
    for peer in 1..=5 {
        let inherit = Unsubscribe { instead: Some(peer) };
        node.tell(Channel::MEMBERSHIP, 99, Message::Unsubscribe(inherit));
    }
    node
}

fn forward(subscriber: PeerId) -> Message {
    Message::Forward(Forward { subscriber, ttl: 100 })
}

/// Nodes that join one by one, through random contacts or all through the first.
fn grown(seed: u64, nodes: usize, params: &str, is_random: bool) -> Cluster {
    let mut cluster = empty(seed, nodes, &format!("scamp flood {params}"));
    *cluster.network() = Network::lockstep(secs(1));
    cluster.add(NodeSpec::default());
    for node in 1..nodes {
        let contact = if is_random { cluster.rng().random_range(..node) } else { 0 };
        cluster.add(NodeSpec::joining(contact));
        cluster.run_for(millis(60));
    }
    cluster
}

#[test]
fn a_contact_forwards_to_its_whole_view_and_c_more_but_no_more_for_a_renewal() {
    for (renewal, copies) in [(false, 7), (true, 5)] {
        let subscribe = Subscribe { subscriber: 9, renewal, steps: 0, degree: 0 };
        let mut sent = node().tell(Channel::MEMBERSHIP, 9, Message::Subscribe(subscribe));
        sent.retain(|(_, message)| matches!(message, Message::Forward(_)));
        assert_eq!(sent.len(), copies);
        assert!((1..=5).all(|peer| sent.iter().any(|(to, _)| *to == peer)));
    }
}

#[test]
fn a_copy_is_kept_with_probability_one_over_one_plus_the_view() {
    let mut node = node();
    let is_kept = |&subscriber: &PeerId| {
        let sent = node.tell(Channel::MEMBERSHIP, 1, forward(subscriber));
        node.tell(Channel::MEMBERSHIP, subscriber, Message::Unsubscribe(Unsubscribe::default()));
        sent == [(subscriber, Message::Kept(()))]
    };
    assert_near("the share kept", (100..6100).filter(is_kept).count() as f64, 1000.0, 0.1);
}

#[test]
fn a_copy_is_dropped_after_ten_visits_to_one_node() {
    let mut node = node();
    let passed_on = (0..20).flat_map(|_| node.tell(Channel::MEMBERSHIP, 1, forward(2)));
    assert_eq!(passed_on.count(), 10);
}

#[test]
fn a_leaver_hands_its_view_to_all_but_c_plus_one_of_its_holders() {
    let mut node = node();
    for holder in 11..=17 {
        node.tell(Channel::MEMBERSHIP, holder, Message::Kept(()));
    }
    let mut estate = Vec::new();
    for (_, message) in node.leave() {
        let Message::Unsubscribe(notice) = message else { panic!("{message:?}") };
        estate.push(notice.instead);
    }
    estate.sort_unstable();
    assert_eq!(estate, [None, None, None, Some(1), Some(2), Some(3), Some(4)]);
}

#[test]
fn views_grow_with_the_logarithm_also_when_all_join_through_one_seed() {
    // Two sizes cancel out a constant: early subscriptions find too few nodes to keep them.
    let growth = |params, is_random| {
        let mean =
            |nodes| (0..3).map(move |seed| mean_view(&grown(seed, nodes, params, is_random)));
        (mean(400).sum::<f64>() - mean(50).sum::<f64>()) / 3.0
    };
    let expected = 3.0 * 8f64.ln();
    assert_near("growth with random contacts", growth("indirection=off", true), expected, 0.2);
    assert_near("growth with indirection", growth("indirection=on", false), expected, 0.2);
    assert!(growth("indirection=off", false) > 1.5 * expected);
}

#[test]
fn leases_clear_out_the_dead_and_do_not_grow_the_views() {
    let mut cluster = grown(1, 100, "lease=30s", true);
    let before = mean_view(&cluster);
    cluster.kill(50);
    cluster.run_for(secs(300));
    assert_eq!(in_degree(&cluster, 50), 0);
    let after = mean_view(&cluster);
    assert!(after <= before * 1.1 && after >= before / 2.0, "from {before} to {after}");
}

#[test]
fn a_node_whose_holders_all_crash_subscribes_again() {
    let mut cluster = grown(2, 150, "lease=1day", true);
    let node = (0..150).max_by_key(|&node| view(&cluster, node).len()).unwrap();
    let holders: Vec<_> = (0..150).filter(|&other| view(&cluster, other).contains(&node)).collect();
    holders.into_iter().for_each(|holder| cluster.kill(holder));
    assert_eq!(in_degree(&cluster, node), 0);
    cluster.wait_for("new holders", secs(200), |it| in_degree(it, node) > 2);
}
