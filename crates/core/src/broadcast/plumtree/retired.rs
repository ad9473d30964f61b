//! Idle streams, which have left the version vector so that it stays small.
//!
//! A node keeps only their watermarks, and compares those by a checksum when a link opens. When
//! the table is full, the oldest stream is *forgotten*.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::log::Past;
use crate::protocol::{Checked, SILENCE, require};
use crate::wire::Message;
use crate::wire::batch::Mark;
use crate::wire::plumtree::Floor;
use crate::{Context, PeerId, Time, mix};

/// Two nodes may differ by this much on when a message was published. Its age leaves out its time
/// on the wire, which is rarely longer than the silence that ends a link.
pub(super) const AGE_MARGIN: Duration = SILENCE;
const MAX_RETIRED: usize = 4096;
/// A new neighbour is told of this many streams although they ended before it started. It may be
/// the only way to older nodes that missed them.
const PASSED_ON: usize = 16;

/// Invariant: the checksum is that of the table, which holds at most [`MAX_RETIRED`] streams.
#[derive(Default)]
pub(super) struct Retired {
    streams: BTreeMap<PeerId, Past>,
    checksum: u64,
    /// The latest of the forgotten streams.
    forgotten: Option<Box<Past>>,
}

impl Retired {
    pub fn checksum(&self) -> u64 {
        self.checksum
    }

    /// A retired stream's watermark.
    pub fn end(&self, origin: PeerId) -> Option<Mark> {
        self.streams.get(&origin).map(|past| past.end)
    }

    pub fn get(&self, origin: PeerId) -> Option<&Past> {
        self.streams.get(&origin)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Past> {
        self.streams.values()
    }

    /// A retired stream's watermark in bytes.
    pub fn offset(&self, origin: PeerId) -> Option<u64> {
        self.end(origin).map(|end| end.offset)
    }

    pub fn insert(&mut self, past: Past) {
        self.checksum ^= checksum_of(&past);
        self.streams.insert(past.origin, past);
        if self.streams.len() > MAX_RETIRED
            && let Some(oldest) = self.streams.values().min_by_key(|past| past.last_born)
            && let Some(oldest) = self.take(oldest.origin)
            && oldest.last_born > self.forgotten_until()
        {
            self.forgotten = Some(Box::new(oldest));
        }
    }

    pub fn take(&mut self, origin: PeerId) -> Option<Past> {
        self.streams.remove(&origin).inspect(|past| self.checksum ^= checksum_of(past))
    }

    /// Tells a neighbour where the streams ended that were active after `since`, and a few more.
    /// Of the rest, it is told only the latest.
    pub fn send_floors(&self, to: PeerId, since: Time, cx: &mut Context) {
        let mut streams: Vec<_> = self.streams.values().collect();
        streams.sort_by_key(|past| Reverse(past.last_born));
        let listed = streams.partition_point(|past| past.last_born >= since) + PASSED_ON;
        for (index, past) in streams.iter().enumerate().take(listed + 1) {
            let kind = if index < listed { Message::Floor } else { Message::Forgotten };
            cx.send(to, kind(Box::new(past.to_floor(cx))));
        }
    }

    /// The end of the latest forgotten stream.
    pub fn forgotten(&self, cx: &Context) -> Option<Floor> {
        self.forgotten.as_ref().map(|past| past.to_floor(cx))
    }

    /// Whether a message from this time may be of a forgotten stream, and so delivered already.
    pub fn may_have_forgotten(&self, born: Time) -> bool {
        born <= self.forgotten_until() + AGE_MARGIN
    }

    /// Treats all up to a neighbour's latest forgotten stream as forgotten here too.
    pub fn forget_until(&mut self, last: Past) {
        self.forgotten = Some(Box::new(Past { name: String::new(), first_born: None, ..last }));
    }

    pub fn check(&self) -> Checked {
        let checksum = self.streams.values().fold(0, |sum, past| sum ^ checksum_of(past));
        require(checksum == self.checksum, "the checksum of the retired streams is wrong")?;
        require(self.streams.len() <= MAX_RETIRED, "too many streams are retired")
    }

    fn forgotten_until(&self) -> Time {
        self.forgotten.as_ref().map_or(Time::LONG_AGO, |past| past.last_born)
    }
}

fn checksum_of(past: &Past) -> u64 {
    mix(past.origin ^ mix(past.end.offset))
}
