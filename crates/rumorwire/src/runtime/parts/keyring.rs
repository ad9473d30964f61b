//! The cluster keys that a node trusts now, and those that it would trust after a restart.

use std::sync::Arc;

use rumorwire_core::wire::services::Ring;

use crate::net::trust::Trust;
use crate::types::cursor::ClusterTag;
use crate::{ClusterKey, Error, Result};

/// Invariant: new connections use the latest keyring, and `saved` is the one that a restart finds.
pub(crate) struct TrustedKeys {
    trust: Arc<Trust>,
    saved: Ring,
    /// One for each key. The first is that of the key in use.
    tags: Vec<ClusterTag>,
}

impl TrustedKeys {
    pub fn new(ring: Ring) -> Result<Self> {
        let keys = ClusterKey::all_in(&ring);
        let trust = Trust::new(&keys).map_err(|it| Error::Key(it.to_string()))?.into();
        Ok(Self { trust, saved: ring, tags: keys.iter().map(ClusterKey::tag).collect() })
    }

    /// The tag for a new cursor.
    pub fn tag(&self) -> ClusterTag {
        self.tags.first().copied().unwrap_or_default()
    }

    pub fn has_tag(&self, tag: ClusterTag) -> bool {
        self.tags.contains(&tag)
    }

    pub fn trust(&self) -> Arc<Trust> {
        self.trust.clone()
    }

    /// Makes new connections use these keys, and returns their fingerprints. Links that are already
    /// up stay.
    pub fn follow(&mut self, keys: &[ClusterKey]) -> Result<Vec<String>, String> {
        self.trust = Arc::new(Trust::new(keys).map_err(|error| error.to_string())?);
        self.tags = keys.iter().map(ClusterKey::tag).collect();
        Ok(self.trust.fingerprints())
    }

    /// Whether this keyring results from a rotation, and is not yet on disk.
    pub fn is_unsaved(&self, ring: &Ring) -> bool {
        ring.version > 0 && *ring != self.saved
    }

    #[cfg(feature = "storage")]
    pub fn note_saved(&mut self, ring: &Ring) {
        self.saved.clone_from(ring);
    }

    /// The fingerprint of the key that this node would use after a restart.
    pub fn restart_key(&self) -> String {
        ClusterKey::all_in(&self.saved).first().map(ClusterKey::fingerprint).unwrap_or_default()
    }
}
