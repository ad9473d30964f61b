//! A subscriber's place in the whole cluster's messages, and its form as text.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rumorwire_core::{hash_bytes, resume};

use crate::{Error, Message};

/// A cursor's text starts with the version of its format.
const PREFIX: &str = "c1-";
const CHECKSUM_BYTES: usize = 4;

/// Names a cluster without revealing its key.
pub(crate) type ClusterTag = [u8; 4];

/// What a subscriber has seen. It is good on every node of the cluster, including those that start
/// later. See [`SubscriptionBuilder::resume`](crate::SubscriptionBuilder::resume).
///
/// To keep it, write it as text and [parse](FromStr) it later. The text has only letters, digits, `-`
/// and `_`. It takes about 50 bytes, and 15 for each publisher of the last 20 s or so.
///
/// A cursor does not record its subscription's patterns. It covers the messages on all topics.
#[derive(Clone, PartialEq, Eq)]
pub struct Cursor {
    pub(crate) cluster: ClusterTag,
    pub(crate) seen: resume::Cursor,
}

impl Cursor {
    /// The most bytes that a cursor's text may have.
    pub const MAX_BYTES: usize = 64_000;

    /// Whether a subscription that resumes from here would skip this message.
    pub fn covers(&self, message: &Message) -> bool {
        self.seen.covers(message.channel, &message.batch, message.seq)
    }

    /// Makes it also cover all that `other` covers.
    pub fn advance_to(&mut self, other: &Self) {
        self.cluster = other.cluster;
        self.seen.advance_to(&other.seen);
    }

    /// Makes it cover nothing that `other` does not. One subscription that resumes from here can then
    /// serve the owners of both cursors, if each drops the messages that its own [covers](Self::covers).
    pub fn rewind_to(&mut self, other: &Self) {
        self.seen.rewind_to(&other.seen);
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut bytes = [&self.cluster[..], &self.seen.bounded().encode()].concat();
        bytes.extend(checksum(&bytes));
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Cursor({self})")
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let malformed = |cause: &str| Error::Cursor(format!("the cursor is malformed: {cause}"));
        if text.len() > Self::MAX_BYTES {
            return Err(malformed(&format!("it has over {} bytes", Self::MAX_BYTES)));
        }
        let no_prefix = || malformed(&format!("it does not start with `{PREFIX}`"));
        let encoded = text.strip_prefix(PREFIX).ok_or_else(no_prefix)?;
        let read = || {
            let bytes = URL_SAFE_NO_PAD.decode(encoded).ok()?;
            let (checked, _) =
                bytes.split_last_chunk().filter(|(it, sum)| checksum(it) == **sum)?;
            let (&cluster, seen) = checked.split_first_chunk()?;
            Some(Self { cluster, seen: resume::Cursor::decode(seen)? })
        };
        read().ok_or_else(|| malformed("it was cut short or changed"))
    }
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    (hash_bytes(bytes) as u32).to_le_bytes()
}
