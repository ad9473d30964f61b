//! The heap over a million messages. It is counted on the test's own thread, so it is exact.

use rumorwire_sim::observe::{Histories, Traffic};

use super::*;

const MESSAGES_PER_BATCH: u64 = 100;
/// The heap's allowed growth. A leak for each of 8,000 batches on three nodes would exceed it.
const SLACK_BYTES: i64 = 128 << 10;

/// The nodes publish in turn, and wait when they must.
fn publish_many(cluster: &mut Cluster, messages: u64) {
    for batch in 0..messages / MESSAGES_PER_BATCH {
        let node = batch as usize % cluster.len();
        let is_open = |it: &Cluster| it.engine(node).broadcasts().all(|lane| lane.hold().is_none());
        cluster.wait_for("the publisher's turn", secs(60), is_open);
        cluster.with(node, |engine, host| {
            for _ in 0..MESSAGES_PER_BATCH {
                engine.publish(b"topic", b"ping", false, host).unwrap();
            }
            engine.flush(host);
        });
        cluster.run_for(millis(2));
    }
    cluster.run_for(secs(3));
}

fn assert_flat(protocol: &str) {
    let small = |settings: &mut Settings| settings.retention_bytes = 1 << 20;
    let mut cluster = agents_with(1, 3, &format!("full {protocol}"), small);
    cluster.take_observer::<Histories>();
    cluster.take_observer::<rumorwire_sim::Audit>();
    publish_many(&mut cluster, 200_000);
    let heap = allocation_counter::measure(|| publish_many(&mut cluster, 800_000));
    println!("{protocol}: the heap grew by {} bytes", heap.bytes_current);
    assert!(heap.bytes_current < SLACK_BYTES, "{protocol} grew by {} bytes", heap.bytes_current);
    assert!(cluster.observer::<Traffic>().total().payloads >= 1_000_000, "{protocol} sent too few");
}

#[test]
fn memory_stays_flat_under_each_protocol_for_fixed_groups() {
    GROUP_PROTOCOLS.into_iter().for_each(assert_flat);
}

#[test]
fn memory_stays_flat_under_each_protocol_for_overlays() {
    for protocol in [
        "plumtree",
        "plumtree trees=shared repair=off",
        "flood",
        "gossip mode=eager",
        "gossip mode=lazy",
        "gossip mode=pull period=50ms",
        "anti-entropy digest=ids period=200ms",
        "anti-entropy digest=vector period=50ms",
        "anti-entropy digest=delta period=50ms",
        "rumor k=2 period=50ms",
        "rumor k=1 direction=pull backup=on period=50ms",
    ] {
        assert_flat(protocol);
    }
}
