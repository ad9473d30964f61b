//! Write, then tell: when a message waits for writes, and when it does not.

use std::time::Duration;

use rumorwire_core::Channel;
use rumorwire_core::engine::WRITES_PATIENCE;
use rumorwire_core::store::{Config, Write};
use rumorwire_sim::observe::Filter;
use rumorwire_sim::{NodeId, Tellings, millis, secs};

use crate::store::Rig;

/// Three nodes. Node 1 gets none of the store's frames, and lacks a write of node 0's.
fn with_a_write_missing() -> Rig {
    let mut rig = Rig::new(1, 3, Config::default());
    rig.cluster.observe(Tellings::new(Config::default().tombstone_time));
    rig.cluster.observe(Filter::new(|it| it.to != 1 || it.frame.channel != Channel::STORE.0));
    rig.set(0, "key", "new");
    rig
}

/// How long a message of `from` takes to be delivered on `to`.
#[track_caller]
fn latency(rig: &mut Rig, from: NodeId, to: NodeId) -> Duration {
    let id = rig.cluster.publish(from, b"topic", b"").unwrap();
    rig.cluster.wait_for("the message", secs(10), |it| {
        it.history(to).deliveries().any(|it| (it.batch.origin, it.batch.seq) == (id.origin, id.seq))
    })
}

#[test]
fn a_message_waits_two_seconds_at_most_and_holds_up_no_other_origin_or_node() {
    let mut rig = with_a_write_missing();
    assert!(latency(&mut rig, 0, 2) < millis(20));
    assert!(latency(&mut rig, 2, 1) < millis(20));
    assert_eq!(rig.cluster.history(1).delivered, 1);
    let waited = latency(&mut rig, 0, 1);
    assert!(waited.abs_diff(WRITES_PATIENCE) < millis(100), "{waited:?}");
    // Later messages do not wait for the same write again, and are counted too.
    assert!(latency(&mut rig, 0, 1) < millis(20));
    assert_eq!((rig.get(1, "key"), rig.cluster.observer::<Tellings>().ahead()), (None, 3));
    assert_eq!(rig.cluster.broken_promises(), []);
}

#[test]
fn a_message_is_delivered_as_soon_as_its_write_has_come() {
    let mut rig = with_a_write_missing();
    rig.cluster.publish(0, b"topic", b"").unwrap();
    rig.run_for(millis(300));
    assert_eq!(rig.cluster.history(1).delivered, 0);
    rig.cluster.take_observer::<Filter>();
    rig.cluster.reset_link(0, 1);
    rig.cluster.wait_for("the message", secs(1), |it| it.history(1).delivered == 1);
    assert_eq!(rig.get(1, "key").as_deref(), Some("new"));
    assert!(latency(&mut rig, 0, 1) < millis(20));
    assert_eq!(rig.cluster.observer::<Tellings>().ahead(), 0);
}

#[test]
fn writes_that_the_broadcast_skipped_are_fetched_before_the_message() {
    let mut rig = Rig::new(2, 3, Config { period: secs(600), ..Config::default() });
    rig.cluster.observe(Tellings::new(Config::default().tombstone_time));
    rig.cluster.partition([1]);
    rig.run_for(secs(20));
    // These are more than the broadcast's log holds.
    for number in 0..24 {
        rig.write(0, Write::set(&[number], &vec![0; 1 << 20], None));
        rig.run_for(millis(50));
    }
    rig.cluster.publish(0, b"topic", b"").unwrap();
    rig.cluster.heal();
    rig.cluster.wait_for("the message", secs(90), |it| it.history(1).delivered == 1);
    assert_eq!((rig.stats(1).keys, rig.cluster.observer::<Tellings>().ahead()), (24, 0));
}

#[test]
fn a_node_that_serves_reads_from_its_disk_holds_messages_until_it_has_caught_up() {
    let mut rig = Rig::new(3, 3, Config::default());
    rig.set(0, "key", "old");
    rig.agree();
    rig.kill(1);
    rig.set(0, "key", "new");
    rig.write(0, Write::set(b"large", &vec![0; 1 << 20], None));
    rig.run_for(secs(5));
    rig.cluster.limit_bandwidth(1, 2 << 20);
    rig.restart(1);
    rig.cluster.wait_for("it to join", secs(5), |it| it.engine(1).is_joined());
    assert_eq!(rig.get(1, "key").as_deref(), Some("old"));
    assert!(latency(&mut rig, 0, 1) < WRITES_PATIENCE);
    assert_eq!(rig.stats(1).keys, 2);
    assert_eq!(rig.get(1, "key").as_deref(), Some("new"));
}
