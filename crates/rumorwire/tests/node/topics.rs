//! Who subscribes to what, and the sharded topics.

use rumorwire::{Node, Pattern, Subscription};

use crate::support::{cluster, eventually, joined, message};

#[tokio::test]
async fn subscriptions_count_on_every_node_until_they_or_their_node_end() {
    let nodes = cluster(3, Node::builder()).await;
    let (topics, exact) = (nodes[0].topics(), Pattern::exact("orders.new"));
    let first = nodes[1].subscribe(exact.clone()).await.unwrap();
    let _second = nodes[2].subscribe(exact.clone()).await.unwrap();
    let _glob = nodes[2].subscribe("orders.*").await.unwrap();
    assert_eq!(nodes[2].topics().local().receivers("orders.new"), 2);
    eventually("all are counted", || topics.receivers("orders.new") == 3).await;
    assert_eq!((topics.subscribers(&exact), topics.receivers("orders.old")), (2, 1));
    assert_eq!((topics.stats().topics, topics.stats().globs), (1, 1));
    assert_eq!(topics.publish("orders.new", "").await.unwrap(), 3);
    assert_eq!((topics.clone().local().receivers("orders.new"), topics.shortfall()), (0, None));

    let late = joined(Node::builder().join(nodes[0].local_addr())).await;
    eventually("it has loaded", || late.topics().receivers("orders.new") == 3).await;
    let (mut listing, mut listed) = (late.topics().list(), Vec::new());
    while let Some(audience) = listing.next().await {
        listed.push((audience.pattern.is_glob(), Vec::from_iter(audience.nodes.into_keys())));
    }
    listed.sort();
    assert_eq!(listed, [(false, vec!["n1".into(), "n2".into()]), (true, vec!["n2".into()])]);

    drop(first);
    eventually("one has ended", || topics.receivers("orders.new") == 2).await;
    nodes[2].shutdown().await.unwrap();
    eventually("its node has left", || topics.stats() == Default::default()).await;
}

#[tokio::test]
async fn sharded_topics_and_ordinary_ones_never_meet() {
    let nodes = cluster(2, Node::builder()).await;
    let mut ordinary = nodes[1].subscribe("*").await.unwrap();
    let mut sharded = nodes[1].sharded_topics().subscribe("*").await.unwrap();
    for round in ["1", "2"] {
        nodes[0].sharded_topics().publish("room", format!("sharded {round}")).await.unwrap();
        assert_eq!(message(&mut sharded).await.payload(), format!("sharded {round}").as_bytes());
        nodes[0].publish("room", round).await.unwrap();
        assert_eq!(message(&mut ordinary).await.payload(), round.as_bytes());
    }
    drop(ordinary);
    let counts = || [nodes[0].topics(), nodes[0].sharded_topics()].map(|it| it.receivers("room"));
    eventually("each is counted apart", || counts() == [0, 1]).await;
}

#[tokio::test]
async fn past_the_tables_limit_a_subscription_works_and_the_status_warns() {
    let nodes = cluster(2, Node::builder().max_subscription_bytes(64 << 10)).await;
    let mut subscriptions = Vec::new();
    for room in 0..1000 {
        subscriptions.push(nodes[1].subscribe(Pattern::exact(format!("{room}"))).await.unwrap());
    }
    let warns = || nodes[0].status().warnings.iter().any(|it| it.contains("counts are too low"));
    eventually("the warning", warns).await;
    assert!(nodes[0].topics().stats().topics < 1000 && nodes[0].topics().shortfall().is_some());
    nodes[0].publish("999", "heard").await.unwrap();
    assert_eq!(message(&mut subscriptions[999]).await.payload(), &b"heard"[..]);
}

#[tokio::test]
async fn a_subscriber_of_a_few_among_many_topics_can_drop_one_or_resume_within_a_batch() {
    let node = joined(Node::builder()).await;
    let wanted = ["room 3", "room 5", "room 8"];
    let builder = || wanted.into_iter().fold(node.subscription(), |it, topic| it.pattern(topic));
    let mut rooms = builder().resumable().start().await.unwrap();
    for nth in 0..30 {
        node.publish(format!("room {}", nth % 10), nth.to_string()).await.unwrap();
    }
    let payloads = async |events: &mut Subscription, count| {
        let mut all = Vec::new();
        for _ in 0..count {
            all.push(String::from_utf8(message(events).await.payload().into()).unwrap());
        }
        all.join(" ")
    };
    assert_eq!(payloads(&mut rooms, 2).await, "3 5");
    let mut resumed = builder().resume(rooms.cursor().unwrap()).start().await.unwrap();
    rooms.remove(&"room 8".into());
    assert_eq!(payloads(&mut rooms, 4).await, "13 15 23 25");
    assert!(rooms.try_next().is_none());
    assert_eq!(payloads(&mut resumed, 7).await, "8 13 15 18 23 25 28");
}
