//! What each protocol does under load, and at its memory bound.

use rumorwire_core::wire::Message;
use rumorwire_sim::observe::Filter;

use super::script::{Script, data};
use super::*;

const RETENTION_BYTES: u64 = 1 << 20;

fn small(seed: u64, nodes: usize, protocol: &str) -> Cluster {
    let words = format!("full {protocol}");
    agents_with(seed, nodes, &words, |settings| settings.retention_bytes = RETENTION_BYTES)
}

fn most_retained_bytes(cluster: &Cluster) -> u64 {
    let broadcasts = cluster.alive().flat_map(|node| cluster.engine(node).broadcasts());
    broadcasts.map(|broadcast| broadcast.retained_bytes()).max().unwrap()
}

#[test]
fn publishers_at_full_speed_wait_for_a_slow_link_and_lose_nothing() {
    let overlays = ["plumtree", "anti-entropy", "rumor backup=on", "flood"];
    for (seed, protocol) in (0..).zip(GROUP_PROTOCOLS.into_iter().chain(overlays)) {
        println!("{protocol}");
        let mut cluster = small(seed, 4, protocol);
        cluster.limit_bandwidth(2, 2 << 20);
        (0..3).for_each(|node| cluster.start_load(node, Load::flat_out(1000, 1000)));
        await_all(&mut cluster, 3000);
        assert!(cluster.histories().iter().all(|life| life.gaps().is_empty()));
    }
}

#[test]
fn a_member_that_is_away_past_retention_holds_no_one_back_and_is_told_what_it_missed() {
    for protocol in ["best-effort", "eager-reliable", "majority-ack", "lazy-reliable"] {
        println!("{protocol}");
        let mut cluster = small(1, 3, protocol);
        publish(&mut cluster, 0);
        await_all(&mut cluster, 1);
        cluster.observe(Filter::new(|sent| sent.to != 2 || sent.frame.channel != 0));
        cluster.start_load(0, Load::flat_out(5000, 1000));
        cluster.wait_for("the load", secs(60), |it| {
            assert!(most_retained_bytes(it) <= RETENTION_BYTES * 5 / 4);
            it.history(1).delivered == 5001
        });
        cluster.take_observer::<Filter>();
        cluster.run_for(secs(20));
        let missed: u64 = cluster.history(2).gaps().iter().map(|gap| gap.missed.unwrap()).sum();
        assert!(missed > 3000 && missed + cluster.history(2).delivered == 5001, "{missed} missed");
    }
}

#[test]
fn lazy_reliable_tells_of_what_it_had_to_drop_before_the_origin_crashed() {
    let mut cluster = small(1, 3, "lazy-reliable stability=none");
    cluster.observe(Filter::new(|it| (it.from, it.to, it.frame.channel) != (0, 2, 0)));
    cluster.start_load(0, Load::flat_out(3000, 1000));
    cluster.wait_for("the load", secs(60), |it| it.history(1).delivered == 3000);
    cluster.kill(0);
    cluster.run_for(secs(20));
    assert!(cluster.history(2).delivered > 500 && !cluster.history(2).gaps().is_empty());
}

#[test]
fn without_a_majority_a_publisher_waits_and_names_a_member() {
    let mut cluster = small(1, 3, "majority-ack");
    cluster.partition([0]);
    cluster.start_load(0, Load::flat_out(5000, 1000));
    cluster.run_for(secs(60));
    assert_eq!(cluster.progress(0).waiting_for, Some(1));
    cluster.heal();
    await_all(&mut cluster, 5000);
}

#[test]
fn too_many_holes_make_a_node_refuse_late_messages_with_a_gap_if_it_promised_them() {
    for (protocol, gaps) in [("gossip rounds=1", 0), ("rumor backup=on", 1)] {
        let mut node = Script::new(&format!("full {protocol}"));
        for seq in (0..140_000).step_by(2).chain([1, 139_997]) {
            node.tell(Channel::DEFAULT, 1, Message::Data(data(1, seq)));
        }
        assert_eq!(node.take_deliveries_and_gaps(), (70_001, gaps), "{protocol}");
    }
}

#[test]
fn a_forgotten_origin_is_not_delivered_twice_and_can_still_publish() {
    let mut node = Script::new("full gossip rounds=1");
    for origin in 1..=20_000 {
        node.wait(millis(1));
        node.tell(Channel::DEFAULT, 1, Message::Data(data(origin, 0)));
    }
    assert_eq!(node.take_deliveries_and_gaps(), (20_000, 0));
    let echo = rumorwire_core::wire::Data { age_us: 19_999_000, ..data(1, 0) };
    for data in [data(1, 1), echo] {
        node.tell(Channel::DEFAULT, 1, Message::Data(data));
    }
    assert_eq!(node.take_deliveries_and_gaps(), (1, 0));
}
