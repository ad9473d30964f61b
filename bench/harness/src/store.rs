//! Writes keys on one node, and measures how long they take to reach all the others.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::{runtime::Runtime, sync::watch, time};

use crate::{Load, payload::noise, report};

const SINGLE_KEYS: usize = 11;
const BULK_KEYS: usize = 10_000;
const VALUE_BYTES: usize = 100;
/// What has not arrived by then is lost.
const PATIENCE: Duration = Duration::from_secs(30);

/// The node that writes.
pub trait Writer {
    fn write(&mut self, entries: &[(String, String)]) -> impl Future<Output = Result<()>>;
}

/// One reading node's count. A contender gives it every key that the node learns.
pub struct Replica {
    shared: Arc<Shared>,
    seen: Mutex<HashSet<usize>>,
}

impl Replica {
    pub fn record(&self, key: &[u8], value: &[u8]) {
        let Some(&index) = self.shared.index_of.get(key) else { return };
        let intact = self.shared.entries[index].1.as_bytes() == value;
        if intact && self.seen.lock().expect("no holder panics").insert(index) {
            self.shared.missing.send_if_modified(|missing| {
                *missing -= 1;
                *missing == 0
            });
        }
    }
}

struct Shared {
    entries: Vec<(String, String)>,
    index_of: HashMap<Vec<u8>, usize>,
    missing: watch::Sender<usize>,
}

/// Runs the store's load, and prints its figures.
///
/// `start` gets a replica for each node but the writer, and returns when all nodes know each other.
pub fn measure<W: Writer>(start: impl AsyncFnOnce(&Load, Vec<Replica>) -> Result<W>) -> Result<()> {
    let load = Load::from_args()?;
    let entries: Vec<_> = (0..SINGLE_KEYS + BULK_KEYS).map(entry).collect();
    let index_of = entries.iter().zip(0..).map(|((key, _), at)| (key.clone().into(), at)).collect();
    let shared = Arc::new(Shared { entries, index_of, missing: watch::Sender::new(0) });
    let replica = |_| Replica { shared: shared.clone(), seen: Mutex::default() };

    Runtime::new()?.block_on(async {
        let mut writer = start(&load, (1..load.nodes).map(replica).collect()).await?;
        time::sleep(load.warmup).await;
        let mut spread_ms = async |keys: Range<usize>| -> Result<f64> {
            shared.missing.send_modify(|missing| *missing += keys.len() * (load.nodes - 1));
            let started = Instant::now();
            writer.write(&shared.entries[keys]).await?;
            let mut missing = shared.missing.subscribe();
            _ = time::timeout(PATIENCE, missing.wait_for(|missing| *missing == 0)).await;
            Ok(started.elapsed().as_secs_f64() * 1e3)
        };
        let mut singles_ms = Vec::new();
        for key in 0..SINGLE_KEYS {
            // Pauses of 10 to 110 ms spread the writes over every phase of a periodic gossip.
            time::sleep(Duration::from_millis(10) * (key as u32 + 1)).await;
            singles_ms.push(spread_ms(key..key + 1).await?);
        }
        singles_ms.sort_by(f64::total_cmp);
        report("one_ms", singles_ms[SINGLE_KEYS / 2]);
        report("bulk_ms", spread_ms(SINGLE_KEYS..SINGLE_KEYS + BULK_KEYS).await?);
        report("lost", *shared.missing.borrow() as f64);
        std::process::exit(0)
    })
}

/// Values are text, as chitchat stores nothing else.
fn entry(index: usize) -> (String, String) {
    let letters = noise(index as u64).map(|byte| char::from(b'0' + byte % 64));
    (format!("key/{index:05}"), letters.take(VALUE_BYTES).collect())
}
