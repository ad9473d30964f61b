//! Sends a client its replies, and the messages of its subscriptions.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use rumorwire::Pattern;
use tokio::io::{AsyncWrite, AsyncWriteExt, WriteHalf};
use tokio::time::timeout;

use super::arguments::Arguments;
use super::reply::{Encoder, Outcome, Protocol, Reply};
use super::subscriber::{Places, Subscriber, confirm};
use crate::shared::{
    ALLOWANCE_BYTES, Agent, Budget, Client, Kind, Lease, Outflow, PATIENCE, Socket, Total, Totals,
};

/// The bytes of messages that are usually encoded for one write. The rest stay in the node's log.
const WRITE_BYTES: usize = 64 * 1024;

/// Invariant: between commands, there is a subscriber only if the client has a subscription.
pub struct ReplyWriter {
    encoder: Encoder,
    subscriber: Option<Box<Subscriber>>,
    socket: WriteHalf<Socket>,
    outflow: Outflow,
    lease: Lease,
    totals: Arc<Totals>,
    is_closing: bool,
    /// Why some replies were lost, if they were.
    failure: Option<io::Error>,
}

impl ReplyWriter {
    pub fn new(socket: WriteHalf<Socket>, outflow: Outflow, agent: &Agent) -> Self {
        let (lease, totals) = (agent.budget.lease(), agent.totals.clone());
        Self {
            encoder: Encoder::default(),
            subscriber: None,
            socket,
            outflow,
            lease,
            totals,
            is_closing: false,
            failure: None,
        }
    }

    pub fn reply(&mut self, outcome: Outcome) {
        if outcome.is_err() {
            self.totals.add(Total::Errors, 1);
        }
        self.encoder.reply(outcome.unwrap_or_else(Reply::Error));
    }

    pub fn protocol(&self) -> Protocol {
        self.encoder.protocol()
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.encoder.set_protocol(protocol);
    }

    pub fn subscriber(&self) -> Option<&Subscriber> {
        self.subscriber.as_deref()
    }

    /// Whether most commands are refused: a RESP2 subscriber cannot tell replies from messages.
    pub fn only_listens(&self) -> bool {
        self.subscriber.is_some() && self.encoder.protocol() == Protocol::Resp2
    }

    /// Subscribes to `names`. The name that a client `resumes_as` counts at its first subscription.
    pub async fn subscribe(
        &mut self,
        agent: &Agent,
        (client, resumes_as): (&Arc<Client>, Option<Bytes>),
        kind: Kind,
        names: Arguments<'_>,
    ) -> Outcome {
        let subscriber = self.subscriber.get_or_insert_with(|| {
            resumes_as.iter().for_each(|_| self.outflow.try_kernel());
            Box::new(Subscriber::new(agent, client.clone(), resumes_as))
        });
        let added = subscriber.add_all(agent, kind, names, &mut self.encoder).await;
        self.is_closing |= added.is_err() && subscriber.ended().is_some();
        self.subscriber.take_if(|subscriber| subscriber.is_empty());
        added.map(|()| Reply::Sent)
    }

    /// Ends the named subscriptions, or with no names all of that kind.
    pub fn unsubscribe(&mut self, kind: Kind, names: Arguments) -> Outcome {
        let event = ["unsubscribe", "punsubscribe", "sunsubscribe"][kind as usize];
        let all =
            self.subscriber().filter(|_| names.is_empty()).map_or(Vec::new(), |it| it.all(kind));
        if names.is_empty() && all.is_empty() {
            self.confirm(kind, event, Reply::Null);
        }
        for name in names.iter().chain(all.iter().map(Pattern::as_bytes)) {
            if let Some(subscriber) = &mut self.subscriber {
                subscriber.remove(kind, name);
            }
            self.confirm(kind, event, Reply::bulk(name));
        }
        // If the subscriber had just missed messages, still disconnect, so the loss is not silent.
        let gone = self.subscriber.take_if(|subscriber| subscriber.is_empty());
        self.is_closing |= gone.is_some_and(|subscriber| subscriber.has_untold_gap());
        Ok(Reply::Sent)
    }

    /// Ends all subscriptions, and goes back to RESP2.
    pub fn reset(&mut self) {
        self.subscriber = None;
        self.encoder.set_protocol(Protocol::Resp2);
    }

    /// Makes the connection run no more commands, and end once its replies are sent.
    pub fn close_soon(&mut self) {
        self.is_closing = true;
    }

    /// Ends the connection after a failure, in which some replies were lost. None may follow them.
    pub fn abandon(&mut self, failure: io::Error) {
        (self.is_closing, self.failure) = (true, Some(failure));
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing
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
        // Count unsent replies in the budget now, so that other connections see what is left.
        if self.encoder.remaining() > self.lease.bytes() + ALLOWANCE_BYTES {
            self.lease.set(self.encoder.remaining());
        }
        self.encoder.remaining() > self.most_unsent()
    }

    /// Waits for the client to take some of its replies.
    pub async fn make_room(&mut self) -> io::Result<()> {
        let sent = timeout(PATIENCE, poll_fn(|cx| self.poll_send(cx))).await;
        sent.unwrap_or_else(|_| Err(self.lease.budget().evict()))
    }

    /// Encodes one write's worth of waiting messages, so that they go out before the next reply.
    pub fn gather(&mut self) {
        self.deliver(None, self.lease.budget().step(WRITE_BYTES));
    }

    /// Encodes every message published so far before the next reply, however far behind the client
    /// is. In Redis, a client that unsubscribes has had every earlier message.
    pub async fn gather_all(&mut self, agent: &Agent) -> io::Result<()> {
        let now = Places::now(agent).await.map_err(io::Error::other)?;
        loop {
            self.deliver(None, self.most_unsent() + 1);
            if !self.subscriber().is_some_and(|subscriber| subscriber.is_before(now)) {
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

    fn confirm(&mut self, kind: Kind, event: &str, name: Reply) {
        let total = self.subscriber().map_or(0, |subscriber| subscriber.total(kind));
        confirm(&mut self.encoder, event, name, total);
    }

    fn most_unsent(&self) -> usize {
        self.lease.budget().step(self.lease.budget().share())
    }

    fn deliver(&mut self, waker: Option<&Waker>, limit: usize) {
        if let Some(subscriber) = &mut self.subscriber {
            subscriber.deliver(waker, &mut self.encoder, limit);
        }
    }

    /// Writes once. Ready if any bytes went out; pending if blocked, or with nothing to send.
    fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        if let Some(failure) = &self.failure {
            return Poll::Ready(Err(io::Error::new(failure.kind(), failure.to_string())));
        }
        if let Some(subscriber) = &mut self.subscriber {
            subscriber.poll_bookmarks(cx, &mut self.outflow, self.encoder.remaining());
        }
        // Only a client that has taken everything gets a larger write.
        let size = if self.encoder.has_remaining() { Budget::step } else { Budget::stride };
        self.deliver(Some(cx.waker()), size(self.lease.budget(), WRITE_BYTES));
        if !self.encoder.has_remaining() {
            ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
            self.outflow.note_flushed();
            return match self.subscriber().and_then(Subscriber::ended) {
                Some(reason) => Poll::Ready(Err(io::Error::other(reason))),
                None => Poll::Pending,
            };
        }
        let written = pin!(self.socket.write_buf(&mut self.encoder)).poll(cx)?;
        match (written, &mut self.subscriber) {
            (Poll::Ready(0), _) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            (Poll::Ready(bytes), Some(subscriber)) => {
                subscriber.note_sent(bytes, self.encoder.remaining() >= WRITE_BYTES);
            }
            (Poll::Pending, _) => self.encoder.trim(),
            _ => {}
        }
        self.lease.set(self.encoder.remaining());
        let bytes = ready!(written);
        self.totals.add(Total::BytesOut, bytes);
        self.outflow.note_written(bytes);
        Poll::Ready(Ok(()))
    }
}
