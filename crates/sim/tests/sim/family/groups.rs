//! The protocols for fixed groups: their costs, and their promises under crashes and bad links.

use rand::RngExt;
use rumorwire_sim::Property::{Agreement, UniformAgreement};

use super::*;

/// Node 0 publishes twice and node 2 once. Each victim crashes after so many more frames.
fn run_with_crashes(seed: u64, protocol: &str, victims: &[(NodeId, usize)]) -> Cluster {
    let mut cluster = group(seed, 5, protocol);
    for &(node, frames) in victims {
        cluster.crash_after_sends(node, Channel::DEFAULT, frames);
    }
    for node in [0, 2, 0] {
        if cluster.is_alive(node) {
            publish(&mut cluster, node);
        }
    }
    // A relay can be the step that kills a second victim.
    for _ in victims {
        cluster.run_for(secs(2));
        await_roster(&mut cluster);
    }
    cluster.run_for(secs(2));
    // A notice would excuse what is missing.
    assert!(cluster.histories().iter().all(|life| life.gaps().is_empty()), "{protocol}");
    cluster
}

/// All that breaks when one node crashes: each node in turn, after each of its frames in turn.
fn broken_by_any_crash(protocol: &str, promises: Option<Promises>) -> BTreeSet<Property> {
    let mut found = BTreeSet::new();
    for victim in 0..5 {
        // Protocols that work in cycles never stop sending, but are done long before this.
        for frames in 0..30 {
            let cluster = run_with_crashes(frames as u64, protocol, &[(victim, frames)]);
            if cluster.is_alive(victim) {
                break;
            }
            let own = cluster.engine((victim + 1) % 5).stack().promises();
            let broken = broken(&cluster, promises.unwrap_or(own));
            if !broken.is_empty() {
                println!("{protocol}: n{victim} crashes after {frames} frames: {broken:?}");
            }
            found.extend(broken);
        }
    }
    found
}

#[test]
fn each_protocol_for_groups_keeps_its_promises_through_a_crash_at_any_step() {
    for protocol in GROUP_PROTOCOLS {
        assert_eq!(broken_by_any_crash(protocol, None), [].into(), "{protocol}");
    }
}

#[test]
fn each_protocol_for_overlays_keeps_its_promises_through_a_crash_at_any_step() {
    for protocol in [
        "plumtree",
        "plumtree trees=shared",
        "flood",
        "gossip mode=lazy",
        "anti-entropy period=100ms",
        "rumor k=1 backup=on period=50ms",
    ] {
        assert_eq!(broken_by_any_crash(protocol, None), [].into(), "{protocol}");
    }
}

#[test]
fn each_protocol_keeps_its_promises_through_as_many_crashes_as_it_allows() {
    for protocol in GROUP_PROTOCOLS.into_iter().filter(|it| !it.ends_with("f=1")) {
        for seed in 0..24 {
            let mut dice = Cluster::new(seed, rumorwire_sim::default_stack());
            let count = if protocol == "majority-ack" { 2 } else { 2 + seed as usize % 3 };
            let victims = [0, 2 - seed as usize % 2, 3, 4].into_iter().take(count);
            let victims: Vec<_> = victims.map(|it| (it, dice.rng().random_range(..10))).collect();
            let cluster = run_with_crashes(seed, protocol, &victims);
            let survivor = cluster.alive().next().unwrap();
            let promises = cluster.engine(survivor).stack().promises();
            assert_eq!(broken(&cluster, promises), [], "{protocol}, seed {seed}");
        }
    }
}

#[test]
fn the_checkers_catch_best_effort_breaking_agreement() {
    assert_eq!(broken_by_any_crash("best-effort", Some(Promises::RELIABLE)), [Agreement].into());
}

#[test]
fn the_checkers_catch_lazy_reliable_breaking_uniform_agreement() {
    let found = broken_by_any_crash("lazy-reliable", Some(Promises::UNIFORM));
    assert_eq!(found, [UniformAgreement].into());
}

#[test]
fn without_faults_the_counts_are_those_of_theory() {
    for protocol in GROUP_PROTOCOLS {
        let mut cluster = group(1, 9, protocol);
        (0..9).for_each(|node| publish(&mut cluster, node));
        await_all(&mut cluster, 9);
        cluster.run_for(secs(10));
        let is_quadratic = protocol.starts_with("eager") || protocol.contains("-ack");
        assert_eq!(payloads(&cluster), 9 * if is_quadratic { 9 * 8 } else { 8 }, "{protocol}");
    }
}

#[test]
fn links_are_perfect_through_resets_and_dropped_frames() {
    for (seed, protocol) in (0..).zip(GROUP_PROTOCOLS) {
        println!("{protocol}");
        let mut cluster = group(seed, 4, protocol);
        let mut frames = 0;
        cluster.observe(rumorwire_sim::observe::Filter::new(move |sent| {
            frames += 1;
            sent.frame.channel != 0 || !rumorwire_core::mix(frames).is_multiple_of(5)
        }));
        (0..2).for_each(|node| cluster.start_load(node, Load::paced(40, 8, millis(20))));
        for step in 0..8 {
            cluster.run_for(millis(100));
            cluster.reset_link(step % 4, (step + 1) % 4);
        }
        await_all(&mut cluster, 80);
        for life in cluster.histories() {
            let of_first = life.deliveries().filter(|it| it.batch.origin == cluster.process(0));
            assert!(of_first.map(|it| it.batch.seq).eq(0..40) && life.gaps().is_empty());
        }
    }
}

#[test]
fn split_three_to_two_only_the_majority_delivers_and_all_catch_up() {
    let mut cluster = group(1, 5, "majority-ack");
    cluster.partition([3, 4]);
    publish(&mut cluster, 0);
    publish(&mut cluster, 4);
    cluster.run_for(secs(60));
    let delivered: Vec<_> = cluster.histories().iter().map(|life| life.delivered).collect();
    assert_eq!(delivered, [1, 1, 1, 0, 0]);
    cluster.heal();
    await_all(&mut cluster, 2);
}

#[test]
fn with_f_set_a_message_is_delivered_once_more_than_f_hold_it() {
    for (side, delivered) in [(1, 0), (2, 1)] {
        let mut cluster = group(1, 5, "majority-ack f=1");
        cluster.partition(0..side);
        publish(&mut cluster, 0);
        cluster.run_for(secs(30));
        assert_eq!(cluster.history(0).delivered, delivered);
    }
}

#[test]
fn a_restarted_member_gets_all_that_follows_its_start_and_nothing_earlier() {
    for (seed, protocol) in (0..).zip(GROUP_PROTOCOLS) {
        println!("{protocol}");
        let mut cluster = group(seed, 4, protocol);
        publish(&mut cluster, 0);
        await_all(&mut cluster, 1);
        cluster.kill(1);
        publish(&mut cluster, 0);
        cluster.run_for(secs(seed % 2 * 20 + 1));
        cluster.restart(1);
        cluster.wait_for("the join", secs(10), |it| it.engine(1).is_joined());
        cluster.publish(0, b"topic", b"later").unwrap();
        cluster.run_for(secs(5));
        cluster.publish(1, b"topic", b"back").unwrap();
        cluster.run_for(secs(5));
        assert_eq!(cluster.history(1).payloads(), [b"later".as_slice(), b"back"]);
        assert_eq!(cluster.history(3).delivered, 4);
        assert!(cluster.histories().iter().all(|life| life.gaps().is_empty()));
    }
}

#[test]
fn a_clean_exit_waits_until_the_members_have_its_messages() {
    let mut cluster = group(1, 3, "best-effort");
    cluster.limit_bandwidth(0, 1 << 20);
    (0..20).for_each(|_| assert!(cluster.publish(0, b"topic", &[0; 50_000]).is_ok()));
    cluster.leave(0);
    await_all(&mut cluster, 20);
}
