//! What `plan` says, held against the simulator.

use rumorwire_core::engine::catalogue::Choices;
use rumorwire_core::{Channel, PeerChange};
use rumorwire_sim::plan::{Plan, Wish};
use rumorwire_sim::{Report, Scenario, millis, run, secs, stack};

use crate::support::grown;

fn plan(nodes: u64, probability: f64) -> Plan {
    let (mistake, period) = (1.0 - probability, secs(1));
    Wish { nodes, probability, crash: 0.7, mistake, period, rate: 1.0, payload_bytes: 256 }.plan()
}

/// Each node's bytes for each message, which is the bandwidth at one message a second.
fn bytes_each(report: &Report) -> f64 {
    report.bytes as f64 / report.messages as f64 / report.nodes as f64
}

#[track_caller]
fn assert_near(measured: f64, planned: f64, tolerance: f64) {
    assert!((measured / planned - 1.0).abs() < tolerance, "{measured} against {planned}");
}

#[test]
fn the_fanout_is_the_least_that_reaches_all_as_often_as_wanted() {
    let plan = plan(100, 0.9);
    let gossip = |fanout| {
        let scenario = Scenario::of(100, "full", "gossip", &format!("fanout={fanout}"));
        run(&Scenario { messages: 300, cycles: 0, ..scenario }).unwrap()
    };
    let report = gossip(plan.fanout);
    assert!(report.complete >= 0.9 && gossip(plan.fanout - 1).complete < 0.9, "{report:?}");
    assert_near(report.complete, plan.reaches_all, 0.07);
    assert_near(bytes_each(&report), plan.bytes_per_second.gossip, 0.05);
}

#[test]
fn a_rumor_leaves_a_little_less_than_the_planned_residue_at_the_planned_cost() {
    let plan = plan(200, 0.01);
    let set = format!("stop=coin k={}", plan.rumor_k);
    let mut scenario = Scenario::of(200, "full", "rumor", &set);
    scenario.network.latency = millis(1)..=millis(1);
    let report = run(&Scenario { messages: 150, interval: secs(10), ..scenario }).unwrap();
    // The plan overestimates misses: all who tell a site in its first cycle count as useful.
    let share_of_planned = (1.0 - report.reliability) / plan.rumor_residue;
    assert!((0.65..=1.0).contains(&share_of_planned), "{share_of_planned}");
    assert_near(bytes_each(&report), plan.bytes_per_second.rumor, 0.1);
}

#[test]
fn the_views_survive_the_crash_and_the_tree_costs_what_was_planned() {
    let plan = plan(500, 0.999);
    let set = format!("active={} passive={}", plan.active_view, plan.passive_view);
    let scenario = Scenario::of(500, "hyparview", "plumtree", &set);
    assert_eq!(run(&Scenario { crash: 0.7, ..scenario.clone() }).unwrap().reliability, 1.0);
    let steady = run(&Scenario { warmup: 2, interval: secs(1), ..scenario }).unwrap();
    assert_near(bytes_each(&steady), plan.bytes_per_second.plumtree, 0.15);
}

#[test]
fn scamp_views_grow_to_the_planned_size() {
    let plan = plan(1000, 0.5);
    let scenario =
        Scenario::of(1000, "scamp", "gossip", &format!("c={} indirection=off", plan.scamp_c));
    let report = run(&Scenario { messages: 1, cycles: 0, ..scenario }).unwrap();
    assert_near(report.overlay.in_degree.mean, plan.scamp_view, 0.25);
}

#[test]
fn the_heartbeat_detector_errs_with_far_less_than_the_planned_t_fail_but_not_with_it() {
    let plan = plan(30, 0.999);
    let mistakes = |t_fail_s: f64| {
        let mut choices = Choices { detector: "heartbeat".into(), ..Choices::default() };
        choices.default.set.insert("t_fail".into(), format!("{}s", t_fail_s.ceil()));
        let mut cluster = grown(1, stack(&choices), 30);
        cluster.reset_traffic();
        cluster.run_for(secs(300));
        let sent = cluster.traffic().on_channel(Channel::ROSTER).bytes as f64 / 300.0 / 30.0;
        (cluster.histories().iter().flat_map(|it| it.peers(PeerChange::Failed)).count(), sent)
    };
    let (planned, sent) = mistakes(plan.t_fail_s);
    assert!(planned == 0 && mistakes(plan.t_fail_s / 3.0).0 > 0);
    assert_near(sent, plan.bytes_per_second.heartbeat, 0.2);
}
