//! Plumtree, where its usual pseudocode is wrong or silent.

use rumorwire_core::wire::Message;
use rumorwire_sim::observe::{Filter, Trace};
use rumorwire_sim::{Cluster, Load, NodeId, NodeSpec, millis, secs};

use crate::support::*;

/// Publishes one message, and returns who sent it to whom in the next second.
fn spread(cluster: &mut Cluster, sender: NodeId) -> Vec<(NodeId, NodeId)> {
    cluster.observe(Trace::default());
    cluster.publish(sender, b"t", b"the same every time").unwrap();
    cluster.run_for(secs(1));
    let frames = cluster.observer::<Trace>().frames.iter();
    let payloads = frames.filter(|(.., frame)| matches!(frame.message, Some(Message::Data(_))));
    payloads.map(|&(_, from, to, _)| (from, to)).collect()
}

/// An overlay that no longer changes.
fn steady(seed: u64, set: &[(&str, &str)], nodes: usize) -> Cluster {
    let set = [set, &[("period", "1day")]].concat();
    let mut cluster = grown(seed, overlay_only(&set).with(|it| it.keepalive = false), nodes);
    cluster.run_for(secs(10));
    cluster
}

fn most_hops(cluster: &Cluster) -> u32 {
    cluster
        .alive()
        .map(|node| cluster.history(node).deliveries().last().unwrap().hops)
        .max()
        .unwrap()
}

#[test]
fn the_tree_starts_from_the_whole_view_and_no_payload_echoes_back_to_a_parent() {
    for seed in 0..10 {
        let mut cluster = steady(seed, &[], 60);
        let ends: usize = (0..60).map(|node| cluster.neighbors(node).len()).sum();
        let first = spread(&mut cluster, 0);
        assert_eq!(first.len(), ends - 59, "seed {seed}");
        assert!(first.iter().all(|&(from, to)| parent(&cluster, from, 0) != Some(to)));

        cluster.reset_traffic();
        assert_eq!(spread(&mut cluster, 0).len(), 59, "seed {seed}");
        assert_eq!(cluster.traffic().of_kind("Graft").frames, 0, "seed {seed}");
    }
}

#[test]
fn equal_payloads_are_separate_messages() {
    let mut cluster = steady(1, &[], 10);
    for sender in [0, 0, 1] {
        spread(&mut cluster, sender);
    }
    assert_all_have(&cluster, 0..10, 3);
}

#[test]
fn an_announcement_does_not_carry_the_payload() {
    let mut cluster = steady(1, &[], 20);
    cluster.start_load(0, Load::paced(10, 10_000, millis(200)));
    cluster.settle(secs(5));
    let announced = cluster.traffic().of_kind("IHave");
    assert!(announced.frames > 100 && announced.bytes / announced.frames < 64, "{announced:?}");
}

#[test]
fn every_announcer_is_tried_until_one_answers() {
    for seed in 0..20 {
        let mut cluster = steady(seed, &[], 30);
        spread(&mut cluster, 0);
        let is_leaf = |node| (0..30).all(|other| parent(&cluster, other, 0) != Some(node));
        let node =
            (1..30).find(|&node| is_leaf(node) && cluster.neighbors(node).len() == 5).unwrap();
        let lazy = |peer: &NodeId| parent(&cluster, node, 0) != Some(*peer);
        let helpful = cluster.neighbors(node).into_iter().filter(lazy).nth(seed as usize % 4);
        cluster.observe(Filter::new(move |sent| {
            let is_payload = matches!(sent.frame.message, Some(Message::Data(_)));
            !is_payload || sent.to != node || Some(sent.from) == helpful
        }));
        cluster.publish(0, b"t", b"hard to get").unwrap();
        cluster.settle(secs(10));
        assert_eq!(parent(&cluster, node, 0), helpful, "seed {seed}");
    }
}

#[test]
fn a_lost_neighbour_takes_its_announcements_along_and_the_grafts_stop() {
    let mut cluster = steady(1, &[], 3);
    cluster.observe(Filter::new(|sent| !matches!(sent.frame.message, Some(Message::Data(_)))));
    cluster.publish(0, b"t", b"announced, never sent").unwrap();
    cluster.wait_for("a graft", secs(2), |it| it.traffic().of_kind("Graft").frames > 0);
    cluster.kill(0);
    cluster.run_for(secs(3));
    assert_eq!((parent(&cluster, 1, 0), parent(&cluster, 2, 0)), (None, None));

    cluster.reset_traffic();
    cluster.run_for(secs(30));
    assert_eq!(cluster.traffic().on_channel(rumorwire_core::Channel::DEFAULT).frames, 0);
}

#[test]
fn a_new_neighbour_is_eager() {
    for trees in ["per-sender", "shared"] {
        let mut cluster = steady(1, &[("trees", trees)], 3);
        spread(&mut cluster, 0);
        let newcomer = cluster.add(NodeSpec::joining(0));
        cluster.run_for(secs(5));
        let mut pushers = spread(&mut cluster, 0);
        pushers.retain(|&(_, to)| to == newcomer);
        assert!(pushers.contains(&(0, newcomer)), "{trees}: {pushers:?}");
    }
}

#[test]
fn the_optimization_trades_a_distant_parent_for_a_near_announcer() {
    let hops = |set: &[(&str, &str)]| {
        let mut cluster = steady(1, &[set, &[("trees", "shared")]].concat(), 400);
        spread(&mut cluster, 0);
        // Seen from its far end, another sender's tree is twice as deep.
        let far = deepest_relay(&cluster, 0);
        for _ in 0..20 {
            spread(&mut cluster, far);
        }
        assert_eq!(cluster.broken_promises(), []);
        most_hops(&cluster)
    };
    let (plain, optimized) = (hops(&[]), hops(&[("optimize", "3")]));
    assert!(optimized + 3 <= plain, "{optimized} hops against {plain}");
}

#[test]
fn a_trickle_is_announced_about_twice_a_second_and_a_lone_message_at_the_next_tick() {
    let mut cluster = grown(1, overlay_only(&[]), 30);
    let links = cluster.alive().map(|node| cluster.neighbors(node).len() as u64).sum::<u64>();
    cluster.start_load(0, Load::paced(10, 256, millis(100)));
    cluster.run_for(secs(2));

    cluster.reset_traffic();
    cluster.start_load(0, Load::paced(100, 256, millis(100)));
    cluster.run_for(secs(12));
    let per_link = cluster.traffic().of_kind("IHave").frames / links;
    assert!((15..=25).contains(&per_link), "{per_link} announcements for 100 messages");

    cluster.reset_traffic();
    cluster.publish(0, b"t", b"alone").unwrap();
    cluster.run_for(millis(150));
    assert_eq!(cluster.traffic().of_kind("IHave").frames, links);
}
