//! The replicated store on a simulated cluster: its driver, its disks, and a checker.

pub mod costs;
mod oracle;

use std::collections::BTreeMap;

use rand::RngExt;
use rumorwire_core::store::{Config, Full, Restorer, Section, Staged, Stamp, Store, Write};
use rumorwire_core::{Context, Engine, Host, PeerChange, PeerId, Protocol, Rng, Time};

use self::oracle::Oracle;
use crate::{Cluster, NodeId, Tellings, millis};

/// Runs one section of the store on each node that knows it, and remembers what they should come to hold.
#[derive(Default)]
pub struct Stores {
    config: Config,
    disks: BTreeMap<NodeId, Disk>,
    all_have_disks: bool,
    oracle: Oracle,
    /// For each process and key, the stamp of the latest value read or written there, and when.
    shown: BTreeMap<(PeerId, Vec<u8>), (Stamp, Time)>,
    lost: Vec<String>,
}

/// A node's data directory.
#[derive(Clone, Debug, Default)]
pub struct Disk {
    /// The rows, by key.
    pub rows: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The keys that the store set aside, because their node was away for too long.
    pub aside: Vec<Vec<u8>>,
    state: Vec<u8>,
}

impl Stores {
    /// Replicas with disks, which outlast restarts.
    pub fn new(config: Config) -> Self {
        Self { all_have_disks: true, ..Self::in_memory(config) }
    }

    /// Replicas that restart empty.
    pub fn in_memory(config: Config) -> Self {
        Self { config, ..Self::default() }
    }

    /// Gives one node a disk. Call it before that node's first [`tend`](Self::tend).
    pub fn give_disk(&mut self, node: NodeId) {
        self.disks.entry(node).or_default();
    }

    /// Whether any write to this key was acknowledged.
    pub fn has_written(&self, key: &[u8]) -> bool {
        self.oracle.has_written(key)
    }

    /// Does the driver's work: gives each new process its store, and brings the disks up to
    /// date. Call it after nodes are added or restarted, and before they are stopped.
    pub fn tend(&mut self, cluster: &mut Cluster) {
        let section = self.config.section;
        let running = replicas(cluster, section).filter(|&node| !cluster.is_frozen(node));
        for node in running.collect::<Vec<_>>() {
            if self.all_have_disks {
                self.give_disk(node);
            }
            let mut disk = self.disks.get_mut(&node);
            cluster.with(node, |engine, host| {
                if engine.store(section).is_none() {
                    start(self.config, disk.as_deref(), engine, host);
                }
                if let Some(disk) = &mut disk {
                    let nothing = &Staged::default();
                    engine.call_store(section, host, |store, cx| disk.save(store, nothing, cx));
                }
            });
        }
    }

    /// Writes at a node, as a client would.
    pub fn write(
        &mut self,
        cluster: &mut Cluster,
        node: NodeId,
        write: Write,
    ) -> Result<bool, Full> {
        let (disk, section) = (self.disks.get_mut(&node), self.config.section);
        let mut committed = None;
        let answer = call_section(cluster, node, section, |store, cx| {
            let mut staged = Staged::default();
            let answer = store.stage(write, &mut staged, cx)?;
            if let Some(disk) = disk {
                disk.save(store, &staged, cx);
            }
            for entry in staged.into_entries() {
                let replaced = store.get(entry.key(), cx.now).map(|held| held.stamp());
                self.oracle.note(&entry, replaced, cx.now);
                let shown =
                    self.shown.insert((cx.me, entry.key().to_vec()), (entry.stamp(), cx.now));
                // A change of expiry (an odd time) need only beat the value that it changes.
                let rival =
                    if entry.stamp().time % 2 == 1 { replaced } else { shown.map(|it| it.0) };
                if rival > Some(entry.stamp()) {
                    let key = entry.key().escape_ascii();
                    self.lost.push(format!("n{node}: a write to `{key}` lost to an earlier one"));
                }
                committed = Some((cx.me, cx.now, entry.clone()));
                store.commit(entry, cx);
            }
            store.flush(cx);
            Ok(answer)
        });
        if let Some(((writer, at, entry), tellings)) = committed.zip(cluster.observer_mut()) {
            Tellings::note(tellings, writer, at, section, entry);
        }
        answer
    }

    /// Lists where a store went back to an older value, or a write lost to a value that its node
    /// had. Old values may return once a tombstone is dormant, so only recently read keys count.
    pub fn setbacks(&mut self, cluster: &Cluster) -> Vec<String> {
        let (now, mut found) = (cluster.now(), std::mem::take(&mut self.lost));
        for node in cluster.alive() {
            let Some(held) = cluster.engine(node).store(self.config.section) else { continue };
            for entry in held.list(b"", None, now) {
                let key = (cluster.process(node), entry.key().to_vec());
                let Some((stamp, at)) = self.shown.insert(key, (entry.stamp(), now)) else {
                    continue;
                };
                if stamp > entry.stamp() && now - at < self.config.tombstone_time / 2 {
                    found.push(format!("n{node}: `{}` went back", entry.key().escape_ascii()));
                }
            }
        }
        found
    }

    /// A node's disk. Panics if it has none.
    pub fn disk(&self, node: NodeId) -> &Disk {
        &self.disks[&node]
    }

    /// Where live stores differ from each other, or from the latest acknowledged writes.
    ///
    /// The list becomes empty after faults end, if every node that wrote is back with its disk and
    /// no node was away for longer than dormant tombstones are kept.
    pub fn disagreements(&self, cluster: &Cluster) -> Vec<String> {
        let (mut found, section) = (Vec::new(), self.config.section);
        for node in replicas(cluster, section) {
            let held = section_of(cluster, node, section);
            for (key, what) in self.oracle.faults(held, cluster.now()) {
                found.push(format!("n{node}: `{}` {what}", key.escape_ascii()));
            }
            if !held.is_ready() {
                found.push(format!("n{node}: the store is still loading"));
            }
        }
        if !are_sections_equal(cluster, section) {
            found.push("the stores' checksums differ".into());
        }
        found
    }
}

/// Sets, deletes or expires one of so many keys. Expiries lie within ten seconds.
pub fn random_write(rng: &mut Rng, keys: u32) -> Write {
    let key = format!("key{}", rng.random_range(0..keys)).into_bytes();
    let value = rng.random::<u64>().to_be_bytes();
    let ttl = Some(millis(rng.random_range(1..10_000)));
    match rng.random_range(0..10) {
        0..5 => Write::set(&key, &value, None),
        5 => Write::set(&key, &value, ttl),
        6 => Write::expire(&key, ttl.filter(|_| rng.random())),
        _ => Write::delete(&key),
    }
}

/// A node's database 0. Panics if it has none.
#[track_caller]
pub fn store_of(cluster: &Cluster, node: NodeId) -> &Store {
    section_of(cluster, node, Section::Main)
}

/// Calls a node's database 0. Panics if it has none.
pub fn call<T>(
    cluster: &mut Cluster,
    node: NodeId,
    call: impl FnOnce(&mut Store, &mut Context) -> T,
) -> T {
    call_section(cluster, node, Section::Main, call)
}

/// Whether database 0 has the same checksum on all live nodes.
pub fn are_equal(cluster: &Cluster) -> bool {
    are_sections_equal(cluster, Section::Main)
}

/// The live nodes whose release knows a section.
fn replicas(cluster: &Cluster, section: Section) -> impl Iterator<Item = NodeId> {
    cluster.alive().filter(move |&node| cluster.runs(node, section.channel()))
}

#[track_caller]
fn section_of(cluster: &Cluster, node: NodeId, section: Section) -> &Store {
    cluster.engine(node).store(section).expect("a node that was tended")
}

fn call_section<T>(
    cluster: &mut Cluster,
    node: NodeId,
    section: Section,
    call: impl FnOnce(&mut Store, &mut Context) -> T,
) -> T {
    let answer = cluster.with(node, |engine, host| engine.call_store(section, host, call));
    answer.expect("a node that was tended")
}

fn are_sections_equal(cluster: &Cluster, section: Section) -> bool {
    let stores = replicas(cluster, section).map(|node| section_of(cluster, node, section));
    let mut checksums = stores.map(Store::checksum);
    checksums.next().is_none_or(|first| checksums.all(|other| other == first))
}

impl Disk {
    fn save(&mut self, store: &mut Store, staged: &Staged, cx: &mut Context) {
        let mut unsaved = store.take_unsaved(cx);
        self.aside.extend(unsaved.aside().iter().map(|entry| entry.key().to_vec()));
        self.state = unsaved.state();
        for (key, row) in unsaved.rows(staged) {
            match row {
                Some(row) => self.rows.insert(key.to_vec(), row),
                None => self.rows.remove(key),
            };
        }
    }

    fn restore(&self, config: Config, host: &dyn Host) -> Store {
        let restorer = Restorer::new(config, &self.state, host.wall_clock(), host.now());
        let mut restorer = restorer.expect("a state that a store wrote");
        for (key, row) in &self.rows {
            restorer.load(key, row).expect("a row that a store wrote");
        }
        restorer.finish()
    }
}

fn start(config: Config, disk: Option<&Disk>, engine: &mut Engine, host: &mut dyn Host) {
    engine.add(disk.map_or_else(|| Store::new(config), |disk| disk.restore(config, host)));
    engine.call_store(config.section, host, |store, cx| {
        store.start(cx);
        for &neighbor in cx.neighbors() {
            store.on_peer(neighbor, PeerChange::NeighborUp, cx);
        }
    });
}
