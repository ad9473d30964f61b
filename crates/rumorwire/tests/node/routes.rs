//! Topics that go only to their subscribers.

use rumorwire::{Builder, Error, Event, Node, Route, TopicRule};

use crate::support::{DEADLINE, cluster, joined, message, number_of, numbered, within};

fn route(pattern: &str, protocol: &str) -> TopicRule {
    TopicRule::new(pattern, protocol).route(Route::Subscribers)
}

fn routed() -> Builder {
    Node::builder().topic(route("video.*", "plumtree"))
}

#[tokio::test]
async fn a_message_right_after_a_remote_subscription_arrives_and_passes_bystanders_by() {
    let rules = (0..32).map(|lane| route(&format!("lane{lane}.*"), "plumtree"));
    let nodes = cluster(4, rules.fold(Node::builder(), Builder::topic)).await;
    for lane in 0..32 {
        let (topic, publisher) = (format!("lane{lane}.frames"), &nodes[lane % 2]);
        let mut frames = nodes[2].subscribe(&*topic).await.unwrap();
        publisher.publish(&topic, numbered(lane as u64, 100_000)).await.unwrap();
        assert_eq!(number_of(&message(&mut frames).await), lane as u64);
    }
    let bystander = nodes[3].status().counters;
    assert!(bystander.delivered == 0 && bystander.bytes_received < 100_000, "{bystander:?}");
}

#[tokio::test]
async fn a_lossy_subscription_joins_only_the_lanes_that_it_names_unless_it_is_routed() {
    let nodes = cluster(5, routed()).await;
    let lossy = |node: usize, pattern: &str| nodes[node].subscription().pattern(pattern).lossy();
    let mut tail = lossy(1, "*").start().await.unwrap();
    let mut joining = [
        lossy(2, "video.1").start().await.unwrap(),
        lossy(3, "*").routed().start().await.unwrap(),
        nodes[4].subscribe("*").await.unwrap(),
    ];
    nodes[0].publish("video.1", "frame").await.unwrap();
    for subscription in &mut joining {
        assert_eq!(message(subscription).await.payload(), b"frame");
    }
    let confirmation = nodes[0].publish_confirmed("video.1", "frame", DEADLINE).await.unwrap();
    assert!(confirmation.is_complete() && confirmation.members <= Some(4), "{confirmation:?}");
    nodes[0].publish("chat", "hello").await.unwrap();
    assert_eq!(message(&mut tail).await.payload(), b"hello");
}

#[tokio::test]
async fn a_subscription_resumes_on_a_node_that_was_not_in_the_lane() {
    let nodes = cluster(3, routed()).await;
    let mut first = nodes[1].subscription().pattern("video.*").resumable().start().await.unwrap();
    nodes[0].publish("video.1", numbered(0, 8)).await.unwrap();
    assert_eq!(number_of(&message(&mut first).await), 0);
    let cursor = first.cursor().unwrap();
    drop(first);
    nodes[0].publish("video.1", numbered(1, 8)).await.unwrap();

    let mut second =
        nodes[2].subscription().pattern("video.*").resume(cursor).start().await.unwrap();
    nodes[0].publish("video.1", numbered(2, 8)).await.unwrap();
    for number in [1, 2] {
        assert_eq!(number_of(&message(&mut second).await), number);
    }
}

#[tokio::test]
async fn reading_on_from_before_the_node_left_a_lane_starts_with_a_gap() {
    let nodes = cluster(2, routed()).await;
    let mut first = nodes[1].subscribe("*").await.unwrap();
    nodes[0].publish("video.1", "read").await.unwrap();
    message(&mut first).await;
    let position = first.position();
    drop(first);
    let mut tail = nodes[1].subscription().pattern("*").lossy().start().await.unwrap();
    let after = |pattern| nodes[1].subscription().pattern(pattern).after(position).start();
    let members =
        async || nodes[0].publish_confirmed("video.1", "", DEADLINE).await.unwrap().members;
    within("the node to leave the lane", async { while members().await != Some(1) {} }).await;

    let (mut frames, mut chat) = (after("video.2").await.unwrap(), after("chat").await.unwrap());
    assert!(matches!(within("a gap", frames.next()).await, Some(Event::Gap(_))));
    nodes[0].publish("chat", "hello").await.unwrap();
    assert_eq!(message(&mut chat).await.payload(), b"hello");
    while message(&mut tail).await.payload() != b"hello" {}
}

#[tokio::test]
async fn a_node_without_the_rule_is_named_and_gives_its_subscribers_a_gap() {
    let publisher = joined(routed().name("routed")).await;
    let plain = joined(Node::builder().name("plain").join(publisher.local_addr())).await;
    let mut frames = plain.subscription().pattern("video.1").lossy().start().await.unwrap();
    let mut chat = plain.subscribe("chat").await.unwrap();
    publisher.publish("video.1", "frame").await.unwrap();
    assert!(matches!(within("a gap", frames.next()).await, Some(Event::Gap(_))));
    publisher.publish("chat", "hello").await.unwrap();
    assert_eq!(message(&mut chat).await.payload(), b"hello");
    let [text] = &publisher.status().disagreements[..] else { panic!("not one disagreement") };
    assert!(text.starts_with("plain disagrees about `video.*`"), "{text}");
}

#[tokio::test]
async fn a_route_that_cannot_work_is_refused() {
    for (builder, reason) in [
        (routed().roster(false), "roster, which is off"),
        (Node::builder().topic(route("video.*", "gossip")), "not `gossip`"),
        (Node::builder().topic(route("video.*", "chain").group(["a"])), "not `chain`"),
        (Node::builder().topic(route("video.*", "plumtree").set("repair", "off")), "`repair=on`"),
        (routed().topic(TopicRule::new("video.*", "flood")), "an earlier rule"),
    ] {
        let Err(Error::Settings(text)) = builder.start().await else { panic!("{reason}") };
        assert!(text.starts_with("topic rule `video.*`") && text.contains(reason), "{text}");
    }
}
