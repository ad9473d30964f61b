//! What a subscriber receives.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use rumorwire_core::wire::Batch;
use rumorwire_core::wire::batch::Record;
use rumorwire_core::{Channel, PeerId};

use crate::Error;

/// The next thing in a subscription.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A message on a matching topic.
    Message(Message),
    /// Messages were lost at this place.
    Gap(Gap),
}

/// A published message. It keeps the whole batch that it came in alive, which is up to 64 KiB of
/// other messages. To keep many messages for long, copy their payloads.
#[derive(Clone)]
pub struct Message {
    pub(crate) batch: Arc<Batch>,
    pub(crate) record: Record,
    pub(crate) channel: Channel,
    pub(crate) seq: u64,
    pub(crate) position: Position,
}

/// A notice that this subscriber has lost messages. When the node itself lost them, their topics
/// are unknown, so all its subscribers get the notice.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// The name of the node that published them, if known.
    pub origin: Option<String>,
    /// How many, if known.
    pub missed: Option<u64>,
}

/// A message's identity, the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MessageId(pub(crate) rumorwire_core::MessageId);

/// A place in one process's log of deliveries, from which a subscription can
/// [resume](crate::SubscriptionBuilder::after). Comparing two makes sense only within one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub(crate) process: PeerId,
    pub(crate) index: u64,
}

impl Message {
    /// Its identity.
    pub fn id(&self) -> MessageId {
        let (origin, channel, seq) = (self.batch.origin, self.channel, self.seq);
        MessageId(rumorwire_core::MessageId { origin, channel, seq })
    }

    /// Its topic, with anything that is not UTF-8 replaced.
    pub fn topic(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.topic_bytes())
    }

    /// Its topic, as it was published.
    #[inline]
    pub fn topic_bytes(&self) -> &[u8] {
        &self.batch.block[self.record.topic.clone()]
    }

    /// The name of the node that published it.
    #[inline]
    pub fn origin(&self) -> &str {
        &self.batch.name
    }

    /// Its payload.
    #[inline]
    pub fn payload(&self) -> &[u8] {
        &self.batch.block[self.record.payload.clone()]
    }

    /// Its payload, without a copy.
    pub fn into_payload(self) -> Bytes {
        self.batch.block.slice(self.record.payload)
    }

    /// Its place in this node's log. A message that a [resumed](crate::SubscriptionBuilder::resume)
    /// subscription had missed has none, and gives the subscription's own position.
    #[inline]
    pub fn position(&self) -> Position {
        self.position
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Message")
            .field("id", &format_args!("{}", self.id()))
            .field("topic", &self.topic())
            .field("origin", &self.origin())
            .field("payload", &self.batch.block.slice(self.record.payload.clone()))
            .finish()
    }
}

impl Gap {
    pub(crate) fn new(gap: rumorwire_core::Gap) -> Self {
        let origin = gap.origin.map(|(_, name)| name).filter(|name| !name.is_empty());
        Self { origin, missed: gap.missed }
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.missed {
            Some(1) => write!(f, "missed 1 message")?,
            Some(missed) => write!(f, "missed {missed} messages")?,
            None => write!(f, "missed an unknown number of messages")?,
        }
        self.origin.iter().try_for_each(|origin| write!(f, " from {}", origin.escape_debug()))
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}.{}", self.process, self.index)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |(process, index): (&str, &str)| {
            let process = PeerId::from_str_radix(process, 16).ok()?;
            Some(Self { process, index: index.parse().ok()? })
        };
        let malformed = || Error::Refused("that is not a place in a node's log".into());
        text.split_once('.').and_then(parse).ok_or_else(malformed)
    }
}
