//! Rumor mongering.

use rumorwire_core::wire::Message;
use rumorwire_core::wire::epidemic::Feedback;
use rumorwire_core::{PeerId, Timer};

use super::script::{Script, data};
use super::*;

/// The mean residue, traffic per site and last cycle of so many rumors among 1,000 sites.
fn measure(params: &str, rumors: usize) -> [f64; 3] {
    let mut cluster = lockstep(1, 1000, &format!("full rumor {params}"));
    let (began, count) = (cluster.now(), rumors as f64);
    (0..rumors).for_each(|node| publish(&mut cluster, node));
    // Under pull a rumor cools only in a cycle in which someone asks, so a few stay hot for long.
    cluster.wait_for("the rumors to cool", secs(500), |it| spreading(it) == 0);
    let mut last_cycles = vec![0.0; rumors];
    for delivery in cluster.histories().iter().flat_map(|life| life.deliveries()) {
        let last = &mut last_cycles[rumorwire_sim::node_of(delivery.batch.origin)];
        *last = (delivery.at - began).as_secs_f64().ceil().max(*last);
    }
    let delivered: u64 = cluster.histories().iter().map(|life| life.delivered).sum();
    let per_site = |total: u64| total as f64 / count / 1000.0;
    let last_cycle = last_cycles.iter().sum::<f64>() / count;
    [1.0 - per_site(delivered), per_site(payloads(&cluster)), last_cycle]
}

/// A monger that has just heard a rumor from peer 1.
fn monger(params: &str) -> Script {
    let mut node = Script::new(&format!("full rumor {params}"));
    node.tell(Channel::DEFAULT, 1, Message::Data(data(1, 0)));
    node
}

fn feedback(node: &mut Script, from: PeerId, needed: bool) {
    node.tell(Channel::DEFAULT, from, Message::Feedback(Feedback { origin: 1, seq: 0, needed }));
}

#[test]
fn residue_traffic_and_delay_are_those_of_demers_and_others() {
    let tables = [
        ("k=1", [0.18, 1.7, 16.8]),
        ("k=2", [0.037, 3.3, 16.9]),
        ("direction=pull k=1", [0.031, 2.7, 17.6]),
    ];
    for (params, [residue, traffic, last_cycle]) in tables {
        let measured = measure(params, 30);
        assert_near(&format!("{params}: the residue"), measured[0], residue, 0.2);
        assert_near(&format!("{params}: the traffic"), measured[1], traffic, 0.05);
        assert_near(&format!("{params}: the last cycle"), measured[2], last_cycle, 0.1);
    }
}

#[test]
fn with_a_coin_lockstep_leaves_a_little_less_than_the_equation_for_continuous_time() {
    let root = (0..100).fold(0.0, |s: f64, _| (-2.0 * (1.0 - s)).exp());
    assert_near("the root for k = 1", root, 0.203, 0.005);
    assert_near("the residue", measure("stop=coin k=1", 30)[0], 0.85 * root, 0.08);
}

#[test]
fn a_useful_contact_resets_the_counter() {
    let mut node = monger("k=2");
    for needed in [false, true, false] {
        feedback(&mut node, 2, needed);
        assert!(node.is_spreading());
    }
    feedback(&mut node, 2, false);
    assert!(!node.is_spreading());
}

#[test]
fn a_rumor_learned_in_this_cycle_counts_as_needed() {
    let mut node = monger("k=2");
    let answer = |node: &mut Script| node.tell(Channel::DEFAULT, 2, Message::Data(data(1, 0)));
    let says = |needed| [(2, Message::Feedback(Feedback { origin: 1, seq: 0, needed }))];
    assert_eq!(answer(&mut node), says(true));
    node.fire(Channel::DEFAULT, Timer::Cycle);
    assert_eq!(answer(&mut node), says(false));
}

#[test]
fn under_pull_the_counter_moves_once_a_cycle_and_any_needy_puller_resets_it() {
    let mut node = monger("direction=pull k=2");
    let cycles: [(&[bool], bool); 5] = [
        (&[false, false, false], true),
        (&[true, false], true),
        (&[false], true),
        (&[], true),
        (&[false], false),
    ];
    for (pullers, stays_hot) in cycles {
        (1..).zip(pullers).for_each(|(peer, &needed)| feedback(&mut node, peer, needed));
        node.fire(Channel::DEFAULT, Timer::Cycle);
        assert_eq!(node.is_spreading(), stays_hot, "after {pullers:?}");
    }
}

#[test]
fn the_blind_coin_is_tossed_after_sending() {
    let mut node = monger("feedback=false stop=coin k=1");
    let sent = node.fire(Channel::DEFAULT, Timer::Cycle);
    assert!(matches!(sent.as_slice(), [(_, Message::Data(_))]) && !node.is_spreading());
}

#[test]
fn every_variant_ends_by_itself() {
    for direction in ["push", "pull"] {
        for rest in ["true stop=counter", "true stop=coin", "false stop=counter", "false stop=coin"]
        {
            let words = format!("full rumor k=8 direction={direction} feedback={rest}");
            let mut cluster = lockstep(2, 50, &words);
            publish(&mut cluster, 0);
            cluster.wait_for(&words, secs(200), |it| spreading(it) == 0);
            assert!(reached(&cluster) > 45, "{words} reached {}", reached(&cluster));
        }
    }
}

#[test]
fn anti_entropy_finds_the_residue_and_the_rumor_turns_hot_again_or_is_mailed() {
    for backup in ["on", "mail"] {
        let words = format!("full rumor feedback=false stop=coin k=1 backup={backup}");
        let mut cluster = lockstep(1, 100, &words);
        publish(&mut cluster, 0);
        await_all(&mut cluster, 1);
        cluster.run_for(secs(10));
        let sent = |kind| cluster.traffic().of_kind(kind).payloads;
        // With k = 1 and no feedback, each site that spreads the rumor sends one `Data` payload.
        assert!(sent("Repair") > 0);
        assert_eq!((sent("Data") == 100, sent("Mail") > 0), (backup == "on", backup == "mail"));
    }
}
