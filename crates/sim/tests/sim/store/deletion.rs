//! Tombstones: deleted keys stay deleted, and the tombstones go.

use std::cell::RefCell;
use std::rc::Rc;

use rumorwire_core::store::{Config, HOLDERS, Store, Write};
use rumorwire_core::wire::Message;
use rumorwire_core::wire::store::{Exchange, Step};
use rumorwire_core::{Channel, Protocol};
use rumorwire_sim::observe::Filter;
use rumorwire_sim::store::costs::{AntiEntropyOnly, fill, key, measure};
use rumorwire_sim::store::{Stores, are_equal, call, store_of};
use rumorwire_sim::{NodeId, NodeSpec, default_stack, millis, secs};

use super::{Rig, short_lived};
use crate::support::overlay_only;

/// Stops a node that has the key, deletes it, and outwaits the active tombstones.
fn delete_behind(rig: &mut Rig, absent: NodeId) {
    rig.set(0, "key", "old");
    rig.agree();
    rig.kill(absent);
    assert!(rig.delete(0, "key"));
    rig.run_for(secs(1));
    assert_eq!(rig.holders().len(), rig.cluster.alive().count());
    rig.run_for(secs(40));
}

#[test]
fn a_deleted_key_stays_deleted_when_a_node_returns_after_the_tombstone_time() {
    for seed in 0..8 {
        let mut rig = Rig::new(seed, 12, short_lived());
        delete_behind(&mut rig, 11);
        assert_eq!(rig.holders().len(), HOLDERS);
        rig.restart(11);
        assert_eq!(rig.get(11, "key").as_deref(), Some("old"));
        for _ in 0..2000 {
            rig.cluster.run_for(millis(2));
            assert!((0..11).all(|node| rig.get(node, "key").is_none()), "the key showed again");
        }
        rig.assert_everywhere("key", None);
        // The stale key woke the tombstone, so every node keeps it for another tombstone time.
        rig.run_for(secs(10));
        assert_eq!(rig.holders().len(), 12);
        rig.run_for(secs(30));
        assert_eq!(rig.holders().len(), HOLDERS);
    }
}

#[test]
fn an_expired_key_does_not_uncover_an_older_value() {
    let mut rig = Rig::new(1, 8, short_lived());
    rig.set(0, "key", "lasting");
    rig.agree();
    rig.kill(7);
    rig.write(0, Write::set(b"key", b"brief", Some(secs(5))));
    rig.run_for(secs(60));
    rig.restart(7);
    rig.agree();
    rig.assert_everywhere("key", None);
}

#[test]
fn a_woken_tombstone_does_not_cancel_a_later_write() {
    let mut rig = Rig::new(2, 8, short_lived());
    delete_behind(&mut rig, 7);
    let writer = (0..7).find(|node| !rig.holders().contains(node)).unwrap();
    rig.cluster.partition([writer]);
    rig.set(writer, "key", "new");
    rig.run_for(secs(10));
    rig.restart(7);
    rig.cluster.wait_for("the waking", secs(60), |it| store_of(it, 7).stats().keys == 0);
    rig.cluster.heal();
    rig.agree();
    rig.assert_everywhere("key", Some("new"));
}

#[test]
fn dormant_tombstones_outlast_a_rolling_replacement_of_every_node() {
    for stack in [default_stack(), overlay_only(&[])] {
        let mut rig = Rig::of(3, 9, stack, Stores::new(short_lived()));
        let keys: Vec<String> = (0..200).map(|number| format!("key{number}")).collect();
        keys.iter().for_each(|key| rig.set(0, key, "old"));
        rig.agree();
        rig.kill(8);
        keys.iter().for_each(|key| assert!(rig.delete(0, key)));
        rig.run_for(secs(40));
        for old in 0..8 {
            rig.add();
            rig.cluster.leave(old);
            rig.run_for(secs(2));
        }
        rig.run_for(secs(30));
        let kept: u64 = rig.cluster.alive().map(|node| rig.stats(node).dormant).sum();
        assert!(
            kept >= 600 && (kept == 600 || rig.cluster.engine(9).members().is_none()),
            "{kept}"
        );
        rig.cluster.spec(8).seeds = vec![9];
        rig.restart(8);
        rig.agree();
    }
}

#[test]
fn a_deletion_that_never_spread_reaches_its_holders_later() {
    for seed in 0..4 {
        let mut rig = Rig::new(seed, 10, short_lived());
        rig.set(0, "key", "old");
        rig.agree();
        rig.cluster.partition([9]);
        rig.delete(9, "key");
        rig.kill(9);
        rig.cluster.heal();
        rig.run_for(secs(100));
        rig.restart(9);
        rig.agree();
    }
}

#[test]
fn a_sync_that_is_interrupted_while_a_stale_peer_goes_on_brings_nothing_back() {
    let mut rig = Rig::new(4, 6, short_lived());
    fill(&mut rig.cluster, 0, 0..8000, None);
    rig.run_for(secs(5));
    rig.kill(5);
    for number in (0..8000).step_by(8) {
        call(&mut rig.cluster, 0, |it, cx| it.write(Write::delete(&key(number)), cx)).unwrap();
    }
    rig.run_for(secs(40));

    rig.cluster.network().bandwidth = Some(500_000);
    let newcomer = rig.cluster.add(NodeSpec { seeds: vec![0, 5], ..NodeSpec::default() });
    rig.stores.tend(&mut rig.cluster);
    rig.cluster.wait_for("some keys", secs(20), |it| store_of(it, newcomer).stats().keys > 0);
    rig.cluster.partition([5, newcomer]);
    rig.cluster.spec(5).seeds = vec![newcomer];
    rig.restart(5);
    rig.cluster.wait_for("stale keys", secs(60), |it| store_of(it, newcomer).stats().keys == 8000);

    rig.cluster.heal();
    rig.cluster.wait_for("equal replicas", secs(120), are_equal);
    assert!(rig.cluster.alive().all(|node| rig.stats(node).keys == 7000));
}

#[test]
fn space_comes_back_and_traffic_dies_out_after_many_deletions() {
    let config = Config { dormant_time: secs(60), ..short_lived() };
    let mut rig = Rig::new(5, 5, config);
    rig.cluster.network().latency = millis(20)..=millis(90);
    fill(&mut rig.cluster, 0, 0..10_000, Some(secs(10)));
    for number in 0..5000 {
        call(&mut rig.cluster, 1, |it, cx| it.write(Write::delete(&key(number)), cx)).unwrap();
    }
    rig.run_for(secs(15));
    assert!((0..5).all(|node| rig.stats(node).tombstones == 10_000));
    rig.run_for(secs(85));
    for node in 0..5 {
        assert_eq!(rig.stats(node), Default::default());
        assert_eq!(rig.stores.disk(node).rows.len(), 0);
    }
    rig.cluster.reset_traffic();
    rig.run_for(secs(20));
    assert!(rig.cluster.traffic().on_channel(Channel::STORE).bytes < 5 * 20 * 120);
}

#[test]
fn a_tombstone_that_is_delivered_late_dies_out_again() {
    let mut rig = Rig::new(6, 8, Config { dormant_time: secs(30), ..short_lived() });
    let caught: Rc<RefCell<Option<(NodeId, NodeId, Exchange)>>> = Rc::default();
    let catcher = caught.clone();
    rig.cluster.observe(Filter::new(move |sent| {
        if let Some(Message::Exchange(exchange)) = &sent.frame.message
            && matches!(&exchange.step, Some(Step::Piece(piece)) if !piece.records.is_empty())
        {
            catcher.borrow_mut().get_or_insert((sent.from, sent.to, (**exchange).clone()));
        }
        true
    }));
    rig.cluster.observe(AntiEntropyOnly::default());
    rig.delete(0, "key");
    rig.run_for(secs(60));
    assert_eq!(rig.holders(), []);

    let (from, to, mut exchange) = caught.take().expect("a piece with the tombstone");
    let from = rig.cluster.process(from);
    // The late piece is refused as out of date, but taken if it claims to be from a peer in step.
    for (founded, tombstones) in [(exchange.history.founded, 0), (0, 1)] {
        exchange.history.founded = founded;
        let message = Message::Exchange(Box::new(exchange.clone()));
        call(&mut rig.cluster, to, |it: &mut Store, cx| it.on_message(from, message, cx));
        assert_eq!(rig.stats(to).tombstones, tombstones);
    }
    rig.run_for(secs(60));
    assert_eq!(rig.holders(), []);
    let idle = measure(&mut rig.cluster, |cluster| cluster.run_for(secs(20)));
    assert!(idle.largest_bytes < 100, "{idle:?}");
}

#[test]
fn different_tombstone_times_are_reported_once() {
    let mut rig = Rig::new(7, 1, short_lived());
    rig.stores = Stores::new(Config::default());
    rig.add();
    rig.run_for(secs(10));
    assert_eq!(rig.warnings(0).matches("a tombstone time of 1h, and this node of 20s").count(), 1);
}
