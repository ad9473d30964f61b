//! Random writes, deletions, expiries, partitions and restarts. `STORE_SEEDS=2000` runs more.

use rand::RngExt;
use rumorwire_core::store::{Config, Direction};
use rumorwire_sim::store::Stores;
use rumorwire_sim::{NodeId, default_stack, millis, secs};

use super::{Rig, short_lived};
use crate::support::overlay_only;

#[test]
fn replicas_always_end_equal_with_no_write_lost_and_no_deleted_key_back() {
    let seeds = std::env::var("STORE_SEEDS").map_or(40, |count| count.parse().expect("a number"));
    for seed in 0..seeds {
        let nodes = 2 + seed as usize % 11;
        let direction = [Direction::PushPull, Direction::Push, Direction::Pull][seed as usize % 3];
        let stack = if seed % 4 == 3 { overlay_only(&[]) } else { default_stack() };
        let config = Config { direction, dormant_time: secs(3600), ..short_lived() };
        let mut rig = Rig::of(seed, nodes, stack, Stores::new(config));
        (0..nodes).for_each(|node| rig.cluster.spec(node).seeds = (0..nodes).collect());
        for _ in 0..60 {
            disturb(&mut rig, nodes);
        }
        rig.cluster.heal();
        for node in 0..nodes {
            rig.cluster.thaw(node);
            if !rig.cluster.is_alive(node) {
                rig.restart(node);
            }
        }
        rig.agree();
        // The agreement must last while the remaining tombstones go dormant.
        rig.run_for(secs(45));
        assert_eq!(rig.stores.disagreements(&rig.cluster), [""; 0], "seed {seed}");
    }
}

fn disturb(rig: &mut Rig, nodes: usize) {
    for _ in 0..rig.cluster.rng().random_range(0..8) {
        let node = rig.cluster.rng().random_range(0..nodes);
        if rig.cluster.is_alive(node) && !rig.cluster.is_frozen(node) {
            rig.write_at_random(node);
        }
    }
    let rng = rig.cluster.rng();
    let node = rng.random_range(0..nodes);
    let side: Vec<NodeId> = (0..nodes).filter(|_| rng.random_ratio(1, 3)).collect();
    let skew_ms = rng.random_range(-100_000..100_000);
    let longest_ms = [50, 2000, 15_000][rng.random_range(0..3)];
    let pause = millis(rng.random_range(0..longest_ms));
    match rng.random_range(0..16) {
        0..2 => rig.kill(node),
        2..6 => rig.restart(node),
        6..8 => rig.cluster.partition(side),
        8..10 => rig.cluster.heal(),
        10 => rig.cluster.freeze(node),
        11 => (0..nodes).for_each(|node| rig.cluster.thaw(node)),
        12 if rig.cluster.is_alive(node) && !rig.cluster.is_frozen(node) => {
            rig.cluster.skew_clock(node, skew_ms);
        }
        _ => {}
    }
    rig.run_for(pause);
}
