//! The replicated store.

mod absence;
mod anti_entropy;
mod clocks;
mod deletion;
mod expiry;
mod loading;
mod random;
mod restarts;
mod telling;
mod watches;
mod writes;

use std::time::Duration;

use rumorwire_core::engine::catalogue::Stack;
use rumorwire_core::store::{Config, Stats, Write};
use rumorwire_core::{Channel, Event};
use rumorwire_sim::store::{Stores, store_of};
use rumorwire_sim::{Cluster, NodeId, NodeSpec, default_stack, secs};

/// Tombstones that go dormant after 20 s, and for good after 10 minutes more.
fn short_lived() -> Config {
    Config { tombstone_time: secs(20), dormant_time: secs(600), ..Config::default() }
}

/// A cluster with a store on each node.
struct Rig {
    cluster: Cluster,
    stores: Stores,
}

impl Rig {
    /// Nodes with disks and the roster.
    fn new(seed: u64, nodes: usize, config: Config) -> Self {
        Self::of(seed, nodes, default_stack(), Stores::new(config))
    }

    fn of(seed: u64, nodes: usize, stack: Stack, stores: Stores) -> Self {
        println!("seed {seed}");
        let mut rig = Self { cluster: Cluster::new(seed, stack), stores };
        for _ in 0..nodes {
            rig.add();
        }
        rig.run_for(secs(3));
        rig
    }

    /// Adds a node, and waits until it has loaded the store.
    fn add(&mut self) -> NodeId {
        let seeds = self.cluster.alive().take(3).collect();
        let node = self.cluster.add(NodeSpec { seeds, ..NodeSpec::default() });
        self.stores.tend(&mut self.cluster);
        self.cluster.wait_for("the store to load", secs(60), |it| store_of(it, node).is_ready());
        node
    }

    fn run_for(&mut self, duration: Duration) {
        self.cluster.run_for(duration);
        self.stores.tend(&mut self.cluster);
    }

    fn kill(&mut self, node: NodeId) {
        self.stores.tend(&mut self.cluster);
        self.cluster.kill(node);
    }

    fn restart(&mut self, node: NodeId) {
        self.kill(node);
        self.cluster.restart(node);
        self.stores.tend(&mut self.cluster);
    }

    fn write(&mut self, node: NodeId, write: Write) -> bool {
        self.stores.write(&mut self.cluster, node, write).expect("room in the store")
    }

    fn set(&mut self, node: NodeId, key: &str, value: &str) {
        self.write(node, Write::set(key.as_bytes(), value.as_bytes(), None));
    }

    fn delete(&mut self, node: NodeId, key: &str) -> bool {
        self.write(node, Write::delete(key.as_bytes()))
    }

    fn get(&self, node: NodeId, key: &str) -> Option<String> {
        let entry = store_of(&self.cluster, node).get(key.as_bytes(), self.cluster.now())?;
        Some(String::from_utf8_lossy(entry.value()).into())
    }

    fn stats(&self, node: NodeId) -> Stats {
        store_of(&self.cluster, node).stats()
    }

    /// The live nodes that have any tombstone.
    fn holders(&self) -> Vec<NodeId> {
        self.cluster.alive().filter(|&node| self.stats(node).tombstones > 0).collect()
    }

    /// Waits until every live node has exactly the latest acknowledged writes.
    #[track_caller]
    fn agree(&mut self) -> Duration {
        let start = self.cluster.now();
        if !self.cluster.run_until(|it| self.stores.disagreements(it).is_empty(), secs(180)) {
            panic!("seed {}: {:#?}", self.cluster.seed(), self.stores.disagreements(&self.cluster));
        }
        self.stores.tend(&mut self.cluster);
        self.cluster.now() - start
    }

    /// Asserts that each live node has this value.
    #[track_caller]
    fn assert_everywhere(&self, key: &str, value: Option<&str>) {
        for node in self.cluster.alive() {
            assert_eq!(self.get(node, key).as_deref(), value, "`{key}` on n{node}");
        }
    }

    /// What the store of a node's latest process has warned of.
    fn warnings(&self, node: NodeId) -> String {
        let entries = self.cluster.history(node).entries.iter();
        let warnings = entries.filter_map(|entry| match &entry.event {
            Event::Warning(text) if entry.channel == Channel::STORE => Some(&text[..]),
            _ => None,
        });
        warnings.collect::<Vec<_>>().join("\n")
    }

    fn write_at_random(&mut self, node: NodeId) {
        let write = rumorwire_sim::store::random_write(self.cluster.rng(), 48);
        self.stores.write(&mut self.cluster, node, write).unwrap();
    }
}
