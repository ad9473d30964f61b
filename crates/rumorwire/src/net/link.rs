//! One link at work: it reads packets from its connection, and writes those that were queued.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::pin;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message as _;
use rumorwire_core::wire::{Head, Partial};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::codec::{self, Decoder, FRAME, Packet};
use super::connection::Connection;
use super::outgoing::{Part, Write};
use super::socket::Tap;

/// What TLS may buffer. It holds a whole write, so that one system call can send it.
const BUFFER_BYTES: usize = 288 << 10;
/// How often the engine hears of bytes that complete no packet.
const PROGRESS_PERIOD: Duration = Duration::from_millis(50);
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
    poll_outgoing: impl FnMut(&mut Write, &Waker) -> Poll<bool>,
) -> io::Result<()> {
    let (limit, tap) = (Some(BUFFER_BYTES), connection.get_ref().0.get_ref().tap());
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
        outcome = read(&mut reader, &tap, on_packet) => outcome,
        Err(error) = writer.run(&tap, poll_outgoing) => Err(error),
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
    tap: &Tap,
    mut on_packet: impl FnMut(Packet, usize),
) -> io::Result<()> {
    let (mut decoder, mut latest, mut reported) =
        (Decoder::default(), Partial::default(), Instant::now());
    loop {
        let next = {
            let mut next = pin!(decoder.read(reader));
            // On a thin link one packet may take seconds, and any of its bytes shows that the peer lives.
            poll_fn(|cx| {
                let next = next.as_mut().poll(cx);
                if tap.take_received() && next.is_pending() && reported.elapsed() >= PROGRESS_PERIOD
                {
                    reported = Instant::now();
                    on_packet(Packet::Piece(Partial { bytes: 0, ..latest }, None), 0);
                }
                next
            })
            .await?
        };
        let Some((packet, bytes)) = next else { return Ok(()) };
        match &packet {
            Packet::Piece(piece, _) if !piece.is_paused => latest = *piece,
            Packet::Frame(frame) if latest.head != Some(Head::of(frame)) => {}
            Packet::Receipt(_) => {}
            _ => latest = Partial::default(),
        }
        on_packet(packet, bytes);
        // Buffered packets never wait for the socket, so yield now and then.
        tokio::task::coop::consume_budget().await;
    }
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
        tap: &Tap,
        mut poll: impl FnMut(&mut Write, &Waker) -> Poll<bool>,
    ) -> io::Result<()> {
        let mut next = Write::default();
        self.write().await?;
        while poll_fn(|cx| poll(&mut next, cx.waker())).await {
            self.gathered.append(&mut next.control);
            next.control.shrink_to(COPIED_BYTES);
            next.bulk.drain(..).for_each(|part| self.gather(part));
            tap.limit_unsent(next.unsent_bytes);
            self.write().await?;
        }
        self.stream.shutdown().await?;
        tokio::time::sleep(CLOSE_TIME).await;
        Err(io::ErrorKind::TimedOut.into())
    }

    fn gather(&mut self, part: Part) {
        let block = match part {
            Part::Whole(frame) => {
                codec::put_header(&mut self.gathered, FRAME, frame.encoded_len());
                frame.encode_split(&mut self.gathered)
            }
            Part::Packet(kind, body) => {
                codec::put_header(&mut self.gathered, kind, body.len());
                body
            }
        };
        if block.len() > COPIED_BYTES {
            self.blocks.push((self.gathered.len(), block));
        } else {
            self.gathered.extend_from_slice(&block);
        }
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
        self.gathered.shrink_to(BUFFER_BYTES / 2);
        self.stream.flush().await
    }
}
