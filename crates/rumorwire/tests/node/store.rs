//! The store, in memory.

use std::collections::BTreeMap;
use std::time::Duration;

use rumorwire::{Bytes, Change, Error, Node, Store, Watch};

use crate::support::{Forwarder, cluster, eventually, joined, within};

/// Waits until the node has this value.
pub async fn until_it_has(node: &Node, key: &str, value: Option<&str>) {
    let mut changes = node.store().watch_changes(key).await.unwrap();
    loop {
        let held = node.store().get(key).await;
        if held.is_ok_and(|held| held.as_deref() == value.map(str::as_bytes)) {
            return;
        }
        if node.store().is_ready() {
            within(&format!("{key} on {}", node.name()), changes.next()).await.unwrap();
        }
    }
}

async fn change(watch: &mut Watch) -> Change {
    within("a change", watch.next()).await.unwrap()
}

#[tokio::test]
async fn any_node_writes_and_all_read_with_the_roster_on_or_off() {
    for roster in [true, false] {
        let seed = joined(Node::builder().roster(roster)).await;
        seed.store().set("early", "1").await.unwrap();
        let node = joined(Node::builder().roster(roster).join(seed.local_addr())).await;
        until_it_has(&node, "early", Some("1")).await;

        assert!(node.store().delete("early").await.unwrap());
        assert!(!node.store().delete("early").await.unwrap());
        node.store().set([0, 255], []).await.unwrap();
        node.store().set("late", "2").await.unwrap();
        until_it_has(&seed, "late", Some("2")).await;
        until_it_has(&seed, "early", None).await;
        eventually("the binary key", || seed.store().stats().keys == 2).await;
        assert_eq!(seed.store().get([0, 255]).await.unwrap(), Some(Bytes::new()));
    }
}

#[tokio::test]
async fn a_write_just_before_a_clean_exit_survives_it() {
    let nodes = cluster(2, Node::builder()).await;
    for number in 0..3000 {
        nodes[1].store().set(format!("key{number}"), [0; 1000]).await.unwrap();
    }
    nodes[1].shutdown().await.unwrap();
    assert_eq!(nodes[0].store().stats().keys, 3000);
    assert!(matches!(nodes[1].store().set("key", "late").await, Err(Error::Stopped)));
    assert!(matches!(nodes[1].store().get("key0").await, Err(Error::Stopped)));
}

#[tokio::test]
async fn a_listing_pages_through_a_prefix_in_order() {
    let store = joined(Node::builder()).await.store();
    let keys: Vec<String> = (0..700).map(|number| format!("b/{number:03}")).collect();
    let mut batch = store.batch();
    batch.set("a", "").set("b", "").set("c", "").set("b/gone", "").delete("b/gone");
    keys.iter().rev().for_each(|key| _ = batch.set(key, ""));
    assert!(batch.commit().await.into_iter().all(|outcome| outcome.unwrap()));

    let list = async |after: Option<&str>, limit| -> Vec<Bytes> {
        let entries = store.list("b/", after.map(str::as_bytes), limit).await.unwrap();
        entries.into_iter().map(|entry| entry.key).collect()
    };
    assert_eq!(list(None, usize::MAX).await, keys);
    assert_eq!(list(Some("a"), 256).await, keys[..256]);
    assert_eq!(list(Some("b/099"), 300).await, keys[100..400]);
    assert!(list(Some("b/699"), 1).await.is_empty() && list(None, 0).await.is_empty());
}

#[tokio::test]
async fn a_watch_tells_of_each_kind_of_change_and_ends_with_the_node() {
    let nodes = cluster(2, Node::builder()).await;
    let store = nodes[0].store();
    store.set_with_ttl("w/old", "1", Duration::MAX).await.unwrap();
    until_it_has(&nodes[1], "w/old", Some("1")).await;
    let mut watch = nodes[1].store().watch("w/").await.unwrap();
    assert!(matches!(change(&mut watch).await, Change::Set(it) if it.expires_in.is_some()));
    assert_eq!(change(&mut watch).await, Change::Synced);
    assert_eq!(watch.try_next(), None);

    store.set("other", "1").await.unwrap();
    assert!(store.expire("w/old", None).await.unwrap());
    assert!(matches!(change(&mut watch).await, Change::Set(it) if it.expires_in.is_none()));
    store.delete("w/old").await.unwrap();
    assert_eq!(change(&mut watch).await, Change::Deleted("w/old".into()));
    nodes[1].store().set_with_ttl("w/brief", "2", Duration::from_millis(20)).await.unwrap();
    assert!(matches!(change(&mut watch).await, Change::Set(it) if it.value == "2"));
    assert_eq!(change(&mut watch).await, Change::Expired("w/brief".into()));

    let end = tokio::spawn(async move { watch.next().await });
    nodes[1].shutdown().await.unwrap();
    assert_eq!(within("the end", end).await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_that_start_during_writes_miss_nothing() {
    const KEYS: u32 = 1500;
    let nodes = cluster(2, Node::builder()).await;
    let mut watchers = Vec::new();
    for number in 0..4 * KEYS {
        let store = nodes[0].store();
        store.set((number % KEYS).to_be_bytes(), (number / KEYS).to_be_bytes()).await.unwrap();
        if number % 1000 == 999 {
            let mut watch = store.watch("").await.unwrap();
            watchers.push(tokio::spawn(async move {
                let (mut rounds, mut finished) = (BTreeMap::new(), 0);
                while finished < KEYS {
                    let Change::Set(entry) = change(&mut watch).await else { continue };
                    let round = entry.value[3];
                    assert!(rounds.insert(entry.key, round).is_none_or(|last| last + 1 == round));
                    finished += u32::from(round == 3);
                }
            }));
        }
    }
    for watcher in watchers {
        watcher.await.unwrap();
    }
}

#[tokio::test]
async fn what_is_over_a_limit_is_refused_and_the_rest_of_its_batch_goes_on() {
    let store = joined(Node::builder().max_message(1000).max_store_bytes(18_000)).await.store();
    let mut batch = store.batch();
    batch.set([0; Store::MAX_KEY_BYTES], [0; 1000]).set([0; Store::MAX_KEY_BYTES + 1], "");
    batch.set("a", [0; 1001]).set("b", [0; 1000]).set("c", "fits");
    let outcomes = batch.commit().await;
    assert!(
        matches!(
            outcomes[..],
            [
                Ok(true),
                Err(Error::TooLarge { what: "key", .. }),
                Err(Error::TooLarge { what: "value", .. }),
                Err(Error::StoreFull { limit: 18_000, .. }),
                Ok(true),
            ]
        ),
        "{outcomes:?}"
    );
}

#[tokio::test]
async fn a_node_that_has_not_loaded_the_store_takes_writes_but_answers_no_reads() {
    let (seed, gate) = (joined(Node::builder()).await, Forwarder::start().await);
    seed.store().set("key", "1").await.unwrap();
    let node = Node::builder().join(gate.addr).start().await.unwrap();
    let store = node.store();
    let outcomes = tokio::join!(store.get("key"), store.delete("key"), store.set("early", "2"));
    assert!(matches!(outcomes, (Err(Error::Loading), Err(Error::Loading), Ok(()))), "{outcomes:?}");
    gate.lead_to(&seed);
    until_it_has(&node, "key", Some("1")).await;
    until_it_has(&seed, "early", Some("2")).await;
}

#[tokio::test]
async fn settings_of_the_store_that_cannot_work_are_refused() {
    for (builder, cause) in [
        (Node::builder().tombstone_time(Duration::ZERO), "tombstone time"),
        (Node::builder().set("store-direction", "sideways"), "push-pull, push, pull"),
    ] {
        let error = builder.start().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let endless = Node::builder().tombstone_time(Duration::MAX).dormant_time(Duration::MAX);
    let nodes = cluster(2, endless).await;
    nodes[0].store().delete("key").await.unwrap();
    eventually("the certificate", || nodes[1].store().stats().certificates == 1).await;
}

#[tokio::test]
async fn many_keys_are_read_at_once_and_listed_with_their_latest_values() {
    let node = joined(Node::builder()).await;
    let store = node.store().database(3).unwrap();
    // Short keys and long ones are indexed differently.
    let keys = Vec::from_iter((0..600).map(|nth| format!("{nth:03}{}", "k".repeat(nth % 100))));
    for value in ["old", "new"] {
        for key in keys.iter().step_by(2) {
            store.set(key, value).await.unwrap();
        }
    }
    let expected = (0..600).map(|nth| (nth % 2 == 0).then(|| Bytes::from("new")));
    assert_eq!(store.get_many(&keys).await.unwrap(), Vec::from_iter(expected));
    assert_eq!(node.store().get_many(&keys[..1]).await.unwrap(), [None]);
    let listed = store.list("", None, 1000).await.unwrap();
    assert!(listed.iter().map(|it| &it.key).eq(keys.iter().step_by(2)));
    assert!(listed.iter().all(|it| it.value == "new"));
}
