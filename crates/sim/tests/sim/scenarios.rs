//! Whole scenarios, as `sim run`, `sim compare` and `sim reproduce` run them.

use rumorwire_core::Channel;
use rumorwire_sim::compare::{Case, Comparison};
use rumorwire_sim::observe::Filter;
use rumorwire_sim::reproduce::{EXPERIMENTS, Lab};
use rumorwire_sim::scenario::{Action, Amount, Event};
use rumorwire_sim::{Overlay, Run, Scenario, Workers, millis, run, secs};

fn plumtree(nodes: usize) -> Scenario {
    Scenario { nodes, cycles: 3, ..Scenario::default() }
}

#[test]
fn a_ring_is_measured_exactly() {
    let mut scenario = Scenario { messages: 4, ..Scenario::of(11, "ring", "flood", "") };
    scenario.network.latency = millis(10)..=millis(10);
    let report = run(&scenario).unwrap();
    // A message goes both ways round the ring, and the last two nodes send it to each other.
    assert_eq!((report.reliability, report.complete, report.ldh), (1.0, 1.0, 5.0));
    assert_eq!((report.payload_messages, report.sent_per_node.max), (4 * 12, 4 * 2));
    assert!((report.rmr - 0.2).abs() < 1e-9 && report.bytes > 4 * 12 * 256);
    assert_eq!((report.latency_ms.p50, report.latency_ms.max), (30.0, 50.0));
    assert_eq!((report.overlay.avg_path, report.overlay.in_degree.mean), (3.0, 2.0));
}

#[test]
fn nodes_that_work_in_cycles_may_know_of_those_that_are_yet_to_join() {
    let report = run(&Scenario::of(100, "full", "anti-entropy", "")).unwrap();
    assert_eq!(report.reliability, 1.0);
}

#[test]
fn a_warm_tree_sends_each_payload_once() {
    // A new link starts eager, so no round of upkeep may fall among the messages.
    let steady = Scenario::of(300, "hyparview", "plumtree", "period=1day");
    let report = run(&Scenario { warmup: 2, cycles: 3, ..steady }).unwrap();
    assert_eq!((report.reliability, report.rmr, report.payload_messages), (1.0, 0.0, 30 * 299));
    assert!(report.overlay.is_sound() && report.violations.is_empty());
}

#[test]
fn nearly_all_survivors_deliver_after_four_in_five_crash() {
    let report = run(&Scenario { crash: 0.8, messages: 5, ..plumtree(10_000) }).unwrap();
    assert_eq!(report.live_nodes, 2000);
    assert!(report.reliability >= 0.999 && report.violations.is_empty(), "{report:?}");
}

#[test]
fn after_nineteen_in_twenty_crash_survivors_that_knew_of_each_other_are_joined() {
    let scenario = plumtree(10_000);
    let mut cluster = Run::build(&scenario, &mut |_, _| {}).unwrap().cluster;
    let survivors = || (0..10_000).step_by(20);
    let pairs = survivors().flat_map(|a| survivors().map(move |b| (a, b)));
    let knows = |&(a, b): &(_, _)| cluster.engine(a).membership().knows(cluster.process(b));
    let known: Vec<_> = pairs.filter(knows).collect();
    (0..10_000).filter(|node| node % 20 != 0).for_each(|node| cluster.kill(node));
    cluster.run_for(secs(10));
    let components = Overlay::of(&cluster).components;
    assert_eq!(known.iter().filter(|&&(a, b)| components[a] != components[b]).count(), 0);
}

#[test]
fn many_senders_keep_short_trees_and_send_few_copies() {
    let scenario = Scenario { senders: 10, messages: 1000, ..plumtree(100) };
    let tree = run(&scenario).unwrap();
    let choices = Scenario::of(100, "hyparview", "flood", "").choices;
    let flood = run(&Scenario { choices, messages: 100, ..scenario }).unwrap();
    assert!(tree.reliability == 1.0 && tree.rmr <= 0.2, "{tree:?}");
    assert!(tree.ldh <= 1.5 * flood.ldh, "{} against {}", tree.ldh, flood.ldh);
}

#[test]
fn every_kind_of_event_happens_and_costs_no_lasting_node_a_message() {
    let event = |at, action, count| Event::new(secs(at), action, Amount::Count(count));
    let events = vec![
        Event { times: 5, ..event(0, Action::Churn, 2) },
        event(1, Action::Crash, 3),
        event(2, Action::Vanish, 3),
        event(3, Action::Leave, 3),
        event(4, Action::Join, 5),
        Event { lasts: Some(secs(8)), ..event(5, Action::Freeze, 5) },
        Event { lasts: Some(secs(20)), zone: Some(1), ..event(6, Action::Partition, 1000) },
    ];
    let scenario = Scenario { zones: 3, messages: 100, events, ..plumtree(100) };
    let report = run(&scenario).unwrap();
    assert!((81..=87).contains(&report.live_nodes), "{report:?}");
    assert!(report.reliability == 1.0 && report.latency_ms.max > 19_000.0, "{report:?}");
    assert_eq!(report.violations, [""; 0]);
}

#[test]
fn crossings_are_counted_exactly() {
    // Zones are dealt in turn, so every link of this ring crosses.
    let scenario = Scenario { zones: 2, ..Scenario::of(10, "ring", "flood", "") };
    let report = run(&scenario).unwrap();
    assert_eq!((report.cross_zone_share, report.crossings), (1.0, 11.0));
    assert_eq!(run(&Scenario { zones: 1, ..scenario }).unwrap().crossings, 0.0);
}

#[test]
fn a_message_enters_each_zone_about_once() {
    let mut scenario = Scenario { zones: 3, messages: 200, interval: millis(20), ..plumtree(300) };
    scenario.network.latency = millis(1)..=millis(3);
    scenario.network.zone_latency = Some(millis(30)..=millis(60));
    for (warmup, most) in [(0, 1.5), (50, 1.25)] {
        let report = run(&Scenario { warmup, ..scenario.clone() }).unwrap();
        assert!(report.reliability == 1.0 && report.violations.is_empty(), "{report:?}");
        assert!((2.0..=2.0 * most).contains(&report.crossings), "{report:?}");
    }
}

#[test]
fn only_subscribers_and_senders_get_payloads() {
    let scenario = Scenario::of(60, "hyparview", "plumtree", "active=4 trees=per-sender");
    let subscribers = Some(Amount::Fraction(0.1));
    let report = run(&Scenario { subscribers, senders: 2, warmup: 10, ..scenario }).unwrap();
    assert_eq!((report.subscribers, report.bystander_share), (Some(6), Some(0.0)));
    assert_eq!((report.reliability, report.complete), (1.0, 1.0));
    assert!(report.payload_messages < 30 * 10 && report.violations.is_empty(), "{report:?}");
}

#[test]
fn subscribers_that_come_and_go_get_what_is_published_meanwhile() {
    let event = |at, action, count| Event::new(millis(at), action, Amount::Count(count));
    let events = vec![
        Event { times: 8, ..event(250, Action::Subscribe, 3) },
        Event { times: 8, ..event(750, Action::Unsubscribe, 2) },
        event(2000, Action::Join, 5),
    ];
    let subscribers = Some(Amount::Count(0));
    let report = run(&Scenario { subscribers, messages: 100, events, ..plumtree(30) }).unwrap();
    assert_eq!((report.subscribers, report.reliability, report.complete), (Some(8), 1.0, 1.0));
    assert_eq!(report.violations, [""; 0]);
}

#[test]
fn a_late_subscriber_is_owed_only_the_later_messages() {
    let events = vec![Event::new(millis(1950), Action::Subscribe, Amount::Count(1))];
    let scenario = Scenario { subscribers: Some(Amount::Count(0)), events, ..plumtree(10) };
    let mut run = Run::build(&scenario, &mut |_, _| {}).unwrap();
    let lane = Channel::of_route(b"load");
    run.cluster.observe(Filter::new(move |sent| sent.frame.channel != lane.0));
    let report = run.measure(&mut |_, _| {});
    // The sender delivers its own 30, and the subscriber lacks the last 10.
    assert_eq!((report.reliability, report.complete), (30.0 / 40.0, 20.0 / 30.0));
    assert!(report.violations[0].contains("lacks message 20"), "{report:?}");
}

#[test]
fn a_promise_that_the_links_cannot_bear_shows_as_a_violation() {
    let mut scenario = Scenario { keepalive: Some(false), ..plumtree(20) };
    scenario.network.drop = 1.0;
    let report = run(&scenario).unwrap();
    assert_eq!(report.reliability, 1.0 / 20.0);
    assert!(report.violations.iter().any(|it| it.starts_with("validity")), "{report:?}");
}

#[test]
fn a_run_reports_the_promises_of_its_own_protocol() {
    let broken = |protocol, set| {
        // Only one link carries anything.
        let scenario = Scenario { messages: 1, ..Scenario::of(5, "hyparview", protocol, set) };
        let mut run = Run::build(&scenario, &mut |_, _| {}).unwrap();
        let sender = run.senders()[0];
        run.cluster.observe(Filter::new(move |sent| {
            sent.frame.channel != 0 || sent.from == sender && sent.to == (sender + 1) % 5
        }));
        let violations = run.measure(&mut |_, _| {}).violations;
        Vec::from_iter(violations.iter().map(|it| it.split(':').next().unwrap().to_owned()))
    };
    assert_eq!(broken("flood", ""), [""; 0]);
    assert_eq!(broken("best-effort", ""), ["validity"]);
    assert_eq!(broken("eager-reliable", ""), ["validity", "agreement"]);
    assert_eq!(broken("majority-ack", "f=1"), ["validity", "agreement", "uniform agreement"]);
}

#[test]
fn a_run_that_never_settles_is_stopped() {
    let scenario = Scenario::of(20, "full", "rumor", "k=1000");
    assert!(!run(&Scenario { timeout: Some(secs(60)), ..scenario }).unwrap().settled);
}

#[test]
fn a_sweep_gives_the_same_bytes_on_any_number_of_threads() {
    let csv = |threads| {
        let case = |name: &str| Case {
            values: vec![name.into()],
            scenario: Scenario { messages: 5, ..Scenario::of(50, "hyparview", name, "") },
        };
        let (keys, cases) = (vec!["protocol".into()], ["plumtree", "rumor"].map(case).into());
        Comparison::run(keys, cases, 3, Workers::silent(threads)).unwrap().csv()
    };
    assert_eq!(csv(1), csv(5));
    assert_eq!(csv(1).lines().count(), 1 + 2 * 3);
}

#[test]
fn the_cheap_experiments_fill_their_tables_and_plots() {
    let lab = Lab { is_quick: true, seed: 1, workers: Workers::silent(1) };
    let is_cheap = |name| ["heartbeat", "lazy-reliable"].contains(&name);
    for (name, experiment) in EXPERIMENTS.iter().filter(|it| is_cheap(it.0)) {
        let section = experiment(lab);
        assert!(section.rows.iter().all(|row| row.len() == section.header.len()), "{name}");
        let mut series = section.plots.iter().flat_map(|plot| &plot.series).peekable();
        assert!(series.peek().is_some(), "{name}");
        assert!(series.all(|it| it.points.iter().any(|point| point.y > 0.0)), "{name}");
    }
}
