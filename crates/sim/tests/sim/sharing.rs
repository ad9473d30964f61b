//! No one suffers for another's traffic: slow subscribers, and thin links.

use rumorwire_core::Event;
use rumorwire_core::engine::catalogue::{BroadcastChoice, Choices};
use rumorwire_core::wire::Message;
use rumorwire_sim::observe::{Entry, Observer, Sent};
use rumorwire_sim::{Cluster, Load, default_stack, millis, secs, stack};

use crate::support::*;

/// Slow readers of `jobs` at 100 kB/s are sent all that n0 can publish.
fn with_slow_jobs(retention_bytes: u64, readers: &[usize]) -> Cluster {
    let mut cluster = grown(1, retaining(retention_bytes), 12);
    readers.iter().for_each(|&node| cluster.subscribe(node, "jobs", 10));
    cluster.start_load(0, Load::flat_out(u64::MAX, 10_000).on("jobs"));
    cluster.run_for(secs(1));
    cluster
}

#[test]
fn a_slow_reader_holds_back_only_its_own_topic_and_loses_nothing() {
    for feeder in [0, 7] {
        let mut cluster = with_slow_jobs(16 * MIB, &[3, 5]);
        cluster.subscribe(3, "feed", 1_000_000);
        cluster.start_load(feeder, Load::paced(u64::MAX, 100_000, millis(10)).on("feed"));
        for second in 1..=8 {
            cluster.run_for(secs(1));
            assert!(cluster.reading(3, "feed").read >= 95 * second, "second {second}");
            let held = cluster.with(3, |_, host| host.backlog(Default::default()).kept_bytes)
                + retained(&cluster, 3);
            assert!(held <= 16 * MIB && cluster.reading(3, "jobs").held_bytes <= 16 * MIB);
        }
        assert!(matches!(cluster.progress_on(0, "jobs").waiting_for, Some(3 | 5)));

        (0..12).for_each(|node| cluster.stop_load(node));
        let published = cluster.progress_on(0, "jobs").published;
        cluster.wait_for("the rest", secs(120), |it| it.reading(3, "jobs").read == published);
        assert_eq!(cluster.reading(3, "jobs").missed + cluster.reading(5, "jobs").missed, 0);
    }
}

#[test]
fn a_quiet_topic_is_never_refused_beside_a_slow_reader() {
    let mut cluster = with_slow_jobs(4 * MIB, &[3]);
    for round in 0..100 {
        // Some of these publishers are new, and some have been idle.
        assert!(cluster.publish(round % 12, b"quiet", b"hello").is_ok(), "round {round}");
        cluster.run_for(millis(if round == 50 { 6000 } else { 100 }));
    }
    assert!(
        cluster.publish(5, b"jobs", &[0; 100_000]).is_err()
            || cluster.publish(5, b"jobs", b"").is_err()
    );
}

#[test]
fn a_reader_of_more_patterns_than_credit_can_carry_holds_the_whole_lane() {
    let mut cluster = grown(1, retaining(4 * MIB), 6);
    let glob = format!("[j{}]obs", "x".repeat(4090)).leak();
    cluster.subscribe(3, glob, 10);
    cluster.start_load(0, Load::flat_out(600, 10_000).on("jobs"));
    cluster.start_load(0, Load::paced(u64::MAX, 10_000, millis(10)).on("feed"));
    cluster.wait_for("the feed to wait", secs(5), |it| {
        it.progress_on(0, "feed").waiting_for == Some(3)
    });
    cluster.wait_for("all jobs", secs(70), |it| it.reading(3, glob).read == 600);
}

#[test]
fn a_slow_reader_on_one_lane_does_not_hold_another_protocol() {
    let rule = BroadcastChoice::named("flood");
    let choices = Choices { rules: vec![("feed".into(), rule)], ..Choices::default() };
    let mut cluster = grown(1, stack(&choices).with(|it| it.retention_bytes = 4 * MIB), 4);
    cluster.subscribe(1, "jobs", 10);
    cluster.start_load(0, Load::flat_out(u64::MAX, 10_000).on("jobs"));
    cluster.start_load(1, Load::paced(u64::MAX, 1000, millis(10)).on("feed"));
    cluster.run_for(secs(5));
    assert_eq!(cluster.progress_on(0, "jobs").waiting_for, Some(1));
    assert!(cluster.progress_on(1, "feed").published > 490);
}

/// The batches that were sent.
#[derive(Default)]
struct Copies(u64);

impl Observer for Copies {
    fn on_send(&mut self, sent: &Sent) {
        self.0 += u64::from(matches!(sent.frame.message, Some(Message::Data(_))));
    }
}

#[test]
fn a_new_senders_large_message_reaches_each_node_once() {
    let mut cluster = grown(1, default_stack(), 30);
    cluster.observe(Copies::default());
    cluster.start_load(4, Load::flat_out(2, 1_000_000));
    cluster.wait_for("all", secs(1), |it| it.alive().all(|node| it.history(node).delivered == 2));
    assert_eq!(cluster.observer::<Copies>().0, 2 * 29);
}

#[test]
fn a_batch_in_transit_is_not_grafted_for() {
    let mut cluster = grown(1, default_stack(), 8);
    cluster.limit_bandwidth(5, 125_000);
    cluster.reset_traffic();
    cluster.start_load(0, Load::flat_out(1, 4_000_000));
    cluster.wait_for("the thin node", secs(34), |it| it.history(5).delivered == 1);
    cluster.settle(secs(100));
    assert_eq!(cluster.history(5).duplicates, 0);
    assert!(cluster.traffic().of_kind("Graft").frames < 2 * 8);
}

#[test]
fn a_group_member_that_takes_in_large_messages_slowly_is_waited_for() {
    let mut choices =
        Choices { default: BroadcastChoice::named("best-effort"), ..Choices::default() };
    choices.default.group = ["n0", "n1"].map(String::from).into();
    let mut cluster = grown(1, stack(&choices).with(|it| it.retention_bytes = 4 * MIB), 2);
    cluster.limit_bandwidth(1, 125_000);
    cluster.start_load(0, Load::flat_out(10, 1_000_000));
    cluster.run_for(secs(100));
    assert_all_have(&cluster, 0..2, 10);
}

#[test]
fn flood_and_eager_gossip_drop_what_a_relay_cannot_pass_on_and_say_so_in_its_log() {
    for protocol in ["flood", "gossip"] {
        let mut choices = Choices::default();
        choices.default.protocol = protocol.into();
        let mut cluster = grown(1, stack(&choices).with(|it| it.retention_bytes = MIB), 30);
        let far = (1..30).find(|node| !cluster.neighbors(0).contains(node)).unwrap();
        cluster.limit_bandwidth(far, 100_000);
        cluster.start_load(0, Load::paced(1000, 10_000, millis(2)));
        cluster.run_for(secs(120));
        assert!(cluster.is_load_done());
        let history = cluster.history(far);
        assert!(history.delivered < 1000 && history.gaps().is_empty(), "{protocol}");
        let is_warning = |it: &Entry| matches!(it.event, Event::Warning(_));
        assert!(cluster.histories().iter().any(|it| it.entries.iter().any(is_warning)));
    }
}
