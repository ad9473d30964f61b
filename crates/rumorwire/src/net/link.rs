//! One link at work: it reads packets from its connection, and writes those that were queued.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;
use rumorwire_core::wire::Frame;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::codec::{self, Decoder, FRAME, LAST_PIECE, PIECE, Packet};
use super::connection::Connection;
use super::links::Outgoing;

/// A frame of more than two of these goes in pieces, so that control frames can pass it.
const PIECE_BYTES: usize = 64 << 10;
/// Frames are gathered into one write until it has this much. Each write wakes the peer.
const WRITE_BYTES: usize = 224 << 10;
/// A payload block up to this size is copied into the write buffer, to share a TLS record.
const COPIED_BYTES: usize = 8 << 10;
/// How long the peer has to answer a close with its own.
const CLOSE_TIME: Duration = Duration::from_secs(5);

/// Runs a link until it breaks, or the peer closes it cleanly. The end that `decides` first sends
/// `Use`. See [`poll_outgoing`](super::links::Links::poll_outgoing) for how it gets what to write.
pub(crate) async fn run(
    mut connection: Connection,
    decides: bool,
    on_packet: impl FnMut(Packet, usize),
    poll_outgoing: impl FnMut(&mut Outgoing, &Waker) -> Poll<bool>,
) -> io::Result<()> {
    let limit = Some(WRITE_BYTES + PIECE_BYTES);
    match &mut connection {
        Connection::Client(stream) => stream.get_mut().1.set_buffer_limit(limit),
        Connection::Server(stream) => stream.get_mut().1.set_buffer_limit(limit),
    }
    let (mut reader, writer) = tokio::io::split(connection);
    let mut writer = Writer { stream: writer, gathered: Vec::new(), blocks: Vec::new() };
    if decides {
        codec::put(&mut writer.gathered, codec::USE, &());
    }
    let outcome = tokio::select! {
        outcome = read(&mut reader, on_packet) => outcome,
        Err(error) = writer.run(poll_outgoing) => Err(error),
    };
    if outcome.is_ok() {
        _ = tokio::time::timeout(CLOSE_TIME / 10, writer.stream.shutdown()).await;
    }
    outcome
}

/// Reads packets until the end. It never pauses: flow control is the engine's job, and a node that
/// is full must still receive acknowledgements.
async fn read(
    reader: &mut (impl AsyncRead + Unpin),
    mut on_packet: impl FnMut(Packet, usize),
) -> io::Result<()> {
    let mut decoder = Decoder::default();
    while let Some((packet, bytes)) = decoder.read(reader).await? {
        on_packet(packet, bytes);
        // Buffered packets never wait for the socket, so yield now and then.
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}

struct Writer<W> {
    stream: W,
    /// The bytes of the next write, except for the large blocks.
    gathered: Vec<u8>,
    /// The large blocks, each with the offset in `gathered` at which it belongs.
    blocks: Vec<(usize, Bytes)>,
}

impl<W: AsyncWrite + Unpin> Writer<W> {
    /// Writes what is queued, and returns only with an error. After it closes the link, the peer
    /// should close too, which ends the reader before this times out.
    async fn run(
        &mut self,
        mut poll: impl FnMut(&mut Outgoing, &Waker) -> Poll<bool>,
    ) -> io::Result<()> {
        let mut taken = Outgoing::default();
        // The rest of the large frame at the front of `taken.bulk`.
        let mut large = None;
        self.write().await?;
        while poll_fn(|cx| poll(&mut taken, cx.waker())).await {
            self.gathered.append(&mut taken.control);
            taken.control.shrink_to(COPIED_BYTES);
            let mut block_bytes = 0;
            while self.gathered.len() + block_bytes < WRITE_BYTES
                && let Some(block) = self.gather_next(&mut taken.bulk, &mut large)
            {
                if block.len() > COPIED_BYTES {
                    block_bytes += block.len();
                    self.blocks.push((self.gathered.len(), block));
                } else {
                    self.gathered.extend_from_slice(&block);
                }
            }
            self.write().await?;
        }
        self.stream.shutdown().await?;
        tokio::time::sleep(CLOSE_TIME).await;
        Err(io::ErrorKind::TimedOut.into())
    }

    /// Gathers the head of the next frame or piece, and returns the block that follows it.
    fn gather_next(
        &mut self,
        bulk: &mut VecDeque<Frame>,
        large: &mut Option<[Bytes; 2]>,
    ) -> Option<Bytes> {
        let frame = bulk.front()?;
        if large.is_none() && frame.wire_bytes() <= 2 * PIECE_BYTES {
            codec::put_header(&mut self.gathered, FRAME, frame.encoded_len());
            return Some(bulk.pop_front()?.encode_split(&mut self.gathered));
        }
        let [head, block] = large.get_or_insert_with(|| {
            let mut head = Vec::new();
            let block = frame.encode_split(&mut head);
            [head.into(), block]
        });
        let part = if head.is_empty() { &mut *block } else { &mut *head };
        let piece = part.split_to(part.len().min(PIECE_BYTES));
        let is_last = head.is_empty() && block.is_empty();
        let kind = if is_last { LAST_PIECE } else { PIECE };
        codec::put_header(&mut self.gathered, kind, piece.len());
        if is_last {
            *large = None;
            bulk.pop_front();
        }
        Some(piece)
    }

    async fn write(&mut self) -> io::Result<()> {
        let (mut slices, mut start) = (Vec::with_capacity(2 * self.blocks.len() + 1), 0);
        for (place, block) in &self.blocks {
            slices.extend([IoSlice::new(&self.gathered[start..*place]), IoSlice::new(block)]);
            start = *place;
        }
        slices.push(IoSlice::new(&self.gathered[start..]));
        let mut rest = &mut slices[..];
        while rest.iter().any(|slice| !slice.is_empty()) {
            match self.stream.write_vectored(rest).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut rest, written),
            }
        }
        self.blocks.clear();
        self.gathered.clear();
        self.gathered.shrink_to(2 * PIECE_BYTES);
        self.stream.flush().await
    }
}
