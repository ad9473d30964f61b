//! Watches: no hole between the snapshot and the stream.

use std::collections::{BTreeMap, VecDeque};

use rand::RngExt;
use rumorwire_core::store::{Change, Config, Interest, Stamp, WatchId, Write};
use rumorwire_sim::store::costs::{fill, key};
use rumorwire_sim::store::{call, store_of};
use rumorwire_sim::{millis, secs};

use super::Rig;

/// Keeps a copy from what a watch on the first node says, and checks each step.
struct Mirror {
    id: WatchId,
    copy: BTreeMap<Vec<u8>, Stamp>,
    synced: bool,
    lags: usize,
}

impl Mirror {
    fn new(rig: &mut Rig, prefix: &[u8]) -> Self {
        let id = call(&mut rig.cluster, 0, |store, _| store.watch(prefix, Interest::Snapshot));
        Self { id, copy: BTreeMap::new(), synced: false, lags: 0 }
    }

    /// Reads one page, and says whether there was any.
    fn read(&mut self, rig: &mut Rig) -> bool {
        let mut changes = VecDeque::new();
        call(&mut rig.cluster, 0, |it, _| it.poll_watch(&self.id, &mut changes, false));
        for change in &changes {
            match change {
                Change::Set(entry) | Change::Retimed(entry) => {
                    let old = self.copy.insert(entry.key().to_vec(), entry.stamp());
                    assert!(old < Some(entry.stamp()), "a change came twice or out of order");
                }
                Change::Deleted(entry) | Change::Expired(entry) => {
                    assert!(self.synced && self.copy.remove(entry.key()).is_some());
                }
                Change::Synced => assert!(!std::mem::replace(&mut self.synced, true)),
                Change::Lagged => {
                    (self.copy, self.synced, self.lags) = (BTreeMap::new(), false, self.lags + 1);
                }
            }
        }
        !changes.is_empty()
    }

    fn assert_true_to_the_store(&mut self, rig: &mut Rig, prefix: &[u8]) {
        while self.read(rig) {}
        let held = store_of(&rig.cluster, 0).list(prefix, None, rig.cluster.now());
        let held: BTreeMap<_, _> = held.map(|it| (it.key().to_vec(), it.stamp())).collect();
        assert!(self.synced && !held.is_empty() && self.copy == held);
    }
}

#[test]
fn watches_that_start_during_writes_miss_nothing() {
    const PREFIXES: [&[u8]; 3] = [b"", b"key/000000001", b"key/0000000002"];
    let mut rig = Rig::new(1, 3, Config::default());
    fill(&mut rig.cluster, 1, 0..3000, None);
    let mut mirrors = Vec::new();
    for step in 0..120 {
        for _ in 0..40 {
            let rng = rig.cluster.rng();
            let (node, key) = (rng.random_range(0..3), key(rng.random_range(0..3000)));
            let write = match rng.random_range(0..4) {
                0 => Write::delete(&key),
                1 => Write::set(&key, b"brief", Some(millis(30))),
                _ => Write::set(&key, b"lasting", None),
            };
            rig.write(node, write);
        }
        rig.cluster.run_for(millis(2));
        if step % 10 == 0 {
            mirrors.push(Mirror::new(&mut rig, PREFIXES[step / 10 % 3]));
        }
        for mirror in &mut mirrors {
            mirror.read(&mut rig);
        }
    }
    rig.run_for(secs(1));
    for (index, mirror) in mirrors.iter_mut().enumerate() {
        mirror.assert_true_to_the_store(&mut rig, PREFIXES[index % 3]);
        assert_eq!(mirror.lags, 0);
    }
}

#[test]
fn a_watcher_that_does_not_read_lags_alone_and_starts_again() {
    let mut rig = Rig::new(2, 1, Config::default());
    rig.set(0, "quiet", "1");
    let [mut stuck, mut quiet] = [&b""[..], b"quiet"].map(|prefix| Mirror::new(&mut rig, prefix));
    stuck.read(&mut rig);
    quiet.read(&mut rig);
    for _ in 0..40 {
        rig.write(0, Write::set(b"busy", &vec![0; 1 << 20], None));
    }
    stuck.assert_true_to_the_store(&mut rig, b"");
    quiet.assert_true_to_the_store(&mut rig, b"quiet");
    assert_eq!((stuck.lags, quiet.lags), (1, 0));
}
