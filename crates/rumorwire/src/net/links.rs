//! The table of links, and what waits to be written to each.
//!
//! The engine sends to any peer, linked or not. The first frame for a peer without a link starts
//! a dial, and waits here with those that follow.

use std::collections::{HashMap, VecDeque};
use std::task::{Poll, Waker};
use std::time::Duration;

use rumorwire_core::wire::{Frame, Message};
use rumorwire_core::{Features, PeerId, Time};
use tokio::task::AbortHandle;

use super::codec::{self, Contacts};
use super::directory::Contact;

/// A link has room while less than this is queued. It is enough to keep the writer busy, and little
/// enough that streams share the link fairly.
const ROOM_BYTES: usize = 256 << 10;
/// Past these the link is dropped, since its peer evidently takes nothing.
const MAX_CONTROL_BYTES: usize = 16 << 20;
const MAX_BULK_BYTES: usize = 128 << 20;
/// A link to a peer that is no neighbour is closed after this long without a frame.
const IDLE: Duration = Duration::from_secs(60);
const UNKNOWN_ROUND_TRIP: Duration = Duration::from_millis(100);

/// Tells a link from an earlier or later one to the same peer.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct LinkId {
    pub peer: PeerId,
    serial: u64,
}

/// What a writer takes from its link in one go.
#[derive(Default)]
pub(crate) struct Outgoing {
    /// Encoded packets.
    pub control: Vec<u8>,
    pub bulk: VecDeque<Frame>,
}

/// Invariant: a link's writer sleeps only while nothing is queued for it.
#[derive(Default)]
pub(crate) struct Links {
    links: HashMap<PeerId, Link>,
    serial: u64,
    requests: Vec<Request>,
}

/// What the table needs done, once the engine's call has returned.
pub(crate) enum Request {
    Dial(LinkId),
    Drop(LinkId),
    /// Tell the engine that the link to this peer, which had no room, has some again.
    Room(PeerId),
    /// End the task of a link that was dropped.
    Abort(AbortHandle),
}

#[derive(Default)]
struct Link {
    id: LinkId,
    /// The round trip and the peer's features, from the handshake. `None` during the dial.
    connection: Option<(Duration, Features)>,
    task: Option<AbortHandle>,
    outgoing: Outgoing,
    bulk_bytes: usize,
    wants_room: bool,
    writer: Option<Waker>,
    last_used: Time,
    is_closing: bool,
}

impl Links {
    /// Queues a frame, and returns the writer if that must be woken.
    pub fn queue(
        &mut self,
        peer: PeerId,
        contacts: Vec<Contact>,
        frame: Frame,
        now: Time,
    ) -> Option<Waker> {
        let link = self.links.entry(peer).or_insert_with(|| {
            self.serial += 1;
            let id = LinkId { peer, serial: self.serial };
            self.requests.push(Request::Dial(id));
            Link { id, ..Link::default() }
        });
        link.last_used = now;
        if link.is_overrun() {
            return None;
        }
        if !contacts.is_empty() {
            codec::put(&mut link.outgoing.control, codec::CONTACTS, &Contacts { contacts });
        }
        if frame.message.as_ref().is_some_and(Message::is_bulk) {
            link.bulk_bytes += frame.wire_bytes() + size_of::<Frame>();
            link.outgoing.bulk.push_back(frame);
        } else {
            codec::put(&mut link.outgoing.control, codec::FRAME, &frame);
        }
        if link.is_overrun() {
            self.requests.push(Request::Drop(link.id));
        }
        link.writer.take()
    }

    /// Moves a link's queued control packets to `taken`, and its bulk frames too if `taken` has
    /// none left. `Ready(false)` tells the writer to close the link.
    pub fn poll_outgoing(&mut self, id: LinkId, taken: &mut Outgoing, waker: &Waker) -> Poll<bool> {
        let is_empty = |it: &Outgoing| it.control.is_empty() && it.bulk.is_empty();
        let Some(link) = self.get(id) else { return Poll::Ready(false) };
        debug_assert!(link.writer.is_none() || is_empty(&link.outgoing));
        std::mem::swap(&mut link.outgoing.control, &mut taken.control);
        if taken.bulk.is_empty() {
            std::mem::swap(&mut link.outgoing.bulk, &mut taken.bulk);
            link.bulk_bytes = 0;
        }
        if is_empty(taken) {
            link.writer = Some(waker.clone());
            return if link.is_closing { Poll::Ready(false) } else { Poll::Pending };
        }
        if link.bulk_bytes == 0 && std::mem::take(&mut link.wants_room) {
            self.requests.push(Request::Room(id.peer));
        }
        Poll::Ready(true)
    }

    /// Records a new connection as the link to `peer`. The caller then starts the link's task.
    pub fn connect(&mut self, peer: PeerId, connection: (Duration, Features), now: Time) -> LinkId {
        // A new id, so that a dial that is still under way can no longer fail this link.
        self.serial += 1;
        let link = self.links.entry(peer).or_default();
        (link.id, link.last_used) = (LinkId { peer, serial: self.serial }, now);
        link.connection = Some(connection);
        self.requests.retain(|request| !matches!(request, Request::Dial(it) if it.peer == peer));
        link.id
    }

    /// Stores a link's task, or has it ended if the link was dropped while the task was started.
    pub fn set_task(&mut self, id: LinkId, task: AbortHandle) {
        match self.get(id) {
            Some(link) => link.task = Some(task),
            None => self.requests.push(Request::Abort(task)),
        }
    }

    /// Notes that a link was in use just now. Returns false if it was dropped or replaced.
    pub fn touch(&mut self, id: LinkId, now: Time) -> bool {
        self.get(id).map(|link| link.last_used = now).is_some()
    }

    /// Whether a link was quiet for so long that its peer may have closed it for that.
    pub fn was_idle(&mut self, id: LinkId, now: Time) -> bool {
        self.get(id).is_some_and(|link| now - link.last_used > IDLE / 2)
    }

    /// Has the links that `picks` chooses closed once their queues are written. It is given the
    /// peer and whether the link is idle. Returns the writers to wake.
    pub fn close(&mut self, now: Time, picks: impl Fn(PeerId, bool) -> bool) -> Vec<Waker> {
        let mut writers = Vec::new();
        for link in
            self.links.values_mut().filter(|it| picks(it.id.peer, now - it.last_used > IDLE))
        {
            link.is_closing = true;
            writers.extend(link.writer.take());
        }
        writers
    }

    pub fn has_room(&mut self, peer: PeerId) -> bool {
        self.links.get_mut(&peer).is_none_or(|link| {
            link.wants_room |= link.bulk_bytes >= ROOM_BYTES;
            link.bulk_bytes < ROOM_BYTES
        })
    }

    pub fn round_trip(&self, peer: PeerId) -> Duration {
        self.connection(peer).map_or(UNKNOWN_ROUND_TRIP, |(round_trip, _)| round_trip)
    }

    pub fn features(&self, peer: PeerId) -> Option<Features> {
        self.connection(peer).map(|(_, features)| features)
    }

    pub fn take_request(&mut self) -> Option<Request> {
        self.requests.pop()
    }

    /// Drops a link and ends its task.
    pub fn remove(&mut self, peer: PeerId) {
        self.requests.extend(self.links.remove(&peer).and_then(|it| it.task).map(Request::Abort));
    }

    pub fn is_up(&self, peer: PeerId) -> bool {
        self.connection(peer).is_some()
    }

    pub fn has(&self, peer: PeerId) -> bool {
        self.links.contains_key(&peer)
    }

    pub fn any_up(&self) -> bool {
        self.links.values().any(|link| link.connection.is_some())
    }

    fn connection(&self, peer: PeerId) -> Option<(Duration, Features)> {
        self.links.get(&peer)?.connection
    }

    fn get(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.get_mut(&id.peer).filter(|link| link.id == id)
    }
}

impl Link {
    fn is_overrun(&self) -> bool {
        self.outgoing.control.len() > MAX_CONTROL_BYTES || self.bulk_bytes > MAX_BULK_BYTES
    }
}
