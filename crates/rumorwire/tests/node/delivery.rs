//! Every message, once and in order, or a notice.

use rumorwire::{Error, Event, Node, Pattern};

use crate::support::*;

#[tokio::test]
async fn every_node_gets_every_message_once_and_in_its_publishers_order() {
    let nodes = cluster(8, Node::builder()).await;
    let mut subscriptions = Vec::new();
    for node in &nodes {
        subscriptions.push(node.subscribe("t").await.unwrap());
    }
    for number in 0..500 {
        for node in &nodes {
            node.publish("t", numbered(number, 100)).await.unwrap();
        }
    }
    for events in &mut subscriptions {
        let mut next = [0; 8];
        for _ in 0..8 * 500 {
            let message = message(events).await;
            let origin: usize = message.origin()[1..].parse().unwrap();
            assert_eq!(number_of(&message), next[origin]);
            next[origin] += 1;
        }
        assert!(events.try_next().is_none());
    }
}

#[tokio::test]
async fn equal_and_empty_payloads_are_separate_messages_with_one_id_everywhere() {
    let nodes = cluster(2, Node::builder()).await;
    let mut events = nodes[1].subscribe(Pattern::exact(b"\xff*")).await.unwrap();
    let mut ids = Vec::new();
    for payload in [&b"same"[..], b"same", b"", b"\0\r\n\xff"] {
        nodes[0].publish(b"\xffother", "unwanted").await.unwrap();
        let id = nodes[0].publish(b"\xff*", payload).await.unwrap();
        let message = message(&mut events).await;
        assert_eq!((message.id(), message.payload()), (id, payload));
        assert!(!ids.contains(&id));
        ids.push(id);
    }
}

#[tokio::test]
async fn start_join_publish_and_shut_down_needs_no_sleep() {
    let seed = joined(Node::builder()).await;
    let mut events = seed.subscribe("*").await.unwrap();
    for round in 0..20 {
        let visitor = joined(Node::builder().join(seed.local_addr())).await;
        visitor.publish("t", numbered(round, 8)).await.unwrap();
        visitor.shutdown().await.unwrap();
        assert_eq!(number_of(&message(&mut events).await), round);
    }
}

#[tokio::test]
async fn a_new_node_delivers_nothing_from_before_its_start() {
    let seed = joined(Node::builder()).await;
    seed.publish("t", "before").await.unwrap();
    let late = Node::builder().join(seed.local_addr()).start().await.unwrap();
    let mut events = late.subscribe("t").await.unwrap();
    within("joining", late.joined()).await.unwrap();
    seed.publish("t", "after").await.unwrap();
    assert_eq!(message(&mut events).await.payload(), b"after");
}

#[tokio::test]
async fn the_limit_is_delivered_and_one_byte_more_is_refused() {
    let large = joined(Node::builder()).await;
    let small = Node::builder().max_message(1000).retention_bytes(64 << 10);
    let relay = joined(small.join(large.local_addr())).await;
    let mut events = relay.subscribe("t").await.unwrap();

    let limit = large.max_message();
    let refusal = large.publish("t", vec![0; limit + 1]).await.unwrap_err();
    assert!(matches!(refusal, Error::TooLarge { size, .. } if size == limit + 1), "{refusal}");
    assert!(relay.publish("t", [0; 1001]).await.is_err());

    let payload: Vec<u8> = (0..limit).map(|at| (at % 251) as u8).collect();
    large.publish("t", &payload).await.unwrap();
    assert!(message(&mut events).await.payload() == payload);
    large.publish("t", "later").await.unwrap();
    assert_eq!(message(&mut events).await.payload(), b"later");
}

#[tokio::test]
async fn a_subscription_resumes_without_loss_or_repeat() {
    let node = joined(Node::builder()).await;
    let mut first = node.subscribe("t").await.unwrap();
    for number in 0..10 {
        node.publish("t", numbered(number, 8)).await.unwrap();
    }
    for _ in 0..4 {
        message(&mut first).await;
    }
    let place = first.position().to_string().parse().unwrap();
    let mut second = node.subscription().pattern("t").after(place).start().await.unwrap();
    assert_eq!(number_of(&message(&mut second).await), 4);

    let other = joined(Node::builder()).await;
    let mut foreign = other.subscription().pattern("t").after(place).start().await.unwrap();
    assert!(matches!(foreign.try_next(), Some(Event::Gap(_))));
}

#[tokio::test]
async fn a_subscription_gives_what_is_left_and_ends_with_its_node() {
    let node = joined(Node::builder()).await;
    let mut events = node.subscribe("t").await.unwrap();
    node.publish("t", "last").await.unwrap();
    node.shutdown().await.unwrap();
    assert_eq!(message(&mut events).await.payload(), b"last");
    assert!(events.next().await.is_none());
    assert!(matches!(node.publish("t", "late").await, Err(Error::Stopped)));
}

#[tokio::test]
async fn a_shutdown_reports_messages_that_no_neighbour_took() {
    let nowhere = Forwarder::start().await;
    let node = Node::builder().join(nowhere.addr).start().await.unwrap();
    node.publish("t", "one").await.unwrap();
    node.publish("t", "two").await.unwrap();
    assert!(matches!(node.shutdown().await, Err(Error::Unsent { messages: 2, .. })));
}

#[tokio::test]
async fn a_confirmation_counts_every_member_or_as_many_as_it_could() {
    let mut nodes = cluster(9, Node::builder()).await;
    let all = nodes[3].publish_confirmed("t", "x", DEADLINE).await.unwrap();
    assert_eq!((all.confirmed, all.members, all.is_complete()), (9, Some(9), true));

    // Drops a node. The roster has no time to notice, so the node still counts as a member.
    nodes.pop();
    let short = std::time::Duration::from_millis(300);
    let some = nodes[3].publish_confirmed("t", "x", short).await.unwrap();
    assert!(some.members == Some(9) && some.confirmed <= 8 && !some.is_complete(), "{some:?}");
}

#[tokio::test]
async fn a_subscriber_that_does_not_wait_sees_all_that_its_node_has_published() {
    let node = joined(Node::builder()).await;
    let mut events = node.subscribe("t").await.unwrap();
    for number in 0..100 {
        node.publish("t", numbered(number, 8)).await.unwrap();
        let Some(Event::Message(message)) = events.try_next() else { panic!("{number} is late") };
        assert_eq!(number_of(&message), number);
    }
}
