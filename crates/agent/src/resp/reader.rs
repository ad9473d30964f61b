//! Reads the commands that a client sends.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncReadExt, ReadHalf};
use tokio::time::timeout;

use super::arguments::Arguments;
use super::parser::{Limits, Parser, ProtocolError, Step};
use crate::shared::{ALLOWANCE_BYTES, Lease, PATIENCE, Socket};

/// The most that one read takes, unless a command is longer or the client keeps the buffer full.
pub const READ_BYTES: usize = 64 * 1024;

/// Invariant: after each read, the lease equals the memory of the buffer and the parser.
pub struct CommandReader {
    socket: ReadHalf<Socket>,
    parser: Parser,
    buffer: Vec<u8>,
    /// Where the next command starts in `buffer`.
    start: usize,
    /// Whether the last read left much in the buffer.
    is_busy: bool,
    lease: Lease,
}

/// How a read ended.
pub enum Read {
    Bytes,
    End,
    NoRoom,
}

impl CommandReader {
    pub fn new(socket: ReadHalf<Socket>, lease: Lease) -> Self {
        let (parser, buffer, start, is_busy) = Default::default();
        Self { socket, parser, buffer, start, is_busy, lease }
    }

    pub fn parse(&mut self, limits: &Limits) -> Result<Step, ProtocolError> {
        self.parser.parse(&mut self.buffer[self.start..], limits)
    }

    /// The command of `bytes` that was just parsed.
    pub fn command(&self, bytes: usize) -> Arguments<'_> {
        Arguments::new(&self.buffer[self.start..][..bytes], self.parser.arguments())
    }

    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// Reads some more of a command that is at least `command_bytes` long.
    pub async fn read(&mut self, command_bytes: usize) -> io::Result<Read> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.parser.shrink();
        let step = self.lease.budget().step(READ_BYTES);
        let size = command_bytes.next_multiple_of(step);
        // Room for a long argument is reserved all at once. Otherwise many clients could each hold
        // half of what they need, and none could finish.
        let is_long = size > step;
        if is_long && !self.lease.grow(size + self.parser.held_bytes()).await {
            return Ok(Read::NoRoom);
        }
        let size =
            if self.is_busy { size.max(self.lease.budget().stride(READ_BYTES)) } else { size };
        let holds_room = is_long || self.buffer.len() > ALLOWANCE_BYTES;
        let bytes = loop {
            let read = poll_fn(|cx| self.poll_read(cx, size, is_long));
            if !holds_room {
                break read.await?;
            }
            match timeout(PATIENCE, read).await {
                Ok(bytes) => break bytes?,
                Err(_) => self.lease.budget().evict_if_tight()?,
            }
        };
        Ok(if bytes == 0 { Read::End } else { Read::Bytes })
    }

    /// Reads and drops all input. Closing with input unread would reset the connection, and the
    /// client might never see its last reply.
    pub async fn drain(&mut self) -> io::Result<u64> {
        tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await
    }

    /// Reads up to `size`. If nothing has come, frees the spare buffer space unless `keep` is set.
    fn poll_read(&mut self, cx: &mut Context, size: usize, keep: bool) -> Poll<io::Result<usize>> {
        self.buffer.reserve_exact(size - self.buffer.len());
        let read = pin!(self.socket.read_buf(&mut self.buffer)).poll(cx);
        self.is_busy = self.buffer.len() >= READ_BYTES;
        if read.is_pending() {
            self.buffer.shrink_to(if keep { size } else { 0 });
        }
        self.lease.set(self.buffer.capacity() + self.parser.held_bytes());
        read
    }
}
