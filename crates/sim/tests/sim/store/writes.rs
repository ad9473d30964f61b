//! Writes, expiry and limits.

use rumorwire_core::Channel;
use rumorwire_core::store::{Config, Full, Write};
use rumorwire_core::wire::Message;
use rumorwire_sim::observe::Filter;
use rumorwire_sim::store::costs::fill;
use rumorwire_sim::store::{are_equal, store_of};
use rumorwire_sim::{millis, secs};

use super::Rig;

#[test]
fn writes_spread_by_the_broadcast_alone() {
    let mut rig = Rig::new(1, 16, Config::default());
    let no_anti_entropy = Filter::new(|it| !matches!(it.frame.message, Some(Message::Exchange(_))));
    rig.cluster.observe(no_anti_entropy);
    rig.write(3, Write::set(b"", b"", None));
    rig.write(9, Write::set(&[0, 255], &vec![7; 4 << 20], None));
    assert!(rig.agree() < millis(200));
    fill(&mut rig.cluster, 5, 0..5000, None);
    rig.cluster.wait_for("equal replicas", secs(1), are_equal);
    assert_eq!(rig.stats(0).keys, 5002);
}

#[test]
fn a_value_too_large_for_the_broadcast_still_arrives() {
    let mut rig = Rig::new(2, 3, Config::default());
    rig.write(1, Write::set(b"large", &vec![7; 9 << 20], None));
    rig.agree();
}

#[test]
fn the_later_write_wins_across_a_partition() {
    let mut rig = Rig::new(3, 6, Config::default());
    rig.cluster.partition([0, 1, 2]);
    for (node, key, value) in
        [(0, "a", "early"), (5, "a", "late"), (5, "b", "early"), (0, "b", "late")]
    {
        rig.set(node, key, value);
        rig.run_for(secs(10));
    }
    rig.cluster.heal();
    rig.agree();
    rig.assert_everywhere("a", Some("late"));
    rig.assert_everywhere("b", Some("late"));
}

#[test]
fn a_key_expires_at_the_same_time_everywhere_whatever_the_clocks_say() {
    let mut rig = Rig::new(4, 4, Config::default());
    rig.cluster.skew_clock(2, 3_600_000);
    rig.kill(3);
    rig.write(0, Write::set(b"lease", b"held", Some(secs(60))));
    rig.write(0, Write::set(b"kept", b"on", Some(secs(60))));
    rig.run_for(secs(20));
    assert!(rig.write(1, Write::expire(b"kept", None)));
    assert!(!rig.write(1, Write::expire(b"absent", Some(secs(1)))));
    rig.restart(1);
    rig.restart(3);
    let late = rig.add();
    rig.run_for(secs(39));
    rig.assert_everywhere("lease", Some("held"));
    rig.run_for(millis(1100));
    rig.assert_everywhere("lease", None);
    rig.assert_everywhere("kept", Some("on"));
    assert_eq!((rig.stats(late).keys, rig.stats(late).tombstones), (1, 1));
}

#[test]
fn a_full_store_refuses_its_clients_writes_but_not_deletions_or_peers() {
    let mut rig = Rig::new(5, 2, Config { max_bytes: 10_000, ..Config::default() });
    let set = |key: &str| Write::set(key.as_bytes(), &[0; 4000], None);
    rig.write(0, set("a"));
    rig.write(0, set("b"));
    rig.write(1, set("c"));
    rig.agree();
    let full = Full { of_tombstones: false, used: rig.stats(0).bytes, limit: 10_000 };
    assert_eq!(rig.stores.write(&mut rig.cluster, 0, set("d")), Err(full));
    assert!(rig.delete(0, "a") && rig.delete(0, "b"));
    rig.write(0, set("d"));
    rig.write(0, set("d"));
    rig.agree();
}

#[test]
fn deleting_absent_keys_cannot_fill_the_memory() {
    let mut rig = Rig::new(6, 1, Config { max_bytes: 10_000, ..Config::default() });
    for number in 0..1000 {
        assert!(!rig.delete(0, &format!("absent{number}")));
    }
    assert!((1..=50).contains(&rig.stats(0).tombstones));
    let refusal = rig.stores.write(&mut rig.cluster, 0, Write::set(b"new", b"", None));
    assert!(refusal.is_err_and(|full| full.of_tombstones));
}

#[test]
fn writers_wait_for_a_slow_neighbor_and_go_on_when_it_is_stuck() {
    let mut rig = Rig::new(7, 3, Config::default());
    rig.cluster.freeze(2);
    let mut written = 0;
    while store_of(&rig.cluster, 0).has_room() {
        rig.write(0, Write::set(b"key", &vec![written; 1 << 20], None));
        written = written.checked_add(1).expect("a bound on what waits");
    }
    rig.cluster.wait_for("room", secs(10), |it| store_of(it, 0).has_room());
    rig.cluster.thaw(2);
    rig.agree();
}

#[test]
fn an_idle_node_sends_one_small_frame_a_second() {
    let mut rig = Rig::new(8, 16, Config::default());
    rig.set(0, "key", "value");
    rig.run_for(secs(30));
    rig.cluster.reset_traffic();
    rig.run_for(secs(100));
    let sent = rig.cluster.traffic().on_channel(Channel::STORE);
    assert!((1500..1750).contains(&sent.frames) && sent.bytes < sent.frames * 100, "{sent:?}");
}
