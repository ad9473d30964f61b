//! The cluster's one secret.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;
use rumorwire_core::wire::services::{KEY_BYTES, Ring};

use super::cursor::ClusterTag;
use crate::Error;

/// The secret from which a cluster's certificates derive. Whoever holds it is a full member.
#[derive(Clone, PartialEq, Eq)]
pub struct ClusterKey([u8; KEY_BYTES]);

impl ClusterKey {
    /// The key of nodes that were given none. Anyone knows it, so such nodes bind only to loopback.
    pub(crate) const PUBLIC: Self = Self([0; KEY_BYTES]);

    /// A new random key.
    ///
    /// # Panics
    ///
    /// If the system has no source of randomness.
    pub fn generate() -> Self {
        Self(random_bytes())
    }

    /// The key as one line of base64, which [`FromStr`] reads. This is the secret itself.
    pub fn to_base64(&self) -> String {
        STANDARD.encode(self.0)
    }

    /// Sixteen hex digits that name the key and do not reveal it.
    pub fn fingerprint(&self) -> String {
        self.derive("fingerprint")[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// What a cursor carries, so that another cluster can refuse it.
    pub(crate) fn tag(&self) -> ClusterTag {
        self.derive("cursor").first_chunk().copied().unwrap_or_default()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub(crate) fn to_bytes(&self) -> bytes::Bytes {
        self.0.to_vec().into()
    }

    /// The keys of a keyring. The first is the one in use.
    pub(crate) fn all_in(ring: &Ring) -> Vec<Self> {
        ring.keys.iter().filter_map(|key| Self::from_bytes(key)).collect()
    }

    /// The keyring of a node that is started with these keys, before any rotation.
    pub(crate) fn first_ring(keys: &[Self]) -> Ring {
        let keys = if keys.is_empty() { &[Self::PUBLIC] } else { keys };
        Ring { version: 0, author: 0, keys: keys.iter().map(Self::to_bytes).collect() }
    }

    /// Derives 32 bytes for one purpose. They reveal neither the key nor another purpose's bytes.
    pub(crate) fn derive(&self, purpose: &str) -> Vec<u8> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.0);
        hmac::sign(&key, format!("rumorwire {purpose}").as_bytes()).as_ref().to_vec()
    }
}

impl FromStr for ClusterKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let malformed = |cause: String| {
            Error::Key(format!("the cluster key {cause}; `rumorwire keygen` makes one"))
        };
        // The decoder's own error would quote a part of the secret.
        let bytes = STANDARD.decode(text.trim()).map_err(|_| malformed("is not base64".into()))?;
        let wrong_length = || malformed(format!("has {} bytes, not {KEY_BYTES}", bytes.len()));
        match Self::from_bytes(&bytes).ok_or_else(wrong_length)? {
            key if key == Self::PUBLIC => Err(malformed("is all zeros".into())),
            key => Ok(key),
        }
    }
}

impl fmt::Debug for ClusterKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "ClusterKey({})", self.fingerprint())
    }
}

pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .expect("the system has a source of randomness");
    bytes
}
