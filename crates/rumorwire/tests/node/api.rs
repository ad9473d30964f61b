//! What programs rely on beyond the signatures: futures that can be sent and dropped.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use rumorwire::{ClusterKey, Error, Node};

use crate::support::*;

/// Polls a future once, and drops it. Returns whether it was still waiting.
fn abandon(future: impl Future + Send) -> bool {
    pin!(future).poll(&mut Context::from_waker(Waker::noop())).is_pending()
}

#[tokio::test]
async fn every_future_can_be_sent_and_dropped_and_the_node_goes_on() {
    let nodes = cluster(2, Node::builder().key(ClusterKey::generate())).await;
    let (node, store, keys) = (&nodes[0], nodes[0].store(), nodes[0].keys());
    let mut events = node.subscribe("t").await.unwrap();
    let mut changes = store.watch_changes("late").await.unwrap();
    let mut members = node.watch_members().skip_snapshot();
    // More rounds than there can be searches at once.
    for _ in 0..300 {
        assert!(abandon(events.next()) && abandon(changes.next()) && abandon(members.next()));
        assert!(abandon(node.find("no", "one", DEADLINE)) && abandon(node.stopped()));
        assert!(abandon(node.publish_confirmed("other", "", DEADLINE)));
        assert!(abandon(node.overlay(DEADLINE)) && abandon(keys.list()));
        tokio::task::yield_now().await;
    }
    abandon(Node::builder().start());
    abandon(node.joined());
    abandon(node.subscribe("t"));
    abandon(store.get("k"));
    abandon(store.list("", None, 1));
    abandon(store.watch(""));
    abandon(store.set_with_ttl("k", "v", DEADLINE));
    abandon(store.batch().set("k", "v").delete("k").commit());
    abandon(keys.use_key("none"));
    abandon(keys.remove("none"));
    assert!(abandon(keys.install(ClusterKey::generate())));

    assert_eq!(node.status().subscribers, 1);
    assert!(keys.list().await.unwrap().keys.iter().map(|key| key.trusted_by.len()).eq([2, 2]));
    nodes[1].set_tag("role", "db").unwrap();
    assert!(node.find("role", "db", DEADLINE).await.unwrap().is_some());
    assert_eq!(within("the tag", members.next()).await.unwrap().tags["role"], "db");
    nodes[1].publish("t", "late").await.unwrap();
    assert_eq!(message(&mut events).await.payload(), b"late");
    nodes[1].store().set("late", "").await.unwrap();
    within("the write", changes.next()).await.unwrap();

    assert!(abandon(node.shutdown()));
    within("the end", node.stopped()).await.unwrap();
}

#[tokio::test]
async fn a_publish_that_is_dropped_while_it_waits_publishes_nothing() {
    let node = joined(Node::builder().max_message(16 << 10).retention_bytes(64 << 10)).await;
    let mut events = node.subscribe("t").await.unwrap();
    let mut published = 0;
    while node.status().waiting_for.is_none() {
        published += u64::from(!abandon(node.publish("t", numbered(published, 1024))));
    }
    assert_eq!(node.status().waiting_publishers, 0);
    for number in 0..published {
        assert_eq!(number_of(&message(&mut events).await), number);
    }
    assert!(events.try_next().is_none());
}

#[test]
fn a_node_stops_with_its_runtime_and_says_so() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let node = runtime().block_on(Node::builder().start()).unwrap();
    runtime().block_on(async {
        assert!(matches!(node.publish("t", "lost").await, Err(Error::Stopped)));
        assert!(matches!(within("the end", node.shutdown()).await, Err(Error::Stopped)));
    });
}

#[tokio::test]
async fn the_largest_numbers_mean_no_limit() {
    let builder = Node::builder().retention_bytes(u64::MAX).retention_time(Duration::MAX);
    let nodes = cluster(3, builder.max_store_bytes(u64::MAX)).await;
    let mut events = nodes[1].subscribe("t").await.unwrap();
    for number in 0..100 {
        let sent = nodes[0].publish_confirmed("t", numbered(number, 64 << 10), Duration::MAX);
        assert!(within("the confirmation", sent).await.unwrap().is_complete());
        assert_eq!(number_of(&message(&mut events).await), number);
    }
    assert_eq!(nodes[0].overlay(Duration::MAX).await.unwrap().len(), 3);
    nodes[0].store().set_with_ttl("k", "v", Duration::MAX).await.unwrap();
    nodes[0].shutdown().await.unwrap();
}

#[tokio::test]
async fn the_simulators_memberships_are_known_but_refused() {
    let with = |membership| Node::builder().bind(([127, 0, 0, 1], 0).into()).membership(membership);
    for (builder, reason) in [
        (with("swim"), "known: hyparview, cyclon, scamp, full, ring, star"),
        (with("star"), "only in the simulator"),
        (with("full").set("spatial", 2), "for the simulator"),
    ] {
        let error = builder.start().await.expect_err(reason).to_string();
        assert!(error.contains(reason), "{reason:?} is not in {error:?}");
    }
}
