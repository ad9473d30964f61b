//! HyParView, where its usual pseudocode is wrong or silent.

use std::any::Any;

use rumorwire_core::Channel;
use rumorwire_core::membership::hyparview::HyParView;
use rumorwire_core::wire::membership::{ForwardJoin, Neighbor};
use rumorwire_core::wire::{Frame, Message};
use rumorwire_sim::observe::Trace;
use rumorwire_sim::{Cluster, NodeId, NodeSpec, Overlay, millis, node_of, secs};

use crate::support::*;

fn passive(cluster: &Cluster, node: NodeId) -> Vec<NodeId> {
    let membership = cluster.engine(node).membership() as &dyn Any;
    membership
        .downcast_ref::<HyParView>()
        .unwrap()
        .passive()
        .iter()
        .map(|&it| node_of(it))
        .collect()
}

/// Hands `to` a message, as if `from` had sent it.
fn hand(cluster: &mut Cluster, from: NodeId, to: NodeId, message: Message) {
    let from = cluster.process(from);
    let frame = Frame { channel: Channel::MEMBERSHIP.0, message: Some(message) };
    cluster.with(to, |engine, host| engine.on_frame(from, frame, host));
}

fn full_node(cluster: &Cluster) -> NodeId {
    cluster.alive().find(|&node| cluster.neighbors(node).len() == 5).unwrap()
}

#[test]
fn a_joiner_adds_its_contact_and_those_that_its_walks_end_at() {
    for seed in 0..20 {
        let mut cluster = grown(seed, overlay_only(&[]), 30);
        let joiner = cluster.add(NodeSpec::joining(7));
        cluster.wait_for("the contact", millis(100), |it| it.neighbors(joiner).contains(&7));
        cluster.run_for(millis(500));
        assert!(cluster.neighbors(joiner).len() > 1, "seed {seed}");
        assert!(Overlay::of(&cluster).symmetric, "seed {seed}");
    }
}

#[test]
fn a_walk_never_steps_to_its_joiner_and_ends_where_it_cannot_go_on() {
    let mut cluster = Cluster::new(1, overlay_only(&[]));
    cluster.observe(Trace::default());
    cluster.grow(3);
    // In a cluster of two, the walk for the third has nowhere to go.
    assert!((0..3).all(|node| cluster.neighbors(node).len() == 2));
    cluster.grow(40);
    let walks = traced(&cluster).filter_map(|(_, _, to, message)| match message {
        Message::ForwardJoin(ForwardJoin { joiner, .. }) => Some(node_of(*joiner) == to),
        _ => None,
    });
    let to_joiner: Vec<bool> = walks.collect();
    assert!(to_joiner.len() > 500 && !to_joiner.contains(&true));
}

#[test]
fn views_keep_their_limits_and_stay_apart_through_evictions() {
    let mut cluster = Cluster::new(1, overlay_only(&[("active", "3"), ("passive", "4")]));
    for _ in 0..80 {
        cluster.add(NodeSpec::joining(0));
        cluster.run_for(millis(300));
        for node in cluster.alive() {
            let (active, passive) = (cluster.neighbors(node), passive(&cluster, node));
            assert!(active.len() <= 3 && passive.len() <= 4);
            assert!(!passive.iter().any(|peer| *peer == node || active.contains(peer)));
        }
    }
    assert!(cluster.traffic().of_kind("Disconnect").frames > 80);
    assert_eq!(passive(&cluster, 0).len(), 4);
}

#[test]
fn a_disconnect_starts_a_refill_at_low_priority() {
    let mut cluster = grown(1, overlay_only(&[]), 50);
    let leaver = full_node(&cluster);
    let left_behind = cluster.neighbors(leaver);
    cluster.observe(Trace::default());
    cluster.leave(leaver);
    cluster.run_for(millis(10));
    for node in left_behind {
        let request = Message::Neighbor(Neighbor { high_priority: false });
        assert!(traced(&cluster).any(|(_, from, _, message)| from == node && *message == request));
    }
}

#[test]
fn only_a_node_with_an_empty_view_asks_at_high_priority_and_it_is_taken_in() {
    let mut cluster = grown(1, overlay_only(&[]), 100);
    cluster.run_for(secs(100));
    let node = full_node(&cluster);
    cluster.observe(Trace::default());
    cluster.neighbors(node).into_iter().for_each(|neighbor| cluster.vanish(neighbor));
    cluster.freeze(node);
    cluster.run_for(secs(10));
    let urgent = Message::Neighbor(Neighbor { high_priority: true });
    assert!(!traced(&cluster).any(|(.., message)| *message == urgent));

    // It misses its neighbours one by one, and must not replace the first before the last is gone.
    cluster.partition([node]);
    cluster.thaw(node);
    cluster.run_for(secs(10));
    assert_eq!(cluster.neighbors(node), []);
    cluster.heal();
    let is_back = |it: &Cluster| it.neighbors(node).iter().any(|&peer| it.is_alive(peer));
    cluster.wait_for("a live neighbour", secs(15), is_back);
    assert!(traced(&cluster).any(|(_, from, _, message)| from == node && *message == urgent));
}

#[test]
fn a_full_view_refuses_a_low_priority_request_and_makes_room_for_a_high_one() {
    let mut cluster = grown(1, overlay_only(&[]), 30);
    let (node, stranger) = (full_node(&cluster), cluster.add(NodeSpec::default()));
    for high_priority in [false, true] {
        hand(&mut cluster, stranger, node, Message::Neighbor(Neighbor { high_priority }));
        let view = cluster.neighbors(node);
        assert_eq!((view.len(), view.contains(&stranger)), (5, high_priority));
    }
}

#[test]
fn an_unreachable_candidate_leaves_the_passive_view_and_one_that_refuses_stays() {
    let mut cluster = grown(1, overlay_only(&[("period", "1h"), ("passive", "60")]), 60);
    cluster.run_for(secs(5));
    cluster.observe(Trace::default());
    (40..60).for_each(|node| cluster.kill(node));
    cluster.run_for(millis(900));

    let (mut unreachable, mut refusing) = (0, 0);
    for (_, from, to, message) in traced(&cluster) {
        match message {
            Message::Neighbor(_) if to >= 40 => {
                unreachable += 1;
                assert!(!passive(&cluster, from).contains(&to));
            }
            Message::NeighborReply(reply) if !reply.accepted => {
                refusing += 1;
                assert!([passive(&cluster, to), cluster.neighbors(to)].concat().contains(&from));
            }
            _ => {}
        }
    }
    assert!(unreachable > 0 && refusing > 0);
}

#[test]
fn a_shuffle_walks_and_is_answered_directly_with_as_many_peers() {
    let mut cluster = grown(1, overlay_only(&[]), 200);
    cluster.run_for(secs(300));
    cluster.observe(Trace::default());
    let origin = full_node(&cluster);
    let is_reply =
        |to, message: &Message| to == origin && matches!(message, Message::ShuffleReply(_));
    cluster.wait_for("a reply", secs(31), |it| traced(it).any(|(_, _, to, m)| is_reply(to, m)));

    let steps = traced(&cluster).filter_map(|(_, from, to, message)| match message {
        Message::Shuffle(shuffle) if node_of(shuffle.origin) == origin => Some((from, to, shuffle)),
        _ => None,
    });
    let steps: Vec<_> = steps.collect();
    assert_eq!(steps.len(), 6);
    assert!(steps.iter().all(|(from, to, _)| cluster.neighbors(*from).contains(to)));
    let offered: Vec<NodeId> = steps[0].2.peers.iter().map(|&peer| node_of(peer)).collect();
    let active = offered.iter().filter(|peer| cluster.neighbors(origin).contains(peer));
    assert_eq!((active.count(), offered.len()), (3, 3 + 4));

    let (_, from, _, reply) = traced(&cluster).find(|(_, _, to, m)| is_reply(*to, m)).unwrap();
    assert_eq!(from, steps[5].1);
    assert!(matches!(reply, Message::ShuffleReply(reply) if reply.peers.len() == 1 + 3 + 4));
}
