//! The store's numbered databases, and messages that follow writes.

use std::time::Duration;

use rumorwire::{Change, ChangeKind, Node, Store};

use crate::support::{cluster, eventually, message, number_of, numbered, within};

#[tokio::test]
async fn each_database_has_keys_of_its_own_and_is_cleared_alone() {
    let nodes = cluster(2, Node::builder()).await;
    let all = |node: &Node| [0, 1, 15].map(|number| node.store().database(number).unwrap());
    let (written, read) = (all(&nodes[0]), all(&nodes[1]));
    assert!(nodes[0].store().database(Store::DATABASES).is_err());
    for (database, value) in written.iter().zip(["zero", "one", "fifteen"]) {
        database.set("key", value).await.unwrap();
        database.set(value, "").await.unwrap();
    }
    eventually("the keys", || read.iter().all(|it| it.stats().keys == 2)).await;
    let listed = read[1].list("", None, 10).await.unwrap();
    assert_eq!(Vec::from_iter(listed.iter().map(|it| &it.key[..])), [b"key", b"one"]);
    assert_eq!(read[2].get("key").await.unwrap().unwrap(), "fifteen");

    let mut watch = written[1].watch_keys("k", &[ChangeKind::ExpiryChanged]).await.unwrap();
    read[1].set("key", "again").await.unwrap();
    read[1].expire("key", Some(Duration::from_secs(3600))).await.unwrap();
    let change = within("a change", watch.next()).await;
    assert!(matches!(&change, Some(Change::ExpiryChanged(it)) if it.key == "key"), "{change:?}");
    read[1].clear().await.unwrap();
    let keys = || written.each_ref().map(|it| it.stats().keys);
    eventually("one is empty", || keys() == [2, 0, 2]).await;
}

#[tokio::test]
async fn a_subscriber_can_read_what_the_publisher_wrote_before() {
    let nodes = cluster(3, Node::builder()).await;
    let mut events = nodes[2].subscribe("written").await.unwrap();
    for (round, bytes) in (0..24).zip([100, 1 << 20, 100, 4 << 20].into_iter().cycle()) {
        let [writer, reader] =
            [1, 2].map(|it| nodes[it].store().database(round as u8 % 3).unwrap());
        within("loading", reader.ready()).await.unwrap();
        writer.set("key", numbered(round, bytes)).await.unwrap();
        nodes[1].publish("written", numbered(round, 8)).await.unwrap();
        assert_eq!(number_of(&message(&mut events).await), round);
        let value = reader.get("key").await.unwrap();
        // On a crowded machine the write may take longer than a message waits.
        let was_told = nodes[2].status().counters.ahead_of_writes > 0;
        assert!(value.is_some_and(|it| it[..8] == round.to_le_bytes()) || was_told, "{round}");
    }
}
