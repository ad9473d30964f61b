//! Server-sent events. Each event's data is one line of JSON, so no payload can break the framing.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use rumorwire::{Change, Event, Member, MemberChanges, Message, Position, Subscription, Watch};
use serde::Serialize;
use tokio::time::timeout;

use super::body::BUFFER_BYTES;
use crate::json::{self, Entry};
use crate::shared::{Agent, Lease, is_reserved};

/// Sending something this often keeps proxies from closing a quiet stream.
const KEEPALIVE_TIME: Duration = Duration::from_secs(15);

pub const MEDIA_TYPE: &str = "text/event-stream";

/// Where events come from.
pub enum Feed {
    Topic(Subscription),
    Members(MemberChanges),
    Keys(Watch),
}

pub enum Frame {
    /// No event, only an id to resume from.
    Id(Position),
    Message(Message),
    Gap(json::Gap, Position),
    Member(Member),
    Change(Change),
    Comment,
}

/// Streams `first`, then the feed, for as long as the client stays.
pub fn respond(agent: &Agent, feed: Feed, first: Frame) -> Response {
    let (first, lease) = (Some(first), agent.budget.lease());
    let events = Events { feed, first, unsent: Pieces::default(), lease };
    let pieces = stream::try_unfold(events, async |mut events| {
        io::Result::Ok(events.next_piece().await?.map(|piece| (piece, events)))
    });
    let headers = [("content-type", MEDIA_TYPE), ("x-accel-buffering", "no")];
    (headers, Body::from_stream(pieces)).into_response()
}

/// Invariant: the lease covers the encoded events until their last piece has been taken.
struct Events {
    feed: Feed,
    first: Option<Frame>,
    unsent: Pieces,
    lease: Lease,
}

impl Events {
    async fn next_piece(&mut self) -> io::Result<Option<Bytes>> {
        if self.unsent.len() == 0 {
            self.unsent = Pieces::default();
            self.lease.set(0);
            let Some(encoded) = self.gather().await? else { return Ok(None) };
            self.lease.set(encoded.len());
            self.unsent = encoded;
        }
        let piece = self.unsent.take_first();
        // A client that is busy with a message of many pieces must not count as stuck.
        let is_large = self.lease.bytes() > BUFFER_BYTES;
        if is_large && let Feed::Topic(subscription) = &mut self.feed {
            subscription.note_progress(piece.len());
        }
        Ok(Some(piece))
    }

    /// Waits for one event, and adds those that are ready behind it.
    async fn gather(&mut self) -> io::Result<Option<Pieces>> {
        let mut next = match self.first.take() {
            None => {
                let next = timeout(KEEPALIVE_TIME, self.feed.next()).await;
                next.unwrap_or_else(|_| Some(self.feed.keepalive()))
            }
            first => first,
        };
        let (mut out, limit) = (Pieces::default(), self.lease.budget().step(BUFFER_BYTES / 2));
        while let Some(frame) = next {
            let bytes = frame.payload_bytes().min(self.lease.budget().share());
            if bytes > limit && !self.lease.grow(bytes).await {
                return Err(self.lease.budget().evict());
            }
            frame.encode(&mut out)?;
            next = if out.len() < limit { self.feed.next().now_or_never().flatten() } else { None };
        }
        Ok(Some(out).filter(|out| out.len() > 0))
    }
}

/// Encoded events. JSON can make a payload six times as large, and one buffer for it would be
/// copied each time that it doubled.
///
/// Invariant: each piece in `full` has [`BUFFER_BYTES`], and `last` has no more.
#[derive(Default)]
struct Pieces {
    full: VecDeque<Vec<u8>>,
    last: Vec<u8>,
}

impl Pieces {
    fn len(&self) -> usize {
        self.full.len() * BUFFER_BYTES + self.last.len()
    }

    fn take_first(&mut self) -> Bytes {
        self.full.pop_front().unwrap_or_else(|| std::mem::take(&mut self.last)).into()
    }
}

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.last.len() == BUFFER_BYTES {
            let next = Vec::with_capacity(BUFFER_BYTES);
            self.full.push_back(std::mem::replace(&mut self.last, next));
        }
        let fitting = bytes.len().min(BUFFER_BYTES - self.last.len());
        self.last.extend_from_slice(&bytes[..fitting]);
        Ok(fitting)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Feed {
    /// What to send on a quiet stream. On a topic, a fresh id: an old id could give a false gap.
    fn keepalive(&self) -> Frame {
        match self {
            Self::Topic(subscription) => Frame::Id(subscription.position()),
            _ => Frame::Comment,
        }
    }

    async fn next(&mut self) -> Option<Frame> {
        Some(match self {
            Self::Topic(subscription) => match subscription.next().await? {
                Event::Message(message) if !is_reserved(message.topic_bytes()) => {
                    Frame::Message(message)
                }
                Event::Gap(gap) => Frame::Gap(gap.into(), subscription.position()),
                _ => Frame::Comment,
            },
            Self::Members(changes) => Frame::Member(changes.next().await?),
            Self::Keys(watch) => Frame::Change(watch.next().await?),
        })
    }
}

impl Frame {
    fn payload_bytes(&self) -> usize {
        match self {
            Self::Message(message) => message.payload().len(),
            Self::Change(Change::Set(entry)) => entry.value.len(),
            _ => 0,
        }
    }

    fn encode(self, out: &mut Pieces) -> io::Result<()> {
        let nothing = serde_json::Map::new();
        match self {
            Self::Id(position) => write!(out, "id: {position}\n\n"),
            Self::Message(message) => {
                writeln!(out, "id: {}", message.position())?;
                event(out, "message", &json::Message::from(&message))
            }
            Self::Gap(gap, position) => {
                writeln!(out, "id: {position}")?;
                event(out, "gap", &gap)
            }
            Self::Member(member) => event(out, "member", &json::Member::from(member)),
            Self::Change(Change::Set(entry)) => event(out, "set", &Entry::from(&entry)),
            Self::Change(Change::Deleted(key)) => event(out, "deleted", &Entry::key_only(&key)),
            Self::Change(Change::Expired(key)) => event(out, "expired", &Entry::key_only(&key)),
            Self::Change(Change::Synced) => event(out, "synced", &nothing),
            Self::Change(Change::Lagged) => event(out, "lagged", &nothing),
            Self::Change(_) | Self::Comment => out.write_all(b":\n\n"),
        }
    }
}

fn event(out: &mut Pieces, name: &str, data: &impl Serialize) -> io::Result<()> {
    write!(out, "event: {name}\ndata: ")?;
    serde_json::to_writer(&mut *out, data)?;
    out.write_all(b"\n\n")
}
