//! One version of one key: a value, or a *tombstone*, which records that the key was deleted.
//! (Demers et al. call a tombstone a death certificate.) [`Life`] lists the stages of both.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use siphasher::sip::SipHasher13;

use super::database::{MAX_KEY_BYTES, Section};
use super::stamp::Stamp;
use crate::protocol::MESSAGE_CEILING_BYTES;
use crate::wire::store::{Record, Version};
use crate::{Time, micros, mix};

/// The estimated memory of an entry beyond its key and value: its allocations and index slots.
const OVERHEAD_BYTES: u64 = 200;

/// A value or a tombstone. It never changes, so indexes, queues and readers share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub(super) content: Content,
    pub(super) stamp: Stamp,
    pub(super) life: Life,
    /// A *fleeting* entry has a TTL, and replaced no value that is known to live longer. So no
    /// older value can come back when it expires, and it needs no tombstone.
    pub(super) is_fleeting: bool,
    /// Whether this process made the entry, in which case no peer may have it yet.
    pub(super) is_own: bool,
}

/// A key and its value, copied into one allocation so that no frame or client's buffer stays alive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Content {
    bytes: Arc<[u8]>,
    key_len: usize,
    hash: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Life {
    Lasting,
    /// A value that expires at this time.
    Expiring(Time),
    /// An *active* tombstone, which every node keeps. The time is its *activation*: when the key
    /// was deleted or expired, or when an obsolete value last *woke* the tombstone from being
    /// dormant.
    Deleted(Time),
    /// A *dormant* tombstone, which only its holders keep. The time is its last activation.
    Dormant(Time),
    /// A fleeting value that expired at this time. The node remembers it only to cancel an older
    /// write that arrives late, and tells neither its peers nor its disk.
    Spent(Time),
}

impl Entry {
    /// The key.
    pub fn key(&self) -> &[u8] {
        self.content.key()
    }

    /// The value, which is empty in a tombstone.
    pub fn value(&self) -> &[u8] {
        &self.content.bytes[self.content.key_len..]
    }

    /// The key and the value, without a copy.
    pub fn to_bytes(&self) -> (Bytes, Bytes) {
        let mut value = Bytes::from_owner(self.content.bytes.clone());
        (value.split_to(self.content.key_len), value)
    }

    /// The value, without a copy.
    pub fn to_value(&self) -> Bytes {
        let mut bytes = Bytes::from_owner(self.content.bytes.clone());
        bytes.advance(self.content.key_len);
        bytes
    }

    /// When it was written, and by whom.
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// The time until the value expires, if it has a TTL.
    pub fn expires_in(&self, now: Time) -> Option<Duration> {
        match self.life {
            Life::Expiring(end) => Some(end - now),
            _ => None,
        }
    }

    pub(super) fn is_value(&self) -> bool {
        matches!(self.life, Life::Lasting | Life::Expiring(_))
    }

    pub(super) fn is_dormant(&self) -> bool {
        matches!(self.life, Life::Dormant(_))
    }

    pub(super) fn is_spent(&self) -> bool {
        matches!(self.life, Life::Spent(_))
    }

    /// Whether this entry may matter for more than `slack` after `end`. One that is not fleeting
    /// always does, as it lasts or cancels an older value that would.
    pub(super) fn outlives(&self, end: Time, slack: Duration) -> bool {
        !self.is_fleeting || self.time() - end > slack
    }

    /// Whether this is the value `old` with another expiry, as `EXPIRE` and `PERSIST` make it.
    pub(super) fn only_retimes(&self, old: &Self) -> bool {
        self.stamp.revises(old.stamp) && self.content == old.content
    }

    /// Whether readers see it. An expired value is hidden at once, even before it is swept.
    pub fn is_visible(&self, now: Time) -> bool {
        self.is_value() && now < self.time()
    }

    /// When a value expires, or when a tombstone was activated.
    pub(super) fn time(&self) -> Time {
        match self.life {
            Life::Lasting => Time::NEVER,
            Life::Expiring(time)
            | Life::Deleted(time)
            | Life::Dormant(time)
            | Life::Spent(time) => time,
        }
    }

    pub(super) fn hash(&self) -> u64 {
        self.content.hash
    }

    /// Covers only the key and stamp, so neither expiring nor waking changes it.
    pub(super) fn checksum(&self) -> u64 {
        mix(mix(self.hash() ^ self.stamp.time) ^ self.stamp.node)
    }

    pub(super) fn cost(&self) -> u64 {
        self.content.cost()
    }

    pub(super) fn version(&self) -> Version {
        Version { hash: self.hash(), time: self.stamp.time, node: self.stamp.node }
    }

    /// The tombstone with this entry's key and stamp.
    pub(super) fn tombstone(&self, life: Life) -> Self {
        Self { life, ..self.without_value() }
    }

    pub(super) fn without_value(&self) -> Self {
        let content = Content { bytes: self.key().into(), ..self.content };
        Self { content, ..*self }
    }

    pub(super) fn to_record(&self, now: Time) -> Record {
        let (key, value) = self.to_bytes();
        let visible = self.is_visible(now);
        Record {
            key,
            time: self.stamp.time,
            node: self.stamp.node,
            value: visible.then_some(value),
            ttl_us: self.expires_in(now).filter(|_| visible).map(micros),
            age_us: micros(now - self.time()),
            fleeting: self.is_fleeting,
        }
    }

    /// Reads a record whose TTL and age count from `made`. `None` if its key or value is too large.
    pub(super) fn from_record(
        record: &Record,
        section: Section,
        made: Time,
        now: Time,
    ) -> Option<Self> {
        let value = record.value.as_deref().unwrap_or_default();
        if record.key.len() > MAX_KEY_BYTES + section.prefix_bytes()
            || value.len() > MESSAGE_CEILING_BYTES
        {
            return None;
        }
        let life = match (&record.value, record.ttl_us) {
            (None, _) => Life::Deleted(made - Duration::from_micros(record.age_us)),
            (Some(_), None) => Life::Lasting,
            (Some(_), Some(ttl_us)) => match made + Duration::from_micros(ttl_us) {
                end if end <= now => Life::Deleted(end),
                end => Life::Expiring(end),
            },
        };
        let value = if matches!(life, Life::Deleted(_)) { &[] } else { value };
        let stamp = Stamp { time: record.time, node: record.node };
        let is_fleeting = record.fleeting && life != Life::Lasting;
        let content = Content::new(&record.key, value);
        Some(Self { content, stamp, life, is_fleeting, is_own: false })
    }
}

impl Content {
    pub fn new(key: &[u8], value: &[u8]) -> Self {
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, key.len() + value.len()).collect();
        let (for_key, for_value) = Arc::make_mut(&mut bytes).split_at_mut(key.len());
        for_key.copy_from_slice(key);
        for_value.copy_from_slice(value);
        Self { bytes, key_len: key.len(), hash: hash_key(key) }
    }

    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.key_len]
    }

    /// The key, and then the value.
    pub fn bytes(&self) -> &Arc<[u8]> {
        &self.bytes
    }

    pub fn hash(&self) -> u64 {
        self.hash
    }

    pub fn cost(&self) -> u64 {
        self.bytes.len() as u64 + OVERHEAD_BYTES
    }
}

/// A key's place in the checksum tree. A weaker hash would let clients pick keys that collide.
pub(super) fn hash_key(key: &[u8]) -> u64 {
    SipHasher13::new().hash(key)
}
