//! What a node remembers of its cluster beside the store: the keyring, and some peers.

use prost::Message as _;
use rumorwire_core::Engine;
use rumorwire_core::services::keyring::Keyring;
use rumorwire_core::wire::roster::Status;
use rumorwire_core::wire::services::Ring;

use super::database::{Database, Fault};
use crate::ClusterKey;

const KEYRING: &str = "keyring";
const CONFIGURED: &str = "configured";
const PEERS: &str = "peers";
const RUNNING: &str = "running";

const MAX_PEERS: usize = 16;

/// Invariant: it holds what the next save writes, which is what a restart would then start from.
pub(crate) struct Memory {
    /// It has no keys if the node was never given one.
    ring: Ring,
    /// The fingerprints of the keys that the node was last started with.
    configured: Vec<String>,
    /// Addresses, the latest first.
    peers: Vec<String>,
    /// Whether the roster last had another member that had not left.
    has_running_peers: bool,
}

impl Memory {
    pub(super) fn read(database: &Database) -> Result<Self, Fault> {
        let lines = |name| -> Result<Vec<String>, Fault> {
            Ok(String::from_utf8_lossy(&database.record(name)?).lines().map(Into::into).collect())
        };
        let ring = Ring::decode(&database.record(KEYRING)?[..]).ok();
        let ring = ring.filter(|ring| ring.keys.is_empty() || ring.is_valid());
        let ring = ring.ok_or_else(|| Fault::Damaged("its keyring is malformed".into()))?;
        let has_running_peers = database.record(RUNNING)? == [1];
        Ok(Self { ring, configured: lines(CONFIGURED)?, peers: lines(PEERS)?, has_running_peers })
    }

    pub(super) fn records(&self) -> Vec<(&'static str, Vec<u8>)> {
        vec![
            (KEYRING, self.ring.encode_to_vec()),
            (CONFIGURED, self.configured.join("\n").into()),
            (PEERS, self.peers.join("\n").into()),
            (RUNNING, vec![self.has_running_peers.into()]),
        ]
    }

    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    pub fn peers(&self) -> &[String] {
        &self.peers
    }

    pub fn has_running_peers(&self) -> bool {
        self.has_running_peers
    }

    /// Picks the keyring to start with. A saved keyring that the cluster has rotated wins over the
    /// configured keys, which may be out of date. But a configured key that is in neither the saved
    /// keyring nor the last start's settings was chosen on purpose, and then the configured keys
    /// win.
    pub fn with_keys(mut self, keys: &[ClusterKey]) -> Self {
        if keys.is_empty() {
            return self;
        }
        let is_known = |key: &ClusterKey| {
            self.ring.keys.contains(&key.to_bytes()) || self.configured.contains(&key.fingerprint())
        };
        if self.ring.version == 0 || !keys.iter().all(is_known) {
            self.ring = ClusterKey::first_ring(keys);
        }
        self.configured = keys.iter().map(ClusterKey::fingerprint).collect();
        self
    }

    /// Takes in the node's present keyring, its roster, and the addresses of the neighbours that it
    /// has `met` since the last call. Returns whether that is worth a write.
    pub fn update(&mut self, engine: &Engine, met: &[String]) -> bool {
        let ring = engine.service::<Keyring>().map(Keyring::ring);
        let rotated = ring.filter(|ring| ring.version > 0 && **ring != self.ring);
        if let Some(ring) = rotated {
            self.ring = ring.clone();
        }
        let has_met = met.iter().any(|addr| !self.peers.contains(addr));
        if has_met {
            // Peers that have left stay on the list, last: if all nodes restart, they come back.
            let members = engine.members().into_iter().flat_map(|it| it.after(engine.id()));
            let members = members.filter(|it| it.is_live()).map(|it| &it.profile.addr);
            let mut peers = Vec::new();
            for addr in met.iter().chain(members.take(MAX_PEERS / 4)).chain(&self.peers) {
                if peers.len() < MAX_PEERS && !peers.contains(addr) {
                    peers.push(addr.clone());
                }
            }
            self.peers = peers;
        }
        let had_running_peers = self.has_running_peers;
        // A roster with only this node in it says nothing of the peers from before its start.
        if let Some(members) = engine.members().filter(|members| members.len() > 1) {
            let mut others = members.listing().filter(|it| it.id != engine.id());
            self.has_running_peers =
                members.live_count() > 1 || others.any(|it| it.status() != Status::Left);
        }
        rotated.is_some() || has_met || self.has_running_peers != had_running_peers
    }
}
