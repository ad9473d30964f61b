//! The messages of the keyring, the survey, the search and the checks of addresses.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;

use super::roster::Profile;
use crate::PeerId;

/// The most keys that a cluster trusts at once.
pub const MAX_KEYS: usize = 16;
/// A key's length.
pub const KEY_BYTES: usize = 32;

/// The trusted keys. The ring of the highest version replaces all others.
#[derive(Clone, PartialEq, prost::Message)]
#[prost(skip_debug)]
pub struct Ring {
    /// Version 0 comes from a node's own configuration, and is never sent to peers.
    #[prost(uint64, tag = "1")]
    pub version: u64,
    /// Who made this version. It breaks ties.
    #[prost(fixed64, tag = "2")]
    pub author: PeerId,
    /// The first is in use.
    #[prost(bytes = "bytes", repeated, tag = "3")]
    pub keys: Vec<Bytes>,
}

/// Asks for an [`Answer`].
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Question {
    /// Drawn at random.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
}

/// What a node says of itself.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Answer {
    /// The question's id.
    #[prost(fixed64, tag = "1")]
    pub question: u64,
    /// Who answers.
    #[prost(fixed64, tag = "2")]
    pub node: PeerId,
    /// Its name.
    #[prost(string, tag = "3")]
    pub name: String,
    /// Its neighbours.
    #[prost(fixed64, repeated, tag = "4")]
    pub neighbors: Vec<PeerId>,
    /// For some senders, the neighbour that their messages come from.
    #[prost(btree_map = "fixed64, fixed64", tag = "5")]
    pub parents: BTreeMap<PeerId, PeerId>,
    /// The fingerprints of the keys that it trusts. The first is in use.
    #[prost(string, repeated, tag = "6")]
    pub keys: Vec<String>,
    /// The fingerprint of the key that it would use after a restart.
    #[prost(string, tag = "7")]
    pub restart_key: String,
}

/// One random walk of a search.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Walk {
    /// The node that is looking.
    #[prost(fixed64, tag = "1")]
    pub seeker: PeerId,
    /// Its number for the search.
    #[prost(uint64, tag = "2")]
    pub search: u64,
    /// The tag's key.
    #[prost(string, tag = "3")]
    pub key: String,
    /// The tag's value.
    #[prost(string, tag = "4")]
    pub value: String,
    /// The steps that are left.
    #[prost(uint32, tag = "5")]
    pub ttl: u32,
}

/// Tells the seeker that the sender has the tag.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Found {
    /// The seeker's number for the search.
    #[prost(uint64, tag = "1")]
    pub search: u64,
    /// The sender's name, address and tags.
    #[prost(message, required, tag = "2")]
    pub profile: Profile,
}

impl Ring {
    /// Whether the number of keys and their lengths are valid.
    pub fn is_valid(&self) -> bool {
        (1..=MAX_KEYS).contains(&self.keys.len())
            && self.keys.iter().all(|it| it.len() == KEY_BYTES)
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Ring").field("version", &self.version).finish_non_exhaustive()
    }
}

/// Asks a peer to dial an address of the sender's, or reports on that dial.
#[derive(Clone, PartialEq, prost::Message)]
pub struct DialBack {
    /// The address.
    #[prost(string, tag = "1")]
    pub addr: String,
    /// In a report, whether the node that asked answered there.
    #[prost(bool, tag = "2")]
    pub reached: bool,
}
