//! The protocols that believe the failure detector: what they relay, and what its mistakes cost.

use rumorwire_core::wire::Message;
use rumorwire_sim::Property::UniformAgreement;
use rumorwire_sim::observe::Filter;

use super::*;

fn retained_bytes(cluster: &Cluster, node: NodeId) -> u64 {
    cluster.engine(node).broadcasts().map(|broadcast| broadcast.retained_bytes()).sum()
}

fn lazy(stability: &str) -> Cluster {
    group(1, 5, &format!("lazy-reliable stability={stability}"))
}

#[test]
fn a_chain_delivers_equal_payloads_as_they_pass_and_then_frees_them() {
    let mut cluster = group(1, 5, "chain");
    publish(&mut cluster, 2);
    publish(&mut cluster, 2);
    await_all(&mut cluster, 2);
    let hops = cluster.histories().iter().map(|life| life.deliveries().next().unwrap().hops);
    assert_eq!(hops.collect::<Vec<_>>(), [3, 4, 0, 1, 2]);
    assert!((0..5).all(|node| cluster.traffic().from_node(node).payloads <= 2));
    cluster.wait_for("freeing", secs(1), |it| (0..5).all(|node| retained_bytes(it, node) == 0));
}

#[test]
fn a_message_that_comes_after_the_crash_notice_is_relayed_under_its_origin() {
    let mut cluster = lazy("none");
    // Node 0 reaches only node 1. That one's relay is slow, and reaches only node 2.
    cluster.observe(Filter::new(|sent| sent.frame.channel != 0 || sent.from != 1));
    cluster.crash_after_sends(0, Channel::DEFAULT, 1);
    publish(&mut cluster, 0);
    await_roster(&mut cluster);
    assert_eq!(reached(&cluster), 1);
    cluster.observe(Filter::new(|sent| sent.frame.channel != 0 || sent.from != 1 || sent.to == 2));
    cluster.wait_for("the relay", secs(20), |it| it.history(2).delivered == 1);
    cluster.kill(1);
    await_all(&mut cluster, 1);
    assert_eq!(cluster.history(4).deliveries().next().unwrap().batch.origin, cluster.process(0));
}

#[test]
fn each_way_to_stability_saves_relays_or_acknowledgements() {
    // Node 0's first message reaches all, and its second all but node 4. Then it crashes.
    let costs = ["none", "acks", "targeted", "piggyback"].map(|stability| {
        let mut cluster = lazy(stability);
        (0..10).for_each(|_| publish(&mut cluster, 0));
        cluster.run_for(millis(1500));
        cluster
            .observe(Filter::new(|sent| sent.from != 0 || sent.to != 4 || sent.frame.channel != 0));
        publish(&mut cluster, 0);
        cluster.run_for(millis(1500));
        let acks = cluster.traffic().of_kind("Holdings").frames;
        cluster.reset_traffic();
        cluster.kill(0);
        await_all(&mut cluster, 11);
        cluster.run_for(secs(5));
        (payloads(&cluster), acks)
    });
    let [none, acks, targeted, piggyback] = costs;
    assert!(none.0 >= 10 * 12 && acks.0 >= 9 && acks.0 <= 12, "{costs:?}");
    assert!(targeted.0 < acks.0 && piggyback.0 < acks.0, "{costs:?}");
    assert!(none.1 == 0 && piggyback.1 * 3 < targeted.1, "{costs:?}");
}

#[test]
fn members_that_never_publish_still_acknowledge() {
    for stability in ["acks", "targeted", "piggyback", "piggyback-all"] {
        let mut cluster = lazy(stability);
        publish(&mut cluster, 0);
        await_all(&mut cluster, 1);
        cluster.wait_for(stability, millis(1200), |it| (0..5).all(|n| retained_bytes(it, n) == 0));
    }
}

#[test]
fn relayed_acknowledgements_count_for_the_message_that_they_name() {
    for (stability, is_freed) in [("piggyback", false), ("piggyback-all", true)] {
        let mut cluster = group(1, 4, &format!("lazy-reliable stability={stability}"));
        // Node 1 hears nothing from node 3, and node 3 gets only the first of node 0's messages.
        cluster.observe(Filter::new(|sent| match (sent.from, sent.to, &sent.frame.message) {
            (3, 1, _) => sent.frame.channel != 0,
            (0, 3, Some(Message::Packet(packet))) => packet.seq == 0,
            _ => true,
        }));
        publish(&mut cluster, 0);
        publish(&mut cluster, 0);
        cluster.run_for(secs(2));
        let both = retained_bytes(&cluster, 1);
        cluster.publish(2, b"topic", b"payload").unwrap();
        cluster.run_for(secs(2));
        // Node 1 cannot free node 2's message either, which is as large as each of the others.
        assert_eq!(retained_bytes(&cluster, 1), if is_freed { both } else { both / 2 * 3 });
    }
}

#[test]
fn a_mistaken_detector_breaks_uniform_agreement_under_all_ack_but_not_majority_ack() {
    for (protocol, expected) in [("all-ack", vec![UniformAgreement]), ("majority-ack", vec![])] {
        let mut cluster = group(1, 5, protocol);
        cluster.partition([3, 4]);
        publish(&mut cluster, 4);
        cluster.run_for(secs(60));
        cluster.kill(3);
        cluster.kill(4);
        cluster.heal();
        cluster.run_for(secs(30));
        assert_eq!(broken(&cluster, Promises::UNIFORM), expected, "{protocol}");
    }
}

#[test]
fn a_mistaken_detector_costs_lazy_reliable_a_relay_of_all_that_is_unstable_and_a_gap() {
    for (stability, relays) in [("none", 10 * 4 * 3), ("targeted", 0)] {
        let mut cluster = lazy(stability);
        (0..10).for_each(|_| publish(&mut cluster, 0));
        await_all(&mut cluster, 10);
        cluster.run_for(secs(1));
        cluster.freeze(0);
        cluster.run_for(secs(30));
        cluster.thaw(0);
        cluster.run_for(secs(10));
        assert_eq!(payloads(&cluster), 10 * 4 + relays, "{stability}");
        assert_eq!(cluster.history(0).gaps().len(), 1);
        assert!(cluster.histories().iter().all(|life| life.delivered == 10));
    }
}

#[test]
fn a_member_that_was_declared_crashed_is_told_and_rejoins() {
    for protocol in ["lazy-reliable", "chain", "all-ack"] {
        println!("{protocol}");
        let mut cluster = group(1, 4, protocol);
        cluster.freeze(2);
        publish(&mut cluster, 0);
        cluster.wait_for("the others to go on", secs(30), |it| reached(it) == 3);
        cluster.run_for(secs(20));
        cluster.thaw(2);
        publish(&mut cluster, 2);
        await_all(&mut cluster, 2);
        assert!(cluster.history(2).warnings().iter().any(|it| it.contains("shut it out")));
        assert_eq!((cluster.history(2).gaps().len(), cluster.history(0).gaps().len()), (1, 0));
    }
}

#[test]
fn a_member_that_never_starts_is_named_and_then_no_longer_waited_for() {
    let mut choices = choices("hyparview all-ack");
    choices.default.group = ["n0", "n1", "typo"].map(String::from).into();
    let mut cluster = Cluster::new(1, stack(&choices));
    cluster.grow(2);
    publish(&mut cluster, 0);
    assert!(await_all(&mut cluster, 1) > secs(20));
    assert_eq!(cluster.history(0).warnings(), ["group member `typo` has not shown up"]);
}
