//! What a node can tell of a frame that has only partly arrived.

use std::time::Duration;

use bytes::Buf;
use prost::encoding::{WireType, decode_key, decode_varint};

use super::{Frame, Message};
use crate::PeerId;

/// Some bytes have come over a link, and completed no frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Partial {
    /// How many bytes it adds to a frame, if that is known.
    pub bytes: u64,
    /// The frame that is on its way, if that is known.
    pub head: Option<Head>,
    /// Whether that frame has been on its way for over [`CRAWL`](Self::CRAWL).
    pub is_slow: bool,
    /// Whether the sender has paused that frame, to give the same batch to another node first.
    pub is_paused: bool,
}

/// What the first bytes of a frame say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The frame's [`Channel`](crate::Channel).
    pub channel: u32,
    /// If it is a `Data` frame: the batch's origin, and its offset in that stream.
    pub batch: Option<(PeerId, u64)>,
}

impl Partial {
    /// A frame that takes this long shows that its link is thin or congested.
    pub const CRAWL: Duration = Duration::from_millis(400);
}

impl Head {
    /// The head of a whole frame.
    pub fn of(frame: &Frame) -> Self {
        let batch = match &frame.message {
            Some(Message::Data(data)) => Some((data.batch.origin, data.batch.offset)),
            _ => None,
        };
        Self { channel: frame.channel, batch }
    }

    /// Reads the start of an encoded frame. Whatever is missing or malformed is left out.
    pub fn read(mut start: &[u8]) -> Self {
        let channel = number(&mut start, 1) as u32;
        Self { channel, batch: read_batch(&mut start) }
    }
}

/// The length of the whole frame, if the start of its encoding tells it.
pub fn frame_bytes(start: &[u8]) -> Option<usize> {
    let rest = &mut &start[..];
    number(rest, 1);
    decode_key(rest).ok().filter(|(_, wire_type)| *wire_type == WireType::LengthDelimited)?;
    usize::try_from(decode_varint(rest).ok()?).ok()?.checked_add(start.len() - rest.len())
}

/// Follows the tags of `Message::Data`, `Data` and `Batch`, as [`Frame::encode_split`] writes them.
fn read_batch(rest: &mut &[u8]) -> Option<(PeerId, u64)> {
    length(rest, 2)?;
    let (_age_us, _hops, _toll) = (number(rest, 1), number(rest, 2), number(rest, 4));
    length(rest, 3)?;
    let has_origin = take_key(rest, 1, WireType::SixtyFourBit);
    let origin = if has_origin { rest.try_get_u64_le().ok()? } else { 0 };
    if let Some(name_bytes) = length(rest, 2) {
        *rest = rest.get(usize::try_from(name_bytes).ok()?..)?;
    }
    Some((origin, number(rest, 3)))
}

/// The number with this tag if it comes next, and otherwise its default.
fn number(rest: &mut &[u8], tag: u32) -> u64 {
    if take_key(rest, tag, WireType::Varint) { decode_varint(rest).unwrap_or(0) } else { 0 }
}

/// The length of the field with this tag, if it comes next.
fn length(rest: &mut &[u8], tag: u32) -> Option<u64> {
    take_key(rest, tag, WireType::LengthDelimited).then(|| decode_varint(rest).ok())?
}

fn take_key(rest: &mut &[u8], tag: u32, wire_type: WireType) -> bool {
    let mut after = *rest;
    let is_next = decode_key(&mut after).is_ok_and(|key| key == (tag, wire_type));
    if is_next {
        *rest = after;
    }
    is_next
}
