//! Batches: consecutive messages of one publisher, which are encoded once and travel together.
//!
//! A batch's block is a run of records. Each starts with a varint: twice the payload's length,
//! plus one if a topic follows (a varint length, then its bytes). A record without a topic has
//! that of the one before. Then comes the payload.

use std::ops::Range;

use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint};

use super::shared::Shared;
use crate::PeerId;

/// What holding a batch costs beside its block: allocations, and entries in the logs.
/// Offsets count it, so it is part of the protocol.
pub const OVERHEAD_BYTES: u64 = 384;

/// A batch with a longer block is *large*.
const LARGE_BYTES: usize = 128 << 10;

/// Consecutive messages of one publisher.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Batch {
    /// The process that published them.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// Its name.
    #[prost(string, tag = "2")]
    pub name: String,
    /// The total [cost](Self::cost) of the origin's earlier batches on this channel.
    #[prost(uint64, tag = "3")]
    pub offset: u64,
    /// The number of the first message. A stream starts at 0.
    #[prost(uint64, tag = "4")]
    pub seq: u64,
    /// How many messages there are.
    #[prost(uint32, tag = "5")]
    pub count: u32,
    /// Whether the origin wants to know how many nodes hold the last of them.
    #[prost(bool, tag = "6")]
    pub confirm: bool,
    /// The origin's writes to database 0 that came before these messages, if there were any.
    #[prost(message, optional, tag = "7")]
    pub after_main: Option<Writes>,
    /// The same for the other databases.
    #[prost(message, optional, tag = "8")]
    pub after_numbered: Option<Writes>,
    /// The cluster's time when it was published, in milliseconds. It is 0 under a protocol that
    /// cannot resume, and the first release drops it.
    #[prost(uint64, tag = "9")]
    pub time_ms: u64,
    /// The records. The highest tag, so that they end the frame.
    #[prost(bytes = "bytes", tag = "15")]
    pub block: Bytes,
}

/// How far a batch's origin had come with its writes. The first release drops this field.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Writes {
    /// How many it had given to its store's broadcast.
    #[prost(uint64, tag = "1")]
    pub count: u64,
    /// The age of the last of them, when the batch was sealed.
    #[prost(uint64, tag = "2")]
    pub age_ms: u64,
}

/// A batch on its way over one link.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Data {
    /// How long ago it was published, not counting its time on the wire.
    #[prost(uint64, tag = "1")]
    pub age_us: u64,
    /// How many links it has crossed, this one included.
    #[prost(uint32, tag = "2")]
    pub hops: u32,
    /// The messages.
    #[prost(message, required, tag = "3")]
    pub batch: Shared<Batch>,
    /// The cost of the links between zones that it took to reach the sender. 0 without zones.
    #[prost(uint32, tag = "4")]
    pub toll: u32,
}

/// Tells a peer of messages that the sender had, and can no longer give it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Lost {
    /// The process that published them.
    #[prost(fixed64, tag = "1")]
    pub origin: PeerId,
    /// Its name.
    #[prost(string, tag = "2")]
    pub name: String,
    /// The number of the first.
    #[prost(uint64, tag = "3")]
    pub start: u64,
    /// The number after the last.
    #[prost(uint64, tag = "4")]
    pub end: u64,
    /// The age of the newest of them. A node that started after that has missed nothing.
    #[prost(uint64, tag = "5")]
    pub age_us: u64,
}

/// A place between two batches of a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// The cost of everything before it.
    pub offset: u64,
    /// The number of messages before it.
    pub seq: u64,
}

/// Where one message lies in its block.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// The topic's bytes.
    pub topic: Range<usize>,
    /// The payload's bytes.
    pub payload: Range<usize>,
}

/// A publisher's next batch, while it grows.
#[derive(Debug, Default)]
pub struct Draft {
    start: Mark,
    block: Vec<u8>,
    count: u32,
    topic: Range<usize>,
}

impl Batch {
    /// The memory that it takes, which is also its length in its stream.
    pub fn cost(&self) -> u64 {
        (self.block.len() + self.name.len()) as u64 + OVERHEAD_BYTES
    }

    /// Whether a needless copy would take a thin link more than a second.
    pub fn is_large(&self) -> bool {
        self.block.len() > LARGE_BYTES
    }

    /// The place before it.
    pub fn start(&self) -> Mark {
        Mark { offset: self.offset, seq: self.seq }
    }

    /// The place after it.
    pub fn end(&self) -> Mark {
        Mark {
            offset: self.offset.saturating_add(self.cost()),
            seq: self.seq.saturating_add(self.count.into()),
        }
    }

    /// Each message's topic and payload.
    pub fn messages(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        std::iter::successors(self.record_after(&Record::default()), |last| self.record_after(last))
            .map(|record| (&self.block[record.topic], &self.block[record.payload]))
    }

    /// The record after `last`, or the first if `last` is the default. `None` if it is malformed.
    #[inline]
    pub fn record_after(&self, last: &Record) -> Option<Record> {
        let mut at = last.payload.end;
        let header = self.varint(&mut at)?;
        let topic = if header & 1 == 1 {
            let length = self.varint(&mut at)?;
            self.span(&mut at, length)?
        } else {
            last.topic.clone()
        };
        Some(Record { topic, payload: self.span(&mut at, header >> 1)? })
    }

    #[inline]
    fn varint(&self, at: &mut usize) -> Option<u64> {
        let mut rest = self.block.get(*at..).filter(|rest| !rest.is_empty())?;
        let value = decode_varint(&mut rest).ok()?;
        *at = self.block.len() - rest.len();
        Some(value)
    }

    #[inline]
    fn span(&self, at: &mut usize, length: u64) -> Option<Range<usize>> {
        let end = at.checked_add(length.try_into().ok()?).filter(|&end| end <= self.block.len())?;
        Some(std::mem::replace(at, end)..end)
    }
}

impl Draft {
    /// Appends a message, and returns its number.
    pub fn push(&mut self, topic: &[u8], payload: &[u8]) -> u64 {
        let new_topic = self.count == 0 || self.block[self.topic.clone()] != *topic;
        encode_varint((payload.len() as u64) << 1 | u64::from(new_topic), &mut self.block);
        if new_topic {
            encode_varint(topic.len() as u64, &mut self.block);
            self.topic = self.block.len()..self.block.len() + topic.len();
            self.block.extend_from_slice(topic);
        }
        self.block.extend_from_slice(payload);
        self.count += 1;
        self.start.seq + u64::from(self.count) - 1
    }

    /// The bytes of its block so far.
    pub fn bytes(&self) -> usize {
        self.block.len()
    }

    /// Ends the batch, if it has any message, and starts the next.
    pub fn seal(&mut self, origin: PeerId, name: &str, confirm: bool) -> Option<Batch> {
        if self.count == 0 {
            return None;
        }
        let batch = Batch {
            origin,
            name: name.to_owned(),
            offset: self.start.offset,
            seq: self.start.seq,
            count: std::mem::take(&mut self.count),
            confirm,
            after_main: None,
            after_numbered: None,
            time_ms: 0,
            block: self.take_block(),
        };
        self.start = batch.end();
        Some(batch)
    }

    /// Retention counts allocated bytes, so the block keeps no spare capacity. The buffer stays for
    /// the next batch, unless it is large.
    fn take_block(&mut self) -> Bytes {
        if self.block.capacity() > LARGE_BYTES {
            return std::mem::take(&mut self.block).into_boxed_slice().into();
        }
        Bytes::copy_from_slice(self.block.drain(..).as_slice())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn any_messages_survive_a_batch(
            messages in vec((vec(0..2u8, 0..3), vec(any::<u8>(), 0..300)), 1..20)
        ) {
            let mut draft = Draft::default();
            for (topic, payload) in &messages {
                draft.push(topic, payload);
            }
            let batch = draft.seal(1, "a", false).unwrap();
            let read: Vec<_> = batch.messages().map(|(t, p)| (t.to_vec(), p.to_vec())).collect();
            prop_assert_eq!(draft.push(b"t", b""), messages.len() as u64);
            prop_assert_eq!(read, messages);
        }

        #[test]
        fn a_malformed_block_yields_only_what_it_holds(block in vec(any::<u8>(), 0..64)) {
            let batch = Batch { block: block.into(), ..Batch::default() };
            let bytes: usize = batch.messages().map(|(_, payload)| 1 + payload.len()).sum();
            prop_assert!(bytes <= batch.block.len());
        }
    }
}
