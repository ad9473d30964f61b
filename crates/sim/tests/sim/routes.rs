//! Topics that go only to the nodes that publish or subscribe to them.

use rumorwire_core::engine::catalogue::{BroadcastChoice, Choices, Route, Stack};
use rumorwire_core::engine::{Interest, RollCall};
use rumorwire_core::protocol::Pattern;
use rumorwire_core::{Channel, Event, Features, Gap, Namespace};
use rumorwire_sim::observe::Trace;
use rumorwire_sim::subscriptions::Tables;
use rumorwire_sim::{
    Cluster, Firewall, Load, NodeId, NodeSpec, Received, default_stack, millis, secs, stack,
};

use crate::support::{MIB, assert_all_have, released, stop, stop_cleanly};

const TOPIC: &str = "video.1";

fn routed() -> Stack {
    with_routes(&["video.*"])
}

fn with_routes(patterns: &[&str]) -> Stack {
    let rule = BroadcastChoice { route: Route::Subscribers, ..BroadcastChoice::named("plumtree") };
    let rules = patterns.iter().map(|&pattern| (pattern.into(), rule.clone())).collect();
    stack(&Choices { rules, ..Choices::default() })
}

fn lane() -> Channel {
    Channel::of_route(b"video.*")
}

fn cluster_of(stack: Stack, nodes: usize) -> Cluster {
    let mut cluster = Cluster::new(18, stack);
    Tables::new(&mut cluster, 1 << 20);
    cluster.on_boot(|_, engine| {
        if engine.stack().settings.features.has(Features::RESUMING) {
            engine.add_resuming();
        }
    });
    cluster.grow(nodes);
    cluster
}

fn subscribe(cluster: &mut Cluster, node: NodeId, glob: &str) {
    cluster
        .with(node, |it, host| it.add_interest(&Pattern::glob(glob), Interest::Overlapping, host));
}

fn unsubscribe(cluster: &mut Cluster, node: NodeId, glob: &str) {
    let pattern = Pattern::glob(glob);
    cluster.with(node, |it, host| it.remove_interest(&pattern, Interest::Overlapping, host));
}

fn publish(cluster: &mut Cluster, node: NodeId, payload: &str) {
    cluster.publish(node, TOPIC.as_bytes(), payload.as_bytes()).unwrap();
}

/// A roamer that subscribed on a node and is away, while that node has left the lane.
fn away_from(cluster: &mut Cluster, node: NodeId) {
    cluster.add_roamer(node, (Namespace::Ordinary, TOPIC), usize::MAX);
    cluster.move_roamer(0, None);
    cluster.run_for(secs(3));
}

/// Resumes on a node, and returns the numbers of the messages that come. A gap is `None`.
fn resume_on(cluster: &mut Cluster, node: NodeId) -> Vec<Option<u64>> {
    cluster.move_roamer(0, Some(node));
    cluster.run_for(secs(5));
    let number =
        |what: &Received| if let Received::Message(_, seq) = what { Some(*seq) } else { None };
    cluster.roamers()[0].receipts().iter().map(|it| number(&it.what)).collect()
}

#[test]
fn bystanders_get_no_frame_of_a_lane_and_slow_nothing() {
    let mut cluster = cluster_of(routed().with(|it| it.retention_bytes = 4 * MIB), 16);
    cluster.limit_bandwidth(9, 125_000);
    for (node, glob) in [(1, TOPIC), (2, "*"), (3, "vid*"), (4, "chat.*")] {
        subscribe(&mut cluster, node, glob);
    }
    cluster.observe(Trace::default());
    cluster.start_load(0, Load::flat_out(2000, 10_000).on(TOPIC));
    cluster
        .wait_for("the load", secs(2), |it| (0..4).all(|node| it.history(node).delivered == 2000));
    assert_all_have(&cluster, 0..4, 2000);
    let mut frames = cluster.observer::<Trace>().frames.iter();
    assert!(frames.all(|(_, _, to, frame)| *to < 4 || frame.channel != lane().0));
}

#[test]
fn a_subscription_gets_what_is_published_right_after_it_and_nothing_older() {
    let mut cluster = cluster_of(routed(), 12);
    for round in 0..24 {
        let (subscriber, publisher) = (round % 12, (round * 5 + 1) % 12);
        publish(&mut cluster, (subscriber + 1) % 12, "before");
        cluster.run_for(millis([200, 15_000][round % 2]));
        if cluster.engine(subscriber).is_in_lane(lane()) {
            cluster.run_for(secs(11));
        }
        let earlier = cluster.history(subscriber).payloads().len();
        subscribe(&mut cluster, subscriber, TOPIC);
        publish(&mut cluster, publisher, "after");
        cluster.run_for(millis(200));
        assert_eq!(cluster.history(subscriber).payloads()[earlier..], [b"after"], "round {round}");
        assert_eq!(cluster.history(subscriber).gaps().len(), 0);
        unsubscribe(&mut cluster, subscriber, TOPIC);
    }
}

#[test]
fn nodes_leave_a_lane_and_drop_its_links() {
    let mut cluster = cluster_of(routed(), 6);
    subscribe(&mut cluster, 1, TOPIC);
    subscribe(&mut cluster, 2, TOPIC);
    publish(&mut cluster, 0, "first");
    cluster.run_for(secs(1));
    unsubscribe(&mut cluster, 1, TOPIC);
    cluster.run_for(secs(15));
    for node in 0..6 {
        let engine = cluster.engine(node);
        assert_eq!(
            (engine.is_in_lane(lane()), engine.lane_neighbors(lane())),
            (node == 2, &[][..])
        );
    }
}

#[test]
fn a_subscriber_that_was_cut_off_catches_up_from_a_publisher_that_has_left_the_lane() {
    let mut cluster = cluster_of(routed(), 6);
    cluster.partition([1]);
    subscribe(&mut cluster, 1, TOPIC);
    publish(&mut cluster, 0, "missed");
    cluster.run_for(secs(20));
    // It is younger than the message, and so cannot pass it on.
    subscribe(&mut cluster, 2, TOPIC);
    cluster.run_for(secs(60));
    cluster.heal();
    cluster.wait_for("the message", secs(30), |it| it.history(1).delivered == 1);
    assert_all_have(&cluster, [1], 1);
    assert_all_have(&cluster, [2], 0);
}

#[test]
fn a_publisher_waits_for_the_first_link_and_then_for_a_slow_subscriber() {
    let mut cluster = cluster_of(routed().with(|it| it.retention_bytes = MIB), 4);
    cluster.subscribe(1, TOPIC, 200);
    subscribe(&mut cluster, 1, TOPIC);
    cluster.run_for(secs(1));
    cluster.delay(0, 1, millis(200));
    cluster.start_load(0, Load::flat_out(1000, 10_000).on(TOPIC));
    cluster.run_for(secs(2));
    assert_eq!(cluster.progress_on(0, TOPIC).waiting_for, Some(1));
    cluster.wait_for("all to be read", secs(30), |it| it.reading(1, TOPIC).read == 1000);
}

#[test]
fn a_confirmation_waits_for_the_lane_and_not_for_one_that_leaves_it() {
    let mut cluster = cluster_of(routed(), 8);
    (1..4).for_each(|node| subscribe(&mut cluster, node, TOPIC));
    cluster.run_for(secs(1));
    (0..8).for_each(|node| cluster.delay(3, node, millis(100)));
    unsubscribe(&mut cluster, 3, TOPIC);
    cluster.wait_for("n3 to leave", secs(3), |it| !it.engine(3).is_in_lane(lane()));
    let mut roll = RollCall::default();
    cluster.with(0, |engine, host| {
        roll.update(engine, lane(), host.now());
        engine.publish(TOPIC.as_bytes(), b"", true, host).unwrap();
    });
    assert_eq!(roll.members(), Some(4));
    cluster.run_for(secs(1));
    for entry in &cluster.history(0).entries {
        if let Event::Confirmed { count, holders, .. } = &entry.event {
            roll.note(*count, holders);
        }
    }
    roll.update(cluster.engine(0), lane(), cluster.now());
    assert_eq!((roll.confirmed(), roll.members()), (3, Some(3)));
}

#[test]
fn a_job_that_publishes_and_stops_at_once_reaches_a_new_subscriber() {
    let mut cluster = cluster_of(routed(), 5);
    let job = cluster.add(NodeSpec::joining(0));
    subscribe(&mut cluster, 3, TOPIC);
    publish(&mut cluster, job, "done");
    stop_cleanly(&mut cluster, [job]);
    assert_all_have(&cluster, [3], 1);
}

#[test]
fn an_exit_fails_only_if_someone_may_want_the_messages() {
    let mut cluster = cluster_of(routed(), 4);
    publish(&mut cluster, 1, "for no one");
    stop_cleanly(&mut cluster, [1]);
    cluster.partition([4]);
    let job = cluster.add(NodeSpec::joining(0));
    publish(&mut cluster, job, "for whom?");
    assert_eq!(stop(&mut cluster, [job])[0].messages, 1);
}

#[test]
fn a_subscriber_resumes_on_a_bystander_after_the_lane_has_emptied() {
    let mut cluster = cluster_of(routed(), 40);
    away_from(&mut cluster, 1);
    (0..3).for_each(|_| publish(&mut cluster, 39, "missed"));
    cluster.run_for(secs(90));
    assert_eq!(resume_on(&mut cluster, 2), [Some(0), Some(1), Some(2)]);
}

#[test]
fn a_subscriber_gets_a_gap_if_the_only_node_that_knew_of_a_message_has_gone() {
    let mut cluster = cluster_of(routed(), 4);
    away_from(&mut cluster, 1);
    publish(&mut cluster, 3, "lost");
    stop_cleanly(&mut cluster, [3]);
    let new = cluster.grow(1).start;
    assert_eq!(resume_on(&mut cluster, new), [None]);
}

#[test]
fn a_subscriber_that_was_listed_as_failed_while_a_publisher_came_and_went_gets_a_gap() {
    let mut cluster = cluster_of(routed(), 5);
    subscribe(&mut cluster, 1, TOPIC);
    cluster.freeze(1);
    cluster.run_for(secs(12));
    publish(&mut cluster, 3, "lost");
    stop_cleanly(&mut cluster, [3]);
    cluster.thaw(1);
    cluster.wait_for("a gap", secs(10), |it| !it.history(1).gaps().is_empty());
    cluster.run_for(secs(90));
    assert_eq!(cluster.history(1).gaps().len(), 1);
}

#[test]
fn bystanders_that_were_cut_off_from_a_lane_cause_no_gap() {
    let mut cluster = cluster_of(routed(), 7);
    away_from(&mut cluster, 4);
    subscribe(&mut cluster, 1, TOPIC);
    publish(&mut cluster, 0, "safe");
    cluster.run_for(secs(1));
    cluster.partition(4..7);
    cluster.run_for(secs(12));
    cluster.heal();
    cluster.run_for(secs(15));
    assert_all_have(&cluster, [1], 1);
    assert_eq!(resume_on(&mut cluster, 5), [Some(0)]);
}

#[test]
fn a_subscriber_gets_gaps_while_a_publisher_lacks_a_narrower_route() {
    let mut cluster = cluster_of(routed(), 3);
    let stack = Some(with_routes(&["video.1*", "video.*"]).into());
    let split = cluster.add(NodeSpec { stack, ..NodeSpec::joining(0) });
    subscribe(&mut cluster, split, TOPIC);
    publish(&mut cluster, 2, "on the wider route");
    cluster.wait_for("a gap", secs(1), |it| !it.history(split).gaps().is_empty());
}

#[test]
fn members_that_lack_the_rule_are_listed_and_their_subscribers_get_gaps() {
    let mut cluster = cluster_of(routed(), 8);
    let plain = NodeSpec { stack: Some(default_stack().into()), ..NodeSpec::joining(0) };
    let (wanting, old) = (cluster.add(plain), cluster.add(released(0)));
    cluster.run_for(secs(4));
    let disagreeing = |cluster: &Cluster, node| {
        let found = cluster.engine(node).route_disagreements(cluster.now());
        let mut nodes = Vec::from_iter(found.iter().map(|it| rumorwire_sim::node_of(it.peer)));
        nodes.sort_unstable();
        nodes
    };
    assert_eq!(disagreeing(&cluster, 5), [wanting, old]);
    assert_eq!(disagreeing(&cluster, wanting), Vec::from_iter(0..8));

    subscribe(&mut cluster, 1, TOPIC);
    publish(&mut cluster, 2, "routed");
    cluster.run_for(secs(1));
    assert_all_have(&cluster, [1], 1);
    assert_eq!(cluster.history(wanting).gaps(), [&Gap::on(&Pattern::glob("video.*"))]);
    assert_eq!(Vec::from_iter(cluster.history(old).gaps().iter().map(|it| it.missed)), [Some(1)]);
    cluster.run_for(secs(30));
    let gaps = cluster.history(wanting).gaps().len();
    cluster.run_for(secs(30));
    assert_eq!(cluster.history(wanting).gaps().len(), gaps, "no one has published since");
}

#[test]
fn two_nodes_that_only_dial_out_say_so_until_a_third_links_them() {
    let mut cluster = cluster_of(routed(), 1);
    [1, 2].into_iter().for_each(|node| cluster.wall(node, Firewall::Drops));
    cluster.grow(2);
    subscribe(&mut cluster, 1, TOPIC);
    subscribe(&mut cluster, 2, TOPIC);
    publish(&mut cluster, 2, "stuck");
    cluster.run_for(secs(6));
    assert_eq!(cluster.engine(1).stranded_routes(cluster.now()).count(), 1);
    subscribe(&mut cluster, 0, TOPIC);
    cluster.wait_for("the message", secs(5), |it| it.history(1).delivered == 1);
    assert_eq!(cluster.engine(1).stranded_routes(cluster.now()).count(), 0);
}

#[test]
fn a_lane_enters_each_zone_once() {
    let mut cluster = cluster_of(routed(), 0);
    cluster.grow_with(30, |node| NodeSpec { zone: Some(node as u16 % 3), ..NodeSpec::joining(0) });
    (0..20).for_each(|node| subscribe(&mut cluster, node, TOPIC));
    cluster.run_for(secs(4));
    cluster.start_load(25, Load::paced(100, 256, millis(20)).on(TOPIC));
    cluster.run_for(secs(4));
    assert_all_have(&cluster, 0..20, 100);
    let crossings = cluster.traffic().across_zones(lane()).payloads;
    assert!((200..=250).contains(&crossings), "{crossings}");
}
