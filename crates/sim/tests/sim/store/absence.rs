//! Nodes and clusters that were away for longer than deletions are remembered.

use rumorwire_core::store::Config;
use rumorwire_sim::store::costs::fill;
use rumorwire_sim::store::{Stores, are_equal};
use rumorwire_sim::{NodeSpec, default_stack, secs};

use super::Rig;

fn forgetful() -> Config {
    Config { tombstone_time: secs(20), dormant_time: secs(60), ..Config::default() }
}

/// A cluster in which the last node misses a deletion, and then the end of its tombstone.
fn outwaited(seed: u64, nodes: usize, take_away: impl FnOnce(&mut Rig)) -> Rig {
    let mut rig = Rig::new(seed, nodes, forgetful());
    rig.set(0, "kept", "1");
    rig.set(0, "deleted", "1");
    rig.agree();
    take_away(&mut rig);
    rig.run_for(secs(10));
    rig.delete(0, "deleted");
    rig.run_for(secs(120));
    assert_eq!(rig.holders(), []);
    rig
}

#[test]
fn a_node_that_was_away_too_long_sets_its_old_keys_aside_and_says_so() {
    type Step = fn(&mut Rig);
    let ways: [(Step, Step); 3] = [
        (|rig| rig.kill(4), |rig| rig.restart(4)),
        (|rig| rig.cluster.freeze(4), |rig| rig.cluster.thaw(4)),
        (|rig| rig.cluster.partition([4]), |rig| rig.cluster.heal()),
    ];
    for (take_away, bring_back) in ways {
        let mut rig = outwaited(1, 5, take_away);
        bring_back(&mut rig);
        rig.set(4, "fresh", "1");
        rig.agree();
        let mut aside = rig.stores.disk(4).aside.clone();
        aside.sort();
        assert_eq!(aside, [&b"deleted"[..], b"kept"]);
        assert!(rig.warnings(4).contains("2 old keys of the store were set aside"));
        assert!((0..4).all(|node| rig.warnings(node).is_empty()));
    }
}

#[test]
fn the_one_node_that_stayed_on_counts_as_live() {
    let mut rig = outwaited(2, 2, |rig| rig.kill(1));
    rig.restart(1);
    rig.agree();
    assert_eq!((rig.stores.disk(0).aside.len(), rig.stores.disk(1).aside.len()), (0, 2));
}

#[test]
fn what_a_node_wrote_while_cut_off_is_not_set_aside() {
    let mut rig = outwaited(3, 4, |rig| {
        rig.cluster.partition([3]);
        rig.run_for(secs(10));
        rig.set(3, "written alone", "1");
    });
    rig.cluster.heal();
    rig.agree();
    rig.assert_everywhere("written alone", Some("1"));
}

#[test]
fn a_newcomer_that_loaded_from_an_outdated_node_sets_that_aside_too() {
    let mut rig = outwaited(4, 4, |rig| rig.kill(3));
    let newcomer = rig.cluster.add(NodeSpec::joining(3));
    rig.cluster.partition([3, newcomer]);
    rig.restart(3);
    rig.run_for(secs(30));
    assert!(rig.get(newcomer, "deleted").is_some());
    rig.cluster.heal();
    rig.agree();
}

#[test]
fn a_cluster_that_was_off_for_months_comes_back_with_its_data_and_its_deletions() {
    let mut rig = Rig::new(5, 6, forgetful());
    rig.set(0, "kept", "1");
    rig.set(0, "deleted", "1");
    rig.agree();
    rig.kill(5);
    rig.delete(0, "deleted");
    rig.run_for(secs(1));
    for _ in 0..2 {
        (0..5).for_each(|node| rig.kill(node));
        rig.run_for(secs(100 * 86_400));
        (0..5).for_each(|node| rig.restart(node));
        rig.run_for(secs(5));
    }
    rig.restart(5);
    rig.agree();
    assert!((0..6).all(|node| rig.stores.disk(node).aside.is_empty()));
}

#[test]
fn stores_that_were_founded_apart_merge_whatever_their_ages() {
    let mut rig = Rig::of(6, 3, default_stack(), Stores::new(forgetful()));
    fill(&mut rig.cluster, 0, 0..10, None);
    rig.run_for(secs(300));
    let other = rig.cluster.add(NodeSpec::default());
    rig.stores.tend(&mut rig.cluster);
    fill(&mut rig.cluster, other, 10..20, None);
    rig.run_for(secs(100));
    rig.cluster.spec(other).seeds = vec![0];
    rig.restart(other);
    rig.cluster.wait_for("equal replicas", secs(60), are_equal);
    assert_eq!(rig.stats(0).keys, 20);
}
