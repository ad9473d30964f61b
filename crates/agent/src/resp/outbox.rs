//! What a client is owed: replies, and the messages of its subscriptions.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use rumorwire::Node;
use tokio::io::{AsyncWrite, AsyncWriteExt, WriteHalf};
use tokio::time::timeout;

use super::reply::Encoder;
use super::subscriber::Subscriber;
use crate::shared::{ALLOWANCE_BYTES, Budget, Lease, PATIENCE, Socket};

/// How much of a subscription is gathered for one write. The rest stays in the node's log.
const WRITE_BYTES: usize = 64 * 1024;

pub struct Outbox {
    pub encoder: Encoder,
    pub subscriber: Option<Box<Subscriber>>,
    socket: WriteHalf<Socket>,
    budget: Arc<Budget>,
    lease: Lease,
}

impl Outbox {
    pub fn new(socket: WriteHalf<Socket>, budget: Arc<Budget>) -> Self {
        let lease = budget.lease();
        Self { encoder: Encoder::default(), subscriber: None, socket, budget, lease }
    }

    /// Awaits `work`, and keeps sending meanwhile. So a client that is blocked in `PUBLISH` still
    /// takes its own messages, and one that writes a whole pipeline before it reads is still read.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> io::Result<T> {
        let mut work = pin!(work);
        poll_fn(|cx| {
            loop {
                if let Poll::Ready(done) = work.as_mut().poll(cx) {
                    return Poll::Ready(Ok(done));
                }
                ready!(self.poll_send(cx))?;
            }
        })
        .await
    }

    /// Sends what the socket takes without waiting.
    pub async fn send_now(&mut self) -> io::Result<()> {
        poll_fn(|cx| Poll::Ready(self.poll_send(cx)?.is_ready()).map(|_| Ok(()))).await
    }

    /// Whether so many replies are unread that no further command may run.
    pub fn is_full(&mut self) -> bool {
        // A pipeline's replies must count before any is sent, as other connections run meanwhile.
        if self.encoder.remaining() > self.lease.bytes() + ALLOWANCE_BYTES {
            self.lease.set(self.encoder.remaining());
        }
        self.encoder.remaining() > self.budget.step(self.budget.share())
    }

    /// Waits for the client to take some of its replies.
    pub async fn make_room(&mut self) -> io::Result<()> {
        let sent = timeout(PATIENCE, poll_fn(|cx| self.poll_send(cx))).await;
        sent.unwrap_or_else(|_| Err(self.budget.evict()))
    }

    /// Puts one write's worth of the messages that wait ahead of the next reply.
    pub fn gather(&mut self) {
        self.gather_to(self.budget.step(WRITE_BYTES));
    }

    /// Puts all that was published so far ahead of the next reply, however far behind the client
    /// is. In Redis, a client that unsubscribes has had every earlier message.
    pub async fn gather_all(&mut self, node: &Node) -> io::Result<()> {
        let now = node.subscription().start().await.map_err(io::Error::other)?.position();
        loop {
            self.gather_to(self.budget.step(self.budget.share()) + 1);
            if !self.subscriber.as_ref().is_some_and(|subscriber| subscriber.is_before(now)) {
                return Ok(());
            }
            if self.is_full() {
                self.make_room().await?;
            } else {
                self.during(tokio::task::yield_now()).await?;
            }
        }
    }

    /// Sends what is encoded, and ends the stream.
    pub async fn close(&mut self) -> io::Result<()> {
        self.subscriber = None;
        while self.encoder.has_remaining() {
            self.make_room().await?;
        }
        timeout(PATIENCE, self.socket.shutdown()).await?
    }

    fn gather_to(&mut self, limit: usize) {
        if let Some(subscriber) = &mut self.subscriber {
            subscriber.deliver_now(&mut self.encoder, limit);
        }
    }

    /// One write. Ready if that made progress; pending if blocked, or if there is nothing to send.
    fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        if let Some(subscriber) = &mut self.subscriber {
            subscriber.deliver(cx, &mut self.encoder, self.budget.step(WRITE_BYTES));
        }
        if !self.encoder.has_remaining() {
            ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
            return match self.subscriber.as_ref().and_then(|subscriber| subscriber.ended) {
                Some(reason) => Poll::Ready(Err(io::Error::other(reason))),
                None => Poll::Pending,
            };
        }
        let mut slices = [IoSlice::new(&[]); 32];
        let count = self.encoder.chunks_vectored(&mut slices);
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, &slices[..count])?;
        if let Poll::Ready(bytes) = written {
            if bytes == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.encoder.advance(bytes);
            if let Some(subscriber) = &mut self.subscriber {
                subscriber.note_sent(bytes);
            }
        }
        self.lease.set(self.encoder.remaining());
        written.map(|_| Ok(()))
    }
}
