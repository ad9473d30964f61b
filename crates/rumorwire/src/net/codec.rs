//! Packets on a connection: a byte for the kind, three for the length (big-endian), and the body.
//!
//! A kind that a node does not know is skipped. A large frame travels in pieces, between which
//! other packets may pass, and the pieces of other channels' frames.

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use bytes::{BufMut, Bytes};
use prost::Message;
use rumorwire_core::protocol::MESSAGE_CEILING_BYTES;
use rumorwire_core::wire::{Frame, HEADER_BYTES, Head, Partial, frame_bytes};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::directory::Contact;
use super::hello::Hello;

pub(super) const FRAME: u8 = 0;
pub(super) const PIECE: u8 = 1;
pub(super) const LAST_PIECE: u8 = 2;
pub(super) const CONTACTS: u8 = 3;
pub(super) const HELLO: u8 = 4;
pub(super) const USE: u8 = 5;
/// Names the channel whose frame the following pieces belong to.
pub(super) const SWITCH: u8 = 6;
/// Drops the pieces of that channel's frame.
pub(super) const CANCEL: u8 = 7;
pub(super) const RECEIPT: u8 = 8;

/// The largest length that fits in a header.
const MAX_PACKET_BYTES: usize = (1 << 24) - 1;
/// The largest message, with a full batch before it and room for the fields around them.
const MAX_FRAME_BYTES: usize = MESSAGE_CEILING_BYTES + (1 << 20);
/// How many frames a link may have in pieces at once, and their total size.
pub(super) const MAX_OPEN_FRAMES: usize = 32;
pub(super) const MAX_OPEN_BYTES: usize = 2 * MAX_FRAME_BYTES;

pub(crate) enum Packet {
    Frame(Frame),
    /// A part of a frame that is not yet whole, and the receipt to send for it, if any.
    Piece(Partial, Option<Receipt>),
    Receipt(Receipt),
    /// The peers that the next frame mentions.
    Contacts(Vec<Contact>),
    Hello(Box<Hello>),
    /// Makes this connection the link.
    Use,
    Unknown,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Contacts {
    #[prost(message, repeated, tag = "1")]
    pub contacts: Vec<Contact>,
}

/// Says how much of a slow frame has come. Its sender cannot tell, because of the kernel's buffers.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Receipt {
    #[prost(uint32, tag = "1")]
    pub channel: u32,
    #[prost(uint32, tag = "2")]
    pub bytes: u32,
}

/// Reads packets, and puts pieces together.
///
/// Invariant: there are at most [`MAX_OPEN_FRAMES`] open frames, of [`MAX_OPEN_BYTES`] in all.
#[derive(Default)]
pub(super) struct Decoder {
    /// The channel that the last `SWITCH` named. The first release sends none.
    switched_to: u32,
    /// The frames of which only some pieces have come, by channel, each with the time of its first.
    open: BTreeMap<u32, (Vec<u8>, Instant)>,
}

impl Decoder {
    /// The next packet and its size, or `None` if the peer has closed in good order.
    /// It is not cancel-safe: a dropped call ends the connection.
    pub async fn read(
        &mut self,
        reader: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<Option<(Packet, usize)>> {
        let mut header = [0; HEADER_BYTES];
        match reader.read(&mut header).await? {
            0 => return Ok(None),
            read => reader.read_exact(&mut header[read..]).await?,
        };
        let (kind, length) = (header[0], u32::from_be_bytes(header) as usize & MAX_PACKET_BYTES);
        // Each frame gets an allocation of its own, so retaining it keeps no larger buffer alive.
        let (mut body, began) = match kind {
            PIECE | LAST_PIECE => {
                self.take_open(length).map(|(body, began)| (body, Some(began)))?
            }
            _ => (Vec::with_capacity(length), None),
        };
        let end = body.len() + length;
        while body.len() < end {
            let missing = end - body.len();
            if reader.read_buf(&mut (&mut body).limit(missing)).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let packet = match kind {
            PIECE => {
                let (head, began) = (Head::read(&body), began.unwrap_or_else(Instant::now));
                let (is_slow, is_paused) = (began.elapsed() > Partial::CRAWL, length == 0);
                let receipt = Receipt { channel: head.channel, bytes: body.len() as u32 };
                self.open.insert(self.switched_to, (body, began));
                let partial =
                    Partial { bytes: length as u64, head: Some(head), is_slow, is_paused };
                Packet::Piece(partial, (is_slow && !is_paused).then_some(receipt))
            }
            SWITCH => {
                let channel = body.try_into().map_err(|_| invalid("a switch names no channel"))?;
                self.switched_to = u32::from_be_bytes(channel);
                Packet::Piece(Partial::default(), None)
            }
            CANCEL => {
                self.open.remove(&self.switched_to);
                Packet::Piece(Partial::default(), None)
            }
            FRAME | LAST_PIECE => Packet::Frame(decode(body)?),
            CONTACTS => Packet::Contacts(decode::<Contacts>(body)?.contacts),
            HELLO => Packet::Hello(decode(body)?),
            RECEIPT => Packet::Receipt(decode(body)?),
            USE => Packet::Use,
            _ => Packet::Unknown,
        };
        Ok(Some((packet, HEADER_BYTES + length)))
    }

    /// Takes out what has come of the present channel's frame, with room for a piece this long.
    fn take_open(&mut self, length: usize) -> io::Result<(Vec<u8>, Instant)> {
        let open = self.open.remove(&self.switched_to);
        let (mut body, began) = open.unwrap_or_else(|| (Vec::new(), Instant::now()));
        // Room for the whole frame at once, since growing would copy it and leave the copies behind.
        let end = frame_bytes(&body).unwrap_or(0).max(body.len() + length);
        let others: usize = self.open.values().map(|(other, _)| other.capacity()).sum();
        if end > MAX_FRAME_BYTES {
            return Err(invalid("a frame is larger than the protocol allows"));
        }
        if self.open.len() >= MAX_OPEN_FRAMES || end + others > MAX_OPEN_BYTES {
            return Err(invalid("more frames are unfinished than the protocol allows"));
        }
        body.reserve(end - body.len());
        Ok((body, began))
    }
}

pub(super) fn put_header(out: &mut Vec<u8>, kind: u8, length: usize) {
    out.put_u32(u32::from(kind) << 24 | length as u32);
}

/// Appends a packet. Returns false, and appends nothing, if it is too large.
pub(super) fn put(out: &mut Vec<u8>, kind: u8, body: &impl Message) -> bool {
    let length = body.encoded_len();
    if length <= MAX_PACKET_BYTES {
        put_header(out, kind, length);
        body.encode_raw(out);
    }
    length <= MAX_PACKET_BYTES
}

fn decode<T: Message + Default>(body: Vec<u8>) -> io::Result<T> {
    T::decode(Bytes::from(body.into_boxed_slice())).map_err(invalid)
}

pub(super) fn invalid(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
