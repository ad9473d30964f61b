//! Replies, and their encoding in either version of the protocol.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io::IoSlice;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use rumorwire::Error;

use crate::access::Denied;
use crate::shared::{Budget, Lease, NO_ROOM};

/// A payload of at least this size is sent from its own buffer, and not copied.
pub const SHARED_BYTES: usize = 16 * 1024;
/// Replaces [`SHARED_BYTES`] once 1 MiB waits to be sent: one message can match thousands of a
/// client's patterns, and must not be copied for each.
pub const LEAST_SHARED_BYTES: usize = 256;

/// A buffer that outgrows this size gets [`LARGE_BYTES`] at once. Large buffers of many sizes would
/// each keep pages of their own in the allocator, several MiB for each thread.
const SMALL_BYTES: usize = 32 * 1024;
/// Room for the largest write to a subscriber.
const LARGE_BYTES: usize = 320 * 1024;

/// The version of the protocol that a connection has chosen with `HELLO`.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// An answer. RESP2 lacks some of these types, and gets arrays and bulk strings in their place.
pub enum Reply {
    Status(&'static str),
    Error(Refusal),
    Integer(i64),
    Bulk(Bytes),
    Text(String),
    Null,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
    /// The command has written its replies itself.
    Sent,
}

/// An error reply: a code such as `ERR`, and a sentence.
#[derive(Clone)]
pub struct Refusal {
    text: String,
    /// The command, if it was refused because the agent does not support it.
    unsupported: Option<&'static str>,
}

/// The result of running a command.
pub type Outcome = Result<Reply, Refusal>;

impl Reply {
    pub const OK: Self = Self::Status("OK");

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(Bytes::copy_from_slice(bytes.as_ref()))
    }

    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    /// Roughly how much memory this takes.
    pub fn held_bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Bulk(bytes) => bytes.len(),
                Self::Text(text) | Self::Error(Refusal { text, .. }) => text.len(),
                Self::Array(items) | Self::Set(items) => items.iter().map(Self::held_bytes).sum(),
                Self::Map(fields) => fields.iter().map(|(_, value)| value.held_bytes()).sum(),
                Self::Status(_) | Self::Integer(_) | Self::Null | Self::Sent => 0,
            }
    }
}

impl Refusal {
    /// An error whose text begins with its code.
    pub fn new(text: String) -> Self {
        Self { text, unsupported: None }
    }

    /// An error with the general code.
    pub fn err(reason: impl Display) -> Self {
        Self::new(format!("ERR {reason}"))
    }

    pub fn syntax() -> Self {
        Self::err("syntax error")
    }

    pub fn arity(command: &str) -> Self {
        Self::err(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// The same error, which is now counted as a refusal of this unsupported command.
    pub fn counted_as(self, command: &'static str) -> Self {
        Self { unsupported: Some(command), ..self }
    }

    pub fn unsupported(&self) -> Option<&'static str> {
        self.unsupported
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn no_room() -> Self {
        Self::new(format!("OOM {NO_ROOM}"))
    }

    pub fn too_large(what: &str, limit: usize) -> Self {
        Self::err(format_args!(
            "{what} is too large: one client may hold {limit} bytes of --client-buffer-bytes"
        ))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Loading => Self::new(format!("LOADING {error}")),
            Error::StoreFull { .. } => Self::new(format!("OOM {error}")),
            _ => Self::err(error),
        }
    }
}

impl From<Denied> for Refusal {
    fn from(denied: Denied) -> Self {
        Self::new(format!("NOPERM {denied}"))
    }
}

/// Grows a lease by `more`. Refuses `what` if that exceeds one client's share, or there is no room.
pub fn charge(lease: &mut Lease, more: usize, what: &str) -> Result<(), Refusal> {
    let (held, share) = (lease.bytes() + more, lease.budget().share());
    if held > share {
        return Err(Refusal::too_large(what, share));
    }
    lease.try_grow(held).then_some(()).ok_or_else(Refusal::no_room)
}

/// The elements of a long reply. Invariant: every element that can be large is in the lease.
pub struct Elements {
    items: Vec<Reply>,
    lease: Lease,
}

impl Elements {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { items: Vec::new(), lease: budget.lease() }
    }

    /// An array of `items`. It fails at the first one for which there is no room.
    pub fn array(budget: &Arc<Budget>, items: impl IntoIterator<Item = Reply>) -> Outcome {
        let mut elements = Self::new(budget);
        items.into_iter().try_for_each(|item| elements.push(item))?;
        Ok(elements.finish())
    }

    pub fn push(&mut self, item: Reply) -> Result<(), Refusal> {
        charge(&mut self.lease, item.held_bytes(), "the reply")?;
        self.items.push(item);
        Ok(())
    }

    /// Adds one element for each command of a transaction. One that does not fit becomes an error.
    pub fn push_outcomes(&mut self, outcomes: impl IntoIterator<Item = Outcome>) {
        for item in outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(Reply::Error)) {
            if !matches!(item, Reply::Bulk(_) | Reply::Text(_) | Reply::Array(_) | Reply::Map(_)) {
                self.items.push(item);
            } else if let Err(refusal) = self.push(item) {
                self.items.push(Reply::Error(refusal));
            }
        }
    }

    pub fn finish(self) -> Reply {
        Reply::Array(self.items)
    }
}

/// Encoded replies that wait for the socket: first `pieces`, then `tail`.
/// Invariant: `piece_bytes` is the length of all `pieces` together.
#[derive(Default)]
pub struct Encoder {
    protocol: Protocol,
    pieces: VecDeque<Bytes>,
    piece_bytes: usize,
    tail: BytesMut,
    /// How much the last write took of `tail`. A new buffer starts with that much room.
    usual_bytes: usize,
    /// The size of `tail`'s allocation, when it was last written from.
    allocated_bytes: usize,
}

impl Encoder {
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    pub fn reply(&mut self, reply: Reply) {
        let resp3 = self.protocol == Protocol::Resp3;
        match reply {
            Reply::Status(status) => self.line(b'+', status.as_bytes()),
            Reply::Error(Refusal { text, .. }) => {
                self.line(b'-', text.replace(['\r', '\n'], " ").as_bytes());
            }
            Reply::Integer(number) => self.number(b':', number),
            Reply::Bulk(bytes) => self.shared_bulk(&bytes),
            Reply::Text(text) if resp3 => {
                self.number(b'=', text.len() + 4);
                self.line(b't', format!("xt:{text}").as_bytes());
            }
            Reply::Text(text) => self.bulk(text.as_bytes()),
            Reply::Null if resp3 => self.line(b'_', b""),
            Reply::Null => self.line(b'$', b"-1"),
            Reply::Set(items) if resp3 => self.list(b'~', items),
            Reply::Array(items) | Reply::Set(items) => self.list(b'*', items),
            Reply::Map(fields) => {
                let (mark, length) = if resp3 { (b'%', 1) } else { (b'*', 2) };
                self.number(mark, length * fields.len());
                for (name, value) in fields {
                    self.bulk(name.as_bytes());
                    self.reply(value);
                }
            }
            Reply::Sent => {}
        }
    }

    /// Frees the spare room of a buffer that is mostly empty, since no lease counts that.
    pub fn trim(&mut self) {
        if self.allocated_bytes.max(self.tail.capacity()) > 4 * self.tail.len() {
            (self.tail, self.usual_bytes, self.allocated_bytes) = (self.tail[..].into(), 0, 0);
        }
    }

    /// Starts a pub/sub event of `length` elements.
    pub fn push_header(&mut self, length: usize) {
        self.number(if self.protocol == Protocol::Resp3 { b'>' } else { b'*' }, length);
    }

    /// Starts a message to a channel's subscriber, which its payload ends.
    pub fn push_message_header(&mut self, is_sharded: bool, channel: &[u8]) {
        self.push_header(3);
        if is_sharded {
            self.append(b"$8\r\nsmessage\r\n");
        } else {
            self.append(b"$7\r\nmessage\r\n");
        }
        self.bulk(channel);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        self.number(b'$', bytes.len());
        self.reserve(bytes.len() + 2);
        self.tail.extend_from_slice(bytes);
        self.tail.extend_from_slice(b"\r\n");
    }

    pub fn shared_bulk(&mut self, bytes: &Bytes) {
        let worth_sharing =
            if self.remaining() < 1 << 20 { SHARED_BYTES } else { LEAST_SHARED_BYTES };
        if bytes.len() < worth_sharing {
            return self.bulk(bytes);
        }
        self.number(b'$', bytes.len());
        self.piece_bytes += self.tail.len() + bytes.len();
        self.pieces.extend([self.tail.split().freeze(), bytes.clone()]);
        self.tail.extend_from_slice(b"\r\n");
    }

    fn list(&mut self, mark: u8, items: Vec<Reply>) {
        self.number(mark, items.len());
        items.into_iter().for_each(|item| self.reply(item));
    }

    #[inline(always)]
    fn number(&mut self, mark: u8, number: impl itoa::Integer) {
        self.line(mark, itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline(always)]
    fn line(&mut self, mark: u8, text: &[u8]) {
        self.reserve(text.len() + 3);
        self.tail.extend_from_slice(&[mark]);
        self.tail.extend_from_slice(text);
        self.tail.extend_from_slice(b"\r\n");
    }

    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.tail.extend_from_slice(bytes);
    }

    #[inline(always)]
    fn reserve(&mut self, bytes: usize) {
        if self.tail.capacity() - self.tail.len() < bytes {
            let wanted = (self.tail.len() + bytes).max(self.usual_bytes);
            let size = if wanted > SMALL_BYTES { wanted.max(LARGE_BYTES) } else { wanted };
            self.tail.reserve(size - self.tail.len());
        }
    }
}

impl Buf for Encoder {
    fn remaining(&self) -> usize {
        self.piece_bytes + self.tail.len()
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&self.tail, |piece| piece)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let chunks = self.pieces.iter().map(|piece| &piece[..]).chain([&self.tail[..]]);
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count()
    }

    fn advance(&mut self, mut bytes: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            let taken = bytes.min(piece.len());
            piece.advance(taken);
            self.piece_bytes -= taken;
            bytes -= taken;
            if !piece.is_empty() {
                return;
            }
            self.pieces.pop_front();
        }
        self.allocated_bytes = self.allocated_bytes.max(self.tail.capacity());
        self.tail.advance(bytes);
        if self.tail.is_empty() {
            // An idle connection keeps no buffer.
            *self = Self {
                protocol: self.protocol,
                usual_bytes: bytes.min(LARGE_BYTES),
                ..Self::default()
            };
        }
    }
}
