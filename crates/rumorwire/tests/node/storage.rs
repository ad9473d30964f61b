//! The data directory.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rumorwire::{Builder, ClusterKey, Error, Node};
use tempfile::{TempDir, tempdir};

use crate::store::until_it_has;
use crate::support::{alive, eventually, joined, within};

const HOUR: Duration = Duration::from_secs(3600);

fn on(directory: &TempDir) -> Builder {
    Node::builder().name("durable").data_dir(directory.path().join("data"))
}

fn contents(directory: &TempDir) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory.path().join("data")).unwrap().map(|it| it.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

async fn assert_refused_untouched(directory: &TempDir, cause: &str) {
    let before = contents(directory);
    match on(directory).start().await {
        Err(Error::Storage(text)) => assert!(text.contains(cause), "{text}"),
        other => panic!("expected `{cause}`, got {other:?}"),
    }
    assert!(before == contents(directory), "the directory was changed");
}

#[tokio::test]
async fn values_expiries_and_deletions_outlast_a_restart() {
    let directory = tempdir().unwrap();
    let node = joined(on(&directory)).await;
    let mut batch = node.store().batch();
    batch.set("kept", "0").set("kept", "1").set("gone", "2").delete("gone").delete("gone");
    batch.set("lease", "3").expire("lease", Some(HOUR));
    let outcomes: Vec<bool> = batch.commit().await.into_iter().map(Result::unwrap).collect();
    assert_eq!(outcomes, [true, true, true, true, false, true, true]);
    drop((node, batch));

    let store = on(&directory).start().await.unwrap().store();
    assert!(store.is_ready());
    assert_eq!((store.stats().keys, store.stats().certificates), (2, 1));
    assert_eq!(store.get("kept").await.unwrap().unwrap(), "1");
    let left = store.entry("lease").await.unwrap().unwrap().expires_in.unwrap();
    assert!(HOUR / 2 < left && left < HOUR, "{left:?}");
}

#[tokio::test]
async fn numbered_databases_outlast_a_restart() {
    let directory = tempdir().unwrap();
    let node = joined(on(&directory)).await;
    for number in [0, 1, 2] {
        node.store().database(number).unwrap().set("key", [number]).await.unwrap();
    }
    node.store().database(1).unwrap().clear().await.unwrap();
    drop(node);

    let store = on(&directory).start().await.unwrap().store();
    for (number, expected) in [(0, Some(&[0][..])), (1, None), (2, Some(&[2]))] {
        assert_eq!(store.database(number).unwrap().get("key").await.unwrap().as_deref(), expected);
    }
}

#[tokio::test]
async fn a_node_restarted_without_seeds_finds_its_cluster_or_else_goes_on_alone() {
    let (directory, key) = (tempdir().unwrap(), ClusterKey::generate());
    let seed = joined(Node::builder().key(key.clone())).await;
    seed.store().set("before", "1").await.unwrap();
    let node = joined(on(&directory).key(key).join(seed.local_addr())).await;
    until_it_has(&node, "before", Some("1")).await;
    node.shutdown().await.unwrap();
    seed.store().set("meanwhile", "2").await.unwrap();

    let node = joined(on(&directory)).await;
    until_it_has(&node, "meanwhile", Some("2")).await;
    node.shutdown().await.unwrap();
    seed.shutdown().await.unwrap();

    let node = joined(on(&directory)).await;
    assert_eq!(node.store().list("", None, 10).await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_rotated_keyring_outranks_the_old_key_but_not_a_new_one() {
    let directory = tempdir().unwrap();
    let [old, rotated, chosen] = [(); 3].map(|()| ClusterKey::generate());
    let node = joined(on(&directory).key(old.clone())).await;
    node.keys().install(rotated.clone()).await.unwrap();
    node.keys().use_key(&rotated.fingerprint()).await.unwrap();
    node.keys().remove(&old.fingerprint()).await.unwrap();
    node.shutdown().await.unwrap();

    for (configured, expected) in [(&old, &rotated), (&old, &rotated), (&chosen, &chosen)] {
        let node = joined(on(&directory).key(configured.clone())).await;
        let report = node.keys().list().await.unwrap();
        let trusted: Vec<_> = report.keys.into_iter().map(|key| key.fingerprint).collect();
        assert_eq!(trusted, [expected.fingerprint()]);
        assert!(report.would_restart_on_removed.is_empty());
        node.shutdown().await.unwrap();
    }
}

/// A node whose database cannot be opened, and a call that mends that.
async fn with_a_failing_disk(builder: Builder, directory: &TempDir) -> (Node, impl FnOnce()) {
    let paths = ["data/store.redb", "away"].map(|name| directory.path().join(name));
    // On one thread, the node's first save cannot begin before the next await.
    let node = builder.start().await.unwrap();
    fs::rename(&paths[0], &paths[1]).unwrap();
    (node, move || fs::rename(&paths[1], &paths[0]).unwrap())
}

#[tokio::test]
async fn a_member_confirms_a_key_change_only_once_it_is_on_its_disk() {
    let (directory, old, new) =
        (tempdir().unwrap(), ClusterKey::generate(), ClusterKey::generate());
    let seed = joined(Node::builder().key(old.clone())).await;
    let builder = on(&directory).key(old).join(seed.local_addr());
    let (node, mend) = with_a_failing_disk(builder, &directory).await;
    eventually("the rosters", || alive(&seed) == 2 && alive(&node) == 2).await;
    assert_eq!(seed.keys().install(new.clone()).await.unwrap().unanswered, ["durable"]);
    let refusal = node.keys().use_key(&new.fingerprint()).await.unwrap_err();
    assert!(matches!(&refusal, Error::Storage(text) if text.contains("not saved")), "{refusal}");

    mend();
    let answered = async { while !seed.keys().list().await.unwrap().unanswered.is_empty() {} };
    within("its answer", answered).await;
}

#[tokio::test]
async fn a_write_that_the_disk_refuses_is_never_seen_and_later_ones_work() {
    let directory = tempdir().unwrap();
    let (node, mend) = with_a_failing_disk(on(&directory), &directory).await;
    assert!(matches!(node.store().set("refused", "1").await, Err(Error::Storage(_))));
    assert_eq!(node.store().get("refused").await.unwrap(), None);
    mend();
    node.store().set("taken", "2").await.unwrap();
    node.shutdown().await.unwrap();
    let entries = joined(on(&directory)).await.store().list("", None, 9).await.unwrap();
    assert!(entries.iter().map(|entry| &entry.key).eq(["taken"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_writers_all_reach_the_disk() {
    let directory = tempdir().unwrap();
    let node = joined(on(&directory)).await;
    let writers = (0..200).map(|writer| {
        let store = node.store();
        // Together they are more than the queue takes.
        tokio::spawn(async move { store.set(format!("key{writer}"), vec![1; 64 << 10]).await })
    });
    for writer in writers.collect::<Vec<_>>() {
        writer.await.unwrap().unwrap();
    }
    node.shutdown().await.unwrap();
    assert_eq!(joined(on(&directory)).await.store().stats().keys, 200);
}

#[tokio::test]
async fn the_file_shrinks_when_most_keys_are_deleted() {
    let directory = tempdir().unwrap();
    let length = || directory.path().join("data/store.redb").metadata().unwrap().len();
    let node = joined(on(&directory)).await;
    let (mut sets, mut deletions) = (node.store().batch(), node.store().batch());
    for number in 0..2000 {
        sets.set(format!("key{number}"), [1; 3000]);
        if number % 100 != 99 {
            deletions.delete(format!("key{number}"));
        }
    }
    assert!(sets.commit().await.iter().all(Result::is_ok));
    let full = length();
    assert!(deletions.commit().await.iter().all(Result::is_ok));
    eventually("a small file", || length() < full / 4).await;
    node.shutdown().await.unwrap();
    assert_eq!(joined(on(&directory)).await.store().stats().keys, 20);
}

#[tokio::test]
async fn a_node_that_was_away_too_long_writes_its_old_keys_to_a_file() {
    let (directory, key) = (tempdir().unwrap(), ClusterKey::generate());
    let brief = |builder: Builder| {
        let builder = builder.key(key.clone()).set("period", "100ms");
        builder.tombstone_time(Duration::from_millis(500)).dormant_time(Duration::from_secs(1))
    };
    let seed = joined(brief(Node::builder())).await;
    seed.store().set("say \"hi\"\n", [255, 0]).await.unwrap();
    let node = joined(brief(on(&directory)).join(seed.local_addr())).await;
    eventually("the key", || node.store().stats().keys == 1).await;
    node.shutdown().await.unwrap();
    // Waiting out a second tombstone keeps the node away until well after the first has ended.
    for key in ["say \"hi\"\n", "another"] {
        seed.store().delete(key).await.unwrap();
        eventually("its end", || seed.store().stats().certificates == 0).await;
    }
    seed.store().set("new", "1").await.unwrap();

    let node = joined(brief(on(&directory))).await;
    until_it_has(&node, "new", Some("1")).await;
    assert_eq!((seed.store().stats().keys, node.store().stats().keys), (1, 1));
    node.shutdown().await.unwrap();
    let aside = fs::read_to_string(directory.path().join("data/set-aside.jsonl")).unwrap();
    assert_eq!(aside.trim_end(), r#"{"key":"say \"hi\"\u000a","value_base64":"/wA="}"#);

    #[cfg(unix)]
    for path in contents(&directory).into_keys().chain([directory.path().join("data")]) {
        let mode = std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap());
        assert_eq!(mode & 0o077, 0, "{path:?} is not private");
    }
}

#[tokio::test]
async fn a_directory_that_another_node_holds_is_refused() {
    let directory = tempdir().unwrap();
    let node = joined(on(&directory)).await;
    node.store().set("key", "1").await.unwrap();
    assert_refused_untouched(&directory, "in use by another node").await;
    node.store().set("key", "2").await.unwrap();
}

#[tokio::test]
async fn a_damaged_or_newer_directory_is_refused_and_left_untouched() {
    fn edit(path: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(path).unwrap();
        edit(&mut bytes);
        fs::write(path, bytes).unwrap();
    }
    fn flip_the_value(bytes: &mut [u8]) {
        while let Some(at) = bytes.windows(8).position(|window| window == b"precious") {
            bytes[at] ^= 1;
        }
    }
    type Harm = fn(&Path);
    let harms: [(&str, Harm, &str); 9] = [
        ("FORMAT", |it| fs::write(it, "rumorwire data format 2\n").unwrap(), "newer release"),
        ("FORMAT", |it| fs::write(it, [255; 40]).unwrap(), "damaged: FORMAT names no"),
        ("FORMAT", |it| edit(it, Vec::clear), "damaged: FORMAT names no"),
        ("FORMAT", |it| fs::remove_file(it).unwrap(), "FORMAT is missing"),
        ("store.redb", |it| fs::remove_file(it).unwrap(), "store.redb is missing"),
        ("store.redb", |it| edit(it, Vec::clear), "damaged"),
        ("store.redb", |it| edit(it, |bytes| bytes.truncate(5000)), "damaged"),
        ("store.redb", |it| edit(it, |bytes| bytes[..300].fill(7)), "damaged"),
        ("store.redb", |it| edit(it, |bytes| flip_the_value(bytes)), "damaged"),
    ];
    let directory = tempdir().unwrap();
    let node = joined(on(&directory)).await;
    node.store().set("key", "precious").await.unwrap();
    // The files of a running node are what a crash would leave.
    let crashed = contents(&directory);
    node.shutdown().await.unwrap();

    for files in [contents(&directory), crashed] {
        let restore = || files.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        for (file, harm, cause) in harms {
            restore();
            harm(&directory.path().join("data").join(file));
            assert_refused_untouched(&directory, cause).await;
        }
        restore();
        let node = joined(on(&directory)).await;
        assert_eq!(node.store().get("key").await.unwrap().unwrap(), "precious");
        node.shutdown().await.unwrap();
    }
}
