//! A panic stops the node. No call can cause one, so these tests plant it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rumorwire_core::store::{Section, Store, Write};

use crate::{Builder, Node, Result};

async fn within<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(30), future).await.unwrap()
}

async fn ready(builder: Builder) -> Node {
    let node = builder.start().await.unwrap();
    within(node.shared().until(|state| state.store(Section::Main).is_ready().then_some(())))
        .await
        .unwrap();
    node
}

/// Panics under the lock, with a write made and queued for the peers.
fn panic_halfway(node: &Node) {
    let halfway = |state: &mut super::State| {
        state.with_store(Section::Main, |store, cx| {
            store.write(Write::set(b"half", b"1", None), cx).unwrap()
        });
        state.with_store(Section::Main, Store::flush);
        panic!("planted {}", "bug");
    };
    assert!(catch_unwind(AssertUnwindSafe(|| node.shared().with(halfway))).is_err());
}

#[track_caller]
fn assert_names_the_cause<T: std::fmt::Debug>(outcome: Result<T>) {
    let error = outcome.unwrap_err();
    assert!(error.to_string().contains("planted bug"), "{error}");
}

#[tokio::test]
async fn a_panic_under_the_lock_wakes_all_who_wait_and_reaches_no_peer() {
    let peer = ready(Node::builder()).await;
    let node = ready(Node::builder().join(peer.local_addr())).await;
    let mut messages = node.subscribe("*").await.unwrap();
    let mut changes = node.store().watch_changes("other").await.unwrap();
    let mut members = node.watch_members().skip_snapshot();
    let waiter = node.clone();
    let waiters = [
        tokio::spawn(async move { while messages.next().await.is_some() {} }),
        tokio::spawn(async move { while changes.next().await.is_some() {} }),
        tokio::spawn(async move { while members.next().await.is_some() {} }),
        tokio::spawn(async move { assert_names_the_cause(waiter.stopped().await) }),
    ];
    node.store().set("before", "1").await.unwrap();
    tokio::task::yield_now().await;

    panic_halfway(&node);
    assert_names_the_cause(node.publish("topic", "1").await);
    assert_names_the_cause(node.store().get("half").await);
    assert_names_the_cause(node.store().set("later", "1").await);
    assert_names_the_cause(node.shutdown().await);
    for waiter in waiters {
        within(waiter).await.unwrap();
    }
    within(peer.shared().until(|it| it.engine().neighbors().is_empty().then_some(())))
        .await
        .unwrap();
    assert_eq!(peer.store().get("half").await.unwrap(), None);
}

#[tokio::test]
async fn a_panic_in_a_task_stops_the_node() {
    let node = ready(Node::builder()).await;
    node.shared().spawn(|_| async { panic!("planted bug") });
    assert_names_the_cause(within(node.stopped()).await);
}

#[tokio::test]
async fn a_call_that_meets_the_panic_gets_an_error() {
    let node = ready(Node::builder()).await;
    assert_names_the_cause(node.shared().while_running(|_| panic!("planted bug")));
    assert_names_the_cause(node.stopped().await);
}

#[cfg(feature = "storage")]
#[tokio::test]
async fn nothing_is_saved_after_a_panic() {
    let directory = tempfile::tempdir().unwrap();
    let node = ready(Node::builder().data_dir(directory.path())).await;
    node.store().set("before", "1").await.unwrap();
    panic_halfway(&node);
    drop(node);

    let node = ready(Node::builder().data_dir(directory.path())).await;
    let entries = node.store().list("", None, 9).await.unwrap();
    assert!(entries.iter().map(|entry| &entry.key).eq(["before"]));
}
