//! The roster's records, and the messages of the roster and its failure detectors.

use std::collections::BTreeMap;

use super::features::Features;
use super::queries::Tag;
use super::shared::Shared;
use crate::PeerId;

/// The longest name or zone.
pub const MAX_NAME_BYTES: usize = 255;
/// The most bytes that a node's tags may take, keys and values together.
pub const MAX_TAG_BYTES: usize = 4096;
/// A version's bits from here up are the process's features. A field of their own would be
/// stripped by every node of the first release that relays the record.
const FEATURES_SHIFT: u32 = 40;

/// What a node says about itself.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Profile {
    /// Unique among live members.
    #[prost(string, tag = "1")]
    pub name: String,
    /// The address that peers dial.
    #[prost(string, tag = "2")]
    pub addr: String,
    /// Empty if it has none.
    #[prost(string, tag = "3")]
    pub zone: String,
    /// Its tags.
    #[prost(btree_map = "string, string", tag = "4")]
    pub tags: BTreeMap<String, String>,
    /// When it started, by its own clock. Of two processes of one name, the later is listed.
    #[prost(uint64, tag = "5")]
    pub started_unix_ms: u64,
}

/// A process's entry in the roster. The higher version wins, and then the worse status.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Record {
    /// The process.
    #[prost(fixed64, tag = "1")]
    pub id: PeerId,
    /// The process raises it to change its profile, or to refute a suspicion. Another node does so
    /// only to forget the process. It also carries the process's [features](Self::features).
    #[prost(uint64, tag = "2")]
    pub version: u64,
    /// Whether it is alive.
    #[prost(enumeration = "Status", tag = "3")]
    pub status: i32,
    /// Its name, address and tags.
    #[prost(message, required, tag = "4")]
    pub profile: Shared<Profile>,
    /// On the wire, how long it has been failed or left, so that all forget it together.
    #[prost(uint64, tag = "5")]
    pub age_us: u64,
}

/// A member's status, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
pub enum Status {
    /// No one has reason to doubt it.
    Alive = 0,
    /// It is being checked, and may refute.
    Suspect = 1,
    /// It did not answer.
    Failed = 2,
    /// It said goodbye.
    Left = 3,
}

/// Some members' records.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Records {
    /// The records.
    #[prost(message, repeated, tag = "1")]
    pub records: Vec<Record>,
    /// Whether they are news from this moment, and not from a table that may be stale.
    #[prost(bool, tag = "2")]
    pub fresh: bool,
}

/// A checksum for each bucket of a table. The receiver sends back the buckets that differ.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Digest {
    /// The checksums.
    #[prost(fixed32, repeated, tag = "1")]
    pub buckets: Vec<u32>,
}

/// Settles which of two live processes keeps their name. The one with the lower id compares their
/// uptimes, so that they cannot disagree. A claim's time on the wire is not known, so if they
/// started within that time of each other, either may lose.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Claim {
    /// The sender's uptime.
    #[prost(uint64, tag = "1")]
    pub uptime_us: u64,
    /// Whether the sender has decided that it is the older, so that the receiver must stop.
    #[prost(bool, tag = "2")]
    pub is_verdict: bool,
    /// The name.
    #[prost(string, tag = "3")]
    pub name: String,
}

/// Asks a member for its record.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Probe {
    /// The asker's record of the member, so that the member can refute it.
    #[prost(message, required, tag = "1")]
    pub record: Record,
}

/// Answers a `Check`: the sender could not reach the suspect either.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Witness {
    /// The suspect.
    #[prost(fixed64, tag = "1")]
    pub suspect: PeerId,
    /// Whether its host said that the process is gone.
    #[prost(bool, tag = "2")]
    pub refused: bool,
}

/// Asks all nodes whether a member that could not be reached is alive, or answers that it is.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Hail {
    /// A random number, by which copies are recognised.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    /// Who could not reach the member.
    #[prost(fixed64, tag = "2")]
    pub asker: PeerId,
    /// The member.
    #[prost(fixed64, tag = "3")]
    pub member: PeerId,
    /// Whether the dial was refused.
    #[prost(bool, tag = "4")]
    pub refused: bool,
    /// Whether the member or a neighbour of it has answered.
    #[prost(bool, tag = "5")]
    pub is_answered: bool,
    /// Whether a link fell silent, and no dial failed. Only who has just heard the member answers.
    #[prost(bool, tag = "6")]
    pub is_silent: bool,
}

/// The counters of the members that the sender lists as alive.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Heartbeats {
    /// The members.
    #[prost(fixed64, repeated, tag = "1")]
    pub members: Vec<PeerId>,
    /// Their counters, in the same order.
    #[prost(uint64, repeated, tag = "2")]
    pub counters: Vec<u64>,
    /// Whether this is a recovery broadcast, which is passed on to all neighbours.
    #[prost(bool, tag = "3")]
    pub recovery: bool,
}

impl Profile {
    /// The bytes that count against [`MAX_TAG_BYTES`].
    pub fn tag_bytes(&self) -> usize {
        self.tags.iter().map(|(key, value)| key.len() + value.len()).sum()
    }

    /// Whether it has all of these tags.
    pub fn has_tags(&self, tags: &[Tag]) -> bool {
        tags.iter().all(|tag| self.tags.get(&tag.key) == Some(&tag.value))
    }

    /// Whether it is small enough to be taken from a peer.
    pub fn is_within_limits(&self) -> bool {
        self.name.len().max(self.zone.len()) <= MAX_NAME_BYTES
            && self.addr.len() <= 2 * MAX_NAME_BYTES
            && self.tag_bytes() <= MAX_TAG_BYTES
    }
}

impl Record {
    /// Whether it is alive or only suspect.
    pub fn is_live(&self) -> bool {
        self.status() <= Status::Suspect
    }

    /// What the process can do.
    pub fn features(&self) -> Features {
        Features::from_bits(self.version >> FEATURES_SHIFT)
    }

    /// The first version of a process with these features.
    pub(crate) fn first_version(features: Features) -> u64 {
        features.bits() << FEATURES_SHIFT
    }

    /// The same record with another status.
    pub fn with_status(&self, status: Status) -> Self {
        Self { status: status.into(), age_us: 0, ..self.clone() }
    }

    /// Whether an operator has removed the process. Such a record is kept but not listed, so that
    /// a peer's older record cannot bring the process back.
    pub fn is_forgotten(&self) -> bool {
        self.status() == Status::Left && self.profile.addr.is_empty()
    }

    /// The record that removes this one. It has left and has no address: the first release reads
    /// that as `left`, and relays it whole.
    pub(crate) fn forgotten(&self) -> Self {
        let Profile { name, started_unix_ms, .. } = Profile::clone(&self.profile);
        let profile = Shared(Profile { name, started_unix_ms, ..Profile::default() }.into());
        Self { version: self.version.saturating_add(1), profile, ..self.with_status(Status::Left) }
    }

    pub(crate) fn supersedes(&self, other: &Self) -> bool {
        (self.version, self.status()) > (other.version, other.status())
    }
}
