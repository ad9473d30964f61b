//! What anti-entropy costs by itself: in these runs the store's broadcast is switched off.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rumorwire_core::Channel;
use rumorwire_core::store::{Config, Write};
use rumorwire_core::wire::Message;

use super::{Stores, are_equal, call, store_of};
use crate::observe::{Observer, Sent};
use crate::{Cluster, NodeId, NodeSpec, default_stack, secs};

/// The size of the values that [`fill`] writes.
pub const VALUE_BYTES: usize = 100;
const ZONES: usize = 3;

/// Counts anti-entropy's frames, and discards those of the store's broadcast.
#[derive(Clone, Copy, Debug, Default)]
pub struct AntiEntropyOnly {
    /// Its frames.
    pub frames: u64,
    /// Their bytes, as encoded.
    pub bytes: u64,
    /// The size of the largest frame.
    pub largest_bytes: u64,
    /// The bytes between zones, taking a node's zone to be its number modulo three.
    pub crossing_bytes: u64,
}

/// The traffic of two stores, in bytes as encoded.
#[derive(Clone, Copy, Debug)]
pub struct Reconciliation {
    /// The traffic while an empty store loads the store.
    pub loading: AntiEntropyOnly,
    /// One round of anti-entropy between equal stores.
    pub round_bytes: u64,
    /// The repair of a difference in 100 keys that are not among the recent updates.
    pub repair_bytes: u64,
}

/// How updates spread over three zones.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    /// The mean time until all nodes have an update.
    pub time_to_agree: Duration,
    /// The traffic between zones, with one update every 30 s.
    pub crossing_bytes_per_second: f64,
}

/// The key that [`fill`] writes for a number.
pub fn key(number: usize) -> Vec<u8> {
    format!("key/{number:012}").into_bytes()
}

/// Writes these keys at one node, without telling any disk or the oracle.
pub fn fill(cluster: &mut Cluster, node: NodeId, keys: Range<usize>, ttl: Option<Duration>) {
    call(cluster, node, |store, cx| {
        for number in keys {
            let write = Write::set(&key(number), &[b'v'; VALUE_BYTES], ttl);
            store.write(write, cx).expect("room in the store");
        }
        store.flush(cx);
    });
}

/// Measures two stores of so many keys.
pub fn reconcile(seed: u64, keys: usize) -> Reconciliation {
    let mut cluster = Cluster::unobserved(seed, default_stack());
    let mut stores = Stores::in_memory(Config::default());
    cluster.add(NodeSpec::default());
    stores.tend(&mut cluster);
    fill(&mut cluster, 0, 0..keys, None);
    cluster.add(NodeSpec::joining(0));
    stores.tend(&mut cluster);
    let until_equal = |it: &mut Cluster| _ = it.wait_for("equal stores", secs(600), are_equal);
    let loading = measure(&mut cluster, until_equal);
    cluster.run_for(secs(2));
    let idle = measure(&mut cluster, |cluster| cluster.run_for(secs(100)));

    for node in 0..2 {
        let mut numbers: Vec<usize> = (0..50).map(|n| (2 * n + node) * (keys / 100)).collect();
        // Writing one key again and again crowds the others out of the recent updates.
        numbers.extend([numbers[0]; 100]);
        numbers.into_iter().for_each(|number| fill(&mut cluster, node, number..number + 1, None));
    }
    let repair = measure(&mut cluster, until_equal);
    assert_eq!(store_of(&cluster, 1).stats().keys, keys as u64);
    // Each store starts one round a second, so 100 s are 200 rounds.
    Reconciliation { loading, round_bytes: idle.bytes / 200, repair_bytes: repair.bytes }
}

/// Measures updates at random nodes in three zones. They know their zones only if `tell_zones`.
pub fn spread(seed: u64, nodes: usize, updates: u32, tell_zones: bool) -> Spread {
    let mut cluster = Cluster::unobserved(seed, default_stack());
    let zone = |node| tell_zones.then_some((node % ZONES) as u16);
    cluster.grow_with(nodes, |node| NodeSpec { zone: zone(node), ..NodeSpec::joining(0) });
    cluster.observe(AntiEntropyOnly::default());
    Stores::in_memory(Config::default()).tend(&mut cluster);
    cluster.run_for(secs(20));

    let (start, mut waited) = (cluster.now(), Duration::ZERO);
    let traffic = measure(&mut cluster, |cluster| {
        for update in 0..updates as usize {
            let writer = cluster.rng().random_range(0..nodes);
            fill(cluster, writer, update..update + 1, None);
            let took = cluster.wait_for("equal stores", secs(600), are_equal);
            cluster.run_for(secs(30).saturating_sub(took));
            waited += took;
        }
    });
    let seconds = (cluster.now() - start).as_secs_f64();
    Spread {
        time_to_agree: waited / updates,
        crossing_bytes_per_second: traffic.crossing_bytes as f64 / seconds,
    }
}

/// Counts the traffic while `run` runs. The broadcast stays off afterwards.
pub fn measure(cluster: &mut Cluster, run: impl FnOnce(&mut Cluster)) -> AntiEntropyOnly {
    cluster.observe(AntiEntropyOnly::default());
    run(cluster);
    *cluster.observer()
}

impl Observer for AntiEntropyOnly {
    fn lets_pass(&mut self, sent: &Sent) -> bool {
        if !matches!(sent.frame.message, Some(Message::Exchange(_))) {
            return sent.frame.channel != Channel::STORE.0;
        }
        let bytes = sent.bytes as u64;
        self.frames += 1;
        self.bytes += bytes;
        self.largest_bytes = self.largest_bytes.max(bytes);
        if sent.from % ZONES != sent.to % ZONES {
            self.crossing_bytes += bytes;
        }
        true
    }
}
