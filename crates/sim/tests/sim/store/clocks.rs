//! Wrong clocks are reported, and later writes win all the same.

use rumorwire_core::Protocol;
use rumorwire_core::store::Config;
use rumorwire_core::wire::Message;
use rumorwire_core::wire::store::{Exchange, Record, Records, Step};
use rumorwire_sim::store::{Stores, are_equal, call};
use rumorwire_sim::{default_stack, millis, secs};

use super::Rig;

const HOUR_MS: i64 = 3_600_000;

#[test]
fn later_writes_win_after_a_node_an_hour_ahead_writes_and_dies() {
    let mut rig = Rig::new(1, 5, Config::default());
    rig.cluster.skew_clock(4, HOUR_MS);
    rig.set(4, "key", "from the future");
    rig.run_for(millis(50));
    rig.kill(4);
    assert!(rig.warnings(0).contains("n4 is 1h ahead"), "{}", rig.warnings(0));

    // Many writes on one side must not outrank a later one on the other.
    rig.cluster.partition([0, 1]);
    (0..100).for_each(|_| rig.set(0, "key", "earlier"));
    rig.run_for(secs(1));
    rig.set(3, "key", "later");
    rig.cluster.heal();
    rig.agree();
    rig.assert_everywhere("key", Some("later"));
}

#[test]
fn later_writes_win_after_a_clock_steps_back_over_a_restart() {
    let mut rig = Rig::new(2, 3, Config::default());
    rig.set(2, "key", "before");
    rig.agree();
    rig.kill(2);
    rig.cluster.skew_clock(2, -HOUR_MS);
    rig.restart(2);
    rig.set(2, "key", "after");
    assert!(rig.warnings(2).contains("clock is 1h behind"), "{}", rig.warnings(2));
    rig.agree();
    rig.assert_everywhere("key", Some("after"));
}

#[test]
fn without_a_disk_a_clock_that_stepped_back_is_set_right_by_the_first_peer() {
    let mut rig = Rig::of(3, 3, default_stack(), Stores::in_memory(Config::default()));
    rig.set(2, "key", "before");
    rig.agree();
    rig.kill(2);
    rig.cluster.skew_clock(2, -HOUR_MS);
    rig.restart(2);
    rig.agree();
    rig.set(2, "key", "after");
    rig.agree();
    rig.assert_everywhere("key", Some("after"));
    assert!(rig.warnings(2).contains("1h ahead of this node's"), "{}", rig.warnings(2));
}

#[test]
fn no_stamp_from_the_future_can_freeze_a_key() {
    for beyond in [0, 1, u64::MAX] {
        let mut rig = Rig::new(4, 3, Config::default());
        let from = rig.cluster.process(1);
        call(&mut rig.cluster, 0, |store, cx| {
            let time = (cx.wall_clock().as_micros() as u64 + (1 << 62)).saturating_add(beyond);
            let (key, value) = ("key".into(), Some("frozen".into()));
            let records = vec![Record { key, time, node: u64::MAX, value, ..Record::default() }];
            let step = Some(Step::Ruling(Records { records }));
            let exchange = Exchange { clock: time, step, ..Exchange::default() };
            store.on_message(from, Message::Exchange(Box::new(exchange)), cx);
        });
        assert_eq!(rig.get(0, "key").is_some(), beyond == 0);
        for (node, value) in [(2, "later"), (1, "latest")] {
            rig.cluster.wait_for("equal replicas", secs(30), are_equal);
            rig.set(node, "key", value);
            rig.agree();
            rig.assert_everywhere("key", Some(value));
        }
    }
}
