//! The task of one link: it reads packets into the engine, and writes what the engine queued.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use rumorwire_core::Loss;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::Connection;
use super::codec::{self, Decoder, LAST_PIECE, PIECE};
use crate::driver::{LinkId, Outgoing, Shared};

/// A frame of more than two of these goes in pieces, so that control frames can pass it.
const PIECE_BYTES: usize = 64 << 10;
/// A smaller block is copied next to its neighbours, so that they share a TLS record.
const COPIED_BYTES: usize = 8 << 10;
/// How long the peer has to answer a close with its own.
const CLOSE_TIME: Duration = Duration::from_secs(5);

pub(super) async fn run(
    shared: Arc<Shared>,
    id: LinkId,
    mut connection: Connection,
    decides: bool,
) {
    let limit = Some(2 * PIECE_BYTES + COPIED_BYTES);
    match &mut connection {
        Connection::Client(stream) => stream.get_mut().1.set_buffer_limit(limit),
        Connection::Server(stream) => stream.get_mut().1.set_buffer_limit(limit),
    }
    let (mut reader, writer) = tokio::io::split(connection);
    let mut writer = Writer { stream: writer, gathered: Vec::new() };
    if decides {
        codec::put_use(&mut writer.gathered);
    }
    let outcome = tokio::select! {
        outcome = read(&shared, id, &mut reader) => outcome,
        Err(error) = writer.run(&shared, id) => Err(error),
    };
    if outcome.is_ok() {
        _ = tokio::time::timeout(CLOSE_TIME / 10, writer.stream.shutdown()).await;
    }
    shared.with(|state| match outcome {
        Ok(()) => state.on_link_closed(id),
        Err(error) => {
            if error.kind() == io::ErrorKind::InvalidData {
                let name = state.name_of(id.peer);
                let text = format!("dropped the link to {}: {error}", name.escape_debug());
                state.io.directory.complain(text, state.io.now);
            }
            state.on_link_lost(id, Loss::Broken);
        }
    });
}

/// It never stops reading: flow control is the engine's, and a full node must still hear acks.
async fn read(
    shared: &Shared,
    id: LinkId,
    reader: &mut (impl AsyncRead + Unpin),
) -> io::Result<()> {
    let mut decoder = Decoder::default();
    while let Some((packet, bytes)) = decoder.read(reader).await? {
        shared.with(|state| state.on_packet(id, packet, bytes));
        // Packets can come from buffers for a long time, without a visit to the socket.
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}

struct Writer<W> {
    stream: W,
    /// Small packets that wait to be written together.
    gathered: Vec<u8>,
}

impl<W: AsyncWrite + Unpin> Writer<W> {
    /// It ends only with an error. After a close, the peer's own should end the reader first.
    async fn run(&mut self, shared: &Shared, id: LinkId) -> io::Result<()> {
        let mut taken = Outgoing::default();
        // The rest of the large frame at the front of `taken.bulk`.
        let mut large = None;
        self.write(Bytes::new()).await?;
        while poll_fn(|cx| shared.with(|it| it.poll_outgoing(id, &mut taken, cx.waker()))).await {
            self.gathered.append(&mut taken.control);
            taken.control.shrink_to(COPIED_BYTES);
            let block = self.gather_bulk(&mut taken, &mut large);
            self.write(block).await?;
        }
        self.stream.shutdown().await?;
        tokio::time::sleep(CLOSE_TIME).await;
        Err(io::ErrorKind::TimedOut.into())
    }

    /// Gathers about a piece's worth of bulk frames, and returns the block that follows them.
    fn gather_bulk(&mut self, taken: &mut Outgoing, large: &mut Option<[Bytes; 2]>) -> Bytes {
        while let Some(frame) = taken.bulk.front().filter(|_| self.gathered.len() < PIECE_BYTES) {
            if large.is_none() && frame.wire_bytes() <= 2 * PIECE_BYTES {
                let block = codec::put_frame_head(&mut self.gathered, frame);
                taken.bulk.pop_front();
                if block.len() > COPIED_BYTES {
                    return block;
                }
                self.gathered.extend_from_slice(&block);
                continue;
            }
            let [head, block] = large.get_or_insert_with(|| {
                let mut head = Vec::new();
                let block = frame.encode_split(&mut head);
                [head.into(), block]
            });
            let part = if head.is_empty() { &mut *block } else { &mut *head };
            let piece = part.split_to(part.len().min(PIECE_BYTES));
            let is_last = head.is_empty() && block.is_empty();
            codec::put_header(
                &mut self.gathered,
                if is_last { LAST_PIECE } else { PIECE },
                piece.len(),
            );
            if is_last {
                *large = None;
                taken.bulk.pop_front();
            }
            return piece;
        }
        Bytes::new()
    }

    async fn write(&mut self, block: Bytes) -> io::Result<()> {
        self.stream.write_all_buf(&mut Buf::chain(&self.gathered[..], block)).await?;
        self.gathered.clear();
        self.gathered.shrink_to(2 * PIECE_BYTES);
        self.stream.flush().await
    }
}
