//! Measures the store's memory and the traffic of its anti-entropy, beside their targets.
//!
//! `cargo run --release -p rumorwire-sim --example store_costs` (Linux, for the memory).

use std::error::Error;

use rumorwire_core::store::Config;
use rumorwire_sim::store::costs::{VALUE_BYTES, fill, key, reconcile, spread};
use rumorwire_sim::store::{Stores, store_of};
use rumorwire_sim::{Cluster, NodeSpec, default_stack, secs};

const KEYS: usize = 1_000_000;
const SEED: u64 = 1;

fn main() -> Result<(), Box<dyn Error>> {
    let mut missed = 0;
    let mut row = |what: &str, figure: f64, target: &str, is_met: bool| {
        missed += u32::from(!is_met);
        println!("{what:<62} {figure:>10.1}  {target:<14} {}", if is_met { "" } else { "MISSED" });
    };

    // Memory is measured first, and both clusters are kept, so that neither reuses freed memory.
    let mut kept = Vec::new();
    for (what, ttl) in [("a key", None), ("a key that expires", Some(secs(3600)))] {
        let before = resident_bytes()?;
        let mut cluster = Cluster::unobserved(SEED, default_stack());
        cluster.add(NodeSpec::default());
        Stores::in_memory(Config::default()).tend(&mut cluster);
        fill(&mut cluster, 0, 0..KEYS, ttl);
        // A value's first read allocates its reference count.
        store_of(&cluster, 0).list(b"", None, cluster.now()).for_each(|it| drop(it.to_bytes()));
        let bytes =
            (resident_bytes()? - before) / KEYS as f64 - (key(0).len() + VALUE_BYTES) as f64;
        row(
            &format!("bytes of memory for {what}, beyond its own"),
            bytes,
            "under 300",
            bytes < 300.0,
        );
        kept.push(cluster);
    }
    drop(kept);

    let costs = reconcile(SEED, KEYS);
    let (round, repair) = (costs.round_bytes as f64, costs.repair_bytes as f64);
    row("bytes of a round between equal stores", round, "under 200", round < 200.0);
    row("bytes to reconcile 100 of a million keys", repair, "under 1000000", repair < 1e6);

    for nodes in [30, 90, 300] {
        let [blind, zoned] = [false, true].map(|tell_zones| spread(SEED, nodes, 40, tell_zones));
        let cut = blind.crossing_bytes_per_second / zoned.crossing_bytes_per_second;
        let delay = zoned.time_to_agree.div_duration_f64(blind.time_to_agree);
        row(
            &format!("{nodes} nodes: times less traffic between zones"),
            cut,
            "at least 5",
            cut >= 5.0,
        );
        let times = format!("{:.1?} against {:.1?}", zoned.time_to_agree, blind.time_to_agree);
        row(
            &format!("{nodes} nodes: times longer to agree ({times})"),
            delay,
            "at most 2",
            delay <= 2.0,
        );
    }
    if missed > 0 { Err(format!("{missed} targets missed").into()) } else { Ok(()) }
}

fn resident_bytes() -> Result<f64, Box<dyn Error>> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}
